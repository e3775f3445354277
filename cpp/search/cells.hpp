// Search by cells. In rounds, each query picks the cells that may still hold a neighbour, scans their sign codes, and
// ranks the points whose estimate leaves them a chance. fjlt.neighbors.cells sets the rule and explains it.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "../base/threads.hpp"
#include "centres.hpp"
#include "levels.hpp"
#include "rows.hpp"
#include "scan.hpp"

namespace fjlt {

// The codes of some points, sorted by cell. `offsets` and `slopes` fill whole blocks.
struct Segment {
    const std::uint8_t *blocks, *refinements;
    const float *offsets, *slopes;
    const std::uint32_t* points;
    const Index* starts;
};

enum class Metric { euclidean, cosine, inner };

struct CellIndex {
    Index d;
    Metric metric;
    Frame frame;
    std::function<void(float*, Index)> rotate;
    Centres centres;
    const float* radii;
    std::vector<Segment> segments;
    std::vector<Rows> parts;       // the points, in order; none if only their codes are kept
    std::optional<Levels> levels;  // of those codes
};

struct CellRule {
    float reach, patience;  // a cell is visited up to a score of max(reach, patience * the neighbours' greatest)
    float deviations;       // no point is ranked whose estimate is this far beyond the n-th distance
    float misses;           // the mean chance of losing a neighbour to its estimate
    Index n;
    Hidden hidden;
};

// For each query: n squared distances, points, and scores of their cells; the points scanned and ranked.
struct CellResults {
    double* distances;
    Index* points;
    float* scores;  // may be null, as may `work`
    Index* work;
};

namespace detail {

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
        spread_ = index_.radii[home];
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

// Adds to `found` the points of one cell that have a chance, for queries that share each load.
template <int Queries>
void scan_cell(const CellIndex& index, const CellRule& rule, Index cell, Seeker* const* seekers,
               std::vector<Candidate>* const* found) {
    const Index bytes = index.centres.length / 8;
    const std::uint8_t* tables[Queries];
    Seeker::View views[Queries];
    float steps[Queries], bases[Queries], limits[Queries];
    for (int q = 0; q < Queries; ++q) {
        tables[q] = seekers[q]->tables, views[q] = seekers[q]->view(cell);
        steps[q] = views[q].step, bases[q] = views[q].base + rule.deviations * views[q].noise;
        limits[q] = seekers[q]->bound - views[q].distance;
    }
    for (std::uint32_t number = 0; number < index.segments.size(); ++number) {
        const Segment& segment = index.segments[number];
        const Index begin = segment.starts[cell], end = segment.starts[cell + 1];
        for (Index first = begin - begin % block_points; first < end && begin < end; first += block_points) {
            const float *offsets = segment.offsets + first, *slopes = segment.slopes + first;
            for (Index at = 0; at < block_points; at += 16)
                __builtin_prefetch(offsets + block_points + at), __builtin_prefetch(slopes + block_points + at);
            float lows[Queries][block_points];
            std::uint64_t beyond[Queries] = {};
            sum_block<Queries>(segment.blocks + first * bytes, bytes, tables,
                               [&](int q, int point, IntLanes sum) __attribute__((always_inline)) {
                                   const Vec<float> product = multiply_add(__builtin_convertvector(sum, Vec<float>),
                                                                           splat(steps[q]), splat(bases[q]));
                                   const Vec<float> low = multiply_add(-load<Vec<float>>(slopes + point), product,
                                                                       load<Vec<float>>(offsets + point));
                                   store(lows[q] + point, low);
                                   beyond[q] |= std::uint64_t(negative_lanes(IntLanes(limits[q] - low))) << point;
                               });
            const std::uint64_t inside = points_within(first, begin, end);
            for (int q = 0; q < Queries; ++q)
                for (std::uint64_t left = inside & ~beyond[q]; left; left &= left - 1) {
                    const int i = __builtin_ctzll(left);
                    if (rule.hidden.count && rule.hidden.holds(segment.points[first + i])) continue;
                    const float deviation = slopes[i] * views[q].noise;
                    found[q]->push_back({views[q].distance + lows[q][i] + rule.deviations * deviation, deviation,
                                         std::uint32_t(first + i), std::uint32_t(cell), number});
                }
        }
    }
}

// Some queries that go through their rounds together.
class Party {
  public:
    Party(const CellIndex& index, const CellRule& rule, Index size)
        : index_(index),
          rule_(rule),
          length_(index.centres.length),
          cells_(index.centres.count),
          queries_(new double[size * index.d]),
          floats_(new float[size * (length_ + 2 * cells_)]),
          tables_(new std::uint8_t[size * length_ * 4]),
          room_(size) {}

    // Tells whether all could be served: a query is not, and gets no points, if it cannot be placed in the frame.
    bool search(const Rows& queries, Index first, Index size, const CellResults& results, const Threads& threads) {
        const bool served = prepare(queries, first, size);
        for (Index most = 1; plan_round(most); most = std::min(4 * most, cells_)) scan_round(threads);
        for (Index q = 0; q < size; ++q) seekers_[q].write(results, first + q);
        return served;
    }

  private:
    bool prepare(const Rows& queries, Index first, Index size) {
        const Index d = index_.d;
        const Frame& frame = index_.frame;
        float *rotated = floats_.get(), *products = rotated + room_ * length_, *gaps = products + room_ * cells_;
        seekers_.clear();
        seekers_.reserve(size);
        for (Index q = 0; q < size; ++q) {
            Seeker& seeker = seekers_.emplace_back(index_, rule_);
            double* query = queries_.get() + q * d;
            queries.read(first + q, 0, d, query);
            seeker.query = query, seeker.shift = 0, seeker.unit = frame.scale * frame.scale;
            Frame own = frame;
            if (index_.metric != Metric::euclidean) {
                const double length = std::sqrt(-span_distance<true>(query, 1, query, d));
                seeker.done = !(1e-150 < length && length < 1e150);
                if (index_.metric == Metric::cosine) {
                    for (Index i = 0; i < d; ++i) query[i] *= 1 / length;
                } else {
                    own = {nullptr, 1 / length, length_};
                    seeker.unit = frame.scale / length, seeker.shift = -span_distance<true>(frame.centre, 1, query, d);
                }
            }
            own.place(query, 1, 0, d, rotated + q * length_);
            std::fill(rotated + q * length_ + d, rotated + (q + 1) * length_, 0.0f);
        }
        index_.rotate(rotated, size);
        index_.centres.all_products(rotated, size, products);
        bool served = true;
        for (Index q = 0; q < size; ++q) {
            Seeker& seeker = seekers_[q];
            seeker.rotated = rotated + q * length_, seeker.products = products + q * cells_,
            seeker.tables = tables_.get() + q * length_ * 4;
            Vec<float> squares{};
            for (Index at = 0; at < length_; at += width<float>)
                squares += load<Vec<float>>(seeker.rotated + at) * load<Vec<float>>(seeker.rotated + at);
            seeker.squared = total_of<float>(squares);
            seeker.done |= !(seeker.squared < 1e33f);
            served &= !seeker.done;
            if (seeker.done) continue;
            seeker.scale = fill_sign_tables(seeker.rotated, length_, tables_.get() + q * length_ * 4);
            seeker.start(gaps + q * cells_);
        }
        return served;
    }

    // Lists this round's visits, cell by cell.
    bool plan_round(Index most) {
        visits_.clear();
        points_ = 0;
        for (Seeker& seeker : seekers_)
            if (!seeker.done)
                for (auto [cell, end] = seeker.next_cells(most); cell != end; ++cell) {
                    Index size = 0;
                    for (const Segment& segment : index_.segments)
                        size += segment.starts[*cell + 1] - segment.starts[*cell];
                    visits_.push_back({*cell, &seeker});
                    seeker.scanned += size, points_ += size;
                }
        firsts_.assign(cells_ + 2, 0);
        for (const auto& visit : visits_) ++firsts_[visit.first + 2];
        for (Index cell = 0; cell < cells_; ++cell) firsts_[cell + 2] += firsts_[cell + 1];
        visitors_.resize(visits_.size());
        for (const auto& visit : visits_) visitors_[firsts_[visit.first + 1]++] = visit.second;
        return !visits_.empty();
    }

    // A round's cells are shared among the threads only where there are too few queries to share.
    void scan_round(const Threads& all_threads) {
        const Threads threads = all_threads.limited_by(points_ * (length_ / 8 + 8) / 4);
        const Index size = seekers_.size(), crowd = 8192 + 8 * rule_.n;
        std::vector<std::vector<Candidate>> elsewhere((threads.count - 1) * size);
        const Index grain = threads.count > 1 || points_ > 1 << 22 ? 16 : cells_;
        parallel_ranges(cells_, grain, threads, [&](Index begin, Index end, int thread) {
            for (Index cell = begin; cell < end; ++cell)
                for (Index at = firsts_[cell], count; at < firsts_[cell + 1]; at += count) {
                    count = at + queries_together <= firsts_[cell + 1] ? queries_together : 1;
                    Seeker* const* group = &visitors_[at];
                    std::vector<Candidate>* found[queries_together];
                    for (Index q = 0; q < count; ++q)
                        found[q] = thread ? &elsewhere[(thread - 1) * size + (group[q] - seekers_.data())]
                                          : &group[q]->pending;
                    (count == 1 ? scan_cell<1> : scan_cell<queries_together>)(index_, rule_, cell, group, found);
                    for (Index q = 0; q < count && threads.count == 1; ++q)
                        if (Index(found[q]->size()) > crowd) group[q]->rank(rule_.deviations);
                }
        });
        for (std::size_t i = 0; i < elsewhere.size(); ++i) {
            auto& pending = seekers_[i % size].pending;
            pending.insert(pending.end(), elsewhere[i].begin(), elsewhere[i].end());
        }
    }

    const CellIndex& index_;
    const CellRule& rule_;
    Index length_, cells_;
    std::unique_ptr<double[]> queries_;
    std::unique_ptr<float[]> floats_;
    std::unique_ptr<std::uint8_t[]> tables_;
    Index room_, points_ = 0;
    std::vector<Seeker> seekers_;
    std::vector<std::pair<std::uint32_t, Seeker*>> visits_;
    std::vector<std::uint32_t> firsts_;  // of each cell's visitors
    std::vector<Seeker*> visitors_;
};

}  // namespace detail

// Tells whether every query was served.
inline bool search_cells(const CellIndex& index, const CellRule& rule, const Rows& queries, const CellResults& results,
                         const Threads& threads) {
    if (queries.count == 0) return true;
    const Index per_query = 16 * index.centres.length + 12 * index.centres.count + 256 * rule.n;
    const Index most = std::clamp<Index>((2 << 20) / per_query, 1, 128), few = 4;
    const Index parties =
        queries.count < few ? 1 : ceil_div(ceil_div(queries.count, most), threads.count) * threads.count;
    const Index size = ceil_div(queries.count, parties);
    std::vector<std::optional<detail::Party>> workers(std::min<Index>(parties, threads.count));
    std::atomic<bool> served{true};
    parallel_ranges(queries.count, size, threads, [&](Index begin, Index end, int thread) {
        if (!workers[thread]) workers[thread].emplace(index, rule, size);
        const Threads own = parties == 1 ? threads : Threads{1, thread ? nullptr : threads.check_interrupt};
        if (!workers[thread]->search(queries, begin, end - begin, results, own)) served = false;
    });
    return served;
}

}  // namespace fjlt
