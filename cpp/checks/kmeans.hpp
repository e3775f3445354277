// The kernels of k-means against plain loops.
#pragma once

#include "../cluster/assign.hpp"
#include "../cluster/transfers.hpp"
#include "harness.hpp"

namespace fjlt::checks {

inline double squared_gap(const Vector& points, Index point, const Vector& centres, Index centre, Index d) {
    double total = 0;
    for (Index i = 0; i < d; ++i) total += std::pow(points[point * d + i] - centres[centre * d + i], 2);
    return total;
}

// The clusters' means, by a plain loop. An empty cluster gets zeros.
inline Vector plain_means(const Vector& values, const std::vector<std::int32_t>& labels, const Vector& weights, Index d,
                          Vector& masses) {
    Vector means(masses.size() * d);
    std::fill(masses.begin(), masses.end(), 0.0);
    for (std::size_t point = 0; point < labels.size(); ++point) masses[labels[point]] += weights[point];
    for (std::size_t point = 0; point < labels.size(); ++point)
        for (Index i = 0; i < d; ++i)
            means[labels[point] * d + i] += weights[point] * values[point * d + i] / masses[labels[point]];
    return means;
}

template <class Points>
void check_one_round(const Points& points, const Vector& values, Index k, Index d, Threads threads) {
    const Index n = points.count(), listed = 3;
    Vector centres = drawn<double>(k * d, random_value), squared(n);
    std::vector<std::int32_t> labels(n), rivals(n * listed);
    kmeans::assign(points, {centres.data(), k, d}, labels.data(), squared.data(), {rivals.data(), listed, INFINITY},
                   threads);
    for (Index point = 0; point < n; ++point) {
        Vector gaps(k);
        for (Index centre = 0; centre < k; ++centre) gaps[centre] = squared_gap(values, point, centres, centre, d);
        const auto nearest = std::min_element(gaps.begin(), gaps.end());
        expect(labels[point] == nearest - gaps.begin(), "a point is not at its nearest centre");
        expect_close<double>({squared[point]}, {*nearest});
        const std::int32_t rival = rivals[point * listed];
        expect(k == 1 ? rival == -1 : 0 <= rival && rival < k && rival != labels[point],
               "the first rival is no other centre");
    }

    const Vector weights = drawn<double>(n, [] { return 2 + random_value(); });
    Vector masses(k), sums(k * d);
    centres = plain_means(values, labels, weights, d, masses);
    kmeans::add_to_clusters(points, labels.data(), weights.data(), {sums.data(), k, d}, threads);
    for (Index at = 0; at < k * d; ++at) sums[at] /= std::max(masses[at / d], 1.0);
    expect_close<double>(sums, centres);

    const auto cost = [&] {
        double total = 0;
        for (Index point = 0; point < n; ++point)
            total += weights[point] * squared_gap(values, point, centres, labels[point], d);
        return total;
    };
    const double before = cost();
    const kmeans::Partition partition{{centres.data(), k, d}, masses.data(), weights.data(), labels.data(),
                                      rivals.data(),          listed,        false};
    const double gain = kmeans::transfer(points, partition, 2, 0, threads);
    expect(k == 1 ? gain == 0 : gain > 0, "transfers gain nothing");
    expect_close<float>({cost() + gain}, {before});
    Vector true_masses(k);
    const Vector means = plain_means(values, labels, weights, d, true_masses);
    expect_close<float>(masses, true_masses);
    for (Index at = 0; at < k * d; ++at) centres[at] *= true_masses[at / d] > 0;
    expect_close<float>(centres, means);
}

template <class T>
void check_kmeans_of(Index n, Index d, Index k) {
    start_case<T>("k-means with " + std::to_string(k) + " centres", n, d);
    const Vector values = drawn<double>(n * d, [] { return random_word() % 4 ? random_value() : 0; });
    const Vector origin = drawn<double>(d, random_value);
    const Frame frame{origin.data(), 1e12, ceil_div(d, width<float>) * width<float>};
    const kmeans::Picks all{nullptr, n};
    for (int threads : thread_counts) {
        for (Layout layout : {Layout::rows, Layout::spaced}) {
            Matrix<T> matrix(n, d, layout, values);
            check_one_round(kmeans::DensePoints(Rows::of(matrix.array()), all, frame), values, k, d, {threads});
        }
        const SparseRows<T, std::int32_t> sparse(values, d);
        check_one_round(kmeans::SparsePoints{Rows::of(AnyCsr::of(sparse.csr()), d), all, frame}, values, k, d,
                        {threads});
    }
}

inline void check_kmeans() {
    check_kmeans_of<float>(7, 1, 1);
    check_kmeans_of<float>(203, 3, 17);
    check_kmeans_of<double>(101, 33, 5);
    check_kmeans_of<float>(1100, 131, 70);
}

}  // namespace fjlt::checks
