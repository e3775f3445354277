// Checks of the neighbour graph's kernels. The digest pins the lists, which are the same on every target.
#pragma once

#include <numeric>

#include "../graph/encode.hpp"
#include "../graph/groups.hpp"
#include "../graph/ranking.hpp"
#include "harness.hpp"

namespace fjlt::checks {

// Random points in each kind of storage. Their entries are sixteenths, so every true distance is exact.
struct GraphCase {
    static constexpr Index count = 150, d = 76, bytes = 12;

    Vector values;
    Matrix<float> matrix;
    SparseRows<float, Index> sparse;
    std::vector<std::uint8_t> bits;
    std::vector<std::uint32_t> records;
    graph::Points points;

    static Vector draw(Metric metric, bool is_sparse) {
        Vector values = drawn<double>(count * d, [=] {
            const double value = std::round(16 * random_value()) / 16;
            if (is_of_bits(metric)) return double(value > 0);
            return !is_sparse || random_word() % 4 == 0 ? value : 0;
        });
        std::copy_n(values.begin(), d, values.end() - d);  // a pair that no codes resolve
        return values;
    }

    Rows rows(Metric metric, bool is_sparse) {
        if (is_sparse) return Rows::of(AnyCsr::of(sparse.csr()), d);
        if (!is_of_bits(metric)) return Rows::of(matrix.array());
        return {reinterpret_cast<const char*>(bits.data()), Element::u8, count, bytes, bytes, 1};
    }

    GraphCase(Metric metric, bool is_sparse)
        : values(draw(metric, is_sparse)),
          matrix(count, d, Layout::rows, values),
          sparse(values, d),
          bits(count * bytes),
          points{metric, rows(metric, is_sparse), 1, 0, nullptr, sparse.csr(), d} {
        using namespace graph;
        const Storage storage = points.storage;
        const Index code_words[] = {d / 4, bytes / 4, d, 0};
        const Index words = points.record_words = header_words + code_words[int(storage)];
        records.resize(count * words + cache_line / 4);
        points.records = records.data();
        Vector lengths(count);
        std::vector<float> directions(count * d);
        split_directions(Rows::of(matrix.array()), Vector(d).data(), d, directions.data(), lengths.data(), {});
        if (storage == Storage::bytes) quantize(directions.data(), count, d, records.data(), {});
        for (Id point = 0; point < count; ++point) {
            const std::vector<float> row(&values[point * d], &values[point * d] + d);
            const float length = float(lengths[point]);
            float square = 0;
            for (const float x : row) square += metric == Metric::manhattan ? std::abs(x) : x * x;
            Header header = points.header(point);
            if (storage == Storage::bytes)
                header = {header.square * square, header.step * length, (header.error + 1e-3f) * length, header.sum};
            else
                header = {square, storage == Storage::floats ? std::accumulate(row.begin(), row.end(), 0.0f) : 1, 0, 0};
            std::uint32_t* record = &records[point * words];
            std::memcpy(record, &header, sizeof header);
            for (Index i = 0; i < d; ++i) bits[point * bytes + i / 8] |= (row[i] > 0) << i % 8;
            if (storage == Storage::bits) std::memcpy(record + header_words, &bits[point * bytes], bytes);
            if (storage == Storage::floats) std::memcpy(record + header_words, row.data(), 4 * d);
        }
    }

    // The other points, nearest first.
    std::vector<std::pair<double, graph::Id>> ranked(Index from) const {
        std::vector<std::pair<double, graph::Id>> all;
        for (Index to = 0; to < count; ++to) {
            double sum = 0, either = 0;
            for (Index i = 0; i < d; ++i) {
                const double x = values[from * d + i], y = values[to * d + i];
                sum += points.inner ? -x * y : std::pow(std::abs(x - y), points.metric == Metric::manhattan ? 1 : 2);
                either += x || y;
            }
            if (points.metric == Metric::jaccard) sum /= either;
            if (to != from) all.emplace_back(sum, to);
        }
        std::sort(all.begin(), all.end());
        return all;
    }
};

inline void check_graph_case(Metric metric, bool is_sparse) {
    using namespace graph;
    constexpr Index count = GraphCase::count, n = 3, length = 16, degree = 8, fanout = 2;
    current = "graph " + std::to_string(int(metric)) + (is_sparse ? " sparse" : "");
    const GraphCase made(metric, is_sparse);
    const Points& points = made.points;
    std::vector<Id> all(count);
    std::iota(all.begin(), all.end(), 0);
    const Index whole[] = {0, count}, leaders[] = {0, 9};
    SameBits same_bits;
    for (const int thread_count : thread_counts) {
        const Threads threads{thread_count};
        Vector distances(count * n);
        std::vector<Id> found(count * n), labels(count * fanout), members(count * degree),
            edges(count * degree, nobody);
        const auto expect_the_truth = [&] {
            for (Index point = 0; point < count; ++point) {
                const auto truth = made.ranked(point);
                for (Index i = 0; i < n; ++i)
                    expect(truth[i] == std::pair(distances[point * n + i], found[point * n + i]),
                           "these are not the nearest points");
            }
        };
        search_all(points, all.data(), count, {distances.data(), found.data(), n}, threads);
        expect_the_truth();

        std::vector<Entry> entries(count * length, vacant);
        std::vector<Index> starts(count + 1);
        const Lists lists{entries.data(), length};
        choose_leaders(points, {all.data(), whole, 1}, {all.data(), leaders, 1}, fanout, labels.data(), threads);
        sort_into_groups(all.data(), labels.data(), count, fanout, leaders[1], starts.data(), members.data(), threads);
        expect(starts[leaders[1]] == count * fanout, "a point is not in as many leaves as it should be");
        join_leaves(points, lists, {members.data(), starts.data(), leaders[1]}, threads);
        for (int round = 0; round < 2; ++round) {
            renew_edges(lists, count, degree, edges.data(), threads);
            sort_into_groups(all.data(), edges.data(), count, degree, count, starts.data(), members.data(), threads);
            join_neighbourhoods(points, lists, edges.data(), degree, {members.data(), starts.data(), count}, all.data(),
                                count, threads);
        }
        Vector listed;
        for (const Entry entry : entries) listed.push_back(estimate_of(entry)), listed.push_back(Id(entry));
        same_bits(listed);

        // One leaf of all points must complete the lists, whatever they held.
        join_leaves(points, lists, {all.data(), whole, 1}, threads);
        rank_lists(points, lists, all.data(), count, {distances.data(), found.data(), n}, threads);
        expect_the_truth();
    }
}

inline void check_graph() {
    for (const Metric metric : {Metric::euclidean, Metric::inner, Metric::manhattan})
        for (const bool is_sparse : {false, true}) check_graph_case(metric, is_sparse);
    for (const Metric metric : {Metric::hamming, Metric::jaccard}) check_graph_case(metric, false);
}

}  // namespace fjlt::checks
