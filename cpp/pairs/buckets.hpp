// Hashes of the bits that a mask selects from a code, and a hash table of codes that stays in one core's cache.
#pragma once

#include <numeric>
#include <optional>
#include <vector>

#include "../base/scratch.hpp"
#include "../base/threads.hpp"
#include "../distance/bits.hpp"

namespace fjlt::pairs {

alignas(cache_line) inline constexpr Word odd_factors[line_words] = {
    0x9e3779b97f4a7c15, 0xbf58476d1ce4e5b9, 0x94d049bb133111eb, 0xd6e8feb96659fd93,
    0xff51afd7ed558ccd, 0xc4ceb9ff1a85ec53, 0x2545f4914f6cdd1d, 0xda942043e4dd58b5};  // both halves are odd

// Its high bits are the hash.
FJLT_INLINE Word hash_masked(const Word* code, const Word* mask, Index words) {
    Word hash = 0;
    for (Index start = 0; start < words; start += line_words) {
        FJLT_UNROLL
        for (Index k = 0; k < line_words; ++k)
            if (start + k < words) hash += (code[start + k] & mask[start + k]) * odd_factors[k];
        hash = (hash ^ hash >> 32) * odd_factors[0];
    }
    return hash;
}

namespace detail {

using HashLanes = Vec<std::uint32_t>;

// The first `Count` lanes' worth of partial sums: in the end, lane k sums all products of line k.
template <int Count, std::size_t... Lane>
FJLT_INLINE HashLanes hash_lines(const Word* lines, const Word* mask, std::index_sequence<Lane...> all) {
    if constexpr (Count == 1) {
        HashLanes sums{};
        FJLT_UNROLL
        for (int at = 0; at < line_words; at += width<Word>)
            sums += HashLanes(load<WordLanes>(lines + at) & load<WordLanes>(mask + at)) *
                    HashLanes(load<WordLanes>(odd_factors + at));
        return sums;
    } else {
        const HashLanes a = hash_lines<Count / 2>(lines, mask, all);
        const HashLanes b = hash_lines<Count / 2>(lines + Count / 2 * line_words, mask, all);
        return shuffled<std::uint32_t, 2 * Lane...>(a, b) + shuffled<std::uint32_t, (2 * Lane + 1)...>(a, b);
    }
}

}  // namespace detail

// A copy of some codes, chained by one key at a time. `Words` is the length of a code, or 0 for any.
template <Index Words>
class Buckets {
  public:
    using Place = std::int32_t;
    static constexpr Index tile = 256;  // so many codes stay in the first cache

    void fill(const Word* codes, Index words, const Index* rows, Index count) {
        words_ = words, count_ = count;
        if (count + lanes > room_) {
            room_ = std::max(count + lanes, 2 * room_);
            codes_.emplace(room_ * words), links_.resize(room_), slots_.resize(room_);
        }
        Word* copy = codes_->data();
        for (Index k = 0; k < count; ++k) {
            __builtin_prefetch(codes + rows[std::min(k + 24, count - 1)] * length());
            std::memcpy(copy + k * length(), codes + rows[k] * length(), length() * sizeof(Word));
        }
        std::fill_n(copy + count * length(), lanes * length(), 0);
    }

    const Word* code(Index place) const { return codes_->data() + place * length(); }

    // Links each code to the last one before it, and before `firsts_end`, whose key has the same hash.
    void chain(const Word* mask, Index firsts_end) {
        const int bits = std::min(32, 65 - __builtin_clzll(count_));  // 2 to 4 slots for each code
        std::uint32_t* __restrict slots = slots_.data();
        if constexpr (Words == line_words) {
            for (Index k = 0; k < count_; k += lanes) {
                const auto sums = detail::hash_lines<lanes>(code(k), mask, std::make_index_sequence<lanes>{});
                store(slots + k, (sums ^ sums >> 16) * std::uint32_t(odd_factors[0] >> 32) >> (32 - bits));
            }
        } else {
            for (Index k = 0; k < count_; ++k) slots[k] = hash_masked(code(k), mask, length()) >> (64 - bits);
        }
        heads_.resize(Index(1) << bits);
        Place* __restrict heads = heads_.data(), * __restrict links = links_.data();
        std::memset(heads, -1, heads_.size() * sizeof(Place));
        for (Index k = 0; k < firsts_end; ++k) links[k] = std::exchange(heads[slots[k]], Place(k));
        for (Index k = firsts_end; k < count_; ++k) links[k] = heads[slots[k]];
    }

    // The total length of the chains of the codes from `start` on.
    Index comparisons(Index start) {
        std::uint32_t* lengths = slots_.data();
        for (Index k = 0; k < count_; ++k) lengths[k] = (lengths[std::max(links_[k], 0)] + 1) * (links_[k] >= 0);
        return std::accumulate(lengths + start, lengths + count_, Index(0));
    }

    // Calls close(other, own) where a code of the tile from `start` on, and one in its chain, differ in `most`
    // bits or fewer. All chains advance in step, so that no branch depends
    // on the length of one.
    FJLT_OUTLINE void compare_tile(Index start, Index most, Callback<void(Place, Place)> close) const {
        const Place* __restrict links = links_.data();
        Place lists[4][tile], *owns = lists[0], *others = lists[1], *next_owns = lists[2], *next_others = lists[3];
        Index size = 0;
        for (Index k = start; k < std::min(start + tile, count_); ++k)
            owns[size] = Place(k), others[size] = links[k], size += links[k] >= 0;
        while (size) {
            compare(owns, others, size, most, close);
            for (Index k = 0, end = std::exchange(size, 0); k < end; ++k) {
                const Place next = links[others[k]];
                next_owns[size] = owns[k], next_others[size] = next, size += next >= 0;
            }
            std::swap(owns, next_owns), std::swap(others, next_others);  // in place, loads would wait for stores
        }
    }

  private:
    static constexpr int lanes = width<std::uint32_t>;

    Index length() const { return Words ? Words : words_; }

    FJLT_INLINE void compare(const Place* owns, const Place* others, Index size, Index most,
                             Callback<void(Place, Place)> close) const {
        const Word* codes = code(0);
        Index k = 0;
        if constexpr (Words == line_words) {
            // Four counts of 16 bits share a sum over the lanes. The bias sets the top bit of those above `most`.
            constexpr Word fields = 0x0001000100010001, tops = fields << 15;
            const Word bias = (0x7fff - std::clamp<Index>(most, -1, 64 * Words)) * fields;
            for (; k + 4 <= size; k += 4) {
                WordLanes sums{};
                FJLT_UNROLL
                for (int i = 0; i < 4; ++i)
                    sums |= differing_in_line(codes + owns[k + i] * Words, codes + others[k + i] * Words) << 16 * i;
                for (Word hits = ~(total_of<Word>(sums) + bias) & tops; __builtin_expect(hits != 0, 0);
                     hits &= hits - 1)
                    close(others[k + __builtin_ctzll(hits) / 16], owns[k + __builtin_ctzll(hits) / 16]);
            }
        }
        for (; k < size; ++k)
            if (differing_bits(codes + owns[k] * length(), codes + others[k] * length(), 8 * length()) <= most)
                close(others[k], owns[k]);
    }

    Index words_ = 0, count_ = 0, room_ = 0;
    std::optional<Scratch<Word>> codes_;
    std::vector<Place> heads_, links_;
    std::vector<std::uint32_t> slots_;
};

}  // namespace fjlt::pairs
