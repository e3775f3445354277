// Each point's nearest candidates so far, and the join that improves them.
// A list ends up with the least of all that it was offered, in a total order, so the threads' order leaves no trace.
#pragma once

#include <thread>

#include "../base/scratch.hpp"
#include "panel.hpp"

namespace fjlt::graph {

// An estimate in the high half, in a form that sorts as an integer, and a point in the low half.
using Entry = std::int64_t;

constexpr Entry vacant = 0x7f7fffffffffffff;  // the greatest float, and nobody

// Reverses the order of the negative floats' bits, which makes it that of their values.
FJLT_INLINE std::uint32_t in_order(std::uint32_t bits) { return bits >> 31 ? bits ^ 0x7fffffff : bits; }

FJLT_INLINE Entry as_entry(const float& estimate, Id point) {
    return Entry(
        std::uint64_t(in_order(read_unaligned<std::uint32_t>(reinterpret_cast<const char*>(&estimate)))) << 32 | point);
}

FJLT_INLINE float estimate_of(Entry entry) {
    const std::uint32_t bits = in_order(std::uint32_t(entry >> 32));
    return read_unaligned<float>(reinterpret_cast<const char*>(&bits));
}

// `length` entries for each point, rising.
struct Lists {
    static constexpr Index multiple = 8;  // of the length: a cache line

    Entry* entries;
    Index length;

    Entry* of(Id point) const { return entries + point * length; }

    void prefetch(Id point) const {
        for (Index at = 0; at < length; at += multiple) __builtin_prefetch(of(point) + at, 0, 2);
    }

    // The lanes whose points the list has.
    FJLT_INLINE std::uint32_t holds(const Entry* list, Words points) const {
        Words gaps[2] = {~Words{}, ~Words{}};
        for (Index at = 0; at < length; at += multiple) FJLT_UNROLL
        for (int i = 0; i < multiple; ++i) {
            const Words gap = points ^ read_unaligned<Id>(reinterpret_cast<const char*>(list + at + i));
            gaps[i % 2] = gap < gaps[i % 2] ? gap : gaps[i % 2];
        }
        return negative_lanes((gaps[0] == 0) | (gaps[1] == 0));
    }

    // Without a branch: each place keeps its entry, or takes the greater of the new one and the one before.
    FJLT_INLINE void insert(Entry* list, Entry entry) const {
        const Vec<Entry> added = Vec<Entry>{} + entry;
        Vec<Entry> earlier = added;
        for (Index at = 0, end = length; at < end; at += width<Entry>) {
            const Vec<Entry> here = load<Vec<Entry>>(list + at);
            const Vec<Entry> before = shifted(earlier, here, std::make_index_sequence<width<Entry>>{});
            const Vec<Entry> rival = before < added ? added : before;
            store(list + at, rival < here ? rival : here);
            earlier = here;
        }
    }

  private:
    template <std::size_t... Lane>
    static FJLT_INLINE Vec<Entry> shifted(Vec<Entry> a, Vec<Entry> b, std::index_sequence<Lane...>) {
        return shuffled<Entry, (Lane + width<Entry> - 1)...>(a, b);
    }
};

// The estimate of each list's last entry, which turns most offers away without a look at the list.
// It is the list's lock too: infinite while a thread holds it, so that no other turns an offer away wrongly.
class Limits {
  public:
    Limits(const Lists& lists, Index count, const Threads& threads) : limits_(count) {
        parallel_ranges(count, 4096, threads.limited_by(count * 8), [&](Index begin, Index end, int) {
            for (Index point = begin; point < end; ++point) unlock(Id(point), lists.of(Id(point))[lists.length - 1]);
        });
    }

    void prefetch(Id point) const { __builtin_prefetch(&limits_[point]); }
    float peek(Id point) const { return limits_[point].load(std::memory_order_relaxed); }

    void lock(Id point) {
        while (limits_[point].exchange(infinity, std::memory_order_acquire) == infinity) std::this_thread::yield();
    }

    void unlock(Id point, Entry last) { limits_[point].store(estimate_of(last), std::memory_order_release); }

  private:
    std::vector<std::atomic<float>> limits_;
};

// Compares the points of a group with one another, as a small matrix product, and offers each pair to both its lists.
class Joiner {
  public:
    Joiner(const Points& points, const Lists& lists, Limits& limits)
        : points_(points), lists_(lists), limits_(limits), panel_(points) {}

    // Asks for the pairs with at least one of the first `fresh` members, which are distinct.
    // A group is joined when the next one is known, so that its records can be fetched meanwhile.
    FJLT_OUTLINE void submit(const Id* members, Index size, Index fresh) {
        panel_.upcoming = members, panel_.upcoming_end = members + size;
        if (fresh_) join(members_.data(), size_, fresh_);
        while (panel_.upcoming < panel_.upcoming_end) points_.prefetch(*panel_.upcoming++);
        size_ = size, fresh_ = fresh, stride_ = ceil_div(size, lanes) * lanes;
        if (Index(members_.size()) < stride_) {
            room_ = Scratch<float>(stride_ * stride_);
            std::fill_n(estimates_ = room_.data(), stride_ * stride_, 0.0f);
            members_.resize(stride_), takers_.resize(stride_), peeked_.resize(stride_);
        }
        for (Index i = 0; i < size; ++i) limits_.prefetch(members_[i] = members[i]);
    }

    void finish() { submit(nullptr, 0, 0); }

  private:
    void join(const Id* members, Index size, Index fresh) {
        for (Index first = 0; first < size; first += lanes) {
            panel_.hold(members + first, size - first);
            panel_.resolve(members, std::min(fresh, first + lanes), &estimates_[first], stride_);
            for (Index row = 0; row < std::min(fresh, first); row += lanes) mirror(row, first, 0);
            if (first < fresh && fresh < std::min(size, first + lanes)) mirror(first, first, fresh - first);
        }
        for (Index member = 0; member < size; ++member) peeked_[member] = limits_.peek(members[member]);
        Index takers = 0;
        for (Index member = 0; member < size; ++member) {
            estimates_[member * stride_ + member] = infinity;
            takers_[takers] = member;
            takers += any_within(member, member < fresh ? size : fresh, peeked_[member]);
        }
        constexpr Index ahead = 4;
        for (Index i = -ahead; i < takers; ++i) {
            if (i + ahead < takers) lists_.prefetch(members[takers_[i + ahead]]);
            if (i >= 0) offer(takers_[i], takers_[i] < fresh ? size : fresh);
        }
    }

    // Copies a square of estimates across the diagonal, but for the first `kept` rows there.
    FJLT_OUTLINE void mirror(Index row, Index column, Index kept) {
        Vec<float> square[lanes];
        FJLT_UNROLL
        for (int i = 0; i < lanes; ++i) square[i] = load<Vec<float>>(&estimates_[(row + i) * stride_ + column]);
        transpose_square<float>(square);
        FJLT_UNROLL
        for (int i = 0; i < lanes; ++i)
            if (i >= kept) store(&estimates_[(column + i) * stride_ + row], square[i]);
    }

    FJLT_INLINE std::uint32_t within(Index member, Index first, Index columns, float limit) const {
        return lanes_at_most(load<Vec<float>>(&estimates_[member * stride_ + first]), splat(limit)) &
               first_lanes(columns - first);
    }

    FJLT_INLINE bool any_within(Index member, Index columns, float limit) const {
        std::uint32_t any = 0;
        for (Index first = 0; first < columns; first += lanes) any |= within(member, first, columns, limit);
        return any;
    }

    void offer(Index member, Index columns) {
        const Lists lists = lists_;
        const Id* members = members_.data();
        Entry* list = lists.of(members[member]);
        const float* estimates = &estimates_[member * stride_];
        limits_.lock(members[member]);
        for (Index first = 0; first < columns; first += lanes) {
            std::uint32_t hits = within(member, first, columns, estimate_of(list[lists.length - 1]));
            if (!hits) continue;
            for (hits &= ~lists.holds(list, load<Words>(members + first)); hits; hits &= hits - 1) {
                const Index at = first + __builtin_ctz(hits);
                lists.insert(list, as_entry(estimates[at], members[at]));
            }
        }
        limits_.unlock(members[member], list[lists.length - 1]);
    }

    const Points& points_;
    const Lists lists_;
    Limits& limits_;
    Panel panel_;
    Index size_ = 0, fresh_ = 0, stride_ = 0;
    Scratch<float> room_{0};
    float* estimates_ = nullptr;
    std::vector<Id> members_;  // with room to read whole vectors
    std::vector<float> peeked_;
    std::vector<Index> takers_;
};

}  // namespace fjlt::graph
