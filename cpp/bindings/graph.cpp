#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>

#include "../graph/encode.hpp"
#include "../graph/groups.hpp"
#include "../graph/ranking.hpp"
#include "rows.hpp"

namespace fjlt::graph {

namespace {

using Ids = Flat<Id>;
using SparseCodes = std::tuple<Flat<Index>, Flat<Index>, Flat<float>, Index>;

// `may_lack` allows nobody, and `spare_bits` are no part of a number.
FJLT_OUTLINE void require_below(const Id* ids, std::size_t count, Index end, bool may_lack = false, Id spare_bits = 0) {
    Id greatest = 0;
    for (std::size_t i = 0; i < count; ++i)
        greatest = std::max(greatest, may_lack && ids[i] == nobody ? 0 : ids[i] & ~spare_bits);
    require(count == 0 || greatest < end, "a point's number is out of range");
}

Groups as_groups(const Ids& members, const Flat<Index>& starts, Index points, Id spare_bits = 0) {
    const Index *begin = starts.data(), *end = begin + starts.size();
    require(begin < end && *begin == 0 && std::is_sorted(begin, end) && end[-1] <= Index(members.size()),
            "the groups' starts are out of order");
    require_below(members.data(), end[-1], points, false, spare_bits);
    return {members.data(), begin, end - begin - 1};
}

Lists as_lists(Packed<Entry, 2> lists, Index points) {
    const Index length = lists.shape(1);
    require(has_shape(lists, points, length) && length > 0 && length % Lists::multiple == 0,
            "the lists do not match the points");
    return {lists.data(), length};
}

// Keeps the arrays of its points alive.
class HeldPoints {
  public:
    // `sparse` holds the CSR arrays of sparse rows' codes, and the number of their columns.
    HeldPoints(std::string_view metric, nb::handle rows, double scale, Index record_words, Flat<std::uint32_t> records,
               std::optional<SparseCodes> sparse)
        : records_(records),
          sparse_(sparse),
          points_{metric_named(metric), arrays_.rows(rows), scale, record_words, records.data(), {}, 0} {
        const Index count = points_.count;
        require_alike(points_.metric, points_.rows, points_.rows);
        require(0 < count && count < fresh_bit && header_words <= record_words && record_words < fresh_bit &&
                    count * record_words + cache_line / 4 <= Index(records.size()),
                "the records do not match the points");
        require(bool(sparse) == bool(points_.rows.sparse), "sparse rows need sparse codes, and no others do");
        if (!sparse) return;
        const auto& [starts, columns, values, width] = *sparse;
        points_.sparse = as_csr(starts, columns, values);
        points_.sparse_columns = width;
        require(points_.sparse.rows == count, "the sparse rows do not match the points");
        for (Index at = 0; at < points_.sparse.entries; ++at)
            require(0 <= columns.data()[at] && columns.data()[at] < width,
                    "the sparse matrix is damaged: a column is out of range");
    }

    HeldPoints(const HeldPoints&) = delete;

    void choose_leaders(Ids members, Flat<Index> starts, Ids leaders, Flat<Index> leader_starts, Packed<Id, 2> labels,
                        int threads) const {
        const Groups groups = as_groups(members, starts, points_.count),
                     chosen = as_groups(leaders, leader_starts, points_.count);
        const Index fanout = labels.shape(1);
        require(groups.count == chosen.count && has_shape(labels, members.size(), fanout) && fanout <= most_fanout,
                "the labels do not match the groups");
        ReleasedGil released;
        graph::choose_leaders(points_, groups, chosen, fanout, labels.data(), interruptible(threads));
    }

    void join_leaves(Packed<Entry, 2> entries, Ids members, Flat<Index> starts, int threads) const {
        const Lists lists = as_lists(entries, points_.count);
        const Groups leaves = as_groups(members, starts, points_.count);
        ReleasedGil released;
        graph::join_leaves(points_, lists, leaves, interruptible(threads));
    }

    Index join_neighbourhoods(Packed<Entry, 2> entries, Packed<const Id, 2> edges, Ids sources, Flat<Index> starts,
                              Ids centres, int threads) const {
        const Lists lists = as_lists(entries, points_.count);
        const Groups incoming = as_groups(sources, starts, points_.count, fresh_bit);
        const Index degree = edges.shape(1);
        require(
            has_shape(edges, points_.count, degree) && degree > 0 && degree % 4 == 0 && incoming.count == points_.count,
            "the edges do not match the points");
        require_below(edges.data(), edges.size(), points_.count, true, fresh_bit);
        require_below(centres.data(), centres.size(), points_.count);
        ReleasedGil released;
        return graph::join_neighbourhoods(points_, lists, edges.data(), degree, incoming, centres.data(),
                                          centres.size(), interruptible(threads));
    }

    void rank_lists(Packed<Entry, 2> entries, Ids queries, Packed<double, 2> distances, Packed<Id, 2> found,
                    int threads) const {
        const Lists lists = as_lists(entries, points_.count);
        const auto results = as_results(distances, found, queries.size());
        require_below(queries.data(), queries.size(), points_.count);
        ReleasedGil released;
        graph::rank_lists(points_, lists, queries.data(), queries.size(), results, interruptible(threads));
    }

    void search_all(Ids queries, Packed<double, 2> distances, Packed<Id, 2> found, int threads) const {
        const auto results = as_results(distances, found, queries.size());
        require_below(queries.data(), queries.size(), points_.count);
        ReleasedGil released;
        graph::search_all(points_, queries.data(), queries.size(), results, interruptible(threads));
    }

  private:
    Flat<std::uint32_t> records_;
    std::optional<SparseCodes> sparse_;
    HeldArrays arrays_;
    Points points_;
};

void checked_split(nb::handle arrays, Flat<double> centre, Packed<float, 2> directions, Packed<double, 1> lengths,
                   int threads) {
    HeldArrays held;
    const Rows rows = held.dense_rows(arrays);
    const Index length = directions.shape(1);
    require(has_shape(centre, rows.d) && has_shape(directions, rows.count, length) && length >= rows.d &&
                has_shape(lengths, rows.count),
            "the directions do not match the rows");
    ReleasedGil released;
    split_directions(rows, centre.data(), length, directions.data(), lengths.data(), interruptible(threads));
}

void checked_quantize(Packed<const float, 2> directions, Packed<std::uint32_t, 2> records, int threads) {
    const Index count = directions.shape(0), length = directions.shape(1);
    require(length > 0 && length % 4 == 0 && has_shape(records, count, header_words + length / 4),
            "the records do not match the directions");
    ReleasedGil released;
    quantize(directions.data(), count, length, records.data(), interruptible(threads));
}

void checked_sort(Ids items, Packed<const Id, 2> labels, Packed<Index, 1> starts, Packed<Id, 1> members, int threads) {
    require(items.size() == labels.shape(0) && members.size() >= labels.size() && 0 < starts.size() &&
                starts.size() <= fresh_bit,
            "the groups do not match the labels");
    ReleasedGil released;
    sort_into_groups(items.data(), labels.data(), items.size(), labels.shape(1), starts.size() - 1, starts.data(),
                     members.data(), interruptible(threads));
}

void checked_renew(Packed<Entry, 2> entries, Packed<Id, 2> edges, int threads) {
    const Lists lists = as_lists(entries, edges.shape(0));
    const Index degree = edges.shape(1);
    require(degree <= lists.length && degree % 4 == 0, "the edges do not match the lists");
    ReleasedGil released;
    renew_edges(lists, edges.shape(0), degree, edges.data(), interruptible(threads));
}

}  // namespace

}  // namespace fjlt::graph

namespace fjlt {

void bind_graph(nb::module_& module) {
    using graph::HeldPoints;
    const nb::arg any;
    nb::class_<HeldPoints>(module, "GraphPoints")
        .def(nb::init<std::string_view, nb::handle, double, Index, Flat<std::uint32_t>,
                      std::optional<graph::SparseCodes>>(),
             any, any, any, any, exact, nb::arg().none())
        .def("choose_leaders", &HeldPoints::choose_leaders, exact, exact, exact, exact, exact, any)
        .def("join_leaves", &HeldPoints::join_leaves, exact, exact, exact, any)
        .def("join_neighbourhoods", &HeldPoints::join_neighbourhoods, exact, exact, exact, exact, exact, any)
        .def("rank_lists", &HeldPoints::rank_lists, exact, exact, exact, exact, any)
        .def("search_all", &HeldPoints::search_all, exact, exact, exact, any);
    module.def("graph_split_directions", graph::checked_split, any, exact, exact, exact, any);
    module.def("graph_quantize", graph::checked_quantize, exact, exact, any);
    module.def("graph_sort_into_groups", graph::checked_sort, exact, exact, exact, exact, any);
    module.def("graph_renew_edges", graph::checked_renew, exact, exact, any);
}

}  // namespace fjlt
