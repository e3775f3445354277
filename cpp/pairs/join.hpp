// The pairs of codes that agree in all bits of some key, and differ in few bits overall: bit-sampling LSH.
//
// The keys of a group share some bits. Rows are first dealt into parts by those, so that a part stays in cache
// while it goes through the hash table of each of the group's keys.
#pragma once

#include <numeric>
#include <optional>
#include <vector>

#include "../base/arrays.hpp"
#include "../base/signs.hpp"
#include "../base/threads.hpp"
#include "bit_counts.hpp"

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

struct JoinLimits {
    Index differing_bits, pairs, comparisons;
};

using Pair = std::pair<Index, Index>;

// Its high bits are a hash of the bits under the mask.
FJLT_INLINE Word hash_masked(const Word* code, const Word* mask, Index words) {
    constexpr Word odd[line_words] = {0x9e3779b97f4a7c15, 0xbf58476d1ce4e5b9, 0x94d049bb133111eb, 0xd6e8feb86659fd93,
                                      0xff51afd7ed558ccd, 0xc4ceb9fe1a85ec53, 0x2545f4914f6cdd1d, 0xda942042e4dd58b5};
    Word hash = 0;
    for (Index start = 0; start < words; start += line_words) {
        FJLT_UNROLL
        for (Index k = 0; k < line_words; ++k)
            if (start + k < words) hash += (code[start + k] & mask[start + k]) * odd[k];
        hash = (hash ^ hash >> 32) * odd[0];
    }
    return hash;
}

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
            const Index filled = deal(group), tables = filled * keys_.per_group;
            // Few tables, as in a scan of all codes, are each built by several threads, which share the look-ups.
            const Index slices = filled == 1 && count > rows_per_part ? ceil_div(4 * threads_.count, tables) : 1;
            const Threads threads = count > rows_per_part ? threads_ : Threads{1, threads_.check_interrupt};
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
    static constexpr Index rows_per_part = 1024, most_parts = 1 << 14, batch = 256;

    struct Task {
        Index group, key, part, slice, slices;
    };
    struct alignas(cache_line) Space {
        std::vector<std::int32_t> heads, links;
        std::vector<Pair> found;
    };

    Index words() const { return Words ? Words : keys_.words; }
    const Word* code(Index row) const { return codes_ + row * words(); }
    bool over_limit() const { return pairs_ > limits_.pairs || comparisons_ > limits_.comparisons; }

    // A counting sort by a hash of the group's shared bits. Returns the number of parts that have rows.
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
            ++sizes[part_of_[k] = (hash_masked(code(selection_.rows[k]), mask, words()) >> 32) * parts >> 32];
        });
        for (Index part = 0, total = 0; part < parts; ++part) {
            const Index start = total;
            for (Index share = 0; share < shares; ++share) total += std::exchange(next[share * parts + part], total);
            if (total > start) starts_.push_back(start);
        }
        starts_.push_back(count);
        for_each_share([&](Index k, Index* places) { dealt_[places[part_of_[k]]++] = selection_.rows[k]; });
        return starts_.size() - 1;
    }

    // Chains the rows of a part by their keys, and compares each with those before it in its chain.
    void look_up_part(Task task, int thread) {
        if (over_limit()) return;
        Space& space = spaces_[thread];
        const Index *rows = &dealt_[starts_[task.part]], count = starts_[task.part + 1] - starts_[task.part];
        const int slot_bits = 66 - __builtin_clzll(count);  // few unlike keys meet in 4 to 8 slots a row
        space.heads.assign(Index(1) << slot_bits, -1);
        space.links.resize(count);
        std::int32_t *heads = space.heads.data(), *links = space.links.data();
        const Word* mask = keys_.key(task.group, task.key);
        const Index firsts_end = selection_.firsts_end;
        for (Index k = 0; k < count; ++k) {
            __builtin_prefetch(code(rows[std::min(k + 16, count - 1)]));
            std::int32_t& head = heads[hash_masked(code(rows[k]), mask, words()) >> (64 - slot_bits)];
            links[k] = head;
            if (rows[k] < firsts_end) head = std::int32_t(k);
        }
        Pair waiting[batch];
        Index size = 0;
        const Index first = std::lower_bound(rows, rows + count, selection_.seconds_begin) - rows;
        for (Index k = first + task.slice; k < count; k += task.slices)
            for (Index other = links[k]; other >= 0; other = links[other]) {
                waiting[size++] = {rows[other], rows[k]};
                if (size < batch) continue;
                compare(waiting, std::exchange(size, 0), task, space.found);
                if (over_limit()) return;
            }
        compare(waiting, size, task, space.found);
    }

    FJLT_OUTLINE void compare(const Pair* pairs, Index count, const Task& task, std::vector<Pair>& found) {
        const Index before = found.size(), most = limits_.differing_bits;
        const auto consider = [&](Pair pair, Index bits) {
            if (bits <= most && is_first_key(pair, task)) found.push_back(pair);
        };
        Index k = 0;
        if constexpr (Words == line_words)
            for (; k + 4 <= count; k += 4) {  // four counts in each word, for one sum over the lanes
                WordLanes sums{};
                FJLT_UNROLL
                for (int i = 0; i < 4; ++i)
                    sums |= differing_in_line(code(pairs[k + i].first), code(pairs[k + i].second)) << 16 * i;
                const Word totals = total_of<Word>(sums);
                FJLT_UNROLL
                for (int i = 0; i < 4; ++i) consider(pairs[k + i], totals >> 16 * i & 0xffff);
            }
        for (; k < count; ++k) consider(pairs[k], differing_bits(code(pairs[k].first), code(pairs[k].second), words()));
        pairs_ += found.size() - before, comparisons_ += count;
    }

    // So that each pair is given once, and equal hashes of unlike keys give none.
    FJLT_OUTLINE bool is_first_key(Pair pair, const Task& task) const {
        const auto agree = [&, a = code(pair.first), b = code(pair.second)](const Word* mask) {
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
    return Join<0>(codes, keys, selection, limits, threads).run(first_group, end_group);
}

}  // namespace fjlt::pairs
