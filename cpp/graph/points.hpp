// The points of a neighbour graph: the user's rows, which give true distances, and records, which give estimates.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "../base/threads.hpp"
#include "../search/rows.hpp"

namespace fjlt::graph {

using Id = std::uint32_t;
using Words = Vec<std::uint32_t>;

constexpr Id nobody = ~Id(0);
constexpr int lanes = width<float>;
constexpr float infinity = std::numeric_limits<float>::infinity();

// A record is a header and then a code, of one signed byte for each rotated coordinate. `step` times the code is
// within `error` of the point, and has the squared length `square`. Packed bits are their own code; a sparse row's
// code is its unit vector, kept beside the records.
struct Header {
    float square, step, error;
    std::int32_t sum;  // of the bytes
};
constexpr Index header_words = sizeof(Header) / 4;

// The greatest size of a byte. With one side shifted to be unsigned, two products must fit in 16 bits: 2 · 180 · 90.
constexpr int top_level = 90;

enum class Storage { dense, bits, sparse };

struct Points {
    Storage storage;
    bool inner;    // a "distance" is minus the inner product; otherwise it is squared, or counts bits
    double scale;  // of the records, relative to the rows
    Index count, record_words;
    const std::uint32_t* records;  // a vector may be read from any word of them
    Rows rows;                     // if sparse, only `d` and the weights count
    Csr<double, Index> sparse;
    const float* sparse_units;

    const std::uint32_t* record(Id point) const { return records + point * record_words; }
    Header header(Id point) const { return read_unaligned<Header>(reinterpret_cast<const char*>(record(point))); }

    void prefetch(Id point) const {
        const char* from = reinterpret_cast<const char*>(record(point));
        for (Index at = 0; at < 4 * record_words; at += cache_line) __builtin_prefetch(from + at, 0, 2);
        __builtin_prefetch(from + 4 * record_words - 1, 0, 2);
    }

    // A true distance in the units of the estimates.
    float as_estimate(double distance) const { return float(std::clamp(distance * scale * scale, -1e38, 1e38)); }
};

// Measures true distances from one point.
class Ruler {
  public:
    explicit Ruler(const Points& points)
        : points_(points), row_(points.storage == Storage::dense ? points.rows.d : 0) {}

    // It may stop early, with any value above `limit`. Meanwhile it fetches the row of `later`.
    FJLT_OUTLINE double operator()(Id from, Id to, Id later, double limit = infinity) {
        const Rows& rows = points_.rows;
        if (points_.storage == Storage::bits) return differing_bits(from, to);
        // A weight of zero stands for a unit vector orthogonal to all others.
        const double weight = rows.weight(from), beside = weight == 0;
        if (points_.storage == Storage::sparse) return sparse_distance(from, to) + beside + (rows.weight(to) == 0);
        if (from != held_) {
            rows.read(held_ = from, 0, rows.d, row_.data());
            for (double& value : row_) value *= weight;
        }
        return true_distance(rows, to, row_.data(), points_.inner, limit, rows, later) + beside;
    }

  private:
    double differing_bits(Id a, Id b) const {
        Index total = 0;
        for (Index at = header_words; at < points_.record_words; ++at) {
            FJLT_KEEP_SCALAR();
            total += __builtin_popcount(points_.record(a)[at] ^ points_.record(b)[at]);
        }
        return double(total);
    }

    double sparse_distance(Id a, Id b) const {
        const auto& csr = points_.sparse;
        const double a_weight = points_.rows.weight(a), b_weight = points_.rows.weight(b);
        auto [i, i_end] = csr.row(a);
        auto [j, j_end] = csr.row(b);
        double sum = 0;
        while (i < i_end || j < j_end) {
            const bool in_a = j == j_end || (i < i_end && csr.columns[i] <= csr.columns[j]);
            const bool in_b = !in_a || (j < j_end && csr.columns[j] == csr.columns[i]);
            const double x = in_a ? csr.values[i] * a_weight : 0, y = in_b ? csr.values[j] * b_weight : 0;
            sum += points_.inner ? -x * y : (x - y) * (x - y);
            i += in_a, j += in_b;
        }
        return sum;
    }

    const Points& points_;
    std::vector<double> row_;
    Id held_ = nobody;
};

}  // namespace fjlt::graph
