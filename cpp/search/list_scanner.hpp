// The scan of one cell's inverted lists, which estimates the distances of its points from their sign codes.
#pragma once

#include "candidates.hpp"
#include "inverted_file.hpp"

namespace fjlt::ivf {

// RaBitQ's estimator in one cell: a point's estimate is distance + offset - slope (step * sum + base), with a standard
// deviation of slope * noise.
struct Estimator {
    float distance, step, base, noise;

    static Estimator of(const InvertedFile& file, Index cell, const PlacedQuery& query, float bound) {
        const bool inner = file.metric == Metric::inner;
        const float square = file.centres.squares[cell];
        const float factor = inner ? 1 : 2;
        const float cancelling = inner ? std::sqrt(square) + file.shapes.extents[cell] : query.squared + square;
        const float rounding = cancellation * cancelling + 1e-30f;
        const float distance = inner ? -query.products[cell] : query.squared + square - 2 * query.products[cell];
        // Only the part of the query across a point's own difference makes noise, and for a neighbour that is short.
        const float across = inner ? query.squared : std::max(std::min(distance + rounding, bound), 0.0f);
        return {distance - rounding, factor * query.scale.step, factor * query.scale.base,
                factor * std::sqrt(lost_by_signs * across + query.scale.variance)};
    }
};

// One query's scan of one cell: what it is given, and what it finds.
struct ListScan {
    const PlacedQuery* query;
    float bound;
    Candidates found;
    float nearest_hidden;  // the least estimate of a hidden point that has a chance
};

FJLT_OUTLINE inline void add_residuals(const std::uint8_t* block, Index bytes, const std::uint8_t* residuals,
                                       float step, const float* slopes, float* lows) {
    sum_block<1>(block, bytes, &residuals, [&](int, int point, IntLanes sums) __attribute__((always_inline)) {
        const Vec<float> product = __builtin_convertvector(sums, Vec<float>) * (step / residual_steps);
        store(lows + point, multiply_add(load<Vec<float>>(slopes + point), product, load<Vec<float>>(lows + point)));
    });
}

// Finds the points of a cell that have a chance, for queries that share each load of a code.
template <int Queries>
FJLT_OUTLINE void scan_lists(const InvertedFile& file, const IvfRequest& request, Index cell, ListScan* scans) {
    const Index bytes = file.centres.length / 8;
    const float deviations = request.rule.deviations;
    const bool any_hidden = request.hidden.any();
    const std::uint8_t* tables[Queries];
    Estimator estimators[Queries];
    float steps[Queries], bases[Queries], limits[Queries];  // of offset + slope (step * sum + base), the *low*
    for (int q = 0; q < Queries; ++q) {
        tables[q] = scans[q].query->tables;
        estimators[q] = Estimator::of(file, cell, *scans[q].query, scans[q].bound);
        steps[q] = -estimators[q].step;
        bases[q] = -(estimators[q].base + deviations * estimators[q].noise);
        limits[q] = scans[q].bound - estimators[q].distance;
        scans[q].nearest_hidden = INFINITY;
    }
    for (std::uint32_t run = 0; run < file.runs.size(); ++run) {
        const InvertedLists& lists = file.runs[run];
        const Index begin = lists.start(cell), end = lists.start(cell + 1);
        for (int q = 0; q < Queries; ++q) scans[q].found.make_room(end - begin);
        for (Index first = begin - begin % block_points; first < end && begin < end; first += block_points) {
            const float* offsets = lists.offsets + first;
            const float* slopes = lists.slopes + first;
            for (Index at = 0; at < block_points; at += 16) {
                __builtin_prefetch(offsets + 2 * block_points + at);
                __builtin_prefetch(slopes + 2 * block_points + at);
            }
            alignas(cache_line) float lows[Queries][block_points];
            const auto keep_lows = [&](int q, int point, IntLanes sums) __attribute__((always_inline)) {
                const Vec<float> product =
                    multiply_add(__builtin_convertvector(sums, Vec<float>), splat(steps[q]), splat(bases[q]));
                store(lows[q] + point,
                      multiply_add(load<Vec<float>>(slopes + point), product, load<Vec<float>>(offsets + point)));
            };
            sum_block<Queries>(lists.blocks + first * bytes, bytes, tables, keep_lows);
            for (int q = 0; q < Queries; ++q) {
                ListScan& scan = scans[q];
                if (const std::uint8_t* residuals = scan.query->residuals)
                    add_residuals(lists.blocks + first * bytes, bytes, residuals, steps[q], slopes, lows[q]);
                std::uint64_t left = points_up_to(lows[q], limits[q]);
                if (!left) continue;
                for (left &= points_within(first, begin, end); left; left &= left - 1) {
                    const int i = __builtin_ctzll(left);
                    const float deviation = slopes[i] * estimators[q].noise;
                    const float estimate = estimators[q].distance + lows[q][i] + deviations * deviation;
                    if (any_hidden && request.hidden.holds(lists.points[first + i]))
                        scan.nearest_hidden = std::min(scan.nearest_hidden, estimate);
                    else
                        scan.found.append(estimate, deviation, {std::uint32_t(first + i), std::uint32_t(cell), run});
                }
            }
        }
    }
}

// Asks for the start of a cell's longest list, where `scan_lists` cannot look ahead.
inline void prefetch_lists(const InvertedFile& file, Index cell) {
    constexpr Index code_bytes = 1024;
    if (file.runs.empty()) return;
    const InvertedLists& lists = file.runs[0];
    const Index first = lists.start(cell) / block_points * block_points;
    const std::uint8_t* codes = lists.blocks + first * (file.centres.length / 8);
    for (Index at = 0; at < code_bytes; at += cache_line) __builtin_prefetch(codes + at);
    for (Index at = 0; at < 2 * block_points; at += 16) {
        __builtin_prefetch(lists.offsets + first + at);
        __builtin_prefetch(lists.slopes + first + at);
    }
}

}  // namespace fjlt::ivf
