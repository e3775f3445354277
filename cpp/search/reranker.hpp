// Reranking: from the estimates of the sign codes to a query's n nearest points, by their rows or their full codes.
#pragma once

#include "candidates.hpp"
#include "inverted_file.hpp"

namespace fjlt::ivf {

class Reranker {
  public:
    Reranker(const InvertedFile& file, const IvfRequest& request, const PlacedQuery& query)
        : file_(file),
          rule_(request.rule),
          query_(query),
          n_(request.n),
          inner_(file.metric == Metric::inner),
          nearest_(request.n) {
        chosen_.reserve(many_of_a_cell);
    }

    // The n-th distance so far, in the frame. It is infinite until n points are found.
    float bound() const { return bound_; }
    Index reranked() const { return reranked_; }
    bool has_pending() const { return pending_.size() > 0; }
    const std::vector<Neighbour>& nearest() const { return nearest_.unordered(); }

    // Nothing can be nearer than n copies of the query.
    bool settled() const { return !inner_ && !file_.levels && nearest_.limit() == 0; }

    // Takes over the candidates of one cell. If they are many, the likely ones first tighten the bound for the others.
    void take(Candidates& found) {
        if (found.size() > many_of_a_cell + 2 * n_) {
            rerank(found, 0);
            pending_.take_possible(found, rule_.deviations, bound_);
        } else {
            pending_.take_all(found);
        }
        if (pending_.size() > most_pending + 8 * n_) rerank_pending(rule_.deviations);
    }

    // Reranks the pending points whose estimate is within that many deviations of the bound.
    void rerank_pending(float deviations) {
        rerank(pending_, deviations);
        pending_.take_possible(pending_, rule_.deviations, bound_);
        if (settled()) pending_.clear();
    }

    // Reranks as many of the pending points as the allowed misses ask, and drops the others.
    void finish() {
        rerank(pending_, final_deviations());
        pending_.clear();
    }

    // Leaves it ready for another query.
    void write(const Results<Index>& results, Index query) {
        nearest_.write(results, query);
        pending_.clear();
        bound_ = INFINITY;
        reranked_ = 0;
    }

  private:
    static constexpr Index many_of_a_cell = 64;
    static constexpr Index most_pending = 8192;  // lest a query that the codes hardly help hold all points in memory
    static constexpr Index rows_ahead = 3;       // on their way from memory while one is measured

    // A candidate whose turn has come.
    struct Chosen {
        Index at, point;
        const Rows* rows;  // null if only codes are kept
        Index row;
    };

    // The likeliest go first, in batches that double, since each batch may rule out the rest.
    FJLT_OUTLINE void rerank(Candidates& candidates, float deviations) {
        const Floats lows = candidates.lows(deviations);
        for (Index batch = n_; !settled(); batch *= 2) {
            const float limit = lows.limit_for(batch, bound_);
            choose(candidates, lows, limit);
            const Index count = chosen_.size();
            for (Index i = 0; i < std::min(count, rows_ahead); ++i) prefetch(chosen_[i]);
            for (Index i = 0; i < count && !settled(); ++i) {
                const Chosen& next = chosen_[i];
                const Chosen& later = chosen_[std::min(i + rows_ahead, count - 1)];
                if (lows.values[next.at] > bound_) {
                    prefetch(later);
                    continue;
                }
                offer(candidates.place(next.at), next, later);
                candidates.strike_out(next.at);
            }
            if (count == 0 || limit >= bound_) break;
        }
    }

    // Each point's number is a miss of the cache, so all are read in one loop, where the misses overlap.
    void choose(const Candidates& candidates, const Floats& lows, float limit) {
        chosen_.clear();
        lows.for_each_up_to(limit, [&](Index at) { chosen_.push_back({at, 0, nullptr, 0}); });
        for (Chosen& chosen : chosen_) {
            const CodePlace place = candidates.place(chosen.at);
            chosen.point = file_.runs[place.run].points[place.position];
        }
        if (file_.levels) return;
        const std::vector<Index>& firsts = file_.firsts;
        for (Chosen& chosen : chosen_) {
            const Index part = std::upper_bound(firsts.begin() + 1, firsts.end(), chosen.point) - firsts.begin() - 1;
            chosen.rows = &file_.parts[part];
            chosen.row = chosen.point - firsts[part];
            chosen.rows->prefetch(chosen.row, 0, 1);
        }
    }

    // Neighbours well inside the bound are safe, so the mean chance of a miss allows fewer deviations than one at the
    // bound would.
    float final_deviations() const {
        constexpr float step = 0.25f;
        constexpr Index worth_the_sum = 8;
        if (!nearest_.full() || pending_.size() < worth_the_sum) return rule_.deviations;
        float widest = 0;
        for (Index at = 0; at < pending_.size(); ++at) widest = std::max(widest, pending_.deviation(at));
        float deviations = rule_.deviations;
        for (; widest > 0 && deviations >= step; deviations -= step) {
            float chances = 0;
            for (const Neighbour& neighbour : nearest()) {
                const float margin = deviations - step + (bound_ - query_.in_frame(neighbour.distance)) / widest;
                chances += margin > 5 ? 0 : 0.5f * std::erfc(0.70710678f * margin);
            }
            if (chances > rule_.misses * float(n_)) break;
        }
        return deviations;
    }

    static void prefetch(const Chosen& chosen) {
        if (chosen.rows) chosen.rows->prefetch(chosen.row, 0, std::min<Index>(chosen.rows->d, 1024));
    }

    double distance_by_code(CodePlace place) {
        const InvertedLists& lists = file_.runs[place.run];
        const Levels& levels = *file_.levels;
        const Index position = place.position, within = position % block_points;
        decoded_.resize(levels.d);
        const std::uint8_t* signs = lists.blocks + (position - within) * levels.plane_bytes + place_in_block(within);
        const std::uint8_t* rest = lists.refinements + position * (levels.code_bytes() - levels.plane_bytes);
        const float length = levels.decode(signs, block_points, rest, decoded_.data()).length;
        Vec<float> sum{};
        file_.centres.for_each(place.cell, [&](int, Index at, Vec<float> centre) {
            const Vec<float> q = load<Vec<float>>(query_.rotated + at), z = load<Vec<float>>(&decoded_[at]);
            const Vec<float> gap = q - centre;
            sum += inner_ ? -q * (centre + z) : gap * (gap - 2 * z);
        });
        return (double(total_of<float>(sum)) + (inner_ ? 0 : double(length) * length)) / query_.unit - query_.shift;
    }

    void offer(CodePlace place, const Chosen& next, const Chosen& later) {
        const double distance = next.rows ? dense_value(file_.metric, *next.rows, next.row, query_.given,
                                                        nearest_.limit(), *later.rows, later.row)
                                          : distance_by_code(place);
        ++reranked_;
        if (nearest_.offer({distance, next.point, place.cell})) bound_ = query_.in_frame(nearest_.limit());
    }

    const InvertedFile& file_;
    const StoppingRule& rule_;
    const PlacedQuery& query_;
    Index n_;
    bool inner_;
    TopN nearest_;
    float bound_ = INFINITY;
    Index reranked_ = 0;
    Candidates pending_;
    std::vector<Chosen> chosen_;
    std::vector<float> decoded_;
};

}  // namespace fjlt::ivf
