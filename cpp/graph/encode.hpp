// From dense rows to the bytes of their codes. The caller rotates the directions between the two steps.
#pragma once

#include "points.hpp"

namespace fjlt::graph {

// Calls add(position) for every position below `count`, a multiple of 4, and sums in an order that no target changes.
template <class T, class Add>
FJLT_INLINE T ordered_sum(Index count, Add&& add) {
    T sums[16] = {};
    Index at = 0;
    for (; at + 16 <= count; at += 16)
        for (int lane = 0; lane < 16; ++lane) sums[lane] += add(at + lane);
    for (; at < count; ++at) {
        FJLT_KEEP_SCALAR();
        sums[0] += add(at);
    }
    for (int lane = 0; lane < 4; ++lane) sums[lane] += sums[lane + 4] + (sums[lane + 8] + sums[lane + 12]);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Splits each row's difference from the centre into its length and its direction, padded with zeros to `length`.
inline void split_directions(const Rows& rows, const double* centre, Index length, float* directions, double* lengths,
                             Threads threads) {
    parallel_ranges(rows.count, 64, threads.limited_by(rows.count * rows.d), [&](Index begin, Index end, int) {
        std::vector<double> buffer(length);
        double* __restrict z = buffer.data();
        for (Index row = begin; row < end; ++row) {
            rows.read(row, 0, rows.d, z);
            const double weight = rows.weight(row);
            for (Index i = 0; i < rows.d; ++i) z[i] = z[i] * weight - centre[i];
            lengths[row] = std::sqrt(ordered_sum<double>(length, [z](Index i) { return z[i] * z[i]; }));
            const double inverse = lengths[row] > 0 ? 1 / lengths[row] : 0;
            for (Index i = 0; i < length; ++i) directions[row * length + i] = float(z[i] * inverse);
        }
    });
}

// Writes the records of unit vectors, or of zeros.
inline void quantize(const float* directions, Index count, Index length, std::uint32_t* records, Threads threads) {
    // Fewer levels keep the product of two very long codes below 2^31.
    const float levels = std::floor(std::min<float>(top_level, 46340 / std::sqrt(float(length))));
    parallel_ranges(count, 64, threads.limited_by(count * length), [&](Index begin, Index end, int) {
        const Index size = length;
        for (Index row = begin; row < end; ++row) {
            const float* __restrict z = directions + row * size;
            std::uint32_t* record = records + row * (header_words + size / 4);
            std::int8_t* __restrict code = reinterpret_cast<std::int8_t*>(record + header_words);
            std::int32_t largest = 0;  // as bits, whose greatest the compiler may take in any order
            for (Index i = 0; i < size; ++i)
                largest =
                    std::max(largest, read_unaligned<std::int32_t>(reinterpret_cast<const char*>(z + i)) & 0x7fffffff);
            const float step = read_unaligned<float>(reinterpret_cast<const char*>(&largest)) / levels;
            const float inverse = step > 0 ? 1 / step : 0;
            std::int32_t sum = 0, squares = 0;
            for (Index i = 0; i < size; ++i) {
                const std::int32_t level = std::int32_t(z[i] * inverse + (top_level + 1.5f)) - (top_level + 1);
                code[i] = std::int8_t(level), sum += level, squares += level * level;
            }
            const float lost = ordered_sum<float>(size, [=](Index i) {
                const float gap = z[i] - step * code[i];
                return gap * gap;
            });
            const Header header{step * step * float(squares), step, std::sqrt(lost), sum};
            std::memcpy(record, &header, sizeof header);
        }
    });
}

}  // namespace fjlt::graph
