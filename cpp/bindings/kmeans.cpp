#include "../cluster/assign.hpp"
#include "../cluster/transfers.hpp"
#include "rows.hpp"

namespace fjlt {

namespace {

using kmeans::CentreRows;

template <class A>
A unconverted(nb::handle object) {
    A array;
    require(nb::try_cast(object, array, false), "an array of the points has the wrong type or layout");
    return array;
}

template <class A>
bool all_within(const A& array, Index least, Index end) {
    return std::all_of(array.data(), array.data() + array.size(),
                       [=](Index value) { return least <= value && value < end; });
}

// Calls use(points). `given` holds the rows' arrays, the picked rows (or None for all), and the frame's centre (empty
// for sparse rows) and scale.
template <class Use>
void with_points(const nb::tuple& given, Index d, Use&& use) {
    require(given.size() == 4, "expected rows, picks, and a frame's centre and scale");
    HeldArrays held;
    const Rows rows = held.rows(given[0]);
    const auto origin = unconverted<Flat<double>>(given[2]);
    require(d > 0 && rows.d == d && Index(origin.size()) == (rows.sparse ? 0 : d),
            "the rows, the frame and the centres differ in width");
    const Frame frame{origin.data(), nb::cast<double>(given[3]), ceil_div(d, width<float>) * width<float>};
    kmeans::Picks picks{nullptr, rows.count};
    if (!given[1].is_none()) {
        const auto picked = unconverted<Flat<Index>>(given[1]);
        require(all_within(picked, 0, rows.count), "a picked row is out of range");
        picks = {picked.data(), Index(picked.size())};
    }
    if (rows.sparse) return use(kmeans::SparsePoints{rows, picks, frame});
    use(kmeans::DensePoints{rows, picks, frame});
}

template <class T>
CentreRows as_centres(const Packed<T, 2>& centres) {
    require(0 < centres.shape(0) && centres.shape(0) <= std::size_t(std::numeric_limits<std::int32_t>::max()),
            "the number of centres is out of range");
    return {const_cast<double*>(centres.data()), Index(centres.shape(0)), Index(centres.shape(1))};
}

void assign(nb::tuple given, Packed<const double, 2> centres, Packed<std::int32_t, 1> labels, Packed<double, 1> squared,
            Packed<std::int32_t, 2> rivals, double reach, int threads) {
    const CentreRows rows = as_centres(centres);
    with_points(given, rows.d, [&](const auto& points) {
        const Index n = points.count(), listed = rivals.shape(1);
        require(has_shape(labels, n) && has_shape(squared, n) && has_shape(rivals, n, listed) &&
                    listed <= kmeans::most_rivals,
                "the results do not match the points");
        ReleasedGil released;
        kmeans::assign(points, rows, labels.data(), squared.data(), {rivals.data(), listed, reach},
                       interruptible(threads));
    });
}

void add(nb::tuple given, Flat<std::int32_t> labels, Flat<double> weights, Packed<double, 2> sums, int threads) {
    const CentreRows rows = as_centres(sums);
    with_points(given, rows.d, [&](const auto& points) {
        require(has_shape(labels, points.count()) && has_shape(weights, points.count()),
                "each point needs a label and a weight");
        require(all_within(labels, 0, rows.count), "a label is out of range");
        ReleasedGil released;
        kmeans::add_to_clusters(points, labels.data(), weights.data(), rows, interruptible(threads));
    });
}

double transfer(nb::tuple given, Flat<double> weights, Packed<std::int32_t, 1> labels, Packed<std::int32_t, 2> rivals,
                Packed<double, 2> centres, Packed<double, 1> masses, bool spherical, Index sweeps, double least_gain,
                int threads) {
    const CentreRows rows = as_centres(centres);
    double gain = 0;
    with_points(given, rows.d, [&](const auto& points) {
        const Index n = points.count(), listed = rivals.shape(1);
        require(has_shape(weights, n) && has_shape(labels, n) && has_shape(rivals, n, listed) && listed > 0 &&
                    has_shape(masses, rows.count),
                "the partition does not match the points and centres");
        require(all_within(labels, 0, rows.count) && all_within(rivals, -1, rows.count), "a label is out of range");
        const kmeans::Partition partition{rows,          masses.data(), weights.data(), labels.data(),
                                          rivals.data(), listed,        spherical};
        ReleasedGil released;
        gain = kmeans::transfer(points, partition, sweeps, least_gain, interruptible(threads));
    });
    return gain;
}

}  // namespace

void bind_kmeans(nb::module_& module) {
    const nb::arg any;
    module.def("assign_to_centres", assign, any, exact, exact, exact, exact, any, any);
    module.def("add_to_clusters", add, any, exact, exact, exact, any);
    module.def("transfer_points", transfer, any, exact, exact, exact, exact, exact, any, any, any, any);
}

}  // namespace fjlt
