// Rounds a rotated vector to levels, and back. fjlt.quantize.levels defines the levels and the layout of a code.
// Sums run over 16 fixed classes of coordinates, so a code has the same bits on every instruction set.
#pragma once

#include <cmath>

#include "../base/arrays.hpp"
#include "../base/lanes.hpp"

namespace fjlt {

// Byte i of entry b is bit i of b.
struct SpreadBits {
    std::uint64_t words[256];

    constexpr SpreadBits() : words() {
        for (int byte = 0; byte < 256; ++byte)
            for (int bit = 0; bit < 8; ++bit) words[byte] |= std::uint64_t(byte >> bit & 1) << 8 * bit;
    }
};
inline constexpr SpreadBits spread_bits;

// What follows the planes of a code: the vector's length, and the factor that makes its levels unbiased.
struct CodeFactors {
    float length, scale;
};

class Levels {
  public:
    static constexpr int lines = 3, group = 16;

    // `curve` holds the slope and the intercept of each line.
    Levels(Index d, int bits, const float* curve) : d(d), plane_bytes(ceil_div(d, 8)), bits(bits) {
        require(d > 0 && 1 <= bits && bits <= 8, "a code has 1 to 8 bits for each of its coordinates");
        for (int i = 0; i < lines; ++i)
            slopes_[i] = curve[2 * i], intercepts_[i] = curve[2 * i + 1], inverses_[i] = 1 / curve[2 * i];
        for (int code = 0; code < 1 << bits; ++code)
            signed_[code] = (code & 1 ? -1 : 1) * level(splat(float(code / 2)))[0];
    }

    Index code_bytes() const { return bits * plane_bytes + sizeof(CodeFactors); }

    // `z` may be rescaled. If it is not finite, nor is the length.
    CodeFactors encode(float* z, std::uint8_t* code) const {
        float squared = sum_over(z, [](Vec<float> v, Index) { return v * v; }), unit = 1;
        if (!(1e-24f < squared && squared < 1e30f)) {
            unit = squared > 1 ? 0x1p72f : 0x1p-72f;
            for (Index i = 0; i < d; ++i) z[i] /= unit;
            squared = sum_over(z, [](Vec<float> v, Index) { return v * v; });
        }
        const float to_deviations = squared > 1e-24f ? std::sqrt(float(d)) / std::sqrt(squared) : 0;
        const Vec<float> top = splat(float((1 << (bits - 1)) - 1));
        const int planes = bits;
        const Index stride = plane_bytes;
        if (width<float> < 8) std::fill_n(code, planes * stride, 0);
        const float product = sum_over(z, [&](Vec<float> v, Index at) {
            const Vec<float> size = Vec<float>(IntLanes(v) & 0x7fffffff), t = size * to_deviations;
            Vec<float> position = top;
            for (int i = 0; i < lines; ++i) {
                const Vec<float> line = t * slopes_[i] + intercepts_[i];
                position = line < position ? line : position;
            }
            const IntLanes index = __builtin_convertvector(position, IntLanes);
            auto put_planes = [&](auto put) {
                put(code + at / 8, negative_lanes(v < 0));
                auto shifted = Vec<std::uint32_t>(index) << (32 - planes);
                for (std::uint8_t* to = code + at / 8 + (planes - 1) * stride; to != code + at / 8; to -= stride)
                    put(to, negative_lanes(IntLanes(shifted += shifted)));
            };
            if (width<float> == 16 && at / 8 + 1 < stride)
                put_planes([](std::uint8_t* to, std::uint16_t set) { std::memcpy(to, &set, 2); });
            else if (at / 8 < stride)
                put_planes([=](std::uint8_t* to, std::uint32_t set) {
                    *to = std::uint8_t(width<float> < 8 ? *to | set << at % 8 : set);
                });
            return size * level(__builtin_convertvector(index, Vec<float>));
        });
        const CodeFactors factors{std::sqrt(squared) * unit, product > 0 ? squared / product * unit : 0};
        std::memcpy(code + planes * stride, &factors, sizeof factors);
        return factors;
    }

    // The bytes of the signs are `sign_step` apart. `rest` is the code after them.
    CodeFactors decode(const std::uint8_t* signs, Index sign_step, const std::uint8_t* rest,
                       float* __restrict to) const {
        const auto factors =
            read_unaligned<CodeFactors>(reinterpret_cast<const char*>(rest) + (bits - 1) * plane_bytes);
        for (Index byte = 0; byte < plane_bytes; ++byte) {
            std::uint64_t codes = spread_bits.words[signs[byte * sign_step]];
            for (int plane = 1; plane < bits; ++plane)
                codes |= spread_bits.words[rest[(plane - 1) * plane_bytes + byte]] << plane;
            auto put = [&](int i) { to[8 * byte + i] = signed_[codes >> 8 * i & 255] * factors.scale; };
            if (8 * byte + 8 <= d)
                for (int i = 0; i < 8; ++i) put(i);
            else
                for (int i = 0; i < d % 8; ++i) put(i);
        }
        return factors;
    }

    Index d, plane_bytes;
    int bits;

  private:
    FJLT_INLINE Vec<float> level(Vec<float> index) const {
        Vec<float> highest{};
        for (int i = 0; i < lines; ++i) {
            const Vec<float> line = (index + (0.5f - intercepts_[i])) * inverses_[i];
            highest = line > highest ? line : highest;
        }
        return highest;
    }

    template <class Term>
    FJLT_INLINE float sum_over(const float* z, Term&& term) const {
        constexpr int vectors = group / width<float>;
        Vec<float> sums[vectors] = {};
        float lanes[group] = {};
        const Index length = d, whole = length / group * group;
        if (whole < length) std::copy(z + whole, z + length, lanes);
        for (Index at = 0; at < length; at += group) {
            const float* from = at < whole ? z + at : lanes;
            for (int v = 0; v < vectors; ++v)
                sums[v] += term(load<Vec<float>>(from + v * width<float>), at + v * width<float>);
        }
        std::memcpy(lanes, sums, sizeof lanes);
        for (int i = 0; i < 4; ++i) lanes[i] = (lanes[i] + lanes[i + 8]) + (lanes[i + 4] + lanes[i + 12]);
        return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
    }

    float slopes_[lines], intercepts_[lines], inverses_[lines], signed_[256] = {};
};

}  // namespace fjlt
