// The search of an inverted file. In rounds, each query picks cells to probe (probes.hpp), scans their sign codes
// (scan.hpp), and reranks the points whose estimate leaves them a chance (reranker.hpp).
#pragma once

#include <deque>
#include <memory>

#include "../base/threads.hpp"
#include "probes.hpp"
#include "reranker.hpp"

namespace fjlt {

namespace detail {

// One query on its way through the cells. Its parts refer to `query`, so it stays where it is made.
struct Seeker {
    PlacedQuery query{};
    Probes probes;
    Reranker reranker;
    Index number, scanned = 0;
    bool done = false;

    Seeker(const InvertedFile& file, const IvfRequest& request, Index number, float* room)
        : probes(file, request.rule, query, room), reranker(file, request, query), number(number) {}
    Seeker(const Seeker&) = delete;

    // The cells of the next round; none if the search is over. Unlikely points wait until no cell is left to probe,
    // since by then the bound rules most of them out.
    std::pair<const std::uint32_t*, const std::uint32_t*> next_cells(Index most) {
        auto next = [&] { return probes.next(reranker.settled() ? 0 : most, reranker.nearest(), reranker.bound); };
        reranker.rerank(0);
        auto cells = next();
        if (cells.first == cells.second && !reranker.pending.empty()) {
            reranker.finish();
            cells = next();
        }
        done = cells.first == cells.second;
        return cells;
    }
};

// RaBitQ's estimator in one cell: a point's estimate is distance + offset - slope (step * sum + base), with a standard
// deviation of slope * noise.
struct Estimator {
    float distance, step, base, noise;

    static Estimator of(const InvertedFile& file, Index cell, const PlacedQuery& query, float bound) {
        constexpr float lost_by_signs = 0.3634f;  // 1 - 2 / pi
        const bool inner = file.metric == Metric::inner;
        const float square = file.centres.squares[cell], factor = inner ? 1 : 2;
        const float rounding =
            cancellation * (inner ? std::sqrt(square) + file.shapes.extents[cell] : query.squared + square) + 1e-30f;
        const float distance = inner ? -query.products[cell] : query.squared + square - 2 * query.products[cell];
        // Only the part of the query across a point's own difference makes noise, and for a neighbour that is short.
        const float across = inner ? query.squared : std::max(std::min(distance + rounding, bound), 0.0f);
        return {distance - rounding, factor * query.scale.step, factor * query.scale.base,
                factor * std::sqrt(lost_by_signs * across + query.scale.variance)};
    }
};

// Adds to `found` the points of one cell that have a chance, for queries that share each load.
template <int Queries>
void scan_cell(const InvertedFile& file, const IvfRequest& request, Index cell, Seeker* const* seekers,
               std::vector<Candidate>* const* found) {
    const Index bytes = file.centres.length / 8;
    const float deviations = request.rule.deviations;
    const std::uint8_t* tables[Queries];
    Estimator views[Queries];
    float steps[Queries], bases[Queries], limits[Queries];
    for (int q = 0; q < Queries; ++q) {
        const float bound = seekers[q]->reranker.bound;
        tables[q] = seekers[q]->query.tables, views[q] = Estimator::of(file, cell, seekers[q]->query, bound);
        steps[q] = views[q].step, bases[q] = views[q].base + deviations * views[q].noise;
        limits[q] = bound - views[q].distance;
    }
    for (std::uint32_t number = 0; number < file.runs.size(); ++number) {
        const InvertedLists& lists = file.runs[number];
        const Index begin = lists.start(cell), end = lists.start(cell + 1);
        for (Index first = begin - begin % block_points; first < end && begin < end; first += block_points) {
            const float *offsets = lists.offsets + first, *slopes = lists.slopes + first;
            for (Index at = 0; at < block_points; at += 16)
                __builtin_prefetch(offsets + block_points + at), __builtin_prefetch(slopes + block_points + at);
            float lows[Queries][block_points];
            std::uint64_t beyond[Queries] = {};
            sum_block<Queries>(lists.blocks + first * bytes, bytes, tables,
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
                    const float deviation = slopes[i] * views[q].noise;
                    const float estimate = views[q].distance + lows[q][i] + deviations * deviation;
                    if (request.hidden.any() && request.hidden.holds(lists.points[first + i]))
                        seekers[q]->probes.saw_hidden(cell, estimate);
                    else
                        found[q]->push_back(
                            {estimate, deviation, std::uint32_t(first + i), std::uint32_t(cell), number});
                }
        }
    }
}

// Some queries that go through their rounds together, so that a cell's codes are read once for all that probe it.
class Party {
  public:
    Party(const InvertedFile& file, const IvfRequest& request, Index size)
        : file_(file),
          request_(request),
          length_(file.centres.length),
          cells_(file.centres.count),
          queries_(new double[size * file.d]),
          floats_(new float[size * (length_ + (1 + Probes::floats_per_cell) * cells_)]),
          tables_(new std::uint8_t[size * length_ * 4]),
          room_(size) {}

    // Tells whether all could be served: a query is not, and gets no points, if it cannot be placed in the frame.
    bool search(const Rows& queries, Index first, Index size, const IvfResults& results, const Threads& threads) {
        const bool served = prepare(queries, first, size);
        for (Index most = 1; plan_round(most); most = std::min(4 * most, cells_)) scan_round(threads);
        for (Seeker& seeker : seekers_) {
            const Index at = first + seeker.number;
            seeker.reranker.write(results.nearest, at);
            if (results.work)
                results.work[2 * at] = seeker.scanned, results.work[2 * at + 1] = seeker.reranker.reranked;
        }
        return served;
    }

  private:
    bool prepare(const Rows& queries, Index first, Index size) {
        const Index d = file_.d;
        const Frame& frame = file_.frame;
        float *rotated = floats_.get(), *products = rotated + room_ * length_, *rooms = products + room_ * cells_;
        seekers_.clear();
        for (Index q = 0; q < size; ++q) {
            Seeker& seeker = seekers_.emplace_back(file_, request_, q, rooms + q * Probes::floats_per_cell * cells_);
            PlacedQuery& placed = seeker.query;
            double* query = queries_.get() + q * d;
            queries.read(first + q, 0, d, query);
            placed.given = query, placed.shift = 0, placed.unit = frame.scale * frame.scale;
            Frame own = frame;
            if (file_.metric != Metric::euclidean) {
                const double length = std::sqrt(-sum_terms<NegativeProduct>(query, 1, query, d));
                seeker.done = !(1e-150 < length && length < 1e150);
                if (file_.metric == Metric::cosine) {
                    for (Index i = 0; i < d; ++i) query[i] *= 1 / length;
                } else {
                    own = {nullptr, 1 / length, length_};
                    placed.unit = frame.scale / length,
                    placed.shift = -sum_terms<NegativeProduct>(frame.centre, 1, query, d);
                }
            }
            own.place(query, 1, 0, d, rotated + q * length_);
            std::fill(rotated + q * length_ + d, rotated + (q + 1) * length_, 0.0f);
        }
        file_.rotate(rotated, size);
        file_.centres.all_products(rotated, size, products);
        bool served = true;
        for (Index q = 0; q < size; ++q) {
            Seeker& seeker = seekers_[q];
            PlacedQuery& placed = seeker.query;
            placed.rotated = rotated + q * length_, placed.products = products + q * cells_,
            placed.tables = tables_.get() + q * length_ * 4;
            Vec<float> squares{};
            for (Index at = 0; at < length_; at += width<float>)
                squares += load<Vec<float>>(placed.rotated + at) * load<Vec<float>>(placed.rotated + at);
            placed.squared = total_of<float>(squares);
            seeker.done |= !(placed.squared < 1e33f);
            served &= !seeker.done;
            if (seeker.done) continue;
            placed.scale = fill_sign_tables(placed.rotated, length_, tables_.get() + q * length_ * 4);
            seeker.probes.start();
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
                    const Index size = file_.shapes.sizes[*cell];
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
        // So many candidates are reranked at once, lest a query that the codes hardly help hold all points in memory.
        const Index size = seekers_.size(), crowd = 8192 + 8 * request_.n;
        std::vector<std::vector<Candidate>> elsewhere((threads.count - 1) * size);
        const Index grain = threads.count > 1 || points_ > 1 << 22 ? 16 : cells_;
        parallel_ranges(cells_, grain, threads, [&](Index begin, Index end, int thread) {
            for (Index cell = begin; cell < end; ++cell)
                for (Index at = firsts_[cell], count; at < firsts_[cell + 1]; at += count) {
                    count = at + queries_together <= firsts_[cell + 1] ? queries_together : 1;
                    Seeker* const* group = &visitors_[at];
                    std::vector<Candidate>* found[queries_together];
                    for (Index q = 0; q < count; ++q)
                        found[q] =
                            thread ? &elsewhere[(thread - 1) * size + group[q]->number] : &group[q]->reranker.pending;
                    (count == 1 ? scan_cell<1> : scan_cell<queries_together>)(file_, request_, cell, group, found);
                    for (Index q = 0; q < count && threads.count == 1; ++q)
                        if (Index(found[q]->size()) > crowd) group[q]->reranker.rerank(request_.rule.deviations);
                }
        });
        for (std::size_t i = 0; i < elsewhere.size(); ++i) {
            auto& pending = seekers_[i % size].reranker.pending;
            pending.insert(pending.end(), elsewhere[i].begin(), elsewhere[i].end());
        }
    }

    const InvertedFile& file_;
    const IvfRequest& request_;
    Index length_, cells_;
    std::unique_ptr<double[]> queries_;
    std::unique_ptr<float[]> floats_;
    std::unique_ptr<std::uint8_t[]> tables_;
    Index room_, points_ = 0;
    std::deque<Seeker> seekers_;
    std::vector<std::pair<std::uint32_t, Seeker*>> visits_;
    std::vector<std::uint32_t> firsts_;  // of each cell's visitors
    std::vector<Seeker*> visitors_;
};

}  // namespace detail

// Tells whether every query was served.
inline bool search_inverted_file(const InvertedFile& file, const IvfRequest& request, const Rows& queries,
                                 const IvfResults& results, const Threads& threads) {
    if (queries.count == 0) return true;
    // The larger a party, the more queries share a cell's codes, until its own bytes crowd the caches.
    // Fewer than `few` queries share out the cells instead.
    const Index per_query = 16 * file.centres.length + 12 * file.centres.count + 256 * request.n;
    const Index most = std::clamp<Index>((5 << 20) / per_query, 1, 256), few = 4;
    const Index parties =
        queries.count < few ? 1 : ceil_div(ceil_div(queries.count, most), threads.count) * threads.count;
    const Index size = ceil_div(queries.count, parties);
    std::vector<std::optional<detail::Party>> workers(std::min<Index>(parties, threads.count));
    std::atomic<bool> served{true};
    parallel_ranges(queries.count, size, threads, [&](Index begin, Index end, int thread) {
        if (!workers[thread]) workers[thread].emplace(file, request, size);
        const Threads own = parties == 1 ? threads : Threads{1, thread ? nullptr : threads.check_interrupt};
        if (!workers[thread]->search(queries, begin, end - begin, results, own)) served = false;
    });
    return served;
}

}  // namespace fjlt
