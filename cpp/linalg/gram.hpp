// The Gram matrix of a tall, dense A, with Aᵀb beside it, for least squares and for the SVD.
// BLAS shares out the result among its threads, which leaves them idle if A is narrow. This shares out the rows.
#pragma once

#include "centred_products.hpp"

namespace fjlt {

namespace centred {

constexpr Index gram_depth = 128;  // rows at a time: one panel of them then fills the first cache

// Converts the columns of a matrix without means to T, and puts them in the panels from column `first` on.
template <class T, class S>
void convert_to_panels(const Centred<S>& from, T* panels, Index first) {
    for (Index done = 0, count; done < from.columns; done += count) {
        const Index lane = (first + done) % panel<T>;
        count = std::min(panel<T> - lane, from.columns - done);
        const S* source = from.data + done * from.column_stride;
        T* __restrict to = panels + (first + done - lane) * gram_depth + lane;
        if (from.column_stride == 1) {
            for (Index i = 0; i < from.rows; ++i)
                for (Index j = 0; j < count; ++j) to[i * panel<T> + j] = T(source[i * from.row_stride + j]);
        } else {
            for (Index j = 0; j < count; ++j)
                for (Index i = 0; i < from.rows; ++i)
                    to[i * panel<T> + j] = T(source[i * from.row_stride + j * from.column_stride]);
        }
    }
}

}  // namespace centred

// Adds to `parts` matrices the upper triangles whose sum is that of aᵀ[a b]. Products are formed in T, and a sum
// goes on in double precision after `longest_sum` rows. Only an `a` of type T may have means.
template <class T, class S>
void dense_gram(const Centred<S>& a, const Centred<double>& b, double* out, Index parts, Threads threads) {
    using namespace centred;
    constexpr Index depth = gram_depth, longest_sum = 32 * depth;
    const Index n = a.columns, size = n + b.columns, padded = ceil_div(size, panel<T>) * panel<T>;
    const Index stride = padded + width<T>, per_part = ceil_div(a.rows, parts), entries = (n + tile_rows) * stride;
    const auto rows_for = [&](Index column) { return std::min(n, column + panel<T>); };
    Index tiles = 0;
    for (Index column = 0; column < size; column += panel<T>) tiles += ceil_div(rows_for(column), tile_rows);
    const auto pack = [&](Index start, Index count, T* packed) {
        if constexpr (std::is_same_v<T, S>)
            if (a.mean) return copy_panels(a.block(start, count, 0, n), packed, depth);
        convert_to_panels(a.block(start, count, 0, n), packed, 0);
    };
    parallel_for(parts, threads.limited_by(a.rows * n * ceil_div(n, 64)), [&](Index part, int) {
        const Scratch<T> packed(padded * depth), sums(entries);
        std::fill_n(packed.data(), padded * depth, T(0));
        const Index end = std::min(a.rows, (part + 1) * per_part);
        for (Index first = part * per_part; first < end; first += longest_sum) {
            poll_interrupt(threads);
            std::fill_n(sums.data(), entries, T(0));
            for (Index start = first; start < std::min(end, first + longest_sum); start += depth) {
                const Index count = std::min(depth, end - start);
                pack(start, count, packed.data());
                if (b.columns) convert_to_panels(b.block(start, count, 0, b.columns), packed.data(), n);
                Upcoming upcoming(a.block(std::min(start + depth, end - 1), depth, 0, n),
                                  tiles * depth / Upcoming::period);
                for (Index column = 0; column < size; column += panel<T>) {
                    const auto add = tile_for<T>(size - column);
                    for (Index row = 0; row < rows_for(column); row += tile_rows) {
                        const T* rows[tile_rows];
                        for (int i = 0; i < tile_rows; ++i) {
                            const Index j = std::min(row + i, n - 1);
                            rows[i] = packed.data() + j / panel<T> * panel<T> * depth + j % panel<T>;
                        }
                        add(rows, panel<T>, packed.data() + column * depth, count, sums.data() + row * stride + column,
                            stride, upcoming);
                    }
                }
            }
            for (Index i = 0; i < n; ++i)
                for (Index j = i; j < size; ++j) out[(part * n + i) * size + j] += sums.data()[i * stride + j];
        }
    });
}

}  // namespace fjlt
