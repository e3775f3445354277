// Random signs: packed bits, least significant first, and the counter-based hash of the sparse map.
#pragma once

#include "simd.hpp"

namespace fjlt {

template <class T>
struct SignTable {
    static constexpr int bits = width<T> < 8 ? width<T> : 8;
    alignas(cache_line) T rows[1 << bits][bits];

    constexpr SignTable() : rows() {
        for (int row = 0; row < 1 << bits; ++row)
            for (int bit = 0; bit < bits; ++bit) rows[row][bit] = row >> bit & 1 ? -1 : 1;
    }
};
template <class T>
inline constexpr SignTable<T> sign_table;

// A position in packed signs, where a set bit means -1. The default has no signs.
struct Signs {
    const std::uint8_t* bytes = nullptr;
    std::size_t first = 0;

    explicit operator bool() const { return bytes; }
    Signs operator+(Index count) const { return {bytes, first + count}; }

    // The same position, rebased so that the compiler knows it starts a byte.
    template <int Multiple>
    FJLT_INLINE Signs at_multiple_of() const {
        return {bytes + first / 8, Multiple % 8 == 0 ? 0 : first % 8};
    }

    template <class T>
    FJLT_INLINE T one(Index i) const {
        return sign_table<T>.rows[bytes[(first + i) / 8] >> (first + i) % 8 & 1][0];
    }

    // The signs of a whole vector; its position is a multiple of the vector's width.
    template <class T>
    FJLT_INLINE Vec<T> vector(Index i) const {
        const std::size_t bit = first + i;
        if constexpr (width<T> <= 8) {
            return load<Vec<T>>(sign_table<T>.rows[bytes[bit / 8] >> bit % 8 & ((1 << width<T>) - 1)]);
        } else {
#if defined(__AVX512F__)
            std::uint16_t mask;
            std::memcpy(&mask, bytes + bit / 8, sizeof mask);
            return _mm512_mask_blend_ps(mask, splat(T(1)), splat(T(-1)));
#else
            using Words = Vec<std::enable_if_t<sizeof(T) == 4, std::uint32_t>>;
            constexpr Words to_sign_bit = {31, 30, 29, 28, 27, 26, 25, 24, 23, 22, 21, 20, 19, 18, 17, 16};
            const std::uint32_t word = bytes[bit / 8] | bytes[bit / 8 + 1] << 8;
            return Vec<T>((((Words{} + word) << to_sign_bit) & 0x80000000u) | Words(splat(T(1))));
#endif
        }
    }

    // v times vector(i).
    template <class T>
    FJLT_INLINE Vec<T> times(Vec<T> v, Index i) const {
#if defined(__AVX512DQ__) && FJLT_VECTOR_BYTES == 64
        if constexpr (sizeof(T) == 4) {
            std::uint16_t mask;
            std::memcpy(&mask, bytes + (first + i) / 8, sizeof mask);
            return _mm512_mask_xor_ps(v, mask, v, splat(-0.0f));
        }
#endif
        return v * vector<T>(i);
    }
};

// Output number `counter` of SplitMix64 (Steele, Lea and Flood), which needs no state.
FJLT_INLINE std::uint64_t splitmix64(std::uint64_t key, std::uint64_t counter) {
    std::uint64_t z = key + (counter + 1) * 0x9e3779b97f4a7c15u;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return z ^ z >> 31;
}

}  // namespace fjlt
