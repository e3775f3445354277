// What least squares computes in one reading of a sparse A: Aᵀ(βb − Ax), or AᵀA.
#pragma once

#include <vector>

#include "../base/arrays.hpp"
#include "../base/threads.hpp"

namespace fjlt {

// Each right-hand side has a row of `x` and of `b`, and a weight in `beta`.
struct Sides {
    const double *x, *b, *beta;
    Index count;
};

FJLT_INLINE Index checked_column(Index column, Index columns) {
    if (column < 0 || column >= columns) require(false, "the sparse matrix is damaged: a column index is out of range");
    return column;
}

// Cuts the rows into `parts`. With r = βb − Ax, for each part and side, `sums` gets the entries of Aᵀr and then r·r.
template <class S, class I>
void sparse_normal_product(const Csr<S, I>& a, Index columns, Sides sides, double* sums, Index parts, Threads threads) {
    const Index per_part = ceil_div(a.rows, parts);
    parallel_for(parts, threads.limited_by(4 * (a.entries + a.rows)), [&](Index part, int) {
        const Index last = std::min(a.rows, (part + 1) * per_part);
        for (Index side = 0; side < sides.count; ++side) {
            const double *x = sides.x + side * columns, beta = sides.beta[side];
            double *product = sums + (part * sides.count + side) * (columns + 1), squares = 0;
            std::fill_n(product, columns, 0.0);
            for (Index row = part * per_part; row < last; ++row) {
                const auto [begin, end] = a.row(row);
                double fitted = 0;
                for (Index at = begin; at < end; ++at)
                    fitted += a.values[at] * x[checked_column(a.columns[at], columns)];
                const double residual = (beta != 0 ? beta * sides.b[side * a.rows + row] : 0) - fitted;
                for (Index at = begin; at < end; ++at) product[a.columns[at]] += a.values[at] * residual;
                squares += residual * residual;
            }
            product[columns] = squares;
        }
    });
}

// Cuts the rows into `parts`. Each part's square of `sums`, added to its own transpose, is that part's AᵀA.
template <class S, class I>
void sparse_gram(const Csr<S, I>& a, Index columns, double* sums, Index parts, Threads threads) {
    const Index per_part = ceil_div(a.rows, parts);
    parallel_for(parts, threads.limited_by(16 * a.entries), [&](Index part, int) {
        double* half = sums + part * columns * columns;
        std::fill_n(half, columns * columns, 0.0);
        for (Index row = part * per_part; row < std::min(a.rows, (part + 1) * per_part); ++row) {
            const auto [begin, end] = a.row(row);
            for (Index at = begin; at < end; ++at) {
                const Index column = checked_column(a.columns[at], columns);
                double *line = half + column * columns, value = a.values[at];
                for (Index other = begin; other < at; ++other) line[a.columns[other]] += value * a.values[other];
                line[column] += value * value / 2;
            }
        }
    });
}

}  // namespace fjlt
