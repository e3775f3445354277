// Users' rows, dense of any element type or sparse, and the frame in which single precision serves them best.
#pragma once

#include <optional>

#include "../base/arrays.hpp"
#include "../base/lanes.hpp"

namespace fjlt {

// Entries of a dense row that are read and converted at a time.
constexpr Index row_span = 128;

// A CSR matrix of either precision and either width of index. Each row's columns are sorted and distinct.
struct AnyCsr {
    const void *row_starts, *columns, *values;
    Index rows, entries;
    bool wide_values, wide_indices;

    template <class T, class I>
    static AnyCsr of(const Csr<T, I>& csr) {
        return {csr.row_starts, csr.columns, csr.values, csr.rows, csr.entries, sizeof(T) == 8, sizeof(I) == 8};
    }

    // Calls body(the matrix as a Csr).
    template <class Body>
    FJLT_INLINE auto visit(Body&& body) const {
        if (wide_values) return wide_indices ? body(as<double, std::int64_t>()) : body(as<double, std::int32_t>());
        return wide_indices ? body(as<float, std::int64_t>()) : body(as<float, std::int32_t>());
    }

  private:
    template <class T, class I>
    Csr<T, I> as() const {
        return {static_cast<const I*>(row_starts), static_cast<const I*>(columns), static_cast<const T*>(values), rows,
                entries};
    }
};

// A *point* is a row, less its mean, times its weight. A weight of zero marks a row that has no direction.
struct Rows {
    const char* data;
    Element element;
    Index count, d, row_step, step;
    const double* weights = nullptr;
    const double* means = nullptr;
    std::optional<AnyCsr> sparse = {};  // in place of `data`

    static Rows of(const Array& array, const double* weights = nullptr) {
        require(array.axes == 2 && array.element != Element::unsupported, "expected a matrix of real numbers");
        return {array.data, array.element, array.shape[0], array.shape[1], array.strides[0], array.strides[1], weights};
    }

    static Rows of(const AnyCsr& csr, Index d, const double* weights = nullptr) {
        return {nullptr, Element::unsupported, csr.rows, d, 0, 0, weights, nullptr, csr};
    }

    const char* entry(Index row, Index column) const { return data + row * row_step + column * step; }
    double weight(Index row) const { return weights ? weights[row] : 1; }
    Index entries_per_row() const { return sparse ? sparse->entries / (count + 1) : d; }

    // Whether the row can be used where it lies, without `read`.
    bool holds_packed_floats(Index row) const {
        const bool aligned = reinterpret_cast<std::uintptr_t>(entry(row, 0)) % 4 == 0;
        return element == Element::f32 && step == 4 && aligned && !means;
    }

    // Part of a dense row, less its mean. The weight is left to the caller.
    FJLT_OUTLINE void read(Index row, Index start, Index length, double* __restrict to) const {
        const char* __restrict from = entry(row, start);
        with_element(element, [&, gap = step](auto zero) {
            using S = decltype(zero);
            if (gap == sizeof(S) && (sizeof(S) < 4 || std::is_floating_point_v<S>))
                convert_packed<S>(from, length, to);
            else
                for (Index i = 0; i < length; ++i) to[i] = double(read_unaligned<S>(from + i * gap));
        });
        if (!means) return;
        const double mean = means[row];
        for (Index i = 0; i < length; ++i) to[i] -= mean;
    }

    // Does nothing for sparse rows.
    void prefetch(Index row, Index start, Index length) const {
        const Index bytes = std::min<Index>(step, 8) * length;
        for (Index at = 0; at < bytes; at += cache_line) __builtin_prefetch(entry(row, start) + at, 0, 2);
    }
};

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

    FJLT_OUTLINE void place(const Rows& rows, Index row, float* to) const {
        for (Index start = 0; start < rows.d; start += row_span) {
            const Index count = std::min(row_span, rows.d - start);
            double values[row_span];
            rows.prefetch(std::min(row + 2, rows.count - 1), start, count);
            rows.read(row, start, count, values);
            place(values, rows.weight(row), start, count, to);
        }
        std::fill(to + rows.d, to + length, 0.0f);
    }
};

}  // namespace fjlt
