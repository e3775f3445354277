// The inner loops of a scan by scores: score every projected point, and pick the lowest scores.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "../distance/listed.hpp"
#include "../transform/hadamard.hpp"

namespace fjlt {

// Projected points are 16-bit integers, two coordinates to a word: twice as quick to score as floats, and exact.
// They are stored in groups of this many, word by word.
constexpr Index points_per_group = 16;

namespace detail {

using Words = Vec<std::uint32_t>;
constexpr int vectors_per_group = points_per_group / width<float>;

// In each word, the sum of the products of its two halves.
FJLT_INLINE Words multiply_pairs(Words a, Words b) {
#if defined(__AVX512BW__) && FJLT_VECTOR_BYTES == 64
    return Words(_mm512_madd_epi16(__m512i(a), __m512i(b)));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return Words(_mm256_madd_epi16(__m256i(a), __m256i(b)));
#elif defined(__SSE2__) && FJLT_VECTOR_BYTES == 16
    return Words(_mm_madd_epi16(__m128i(a), __m128i(b)));
#else
    using Signed = Vec<std::int32_t>;
    return Words((Signed(a << 16) >> 16) * (Signed(b << 16) >> 16)) + Words((Signed(a) >> 16) * (Signed(b) >> 16));
#endif
}

FJLT_INLINE Words manhattan_pairs(Words a, Words b) {
    using Halves = Vec<std::uint16_t>;
    const Halves gap = Halves(a) - Halves(b);
    return multiply_pairs(Words(Vec<std::int16_t>(gap) < 0 ? -gap : gap), Words{} + 0x10001u);
}

// The squared lengths of the points and the queries are needed only for the Euclidean distance.
template <bool Manhattan, int Queries>
FJLT_INLINE void score_group(const std::uint32_t* group, const std::uint32_t* lengths, const std::uint32_t* queries,
                             const std::uint32_t* query_lengths, Index words, float* scores, Index stride) {
    Words sums[Queries][vectors_per_group] = {};
    FJLT_UNROLL for (int q = 0; q < Queries; ++q) __builtin_prefetch(scores + q * stride + 4 * points_per_group, 1);
    _Pragma("GCC unroll 2") for (Index j = 0; j < words; ++j, group += points_per_group)
        FJLT_UNROLL for (int q = 0; q < Queries; ++q)
            FJLT_UNROLL for (int v = 0; v < vectors_per_group; ++v) {
                const Words point = load<Words>(group + v * width<float>), query = Words{} + queries[q * words + j];
                sums[q][v] += Manhattan ? manhattan_pairs(point, query) : multiply_pairs(point, query);
            }
    FJLT_UNROLL for (int q = 0; q < Queries; ++q)
        FJLT_UNROLL for (int v = 0; v < vectors_per_group; ++v) {
            const Words sum = Manhattan ? sums[q][v] : load<Words>(lengths + v * width<float>) + query_lengths[q] - 2 * sums[q][v];
            store(scores + q * stride + v * width<float>, __builtin_convertvector(Vec<std::int32_t>(sum), Vec<float>));
        }
}

// A value that at least `count` entries are below: that many of the minima of interleaved classes are.
template <class T>
T bound_from_classes(const T* row, Index length, Index count) {
    constexpr Index classes = 256;
    constexpr T infinity = std::numeric_limits<T>::infinity();
    if (2 * count > classes || length < 8 * classes) return infinity;
    T minima[classes];
    std::fill_n(minima, classes, infinity);
    for (Index start = 0; start + classes <= length; start += classes)
        for (Index at = 0; at < classes; at += width<T>) {
            const Vec<T> value = load<Vec<T>>(row + start + at), least = load<Vec<T>>(minima + at);
            store(minima + at, value < least ? value : least);
        }
    std::nth_element(minima, minima + count - 1, minima + classes);
    return std::nextafter(minima[count - 1], infinity);
}

template <class T>
FJLT_INLINE bool any_below(const T* values, T bound) {
    auto below = load<Vec<T>>(values) < bound;
    FJLT_UNROLL for (int i = 1; i < 4; ++i) below |= load<Vec<T>>(values + i * width<T>) < bound;
#if defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return _mm256_movemask_epi8(__m256i(below));
#else
    std::uint64_t words[sizeof below / 8], any = 0;
    std::memcpy(words, &below, sizeof below);
    for (const std::uint64_t word : words) any |= word;
    return any;
#endif
}

}  // namespace detail

// scores[query][point] is their squared Euclidean, or their Manhattan, distance, which must be below 2^31.
inline void score_points(const std::uint32_t* points, Index groups, Index words, const std::uint32_t* queries, Index count, bool manhattan,
                         float* scores, Threads threads) {
    using namespace detail;
    constexpr int together = FJLT_VECTOR_BYTES == 16 ? 2 : FJLT_VECTOR_BYTES == 32 ? 4 : 8;
    constexpr Index most_groups = 64;
    const Index stride = groups * points_per_group, cached = std::clamp<Index>(2048 / (words + 1), 1, most_groups);
    std::vector<std::uint32_t> query_lengths(count);
    for (Index i = 0; i < count * words; ++i) query_lengths[i / words] += multiply_pairs(Words{} + queries[i], Words{} + queries[i])[0];
    parallel_ranges(groups, cached, threads.limited_by(stride * words * (count + 4) / 32), [&](Index begin, Index end, int) {
        const std::uint32_t* first = points + begin * words * points_per_group;
        std::uint32_t lengths[most_groups * points_per_group];
        for (Index at = 0; at < (end - begin) * points_per_group; at += width<float>) {
            const std::uint32_t* word = first + at / points_per_group * words * points_per_group + at % points_per_group;
            Words sum{};
            for (Index j = 0; j < words; ++j, word += points_per_group) sum += multiply_pairs(load<Words>(word), load<Words>(word));
            store(lengths + at, sum);
        }
        const auto address = [&](Index group) { return reinterpret_cast<const char*>(points + std::min(group, groups) * words * points_per_group); };
        Lookahead ahead{address(end), address(end + cached)};
        with_flag(manhattan, [&](auto l1) {
            auto run = [&](Index query, auto many) {
                for (Index at = 0; at < (end - begin) * points_per_group; at += points_per_group) {
                    ahead.fetch<8>();
                    score_group<l1, many>(first + at * words, lengths + at, queries + query * words, &query_lengths[query], words,
                                          scores + query * stride + begin * points_per_group + at, stride);
                }
            };
            Index query = 0;
            for (; query + together <= count; query += together) run(query, std::integral_constant<int, together>{});
            for (; query < count; ++query) run(query, std::integral_constant<int, 1>{});
        });
    });
}

// Picks each row's lowest scores below its limit, as many as there is room for, and sets them to infinity.
// First it adds `offsets` to each row, unless that is null.
template <class T>
void pick_lowest(T* scores, Index stride, Index length, const T* offsets, const T* limits, Picks picks, Threads threads) {
    parallel_for(picks.queries, threads.limited_by(picks.queries * length / 2), [&](Index query, int) {
        T* row = scores + query * stride;
        if (offsets)
            for (Index at = 0; at < length; ++at) row[at] += offsets[at];
        T bound = limits[query];
        if (std::isinf(bound)) bound = std::min(bound, detail::bound_from_classes(row, length, picks.room));
        std::vector<std::pair<T, std::int32_t>> kept;
        auto trim = [&] {
            std::nth_element(kept.begin(), kept.begin() + picks.room - 1, kept.end());
            kept.resize(picks.room);
            bound = kept.back().first;
        };
        constexpr Index step = 4 * width<T>;
        for (Index start = 0; start < length; start += step) {
            if (start + step <= length && !detail::any_below(row + start, bound)) continue;
            std::uint64_t hits = 0;  // as bits, since a branch on each entry would be mispredicted
            for (Index at = start; at < std::min(length, start + step); ++at) hits |= std::uint64_t(row[at] < bound) << (at - start);
            for (; hits; hits &= hits - 1) kept.emplace_back(row[start + __builtin_ctzll(hits)], start + __builtin_ctzll(hits));
            if (Index(kept.size()) >= 2 * picks.room) trim();
        }
        if (Index(kept.size()) > picks.room) trim();
        picks.counts[query] = kept.size();
        std::int32_t* columns = picks.columns + query * picks.room;
        for (const auto& pick : kept) row[*columns++ = pick.second] = std::numeric_limits<T>::infinity();
    });
}

}  // namespace fjlt
