// Selection among floats by counting, which is vector code and has no branch to mispredict.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "../base/lanes.hpp"

namespace fjlt::ivf {

// Stands for an entry that is not there, since no comparison holds for it.
constexpr float absent = std::numeric_limits<float>::quiet_NaN();

// A multiple of every target's width.
constexpr Index widest_vector = 16;

constexpr Index in_whole_vectors(Index size) { return ceil_div(size, widest_vector) * widest_vector; }

FJLT_INLINE Vec<float> lesser(Vec<float> a, Vec<float> b) { return a < b ? a : b; }
FJLT_INLINE Vec<float> greater(Vec<float> a, Vec<float> b) { return a > b ? a : b; }

// `size` is `in_whole_vectors`, with `absent` for padding.
struct Floats {
    const float* values;
    Index size;

    Index count_up_to(float limit) const {
        IntLanes counts{};
        for (Index at = 0; at < size; at += widest_vector)
            for (int lane = 0; lane < widest_vector; lane += width<float>)
                counts -= load<Vec<float>>(values + at + lane) <= limit;
        return total_of<std::int32_t>(counts);
    }

    // Calls use(place) for each value up to the limit, in order.
    template <class Use>
    FJLT_INLINE void for_each_up_to(float limit, Use&& use) const {
        for (Index first = 0; first < size; first += 64) {
            std::uint64_t places = 0;
            for (Index at = first; at < std::min(size, first + 64); at += width<float>)
                places |= std::uint64_t(negative_lanes(load<Vec<float>>(values + at) <= limit)) << (at - first);
            for (; places; places &= places - 1) use(first + __builtin_ctzll(places));
        }
    }

    // The least and the greatest.
    std::pair<float, float> range() const {
        Vec<float> lows = splat<float>(INFINITY), highs = -lows;
        for (Index at = 0; at < size; at += width<float>) {
            lows = lesser(load<Vec<float>>(values + at), lows);
            highs = greater(load<Vec<float>>(values + at), highs);
        }
        float low = INFINITY, high = -INFINITY;
        for (int lane = 0; lane < width<float>; ++lane) {
            low = std::min(low, lows[lane]);
            high = std::max(high, highs[lane]);
        }
        return {low, high};
    }

    // A limit, at most `greatest`, for the `count` least values. More lie within it if they all but tie with the last.
    FJLT_OUTLINE float limit_for(Index count, float greatest = INFINITY) const {
        constexpr int most_halvings = 48;  // twice the bits of a float
        if (count_up_to(greatest) <= count) return greatest;
        auto [low, high] = range();
        high = std::min(high, greatest);
        for (int halving = 0; halving < most_halvings; ++halving) {
            const float middle = 0.5f * low + 0.5f * high;
            if (!(low < middle && middle < high)) break;
            const Index within = count_up_to(middle);
            if (within == count) return middle;
            low = within < count ? middle : low;
            high = within < count ? high : middle;
        }
        return high;
    }
};

}  // namespace fjlt::ivf
