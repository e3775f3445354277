// The bare Walsh-Hadamard transform along one axis of an array.
#pragma once

#include "../base/scratch.hpp"
#include "tiles.hpp"

namespace fjlt {

// Both arrays hold aligned values of type T, and `out` is `in` itself or apart from it.
template <class T>
void walsh(const Array& in, const Array& out, int axis, T scale, Threads threads) {
    const Batch batch(in, out, axis);
    const Index n = in.shape[axis], across = batch.across.size, size = sizeof(T);
    require(is_power_of_two(n) && out.shape[axis] == n, "the length must be a power of two");
    require(in.holds_aligned<T>() && out.holds_aligned<T>(), "expected aligned arrays of one floating type");
    if (batch.vectors() == 0) return;
    threads = threads.limited_by(n * batch.vectors() / 4);

    const Index in_step = in.strides[axis], out_step = out.strides[axis];
    const bool along_rows = in_step == size && out_step == size;
    const bool along_columns = !along_rows && batch.across.in == size && batch.across.out == size && across >= width<T>;
    const bool packed = along_rows && batch.across.in == n * size && batch.across.out == n * size;

    // A task is a strip of adjacent columns, a run of packed rows, or one vector.
    constexpr Index widest_strip = 4096 / sizeof(T), task_entries = entries_per_thread / 4;
    const Index per_task = along_columns ? widest_strip : packed ? std::max<Index>(1, task_entries / n) : 1;
    const Index per_sheet = ceil_div(across, per_task), tasks = batch.sheets * per_sheet;
    const Index entries = n * std::min(per_task, across);
    const bool long_tasks = entries >= 4 * entries_per_thread && (tasks < 4 * threads.count || entries > Index(1) << 26);
    const Threads across_tasks = long_tasks ? Threads{1, threads.check_interrupt} : threads;

    std::vector<Scratch<T>> lines;
    if (!along_rows && !along_columns)
        for (Index thread = 0; thread < std::min<Index>(across_tasks.count, tasks); ++thread) lines.emplace_back(n);

    parallel_ranges(tasks, task_entries / entries, across_tasks, [&](Index begin, Index end, int thread) {
        for (Index task = begin; task < end; ++task) {
            const Index position = task % per_sheet * per_task, count = std::min(per_task, across - position);
            const auto at = batch.offsets(task / per_sheet, position);
            Panel<const T> from{reinterpret_cast<const T*>(in.data + at.in), in_step / size};
            Panel<T> to{reinterpret_cast<T*>(out.data + at.out), out_step / size};
            if (!lines.empty()) {
                from = to = {lines[thread].data(), 1};
                read_strip<T>({in.data + at.in, in_step, 0, 1}, n, to.data, 1);
            }
            const Index lanes = along_columns ? count : 1, total = packed ? count * n : n;
            Lookahead ahead;
            if (along_rows && n * batch.vectors() >= beyond_cache_entries) ahead = {in.data + at.in + detail::level1_bytes, in.data + at.in + total * size};
            if (long_tasks) hadamard_long(from, to, lanes, n, {}, scale, threads);
            else hadamard(from, to, lanes, n, total, {}, scale, ahead);
            if (!lines.empty()) write_strip(to.data, 1, n, T(1), {out.data + at.out, out_step, 0, 1});
        }
    });
}

}  // namespace fjlt
