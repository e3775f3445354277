#include "../search/nearest.hpp"

#include "python.hpp"

namespace fjlt {

namespace {

using Columns = Packed<std::int32_t, 2>;
using Counts = Packed<Index, 1>;

Picks as_picks(Columns columns, Counts counts) {
    require(columns.shape(0) == counts.size() && columns.shape(1) > 0, "each query needs a count and room for a pick");
    return {columns.data(), counts.data(), Index(counts.size()), Index(columns.shape(1))};
}

Best as_best(Packed<double, 2> distances, Packed<Index, 2> points, Index queries) {
    const Index n = distances.shape(1);
    require(n > 0 && has_shape(distances, queries, n) && has_shape(points, queries, n), "the results do not match the queries");
    return {distances.data(), points.data(), n};
}

const double* as_weights(Flat<double> weights, Index points) {
    require(weights.size() == 0 || Index(weights.size()) == points, "each point needs a weight");
    return weights.size() ? weights.data() : nullptr;
}

void score(Packed<const std::uint32_t, 3> points, Packed<const std::uint32_t, 2> queries, bool manhattan, Packed<float, 2> scores, int threads) {
    const Index groups = points.shape(0), count = queries.shape(0), words = queries.shape(1);
    require(has_shape(points, groups, words, points_per_group) && has_shape(scores, count, groups * points_per_group),
            "the points, queries and scores do not match");
    ReleasedGil released;
    score_points(points.data(), groups, words, queries.data(), count, manhattan, scores.data(), interruptible(threads));
}

template <class T>
void pick(Packed<T, 2> scores, Index length, Flat<T> limits, Columns columns, Counts counts, int threads) {
    const Picks picks = as_picks(columns, counts);
    require(scores.shape(0) == counts.size() && limits.size() == counts.size() && 0 <= length &&
                length <= std::min<Index>(scores.shape(1), std::numeric_limits<std::int32_t>::max()),
            "the scores and limits do not match the picks");
    ReleasedGil released;
    pick_lowest(scores.data(), scores.shape(1), length, limits.data(), picks, interruptible(threads));
}

void dense(nb::handle rows, Packed<const double, 2> queries, Flat<double> weights, bool inner, Columns columns, Counts counts, Index first_point,
           Packed<double, 2> distances, Packed<Index, 2> points, int threads) {
    const Buffer data(rows, false);
    const Picks picks = as_picks(columns, counts);
    require(data.axes == 2 && has_shape(queries, picks.queries, data.shape[1]), "the queries do not match the data");
    ReleasedGil released;
    rank_dense(Rows::of(data, as_weights(weights, data.shape[0])), inner, queries.data(), picks, first_point, as_best(distances, points, picks.queries),
               interruptible(threads));
}

template <class T, class I>
void sparse(Flat<I> row_starts, Flat<I> indices, Flat<T> values, Flat<Index> query_starts, Flat<Index> query_indices,
            Flat<double> query_values, Flat<double> weights, bool inner, Columns columns, Counts counts, Index first_point, Packed<double, 2> distances,
            Packed<Index, 2> points, int threads) {
    const auto data = as_csr(row_starts, indices, values);
    const auto queries = as_csr(query_starts, query_indices, query_values);
    const Picks picks = as_picks(columns, counts);
    require(queries.rows == picks.queries, "the queries do not match the picks");
    const Best best = as_best(distances, points, picks.queries);
    const double* weight = as_weights(weights, data.rows);
    ReleasedGil released;
    rank_sparse(data, weight, inner, queries, picks, first_point, best, interruptible(threads));
}

}  // namespace

void bind_nearest(nb::module_& module) {
    const nb::arg any;
    module.def("score_points", score, exact, exact, any, exact, any);
    module.def("pick_lowest", pick<float>, exact, any, exact, exact, exact, any);
    module.def("pick_lowest", pick<double>, exact, any, exact, exact, exact, any);
    module.def("rank_dense", dense, any, exact, exact, any, exact, exact, any, exact, exact, any);
    auto define = [&](auto function) {
        module.def("rank_sparse", function, exact, exact, exact, any, any, exact, exact, any, exact, exact, any, exact, exact, any);
    };
    define(sparse<float, std::int32_t>);
    define(sparse<double, std::int32_t>);
    define(sparse<float, std::int64_t>);
    define(sparse<double, std::int64_t>);
}

}  // namespace fjlt
