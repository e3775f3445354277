// The arguments that the bindings of distances share: rows, hidden points, and tables of results.
#pragma once

#include <nanobind/stl/string_view.h>

#include <list>

#include "../distance/metric.hpp"
#include "../distance/rows.hpp"
#include "../distance/top_n.hpp"
#include "python.hpp"

namespace fjlt {

// Keeps Python's arrays alive for as long as the views that it has made of them.
class HeldArrays {
  public:
    // `Rows.arrays`: (matrix, weights, means), or (row starts, columns, values, d, weights). Weights and means may be
    // empty.
    Rows rows(nb::handle arrays) {
        require(nb::isinstance<nb::tuple>(arrays) && (nb::len(arrays) == 3 || nb::len(arrays) == 5),
                "expected the arrays of dense or of sparse rows");
        const auto item = [&](int at) { return nb::handle(PyTuple_GetItem(arrays.ptr(), at)); };
        if (nb::len(arrays) == 5) {
            const AnyCsr matrix = csr(vector(item(0)), vector(item(1)), vector(item(2)));
            return Rows::of(matrix, nb::cast<Index>(item(3)), one_for_each(item(4), matrix.rows));
        }
        Rows rows = Rows::of(buffers_.emplace_back(item(0), false));
        rows.weights = one_for_each(item(1), rows.count);
        rows.means = one_for_each(item(2), rows.count);
        return rows;
    }

    Rows dense_rows(nb::handle arrays) {
        const Rows found = rows(arrays);
        require(!found.sparse, "expected dense rows");
        return found;
    }

    // None, a flag for each point, or a pair: such flags or None, and a rising list of further points.
    Hidden hidden(nb::handle given) {
        const bool pair = nb::isinstance<nb::tuple>(given);
        require(!pair || nb::len(given) == 2, "expected flags and a list of points");
        Hidden hidden;
        if (const nb::handle flags = pair ? PyTuple_GetItem(given.ptr(), 0) : given; !flags.is_none()) {
            const Buffer& array = vector(flags);
            require(array.element == Element::boolean, "expected a flag for each point");
            hidden.flags = reinterpret_cast<const std::uint8_t*>(array.data);
            hidden.flagged = array.shape[0];
        }
        if (pair) {
            const Buffer& array = vector(PyTuple_GetItem(given.ptr(), 1));
            require(array.element == Element::i64, "expected a list of points in int64");
            hidden.list = reinterpret_cast<const Index*>(array.data);
            hidden.listed = array.shape[0];
        }
        return hidden;
    }

  private:
    const Buffer& vector(nb::handle object) {
        const Buffer& array = buffers_.emplace_back(object, false);
        require(array.axes == 1, "expected a vector");
        const Index length = array.shape[0], bytes = array.item_bytes();
        const bool adjacent = length <= 1 || array.strides[0] == bytes;
        const bool aligned = length == 0 || (bytes > 0 && reinterpret_cast<std::uintptr_t>(array.data) % bytes == 0);
        require(adjacent && aligned, "expected a vector whose entries are adjacent and aligned");
        return array;
    }

    // Null for an empty array.
    const double* one_for_each(nb::handle object, Index rows) {
        const Buffer& array = vector(object);
        if (array.shape[0] == 0) return nullptr;
        require(array.element == Element::f64 && array.shape[0] == rows, "each row needs a weight and a mean, or none");
        return reinterpret_cast<const double*>(array.data);
    }

    static AnyCsr csr(const Buffer& starts, const Buffer& columns, const Buffer& values) {
        const bool wide_indices = starts.element == Element::i64, wide_values = values.element == Element::f64;
        require((wide_indices || starts.element == Element::i32) && columns.element == starts.element &&
                    (wide_values || values.element == Element::f32),
                "the sparse matrix has arrays of other types");
        require(starts.shape[0] >= 1 && columns.shape[0] == values.shape[0],
                "the sparse matrix is damaged: its arrays differ in length");
        return {starts.data,     columns.data, values.data, starts.shape[0] - 1,
                values.shape[0], wide_values,  wide_indices};
    }

    std::list<Buffer> buffers_;
};

// That the kernel of `metric` can measure a row of `a` with one of `b`.
inline void require_alike(Metric metric, const Rows& a, const Rows& b) {
    require(a.d == b.d && bool(a.sparse) == bool(b.sparse), "the two sets of rows do not match");
    const auto is_packed = [](const Rows& rows) {
        return rows.element == Element::u8 && (rows.step == 1 || rows.d < 2);
    };
    require(!is_of_bits(metric) || (is_packed(a) && is_packed(b)), "expected rows of packed bits");
}

template <class Id>
Results<Id> as_results(Packed<double, 2> distances, Packed<Id, 2> points, Index queries) {
    const Index n = distances.shape(1);
    require(n > 0 && has_shape(distances, queries, n) && has_shape(points, queries, n),
            "the results do not match the queries");
    return {distances.data(), points.data(), n};
}

}  // namespace fjlt
