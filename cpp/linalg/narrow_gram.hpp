// The Gram matrix of [A b] in double precision, for few columns. BLAS shares out the result among its threads,
// which leaves them idle here; this shares out the rows.
#pragma once

#include <vector>

#include "normal_product.hpp"

namespace fjlt {

namespace detail {

constexpr int gram_rows = std::max(width<double>, 4);

// Adds to `gram_rows` rows of the result, from row `top` and column `left` on. Both matrices have the same stride.
template <int Vectors>
void add_gram_block(const double* tile, Index count, Index stride, Index top, Index left, double* gram,
                    Lookahead& lookahead) {
    using V = Vec<double>;
    Lookahead ahead = lookahead;
    V sums[gram_rows][Vectors] = {};
    for (const double* row = tile; row < tile + count * stride; row += stride) {
        V values[Vectors];
        FJLT_UNROLL
        for (int j = 0; j < Vectors; ++j) values[j] = load<V>(row + left + j * width<double>);
        FJLT_UNROLL
        for (int i = 0; i < gram_rows; ++i) {
            const V weight = splat(row[top + i]);
            FJLT_UNROLL
            for (int j = 0; j < Vectors; ++j) sums[i][j] = multiply_add(weight, values[j], sums[i][j]);
        }
        ahead.fetch<1>();
    }
    FJLT_UNROLL
    for (int i = 0; i < gram_rows; ++i) {
        FJLT_UNROLL
        for (int j = 0; j < Vectors; ++j) {
            double* to = gram + (top + i) * stride + left + j * width<double>;
            store(to, load<V>(to) + sums[i][j]);
        }
    }
    lookahead = ahead;
}

template <class S>
void copy_rows(const NormalProblem<double, S>& problem, Index start, Index count, double* tile, Index stride) {
    const S* a = problem.a + start * problem.row_stride;
    const Index columns = problem.columns;
    Index done = 0;
    if (problem.column_stride == 1) {
        done = columns / width<double> * width<double>;
        for (Index i = 0; i < count; ++i)
            for (Index j = 0; j < done; j += width<double>)
                store(tile + i * stride + j, load_widened<double>(a + i * problem.row_stride + j));
    }
    for (Index j = done; j < columns; ++j) {
        const S* column = a + j * problem.column_stride;
        if (problem.row_stride == 1 && start + 2 * count <= problem.rows)
            for (Index i = 0; i < count; i += cache_line / sizeof(S)) __builtin_prefetch(column + count + i, 0, 2);
        for (Index i = 0; i < count; ++i) tile[i * stride + j] = column[i * problem.row_stride];
    }
    for (Index side = 0; side < problem.sides; ++side)
        for (Index i = 0; i < count; ++i)
            tile[i * stride + columns + side] = problem.b[side * problem.rows + start + i];
}

}  // namespace detail

// Cuts the rows into `parts`, and gives the upper triangle of each part's Gram matrix. `x` and `beta` are not read.
template <class S>
void narrow_gram(const NormalProblem<double, S>& problem, double* sums, Index parts, Threads threads) {
    constexpr Index lanes = width<double>, group = detail::gram_rows;
    const Index size = problem.columns + problem.sides, padded = ceil_div(size, group) * group;
    const Index stride = padded % 32 ? padded : padded + 8;  // or the rows would crowd into few sets of the cache
    const Index rows = std::clamp<Index>(2560 / stride / 16 * 16, 48, 256), per_part = ceil_div(problem.rows, parts);
    parallel_for(parts, threads.limited_by(problem.rows * padded), [&](Index part, int) {
        std::vector<double> memory((rows + padded) * stride + cache_line / sizeof(double));
        double* tile =
            memory.data() + (0 - reinterpret_cast<std::uintptr_t>(memory.data())) % cache_line / sizeof(double);
        double* gram = tile + rows * stride;
        const Index end = std::min(problem.rows, (part + 1) * per_part);
        for (Index start = part * per_part; start < end; start += rows) {
            const Index count = std::min(rows, end - start);
            detail::copy_rows(problem, start, count, tile, stride);
            Lookahead ahead;
            if (problem.column_stride == 1 && problem.row_stride == problem.columns)
                ahead = {reinterpret_cast<const char*>(problem.a + (start + count) * problem.columns),
                         reinterpret_cast<const char*>(problem.a + std::min(end, start + 2 * rows) * problem.columns)};
            for (Index top = 0; top < padded; top += group)
                for (Index left = top; left < padded; left += 3 * lanes) {
                    const Index vectors = (padded - left) / lanes;
                    const auto add = vectors > 2    ? detail::add_gram_block<3>
                                     : vectors == 2 ? detail::add_gram_block<2>
                                                    : detail::add_gram_block<1>;
                    add(tile, count, stride, top, left, gram, ahead);
                }
        }
        for (Index i = 0; i < size; ++i)
            for (Index j = 0; j < size; ++j) sums[(part * size + i) * size + j] = j < i ? 0 : gram[i * stride + j];
    });
}

}  // namespace fjlt
