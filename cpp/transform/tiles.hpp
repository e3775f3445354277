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

namespace detail {

template <class S, class T>
FJLT_OUTLINE void read_run(const char* __restrict from, Index step, Index count, T* __restrict to) {
    if (step == sizeof(S)) return convert_packed<S>(from, count, to);
    for (Index i = 0; i < count; ++i) {
        to[i] = T(read_unaligned<S>(from + i * step));
        FJLT_KEEP_SCALAR();
    }
}

template <class T>
using ReadRun = void (*)(const char* from, Index step, Index count, T* to);

// Transposes a square of width<T> entries a side, whose rows are the given numbers of entries apart.
template <class T>
FJLT_OUTLINE void copy_transposed(const T* from, Index from_stride, T* to, Index to_stride) {
    Vec<T> v[width<T>];
    FJLT_UNROLL for (int i = 0; i < width<T>; ++i) v[i] = load<Vec<T>>(from + i * from_stride);
    transpose_square<T>(v);
    FJLT_UNROLL for (int i = 0; i < width<T>; ++i) store(to + i * to_stride, v[i]);
}

// This many entries of width<T> vectors stay in cache while they are transposed.
constexpr Index piece_entries = 128;

template <class T>
FJLT_OUTLINE void read_lanes(ReadRun<T> read, Index entry_bytes, Strip strip, Index count, T* to, Index lanes) {
    if (strip.live < lanes) std::fill_n(to, count * lanes, T(0));
    if (strip.lane_step == entry_bytes || count < width<T>) {
        constexpr Index rows_ahead = 8;
        for (Index i = 0; i < count; ++i) {
            const char* from = strip.data + i * strip.step;
            if (i + rows_ahead < count)
                for (Index at = 0; at < strip.live * entry_bytes; at += cache_line)
                    __builtin_prefetch(from + rows_ahead * strip.step + at, 0, 2);
            read(from, strip.lane_step, strip.live, to + i * lanes);
        }
        return;
    }
    alignas(cache_line) T piece[width<T>][piece_entries];
    const Index length = std::min(count, piece_entries);
    for (Index first = 0; first < strip.live; first += width<T>) {
        const Index live = std::min<Index>(width<T>, strip.live - first);
        if (live < width<T>) std::memset(piece, 0, sizeof piece);
        // The last piece and the last square overlap those before them.
        for (Index next = 0; next < count; next += length) {
            const Index start = std::min(next, count - length);
            for (Index lane = 0; lane < live; ++lane)
                read(strip.data + start * strip.step + (first + lane) * strip.lane_step, strip.step, length, piece[lane]);
            for (Index i = 0; i < length; i += width<T>) {
                const Index at = std::min(i, length - width<T>);
                copy_transposed(&piece[0][at], piece_entries, to + (start + at) * lanes + first, lanes);
            }
        }
    }
}

// Writes scale * signs * from. `signs` start a vector, if there are any.
template <class T>
FJLT_OUTLINE void write_run(const T* from, Index from_step, Index count, T scale, Signs signs, char* to, Index step,
                            FiniteWatch<T>& so_far) {
    FiniteWatch<T> watch = so_far;
    Index i = 0;
    if (from_step == 1 && step == sizeof(T))
        for (; i + width<T> <= count; i += width<T>) {
            Vec<T> v = load<Vec<T>>(from + i) * scale;
            if (signs) v = signs.times<T>(v, i);
            watch.see(v);
            std::memcpy(to + i * sizeof(T), &v, sizeof v);
        }
    for (; i < count; ++i) {
        const T value = from[i * from_step] * (signs ? scale * signs.one<T>(i) : scale);
        watch.see(value);
        std::memcpy(to + i * step, &value, sizeof value);
        FJLT_KEEP_SCALAR();
    }
    so_far = watch;
}

}  // namespace detail

// Here and below, `lanes` is one or a multiple of the vector width.
template <class S, class T>
void read_strip(Strip strip, Index count, T* to, Index lanes) {
    if (lanes == 1) detail::read_run<S>(strip.data, strip.step, count, to);
    else detail::read_lanes<T>(detail::read_run<S, T>, sizeof(S), strip, count, to, lanes);
}

// Writes scale * from, and tells whether all that it wrote is finite.
template <class T>
FJLT_OUTLINE bool write_strip(const T* from, Index lanes, Index count, T scale, Strip strip) {
    using namespace detail;
    FiniteWatch<T> watch;
    if (lanes == 1) {
        write_run(from, 1, count, scale, {}, strip.data, strip.step, watch);
        return watch.all_finite();
    }
    if (strip.lane_step == sizeof(T)) {
        for (Index i = 0; i < count; ++i)
            write_run(from + i * lanes, 1, strip.live, scale, {}, strip.data + i * strip.step, strip.lane_step, watch);
        return watch.all_finite();
    }
    alignas(cache_line) T piece[width<T>][piece_entries];
    for (Index first = 0; first < strip.live; first += width<T>)
        for (Index start = 0; start < count; start += piece_entries) {
            const Index length = std::min(piece_entries, count - start);
            const T* corner = from + start * lanes + first;
            const bool turned = length >= width<T>;
            for (Index i = 0; turned && i < length; i += width<T>) {
                const Index at = std::min(i, length - width<T>);
                copy_transposed(corner + at * lanes, lanes, &piece[0][at], piece_entries);
            }
            for (Index lane = 0; lane < std::min<Index>(width<T>, strip.live - first); ++lane) {
                char* to = strip.data + start * strip.step + (first + lane) * strip.lane_step;
                write_run(turned ? piece[lane] : corner + lane, turned ? 1 : lanes, length, scale, {}, to, strip.step, watch);
            }
        }
    return watch.all_finite();
}

constexpr Index most_bytes_ahead = 128 << 10;  // more would be evicted before its turn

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
    FJLT_OUTLINE Panel<const T> block(Index start, Index count, Index lanes, T* buffer) const {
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

    // As `block` with one lane, for entries that it holds all of.
    FJLT_INLINE const T* packed(Index start, Index count, T* buffer) const {
        const bool in_place = aligned_floats && strip.step == sizeof(T);
        return in_place ? reinterpret_cast<const T*>(strip.data) + (start - first) : block(start, count, 1, buffer).data;
    }

    // What follows the block at `start` in memory.
    Lookahead after(Index start, Index count) const {
        if (!array_end) return {};
        const char* next = strip.data + (std::min(start + count, last) - first) * strip.step;
        return {next, next + std::min({count * strip.step, most_bytes_ahead, Index(array_end - next)})};
    }
};

// One row of a CSR matrix whose columns start at `first`. Its indices are sorted and in range.
template <class T>
struct SparseSource {
    const void* indices;
    bool wide;  // of 64 bits, or else 32
    const T* values;
    Index count, readable;  // of this row, and with those after it
    Index first;

    FJLT_INLINE Index column(Index i) const {
        return first + (wide ? static_cast<const std::int64_t*>(indices)[i] : static_cast<const std::int32_t*>(indices)[i]);
    }

    FJLT_OUTLINE Panel<const T> block(Index start, Index length, T* buffer) const {
        Index at = 0;
        for (Index end = count; at < end;) {
            const Index middle = (at + end) >> 1;
            if (column(middle) < start) at = middle + 1;
            else end = middle;
        }
        if (at == count || column(at) >= start + length) return {nullptr, 0};
        std::fill_n(buffer, length, T(0));
        for (; at < count && std::uint64_t(column(at) - start) < std::uint64_t(length); ++at) buffer[column(at) - start] += values[at];
        return {buffer, 1};
    }
};

// Either kind, so that what reads them is compiled once.
template <class T>
struct Source {
    bool is_sparse;
    DenseSource<T> dense;
    SparseSource<T> sparse;

    Source(const DenseSource<T>& source) : is_sparse(false), dense(source), sparse() {}
    Source(const SparseSource<T>& source) : is_sparse(true), dense(), sparse(source) {}

    Panel<const T> block(Index start, Index count, Index lanes, T* buffer) const {
        return is_sparse ? sparse.block(start, count, buffer) : dense.block(start, count, lanes, buffer);
    }
    Lookahead after(Index start, Index count) const { return is_sparse ? Lookahead{} : dense.after(start, count); }

    // The runs of `length` entries outside which all is zero.
    std::pair<Index, Index> runs(Index length) const {
        if (is_sparse ? !sparse.count : dense.first == dense.last) return {0, 0};
        const Index begin = is_sparse ? sparse.column(0) : dense.first;
        const Index end = is_sparse ? sparse.column(sparse.count - 1) + 1 : dense.last;
        return {begin < length ? 0 : begin / length, end <= length ? 1 : ceil_div(end, length)};
    }
};

}  // namespace fjlt
