// The groups that are joined: leaves around leaders, and the neighbourhoods of NN-descent.
#pragma once

#include <utility>

#include "lists.hpp"

namespace fjlt::graph {

// Marks an edge that has not been joined yet. `nobody` has this bit too.
constexpr Id fresh_bit = Id(1) << 31;

// Group g is the members from starts[g] to starts[g + 1].
struct Groups {
    const Id* members;
    const Index* starts;
    Index count;

    Index size(Index group) const { return starts[group + 1] - starts[group]; }
    const Id* of(Index group) const { return members + starts[group]; }
};

// Puts item i in the groups labels[i][0], labels[i][1], ..., in the items' order. A label's fresh bit goes with it.
// `members` needs room for every label.
inline void sort_into_groups(const Id* items, const Id* labels, Index count, Index each, Index groups, Index* starts,
                             Id* members, Threads threads) {
    threads = threads.limited_by(count * each);
    // Every share of the groups reads all labels, so many shares would gain little.
    const Index shares = std::min(threads.count, 4);
    const auto for_each_label = [&](auto&& visit) {
        parallel_for(shares, threads, [&](Index share, int) {
            const Id low = Id(groups * share / shares), span = Id(groups * (share + 1) / shares) - low;
            // Picked out first, without a branch, so that the visits' cache misses overlap.
            constexpr Index batch = 128;
            std::vector<std::pair<Id, Id>> own(batch * each + 1);
            for (Index first = 0; first < count; first += batch) {
                Index found = 0;
                for (Index item = first; item < std::min(count, first + batch); ++item)
                    for (Index at = item * each; at < (item + 1) * each; ++at) {
                        const Id group = labels[at] & ~fresh_bit;
                        own[found] = {group, items[item] | (labels[at] & fresh_bit)};
                        found += group - low < span;
                    }
                for (Index i = 0; i < found; ++i) visit(own[i].first, own[i].second);
            }
        });
    };
    std::fill_n(starts, groups + 1, 0);
    for_each_label([=](Id group, Id) { ++starts[group + 1]; });
    for (Index group = 0, total = 0; group < groups; ++group) total += std::exchange(starts[group + 1], total);
    for_each_label([=](Id group, Id member) { members[starts[group + 1]++] = member; });
}

constexpr Index most_fanout = 8;

// Labels each member with the `fanout` nearest leaders of its group, by their places among all leaders.
inline void choose_leaders(const Points& points, const Groups& groups, const Groups& leaders, Index fanout, Id* labels,
                           const Threads& threads) {
    PerThread<Panel> panels(threads);
    parallel_ranges(groups.starts[groups.count], 64 * lanes, threads, [&](Index at, Index end, int thread) {
        Panel& panel = panels.of(thread, points);
        std::vector<float> estimates;
        Index group = std::upper_bound(groups.starts, groups.starts + groups.count, at) - groups.starts - 1;
        for (Index count; at < end; at += count) {
            while (groups.starts[group + 1] <= at) ++group;
            count = std::min<Index>(lanes, std::min(end, groups.starts[group + 1]) - at);
            panel.upcoming = groups.members + at + count;
            panel.upcoming_end = groups.members + std::min(end, at + count + lanes);
            estimates.resize(leaders.size(group) * lanes);
            panel.hold(groups.members + at, count);
            panel.resolve(leaders.of(group), leaders.size(group), estimates.data(), lanes);
            Vec<float> least[most_fanout];
            Words chosen[most_fanout];
            for (Index rank = 0; rank < fanout; ++rank) least[rank] = splat(infinity), chosen[rank] = Words{} + nobody;
            for (Index leader = 0; leader < leaders.size(group); ++leader) {
                Vec<float> estimate = load<Vec<float>>(&estimates[leader * lanes]);
                // By direction, or the longest leader would take every point.
                if (points.inner) estimate *= 1 / std::sqrt(points.header(leaders.of(group)[leader]).square + 1e-36f);
                Words label = Words{} + Id(leaders.starts[group] + leader);
                for (Index rank = 0; rank < fanout; ++rank) {
                    const IntLanes nearer = estimate < least[rank];
                    const Vec<float> held = least[rank];
                    const Words held_label = chosen[rank];
                    least[rank] = nearer ? estimate : held, estimate = nearer ? held : estimate;
                    chosen[rank] = nearer ? label : held_label, label = nearer ? held_label : label;
                }
            }
            for (Index lane = 0; lane < count; ++lane)
                for (Index rank = 0; rank < fanout; ++rank) labels[(at + lane) * fanout + rank] = chosen[rank][lane];
        }
    });
}

// Joins all pairs within each leaf.
inline void join_leaves(const Points& points, const Lists& lists, const Groups& leaves, const Threads& threads) {
    Limits limits(lists, points.count, threads);
    PerThread<Joiner> joiners(threads);
    parallel_ranges(leaves.count, 16, threads, [&](Index begin, Index end, int thread) {
        Joiner& joiner = joiners.of(thread, points, lists, limits);
        for (Index leaf = begin; leaf < end; ++leaf)
            joiner.submit(leaves.of(leaf), leaves.size(leaf), leaves.size(leaf));
        joiner.finish();
    });
}

// Whether any of `count` edges, a multiple of 4, leads to the point.
FJLT_INLINE bool has_edge(const Id* edges, Index count, Id point) {
    typedef Id Four __attribute__((vector_size(16), aligned(4)));
    Four equal{};
    for (Index at = 0; at < count; at += 4)
        equal |= Four((*reinterpret_cast<const Four*>(edges + at) & ~fresh_bit) == point);
    std::uint64_t halves[2];
    std::memcpy(halves, &equal, sizeof equal);
    return halves[0] | halves[1];
}

FJLT_INLINE bool any_fresh(const Id* edges, Index count) {
    Id all = 0;
    for (Index at = 0; at < count; ++at) all |= edges[at];
    return all & fresh_bit;
}

// Replaces each point's `degree` edges by the start of its list, and marks those that it did not have.
inline void renew_edges(const Lists& lists, Index count, Index degree, Id* edges, const Threads& threads) {
    parallel_ranges(count, 1024, threads.limited_by(count * degree), [&](Index begin, Index end, int) {
        std::vector<Id> former(degree);
        for (Index point = begin; point < end; ++point) {
            Id* own = edges + point * degree;
            std::copy_n(own, degree, former.data());
            for (Index i = 0; i < degree; ++i) {
                const Id to = Id(lists.of(Id(point))[i]);
                own[i] = to | (has_edge(former.data(), degree, to) ? 0 : fresh_bit);
            }
        }
    });
}

// The local join of NN-descent around each of `centres`: its edges' ends, with the points that have an edge to it.
// A hub meets those in turns, which keeps the work linear and leaves none out. Returns the number of pairs.
inline Index join_neighbourhoods(const Points& points, const Lists& lists, const Id* edges, Index degree,
                                 const Groups& incoming, const Id* centres, Index count, const Threads& threads) {
    Limits limits(lists, points.count, threads);
    PerThread<Joiner> joiners(threads);
    std::atomic<Index> pairs{0};
    parallel_ranges(count, 64, threads, [&](Index begin, Index end, int thread) {
        Joiner& joiner = joiners.of(thread, points, lists, limits);
        const Index most_incoming = 2 * degree;
        std::vector<Id> members(2 * (degree + most_incoming) + 2);
        Index joined = 0;
        for (Index place = begin; place < end; ++place) {
            if (place + 2 < end) __builtin_prefetch(incoming.starts + centres[place + 2]);
            if (place + 1 < end)
                for (Index at = 0; at <= degree; at += cache_line / sizeof(Id))
                    __builtin_prefetch(edges + centres[place + 1] * degree + at),
                        __builtin_prefetch(incoming.of(centres[place + 1]) + at);
            const Id centre = centres[place], *own = edges + centre * degree;
            const Index arriving = incoming.size(centre), turns = std::max<Index>(1, ceil_div(arriving, most_incoming));
            if (!any_fresh(own, degree) && !any_fresh(incoming.of(centre), arriving)) continue;
            for (Index turn = 0; turn < turns; ++turn) {
                // The fresh members grow downwards from the middle, and the others upwards.
                Id *const middle = &members[members.size() / 2], *first = middle, *last = middle;
                const auto add = [&](Id edge, bool wanted) {
                    first[-1] = *last = edge & ~fresh_bit;
                    first -= wanted & (edge >= fresh_bit), last += wanted & (edge < fresh_bit);
                };
                for (Index i = 0; i < degree; ++i) add(own[i], own[i] != nobody);
                for (Index i = turn; i < arriving; i += turns) {
                    const Id edge = incoming.of(centre)[i];
                    add(edge, !has_edge(own, degree, edge & ~fresh_bit));
                }
                const Index fresh = middle - first, size = last - first;
                if (!fresh) continue;
                joiner.submit(first, size, fresh);
                joined += fresh * (2 * size - fresh - 1) / 2;
            }
        }
        joiner.finish();
        pairs += joined;
    });
    return pairs;
}

}  // namespace fjlt::graph
