// The metrics as the kernels see them. fjlt.distance.metrics says what each means to a user.
//
// A kernel gives a *value*, which rises with the distance: the squared distance for euclidean and cosine, minus the
// product for inner, and the distance itself for the others.
#pragma once

#include <cmath>
#include <string_view>

#include "../base/arrays.hpp"

namespace fjlt {

enum class Metric { euclidean, magnified_euclidean, cosine, inner, manhattan, hamming, jaccard };

inline Metric metric_named(std::string_view name) {
    if (name == "euclidean") return Metric::euclidean;
    if (name == "magnified euclidean") return Metric::magnified_euclidean;
    if (name == "cosine") return Metric::cosine;
    if (name == "inner") return Metric::inner;
    if (name == "manhattan") return Metric::manhattan;
    if (name == "hamming") return Metric::hamming;
    if (name == "jaccard") return Metric::jaccard;
    refuse("no kernel has that name");
}

constexpr bool is_of_bits(Metric metric) { return metric == Metric::hamming || metric == Metric::jaccard; }

// A row of zeros has no direction, so its cosine to any row counts as 0. That is this squared distance of unit vectors.
constexpr double value_without_direction = 2;

// A metric of numbers sums one of these terms over the coordinates. V is a number or a vector of them.
struct SquaredGap {
    template <class V>
    static FJLT_INLINE V of(V x, V y) {
        return (x - y) * (x - y);
    }
};

// For rows so close that their squared gaps underflow.
struct MagnifiedSquaredGap {
    template <class V>
    static FJLT_INLINE V of(V x, V y) {
        const V gap = (x - y) * 0x1p600;
        return gap * gap;
    }
};

struct NegativeProduct {
    template <class V>
    static FJLT_INLINE V of(V x, V y) {
        return -(x * y);
    }
};

struct AbsoluteGap {
    template <class V>
    static FJLT_INLINE V of(V x, V y) {
        if constexpr (std::is_floating_point_v<V>) {
            return std::abs(x - y);
        } else {
            using Bits = decltype(x < y);
            const Bits sign = Bits(-V{});
            return V(Bits(x - y) & ~sign);
        }
    }
};

// Calls body(the metric's term).
template <class Body>
FJLT_INLINE double with_term(Metric metric, Body&& body) {
    if (metric == Metric::inner) return body(NegativeProduct{});
    if (metric == Metric::manhattan) return body(AbsoluteGap{});
    if (metric == Metric::magnified_euclidean) return body(MagnifiedSquaredGap{});
    return body(SquaredGap{});
}

// A metric of bits follows from the number that differ, and the number of ones in both rows together.
template <class V>
FJLT_INLINE V value_of_bits(Metric metric, V differing, V ones) {
    if (metric == Metric::hamming) return differing;
    const V twice_the_union = ones + differing;
    return (differing + differing) / (twice_the_union > 0 ? twice_the_union : V{} + 1);
}

}  // namespace fjlt
