// The operations of the search kernels that the compiler's vector extensions cannot express.
#pragma once

#include "simd.hpp"

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__ARM_NEON)
#include <arm_neon.h>
#endif

namespace fjlt {

using ByteLanes = Vec<std::uint8_t>;
using IntLanes = Vec<std::int32_t>;

// Each lane's entry of a table of 16 bytes.
FJLT_INLINE ByteLanes look_up(const std::uint8_t* table, ByteLanes nibbles) {
#if defined(__AVX512BW__) && FJLT_VECTOR_BYTES == 64
    const __m128i entries = _mm_loadu_si128(reinterpret_cast<const __m128i*>(table));
    return ByteLanes(_mm512_shuffle_epi8(_mm512_maskz_broadcast_i32x4(0xffff, entries), __m512i(nibbles)));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    const __m128i entries = _mm_loadu_si128(reinterpret_cast<const __m128i*>(table));
    return ByteLanes(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(entries), __m256i(nibbles)));
#elif defined(__aarch64__) && FJLT_VECTOR_BYTES == 16
    return ByteLanes(vqtbl1q_u8(vld1q_u8(table), uint8x16_t(nibbles)));
#else
    std::uint8_t found[sizeof nibbles];
    std::memcpy(found, &nibbles, sizeof found);
    _Pragma("GCC unroll 1") for (std::uint8_t& entry : found) entry = table[entry];
    return load<ByteLanes>(found);
#endif
}

// Bit i is set if lane i is negative.
FJLT_INLINE std::uint32_t negative_lanes(IntLanes v) {
#if defined(__AVX512DQ__) && FJLT_VECTOR_BYTES == 64
    return _mm512_movepi32_mask(__m512i(v));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return _mm256_movemask_ps(__m256(v));
#elif defined(__SSE2__) && FJLT_VECTOR_BYTES == 16
    return _mm_movemask_ps(__m128(v));
#elif defined(__aarch64__) && FJLT_VECTOR_BYTES == 16
    return vaddvq_s32(int32x4_t((v >> 31) & IntLanes{1, 2, 4, 8}));
#else
    std::uint32_t bits = 0;
    for (int lane = 0; lane < width<float>; ++lane) bits |= std::uint32_t(v[lane] < 0) << lane;
    return bits;
#endif
}

// The sum of the lanes, in any order.
template <class T>
FJLT_INLINE T total_of(Vec<T> v) {
    typedef T Quarter __attribute__((vector_size(16)));
    Quarter parts[sizeof v / 16], sum;
    std::memcpy(parts, &v, sizeof v);
    if constexpr (sizeof v == 64) sum = (parts[0] + parts[2]) + (parts[1] + parts[3]);
    if constexpr (sizeof v == 32) sum = parts[0] + parts[1];
    if constexpr (sizeof v == 16) sum = parts[0];
    if constexpr (sizeof(T) == 4) return (sum[0] + sum[2]) + (sum[1] + sum[3]);
    return sum[0] + sum[1];
}

}  // namespace fjlt
