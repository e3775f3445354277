// True distances, in double precision. A pair's value has the same bits in either order, and on every instruction set.
#pragma once

#include <vector>

#include "bits.hpp"
#include "metric.hpp"
#include "rows.hpp"

namespace fjlt {

FJLT_INLINE Vec<double> widened(const double* values) { return load<Vec<double>>(values); }

// GCC makes several instructions of the portable form.
FJLT_INLINE Vec<double> widened(const float* values) {
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
    return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(values));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return _mm256_cvtps_pd(_mm_loadu_ps(values));
#else
    Vec<double> wide{};
    for (int lane = 0; lane < width<double>; ++lane) wide[lane] = values[lane];
    return wide;
#endif
}

// The sum of the terms of values * weight and query. It has 16 partial sums, whatever the width of a vector.
template <class Term, class S>
FJLT_INLINE double sum_terms(const S* values, double weight, const double* query, Index count) {
    using V = Vec<double>;
    constexpr int partial_sums = 16;
    constexpr int vectors = partial_sums / width<double>;
    V sums[vectors];
    FJLT_UNROLL
    for (int v = 0; v < vectors; ++v) sums[v] = V{};  // one by one, or GCC clears them in memory
    Index at = 0;
    for (; at + partial_sums <= count; at += partial_sums) {
        FJLT_UNROLL
        for (int v = 0; v < vectors; ++v) {
            const Index first = at + v * width<double>;
            sums[v] += Term::of(widened(values + first) * weight, load<V>(query + first));
        }
    }
    FJLT_UNROLL
    for (int half = vectors / 2; half > 0; half /= 2) {
        FJLT_UNROLL
        for (int v = 0; v < half; ++v) sums[v] += sums[v + half];
    }
    double total = total_of<double>(sums[0]);
    _Pragma("GCC unroll 1") for (; at < count; ++at) total += Term::of(values[at] * weight, query[at]);
    return total;
}

// The value of a dense row and a query that is a point already. It may stop early, with any value above `limit`.
// Meanwhile it fetches row `later` of `upcoming`.
FJLT_OUTLINE inline double dense_value(Metric metric, const Rows& rows, Index row, const double* query, double limit,
                                       const Rows& upcoming, Index later) {
    const double weight = rows.weight(row);
    const bool floats = rows.holds_packed_floats(row);
    const bool only_grows = metric != Metric::inner;
    double total = 0;
    for (Index start = 0; start < rows.d; start += row_span) {
        const Index count = std::min(row_span, rows.d - start);
        upcoming.prefetch(later, start, count);
        if (only_grows && total > limit) continue;
        const auto sum = [&](const auto* values) {
            return with_term(metric, [&](auto term) __attribute__((always_inline)) {
                return sum_terms<decltype(term)>(values, weight, query + start, count);
            });
        };
        if (floats) {
            total += sum(reinterpret_cast<const float*>(rows.entry(row, start)));
        } else {
            double values[row_span];
            rows.read(row, start, count, values);
            total += sum(values);
        }
    }
    return total;
}

// Holds one query, and gives its value with any row of the same kind and width.
class DistanceComputer {
  public:
    explicit DistanceComputer(Metric metric) : metric_(metric) {}

    FJLT_OUTLINE void set_query(const Rows& queries, Index row) {
        if (&queries == queries_ && row == row_) return;
        queries_ = &queries;
        row_ = row;
        if (is_of_bits(metric_)) return;
        if (queries.sparse) {
            queries.sparse->visit([&](auto csr) {
                const auto [begin, end] = csr.row(row);
                columns_.assign(csr.columns + begin, csr.columns + end);
                values_.assign(csr.values + begin, csr.values + end);
            });
        } else {
            values_.resize(queries.d);
            queries.read(row, 0, queries.d, values_.data());
        }
        if (const double weight = queries.weight(row); weight != 1)
            for (double& value : values_) value *= weight;
    }

    // It may stop early, with any value above `limit`. Meanwhile it fetches the row `later`.
    double operator()(const Rows& rows, Index row, Index later, double limit = INFINITY) const {
        if (is_of_bits(metric_)) return bit_value(rows, row);
        if (rows.weight(row) == 0 || queries_->weight(row_) == 0) return value_without_direction;
        if (rows.sparse) return sparse_value(rows, row);
        return dense_value(metric_, rows, row, values_.data(), limit, rows, later);
    }

  private:
    FJLT_OUTLINE double bit_value(const Rows& rows, Index row) const {
        const char* point = rows.entry(row, 0);
        const char* query = queries_->entry(row_, 0);
        const Index differing = differing_bits(point, query, rows.d);
        const Index ones = metric_ == Metric::hamming ? 0 : count_ones(point, rows.d) + count_ones(query, rows.d);
        return value_of_bits<double>(metric_, differing, ones);
    }

    FJLT_OUTLINE double sparse_value(const Rows& rows, Index row) const {
        return rows.sparse->visit([&](auto csr) {
            return with_term(metric_, [&](auto term) { return merge<decltype(term)>(csr, row, rows.weight(row)); });
        });
    }

    // Walks through the columns of either row, in order. Factors of 0 and 1 stand for branches, which would mispredict.
    template <class Term, class T, class I>
    double merge(const Csr<T, I>& csr, Index row, double weight) const {
        auto [i, i_end] = csr.row(row);
        const Index j_end = columns_.size();
        Index j = 0;
        double total = 0;
        while (i < i_end && j < j_end) {
            const bool in_point = csr.columns[i] <= columns_[j];
            const bool in_query = columns_[j] <= csr.columns[i];
            total += Term::of(csr.values[i] * weight * in_point, values_[j] * in_query);
            i += in_point;
            j += in_query;
        }
        for (; i < i_end; ++i) total += Term::of(csr.values[i] * weight, 0.0);
        for (; j < j_end; ++j) total += Term::of(0.0, values_[j]);
        return total;
    }

    Metric metric_;
    const Rows* queries_ = nullptr;
    Index row_ = 0;
    std::vector<double> values_;
    std::vector<Index> columns_;  // of a sparse query
};

}  // namespace fjlt
