// FastScan (André, Kermarrec and Le Scouarnec, VLDB 2015):
// four bits of a code index a table of 16 partial sums, by one byte shuffle for many points.
// Codes lie in blocks of 64 points, byte by byte. Point i is at place 4 (i % 16) + i / 16 of its block, so that
// widening the sums puts them in order at any vector width.
#pragma once

#include <algorithm>
#include <cmath>

#include "../base/lanes.hpp"

namespace fjlt {

constexpr Index block_points = 64, table_bytes = 32;  // two tables for each byte of a code
constexpr int queries_together = FJLT_VECTOR_BYTES == 64 ? 4 : 2;

constexpr Index place_in_block(Index point) { return point % 16 * 4 + point / 16; }

// A bit for each point of the block at `first` that lies in [begin, end).
inline std::uint64_t points_within(Index first, Index begin, Index end) {
    const std::uint64_t all = ~std::uint64_t(0);
    return all << std::max<Index>(begin - first, 0) & all >> std::max<Index>(first + block_points - end, 0);
}

// A bit for each point of a block whose value is at most the limit.
FJLT_INLINE std::uint64_t points_up_to(const float* values, float limit) {
    Vec<float> least = load<Vec<float>>(values);
    FJLT_UNROLL
    for (int point = width<float>; point < block_points; point += width<float>) {
        const Vec<float> value = load<Vec<float>>(values + point);
        least = value < least ? value : least;
    }
    if (!negative_lanes(least <= limit)) return 0;  // as for most blocks
    std::uint64_t points = 0;
    FJLT_UNROLL
    for (int point = 0; point < block_points; point += width<float>)
        points |= std::uint64_t(negative_lanes(load<Vec<float>>(values + point) <= limit)) << point;
    return points;
}

// The table sums of `Parts` vectors of a block's places from `first` on, over the codes' bytes from `begin` to `end`.
template <int Queries, int Parts>
FJLT_INLINE void sum_bytes(const std::uint8_t* block, Index first, Index begin, Index end,
                           const std::uint8_t* const* tables, Vec<std::uint32_t> (&sums)[Queries * Parts][4]) {
    using Halves = Vec<std::uint16_t>;
    using Words = Vec<std::uint32_t>;
    constexpr Index ahead = 32 * block_points;
    Halves both[Queries * Parts] = {}, odd[Queries * Parts] = {};
    for (Index byte = begin; byte < end; byte += 2) {
        const std::uint8_t* row = block + byte * block_points + first;
        __builtin_prefetch(row + ahead + first);  // so the passes over a block share out the two later rows
        if (Parts * FJLT_VECTOR_BYTES == block_points) __builtin_prefetch(row + ahead + block_points);
        FJLT_UNROLL
        for (int part = 0; part < Parts; ++part) {
            const ByteLanes a = load<ByteLanes>(row + part * FJLT_VECTOR_BYTES);
            const ByteLanes b = load<ByteLanes>(row + part * FJLT_VECTOR_BYTES + block_points);
            const ByteLanes nibbles[4] = {a & 15, ByteLanes(Halves(a) >> 4) & 15, b & 15,
                                          ByteLanes(Halves(b) >> 4) & 15};
            FJLT_UNROLL
            for (int q = 0; q < Queries; ++q) {
                const std::uint8_t* table = tables[q] + byte * table_bytes;
                const Halves sum = Halves(look_up(table, nibbles[0]) + look_up(table + 16, nibbles[1]) +
                                          (look_up(table + 32, nibbles[2]) + look_up(table + 48, nibbles[3])));
                both[q * Parts + part] += sum;
                odd[q * Parts + part] += sum >> 8;
            }
        }
    }
    FJLT_UNROLL
    for (int i = 0; i < Queries * Parts; ++i) {
        const Words even = Words(both[i] - (odd[i] << 8));
        sums[i][0] = even & 0xffff;
        sums[i][1] = Words(odd[i]) & 0xffff;
        sums[i][2] = even >> 16;
        sums[i][3] = Words(odd[i]) >> 16;
    }
}

// Calls use(query, point, sums) with the table sums of a vector of points. Codes have an even number of bytes,
// and no entry passes 63, so that four can be added within a byte.
template <int Queries, class Use>
FJLT_INLINE void sum_block(const std::uint8_t* block, Index bytes, const std::uint8_t* const* tables, Use&& use) {
    constexpr Index most_bytes = 512;  // before 16 bits overflow
    // One query leaves enough registers for a whole row, which then shares each load of a table.
    constexpr int parts = Queries == 1 && FJLT_VECTOR_BYTES == 32 ? 2 : 1;
    _Pragma("GCC unroll 1") for (Index first = 0; first < block_points; first += parts * FJLT_VECTOR_BYTES) {
        const auto use_all = [&](const auto& sums) __attribute__((always_inline)) {
            FJLT_UNROLL
            for (int i = 0; i < Queries * parts; ++i) {
                const int point = int(first + i % parts * FJLT_VECTOR_BYTES) / 4;
                FJLT_UNROLL
                for (int v = 0; v < 4; ++v) use(i / parts, point + 16 * v, IntLanes(sums[i][v]));
            }
        };
        Vec<std::uint32_t> sums[Queries * parts][4];
        if (__builtin_expect(bytes <= most_bytes, true)) {
            sum_bytes<Queries, parts>(block, first, 0, bytes, tables, sums);
            use_all(sums);
            continue;
        }
        Vec<std::uint32_t> totals[Queries * parts][4] = {};
        for (Index begin = 0; begin < bytes; begin += most_bytes) {
            sum_bytes<Queries, parts>(block, first, begin, std::min(bytes, begin + most_bytes), tables, sums);
            for (int i = 0; i < Queries * parts; ++i)
                for (int v = 0; v < 4; ++v) totals[i][v] += sums[i][v];
        }
        use_all(totals);
    }
}

// <signs, query> is about step * (the sum of the entries) + base, with an error of that variance.
struct TableScale {
    float step, base, variance;
};

// A step of the tables is this many steps of their residuals.
constexpr float residual_steps = 63;

// `residuals`, if given, are second tables of what rounding took from each entry. Their sum then adds to that of the
// entries, over `residual_steps`.
inline TableScale fill_sign_tables(const float* __restrict query, Index length, std::uint8_t* __restrict tables,
                                   std::uint8_t* __restrict residuals = nullptr) {
    float widest = 0;
    for (Index at = 0; at < length; at += 4) {
        const float size =
            (std::abs(query[at]) + std::abs(query[at + 1])) + (std::abs(query[at + 2]) + std::abs(query[at + 3]));
        widest = std::max(widest, size);
    }
    const float step = std::max(2 * widest / 63, 1e-30f), inverse = 1 / step;
    static constexpr float signs[4][16] = {{1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1},
                                           {1, 1, -1, -1, 1, 1, -1, -1, 1, 1, -1, -1, 1, 1, -1, -1},
                                           {1, 1, 1, 1, -1, -1, -1, -1, 1, 1, 1, 1, -1, -1, -1, -1},
                                           {1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1, -1, -1, -1}};
    typedef std::uint8_t Narrow __attribute__((vector_size(width<float>)));
    const auto store_whole_part = [](std::uint8_t* to, Vec<float> values) {
        const IntLanes whole = __builtin_convertvector(values, IntLanes);
        const Narrow bytes = __builtin_convertvector(whole, Narrow);
        std::memcpy(to, &bytes, sizeof bytes);
        return values - __builtin_convertvector(whole, Vec<float>);
    };
    for (Index at = 0; at < length; at += 4)
        for (int entry = 0; entry < 16; entry += width<float>) {
            Vec<float> sum = splat(widest);
            for (int i = 0; i < 4; ++i)
                sum = multiply_add(splat(query[at + i]), load<Vec<float>>(signs[i] + entry), sum);
            const Vec<float> fraction = store_whole_part(tables + 4 * at + entry, sum * inverse + 0.5f);
            if (residuals) store_whole_part(residuals + 4 * at + entry, fraction * residual_steps + 0.5f);
        }
    const float count = float(length / 4);
    const float variance = step * step * count / 12;
    if (!residuals) return {step, -widest * count, variance};
    return {step, -(widest + step / 2) * count, variance / (residual_steps * residual_steps)};
}

}  // namespace fjlt
