// Counts of bits.
#pragma once

#include "../base/arrays.hpp"
#include "../base/lanes.hpp"

namespace fjlt {

using Word = std::uint64_t;
using WordLanes = Vec<Word>;

constexpr std::uint8_t ones_in_nibble[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};

// The number of set bits in each byte.
FJLT_INLINE WordLanes bits_in_bytes(WordLanes v) {
    constexpr Word nibbles = 0x0f0f0f0f0f0f0f0f;
#if defined(__AVX2__) || defined(__aarch64__)
    const ByteLanes low = look_up(ones_in_nibble, ByteLanes(v & nibbles));
    const ByteLanes high = look_up(ones_in_nibble, ByteLanes(v >> 4 & nibbles));
    return WordLanes(low + high);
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

constexpr Index line_words = cache_line / sizeof(Word);

// Lanes that add up to the differing bits in one cache line of each code.
FJLT_INLINE WordLanes differing_in_line(const void* a, const void* b) {
    WordLanes bytes{};
    FJLT_UNROLL
    for (Index at = 0; at < cache_line; at += sizeof(WordLanes)) {
        const auto x = read_unaligned<WordLanes>(static_cast<const char*>(a) + at);
        const auto y = read_unaligned<WordLanes>(static_cast<const char*>(b) + at);
        bytes += bits_in_bytes(x ^ y);
    }
    return sum_bytes(bytes);
}

FJLT_INLINE Index differing_bits(const void* first, const void* second, Index bytes) {
    const char* a = static_cast<const char*>(first);
    const char* b = static_cast<const char*>(second);
    Index total = 0, at = 0;
    if (bytes >= cache_line) {
        WordLanes sums{};
        for (; at + cache_line <= bytes; at += cache_line) sums += differing_in_line(a + at, b + at);
        total = total_of<Word>(sums);
    }
    for (; at + 8 <= bytes; at += 8)
        total += __builtin_popcountll(read_unaligned<Word>(a + at) ^ read_unaligned<Word>(b + at));
    for (; at < bytes; ++at) total += __builtin_popcount(std::uint8_t(a[at] ^ b[at]));
    return total;
}

inline Index count_ones(const void* code, Index bytes) {
    static constexpr char zeros[4 * cache_line] = {};
    Index total = 0;
    for (Index at = 0; at < bytes; at += sizeof zeros)
        total += differing_bits(static_cast<const char*>(code) + at, zeros, std::min<Index>(sizeof zeros, bytes - at));
    return total;
}

}  // namespace fjlt
