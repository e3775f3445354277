// One extension module for each instruction set, so that no code built for one can leak into another.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "python.hpp"

namespace {

// From the plainest to the best.
std::vector<std::string> instruction_sets() {
#if defined(__x86_64__)
    std::vector<std::string> names{"baseline"};
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return names;
    names.push_back("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl"))
        names.push_back("avx512");
    return names;
#elif defined(__aarch64__)
    return {"neon"};
#else
    return {"baseline"};
#endif
}

}  // namespace

#define FJLT_DEFINE_MODULE(name) NB_MODULE(name, module)

FJLT_DEFINE_MODULE(FJLT_MODULE) {
    nb::set_leak_warnings(false);  // a map that a cache or a daemon thread holds at exit is no leak
    module.def("instruction_sets", instruction_sets);
    fjlt::bind_walsh(module);
    fjlt::bind_program(module);
    fjlt::bind_normal_product(module);
    fjlt::bind_nearest(module);
}
