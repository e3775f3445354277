// The rows that k-means works on, dense or sparse, and the sums of their clusters.
#pragma once

#include <cmath>
#include <vector>

#include "../base/threads.hpp"
#include "../distance/rows.hpp"

namespace fjlt::kmeans {

// Point i is the row picks[i], or without picks the row i.
struct Picks {
    const Index* rows;  // may be null
    Index count;

    Index operator[](Index point) const { return rows ? rows[point] : point; }
};

struct DensePoints {
    Rows rows;
    Picks picks;
    Frame frame;                      // its length is a whole number of vectors
    std::vector<float> float_centre;  // the frame's, if single precision can place a row; or else empty

    DensePoints(Rows rows, Picks picks, Frame frame) : rows(rows), picks(picks), frame(frame) {
        constexpr double widest_scale = 1e20;  // so that neither it nor a difference of entries overflows
        const auto is_float = [](double value) { return std::abs(value) < 1e38 && float(value) == value; };
        if (!rows.weights && 1 / widest_scale < frame.scale && frame.scale < widest_scale &&
            std::all_of(frame.centre, frame.centre + rows.d, is_float))
            float_centre.assign(frame.centre, frame.centre + rows.d);
    }

    Index count() const { return picks.count; }
    Index entries_per_point() const { return rows.d; }

    // The processor follows the rest of a long row by itself.
    void prefetch(Index point, Index start = 0, Index length = 128) const {
        if (point < count() && start < rows.d) rows.prefetch(picks[point], start, std::min(rows.d - start, length));
    }

    // Calls use(column, value) for each entry, in a loop that the compiler can vectorise.
    template <class Use>
    FJLT_INLINE void for_each(Index point, Use&& use) const {
        const Index row = picks[point], d = rows.d;
        const double weight = rows.weight(row);
        if (rows.holds_packed_floats(row)) {
            const float* values = reinterpret_cast<const float*>(rows.entry(row, 0));
            for (Index column = 0; column < d; ++column) use(column, values[column] * weight);
            return;
        }
        double values[row_span];
        for (Index start = 0; start < d; start += row_span) {
            const Index length = std::min(row_span, d - start);
            rows.read(row, start, length, values);
            for (Index i = 0; i < length; ++i) use(start + i, values[i] * weight);
        }
    }

    // The padding of `to` is left as it is.
    template <class T>
    void place(Index point, T* __restrict to) const {
        if (std::is_same_v<T, float> && !float_centre.empty() && rows.holds_packed_floats(picks[point])) {
            const float* values = reinterpret_cast<const float*>(rows.entry(picks[point], 0));
            const float scale = float(frame.scale);
            for (Index column = 0; column < rows.d; ++column)
                to[column] = (values[column] - float_centre[column]) * scale;
            return;
        }
        const double* __restrict origin = frame.centre;
        const double scale = frame.scale;
        for_each(point, [=](Index column, double value) { to[column] = T((value - origin[column]) * scale); });
    }
};

// The frame has a scale and no centre.
struct SparsePoints {
    Rows rows;
    Picks picks;
    Frame frame;

    Index count() const { return picks.count; }
    Index entries_per_point() const { return 1 + rows.entries_per_row(); }
    void prefetch(Index) const {}

    template <class Use>
    FJLT_INLINE void for_each(Index point, Use&& use) const {
        const Index row = picks[point], d = rows.d;
        const double weight = rows.weight(row);
        rows.sparse->visit([&](auto csr) __attribute__((always_inline)) {
            const auto [begin, end] = csr.row(row);
            for (Index at = begin; at < end; ++at) {
                const Index column = csr.columns[at];
                require(0 <= column && column < d, "the sparse matrix is damaged: a column is out of range");
                use(column, csr.values[at] * weight);
            }
        });
    }
};

// One row of doubles for each cluster.
struct CentreRows {
    double* values;
    Index count, d;

    double* operator[](Index cluster) const { return values + cluster * d; }
};

inline double sum_of_squares(const double* values, Index count, double scale = 1) {
    Vec<double> sums{};
    Index at = 0;
    for (; at + width<double> <= count; at += width<double>) {
        const Vec<double> some = load<Vec<double>>(values + at) * scale;
        sums += some * some;
    }
    double total = sum_lanes<double>(sums);
    for (; at < count; ++at) total += (values[at] * scale) * (values[at] * scale);
    return total;
}

// Adds each point, times its weight, to the sum of its cluster. A cluster belongs to one thread, which takes its
// points in order, so the threads do not change the bits.
template <class Points>
void add_to_clusters(const Points& points, const std::int32_t* labels, const double* weights, CentreRows sums,
                     Threads threads) {
    constexpr Index batch = 256, least_shared_entries = 16;  // sums of shorter rows would share cache lines
    threads = threads.limited_by(points.count() * points.entries_per_point());
    const Index owners = points.entries_per_point() < least_shared_entries ? 1 : threads.count;
    parallel_for(owners, threads, [&](Index owner, int thread) {
        const Index first = sums.count * owner / owners, last = sums.count * (owner + 1) / owners;
        for (Index start = 0; start < points.count(); start += batch) {
            Index own[batch], found = 0;
            for (Index point = start; point < std::min(points.count(), start + batch); ++point) {
                own[found] = point;
                found += first <= labels[point] && labels[point] < last;
            }
            for (Index i = 0; i < found; ++i) {
                if (i + 1 < found) points.prefetch(own[i + 1]);
                double* __restrict sum = sums[labels[own[i]]];
                const double weight = weights[own[i]];
                points.for_each(own[i], [=](Index column, double value) { sum[column] += weight * value; });
            }
            if (thread == 0 && start % (batch * batch) == 0) poll_interrupt(threads);
        }
    });
}

}  // namespace fjlt::kmeans
