// Arrays come as buffers and lists as handles: nanobind's typed casters took longer to compile than the kernels.
#include "../transform/executor.hpp"
#include "python.hpp"

namespace fjlt {

namespace {

struct PackedVector : Buffer {
    FJLT_OUTLINE explicit PackedVector(nb::handle object) : Buffer(object, false) {
        require(axes == 1, "expected a vector");
    }

    template <class T>
    const T* as(Element wanted) const {
        const bool packed = shape[0] <= 1 || strides[0] == sizeof(T);
        const bool aligned = !shape[0] || reinterpret_cast<std::uintptr_t>(data) % sizeof(T) == 0;
        require(element == wanted && packed && aligned, "expected a packed, aligned vector of the right type");
        return reinterpret_cast<const T*>(data);
    }
};

// Copied, so that nothing can change an index after it has been checked.
template <class T>
FJLT_COLD std::vector<T> copied_vector(nb::handle object, Element element) {
    const PackedVector vector(object);
    const T* data = vector.as<T>(element);
    return {data, data + vector.shape[0]};
}

PackedSigns copied_signs(nb::handle object) { return {copied_vector<std::uint8_t>(object, Element::u8)}; }
std::vector<std::uint32_t> copied_words(nb::handle object) { return copied_vector<std::uint32_t>(object, Element::u32); }

template <class Part>
const Part* part_if(nb::handle object) {
    return nb::isinstance<Part>(object) && nb::inst_ready(object) ? nb::inst_ptr<Part>(object) : nullptr;
}

template <class... Parts>
FJLT_COLD void copy_part(nb::handle object, std::variant<Parts...>& to) {
    const bool found = ((part_if<Parts>(object) && (to.template emplace<Parts>(*nb::inst_ptr<Parts>(object)), true)) || ...);
    if (!found) throw nb::type_error("expected a step or a reducer of this core");
}

FJLT_COLD void make_hadamard(Hadamard* self, Index offset, Index size, nb::handle signs, double scale) {
    new (self) Hadamard{offset, size, copied_signs(signs), scale};
}

FJLT_COLD void make_givens(Givens* self, nb::handle cosines, nb::handle sines) {
    new (self) Givens{copied_vector<double>(cosines, Element::f64), copied_vector<double>(sines, Element::f64)};
}

FJLT_COLD void make_fold(Fold* self, nb::handle signs, nb::handle order) {
    new (self) Fold{copied_signs(signs), copied_words(order)};
}

FJLT_COLD void make_sample(Sample* self, nb::handle within_block, nb::handle block_bits, double pairwise_scale) {
    new (self) Sample{copied_words(within_block), copied_words(block_bits), pairwise_scale};
}

FJLT_COLD void make_sparse_matrix(SparseMatrix* self, nb::handle row_starts, nb::handle columns, nb::handle weights) {
    new (self) SparseMatrix{copied_vector<Index>(row_starts, Element::i64), copied_words(columns),
                            copied_vector<float>(weights, Element::f32)};
}

FJLT_COLD void make_hashed_signs(HashedSigns* self, std::uint64_t key, nb::handle band_starts) {
    new (self) HashedSigns{key, copied_words(band_starts)};
}

FJLT_COLD void make_stage(Stage* self, Index inputs, Index block, Index outputs, nb::handle steps, nb::handle reducer) {
    Stage stage{inputs, block, outputs, std::vector<Step>(nb::len(steps)), {}};
    for (std::size_t i = 0; i < stage.steps.size(); ++i) copy_part(nb::object(steps[i]), stage.steps[i]);
    copy_part(reducer, stage.reducer);
    new (self) Stage(std::move(stage));
}

FJLT_COLD void make_program(Program* self, nb::handle stages, double scale, const char* kernel) {
    std::vector<Stage> copies;
    copies.reserve(nb::len(stages));
    for (const nb::handle item : stages) {
        const Stage* stage = part_if<Stage>(item);
        if (!stage) throw nb::type_error("expected stages of this core");
        copies.push_back(*stage);
    }
    new (self) Program(std::move(copies), scale, kernel_named(kernel));
}

bool run_on_dense(const Program& program, nb::handle input, nb::handle output, int axis, bool transposed, Index first, int threads) {
    const Buffer in(input, false), out(output, true);
    ReleasedGil released;
    return with_float(out.element, [&](auto zero) {
        return run_dense<decltype(zero)>(program, in, out, axis, {transposed, first, interruptible(threads)});
    });
}

bool run_on_sparse(const Program& program, nb::handle row_starts, nb::handle columns, nb::handle values, Index length, nb::handle output,
                   bool transposed, Index first, int threads) {
    const PackedVector starts(row_starts), indices(columns), entries(values);
    const Buffer out(output, true);
    require(starts.shape[0] >= 1 && indices.shape[0] == entries.shape[0], "the sparse matrix is damaged: its arrays differ in length");
    ReleasedGil released;
    const Request request{transposed, first, interruptible(threads)};
    return with_float(out.element, [&](auto zero) {
        using T = decltype(zero);
        const auto run = [&](auto index, Element type) {
            using I = decltype(index);
            const Csr<T, I> rows{starts.as<I>(type), indices.as<I>(type), entries.as<T>(element_of<T>), starts.shape[0] - 1, entries.shape[0]};
            return run_sparse(program, rows, length, out, request);
        };
        return starts.element == Element::i32 ? run(std::int32_t{}, Element::i32) : run(std::int64_t{}, Element::i64);
    });
}

}  // namespace

void map_rows(const Program& program, const float* in, float* out, Index rows) {
    constexpr Index size = sizeof(float);
    Array arrays[2];
    for (const bool is_out : {false, true}) {
        Array& array = arrays[is_out];
        array.data = reinterpret_cast<char*>(is_out ? out : const_cast<float*>(in));
        array.element = Element::f32, array.axes = 2;
        array.shape[0] = rows, array.shape[1] = is_out ? program.outputs() : program.inputs();
        array.strides[0] = array.shape[1] * size, array.strides[1] = size;
    }
    run_dense<float>(program, arrays[0], arrays[1], 1, {false, 0, {}});
}

FJLT_COLD void bind_program(nb::module_& module) {
    nb::class_<Hadamard>(module, "Hadamard").def("__init__", make_hadamard);
    nb::class_<Givens>(module, "Givens").def("__init__", make_givens);
    nb::class_<Fold>(module, "Fold").def("__init__", make_fold);
    nb::class_<Sample>(module, "Sample").def("__init__", make_sample, nb::arg(), nb::arg(), nb::arg() = 0.0);
    nb::class_<SparseMatrix>(module, "SparseMatrix").def("__init__", make_sparse_matrix);
    nb::class_<HashedSigns>(module, "HashedSigns").def("__init__", make_hashed_signs);
    nb::class_<Stage>(module, "Stage").def("__init__", make_stage);
    nb::class_<Program>(module, "Program")
        .def("__init__", make_program, nb::arg(), nb::arg(), nb::arg() = "fastest")
        .def("run_dense", run_on_dense)
        .def("run_sparse", run_on_sparse);
}

}  // namespace fjlt
