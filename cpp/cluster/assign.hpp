// Each point's nearest centre, exactly: the bounds rule most centres out, and true distances settle the rest.
#pragma once

#include <optional>

#include "bounds.hpp"

namespace fjlt::kmeans {

// Scores are read in this many interleaved classes, and the least of each class is kept.
constexpr int classes = 16, most_rivals = 8;

// For each point, the next nearest centres by their bounds. -1 stands for none.
struct Rivals {
    std::int32_t* centres;
    Index width;
    double reach;  // none is farther than this many times the nearest, in squared distance
};

namespace detail {

// How many of the `classes` values are below `value`.
FJLT_INLINE int count_below(const float* values, float value) {
    int count = 0;
    for (int at = 0; at < classes; at += width<float>)
        count += __builtin_popcount(negative_lanes(load<Vec<float>>(values + at) < value));
    return count;
}

// Calls visit(centre), in order, where the score is at most `limit`.
template <class Visit>
FJLT_INLINE void for_each_within(const float* scores, Index padded, float limit, Visit&& visit) {
    for (Index start = 0; start < padded; start += 64) {
        std::uint64_t found = 0;
        for (Index at = start; at < std::min(padded, start + 64); at += width<float>)
            found |= std::uint64_t(negative_lanes(load<Vec<float>>(scores + at) <= limit)) << (at - start);
        for (; found; found &= found - 1) visit(start + __builtin_ctzll(found));
    }
}

// Writes the least score of each class, and gives the least of all.
FJLT_INLINE float class_minima(const float* scores, Index padded, float* minima) {
    constexpr int vectors = classes / width<float>;
    Vec<float> least[vectors];
    for (Vec<float>& some : least) some = splat(infinity);
    for (Index at = 0; at < padded; at += classes)
        for (int v = 0; v < vectors; ++v) {
            const Vec<float> next = load<Vec<float>>(scores + at + v * width<float>);
            least[v] = next < least[v] ? next : least[v];
        }
    for (int v = 0; v < vectors; ++v) {
        store(minima + v * width<float>, least[v]);
        least[0] = least[v] < least[0] ? least[v] : least[0];
    }
    float result = infinity;
    for (int lane = 0; lane < width<float>; ++lane) result = std::min(result, least[0][lane]);
    return result;
}

// The lowest scores lie at or below the class minimum of the same rank, so few centres need be ranked.
inline void list_rivals(const float* scores, Index padded, const float* minima, Index label, float highest,
                        Rivals rivals) {
    float limit = -infinity;
    for (int i = 0; i < classes; ++i)
        limit = std::max(limit, count_below(minima, minima[i]) <= rivals.width ? minima[i] : -infinity);
    float listed[classes];
    std::int32_t centres[classes + 1];
    std::fill_n(listed, classes, infinity);
    int found = 0;
    for_each_within(scores, padded, std::min(limit, highest), [&](Index centre) {
        centres[found] = std::int32_t(centre);
        found += centre != label && found < classes;
    });
    for (int i = 0; i < found; ++i) listed[i] = scores[centres[i]];
    std::int32_t ranked[classes];
    std::fill_n(ranked, classes, -1);
    for (int i = 0; i < found; ++i) ranked[count_below(listed, listed[i])] = centres[i];  // of a tie, one is kept
    std::copy_n(ranked, rivals.width, rivals.centres);
}

}  // namespace detail

// Of centres that are equally near, the first is taken.
template <class Points>
void assign(const Points& points, CentreRows centres, std::int32_t* labels, double* squared, Rivals rivals,
            Threads threads) {
    constexpr Index multiple = std::max<Index>(panel, classes);
    const Index padded = ceil_div(centres.count, multiple) * multiple;
    const Bounds<Points> bounds(points, centres, padded, threads);
    const double scale = points.frame.scale;
    struct Room {
        typename Bounds<Points>::Room bounds;
        std::vector<float> scores;
    };
    threads = threads.limited_by(points.count() * (points.entries_per_point() + 32) * (padded / 16));
    std::vector<std::optional<Room>> rooms(threads.count);
    parallel_ranges(points.count(), tile_points, threads, [&](Index begin, Index end, int thread) {
        if (!rooms[thread]) rooms[thread] = Room{bounds.room(), std::vector<float>(tile_points * padded)};
        Room& room = *rooms[thread];
        float offsets[tile_points], minima[tile_points][classes];
        bounds.compute(begin, end - begin, room.bounds, offsets, room.scores.data());
        // Short loops, so that the processor works on several points at once.
        for (Index i = 0; i < end - begin; ++i) {
            const float* scores = &room.scores[i * padded];
            Index likely = 0;
            detail::for_each_within(scores, padded, detail::class_minima(scores, padded, minima[i]),
                                    [&](Index centre) { likely = centre; });
            labels[begin + i] = std::int32_t(std::min(likely, centres.count - 1));
        }
        for (Index point = begin; point < end; ++point) squared[point] = bounds.true_squared(point, labels[point]);
        for (Index point = begin; point < end; ++point) {
            const Index i = point - begin, likely = labels[point];
            const float* scores = &room.scores[i * padded];
            const double placed = squared[point] * scale * scale;
            const float limit = float(placed - offsets[i] + (placed + offsets[i]) * rounding_of(0)) + least_square;
            detail::for_each_within(scores, padded, limit, [&](Index centre) {
                if (centre == likely || centre >= centres.count) return;
                const double other = bounds.true_squared(point, centre);
                if (other > squared[point] || (other == squared[point] && centre > labels[point])) return;
                squared[point] = other;
                labels[point] = std::int32_t(centre);
            });
            if (points.rows.weight(points.picks[point]) == 0) {
                squared[point] = value_without_direction;
                labels[point] = 0;
            }
            if (!rivals.width) continue;
            const Rivals own{rivals.centres + point * rivals.width, rivals.width, rivals.reach};
            const float highest =
                float(std::min<double>(std::numeric_limits<float>::max(), placed * rivals.reach - offsets[i]));
            detail::list_rivals(scores, padded, minima[i], labels[point], highest, own);
        }
    });
}

}  // namespace fjlt::kmeans
