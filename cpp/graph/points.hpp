// The points of a neighbour graph: the user's rows, which give true distances, and records, which give estimates.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "../base/threads.hpp"
#include "../distance/computer.hpp"

namespace fjlt::graph {

using Id = std::uint32_t;
using Words = Vec<std::uint32_t>;

constexpr Id nobody = ~Id(0);
constexpr int lanes = width<float>;
constexpr float infinity = std::numeric_limits<float>::infinity();

// A record is a header and then a code. The header's `square` is the code's value with the origin, and `error` bounds
// the root of its value with the point. The code is one of these:
// - bytes: one signed byte for each rotated coordinate, to be multiplied by `step`;
// - bits: the packed bits themselves;
// - floats: the coordinates, for a metric that a rotation would change. `step` is their sum;
// - sparse: nothing. The row's values, to be multiplied by `step`, are kept beside the records.
struct Header {
    float square, step, error;
    std::int32_t sum;  // of the bytes
};
constexpr Index header_words = sizeof(Header) / 4;

// The greatest size of a byte. With one side shifted to be unsigned, two products must fit in 16 bits: 2 · 180 · 90.
constexpr int top_level = 90;

enum class Storage { bytes, bits, floats, sparse };

inline Storage storage_for(Metric metric, const Rows& rows) {
    if (rows.sparse) return Storage::sparse;
    if (is_of_bits(metric)) return Storage::bits;
    return metric == Metric::manhattan ? Storage::floats : Storage::bytes;
}

struct Points {
    Metric metric;
    Rows rows;
    double scale;  // of the records' roots of values, relative to the rows'
    Index record_words;
    const std::uint32_t* records;  // a vector may be read from any word of them
    Csr<float, Index> sparse;      // the codes of sparse rows
    Index sparse_columns;
    Storage storage = storage_for(metric, rows);
    bool inner = metric == Metric::inner;
    Index count = rows.count;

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

}  // namespace fjlt::graph
