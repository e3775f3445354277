// The inner loops of neighbour search: score every point, pick the lowest scores, rank those exactly.
#pragma once

#include <limits>
#include <tuple>
#include <vector>

#include "tiles.hpp"

namespace fjlt {

// Projected points are stored in groups of this many, coordinate by coordinate.
constexpr Index points_per_group = 16;

// For each query, the columns of the first `counts[query]` of its `room` places.
struct Picks {
    std::int32_t* columns;
    Index* counts;
    Index queries, room;
};

// For each query, the n least squared distances so far and their points, in order.
struct Best {
    double* distances;
    Index* points;
    Index n;
};

namespace detail {

template <bool Manhattan, int Queries>
FJLT_INLINE void score_group(const float* group, const float* queries, Index k, float* scores, Index stride) {
    using V = Vec<float>;
    using Bits = Vec<std::uint32_t>;
    constexpr int vectors = points_per_group / width<float>;
    V sums[Queries][vectors] = {};
    for (Index j = 0; j < k; ++j, group += points_per_group)
        FJLT_UNROLL for (int q = 0; q < Queries; ++q)
            FJLT_UNROLL for (int v = 0; v < vectors; ++v) {
                const V gap = load<V>(group + v * width<float>) - queries[q * k + j];
                sums[q][v] = Manhattan ? sums[q][v] + V(Bits(gap) & 0x7fffffffu) : multiply_add(gap, gap, sums[q][v]);
            }
    FJLT_UNROLL for (int q = 0; q < Queries; ++q)
        FJLT_UNROLL for (int v = 0; v < vectors; ++v) store(scores + q * stride + v * width<float>, sums[q][v]);
}

template <class T>
FJLT_INLINE bool any_below(const T* values, T bound) {
    auto below = load<Vec<T>>(values) < bound;
    FJLT_UNROLL for (int i = 1; i < 4; ++i) below |= load<Vec<T>>(values + i * width<T>) < bound;
    std::uint64_t words[sizeof below / 8], any = 0;
    std::memcpy(words, &below, sizeof below);
    for (const std::uint64_t word : words) any |= word;
    return any;
}

// distance(query, point) is called for each pick, after `fetch` for a later one.
template <class Distance, class Fetch>
void rank_picks(Picks picks, Index points, Index first_point, Best best, const Threads& threads, Distance&& distance, Fetch&& fetch) {
    parallel_for(picks.queries, threads, [&](Index query, int) {
        const Index count = picks.counts[query];
        require(0 <= count && count <= picks.room, "a count of picks is out of range");
        if (count == 0) return;
        const std::vector<std::int32_t> columns(picks.columns + query * picks.room, picks.columns + query * picks.room + count);
        for (const Index column : columns) require(0 <= column && column < points, "a pick is out of range");
        double* distances = best.distances + query * best.n;
        Index* found = best.points + query * best.n;
        std::vector<std::pair<double, Index>> better;
        for (Index i = 0; i < count; ++i) {
            if (i + 1 < count) fetch(columns[i + 1]);
            const double value = distance(query, columns[i]);
            if (value <= distances[best.n - 1]) better.emplace_back(value, first_point + columns[i]);
        }
        std::sort(better.begin(), better.end());
        const Index fresh = better.size();
        for (Index i = 0; i < best.n; ++i) better.emplace_back(distances[i], found[i]);
        std::inplace_merge(better.begin(), better.begin() + fresh, better.end());
        for (Index i = 0; i < best.n; ++i) std::tie(distances[i], found[i]) = better[i];
    });
}

inline Index total(Picks picks) {
    Index sum = 0;
    for (Index query = 0; query < picks.queries; ++query) sum += std::clamp<Index>(picks.counts[query], 0, picks.room);
    return sum;
}

}  // namespace detail

// scores[query][point] is their squared Euclidean, or their Manhattan, distance.
inline void score_points(const float* points, Index groups, Index k, const float* queries, Index count, bool manhattan, float* scores,
                         Threads threads) {
    constexpr int together = FJLT_VECTOR_BYTES == 16 ? 2 : FJLT_VECTOR_BYTES == 32 ? 4 : 8;
    const Index stride = groups * points_per_group, cached = std::max<Index>(1, (128 << 10) / (k * cache_line + 1));
    parallel_ranges(groups, cached, threads.limited_by(stride * k * (count + 4) / 32), [&](Index begin, Index end, int) {
        detail::with_flag(manhattan, [&](auto l1) {
            auto run = [&](Index query, auto many) {
                for (Index group = begin; group < end; ++group)
                    detail::score_group<l1, many>(points + group * k * points_per_group, queries + query * k, k,
                                                  scores + query * stride + group * points_per_group, stride);
            };
            Index query = 0;
            for (; query + together <= count; query += together) run(query, std::integral_constant<int, together>{});
            for (; query < count; ++query) run(query, std::integral_constant<int, 1>{});
        });
    });
}

// Picks each row's lowest scores below its limit, as many as there is room for, and sets them to infinity.
template <class T>
void pick_lowest(T* scores, Index stride, Index length, const T* limits, Picks picks, Threads threads) {
    parallel_for(picks.queries, threads.limited_by(picks.queries * length / 2), [&](Index query, int) {
        T* row = scores + query * stride;
        T bound = limits[query];
        std::vector<std::pair<T, std::int32_t>> kept;
        auto trim = [&] {
            std::nth_element(kept.begin(), kept.begin() + picks.room - 1, kept.end());
            kept.resize(picks.room);
            bound = kept.back().first;
        };
        constexpr Index step = 4 * width<T>;
        for (Index start = 0; start < length; start += step) {
            if (start + step <= length && !detail::any_below(row + start, bound)) continue;
            for (Index at = start; at < std::min(length, start + step); ++at)
                if (const T score = row[at]; score < bound) kept.emplace_back(score, at);
            if (Index(kept.size()) >= 2 * picks.room) trim();
        }
        if (Index(kept.size()) > picks.room) trim();
        picks.counts[query] = kept.size();
        std::int32_t* columns = picks.columns + query * picks.room;
        for (const auto& pick : kept) row[*columns++ = pick.second] = std::numeric_limits<T>::infinity();
    });
}

// A point is a row of the data times its weight. A weight of zero stands for a unit vector orthogonal to all others.
inline double with_weight(double squared_distance, double weight) { return squared_distance + (weight == 0); }

// Merges the picked rows of `data` into `best`. `weights` may be null.
inline void rank_dense(const Array& data, const double* weights, const double* queries, Picks picks, Index first_point, Best best,
                       Threads threads) {
    using V = Vec<double>;
    const Index d = data.shape[1], step = data.strides[1];
    constexpr Index span = 512;
    with_element(data.element, [&](auto element) {
        using S = decltype(element);
        auto distance = [&](Index query, Index point) {
            const double weight = weights ? weights[point] : 1;
            V sums[4] = {};
            double values[span], rest = 0;
            for (Index start = 0; start < d; start += span) {
                const Index count = std::min(span, d - start);
                const double* q = queries + query * d + start;
                read_strip<S>({data.data + point * data.strides[0] + start * step, step, 0, 1}, count, values, 1);
                Index at = 0;
                for (; at + 4 * width<double> <= count; at += 4 * width<double>)
                    FJLT_UNROLL for (int i = 0; i < 4; ++i) {
                        const V gap = load<V>(values + at + i * width<double>) * weight - load<V>(q + at + i * width<double>);
                        sums[i] = multiply_add(gap, gap, sums[i]);
                    }
                for (; at < count; ++at) rest += (values[at] * weight - q[at]) * (values[at] * weight - q[at]);
            }
            return with_weight(sum_lanes<double>(sums[0] + sums[1] + (sums[2] + sums[3])) + rest, weight);
        };
        auto fetch = [&](Index point) {
            for (Index at = 0; at < std::min<Index>(d * step, 4096); at += cache_line) __builtin_prefetch(data.data + point * data.strides[0] + at, 0, 2);
        };
        detail::rank_picks(picks, data.shape[0], first_point, best, threads.limited_by(detail::total(picks) * d), distance, fetch);
    });
}

// As `rank_dense`, for rows whose indices are sorted and distinct.
template <class T, class I>
void rank_sparse(Csr<T, I> data, const double* weights, Csr<double, Index> queries, Picks picks, Index first_point, Best best,
                 Threads threads) {
    auto distance = [&](Index query, Index point) {
        const double weight = weights ? weights[point] : 1;
        auto [i, i_end] = data.row(point);
        auto [j, j_end] = queries.row(query);
        double sum = 0;
        while (i < i_end || j < j_end) {
            const bool in_point = j == j_end || (i < i_end && data.columns[i] <= queries.columns[j]);
            const bool in_query = !in_point || (j < j_end && queries.columns[j] == data.columns[i]);
            const double gap = (in_point ? data.values[i] * weight : 0) - (in_query ? queries.values[j] : 0);
            sum += gap * gap;
            i += in_point, j += in_query;
        }
        return with_weight(sum, weight);
    };
    const Index work = detail::total(picks) * (16 + 8 * data.entries / std::max<Index>(data.rows, 1));
    detail::rank_picks(picks, data.rows, first_point, best, threads.limited_by(work), distance, [](Index) {});
}

}  // namespace fjlt
