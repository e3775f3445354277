// The ways to map one sparse row, and the choice among them. They round differently, so the choice depends on the map
// and the row alone: never on the batch, the instruction set, or what is kept.
#pragma once

#include "kept_columns.hpp"
#include "reducers.hpp"
#include "sign_patterns.hpp"

namespace fjlt {

enum class Route { blocks, signs, columns };

inline bool has_sign_patterns(const Stage& stage) {
    const Hadamard* spread = stage.step_fused_with_fold();
    return spread && !spread->signs.bytes.empty() && slab_entries <= stage.block && stage.block <= 1 << 18;
}

// Whether the program's kernel, which may be a forced one, can take sparse rows.
inline bool can_run_sparse(const Program& program, bool transposed) {
    switch (program.kernel) {
        case Kernel::fastest:
        case Kernel::general:
            return true;
        case Kernel::sign_patterns:
            return !transposed && has_sign_patterns(program.stages.front());
        case Kernel::computed_columns:
        case Kernel::kept_columns:
            return !transposed && step_after_columns_fold(program);
        default:
            return false;
    }
}

// For a row of `entries` that lie in `touched` blocks.
inline Route route_for(const Program& program, Index entries, Index touched, bool single_precision) {
    if (program.kernel == Kernel::general) return Route::blocks;
    if (program.kernel == Kernel::sign_patterns) return Route::signs;
    if (program.kernel != Kernel::fastest) return Route::columns;
    const Stage& stage = program.stages.front();
    // Costs, in operations on each entry of a block or of a column.
    const Index transform = 20, column_entry = 3, four_patterns = single_precision ? 11 : 16;
    // A row that would take milliseconds goes by blocks, which threads can share and Ctrl-C can stop.
    const bool has_patterns = has_sign_patterns(stage) && entries <= (1 << 26) >> log2_exact(stage.block);
    const Index by_blocks = transform * touched;
    const Index by_signs = has_patterns ? four_patterns * ceil_div(entries, 4) : by_blocks;
    if (step_after_columns_fold(program) &&
        column_entry * entries * padded_column(program) <= (std::min(by_blocks, by_signs) + transform) * stage.block)
        return Route::columns;
    return by_signs < by_blocks ? Route::signs : Route::blocks;
}

template <class T>
FJLT_OUTLINE Route route_of(const Program& program, const SparseSource<T>& row) {
    const Stage& stage = program.stages.front();
    const Hadamard* spread = stage.step_fused_with_fold();
    if (!spread || spread->signs.bytes.empty() || !row.count) return Route::blocks;
    // More blocks only speak more for the columns.
    if (route_for(program, row.count, 1, sizeof(T) == 4) == Route::columns) return Route::columns;
    Index touched = 1;
    for (Index at = 1, block = stage.block; at < row.count; ++at) {
        touched += (row.column(at) ^ row.column(at - 1)) >= block;
        FJLT_KEEP_SCALAR();
    }
    return route_for(program, row.count, touched, sizeof(T) == 4);
}

// Where a batch is sure to need the columns, all of its threads compute them first.
FJLT_OUTLINE inline void prepare_for_batch(const Program& program, Index rows, Index entries, const Threads& threads) {
    if (!step_after_columns_fold(program) || !worth_keeping(program, entries)) return;
    const Index per_row = ceil_div(entries, rows), touched = std::min(per_row, program.stages.front().blocks());
    if (route_for(program, per_row, touched, true) == Route::columns)
        program.derived->kept_columns.get<KeptColumns>(program, threads);
}

template <class T>
Route route_of(const Program& program, const Source<T>& source) {
    return source.is_sparse ? route_of(program, source.sparse) : Route::blocks;
}

// A stage of hashed signs and no steps.
template <class T>
FJLT_OUTLINE void hash_entries(const HashedSigns& hashed, SparseSource<T> row, T* __restrict sum, Index outputs) {
    std::fill_n(sum, outputs, T(0));
    for (Index at = 0; at < row.count; ++at) {
        const T value = row.values[at];
        for_each_in_column<T>(hashed, row.column(at), [&](Index output, T sign) { sum[output] += sign * value; });
    }
}

}  // namespace fjlt
