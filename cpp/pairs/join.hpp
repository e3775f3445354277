// The pairs of codes that agree in all bits of some key, and differ in few bits overall: bit-sampling LSH.
//
// The keys of a group share some bits. Rows are first dealt into parts by those, so that a part stays in cache
// while it goes through the hash table of each of the group's keys.
#pragma once

#include <optional>
#include <vector>

#include "../base/arrays.hpp"
#include "../base/threads.hpp"
#include "buckets.hpp"

namespace fjlt::pairs {

// A key is a mask of `words` words. Each group has the mask of its shared bits, then those of its keys.
struct Keys {
    const Word* masks;
    Index words, per_group;

    const Word* shared(Index group) const { return masks + group * (per_group + 1) * words; }
    const Word* key(Index group, Index number) const { return shared(group) + (number + 1) * words; }
};

// The rows to join, in rising order. A pair's first row is below `firsts_end`, its second from `seconds_begin` on.
struct Selection {
    const Index* rows;
    Index count, firsts_end, seconds_begin;
};

// `comparisons` is for each group, and is foretold from its first key.
struct JoinLimits {
    Index differing_bits, pairs, comparisons;
};

using Pair = std::pair<Index, Index>;

// `Words` is the length of a code, or 0 for any.
template <Index Words>
class Join {
  public:
    Join(const Word* codes, Keys keys, Selection selection, JoinLimits limits, Threads threads)
        : codes_(codes),
          keys_(keys),
          selection_(selection),
          limits_(limits),
          threads_(threads),
          spaces_(threads.count) {}

    // The pairs whose first key in common belongs to one of these groups, in any order; nothing if that would
    // pass a limit.
    std::optional<std::vector<Pair>> run(Index first_group, Index end_group) {
        const Index count = selection_.count;
        for (Index group = first_group; group < end_group && !over_limit(); ++group) {
            poll_interrupt(threads_);
            comparisons_ = 0;
            const Index largest = deal(group), tables = (starts_.size() - 1) * keys_.per_group;
            // Each thread copies its part, and all copies together are to be no larger than twice the codes.
            const Index room = count < rows_per_part ? 1 : std::max(2 * count, small_copies) / largest;
            const Threads threads{int(std::min<Index>(threads_.count, room)), threads_.check_interrupt};
            // Few tables, as in a scan of all codes, are each built by several threads, which share the look-ups.
            const Index slices = threads.count > 1 && tables < 4 * threads.count ? threads.count : 1;
            parallel_for(tables * slices, threads, [&](Index task, int thread) {
                const Index table = task / slices;
                look_up_part({group, table % keys_.per_group, table / keys_.per_group, task % slices, slices}, thread);
            });
        }
        if (over_limit()) return std::nullopt;
        std::vector<Pair> found;
        for (const Space& space : spaces_) found.insert(found.end(), space.found.begin(), space.found.end());
        return found;
    }

  private:
    static constexpr Index rows_per_part = 1024, most_parts = 1 << 14, small_copies = 1 << 22,
                           between_reports = 1 << 16;

    struct Task {
        Index group, key, part, slice, slices;
    };
    struct alignas(cache_line) Space {
        Buckets<Words> buckets;
        Pair holds{-1, -1};  // the group and the part
        std::vector<Pair> found;
    };

    Index words() const { return Words ? Words : keys_.words; }
    const Word* code(Index row) const { return codes_ + row * words(); }
    bool over_limit() const { return pairs_ > limits_.pairs || comparisons_ > limits_.comparisons; }

    // A counting sort by a hash of the group's shared bits. Returns the size of the largest part.
    Index deal(Index group) {
        const Index count = selection_.count, parts = std::clamp<Index>(count / rows_per_part, 1, most_parts);
        const Index shares = threads_.limited_by(8 * count).count;
        part_of_.resize(count), dealt_.resize(count), starts_.clear();
        std::vector<Index> next(shares * parts);
        const auto for_each_share = [&](auto work) {
            parallel_for(shares, threads_, [&](Index share, int) {
                Index* places = &next[share * parts];
                for (Index k = count * share / shares, end = count * (share + 1) / shares; k < end; ++k)
                    work(k, places);
            });
        };
        for_each_share([&, mask = keys_.shared(group)](Index k, Index* sizes) {
            // Mixed again: a key may be all shared bits, and then a part's rows would crowd into few slots.
            const Word hash = hash_masked(code(selection_.rows[k]), mask, words()) * odd_factors[1];
            ++sizes[part_of_[k] = (hash >> 32) * parts >> 32];
        });
        Index largest = 1;
        for (Index part = 0, total = 0; part < parts; ++part) {
            const Index start = total;
            for (Index share = 0; share < shares; ++share) total += std::exchange(next[share * parts + part], total);
            if (total > start) starts_.push_back(start);
            largest = std::max(largest, total - start);
        }
        starts_.push_back(count);
        for_each_share([&](Index k, Index* places) { dealt_[places[part_of_[k]]++] = selection_.rows[k]; });
        return largest;
    }

    void look_up_part(Task task, int thread) {
        if (over_limit()) return;
        Space& space = spaces_[thread];
        Buckets<Words>& buckets = space.buckets;
        const Index *rows = &dealt_[starts_[task.part]], count = starts_[task.part + 1] - starts_[task.part];
        if (const Pair wanted{task.group, task.part}; std::exchange(space.holds, wanted) != wanted)
            buckets.fill(codes_, words(), rows, count);
        const auto place_of = [&](Index row) { return std::lower_bound(rows, rows + count, row) - rows; };
        buckets.chain(keys_.key(task.group, task.key), place_of(selection_.firsts_end));
        const Index seconds = place_of(selection_.seconds_begin);
        if (task.key == 0 && task.slice == 0) comparisons_ += buckets.comparisons(seconds) * keys_.per_group;
        Index pairs = 0;
        const auto close = [&](std::int32_t first, std::int32_t second) {
            if (over_limit() || !is_first_key(buckets.code(first), buckets.code(second), task)) return;
            space.found.emplace_back(rows[first], rows[second]);
            if (++pairs == between_reports) pairs_ += std::exchange(pairs, 0);
        };
        const Index step = task.slices * buckets.tile;
        for (Index k = seconds + task.slice * buckets.tile; k < count && !over_limit(); k += step) {
            buckets.compare_tile(k, limits_.differing_bits, close);
            poll_interrupt(thread ? Threads{} : threads_);
        }
        if (pairs) pairs_ += pairs;
    }

    // So that each pair is given once, and equal hashes of unlike keys give none.
    FJLT_OUTLINE bool is_first_key(const Word* a, const Word* b, const Task& task) const {
        const auto agree = [&](const Word* mask) {
            Word differing = 0;
            for (Index k = 0; k < words(); ++k) differing |= (a[k] ^ b[k]) & mask[k];
            return differing == 0;
        };
        for (Index group = 0; group <= task.group; ++group) {
            if (!agree(keys_.shared(group))) continue;
            for (Index key = 0; key < keys_.per_group; ++key)
                if (agree(keys_.key(group, key))) return group == task.group && key == task.key;
        }
        return false;
    }

    const Word* codes_;
    Keys keys_;
    Selection selection_;
    JoinLimits limits_;
    Threads threads_;
    std::vector<Space> spaces_;
    std::vector<std::uint16_t> part_of_;
    std::vector<Index> dealt_, starts_;
    alignas(cache_line) std::atomic<Index> pairs_{0}, comparisons_{0};
};

inline std::optional<std::vector<Pair>> join(const Word* codes, Keys keys, Selection selection, Index first_group,
                                             Index end_group, JoinLimits limits, Threads threads) {
    require(selection.count < Index(1) << 31, "too many rows for one machine: give a Dask array");
    if (keys.words == line_words)
        return Join<line_words>(codes, keys, selection, limits, threads).run(first_group, end_group);
    if (keys.words == 1) return Join<1>(codes, keys, selection, limits, threads).run(first_group, end_group);
    return Join<0>(codes, keys, selection, limits, threads).run(first_group, end_group);
}

}  // namespace fjlt::pairs
