// True distances of listed pairs of rows, in double precision, with the same bits on every instruction set.
#pragma once

#include <cmath>

#include "../base/threads.hpp"
#include "../search/rows.hpp"
#include "bit_counts.hpp"

namespace fjlt::pairs {

struct PairList {
    const Index *first, *second;
    Index count;

    void require_below(Index rows) const {
        for (Index k = 0; k < count; ++k)
            require(0 <= std::min(first[k], second[k]) && std::max(first[k], second[k]) < rows, "a pair names no row");
    }
};

namespace detail {

// Calls distance(k) for each pair. `cost` is about the number of entries that one call reads.
template <class Distance>
void measure_pairs(Index count, Index cost, double* out, const Threads& threads, Distance distance) {
    cost += 64;  // the wait for two rows
    parallel_ranges(count, entries_per_thread / cost, threads.limited_by(count * cost), [&](Index k, Index end, int) {
        for (; k < end; ++k) out[k] = distance(k);
    });
}

// The root of squares(1), or, where squares may have underflowed, of those of magnified differences.
template <class Squares>
FJLT_INLINE double root_of(Squares squares) {
    const double total = squares(1.0);
    return total > 0x1p-900 ? std::sqrt(total) : std::sqrt(squares(0x1p600)) * 0x1p-600;
}

// It may stop early, with any sum above `limit`.
FJLT_OUTLINE inline double squared_gaps(const Rows& rows, Index i, Index j, double magnifier, double limit) {
    constexpr Index span = 128, terms = 8, vectors = terms / width<double>;
    const double weight_i = rows.weight(i), weight_j = rows.weight(j);
    double total = 0;
    for (Index start = 0; start < rows.d && total <= limit; start += span) {
        const Index count = std::min(span, rows.d - start);
        alignas(cache_line) double x[span], y[span];
        rows.read(i, start, count, x), rows.read(j, start, count, y);
        for (Index at = count; at % terms; ++at) x[at] = y[at] = 0;
        Vec<double> sums[vectors] = {};
        for (Index at = 0; at < count; at += terms) {
            FJLT_UNROLL
            for (int v = 0; v < vectors; ++v) {
                const Index from = at + v * width<double>;
                const auto gap =
                    (load<Vec<double>>(x + from) * weight_i - load<Vec<double>>(y + from) * weight_j) * magnifier;
                sums[v] += gap * gap;
            }
        }
        double s[terms];
        std::memcpy(s, sums, sizeof s);
        total += ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
    }
    return total;
}

}  // namespace detail

// Euclidean distances of the rows times their weights. One beyond `limit` may be given as any number beyond it.
inline void pair_distances(const Rows& rows, PairList pairs, double limit, double* out, const Threads& threads) {
    pairs.require_below(rows.count);
    const double squared_limit = std::max(1.001 * limit * limit, 0x1p-900);
    const Index fetched = std::min<Index>(rows.d, 256);
    detail::measure_pairs(pairs.count, rows.d, out, threads, [&](Index k) {
        const Index later = std::min(k + 2, pairs.count - 1);
        rows.prefetch(pairs.first[later], 0, fetched), rows.prefetch(pairs.second[later], 0, fetched);
        return detail::root_of([&](double magnifier) {
            return detail::squared_gaps(rows, pairs.first[k], pairs.second[k], magnifier,
                                        magnifier == 1 ? squared_limit : INFINITY);
        });
    });
}

// The same for rows whose indices are sorted and distinct. `weights` may be null.
template <class T, class I>
void pair_distances(Csr<T, I> rows, const double* weights, PairList pairs, double* out, const Threads& threads) {
    pairs.require_below(rows.rows);
    detail::measure_pairs(pairs.count, 16 * rows.entries / (rows.rows + 1), out, threads, [&](Index k) {
        const Index i = pairs.first[k], j = pairs.second[k];
        const double weight_i = weights ? weights[i] : 1, weight_j = weights ? weights[j] : 1;
        return detail::root_of([&](double magnifier) FJLT_OUTLINE {
            auto [a, a_end] = rows.row(i);
            auto [b, b_end] = rows.row(j);
            double total = 0;
            const auto add = [&](double gap) { total += gap * magnifier * (gap * magnifier); };
            while (a < a_end && b < b_end) {
                const bool in_a = rows.columns[a] <= rows.columns[b], in_b = rows.columns[b] <= rows.columns[a];
                add(rows.values[a] * weight_i * in_a - rows.values[b] * weight_j * in_b);
                a += in_a, b += in_b;
            }
            for (; a < a_end; ++a) add(rows.values[a] * weight_i);
            for (; b < b_end; ++b) add(rows.values[b] * weight_j);
            return total;
        });
    });
}

inline void pair_distances(const Word* codes, Index rows, Index words, PairList pairs, double* out,
                           const Threads& threads) {
    pairs.require_below(rows);
    detail::measure_pairs(pairs.count, words, out, threads, [&](Index k) {
        return double(differing_bits(codes + pairs.first[k] * words, codes + pairs.second[k] * words, words));
    });
}

}  // namespace fjlt::pairs
