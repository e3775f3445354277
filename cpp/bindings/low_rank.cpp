#include "../linalg/centred_products.hpp"
#include "../linalg/gram.hpp"
#include "../linalg/panel_gram.hpp"
#include "../linalg/sparse_product.hpp"
#include "../linalg/widening_product.hpp"
#include "python.hpp"

namespace fjlt {

namespace {

template <class T>
Centred<T> as_plain(const Buffer& a) {
    require(a.axes == 2 && a.holds_aligned<T>(), "expected an aligned matrix of the others' type");
    const auto stride = [&](int axis) { return a.shape[axis] > 1 ? a.strides[axis] / Index(sizeof(T)) : 0; };
    return {reinterpret_cast<const T*>(a.data), a.shape[0], a.shape[1], stride(0), stride(1)};
}

// `means` has no rows, or the two parts of the means of the columns, or with `of_rows` those of the rows.
template <class T>
Centred<T> as_centred(const Buffer& a, const Packed<const T, 2>& means, bool of_rows) {
    Centred<T> matrix = as_plain<T>(a);
    if (means.shape(0) == 0) return matrix;
    const Index count = of_rows ? matrix.rows : matrix.columns;
    require(has_shape(means, 2, count), "the means do not match the matrix");
    matrix.mean = means.data(), matrix.rest = means.data() + count, matrix.mean_of_rows = of_rows;
    return matrix;
}

template <class T>
void product(nb::handle matrix, Packed<const T, 2> means, bool of_rows, nb::handle right, Packed<T, 3> out,
             int threads) {
    const Buffer first(matrix, false), second(right, false);
    const Centred<T> a = as_centred(first, means, of_rows), b = as_plain<T>(second);
    const Index parts = out.shape(0);
    require(a.columns == b.rows && parts > 0 && has_shape(out, parts, a.rows, b.columns), "the shapes do not match");
    ReleasedGil released;
    centred_product(a, b, out.data(), parts, interruptible(threads));
}

void multiply_narrow(nb::handle rows, nb::handle right, nb::handle output, int threads) {
    const Buffer first(rows, false), second(right, false), out(output, true);
    const Centred<float> b = as_plain<float>(second), to = as_plain<float>(out);
    require(first.axes == 2 && first.shape[0] == to.rows && first.shape[1] == b.rows && b.columns == to.columns,
            "the shapes do not match");
    require(first.element == Element::f16 || first.element == Element::bf16, "expected float16 or bfloat16");
    const Index down = to.rows > 1 ? first.strides[0] : 0, along = b.rows > 1 ? first.strides[1] : 0;
    require((reinterpret_cast<std::uintptr_t>(first.data) | down | along) % 2 == 0, "expected aligned rows");
    require(!out.may_overlap(first) && !out.may_overlap(second), "the output overlaps an input");
    const auto multiply = [&](auto zero) {
        using Narrow = decltype(zero);
        const Centred<float, Narrow> a{reinterpret_cast<const Narrow*>(first.data), to.rows, b.rows, down / 2,
                                       along / 2};
        widening_product(a, b, reinterpret_cast<float*>(out.data), to.row_stride, to.column_stride,
                         interruptible(threads));
    };
    ReleasedGil released;
    first.element == Element::f16 ? multiply(Half{}) : multiply(BrainFloat{});
}

template <class T>
double residual(nb::handle matrix, Packed<const T, 2> means, bool of_rows, nb::handle left, nb::handle right,
                int threads) {
    const Buffer whole(matrix, false), first(left, false), second(right, false);
    const Centred<T> target = as_centred(whole, means, of_rows), a = as_plain<T>(first), b = as_plain<T>(second);
    require(a.rows == target.rows && a.columns == b.rows && b.columns == target.columns, "the shapes do not match");
    ReleasedGil released;
    return centred_residual(target, a, b, interruptible(threads));
}

template <class T>
void moments(nb::handle matrix, Packed<const T, 2> means, bool of_rows, Packed<double, 3> out, int threads) {
    const Buffer whole(matrix, false);
    const Centred<T> a = as_centred(whole, means, of_rows);
    const Index parts = out.shape(0);
    require(parts > 0 && has_shape(out, parts, 2, a.columns), "the shapes do not match");
    ReleasedGil released;
    centred_moments(a, out.data(), parts, interruptible(threads));
}

// `single` asks for products in single precision.
template <class T>
void gram(nb::handle matrix, Packed<const T, 2> means, bool of_rows, nb::handle sides, bool single,
          Packed<double, 3> out, int threads) {
    const Buffer whole(matrix, false), beside(sides, false);
    const Centred<T> a = as_centred(whole, means, of_rows);
    const Centred<double> b = as_plain<double>(beside);
    const Index parts = out.shape(0);
    require(a.rows == b.rows && a.columns > 0 && parts > 0 && has_shape(out, parts, a.columns, a.columns + b.columns),
            "the shapes do not match");
    require(!a.mean || single == std::is_same_v<T, float>, "means are subtracted only in the matrix's own type");
    ReleasedGil released;
    (single ? dense_gram<float, T> : dense_gram<double, T>)(a, b, out.data(), parts, interruptible(threads));
}

template <class T, class I>
void csr_product(Flat<I> row_starts, Flat<I> columns, Flat<T> values, Packed<const T, 2> x, Packed<T, 2> out,
                 int threads) {
    const Csr<T, I> a = as_csr(row_starts, columns, values);
    require(has_shape(out, a.rows, x.shape(1)), "the shapes do not match");
    ReleasedGil released;
    sparse_product(a, x.data(), x.shape(0), x.shape(1), out.data(), interruptible(threads));
}

template <class T, class I>
void csr_moments(Flat<I> row_starts, Flat<I> columns, Flat<T> values, Packed<double, 2> pairs) {
    const Csr<T, I> a = as_csr(row_starts, columns, values);
    require(pairs.shape(1) == 2, "the shapes do not match");
    ReleasedGil released;
    sparse_moments(a, pairs.data(), pairs.shape(0));
}

// `single` asks for products in single precision.
template <class T, class I>
void csr_gram(Flat<I> row_starts, Flat<I> columns, Flat<T> values, bool single, Packed<double, 3> out, int threads) {
    const Csr<T, I> a = as_csr(row_starts, columns, values);
    require(out.shape(0) > 0 && out.shape(1) == out.shape(2), "the sums must be square");
    ReleasedGil released;
    const auto add = single ? panel_gram<float, T, I> : panel_gram<double, T, I>;
    add(a, out.shape(1), out.data(), out.shape(0), interruptible(threads));
}

template <class T, class I>
void bind_sparse(nb::module_& module) {
    module.def("sparse_product", csr_product<T, I>, exact, exact, exact, exact, exact, nb::arg());
    module.def("panel_gram", csr_gram<T, I>, exact, exact, exact, nb::arg(), exact, nb::arg());
    module.def("sparse_moments", csr_moments<T, I>, exact, exact, exact, exact);
}

template <class T>
void bind_type(nb::module_& module) {
    const nb::arg any;
    module.def("centred_product", product<T>, any, exact, any, any, exact, any);
    module.def("centred_residual", residual<T>, any, exact, any, any, any, any);
    module.def("dense_gram", gram<T>, any, exact, any, any, any, exact, any);
    module.def("centred_moments", moments<T>, any, exact, any, exact, any);
    bind_sparse<T, std::int32_t>(module);
    bind_sparse<T, std::int64_t>(module);
}

}  // namespace

void bind_low_rank(nb::module_& module) {
    bind_type<float>(module);
    bind_type<double>(module);
    module.def("widening_product", multiply_narrow);
}

}  // namespace fjlt
