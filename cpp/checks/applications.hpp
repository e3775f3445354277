// Checks of the kernels behind least squares and neighbour search. They may round differently from one
// target to the next, so the data are small integers, on which every order of summing is exact.
#pragma once

#include "../search/nearest.hpp"
#include "../linalg/gram.hpp"
#include "../linalg/normal_product.hpp"
#include "../linalg/panel_gram.hpp"
#include "harness.hpp"

namespace fjlt::checks {

inline int small_integer() { return int(random_word() % 5) - 2; }

template <class T>
void check_normal_product(Index rows, Index columns) {
    start_case<T>("normal product", rows, columns);
    constexpr Index sides = 2, parts = 50;
    const Vector a = drawn<double>(rows * columns, small_integer);
    const std::vector<T> x = drawn<T>(sides * columns, small_integer), b = drawn<T>(sides * rows, small_integer), beta{1, -2};
    Vector wanted(sides * (columns + 1));
    for (Index side = 0; side < sides; ++side)
        for (Index i = 0; i < rows; ++i) {
            double residual = beta[side] * b[side * rows + i];
            for (Index j = 0; j < columns; ++j) residual -= a[i * columns + j] * x[side * columns + j];
            for (Index j = 0; j <= columns; ++j) wanted[side * (columns + 1) + j] += residual * (j < columns ? a[i * columns + j] : residual);
        }
    for (Layout layout : {Layout::rows, Layout::columns})
        for (int threads : thread_counts) {
            Matrix<T> matrix(rows, columns, layout, a);
            const Array array = matrix.array();
            std::vector<T> sums(parts * wanted.size());
            normal_product<T>({reinterpret_cast<const T*>(array.data), rows, columns, array.strides[0] / Index(sizeof(T)),
                               array.strides[1] / Index(sizeof(T)), x.data(), b.data(), beta.data(), sides},
                              sums.data(), parts, {threads});
            Vector total(wanted.size());
            for (std::size_t i = 0; i < sums.size(); ++i) total[i % total.size()] += sums[i];
            expect(total == wanted, "the kernel differs from its formula");
        }
}

// Products in T of a matrix that is stored as S, with two right sides beside it.
template <class T, class S>
void check_gram(Index rows, Index columns) {
    start_case<T>("Gram matrix", rows, columns);
    constexpr Index sides = 2, parts = 3;
    const Index size = columns + sides;
    const Vector a = drawn<double>(rows * columns, small_integer), b = drawn<double>(rows * sides, small_integer);
    Vector wanted(columns * size);
    for (Index row = 0; row < rows; ++row)
        for (Index i = 0; i < columns; ++i)
            for (Index j = i; j < size; ++j)
                wanted[i * size + j] += a[row * columns + i] * (j < columns ? a[row * columns + j] : b[row * sides + j - columns]);
    for (Layout layout : {Layout::rows, Layout::columns}) {
        Matrix<S> matrix(rows, columns, layout, a);
        const Array array = matrix.array();
        const Centred<S> stored{reinterpret_cast<const S*>(array.data), rows, columns, array.strides[0] / Index(sizeof(S)), array.strides[1] / Index(sizeof(S))};
        Vector sums(parts * wanted.size()), total(wanted.size());
        dense_gram<T>(stored, {b.data(), rows, sides, sides, 1}, sums.data(), parts, {2});
        for (std::size_t i = 0; i < sums.size(); ++i) total[i % total.size()] += sums[i];
        expect(total == wanted, "the kernel differs from its formula");
    }
}

// Products in T of a sparse matrix that is stored as S. Five threads share out the panels of two parts.
template <class T, class S>
void check_panel_gram(Index rows, Index columns) {
    start_case<T>("Gram matrix by panels", rows, columns);
    const Vector a = drawn<double>(rows * columns, small_integer);
    const Index size = columns * columns;
    Vector sums(2 * size);
    panel_gram<T>(SparseRows<S, std::int32_t>(a, columns).csr(), columns, sums.data(), 2, {5});
    bool agrees = true;
    for (Index i = 0; i < columns; ++i)
        for (Index j = i; j < columns; ++j) {
            double wanted = 0;
            for (Index row = 0; row < rows; ++row) wanted += a[row * columns + i] * a[row * columns + j];
            agrees &= sums[i * columns + j] + sums[size + i * columns + j] == wanted;
        }
    expect(agrees, "the kernel differs from its formula");
}

// Scores all points, picks the lowest, and ranks those as dense and as sparse rows.
inline void check_nearest(Index groups, Index d, Index count, Index room, int threads) {
    const Index points = groups * points_per_group, length = points - 3, n = std::min<Index>({5, room, length});
    start_case<float>("nearest", points, d);
    const Vector data = drawn<double>(points * d, small_integer), queries = drawn<double>(count * d, small_integer);
    const Index words = ceil_div(d, 2);
    std::vector<std::uint32_t> grouped(points * words), short_queries(count * words);
    std::vector<float> scores(count * points);
    auto half = [&](double value, Index at) { return std::uint32_t(std::uint16_t(std::int16_t(value))) << at % d % 2 * 16; };
    for (Index at = 0; at < count * d; ++at) short_queries[at / d * words + at % d / 2] |= half(queries[at], at);
    for (Index at = 0; at < points * d; ++at)
        grouped[(at / d / points_per_group * words + at % d / 2) * points_per_group + at / d % points_per_group] |= half(data[at], at);

    for (bool manhattan : {true, false}) {
        std::vector<float> wanted(scores.size());
        for (Index at = 0; at < count * points; ++at)
            for (Index j = 0; j < d; ++j) {
                const double gap = data[at % points * d + j] - queries[at / points * d + j];
                wanted[at] += manhattan ? std::abs(gap) : gap * gap;
            }
        score_points(grouped.data(), groups, words, short_queries.data(), count, manhattan, scores.data(), {threads});
        expect(scores == wanted, "a score differs from its formula");
    }

    Vector least_distances;
    std::vector<Index> nearest;
    for (Index query = 0; query < count; ++query) {
        std::vector<std::pair<float, Index>> all;
        for (Index point = 0; point < length; ++point) all.emplace_back(scores[query * points + point], point);
        std::partial_sort(all.begin(), all.begin() + n, all.end());
        for (Index i = 0; i < n; ++i) least_distances.push_back(all[i].first), nearest.push_back(all[i].second);
    }
    std::vector<std::int32_t> columns(count * room);
    std::vector<Index> counts(count);
    const Picks picks{columns.data(), counts.data(), count, room};
    pick_lowest(scores.data(), points, length, static_cast<const float*>(nullptr), std::vector<float>(count, INFINITY).data(), picks, {threads});

    auto expect_nearest = [&](const Rows& asked, const Rows& rows) {
        Vector distances(count * n, INFINITY);
        std::vector<Index> found(count * n, -1);
        rerank(Metric::euclidean, asked, rows, picks, 0, {distances.data(), found.data(), n}, {threads});
        expect(distances == least_distances && found == nearest, "these are not the nearest points");
    };
    for (Layout layout : layouts)
        expect_nearest(Rows::of(Matrix<double>(count, d, layout, queries).array()), Rows::of(Matrix<float>(points, d, layout, data).array()));
    expect_nearest(Rows::of(AnyCsr::of(SparseRows<double, Index>(queries, d).csr()), d), Rows::of(AnyCsr::of(SparseRows<float, std::int32_t>(data, d).csr()), d));
}

inline void check_applications() {
    for (Index rows : {1, 7, 333, 4099})
        for (Index columns : {1, 5, 16, 101}) {
            check_normal_product<float>(rows, columns);
            check_normal_product<double>(rows, columns);
            if (rows * columns < 100'000) check_gram<float, double>(rows, columns), check_gram<double, float>(rows, columns);
        }
    for (Index rows : {1, 1100})
        for (Index columns : {1, 150}) {
            check_panel_gram<float, double>(rows, columns);
            check_panel_gram<double, float>(rows, columns);
        }
    for (Index groups : {1, 9})
        for (Index d : {1, 33, 600})
            for (Index room : {1, 20}) check_nearest(groups, d, 11, room, 1);
    check_nearest(1000, 16, 35, 500, 3);
}

}  // namespace fjlt::checks
