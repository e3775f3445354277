#include "../linalg/normal_product.hpp"

#include "../linalg/sparse_passes.hpp"
#include "python.hpp"

namespace fjlt {

namespace {

using SideRows = Packed<const double, 2>;
using PartSums = Packed<double, 3>;

// Calls body(problem) without the GIL, for a matrix of either precision.
template <class Body>
void with_problem(const Buffer& a, Sides sides, Body&& body) {
    with_float(a.element, [&](auto entry) {
        using S = decltype(entry);
        require(a.holds_aligned<S>(), "A must be aligned");
        const Index rows = a.shape[0], columns = a.shape[1], size = sizeof(S);
        const NormalProblem<double, S> problem{reinterpret_cast<const S*>(a.data), rows, columns, rows > 1 ? a.strides[0] / size : 1,
                                               columns > 1 ? a.strides[1] / size : 1, sides.x, sides.b, sides.beta, sides.count};
        ReleasedGil released;
        body(problem);
    });
}

// `b` may be empty if every weight is zero.
Sides checked_sides(Index rows, Index columns, const SideRows& x, const SideRows& b, const Flat<double>& beta, const PartSums& sums) {
    const Index sides = beta.size(), parts = sums.shape(0);
    const bool unread = b.size() == 0 && std::all_of(beta.data(), beta.data() + sides, [](double weight) { return weight == 0; });
    require(has_shape(x, sides, columns) && (unread || has_shape(b, sides, rows)) && parts > 0 && has_shape(sums, parts, sides, columns + 1),
            "the vectors do not match A");
    return {x.data(), unread ? nullptr : b.data(), beta.data(), sides};
}

void run_dense_product(nb::handle matrix, SideRows x, SideRows b, Flat<double> beta, PartSums sums, int threads) {
    const Buffer a(matrix, false);
    require(a.axes == 2, "A must be a matrix");
    with_problem(a, checked_sides(a.shape[0], a.shape[1], x, b, beta, sums),
                 [&](const auto& problem) { normal_product(problem, sums.data(), sums.shape(0), interruptible(threads)); });
}

template <class S, class I>
void run_sparse_product(Flat<I> row_starts, Flat<I> columns, Flat<S> values, SideRows x, SideRows b, Flat<double> beta, PartSums sums, int threads) {
    const Csr<S, I> a = as_csr(row_starts, columns, values);
    const Sides sides = checked_sides(a.rows, x.shape(1), x, b, beta, sums);
    ReleasedGil released;
    sparse_normal_product(a, x.shape(1), sides, sums.data(), sums.shape(0), interruptible(threads));
}

template <class S, class I>
void run_sparse_gram(Flat<I> row_starts, Flat<I> columns, Flat<S> values, PartSums sums, int threads) {
    const Csr<S, I> a = as_csr(row_starts, columns, values);
    require(sums.shape(0) > 0 && sums.shape(1) == sums.shape(2), "the sums must be square");
    ReleasedGil released;
    sparse_gram(a, sums.shape(1), sums.data(), sums.shape(0), interruptible(threads));
}

template <class S, class I>
void bind_sparse_passes(nb::module_& module) {
    module.def("sparse_normal_product", run_sparse_product<S, I>, exact, exact, exact, exact, exact, exact, exact, nb::arg());
    module.def("sparse_gram", run_sparse_gram<S, I>, exact, exact, exact, exact, nb::arg());
}

}  // namespace

void bind_normal_product(nb::module_& module) {
    module.def("normal_product", run_dense_product, nb::arg(), exact, exact, exact, exact, nb::arg());
    bind_sparse_passes<float, std::int32_t>(module);
    bind_sparse_passes<float, std::int64_t>(module);
    bind_sparse_passes<double, std::int32_t>(module);
    bind_sparse_passes<double, std::int64_t>(module);
}

}  // namespace fjlt
