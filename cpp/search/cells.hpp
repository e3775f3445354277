// Search by cells. In rounds, each query picks the cells that may still hold a neighbour, scans their sign codes, and
// ranks the points whose estimate leaves them a chance. fjlt.neighbors.cells sets the rule and explains it.
#pragma once

#include <memory>

#include "../base/threads.hpp"
#include "seeker.hpp"

namespace fjlt {

namespace detail {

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
