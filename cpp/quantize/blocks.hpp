// Lays codes that are stored row by row into a block of FastScan, so that users' arrays are scanned where they lie.
#pragma once

#include "../search/scan.hpp"

namespace fjlt {

constexpr Index cell_bytes = 16;

namespace detail {

#if defined(__AVX2__)
FJLT_INLINE __m256i load_two_cells(const std::uint8_t* from, Index step) {
    const __m128i low = _mm_loadu_si128(reinterpret_cast<const __m128i*>(from));
    const __m128i high = _mm_loadu_si128(reinterpret_cast<const __m128i*>(from + step));
    return _mm256_inserti128_si256(_mm256_castsi128_si256(low), high, 1);
}
#endif

// Cell c of the result is the 16 bytes at from + c * step.
FJLT_INLINE ByteLanes load_cells(const std::uint8_t* from, Index step) {
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
    const __m512i low = _mm512_maskz_broadcast_i64x4(0x0f, load_two_cells(from, step));
    return ByteLanes(_mm512_mask_broadcast_i64x4(low, 0xf0, load_two_cells(from + 2 * step, step)));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return ByteLanes(load_two_cells(from, step));
#else
    std::uint8_t cells[FJLT_VECTOR_BYTES];
    for (int c = 0; c < FJLT_VECTOR_BYTES / cell_bytes; ++c)
        std::memcpy(cells + c * cell_bytes, from + c * step, cell_bytes);
    return load<ByteLanes>(cells);
#endif
}

// Within each cell, the bytes of one half of a and b in turn.
template <int Half, std::size_t... Lane>
FJLT_INLINE ByteLanes zip_bytes(ByteLanes a, ByteLanes b, std::index_sequence<Lane...>) {
#if defined(__clang__) || __GNUC__ >= 12
    return __builtin_shufflevector(a, b, (Lane % 2 * sizeof a + Lane / 16 * 16 + Half * 8 + Lane % 16 / 2)...);
#else
    return __builtin_shuffle(a, b, ByteLanes{(Lane % 2 * sizeof a + Lane / 16 * 16 + Half * 8 + Lane % 16 / 2)...});
#endif
}

}  // namespace detail

// Takes the first `bytes` of 64 codes. It reads and writes whole cells, so up to 15 bytes more of each.
FJLT_OUTLINE inline void fill_block(const std::uint8_t* codes, Index code_bytes, Index bytes,
                                    std::uint8_t* __restrict block) {
    constexpr auto lanes = std::make_index_sequence<FJLT_VECTOR_BYTES>{};
    for (Index part = 0; part < block_points; part += FJLT_VECTOR_BYTES)
        for (Index byte = 0; byte < bytes; byte += cell_bytes) {
            ByteLanes rows[cell_bytes];
            FJLT_UNROLL
            for (int place = 0; place < cell_bytes; ++place) {
                const Index point = place % 4 * 16 + (part + place) / 4;  // the inverse of place_in_block
                rows[place] = detail::load_cells(codes + point * code_bytes + byte, 4 * code_bytes);
            }
            FJLT_UNROLL
            for (int round = 0; round < 4; ++round) {
                ByteLanes zipped[cell_bytes];
                FJLT_UNROLL
                for (int i = 0; i < 8; ++i) {
                    zipped[2 * i] = detail::zip_bytes<0>(rows[i], rows[i + 8], lanes);
                    zipped[2 * i + 1] = detail::zip_bytes<1>(rows[i], rows[i + 8], lanes);
                }
                FJLT_UNROLL
                for (int i = 0; i < cell_bytes; ++i) rows[i] = zipped[i];
            }
            FJLT_UNROLL
            for (int i = 0; i < cell_bytes; ++i) store(block + (byte + i) * block_points + part, rows[i]);
        }
}

}  // namespace fjlt
