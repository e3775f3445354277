// The number of bits in which two codes differ.
#pragma once

#include "../search/lanes.hpp"

namespace fjlt::pairs {

using Word = std::uint64_t;
using WordLanes = Vec<Word>;

namespace detail {

// The number of set bits in each byte.
FJLT_INLINE WordLanes bits_in_bytes(WordLanes v) {
    constexpr Word nibbles = 0x0f0f0f0f0f0f0f0f;
#if defined(__AVX2__) || defined(__aarch64__)
    static constexpr std::uint8_t table[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
    return WordLanes(look_up(table, ByteLanes(v & nibbles)) + look_up(table, ByteLanes(v >> 4 & nibbles)));
#else
    v -= v >> 1 & 0x5555555555555555;
    v = (v & 0x3333333333333333) + (v >> 2 & 0x3333333333333333);
    return (v + (v >> 4)) & nibbles;
#endif
}

// The sum of each word's bytes.
FJLT_INLINE WordLanes sum_bytes(WordLanes v) {
#if defined(__AVX512BW__) && FJLT_VECTOR_BYTES == 64
    return WordLanes(_mm512_sad_epu8(__m512i(v), __m512i{}));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return WordLanes(_mm256_sad_epu8(__m256i(v), __m256i{}));
#elif defined(__SSE2__) && FJLT_VECTOR_BYTES == 16
    return WordLanes(_mm_sad_epu8(__m128i(v), __m128i{}));
#else
    v = (v & 0x00ff00ff00ff00ff) + (v >> 8 & 0x00ff00ff00ff00ff);
    v += v >> 16;
    return (v + (v >> 32)) & 0xffff;
#endif
}

}  // namespace detail

constexpr Index line_words = cache_line / sizeof(Word);

// Lanes that add up to the differing bits in one cache line of each code.
FJLT_INLINE WordLanes differing_in_line(const Word* a, const Word* b) {
    WordLanes bytes{};
    FJLT_UNROLL
    for (int at = 0; at < line_words; at += width<Word>)
        bytes += detail::bits_in_bytes(load<WordLanes>(a + at) ^ load<WordLanes>(b + at));
    return detail::sum_bytes(bytes);
}

FJLT_INLINE Index differing_bits(const Word* a, const Word* b, Index words) {
    Index total = 0, at = 0;
    if (words >= line_words) {
        WordLanes sums{};
        for (; at + line_words <= words; at += line_words) sums += differing_in_line(a + at, b + at);
        total = total_of<Word>(sums);
    }
    for (; at < words; ++at) total += __builtin_popcountll(a[at] ^ b[at]);
    return total;
}

}  // namespace fjlt::pairs
