// Conversion for the stages that BLAS runs. NumPy converts float16 one value at a time, and has no bfloat16.
#pragma once

#include "tiles.hpp"

namespace fjlt {

// Both are matrices of one shape, and the rows of `out` are packed.
template <class T>
void convert(const Array& in, const Array& out, const Threads& threads) {
    require(in.axes == 2 && out.axes == 2 && in.shape[0] == out.shape[0] && in.shape[1] == out.shape[1],
            "expected two matrices of one shape");
    const Index rows = in.shape[0], length = in.shape[1];
    require(out.holds_aligned<T>() && (length <= 1 || out.strides[1] == sizeof(T)), "expected packed, aligned rows");
    detail::ReadRun<T> read;
    with_element(in.element, [&](auto zero) { read = detail::read_run<decltype(zero), T>; });
    // Short rows are fetched a page ahead. The processor itself keeps up with long ones.
    constexpr Index page = 4096;
    const Index bytes = length * in.strides[1], fetched = 0 < bytes && bytes <= page ? bytes : 0;
    const Index rows_ahead = fetched ? page / fetched : 0;
    const auto convert_rows = [&](Index begin, Index end, int) {
        for (Index row = begin; row < end; ++row) {
            const char* soon = in.data + std::min(row + rows_ahead, rows - 1) * in.strides[0];
            for (Index at = 0; at < fetched; at += cache_line) __builtin_prefetch(soon + at, 0, 2);
            read(in.data + row * in.strides[0], in.strides[1], length,
                 reinterpret_cast<T*>(out.data + row * out.strides[0]));
        }
    };
    parallel_ranges(rows, entries_per_thread / (length + 1), threads.limited_by(rows * length / 8), convert_rows);
}

}  // namespace fjlt
