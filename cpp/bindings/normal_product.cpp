#include "../linalg/normal_product.hpp"

#include "python.hpp"

namespace fjlt {

namespace {

template <class T>
void run(nb::handle matrix, Packed<const T, 2> x, Packed<const T, 2> b, Flat<T> beta, Packed<T, 3> sums, int threads) {
    const Buffer a(matrix, false);
    require(a.axes == 2 && a.holds_aligned<T>(), "A must be an aligned matrix of the vectors' type");
    const Index rows = a.shape[0], columns = a.shape[1], sides = beta.size(), size = sizeof(T), parts = sums.shape(0);
    require(has_shape(x, sides, columns) && has_shape(b, sides, rows) && parts > 0 && has_shape(sums, parts, sides, columns + 1),
            "the vectors do not match A");
    const NormalProblem<T> problem{reinterpret_cast<const T*>(a.data), rows, columns, rows > 1 ? a.strides[0] / size : 1,
                                   columns > 1 ? a.strides[1] / size : 1,
                                   x.data(), b.data(), beta.data(), sides};
    ReleasedGil released;
    normal_product(problem, sums.data(), parts, interruptible(threads));
}

}  // namespace

void bind_normal_product(nb::module_& module) {
    module.def("normal_product", run<float>, nb::arg(), exact, exact, exact, exact, nb::arg());
    module.def("normal_product", run<double>, nb::arg(), exact, exact, exact, exact, nb::arg());
}

}  // namespace fjlt
