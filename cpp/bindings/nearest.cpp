#include "../search/nearest.hpp"

#include "../search/exact_scans.hpp"
#include "rows.hpp"

namespace fjlt::distances {

namespace {

using Columns = Packed<std::int32_t, 2>;
using Counts = Packed<Index, 1>;
using Values = Packed<double, 2>;
using Points = Packed<Index, 2>;

Picks as_picks(Columns columns, Counts counts) {
    require(columns.shape(0) == counts.size() && columns.shape(1) > 0, "each query needs a count and room for a pick");
    return {columns.data(), counts.data(), Index(counts.size()), Index(columns.shape(1))};
}

void score(Packed<const std::uint32_t, 3> points, Packed<const std::uint32_t, 2> queries, bool manhattan,
           Packed<float, 2> scores, int threads) {
    const Index groups = points.shape(0), count = queries.shape(0), words = queries.shape(1);
    require(has_shape(points, groups, words, points_per_group) && has_shape(scores, count, groups * points_per_group),
            "the points, queries and scores do not match");
    ReleasedGil released;
    score_points(points.data(), groups, words, queries.data(), count, manhattan, scores.data(), interruptible(threads));
}

template <class T>
void pick(Packed<T, 2> scores, Index length, Flat<T> offsets, Flat<T> limits, Columns columns, Counts counts,
          int threads) {
    const Picks picks = as_picks(columns, counts);
    const Index longest = std::min<Index>(scores.shape(1), std::numeric_limits<std::int32_t>::max());
    require(scores.shape(0) == counts.size() && limits.size() == counts.size() && 0 <= length && length <= longest,
            "the scores and limits do not match the picks");
    require(offsets.size() == 0 || has_shape(offsets, length), "each point needs an offset, or none");
    ReleasedGil released;
    pick_lowest(scores.data(), scores.shape(1), length, offsets.size() ? offsets.data() : nullptr, limits.data(), picks,
                interruptible(threads));
}

// The checked arguments that most of these bindings begin with.
struct TwoSets {
    HeldArrays held;
    Metric metric;
    Rows a, b;

    TwoSets(std::string_view name, nb::handle first, nb::handle second)
        : metric(metric_named(name)), a(held.rows(first)), b(held.rows(second)) {
        require_alike(metric, a, b);
    }
};

void measure_pairs(std::string_view metric, nb::handle a, nb::handle b, Flat<Index> first, Flat<Index> second,
                   double limit, Packed<double, 1> values, int threads) {
    const TwoSets sets(metric, a, b);
    const Index count = values.size();
    require(has_shape(first, count) && has_shape(second, count), "each pair needs two rows and a result");
    ReleasedGil released;
    pair_values(sets.metric, sets.a, first.data(), sets.b, second.data(), count, limit, values.data(),
                interruptible(threads));
}

void rerank_picks(std::string_view metric, nb::handle queries, nb::handle rows, Columns columns, Counts counts,
                  Index first, Values values, Points points, int threads) {
    const TwoSets sets(metric, queries, rows);
    const Picks picks = as_picks(columns, counts);
    require(picks.queries == sets.a.count, "the queries do not match the picks");
    const auto results = as_results(values, points, picks.queries);
    ReleasedGil released;
    rerank(sets.metric, sets.a, sets.b, picks, first, results, interruptible(threads));
}

void scan_all_rows(std::string_view metric, nb::handle queries, nb::handle rows, Index first, nb::handle hidden,
                   Values values, Points points, int threads) {
    TwoSets sets(metric, queries, rows);
    const auto results = as_results(values, points, sets.a.count);
    require(first >= 0, "the first point's number is out of range");
    const ScanRequest request{sets.metric, sets.a.count, sets.b.count, first, sets.held.hidden(hidden), results};
    ReleasedGil released;
    scan_rows(request, sets.a, sets.b, interruptible(threads));
}

void scan_all_bits(std::string_view name, Packed<const std::uint8_t, 2> queries, Packed<const std::uint8_t, 3> blocks,
                   Index count, Index first, nb::handle hidden, Values values, Points points, int threads) {
    const Metric metric = metric_named(name);
    const Index bytes = blocks.shape(1), asked = queries.shape(0);
    require(is_of_bits(metric) && count >= 0 && first >= 0 && bytes > 0 && bytes % 2 == 0 &&
                has_shape(blocks, ceil_div(count, block_points), bytes, block_points) &&
                has_shape(queries, asked, bytes),
            "the codes and queries do not match");
    HeldArrays held;
    const ScanRequest request{metric, asked, count, first, held.hidden(hidden), as_results(values, points, asked)};
    ReleasedGil released;
    scan_bits(request, queries.data(), blocks.data(), bytes, interruptible(threads));
}

}  // namespace

}  // namespace fjlt::distances

namespace fjlt {

void bind_nearest(nb::module_& module) {
    using namespace distances;
    const nb::arg any;
    const auto optional = nb::arg().none();
    module.def("score_points", score, exact, exact, any, exact, any);
    module.def("pick_lowest", pick<float>, exact, any, exact, exact, exact, exact, any);
    module.def("pick_lowest", pick<double>, exact, any, exact, exact, exact, exact, any);
    module.def("pair_values", measure_pairs, any, any, any, any, any, any, exact, any);
    module.def("rerank", rerank_picks, any, any, any, exact, exact, any, exact, exact, any);
    module.def("scan_rows", scan_all_rows, any, any, any, any, optional, exact, exact, any);
    module.def("scan_bits", scan_all_bits, any, exact, exact, any, any, optional, exact, exact, any);
}

}  // namespace fjlt
