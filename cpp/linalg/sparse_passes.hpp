// What least squares computes in one reading of a sparse A: Aᵀ(βb − Ax), or AᵀA.
#pragma once

#include <vector>

#include "../base/arrays.hpp"
#include "../base/scratch.hpp"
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

// A number for each of some sides. The compiler makes vector operations of these loops.
template <int Lanes>
struct SideBySide {
    double lanes[Lanes];

    double& operator[](Index lane) { return lanes[lane]; }

    FJLT_INLINE void add(double weight, SideBySide other) {
        for (int lane = 0; lane < Lanes; ++lane) lanes[lane] += weight * other.lanes[lane];
    }
};

// `sparse_normal_product` for up to `Lanes` sides from `first_side` on, with their entries side by side in memory.
// Finding a column's place costs more than the arithmetic, so four sides take about twice as long as one.
template <int Lanes, class S, class I>
void normal_product_of_sides(const Csr<S, I>& a, Index columns, Sides sides, Index first_side, double* sums,
                             Index parts, Threads threads) {
    using Group = SideBySide<Lanes>;
    struct Column {
        Group x, product;  // in one cache line, so that a column misses the cache once
    };
    // Residuals are found for a run of rows before any is added, so that no load waits for a store.
    constexpr Index run = 64, ahead = 48;
    const Index per_part = ceil_div(a.rows, parts), lanes = std::min<Index>(Lanes, sides.count - first_side);
    parallel_for(parts, threads.limited_by(4 * (a.entries + a.rows)), [&](Index part, int) {
        const Index last = std::min(a.rows, (part + 1) * per_part);
        const Scratch<Column> room(columns);
        Column* table = room.data();
        for (Index j = 0; j < columns; ++j) {
            table[j] = {};
            for (Index lane = 0; lane < lanes; ++lane) table[j].x[lane] = sides.x[(first_side + lane) * columns + j];
        }
        Group squares{}, residuals[run];
        for (Index first = part * per_part; first < last; first += run) {
            const Index count = std::min(run, last - first);
            for (Index i = 0; i < count; ++i) {
                const auto [begin, end] = a.row(first + i);
                Group residual{};
                for (Index at = begin; at < end; ++at) {
                    if constexpr (Lanes > 1) {  // for one side the table is small, and this costs more than it saves
                        const std::uint64_t later = a.columns[std::min(at + ahead, a.entries - 1)];
                        __builtin_prefetch(table + std::min<std::uint64_t>(later, columns - 1));
                    }
                    residual.add(-a.values[at], table[checked_column(a.columns[at], columns)].x);
                }
                residuals[i] = residual;
            }
            for (Index lane = 0, side = first_side; lane < lanes; ++lane, ++side)
                if (const double beta = sides.beta[side]; beta != 0)
                    for (Index i = 0; i < count; ++i) residuals[i][lane] += beta * sides.b[side * a.rows + first + i];
            for (Index i = 0; i < count; ++i) {
                Group residual = residuals[i];
                const auto [begin, end] = a.row(first + i);
                for (Index at = begin; at < end; ++at) table[a.columns[at]].product.add(a.values[at], residual);
                for (int lane = 0; lane < Lanes; ++lane) squares[lane] += residual[lane] * residual[lane];
            }
        }
        for (Index lane = 0; lane < lanes; ++lane) {
            double* out = sums + (part * sides.count + first_side + lane) * (columns + 1);
            for (Index j = 0; j < columns; ++j) out[j] = table[j].product[lane];
            out[columns] = squares[lane];
        }
    });
}

// Cuts the rows into `parts`. With r = βb − Ax, for each part and side, `sums` gets the entries of Aᵀr and then r·r.
template <class S, class I>
void sparse_normal_product(const Csr<S, I>& a, Index columns, Sides sides, double* sums, Index parts, Threads threads) {
    constexpr int lanes = 4;
    for (Index side = 0; side < sides.count; side += lanes) {
        const auto add =
            side + 1 == sides.count ? normal_product_of_sides<1, S, I> : normal_product_of_sides<lanes, S, I>;
        add(a, columns, sides, side, sums, parts, threads);
    }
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
