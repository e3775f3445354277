// One query's way through the cells: which to visit next, and which points to rank.
#pragma once

#include "cell_index.hpp"

namespace fjlt::detail {

struct Candidate {
    float estimate, deviation;
    std::uint32_t position, cell : 24, segment : 8;
};

struct Neighbour {
    double distance;
    std::uint32_t point, cell;

    bool operator<(const Neighbour& other) const {
        return distance != other.distance ? distance < other.distance : point < other.point;
    }
};

// One query's state. Estimates are in the frame's units, and for inner products leave out the frame's centre.
class Seeker {
  public:
    const double* query;
    const float *rotated, *products;
    const std::uint8_t* tables;
    TableScale scale;
    float squared, bound = INFINITY;  // the n-th distance so far
    double unit, shift;               // from true distances to estimates
    std::vector<Candidate> pending;
    Index scanned = 0, ranked = 0;
    bool done = false;

    Seeker(const CellIndex& index, const CellRule& rule)
        : index_(index), rule_(rule), inner_(index.metric == Metric::inner) {}

    void start(float* gaps) {
        const Centres& centres = index_.centres;
        gaps_ = gaps;
        for (Index cell = 0; cell < centres.count; ++cell)
            gaps[cell] = inner_ ? -products[cell] : centres.route(cell, products[cell]);
        const Index home = std::min_element(gaps, gaps + centres.count) - gaps;
        const float least = inner_ ? 0 : gaps[home] + 1e-5f * squared + 1e-30f;
        spread_ = std::sqrt(
            std::max(index_.radii[home] * index_.radii[home], squared + centres.squares[home] - 2 * products[home]));
        for (Index cell = 0; cell < centres.count; ++cell) gaps[cell] -= least;
        unvisited_.resize(centres.count);
        for (Index cell = 0; cell < centres.count; ++cell) unvisited_[cell] = std::uint32_t(cell);
        nearest_.reserve(rule_.n);
        length_ = std::sqrt(squared);
    }

    // The cells of the next round; none if the search is over.
    std::pair<const std::uint32_t*, const std::uint32_t*> next_cells(Index most) {
        rank(0);
        Index count = pick(most);
        if (count == 0 && !pending.empty()) {
            rank(final_deviations());
            pending.clear();
            count = pick(most);
        }
        done = count == 0;
        visited_ += count;
        return {unvisited_.data() + visited_ - count, unvisited_.data() + visited_};
    }

    // In a cell, a point's estimate is distance + offset - slope (step * sum + base), give or take slope * noise.
    struct View {
        float distance, step, base, noise;
    };

    View view(Index cell) const {
        constexpr float lost_by_signs = 0.3634f;  // 1 - 2 / pi
        const float square = index_.centres.squares[cell], factor = inner_ ? 1 : 2;
        const float rounding =
            4e-6f * (inner_ ? length_ * (std::sqrt(square) + index_.radii[cell]) : squared + square) + 1e-30f;
        const float distance = inner_ ? -products[cell] : squared + square - 2 * products[cell];
        // Only the part of the query across a point's own difference makes noise, and for a neighbour that is short.
        const float across = inner_ ? squared : std::max(std::min(distance + rounding, bound), 0.0f);
        return {distance - rounding, factor * scale.step, factor * scale.base,
                factor * std::sqrt(lost_by_signs * across + scale.variance)};
    }

    // Ranks the pending points whose estimate is within that many deviations of the bound, the likeliest first.
    void rank(float deviations) {
        auto low = [=](const Candidate& c) { return c.estimate - deviations * c.deviation; };
        auto earlier = [=](const Candidate& a, const Candidate& b) { return low(a) < low(b); };
        auto first = pending.begin();
        for (Index batch = 2 * rule_.n; !settled(); batch *= 4) {
            auto last = std::partition(first, pending.end(), [&](const Candidate& c) { return low(c) <= bound; });
            if (last == first) break;
            if (last - first > batch) std::nth_element(first, first + batch, last, earlier), last = first + batch;
            std::sort(first, last, earlier);
            for (auto c = first; c != last && c < first + ahead; ++c) prefetch(*c);
            for (; first != last && low(*first) <= bound && !settled(); ++first)
                offer(*first, *std::min(first + ahead, last - 1));
        }
        auto hopeful = [&](const Candidate& c) { return c.estimate - rule_.deviations * c.deviation <= bound; };
        pending.erase(settled() ? pending.begin() : std::copy_if(first, pending.end(), pending.begin(), hopeful),
                      pending.end());
    }

    void write(const CellResults& results, Index number) {
        std::sort_heap(nearest_.begin(), nearest_.end());
        for (Index i = 0, at = number * rule_.n; i < rule_.n; ++i, ++at) {
            const bool found = i < Index(nearest_.size());
            results.distances[at] = found ? nearest_[i].distance : INFINITY;
            results.points[at] = found ? Index(nearest_[i].point) : -1;
            if (results.scores) results.scores[at] = found ? score(nearest_[i].cell) : 0;
        }
        if (results.work) results.work[2 * number] = scanned, results.work[2 * number + 1] = ranked;
    }

  private:
    static constexpr int ahead = 2;

    bool full() const { return Index(nearest_.size()) == rule_.n; }
    bool settled() const { return !inner_ && !index_.levels && full() && nearest_[0].distance == 0; }

    float score(Index cell) const {
        if (!full()) return gaps_[cell];
        return inner_ ? (gaps_[cell] - bound) / (length_ * index_.radii[cell] + 1e-30f) : gaps_[cell] * per_gap_;
    }

    // Moves the best cells within reach to the front of those that are left.
    Index pick(Index most) {
        if (settled()) return 0;
        float reach = full() ? rule_.reach : INFINITY;
        for (const Neighbour& neighbour : nearest_) reach = std::max(reach, rule_.patience * score(neighbour.cell));
        const auto first = unvisited_.begin() + visited_;
        const auto last = std::partition(first, unvisited_.end(), [&](Index cell) { return !(score(cell) > reach); });
        if (last - first <= most) return last - first;
        auto better = [&](Index a, Index b) { return inner_ ? score(a) < score(b) : gaps_[a] < gaps_[b]; };
        if (most == 1)
            std::iter_swap(first, std::min_element(first, last, better));
        else
            std::nth_element(first, first + most, last, better);
        return most;
    }

    // Neighbours well inside the bound are safe, so the mean chance of a miss allows fewer deviations than one at the
    // bound would.
    float final_deviations() const {
        if (!full() || Index(pending.size()) < 8) return rule_.deviations;
        float widest = 0, deviations = rule_.deviations;
        for (const Candidate& c : pending) widest = std::max(widest, c.deviation);
        for (; widest > 0 && deviations >= 0.25f; deviations -= 0.25f) {
            float chances = 0;
            for (const Neighbour& neighbour : nearest_) {
                const float margin = deviations - 0.25f + (bound - in_frame(neighbour.distance)) / widest;
                chances += margin > 5 ? 0 : 0.5f * std::erfc(0.70710678f * margin);
            }
            if (chances > rule_.misses * float(rule_.n)) break;
        }
        return deviations;
    }

    float in_frame(double distance) const { return float((distance + shift) * unit); }

    std::pair<const Rows*, Index> locate(const Candidate& c) const {
        Index row = index_.segments[c.segment].points[c.position];
        const Rows* rows = index_.parts.data();
        for (; row >= rows->count; ++rows) row -= rows->count;
        return {rows, row};
    }

    void prefetch(const Candidate& c) const {
        if (index_.levels) return;
        const auto [rows, row] = locate(c);
        rows->prefetch(row, 0, std::min<Index>(rows->d, 256));
    }

    double refined(const Candidate& c) {
        const Segment& segment = index_.segments[c.segment];
        const Levels& levels = *index_.levels;
        const Index position = c.position, within = position % block_points;
        decoded_.resize(levels.d);
        const float length =
            levels
                .decode(segment.blocks + (position - within) * levels.plane_bytes + place_in_block(within),
                        block_points, segment.refinements + position * (levels.code_bytes() - levels.plane_bytes),
                        decoded_.data())
                .length;
        Vec<float> sum{};
        index_.centres.for_each(c.cell, [&](int, Index at, Vec<float> centre) {
            const Vec<float> q = load<Vec<float>>(rotated + at), z = load<Vec<float>>(&decoded_[at]), gap = q - centre;
            sum += inner_ ? -q * (centre + z) : gap * (gap - 2 * z);
        });
        return (double(total_of<float>(sum)) + (inner_ ? 0 : double(length) * length)) / unit - shift;
    }

    void offer(const Candidate& c, const Candidate& later) {
        Neighbour found{0, index_.segments[c.segment].points[c.position], c.cell};
        if (index_.levels) {
            found.distance = refined(c);
        } else {
            const auto here = locate(c), there = locate(later);
            found.distance = true_distance(*here.first, here.second, query, inner_,
                                           full() ? nearest_[0].distance : INFINITY, *there.first, there.second);
        }
        ++ranked;
        if (full()) {
            if (!(found < nearest_[0])) return;
            std::pop_heap(nearest_.begin(), nearest_.end());
            nearest_.pop_back();
        }
        nearest_.push_back(found);
        std::push_heap(nearest_.begin(), nearest_.end());
        if (!full()) return;
        bound = in_frame(nearest_[0].distance);
        per_gap_ = 1 / std::max({1e-30f, bound, std::sqrt(std::max(bound, 0.0f)) * spread_});
    }

    const CellIndex& index_;
    const CellRule& rule_;
    bool inner_;
    float length_ = 0, spread_ = 0, per_gap_ = 0;
    const float* gaps_ = nullptr;
    std::vector<std::uint32_t> unvisited_;  // from `visited_` on
    Index visited_ = 0;
    std::vector<Neighbour> nearest_;  // a heap, the farthest first
    std::vector<float> decoded_;
};

}  // namespace fjlt::detail
