// A sparse matrix times a narrow dense one, and the moments of its columns.
#pragma once

#include "../base/arrays.hpp"
#include "../base/threads.hpp"

namespace fjlt {

namespace sparse_rows {

// Longer sums drift in single precision, so they go on in double.
constexpr Index longest_sum = 128, ahead = 8;
constexpr int most_vectors = 8;

// `Vectors` vectors of the sum of the rows of x that the entries weigh. None starts past `last`, so some may overlap.
template <class T, class I, int Vectors>
void add_rows(const Csr<T, I>& a, Index begin, Index end, const T* x, Index height, Index stride, Index last, T* out) {
    Vec<T> sums[Vectors];
    Index places[Vectors];
    FJLT_UNROLL
    for (int v = 0; v < Vectors; ++v)
        sums[v] = Vec<T>{}, places[v] = 2 * v < Vectors ? v * width<T> : std::min<Index>(v * width<T>, last);
    for (Index entry = begin; entry < end; ++entry) {
        const std::uint64_t column = a.columns[entry], later = a.columns[std::min(entry + ahead, a.entries - 1)];
        require(column < std::uint64_t(height), "the sparse matrix is damaged: a column number is out of range");
        const T *row = x + column * stride, *later_row = x + std::min<std::uint64_t>(later, height - 1) * stride;
        const Vec<T> value = splat(a.values[entry]);
        FJLT_UNROLL
        for (int v = 0; v < Vectors; ++v) {
            if (v * FJLT_VECTOR_BYTES % cache_line == 0) __builtin_prefetch(later_row + places[v]);
            sums[v] = multiply_add(value, load<Vec<T>>(row + places[v]), sums[v]);
        }
        __builtin_prefetch(later_row + last + width<T> - 1);
    }
    FJLT_UNROLL
    for (int v = 0; v < Vectors; ++v) store(out + places[v], sums[v]);
}

template <class T, class I, int Vectors = most_vectors>
auto adder_for(Index columns) {
    if constexpr (Vectors > 1)
        if (columns <= Vectors / 2 * width<T>) return adder_for<T, I, Vectors / 2>(columns);
    return &add_rows<T, I, Vectors>;
}

// Rows `first` to `stop` of the product with `count` columns of x. Its rows, and those of `out`, are `stride` apart.
template <class T, class I>
__attribute__((noinline)) void multiply(const Csr<T, I>& a, Index first, Index stop, const T* x, Index height,
                                        Index stride, Index count, T* out) {
    const auto add = adder_for<T, I>(count);
    for (Index row = first; row < stop; ++row) {
        const auto [begin, end] = a.row(row);
        T* sums = out + row * stride;
        if (end - begin <= longest_sum) {
            add(a, begin, end, x, height, stride, count - width<T>, sums);
            continue;
        }
        double totals[most_vectors * width<T>] = {};
        for (Index start = begin; start < end; start += longest_sum) {
            add(a, start, std::min(end, start + longest_sum), x, height, stride, count - width<T>, sums);
            for (Index j = 0; j < count; ++j) totals[j] += sums[j];
        }
        std::copy_n(totals, count, sums);
    }
}

}  // namespace sparse_rows

// out = a·x, where x has `height` rows of `columns` entries, which are at least one vector.
template <class T, class I>
void sparse_product(const Csr<T, I>& a, const T* x, Index height, Index columns, T* out, Threads threads) {
    require(columns >= width<T>, "the dense matrix is narrower than a vector");
    constexpr Index most = sparse_rows::most_vectors * width<T>;
    const Index work = (a.entries + a.rows) * ceil_div(columns, 16);
    const Index grain = std::min<Index>(a.rows / 64, a.rows * 65536.0 / std::max<Index>(work, 1));
    parallel_ranges(a.rows, grain, threads.limited_by(work), [&](Index first, Index stop, int) {
        for (Index done = 0; done < columns; done += most) {
            const Index column = std::min(done, columns - width<T>);
            sparse_rows::multiply(a, first, stop, x + column, height, columns, std::min(most, columns - column),
                                  out + column);
        }
    });
}

// Adds each entry, and its square, to the pair of its column.
template <class T, class I>
void sparse_moments(const Csr<T, I>& a, double* pairs, Index columns) {
    if (a.rows == 0) return;
    for (Index entry = a.row(0).first, end = a.row(a.rows - 1).second; entry < end; ++entry) {
        const std::uint64_t column = a.columns[entry];
        require(column < std::uint64_t(columns), "the sparse matrix is damaged: a column number is out of range");
        const double value = a.values[entry];
        pairs[2 * column] += value, pairs[2 * column + 1] += value * value;
    }
}

}  // namespace fjlt
