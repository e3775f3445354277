// Vectors of the width this build targets. Every operation here rounds like its scalar form,
// so results have the same bits on every instruction set.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__FMA__)
#include <immintrin.h>
#endif

#ifndef FJLT_VECTOR_BYTES
#if defined(__AVX512F__)
#define FJLT_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define FJLT_VECTOR_BYTES 32
#else
#define FJLT_VECTOR_BYTES 16
#endif
#endif

#define FJLT_INLINE inline __attribute__((always_inline))
#define FJLT_UNROLL _Pragma("GCC unroll 16")

// These three keep the core quick to compile: one copy of a kernel, small code where little time is spent,
// and no vectorised versions of a loop that takes only the entries left over.
#if defined(__clang__)
#define FJLT_OUTLINE __attribute__((noinline))
#else
#define FJLT_OUTLINE __attribute__((noinline, noclone))
#endif
#define FJLT_COLD __attribute__((cold, noinline))
#define FJLT_KEEP_SCALAR() asm volatile("")

namespace fjlt {

using Index = std::int64_t;

constexpr Index cache_line = 64;

constexpr bool is_power_of_two(Index n) { return n > 0 && (n & (n - 1)) == 0; }
constexpr int log2_exact(Index n) { return __builtin_ctzll(n); }
constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

template <class T>
struct VectorOf {
    typedef T type __attribute__((vector_size(FJLT_VECTOR_BYTES)));
    typedef T unaligned __attribute__((vector_size(FJLT_VECTOR_BYTES), aligned(alignof(T))));
};
template <class T>
using Vec = typename VectorOf<T>::type;
template <class T>
constexpr int width = FJLT_VECTOR_BYTES / sizeof(T);

// V is Vec<T> or T itself, so one kernel serves both whole vectors and the entries left over.
template <class V, class T>
FJLT_INLINE V load(const T* from) {
    if constexpr (std::is_same_v<V, T>) return *from;
    else return *reinterpret_cast<const typename VectorOf<T>::unaligned*>(from);
}

template <class V, class T>
FJLT_INLINE void store(T* to, V value) {
    if constexpr (std::is_same_v<V, T>) *to = value;
    else *reinterpret_cast<typename VectorOf<T>::unaligned*>(to) = value;
}

template <class T>
FJLT_INLINE Vec<T> splat(T value) {
    return value - Vec<T>{};
}

// a * b + c, fused where the target can. Exact, and so portable, when b is +1 or -1.
template <class V>
FJLT_INLINE V multiply_add(V a, V b, V c) {
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
    if constexpr (std::is_same_v<V, Vec<float>>) return _mm512_fmadd_ps(a, b, c);
    if constexpr (std::is_same_v<V, Vec<double>>) return _mm512_fmadd_pd(a, b, c);
#elif defined(__FMA__) && FJLT_VECTOR_BYTES == 32
    if constexpr (std::is_same_v<V, Vec<float>>) return _mm256_fmadd_ps(a, b, c);
    if constexpr (std::is_same_v<V, Vec<double>>) return _mm256_fmadd_pd(a, b, c);
#endif
    return a * b + c;
}

template <class T>
FJLT_INLINE T sum_lanes(Vec<T> v) {
    T total = 0;
    FJLT_UNROLL for (int lane = 0; lane < width<T>; ++lane) total += v[lane];
    return total;
}

// Subtracts on the multiply-add pipes, which a butterfly would otherwise leave idle.
template <class T>
struct Subtract {
#if defined(__FMA__) && FJLT_VECTOR_BYTES == 32
    Vec<T> minus_one = splat(T(-1));
    Subtract() { asm("" : "+x"(minus_one)); }  // hidden, or the compiler folds it back to a - b
    FJLT_INLINE Vec<T> operator()(Vec<T> a, Vec<T> b) const { return multiply_add(b, minus_one, a); }
#else
    FJLT_INLINE Vec<T> operator()(Vec<T> a, Vec<T> b) const { return a - b; }
#endif
    FJLT_INLINE T operator()(T a, T b) const { return a - b; }
};

// The given lanes of a and b, which are numbered through both.
template <class T, std::size_t... Lane>
FJLT_INLINE Vec<T> shuffled(Vec<T> a, Vec<T> b) {
#if defined(__clang__) || __GNUC__ >= 12
    return __builtin_shufflevector(a, b, Lane...);
#else
    using Integer = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
    return __builtin_shuffle(a, b, Vec<Integer>{Integer(Lane)...});
#endif
}

template <class T, int Distance, std::size_t... Lane>
FJLT_INLINE Vec<T> butterfly_lanes(Vec<T> v, std::index_sequence<Lane...>) {
    constexpr Vec<T> signs = {T(Lane & Distance ? -1 : 1)...};
    return multiply_add(v, signs, shuffled<T, (Lane ^ Distance)...>(v, v));
}

// Shuffles cost least within cells of 16 bytes, or of whole cells.
template <class T>
constexpr int cell = 16 / sizeof(T);

// Within each cell, the entries of one half of a and b in turn.
template <class T, int Half, std::size_t... Lane>
FJLT_INLINE Vec<T> zip_in_cells(Vec<T> a, Vec<T> b, std::index_sequence<Lane...>) {
    constexpr int n = cell<T>;
    return shuffled<T, (Lane % 2 * width<T> + Lane / n * n + Half * n / 2 + Lane % n / 2)...>(a, b);
}

// The even or the odd cells of a, then those of b.
template <class T, int Odd, std::size_t... Lane>
FJLT_INLINE Vec<T> alternate_cells(Vec<T> a, Vec<T> b, std::index_sequence<Lane...>) {
    return shuffled<T, ((Lane / cell<T> * 2 + Odd) * cell<T> + Lane % cell<T>)...>(a, b);
}

// Transposes the square of width<T> vectors at `v`.
template <class T, int Done = 1>
FJLT_INLINE void transpose_square(Vec<T>* v) {
    if constexpr (Done < width<T>) {
        constexpr int n = cell<T>, half = width<T> / 2;
        constexpr auto lanes = std::make_index_sequence<width<T>>{};
        Vec<T> next[width<T>];
        FJLT_UNROLL for (int i = 0; i < half; ++i) {
            if constexpr (Done < n) {
                const int from = i / (n / 2) * n + i % (n / 2);
                next[2 * i] = zip_in_cells<T, 0>(v[from], v[from + n / 2], lanes);
                next[2 * i + 1] = zip_in_cells<T, 1>(v[from], v[from + n / 2], lanes);
            } else {
                const int from = i / n * 2 * n + i % n;
                next[i] = alternate_cells<T, 0>(v[from], v[from + n], lanes);
                next[i + half] = alternate_cells<T, 1>(v[from], v[from + n], lanes);
            }
        }
        FJLT_UNROLL for (int i = 0; i < width<T>; ++i) v[i] = next[i];
        transpose_square<T, 2 * Done>(v);
    }
}

// Tells whether all that it was shown is finite: zero times anything else is NaN.
template <class T>
class FiniteWatch {
  public:
    FJLT_INLINE void see(Vec<T> v) {
        const Vec<T> next = multiply_add(v, Vec<T>{}, older_);
        older_ = newer_, newer_ = next;  // two chains, so that neither holds a loop up
    }
    FJLT_INLINE void see(T value) { single_ &= value - value == 0; }
    FJLT_INLINE bool all_finite() const { return single_ && sum_lanes<T>(older_ + newer_) == 0; }

  private:
    Vec<T> older_{}, newer_{};
    bool single_ = true;
};

// The Hadamard transform of one vector's lanes.
template <class T, int Distance = 1>
FJLT_INLINE Vec<T> hadamard_lanes(Vec<T> v) {
    if constexpr (Distance == width<T>) return v;
    else return hadamard_lanes<T, 2 * Distance>(
        butterfly_lanes<T, Distance>(v, std::make_index_sequence<width<T>>{}));
}

}  // namespace fjlt
