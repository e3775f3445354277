// The residual r = βb − Ax and the product Aᵀr, in one reading of A.
#pragma once

#include <vector>

#include "../base/arrays.hpp"
#include "../transform/hadamard.hpp"

namespace fjlt {

// Each right-hand side has a row of `x` and of `b`, and a weight in `beta`. Strides are in entries.
// A is stored as S, and all sums are formed in T. A side whose weight is zero does not read `b`.
template <class T, class S = T>
struct NormalProblem {
    const S* a;
    Index rows, columns, row_stride, column_stride;
    const T *x, *b, *beta;
    Index sides;
};

namespace detail {

template <class T, class S>
FJLT_INLINE Vec<T> load_widened(const S* from) {
    if constexpr (std::is_same_v<T, S>) return load<Vec<T>>(from);
    else {
        Vec<T> wide = {};
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
        wide = _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(from));
#elif defined(__FMA__) && FJLT_VECTOR_BYTES == 32
        wide = _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
        FJLT_UNROLL for (int lane = 0; lane < width<T>; ++lane) wide[lane] = from[lane];
#endif
        return wide;
    }
}

// Lines are handled four at a time, so that the vector is read and written a quarter as often.
template <class Body>
FJLT_INLINE void in_fours(Index lines, Body&& body) {
    Index line = 0;
    for (; line + 4 <= lines; line += 4) body(line, std::integral_constant<int, 4>{});
    for (; line < lines; ++line) body(line, std::integral_constant<int, 1>{});
}

// out[i] += line i · vector
template <class T, class S>
void add_dots(Panel<const S> lines, Index count, Index length, const T* vector, T* out, Lookahead& lookahead) {
    Lookahead ahead = lookahead;
    in_fours(count, [&](Index first, auto group) {
        Vec<T> sums[group] = {};
        Index at = 0;
        for (; at + width<T> <= length; at += width<T>) {
            for (int i = 0; i < group; ++i)
                sums[i] = multiply_add(load_widened<T>(lines.row(first + i) + at), load<Vec<T>>(vector + at), sums[i]);
            ahead.fetch<ceil_div(2 * FJLT_VECTOR_BYTES, cache_line)>();
        }
        for (int i = 0; i < group; ++i) {
            T sum = at ? sum_lanes<T>(sums[i]) : 0;
            for (Index rest = at; rest < length; ++rest) sum += lines.row(first + i)[rest] * vector[rest];
            out[first + i] += sum;
        }
    });
    lookahead = ahead;
}

// out += the sum of weights[i] · line i
template <class T, class S>
void add_lines(Panel<const S> lines, Index count, Index length, const T* weights, T* out, Lookahead& lookahead) {
    Lookahead ahead = lookahead;
    in_fours(count, [&](Index first, auto group) {
        Vec<T> weight[group];
        for (int i = 0; i < group; ++i) weight[i] = splat(weights[first + i]);
        Index at = 0;
        for (; at + width<T> <= length; at += width<T>) {
            Vec<T> sum = load_widened<T>(lines.row(first) + at) * weight[0];
            for (int i = 1; i < group; ++i) sum = multiply_add(load_widened<T>(lines.row(first + i) + at), weight[i], sum);
            store(out + at, load<Vec<T>>(out + at) + sum);
            ahead.fetch<ceil_div(2 * FJLT_VECTOR_BYTES, cache_line)>();
        }
        for (; at < length; ++at) {
            T sum = 0;
            for (int i = 0; i < group; ++i) sum += lines.row(first + i)[at] * weights[first + i];
            out[at] += sum;
        }
    });
    lookahead = ahead;
}

}  // namespace detail

// Cuts the rows into `parts`. For each part and side, `sums` gets the entries of Aᵀr and then r·r.
template <class T, class S = T>
void normal_product(const NormalProblem<T, S>& problem, T* sums, Index parts, Threads threads) {
    const Index columns = problem.columns, per_side = columns + 1;
    const bool by_rows = problem.column_stride == 1;
    require(by_rows || problem.row_stride == 1, "the rows or the columns of A must be contiguous");
    constexpr Index most_rows = 1024;
    const Index fitting = (by_rows ? detail::level1_bytes : 2 << 20) / Index(per_side * sizeof(S));
    const Index tile = std::clamp<Index>(fitting / 4 * 4, by_rows ? 4 : 64, most_rows), per_part = ceil_div(problem.rows, parts);
    parallel_for(parts, threads.limited_by(problem.rows * columns), [&](Index part, int) {
        std::vector<T> sum(problem.sides * per_side);
        T residual[most_rows];
        const Index end = std::min(problem.rows, (part + 1) * per_part);
        for (Index start = part * per_part; start < end; start += tile) {
            const Index count = std::min(tile, end - start);
            const Panel<const S> lines{problem.a + start * problem.row_stride, by_rows ? problem.row_stride : problem.column_stride};
            Lookahead ahead;
            if (by_rows && problem.row_stride == columns)
                ahead = {reinterpret_cast<const char*>(lines.row(count)), reinterpret_cast<const char*>(lines.row(std::min(2 * tile, end - start)))};
            for (Index side = 0; side < problem.sides; ++side) {
                const T *x = problem.x + side * columns, *b = problem.b;
                const T beta = problem.beta[side];
                T *product = sum.data() + side * per_side, squares = 0;
                std::fill_n(residual, count, T(0));
                if (by_rows) detail::add_dots(lines, count, columns, x, residual, ahead);
                else detail::add_lines(lines, columns, count, x, residual, ahead);
                for (Index i = 0; i < count; ++i) {
                    residual[i] = (beta != 0 ? beta * b[side * problem.rows + start + i] : 0) - residual[i];
                    squares += residual[i] * residual[i];
                }
                if (by_rows) detail::add_lines(lines, count, columns, residual, product, ahead);
                else detail::add_dots(lines, columns, count, residual, product, ahead);
                product[columns] += squares;
            }
        }
        std::copy(sum.begin(), sum.end(), sums + part * problem.sides * per_side);
    });
}

}  // namespace fjlt
