// The residual r = βb − Ax and the product Aᵀr, in one reading of a sparse A.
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

// Cuts the rows into `parts`. For each part and side, `sums` gets the entries of Aᵀr and then r·r.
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
                for (Index at = begin; at < end; ++at) {
                    const Index column = a.columns[at];
                    if (column < 0 || column >= columns)
                        require(false, "the sparse matrix is damaged: a column index is out of range");
                    fitted += a.values[at] * x[column];
                }
                const double residual = (beta != 0 ? beta * sides.b[side * a.rows + row] : 0) - fitted;
                for (Index at = begin; at < end; ++at) product[a.columns[at]] += a.values[at] * residual;
                squares += residual * residual;
            }
            product[columns] = squares;
        }
    });
}

}  // namespace fjlt
