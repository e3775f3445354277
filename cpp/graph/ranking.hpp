// True neighbours and distances: among a list's candidates, or among all points.
#pragma once

#include "../distance/top_n.hpp"
#include "lists.hpp"

namespace fjlt::graph {

// The estimates are nearly in the true order, so a list is measured until this many in a row are too far.
constexpr Index patience = 3;

// Each query's nearest among the candidates in its list.
inline void rank_lists(const Points& points, const Lists& lists, const Id* queries, Index count,
                       const Results<Id>& results, const Threads& threads) {
    parallel_ranges(count, 32, threads, [&](Index begin, Index end, int) {
        DistanceComputer computer(points.metric);
        TopN nearest(results.n);
        for (Index i = begin; i < end; ++i) {
            if (i + 1 < end) {
                lists.prefetch(queries[i + 1]);
                points.rows.prefetch(queries[i + 1], 0, points.rows.d);
            }
            const Entry* list = lists.of(queries[i]);
            const Index length = std::lower_bound(list, list + lists.length, vacant) - list;
            computer.set_query(points.rows, queries[i]);
            for (Index at = 0, refused = 0; at < length && refused < patience; ++at) {
                const Id later = Id(list[std::min(at + 2, length - 1)]);
                require(Id(list[at]) < points.count && later < points.count, "a list is damaged");
                const double distance = computer(points.rows, Id(list[at]), later, nearest.limit());
                refused = nearest.offer({distance, Id(list[at])}) ? 0 : refused + 1;
            }
            nearest.write(results, i);
        }
    });
}

// One query's exact search. The codes' errors put bounds on each distance, and a point is measured only if its lower
// bound is within the limit, which n other points are known to meet. Bounds are on distances that are not squared.
class Shortlist {
  public:
    static Index room(Index n) { return 8 * n + 128; }

    TopN nearest;

    Shortlist(const Points& points, Id query, Index n)
        : nearest(n), points_(points), query_(query), header_(points.header(query)), n_(n) {}

    // `valid` marks the lanes of the panel that hold points, which are numbered from `first`.
    FJLT_INLINE void consider(const Panel& panel, Vec<float> lengths, Vec<float> estimates, Id first,
                              std::uint32_t valid, DistanceComputer& computer) {
        const Vec<float> errors =
            points_.inner ? panel.errors * length_ + lengths * header_.error : panel.errors + header_.error;
        const Vec<float> reach = errors + limit_;
        const std::uint32_t hits = lanes_at_most(estimates, points_.inner ? reach : reach * reach) & valid;
        if (hits && !finished_) add(estimates, errors, first, hits, computer);
    }

    // Measures the candidates that still need it, the most promising first.
    FJLT_OUTLINE void settle(DistanceComputer& computer) {
        std::sort(candidates_.begin(), candidates_.end(),
                  [](const Candidate& a, const Candidate& b) { return a.lower < b.lower; });
        for (std::size_t at = 0; at < candidates_.size() && candidates_[at].lower <= limit_; ++at) {
            const Id point = candidates_[at].point, later = candidates_[std::min(at + 2, candidates_.size() - 1)].point;
            computer.set_query(points_.rows, query_);
            if (!nearest.offer({computer(points_.rows, point, later, nearest.limit()), point})) continue;
            const double farthest = nearest.limit() * points_.scale * points_.scale;
            tighten(float(std::clamp(points_.inner ? farthest : std::sqrt(farthest), -1e38, double(infinity))));
        }
        candidates_.clear();
        // No later point is nearer than a copy, or than any other to a row of zeros in the cosine metric.
        finished_ = (!points_.inner && nearest.limit() == 0) || points_.rows.weight(query_) == 0;
    }

  private:
    struct Candidate {
        float lower, upper;
        Id point;
    };

    // With room for the rounding of the bounds themselves.
    void tighten(float bound) { limit_ = std::min(limit_, bound + 1e-6f * std::abs(bound)); }

    FJLT_OUTLINE void add(Vec<float> estimates, Vec<float> errors, Id first, std::uint32_t hits,
                          DistanceComputer& computer) {
        for (; hits; hits &= hits - 1) {
            const int lane = __builtin_ctz(hits);
            const float distance = points_.inner ? estimates[lane] : std::sqrt(std::max(estimates[lane], 0.0f));
            if (first + lane != query_)
                candidates_.push_back({distance - errors[lane], distance + errors[lane], first + lane});
        }
        if (Index(candidates_.size()) < room(n_)) return;
        const auto nth = candidates_.begin() + n_ - 1;
        std::nth_element(candidates_.begin(), nth, candidates_.end(),
                         [](const Candidate& a, const Candidate& b) { return a.upper < b.upper; });
        tighten(nth->upper);
        const auto is_beyond = [&](const Candidate& candidate) { return candidate.lower > limit_; };
        candidates_.erase(std::remove_if(candidates_.begin(), candidates_.end(), is_beyond), candidates_.end());
        if (2 * Index(candidates_.size()) > room(n_)) settle(computer);
    }

    const Points& points_;
    const Id query_;
    const Header header_;
    const float length_ = std::sqrt(header_.square) + header_.error;
    const Index n_;
    float limit_ = infinity;
    bool finished_ = false;
    std::vector<Candidate> candidates_;
};

// Each query's exact neighbours among all other points.
inline void search_all(const Points& points, const Id* queries, Index count, const Results<Id>& results,
                       const Threads& threads) {
    // Enough queries to repay the making of a panel, with their records in the second cache and few candidates held.
    const Index most = std::min<Index>({128, (1 << 16) / points.record_words, (1 << 20) / Shortlist::room(results.n)});
    PerThread<Panel> panels(threads);
    parallel_ranges(count, std::min(std::max<Index>(most, 16), ceil_div(count, threads.count)), threads,
                    [&](Index begin, Index end, int thread) {
                        Panel& panel = panels.of(thread, points);
                        DistanceComputer computer(points.metric);
                        std::vector<Shortlist> shortlists;
                        for (Index row = begin; row < end; ++row)
                            shortlists.emplace_back(points, queries[row], results.n);
                        std::vector<float> estimates((end - begin) * lanes);
                        for (Index first = 0; first < points.count; first += lanes) {
                            if (first % 1024 == 0) poll_interrupt(thread ? Threads{} : threads);
                            Id ids[lanes];
                            for (int lane = 0; lane < lanes; ++lane) ids[lane] = Id(first + lane);
                            panel.hold(ids, points.count - first);
                            panel.estimate(queries + begin, end - begin, estimates.data(), lanes);
                            Vec<float> lengths = panel.squares;
                            for (int lane = 0; lane < lanes; ++lane)
                                lengths[lane] = std::sqrt(lengths[lane]) + panel.errors[lane];
                            const std::uint32_t valid = first_lanes(points.count - first);
                            for (Index i = 0; i < end - begin; ++i)
                                shortlists[i].consider(panel, lengths, load<Vec<float>>(&estimates[i * lanes]),
                                                       Id(first), valid, computer);
                        }
                        for (Index row = begin; row < end; ++row) {
                            shortlists[row - begin].settle(computer);
                            shortlists[row - begin].nearest.write(results, row);
                        }
                    });
}

}  // namespace fjlt::graph
