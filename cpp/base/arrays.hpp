// Strided arrays of any element type, seen as a batch of vectors along one axis.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <stdexcept>

#include "simd.hpp"

#if defined(__aarch64__)
#include <arm_neon.h>
#elif defined(__F16C__)
#include <immintrin.h>
#endif

namespace fjlt {

[[noreturn]] FJLT_COLD inline void refuse(const char* message) { throw std::invalid_argument(message); }

inline void require(bool condition, const char* message) {
    if (!condition) refuse(message);
}

struct Half {
    std::uint16_t bits;

    // No step reads or makes a subnormal float, which a processor may be slow at or be set to flush to zero.
    // Masks stand for branches, so that loops vectorise.
    operator float() const {
        constexpr std::uint32_t rebias = (127 - 15) << 23;
        const std::int32_t magnitude = bits & 0x7fff;
        const std::uint32_t is_subnormal = -std::uint32_t(magnitude < 0x0400), is_special = -std::uint32_t(magnitude >= 0x7c00);
        const std::uint32_t normal = (std::uint32_t(magnitude) << 13) + rebias + (rebias & is_special);
        float value = float(magnitude) * 0x1p-24f;
        std::uint32_t word;
        std::memcpy(&word, &value, 4);
        word = (word & is_subnormal) | (normal & ~is_subnormal) | std::uint32_t(bits & 0x8000) << 16;
        std::memcpy(&value, &word, 4);
        return value;
    }
};

struct BrainFloat {
    std::uint16_t bits;

    operator float() const {
        const std::uint32_t word = std::uint32_t(bits) << 16;
        float value;
        std::memcpy(&value, &word, 4);
        return value;
    }
};

struct Boolean {
    std::uint8_t byte;
    operator float() const { return byte != 0; }
};

enum class Element { f32, f64, f16, bf16, boolean, i8, u8, i16, u16, i32, u32, i64, u64, unsupported };

template <class T>
constexpr Element element_of = sizeof(T) == 4 ? Element::f32 : Element::f64;

template <class Body>
FJLT_INLINE void with_element(Element element, Body&& body) {
    switch (element) {
        case Element::f32: return body(float{});
        case Element::f64: return body(double{});
        case Element::f16: return body(Half{});
        case Element::bf16: return body(BrainFloat{});
        case Element::boolean: return body(Boolean{});
        case Element::i8: return body(std::int8_t{});
        case Element::u8: return body(std::uint8_t{});
        case Element::i16: return body(std::int16_t{});
        case Element::u16: return body(std::uint16_t{});
        case Element::i32: return body(std::int32_t{});
        case Element::u32: return body(std::uint32_t{});
        case Element::i64: return body(std::int64_t{});
        case Element::u64: return body(std::uint64_t{});
        case Element::unsupported: break;
    }
    throw std::invalid_argument("unsupported element type");
}

template <class Body>
FJLT_INLINE auto with_float(Element element, Body&& body) {
    require(element == Element::f32 || element == Element::f64, "expected float32 or float64");
    return element == Element::f32 ? body(float{}) : body(double{});
}

template <class S>
FJLT_INLINE S read_unaligned(const char* from) {
    S value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

// The processor's own conversion of float16, which compilers do not find by themselves. It flushes no subnormal.
#if defined(__F16C__) && FJLT_VECTOR_BYTES == 64 && defined(__AVX512F__)
FJLT_INLINE Vec<float> load_halves(const char* from) { return _mm512_maskz_cvtph_ps(0xffff, _mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))); }
#elif defined(__F16C__) && FJLT_VECTOR_BYTES == 32
FJLT_INLINE Vec<float> load_halves(const char* from) { return _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))); }
#elif defined(__aarch64__) && FJLT_VECTOR_BYTES == 16
FJLT_INLINE Vec<float> load_halves(const char* from) { return Vec<float>(vcvt_f32_f16(read_unaligned<float16x4_t>(from))); }
#else
#define FJLT_HALVES_BY_ARITHMETIC
#endif

// Converts `count` adjacent values of type S.
template <class S, class T>
FJLT_INLINE void convert_packed(const char* __restrict from, Index count, T* __restrict to) {
    Index i = 0;
#if !defined(FJLT_HALVES_BY_ARITHMETIC)
    if constexpr (std::is_same_v<S, Half>) {
        typedef T Converted __attribute__((vector_size(width<float> * sizeof(T))));
        for (; i + width<float> <= count; i += width<float>) {
            const Converted values = __builtin_convertvector(load_halves(from + i * sizeof(S)), Converted);
            std::memcpy(to + i, &values, sizeof values);
        }
    }
#endif
    for (; i < count; ++i) to[i] = T(read_unaligned<S>(from + i * sizeof(S)));
}

// Strides are in bytes.
struct Array {
    static constexpr int most_axes = 64;

    char* data;
    Element element;
    int axes;
    Index shape[most_axes], strides[most_axes];

    template <class T>
    bool holds_aligned() const {
        auto bits = reinterpret_cast<std::uintptr_t>(data);
        for (int axis = 0; axis < axes; ++axis) bits |= shape[axis] > 1 ? strides[axis] : 0;
        return element == element_of<T> && bits % sizeof(T) == 0;
    }
};

template <class T, class I>
struct Csr {
    const I *row_starts, *columns;
    const T* values;
    Index rows, entries;

    // Where the row's entries begin and end.
    std::pair<Index, Index> row(Index i) const {
        const Index begin = row_starts[i], end = row_starts[i + 1];
        require(0 <= begin && begin <= end && end <= entries, "the sparse matrix is damaged: its row pointers are out of order");
        return {begin, end};
    }
};

// Pairs each vector of an input with its place in an output. Vectors come in `sheets` of `across`,
// and those of one sheet are the closest in the input's memory.
class Batch {
  public:
    struct Axis {
        Index size, in, out;
    };
    struct Offsets {
        Index in, out;
    };

    Axis across{1, 0, 0};
    Index sheets = 1;

    FJLT_OUTLINE Batch(const Array& in, const Array& out, int axis) {
        require(in.axes == out.axes && 0 <= axis && axis < in.axes, "input and output axes differ");
        for (int a = 0; a < in.axes; ++a) {
            if (a == axis) continue;
            require(in.shape[a] == out.shape[a], "input and output shapes differ");
            if (in.shape[a] == 1) continue;
            int place = count_++;  // by falling stride
            for (; place && std::abs(outer_[place - 1].in) < std::abs(in.strides[a]); --place) outer_[place] = outer_[place - 1];
            outer_[place] = {in.shape[a], in.strides[a], out.strides[a]};
        }
        if (count_) across = outer_[--count_];
        while (count_ && outer_[count_ - 1].in == across.size * across.in &&
               outer_[count_ - 1].out == across.size * across.out)
            across.size *= outer_[--count_].size;
        for (int a = 0; a < count_; ++a) sheets *= outer_[a].size;
    }

    Index vectors() const { return sheets * across.size; }

    Offsets offsets(Index sheet, Index position) const {
        Offsets result{position * across.in, position * across.out};
        for (int a = count_; a--; sheet /= outer_[a].size) {
            result.in += sheet % outer_[a].size * outer_[a].in;
            result.out += sheet % outer_[a].size * outer_[a].out;
        }
        return result;
    }

  private:
    Axis outer_[Array::most_axes];
    int count_ = 0;
};

}  // namespace fjlt
