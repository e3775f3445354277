#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include "../transform/executor.hpp"
#include "python.hpp"

namespace fjlt {

namespace {

using Bytes = Flat<std::uint8_t>;
using Words = Flat<std::uint32_t>;

// Copied, so that nothing can change an index after it has been checked.
template <class T>
std::vector<T> copied(const Flat<T>& array) {
    return {array.data(), array.data() + array.size()};
}

bool run_on_dense(const Program& program, nb::handle input, nb::handle output, int axis, bool transposed, Index first, int threads) {
    const Buffer in(input, false), out(output, true);
    ReleasedGil released;
    return with_float(out.element, [&](auto zero) {
        return run_dense<decltype(zero)>(program, in, out, axis, {transposed, first, interruptible(threads)});
    });
}

template <class T, class I>
bool run_on_sparse(const Program& program, Flat<I> row_starts, Flat<I> columns, Flat<T> values, Index length, nb::handle output,
                   bool transposed, Index first, int threads) {
    const Buffer out(output, true);
    const auto rows = as_csr(row_starts, columns, values);
    ReleasedGil released;
    return run_sparse(program, rows, length, out, {transposed, first, interruptible(threads)});
}

}  // namespace

void map_rows(const Program& program, const float* in, float* out, Index rows) {
    auto packed = [&](const float* data, Index length) {
        constexpr Index size = sizeof(float);
        return Array{reinterpret_cast<char*>(const_cast<float*>(data)), Element::f32, 2, {rows, length}, {length * size, size}};
    };
    run_dense<float>(program, packed(in, program.inputs()), packed(out, program.outputs()), 1, {false, 0, {}});
}

void bind_program(nb::module_& module) {
    nb::class_<Hadamard>(module, "Hadamard").def("__init__", [](Hadamard* self, Index offset, Index size, Bytes signs, double scale) {
        new (self) Hadamard{offset, size, {copied(signs)}, scale};
    });
    nb::class_<Givens>(module, "Givens").def("__init__", [](Givens* self, Flat<double> cosines, Flat<double> sines) {
        new (self) Givens{copied(cosines), copied(sines)};
    });
    nb::class_<Fold>(module, "Fold").def("__init__", [](Fold* self, Bytes signs, Words order) {
        new (self) Fold{{copied(signs)}, copied(order)};
    });
    nb::class_<Sample>(module, "Sample").def("__init__", [](Sample* self, Words within_block, Words block_bits) {
        new (self) Sample{copied(within_block), copied(block_bits)};
    });
    nb::class_<SparseMatrix>(module, "SparseMatrix")
        .def("__init__", [](SparseMatrix* self, Flat<Index> row_starts, Words columns, Flat<float> weights) {
            new (self) SparseMatrix{copied(row_starts), copied(columns), copied(weights)};
        });
    nb::class_<HashedSigns>(module, "HashedSigns").def("__init__", [](HashedSigns* self, std::uint64_t key, Words band_starts) {
        new (self) HashedSigns{key, copied(band_starts)};
    });
    nb::class_<Stage>(module, "Stage")
        .def("__init__", [](Stage* self, Index inputs, Index block, Index outputs, std::vector<Step> steps, Reducer reducer) {
            new (self) Stage{inputs, block, outputs, std::move(steps), std::move(reducer)};
        });
    nb::class_<Program>(module, "Program")
        .def(nb::init<std::vector<Stage>, double>())
        .def("run_dense", run_on_dense)
        .def("run_sparse", run_on_sparse<float, std::int32_t>)
        .def("run_sparse", run_on_sparse<double, std::int32_t>)
        .def("run_sparse", run_on_sparse<float, std::int64_t>)
        .def("run_sparse", run_on_sparse<double, std::int64_t>);
}

}  // namespace fjlt
