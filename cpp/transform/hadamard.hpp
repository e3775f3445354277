// The Walsh-Hadamard butterflies. Every path combines index bits from the lowest to the highest
// and scales last, so radix, vector width, layout and threads never change a result's bits.
#pragma once

#include <algorithm>
#include <functional>

#include "../base/signs.hpp"
#include "../base/threads.hpp"

namespace fjlt {

// Rows of `lanes` adjacent entries, transformed down each lane. One lane with stride 1 is a plain vector.
template <class T>
struct Panel {
    T* data;
    Index stride;

    T* row(Index i) const { return data + i * stride; }
    Panel from(Index i) const { return {row(i), stride}; }
    operator Panel<const T>() const { return {data, stride}; }
};

// Input that will be needed next. The passes fetch it a little at a time, so that memory
// stays busy while they compute.
struct Lookahead {
    const char* next = nullptr;
    const char* end = nullptr;
    bool at_leisure = false;  // many passes come before it is needed: fetched sooner, it would hold them up

    template <int Lines>
    FJLT_INLINE void fetch() {
        if (next >= end) return;
        if (Lines > 1 && at_leisure) fetch_lines<ceil_div(Lines, 3)>();
        else fetch_lines<Lines>();
    }

    // Without what `earlier` has fetched of it.
    Lookahead resuming(Lookahead earlier) const { return {next < earlier.next && earlier.next <= end ? earlier.next : next, end}; }

    // The next lines, for the caller to fetch; `cached` if there are no more.
    template <int Lines>
    FJLT_INLINE const char* take(const void* cached) {
        return next < end ? std::exchange(next, next + Lines * cache_line) : static_cast<const char*>(cached);
    }

    template <int Lines>
    FJLT_INLINE void fetch_lines() {
        FJLT_UNROLL for (int line = 0; line < Lines; ++line) __builtin_prefetch(next + line * cache_line, 0, 2);
        next += Lines * cache_line;
    }
};

// Shorter arrays are likely to be in some cache already, where fetching ahead only costs.
constexpr Index beyond_cache_entries = Index(1) << 22;

namespace detail {

constexpr Index level1_bytes = 16 << 10;

// A third of what one step of a pass works on: a block takes about three passes.
template <int Radix>
constexpr int lines_to_fetch = ceil_div(Radix * FJLT_VECTOR_BYTES, 3 * cache_line);

template <int Radix, class V, class Minus>
FJLT_INLINE void butterflies(V* v, const Minus& subtract) {
    if constexpr (Radix > 1) {
        butterflies<Radix / 2>(v, subtract);
        butterflies<Radix / 2>(v + Radix / 2, subtract);
        FJLT_UNROLL for (int i = 0; i < Radix / 2; ++i) {
            const V low = v[i], high = v[i + Radix / 2];
            v[i] = low + high;
            v[i + Radix / 2] = subtract(low, high);
        }
    }
}

template <int Limit = 16, class Body>
FJLT_INLINE void with_radix(Index radix, Body&& body) {
    if (Limit == 1 || radix == Limit) body(std::integral_constant<int, Limit>{});
    else if constexpr (Limit > 1) with_radix<Limit / 2>(radix, body);
}

template <class Body>
FJLT_INLINE void with_flag(bool flag, Body&& body) {
    if (flag) body(std::true_type{});
    else body(std::false_type{});
}

// Signs and the lowest index bits of plain vectors: within each register, then across Radix of them.
template <int Radix, bool Signed, class T>
FJLT_OUTLINE void first_pass(const T* in, T* out, Index total, Signs signs, T scale, Lookahead& lookahead) {
    const bool scaled = scale != 1;
    constexpr int step = Radix * width<T>;
    const std::minus<> subtract;  // the lanes keep the multiply-add pipes busy enough
    Lookahead ahead = lookahead;
    for (Index start = 0; start < total; start += step) {
        const Signs here = Signed ? (signs + start).at_multiple_of<step>() : signs;
        Vec<T> v[Radix];
        FJLT_UNROLL for (int i = 0; i < Radix; ++i) {
            v[i] = load<Vec<T>>(in + start + i * width<T>);
            v[i] = hadamard_lanes<T>(Signed ? here.times<T>(v[i], i * width<T>) : v[i]);
        }
        butterflies<Radix>(v, subtract);
        if (scaled) {
            FJLT_UNROLL for (int i = 0; i < Radix; ++i) v[i] *= scale;
        }
        FJLT_UNROLL for (int i = 0; i < Radix; ++i) store(out + start + i * width<T>, v[i]);
        ahead.fetch<lines_to_fetch<Radix>>();
    }
    lookahead = ahead;
}

template <int Radix, class V, class T>
FJLT_INLINE void column_in_place(T* top, Index gap, bool scaled, T scale, const Subtract<T>& subtract) {
    V v[Radix];
    FJLT_UNROLL for (int i = 0; i < Radix; ++i) v[i] = load<V>(top + i * gap);
    butterflies<Radix>(v, subtract);
    if (scaled) {
        FJLT_UNROLL for (int i = 0; i < Radix; ++i) v[i] *= scale;
    }
    FJLT_UNROLL for (int i = 0; i < Radix; ++i) store(top + i * gap, v[i]);
}

// What the widest first pass combines.
template <class T>
constexpr Index first_span = 16 * width<T>;

// Butterflies across Radix rows, `gap` apart, of `count` adjacent entries that fill whole vectors.
// Where the gap is known to be `Vectors`, the rows need no registers for their addresses.
template <int Radix, int Vectors, class T>
FJLT_OUTLINE void pass(T* data, Index gap, Index count, T scale, Lookahead& lookahead) {
    const Subtract<T> subtract;
    const bool scaled = scale != 1;
    Lookahead ahead = lookahead;
    for (T* const end = data + count; data < end; data += width<T>) {
        column_in_place<Radix, Vec<T>>(data, Vectors ? Vectors * width<T> : gap, scaled, scale, subtract);
        ahead.fetch<lines_to_fetch<Radix>>();
    }
    lookahead = ahead;
}

template <int Radix, class T>
FJLT_OUTLINE void scalar_pass(T* data, Index gap, Index count, T scale) {
    for (Index at = 0; at < count; ++at) {
        column_in_place<Radix, T>(data + at, gap, true, scale, {});
        FJLT_KEEP_SCALAR();
    }
}

template <class T>
using Pass = void (*)(T* data, Index gap, Index count, T scale, Lookahead&);

// The radix is 4, 8 or 16.
template <class T>
Pass<T> pass_of(Index radix, Index gap) {
    static constexpr Pass<T> passes[][3] = {{pass<4, 0, T>, pass<4, 8, T>, pass<4, 16, T>},
                                            {pass<8, 0, T>, pass<8, 8, T>, pass<8, 16, T>},
                                            {pass<16, 0, T>, pass<16, 8, T>, pass<16, 16, T>}};
    return passes[std::size_t(radix) / 8][gap == 8 * width<T> ? 1 : gap == 16 * width<T> ? 2 : 0];
}

// Signs and the lowest row-index bits of a panel.
template <int Radix, class T>
FJLT_OUTLINE void first_panel_pass(Panel<const T> in, Panel<T> out, Index rows, Index lanes, Signs signs, T scale) {
    const Subtract<T> subtract;
    // Short rows far apart defeat the processor's own prefetching.
    const bool scattered = in.stride != lanes && lanes * sizeof(T) <= 8 * cache_line;
    for (Index start = 0; start < rows; start += Radix) {
        T sign[Radix];
        FJLT_UNROLL for (int i = 0; i < Radix; ++i) sign[i] = signs ? signs.one<T>(start + i) : 1;
        auto mixed = [&](auto* v, Index at) __attribute__((always_inline)) {
            FJLT_UNROLL for (int i = 0; i < Radix; ++i) v[i] = load<std::decay_t<decltype(*v)>>(in.row(start + i) + at) * sign[i];
            butterflies<Radix>(v, subtract);
        };
        auto put = [&](const auto* v, Index at) __attribute__((always_inline)) {
            FJLT_UNROLL for (int i = 0; i < Radix; ++i) store(out.row(start + i) + at, v[i] * scale);
        };
        if (scattered && start + 2 * Radix <= rows)
            for (int i = Radix; i < 2 * Radix; ++i)
                for (Index at = 0; at < lanes; at += cache_line / sizeof(T)) __builtin_prefetch(in.row(start + i) + at, 0, 2);
        if (lanes < width<T>) {
            for (Index at = 0; at < lanes; ++at) {
                T v[Radix];
                mixed(v, at), put(v, at);
                FJLT_KEEP_SCALAR();
            }
            continue;
        }
        // The last vector may overlap the one before it, so both are read before either is written.
        Vec<T> v[Radix], last[Radix];
        const Index last_at = lanes - width<T>;
        Index at = 0;
        for (; at + width<T> <= last_at; at += width<T>) mixed(v, at), put(v, at);
        mixed(last, last_at);
        if (at < last_at) mixed(v, at), put(v, at);
        put(last, last_at);
    }
}

// The entries to take singly so that the rest of a long run is aligned: NumPy aligns to 16 bytes only.
template <class T>
Index unaligned_head(const T* run, Index count) {
    return count < 128 * width<T> ? 0 : -reinterpret_cast<std::uintptr_t>(run) % FJLT_VECTOR_BYTES / sizeof(T);
}

// Combines `radix` transformed parts of `part` rows each, for the rows [begin, end) of a part.
template <class T>
FJLT_OUTLINE void combine(Panel<T> panel, Index lanes, Index radix, Index part, Index begin, Index end, T scale, Lookahead& ahead) {
    const auto singly = radix == 4 ? scalar_pass<4, T> : radix == 8 ? scalar_pass<8, T> : scalar_pass<16, T>;
    const Index run = panel.stride == lanes ? end - begin : 1, count = run * lanes, gap = part * panel.stride;
    const Pass<T> vectors = pass_of<T>(radix, gap);
    for (Index row = begin; row < end; row += run) {
        T* const data = panel.row(row);
        const Index head = unaligned_head(data, count), tail = (count - head) & (width<T> - 1);
        if (head) singly(data, gap, head, scale);
        vectors(data + head, gap, count - head - tail, scale, ahead);
        if (tail) singly(data + count - tail, gap, tail, scale);
    }
}

// Radix 16 saves a pass, but only at short gaps: sixteen rows 4096 bytes apart share one cache set.
inline Index last_radix(Index units, bool plain) {
    if (plain) return units == 32 ? 4 : units <= 256 ? units / 16 : 8;
    return units <= 32 ? 4 : 8;
}

}  // namespace detail

// out = scale * H * signs * in, with H unnormalised, on each block of n of the `total` rows. `in` may be `out`.
template <class T>
FJLT_OUTLINE void hadamard(Panel<const T> in, Panel<T> out, Index lanes, Index n, Index total, Signs signs, T scale, Lookahead& ahead) {
    using namespace detail;
    const bool plain = lanes == 1 && in.stride == 1 && out.stride == 1 && n >= width<T> && (signs.first & (n - 1)) == 0;
    const Index units = plain ? n / width<T> : n;
    if (plain && units <= 16) {
        with_radix(units, [&](auto r) {
            with_flag(bool(signs), [&](auto is_signed) { first_pass<r, is_signed>(in.data, out.data, total, signs, scale, ahead); });
        });
    } else if (!plain && units <= 8) {
        with_radix<8>(units, [&](auto r) { first_panel_pass<r>(in, out, total, lanes, signs, scale); });
    } else {
        // Depth first: finish what fits in the nearest cache before moving on.
        const Index radix = last_radix(units, plain), part = n >> log2_exact(radix);
        const Index fitting = (lanes == 1 ? level1_bytes : level1_bytes / lanes) / Index(sizeof(T)) >> log2_exact(n);
        const Index chunk = n * std::max<Index>(fitting, 1);
        for (Index start = 0; start < total; start += chunk) {
            const Index end = std::min(total, start + chunk);
            hadamard(in.from(start), out.from(start), lanes, part, end - start, signs + start, T(1), ahead);
            for (Index block = start; block < end; block += n) combine(out.from(block), lanes, radix, part, 0, part, scale, ahead);
        }
    }
}

// One long block, shared among threads and open to interruption.
template <class T>
FJLT_OUTLINE void hadamard_long(Panel<const T> in, Panel<T> out, Index lanes, Index n, Signs signs, T scale, const Threads& threads) {
    constexpr Index most_entries_per_task = Index(1) << 22;
    Index part = n;
    while (part >= 8 && (n / part < threads.count || part * lanes > most_entries_per_task)) part /= 8;
    parallel_for(n / part, threads, [&](Index task, int) {
        const Index start = task * part;
        Lookahead ahead;
        if (lanes == 1 && in.stride == 1 && n >= beyond_cache_entries)
            ahead = {reinterpret_cast<const char*>(in.row(start)) + detail::level1_bytes, reinterpret_cast<const char*>(in.row(start + part))};
        hadamard(in.from(start), out.from(start), lanes, part, part, signs + start, part == n ? scale : T(1), ahead);
    });
    for (; part < n; part *= 8) {
        const Index grain = std::min(part, lanes == 1 ? Index(1) << 13 : Index(1) << 4), pieces = part / grain;
        parallel_for(n / (8 * grain), threads, [&](Index task, int) {
            Lookahead none;
            const Index begin = task % pieces * grain;
            detail::combine(out.from(task / pieces * 8 * part), lanes, 8, part, begin, begin + grain,
                            8 * part == n ? scale : T(1), none);
        });
    }
}

}  // namespace fjlt
