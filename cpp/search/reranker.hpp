// Reranking: from the estimates of the sign codes to a query's n nearest points, by their rows or their full codes.
#pragma once

#include "inverted_file.hpp"

namespace fjlt::detail {

struct Candidate {
    float estimate, deviation;
    std::uint32_t position, cell : 24, run : 8;
};

class Reranker {
  public:
    float bound = INFINITY;  // the n-th distance so far, in the frame
    std::vector<Candidate> pending;
    Index reranked = 0;

    Reranker(const InvertedFile& file, const IvfRequest& request, const PlacedQuery& query)
        : file_(file),
          rule_(request.rule),
          query_(query),
          n_(request.n),
          inner_(file.metric == Metric::inner),
          nearest_(request.n) {
        pending.reserve(usual_candidates);
    }

    const std::vector<Neighbour>& nearest() const { return nearest_.unordered(); }

    // Nothing can be nearer than n copies of the query.
    bool settled() const { return !inner_ && !file_.levels && nearest_.limit() == 0; }

    // Reranks the pending points whose estimate is within that many deviations of the bound, the likeliest first.
    void rerank(float deviations) {
        auto low = [=](const Candidate& c) { return c.estimate - deviations * c.deviation; };
        auto earlier = [=](const Candidate& a, const Candidate& b) { return low(a) < low(b); };
        auto first = pending.begin();
        for (Index batch = 2 * n_; !settled(); batch *= 4) {
            auto last = to_front(first, deviations);
            if (last == first) break;
            if (last - first > batch) std::nth_element(first, first + batch, last, earlier), last = first + batch;
            std::sort(first, last, earlier);
            for (auto c = first; c != last && c < first + ahead; ++c) prefetch(*c);
            for (; first != last && low(*first) <= bound && !settled(); ++first)
                offer(*first, *std::min(first + ahead, last - 1));
        }
        auto kept = pending.begin();
        for (const float limit = settled() ? -INFINITY : bound; first != pending.end(); ++first) {
            const Candidate c = *first;
            *kept = c, kept += c.estimate - rule_.deviations * c.deviation <= limit;
        }
        pending.erase(kept, pending.end());
    }

    // Reranks as many of the pending points as the allowed misses ask, and drops the others.
    void finish() {
        rerank(final_deviations());
        pending.clear();
    }

    void write(const Results<Index>& results, Index query) { nearest_.write(results, query); }

  private:
    static constexpr int ahead = 2;  // rows on their way from memory while one is measured

    static constexpr Index usual_candidates = 384;  // all of the first cell's points are

    // As std::partition from `first` on, but with no branch to mispredict.
    std::vector<Candidate>::iterator to_front(std::vector<Candidate>::iterator first, float deviations) {
        const float limit = bound;
        for (auto at = first; at != pending.end(); ++at) {
            const Candidate c = *at;
            *at = *first, *first = c;
            first += c.estimate - deviations * c.deviation <= limit;
        }
        return first;
    }

    // Neighbours well inside the bound are safe, so the mean chance of a miss allows fewer deviations than one at the
    // bound would.
    float final_deviations() const {
        constexpr float step = 0.25f;
        constexpr Index worth_the_sum = 8;
        if (!nearest_.full() || Index(pending.size()) < worth_the_sum) return rule_.deviations;
        float widest = 0, deviations = rule_.deviations;
        for (const Candidate& c : pending) widest = std::max(widest, c.deviation);
        for (; widest > 0 && deviations >= step; deviations -= step) {
            float chances = 0;
            for (const Neighbour& neighbour : nearest()) {
                const float margin = deviations - step + (bound - query_.in_frame(neighbour.distance)) / widest;
                chances += margin > 5 ? 0 : 0.5f * std::erfc(0.70710678f * margin);
            }
            if (chances > rule_.misses * float(n_)) break;
        }
        return deviations;
    }

    std::pair<const Rows*, Index> locate(const Candidate& c) const {
        const Index point = file_.runs[c.run].points[c.position];
        const Index part = std::upper_bound(file_.firsts.begin(), file_.firsts.end(), point) - file_.firsts.begin() - 1;
        return {&file_.parts[part], point - file_.firsts[part]};
    }

    void prefetch(const Candidate& c) const {
        if (file_.levels) return;
        const auto [rows, row] = locate(c);
        rows->prefetch(row, 0, std::min<Index>(rows->d, 256));
    }

    double distance_by_code(const Candidate& c) {
        const InvertedLists& lists = file_.runs[c.run];
        const Levels& levels = *file_.levels;
        const Index position = c.position, within = position % block_points;
        decoded_.resize(levels.d);
        const std::uint8_t* signs = lists.blocks + (position - within) * levels.plane_bytes + place_in_block(within);
        const std::uint8_t* rest = lists.refinements + position * (levels.code_bytes() - levels.plane_bytes);
        const float length = levels.decode(signs, block_points, rest, decoded_.data()).length;
        Vec<float> sum{};
        file_.centres.for_each(c.cell, [&](int, Index at, Vec<float> centre) {
            const Vec<float> q = load<Vec<float>>(query_.rotated + at), z = load<Vec<float>>(&decoded_[at]);
            const Vec<float> gap = q - centre;
            sum += inner_ ? -q * (centre + z) : gap * (gap - 2 * z);
        });
        return (double(total_of<float>(sum)) + (inner_ ? 0 : double(length) * length)) / query_.unit - query_.shift;
    }

    void offer(const Candidate& c, const Candidate& later) {
        Neighbour found{0, file_.runs[c.run].points[c.position], c.cell};
        if (file_.levels) {
            found.distance = distance_by_code(c);
        } else {
            const auto here = locate(c), there = locate(later);
            found.distance = dense_value(file_.metric, *here.first, here.second, query_.given, nearest_.limit(),
                                         *there.first, there.second);
        }
        ++reranked;
        if (nearest_.offer(found)) bound = query_.in_frame(nearest_.limit());
    }

    const InvertedFile& file_;
    const StoppingRule& rule_;
    const PlacedQuery& query_;
    Index n_;
    bool inner_;
    TopN nearest_;
    std::vector<float> decoded_;
};

}  // namespace fjlt::detail
