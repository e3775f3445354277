// Users' rows of any element type: their true distance to a query, and their place in the frame of the codes.
#pragma once

#include "../base/arrays.hpp"
#include "lanes.hpp"

namespace fjlt {

// A point is a row times its weight. A weight of zero stands for a unit vector orthogonal to all others.
struct Rows {
    const char* data;
    Element element;
    Index count, d, row_step, step;
    const double* weights;  // may be null

    static Rows of(const Array& array, const double* weights = nullptr) {
        require(array.axes == 2 && array.element != Element::unsupported, "expected a matrix of real numbers");
        return {array.data, array.element, array.shape[0], array.shape[1], array.strides[0], array.strides[1], weights};
    }

    const char* entry(Index row, Index column) const { return data + row * row_step + column * step; }
    double weight(Index row) const { return weights ? weights[row] : 1; }

    bool holds_packed_floats(Index row) const {
        return element == Element::f32 && step == 4 && reinterpret_cast<std::uintptr_t>(entry(row, 0)) % 4 == 0;
    }

    __attribute__((noinline)) void read(Index row, Index start, Index length, double* __restrict to) const {
        const char* __restrict from = entry(row, start);
        with_element(element, [&, gap = step](auto zero) {
            using S = decltype(zero);
            if (gap == sizeof(S) && (sizeof(S) < 4 || std::is_floating_point_v<S>))
                convert_packed<S>(from, length, to);
            else
                for (Index i = 0; i < length; ++i) to[i] = double(read_unaligned<S>(from + i * gap));
        });
    }

    void prefetch(Index row, Index start, Index length) const {
        const Index bytes = std::min<Index>(step, 8) * length;
        for (Index at = 0; at < bytes; at += cache_line) __builtin_prefetch(entry(row, start) + at, 0, 2);
    }
};

namespace detail {

constexpr Index row_span = 128;

template <bool Inner, class S>
FJLT_INLINE double span_distance(const S* values, double weight, const double* query, Index count) {
    using V = Vec<double>;
    V sums[2] = {};
    Index at = 0;
    for (; at + 2 * width<double> <= count; at += 2 * width<double>)
        for (int i = 0; i < 2; ++i) {
            V value{};
            for (int lane = 0; lane < width<double>; ++lane) value[lane] = values[at + i * width<double> + lane];
            const V q = load<V>(query + at + i * width<double>), gap = value * weight - q;
            sums[i] = Inner ? multiply_add(value, q, sums[i]) : multiply_add(gap, gap, sums[i]);
        }
    double total = total_of<double>(sums[0] + sums[1]);
    _Pragma("GCC unroll 1") for (; at < count; ++at) {
        const double gap = values[at] * weight - query[at];
        total += Inner ? values[at] * query[at] : gap * gap;
    }
    return Inner ? -total : total;
}

}  // namespace detail

// The squared distance, or minus the inner product. It may stop early, with any value above `limit`.
// Meanwhile it fetches row `later` of `upcoming`.
__attribute__((noinline)) inline double true_distance(const Rows& rows, Index row, const double* query, bool inner,
                                                      double limit, const Rows& upcoming, Index later) {
    using namespace detail;
    const double weight = rows.weight(row);
    const bool floats = rows.holds_packed_floats(row);
    double total = weight == 0;
    for (Index start = 0; start < rows.d; start += row_span) {
        const Index count = std::min(row_span, rows.d - start);
        upcoming.prefetch(later, start, count);
        if (!inner && total > limit) continue;
        auto add = [&](const auto* values) {
            total += inner ? span_distance<true>(values, weight, query + start, count)
                           : span_distance<false>(values, weight, query + start, count);
        };
        if (floats) {
            add(reinterpret_cast<const float*>(rows.entry(row, start)));
        } else {
            double values[row_span];
            rows.read(row, start, count, values);
            add(values);
        }
    }
    return total;
}

// Brings points near the origin, where single precision loses least, and pads them with zeros to `length`.
struct Frame {
    const double* centre;  // may be null
    double scale;
    Index length;

    void place(const double* values, double weight, Index start, Index count, float* __restrict to) const {
        const double* __restrict from = centre;
        const double factor = scale;
        if (from)
            for (Index i = 0; i < count; ++i) to[start + i] = float((values[i] * weight - from[start + i]) * factor);
        else
            for (Index i = 0; i < count; ++i) to[start + i] = float(values[i] * weight * factor);
    }

    __attribute__((noinline)) void place(const Rows& rows, Index row, float* to) const {
        for (Index start = 0; start < rows.d; start += detail::row_span) {
            const Index count = std::min(detail::row_span, rows.d - start);
            double values[detail::row_span];
            rows.prefetch(std::min(row + 2, rows.count - 1), start, count);
            rows.read(row, start, count, values);
            place(values, rows.weight(row), start, count, to);
        }
        std::fill(to + rows.d, to + length, 0.0f);
    }
};

}  // namespace fjlt
