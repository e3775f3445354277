// The search of an inverted file. In rounds, each query picks cells to probe (probes.hpp), scans their sign codes
// (list_scanner.hpp), and reranks the points whose estimate leaves them a chance (reranker.hpp).
//
// A query's result depends neither on the threads nor on the other queries. All scans of a round use the bound from
// its start, so they can run in any order, and the reranker takes what they find in the order of the cells.
#pragma once

#include <deque>
#include <memory>

#include "../base/threads.hpp"
#include "list_scanner.hpp"
#include "probes.hpp"
#include "reranker.hpp"

namespace fjlt {

namespace ivf {

// One query on its way through the cells. Its parts refer to `query`, so it stays where it is made.
struct QueryState {
    PlacedQuery query{};
    Probes probes;
    Reranker reranker;
    float round_bound = INFINITY;
    Index scanned = 0, candidates = 0;
    bool done = false;

    QueryState(const InvertedFile& file, const IvfRequest& request, float* room, float* scratch)
        : probes(file, request.rule, query, room, scratch), reranker(file, request, query) {}
    QueryState(const QueryState&) = delete;

    // Calls probe(cell) for the cells of the next round; for none if the search is over. Unlikely points wait until no
    // cell is left to probe, since by then the bound rules most of them out.
    template <class Probe>
    void start_round(Index most, Probe&& probe) {
        reranker.rerank_pending(0);
        while (!reranker.settled()) {
            round_bound = reranker.bound();
            if (probes.next(most, reranker.nearest(), round_bound, probe)) return;
            if (!reranker.has_pending()) break;
            reranker.finish();
        }
        done = true;
    }

    void start_scan(ListScan& scan) const {
        scan.query = &query;
        scan.bound = round_bound;
    }

    void finish_scan(Index cell, ListScan& scan) {
        probes.saw_hidden(cell, scan.nearest_hidden);
        candidates += scan.found.size();
        if (scan.found.size()) reranker.take(scan.found);
    }
};

// Some queries that go through their rounds together, so that a cell's codes are read once for all that probe it.
class QueryBatch {
  public:
    QueryBatch(const InvertedFile& file, const IvfRequest& request, Index capacity)
        : file_(file),
          request_(request),
          length_(file.centres.length),
          cells_(file.centres.count),
          given_(new double[capacity * file.d]),
          rotated_(new float[capacity * length_]),
          products_(new float[capacity * cells_]),
          tables_(new std::uint8_t[capacity * length_ * 8]) {
        const Index room = Probes::floats_per_cell * Probes::padded_cells(file);
        rooms_.reset(new float[capacity * room + Probes::scratch_per_cell * Probes::padded_cells(file)]);
        float* scratch = &rooms_[capacity * room];
        for (Index q = 0; q < capacity; ++q) states_.emplace_back(file, request, &rooms_[q * room], scratch);
        visits_.reserve(cells_);
    }

    // Tells whether all could be served: a query is not, and gets no points, if it cannot be placed in the frame.
    bool search(const Rows& queries, Index first, Index size, const IvfResults& results, const Threads& threads) {
        const bool served = prepare(queries, first, size);
        for (Index most = 1; plan_round(size, most); most = std::min(4 * most, cells_)) {
            const Threads workers = threads.limited_by(points_ * (length_ / 8 + 8) / 4);
            workers.count > 1 ? scan_round_on_threads(workers) : scan_round(workers);
        }
        for (Index q = 0; q < size; ++q) {
            QueryState& state = states_[q];
            if (results.work) results.work[first + q] = {state.scanned, state.reranker.reranked(), state.candidates};
            state.reranker.write(results.nearest, first + q);
        }
        return served;
    }

  private:
    struct Visit {
        Index cell;
        QueryState* state;
    };

    // Reads a query and puts it in the frame, not yet rotated. Tells whether its length allows that.
    bool place(const Rows& queries, Index row, Index q) {
        const Index d = file_.d;
        double* query = &given_[q * d];
        queries.read(row, 0, d, query);
        Frame frame = file_.frame;
        PlacedQuery& placed = states_[q].query;
        placed.given = query;
        placed.shift = 0;
        placed.unit = frame.scale * frame.scale;
        double length = 1;
        if (file_.metric != Metric::euclidean) length = std::sqrt(-sum_terms<NegativeProduct>(query, 1, query, d));
        if (file_.metric == Metric::cosine)
            for (Index i = 0; i < d; ++i) query[i] *= 1 / length;
        if (file_.metric == Metric::inner) {
            placed.unit = frame.scale / length;
            placed.shift = -sum_terms<NegativeProduct>(frame.centre, 1, query, d);
            frame = {nullptr, 1 / length, length_};
        }
        float* rotated = &rotated_[q * length_];
        frame.place(query, 1, 0, d, rotated);
        std::fill(rotated + d, rotated + length_, 0.0f);
        return 1e-150 < length && length < 1e150;
    }

    bool prepare(const Rows& queries, Index first, Index size) {
        for (Index q = 0; q < size; ++q) states_[q].done = !place(queries, first + q, q);
        file_.rotate(rotated_.get(), size);
        file_.centres.all_products(rotated_.get(), size, products_.get());
        bool served = true;
        for (Index q = 0; q < size; ++q) {
            QueryState& state = states_[q];
            PlacedQuery& placed = state.query;
            std::uint8_t* tables = &tables_[q * length_ * 8];  // with room for their residuals
            placed.rotated = &rotated_[q * length_];
            placed.products = &products_[q * cells_];
            placed.tables = tables;
            placed.residuals = nullptr;
            Vec<float> squares{};
            for (Index at = 0; at < length_; at += width<float>)
                squares += load<Vec<float>>(placed.rotated + at) * load<Vec<float>>(placed.rotated + at);
            placed.squared = total_of<float>(squares);
            state.scanned = state.candidates = 0;
            state.done |= !(placed.squared < 1e33f);
            served &= !state.done;
            if (state.done) continue;
            placed.scale = fill_sign_tables(placed.rotated, length_, tables);
            state.probes.start();
        }
        return served;
    }

    // Lists this round's visits, cell by cell.
    bool plan_round(Index size, Index most) {
        visits_.clear();
        points_ = 0;
        for (Index q = 0; q < size; ++q) {
            QueryState& state = states_[q];
            if (state.done) continue;
            state.start_round(most, [&](Index cell) {
                visits_.push_back({cell, &state});
                state.scanned += file_.shapes.sizes[cell];
                points_ += file_.shapes.sizes[cell];
            });
            if (!state.done) sharpen_tables(state);
        }
        if (size > 1) sort_visits();
        return !visits_.empty();
    }

    // The tables' rounding goes with a query's distance from the origin, and the signs' noise with that from its
    // neighbours. So in a far cluster, or along a column of times, the rounding would be most of an estimate's error.
    void sharpen_tables(QueryState& state) const {
        constexpr float tolerated = 0.5f;  // of the signs' variance: it costs about as much as a second scan
        PlacedQuery& query = state.query;
        if (query.residuals || file_.metric == Metric::inner) return;
        const float home = state.probes.home_distance();
        const float near = state.round_bound < INFINITY ? state.round_bound : home * home;
        if (query.scale.variance <= tolerated * lost_by_signs * near) return;
        std::uint8_t* residuals = query.tables + 4 * length_;
        query.scale = fill_sign_tables(query.rotated, length_, query.tables, residuals);
        query.residuals = residuals;
    }

    void sort_visits() {
        firsts_.assign(cells_ + 1, 0);
        for (const Visit& visit : visits_) ++firsts_[visit.cell + 1];
        for (Index cell = 0; cell < cells_; ++cell) firsts_[cell + 1] += firsts_[cell];
        sorted_.resize(visits_.size());
        for (const Visit& visit : visits_) sorted_[firsts_[visit.cell]++] = visit;
        visits_.swap(sorted_);
    }

    void scan_round(const Threads& threads) {
        constexpr Index visits_between_polls = 1024;
        const Index size = visits_.size();
        for (Index at = 0, count; at < size; at += count) {
            const Index cell = visits_[at].cell;
            const auto shared_by = [&](Index many) { return at + many <= size && visits_[at + many - 1].cell == cell; };
            count = shared_by(queries_sharing) ? queries_sharing : shared_by(2) ? 2 : 1;
            if (at + count < size && !shared_by(count + 1)) prefetch_lists(file_, visits_[at + count].cell);
            for (Index q = 0; q < count; ++q) visits_[at + q].state->start_scan(scans_[q]);
            const auto scan = count == 1 ? scan_lists<1> : count == 2 ? scan_lists<2> : scan_lists<queries_sharing>;
            scan(file_, request_, cell, scans_);
            for (Index q = 0; q < count; ++q) visits_[at + q].state->finish_scan(cell, scans_[q]);
            if (at % visits_between_polls + count >= visits_between_polls) poll_interrupt(threads);
        }
    }

    // For queries that are too few to share among the threads.
    void scan_round_on_threads(const Threads& threads) {
        std::vector<ListScan> scans(visits_.size());
        parallel_for(visits_.size(), threads, [&](Index at, int) {
            visits_[at].state->start_scan(scans[at]);
            scan_lists<1>(file_, request_, visits_[at].cell, &scans[at]);
        });
        for (std::size_t at = 0; at < scans.size(); ++at) visits_[at].state->finish_scan(visits_[at].cell, scans[at]);
    }

    static constexpr int queries_sharing = FJLT_VECTOR_BYTES == 16 ? 2 : 4;

    const InvertedFile& file_;
    const IvfRequest& request_;
    Index length_, cells_;
    Index points_ = 0;  // that this round scans
    std::unique_ptr<double[]> given_;
    std::unique_ptr<float[]> rotated_, products_, rooms_;
    std::unique_ptr<std::uint8_t[]> tables_;
    std::deque<QueryState> states_;
    std::vector<Visit> visits_, sorted_;
    std::vector<Index> firsts_;  // of each cell's visits
    ListScan scans_[queries_sharing];
};

}  // namespace ivf

// Tells whether every query was served.
inline bool search_inverted_file(const InvertedFile& file, const IvfRequest& request, const Rows& queries,
                                 const IvfResults& results, const Threads& threads) {
    if (queries.count == 0) return true;
    // The larger a batch, the more queries share a cell's codes, until its own bytes crowd the caches.
    constexpr Index batch_bytes = 5 << 20, largest_batch = 256;
    constexpr Index few = 4;  // fewer queries share out their cells among the threads instead
    const Index query_bytes = 16 * file.centres.length + 16 * file.centres.count + 256 * request.n;
    const Index most = std::clamp<Index>(batch_bytes / query_bytes, 1, largest_batch);
    const Index turns = ceil_div(ceil_div(queries.count, most), threads.count);
    const Index batches = queries.count < few ? 1 : turns * threads.count;
    const Index size = ceil_div(queries.count, batches);
    std::vector<std::optional<ivf::QueryBatch>> workers(std::min<Index>(batches, threads.count));
    std::atomic<bool> served{true};
    parallel_ranges(queries.count, size, threads, [&](Index begin, Index end, int thread) {
        if (!workers[thread]) workers[thread].emplace(file, request, size);
        const Threads own = batches == 1 ? threads : Threads{1, thread ? nullptr : threads.check_interrupt};
        if (!workers[thread]->search(queries, begin, end - begin, results, own)) served = false;
    });
    return served;
}

}  // namespace fjlt
