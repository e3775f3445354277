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

// Calls use(query, point, sums) with the table sums of a vector of points. Codes have an even number of bytes,
// and no entry passes 63, so that four can be added within a byte.
template <int Queries, class Use>
FJLT_INLINE void sum_block(const std::uint8_t* block, Index bytes, const std::uint8_t* const* tables, Use&& use) {
    using Halves = Vec<std::uint16_t>;
    using Words = Vec<std::uint32_t>;
    constexpr Index most_bytes = 512;  // before 16 bits overflow
    _Pragma("GCC unroll 1") for (Index part = 0; part < block_points; part += FJLT_VECTOR_BYTES) {
        Words totals[Queries][4];
        for (Index start = 0; start == 0 || start < bytes; start += most_bytes) {
            Halves both[Queries] = {}, odd[Queries] = {};
            for (Index byte = start, end = std::min(bytes, start + most_bytes); byte < end; byte += 2) {
                const std::uint8_t* row = block + byte * block_points + part;
                if (part == 0) __builtin_prefetch(row + 32 * block_points), __builtin_prefetch(row + 33 * block_points);
                const ByteLanes a = load<ByteLanes>(row), b = load<ByteLanes>(row + block_points);
                const ByteLanes nibbles[4] = {a & 15, ByteLanes(Halves(a) >> 4) & 15, b & 15,
                                              ByteLanes(Halves(b) >> 4) & 15};
                FJLT_UNROLL
                for (int q = 0; q < Queries; ++q) {
                    const std::uint8_t* table = tables[q] + byte * table_bytes;
                    const Halves sum = Halves(look_up(table, nibbles[0]) + look_up(table + 16, nibbles[1]) +
                                              (look_up(table + 32, nibbles[2]) + look_up(table + 48, nibbles[3])));
                    both[q] += sum, odd[q] += sum >> 8;
                }
            }
            FJLT_UNROLL
            for (int q = 0; q < Queries; ++q) {
                const Words even = Words(both[q] - (odd[q] << 8));
                const Words sums[4] = {even & 0xffff, Words(odd[q]) & 0xffff, even >> 16, Words(odd[q]) >> 16};
                FJLT_UNROLL
                for (int v = 0; v < 4; ++v) totals[q][v] = start ? totals[q][v] + sums[v] : sums[v];
            }
        }
        FJLT_UNROLL
        for (int q = 0; q < Queries; ++q) FJLT_UNROLL
        for (int v = 0; v < 4; ++v) use(q, 16 * v + int(part) / 4, IntLanes(totals[q][v]));
    }
}

// <signs, query> is about step * (the sum of the entries) + base, with an error of that variance.
struct TableScale {
    float step, base, variance;
};

inline TableScale fill_sign_tables(const float* __restrict query, Index length, std::uint8_t* __restrict tables) {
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
    for (Index at = 0; at < length; at += 4)
        for (int entry = 0; entry < 16; entry += width<float>) {
            Vec<float> sum = splat(widest);
            for (int i = 0; i < 4; ++i)
                sum = multiply_add(splat(query[at + i]), load<Vec<float>>(signs[i] + entry), sum);
            const Narrow rounded =
                __builtin_convertvector(__builtin_convertvector(sum * inverse + 0.5f, IntLanes), Narrow);
            std::memcpy(tables + 4 * at + entry, &rounded, sizeof rounded);
        }
    return {step, -widest * float(length / 4), step * step * float(length) / 48};
}

}  // namespace fjlt
