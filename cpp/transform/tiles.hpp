// Moves blocks between users' arrays and scratch, converting on the way.
#pragma once

#include "../base/arrays.hpp"
#include "hadamard.hpp"

namespace fjlt {

// A few vectors of a strided array, side by side.
struct Strip {
    char* data;
    Index step, lane_step;  // bytes to a vector's next entry, and to the next vector
    Index live;             // vectors present; further lanes read as zero
};

// Entries in a square of this side stay in cache while it is transposed.
constexpr Index transpose_side = 16;

template <class S, class T>
void read_strip(Strip strip, Index count, T* __restrict to, Index lanes) {
    const char* __restrict from = strip.data;
    if (lanes == 1 && strip.step == sizeof(S)) {
        for (Index i = 0; i < count; ++i) to[i] = T(read_unaligned<S>(from + i * sizeof(S)));
        return;
    }
    if (lanes == 1) {
        for (Index i = 0; i < count; ++i) to[i] = T(read_unaligned<S>(from + i * strip.step));
        return;
    }
    if (strip.live < lanes) std::fill_n(to, count * lanes, T(0));
    if (strip.lane_step == sizeof(S)) {
        constexpr Index rows_ahead = 8;
        for (Index i = 0; i < count; ++i, from += strip.step) {
            if (i + rows_ahead < count)
                for (Index at = 0; at < strip.live * Index(sizeof(S)); at += cache_line)
                    __builtin_prefetch(from + rows_ahead * strip.step + at, 0, 2);
            for (Index lane = 0; lane < strip.live; ++lane) to[i * lanes + lane] = T(read_unaligned<S>(from + lane * sizeof(S)));
        }
        return;
    }
    for (Index start = 0; start < count; start += transpose_side)
        for (Index lane = 0; lane < strip.live; ++lane)
            for (Index i = start; i < std::min(count, start + transpose_side); ++i)
                to[i * lanes + lane] = T(read_unaligned<S>(from + i * strip.step + lane * strip.lane_step));
}

// Writes scale * from, and tells whether all that it wrote is finite.
template <class T>
bool write_strip(const T* __restrict from, Index lanes, Index count, T scale, Strip strip) {
    char* __restrict to = strip.data;
    int any_not_finite = 0;
    auto write = [&](char* place, T value) __attribute__((always_inline)) {
        value *= scale;
        any_not_finite |= value - value != 0;
        std::memcpy(place, &value, sizeof value);
    };
    if (lanes == 1 && strip.step == sizeof(T)) {
        for (Index i = 0; i < count; ++i) write(to + i * sizeof(T), from[i]);
    } else if (lanes > 1 && strip.lane_step == sizeof(T)) {
        for (Index i = 0; i < count; ++i)
            for (Index lane = 0; lane < strip.live; ++lane) write(to + i * strip.step + lane * sizeof(T), from[i * lanes + lane]);
    } else {
        for (Index start = 0; start < count; start += transpose_side)
            for (Index lane = 0; lane < strip.live; ++lane)
                for (Index i = start; i < std::min(count, start + transpose_side); ++i)
                    write(to + i * strip.step + lane * strip.lane_step, from[i * lanes + lane]);
    }
    return !any_not_finite;
}

// Holds the entries [first, last) of its vectors; all others are zero.
template <class T>
struct DenseSource {
    Strip strip;
    Element element;
    bool aligned_floats;
    Index first, last;
    const char* array_end = nullptr;  // set where the next vector follows this one in memory

    static DenseSource of_scratch(T* data, Index lanes, Index size) {
        return {{reinterpret_cast<char*>(data), Index(lanes * sizeof(T)), sizeof(T), lanes}, element_of<T>, true, 0, size};
    }

    // The block at `start`: in place where it can be read so, else in `buffer`; null if it is all zero.
    Panel<const T> block(Index start, Index count, Index lanes, T* buffer) const {
        const Index begin = std::max(start, first), end = std::min(start + count, last);
        if (begin >= end) return {nullptr, 0};
        Strip part = strip;
        part.data += (begin - first) * strip.step;
        const bool adjacent = lanes == 1 ? strip.step == sizeof(T) : strip.lane_step == sizeof(T) && strip.live == lanes;
        if (aligned_floats && adjacent && end - begin == count)
            return {reinterpret_cast<const T*>(part.data), strip.step / Index(sizeof(T))};
        std::fill(buffer, buffer + (begin - start) * lanes, T(0));
        with_element(element, [&](auto s) { read_strip<decltype(s)>(part, end - begin, buffer + (begin - start) * lanes, lanes); });
        std::fill(buffer + (end - start) * lanes, buffer + count * lanes, T(0));
        return {buffer, lanes};
    }

    // What follows the block at `start` in memory.
    Lookahead after(Index start, Index count) const {
        if (!array_end) return {};
        constexpr Index most_bytes = 128 << 10;  // more would be evicted before its turn
        const char* next = strip.data + (std::min(start + count, last) - first) * strip.step;
        return {next, next + std::min({count * strip.step, most_bytes, Index(array_end - next)})};
    }
};

// One row of a CSR matrix whose columns start at `first`. Its indices are sorted and in range.
template <class T, class I>
struct SparseSource {
    const I *begin, *end;
    const T* values;
    Index first;

    Panel<const T> block(Index start, Index count, Index, T* buffer) const {
        const I* at = std::lower_bound(begin, end, start - first);
        if (at == end || first + *at >= start + count) return {nullptr, 0};
        std::fill_n(buffer, count, T(0));
        for (; at != end && std::uint64_t(first + *at - start) < std::uint64_t(count); ++at)
            buffer[first + *at - start] += values[at - begin];
        return {buffer, 1};
    }

    Lookahead after(Index, Index) const { return {}; }
};

}  // namespace fjlt
