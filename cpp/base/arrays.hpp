// Strided arrays of any element type, seen as a batch of vectors along one axis.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <stdexcept>

#include "simd.hpp"

namespace fjlt {

[[noreturn]] FJLT_COLD inline void refuse(const char* message) { throw std::invalid_argument(message); }

inline void require(bool condition, const char* message) {
    if (!condition) refuse(message);
}

struct Half {
    std::uint16_t bits;

    operator float() const {
        // Shifted into place, the bits are a float too small by 2^112, subnormals included.
        std::uint32_t word = std::uint32_t(bits & 0x7fff) << 13;
        float magnitude;
        std::memcpy(&magnitude, &word, 4);
        magnitude *= 0x1p112f;
        std::memcpy(&word, &magnitude, 4);
        word |= ((bits & 0x7c00) == 0x7c00 ? 0x7f800000u : 0u) | std::uint32_t(bits & 0x8000) << 16;
        std::memcpy(&magnitude, &word, 4);
        return magnitude;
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
