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
    static constexpr Index count = 150, d = 76;

    Vector values;
    Matrix<float> matrix;
    SparseRows<double, Index> sparse;
    std::vector<float> units;
    std::vector<std::uint32_t> records;
    graph::Points points;

    static Vector draw(graph::Storage storage) {
        Vector values = drawn<double>(count * d, [storage] {
            const double value = std::round(16 * random_value()) / 16;
            if (storage == graph::Storage::bits) return double(value > 0);
            return storage == graph::Storage::dense || random_word() % 4 == 0 ? value : 0;
        });
        std::copy_n(values.begin(), d, values.end() - d);  // a pair that no codes resolve
        return values;
    }

    GraphCase(graph::Storage storage, bool inner)
        : values(draw(storage)),
          matrix(count, d, Layout::rows, values),
          sparse(values, d),
          units(sparse.values.begin(), sparse.values.end()) {
        using namespace graph;
        const Index words = header_words + (storage == Storage::dense  ? d / 4
                                            : storage == Storage::bits ? ceil_div(d, 32)
                                                                       : 0);
        records.resize(count * words + cache_line / 4);
        points = {storage,      inner,       1, count, words, records.data(), Rows::of(matrix.array()),
                  sparse.csr(), units.data()};
        Vector lengths(count);
        std::vector<float> directions(count * d);
        split_directions(points.rows, Vector(d).data(), d, directions.data(), lengths.data(), {});
        if (storage == Storage::dense) quantize(directions.data(), count, d, records.data(), {});
        for (Id point = 0; point < count; ++point) {
            const float length = float(lengths[point]),
                        square = float(std::round(256 * lengths[point] * lengths[point]) / 256);
            Header header = points.header(point);
            if (storage == Storage::dense)
                header = {header.square * square, header.step * length, (header.error + 1e-3f) * length, header.sum};
            else
                header = {square, 1, 0, 0};
            std::memcpy(&records[point * words], &header, sizeof header);
            for (Index i = 0; storage == Storage::bits && i < d; ++i)
                records[point * words + header_words + i / 32] |= std::uint32_t(values[point * d + i]) << i % 32;
        }
    }

    // The other points, nearest first.
    std::vector<std::pair<double, graph::Id>> ranked(Index from) const {
        std::vector<std::pair<double, graph::Id>> all;
        for (Index to = 0; to < count; ++to) {
            double sum = 0;
            for (Index i = 0; i < d; ++i) {
                const double x = values[from * d + i], y = values[to * d + i];
                sum += points.inner ? -x * y : (x - y) * (x - y);
            }
            if (to != from) all.emplace_back(sum, to);
        }
        std::sort(all.begin(), all.end());
        return all;
    }
};

inline void check_graph_case(graph::Storage storage, bool inner) {
    using namespace graph;
    constexpr Index count = GraphCase::count, n = 3, length = 16, degree = 8, fanout = 2;
    current = "graph " + std::to_string(int(storage)) + (inner ? " inner" : "");
    const GraphCase made(storage, inner);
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
    for (const bool inner : {false, true})
        for (const auto storage : {graph::Storage::dense, graph::Storage::sparse}) check_graph_case(storage, inner);
    check_graph_case(graph::Storage::bits, false);
}

}  // namespace fjlt::checks
