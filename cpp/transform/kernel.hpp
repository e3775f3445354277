// The kernels that can run a program. The executor picks one by its speed. Tests force each, so that no threshold
// decides what they cover.
#pragma once

#include <string_view>

#include "../base/arrays.hpp"

namespace fjlt {

enum class Kernel {
    fastest,
    general,  // worker.hpp; it takes sparse rows block by block
    // For dense input:
    folded_rows,
    folded_columns,
    abreast,
    // For sparse rows:
    sign_patterns,
    computed_columns,
    kept_columns,
};

inline void require_forced_kernel(bool can_run) {
    require(can_run, "the forced kernel cannot run this map on this input");
}

FJLT_COLD inline Kernel kernel_named(std::string_view name) {
    if (name == "fastest") return Kernel::fastest;
    if (name == "general") return Kernel::general;
    if (name == "folded rows") return Kernel::folded_rows;
    if (name == "folded columns") return Kernel::folded_columns;
    if (name == "abreast") return Kernel::abreast;
    if (name == "sign patterns") return Kernel::sign_patterns;
    if (name == "computed columns") return Kernel::computed_columns;
    if (name == "kept columns") return Kernel::kept_columns;
    refuse("no kernel has that name");
}

}  // namespace fjlt
