// Checks of the Walsh-Hadamard transform and of programs with every kind of step and reducer.
#pragma once

#include <numeric>

#include "../transform/executor.hpp"
#include "../transform/walsh.hpp"
#include "harness.hpp"

namespace fjlt::checks {

template <class T>
void check_walsh(Index rows, Index n) {
    start_case<T>("walsh", rows, n);
    const Vector x = drawn<double>(rows * n, random_value);
    Vector wanted = x;
    for (Index row = 0; row < rows; ++row) formulas::hadamard(wanted.data() + row * n, n);
    for (double& value : wanted) value *= 0.375;
    SameBits same;
    for (Layout layout : layouts)
        for (int threads : thread_counts) {
            Matrix<T> in(rows, n, layout, x), apart(rows, n, layout);
            for (Matrix<T>* out : {&apart, &in}) {
                walsh<T>(in.array(), out->array(), 1, T(0.375), {threads});
                same(out->values());
            }
            expect_close<T>(in.values(), wanted);
        }
}

// Every value, by the vector code and one by one.
template <class T>
void check_float16() {
    constexpr Index count = (1 << 16) + 3;  // some are left over from whole vectors
    start_case<T>("float16", 1, count);
    std::vector<std::uint16_t> bits(count);
    std::iota(bits.begin(), bits.end(), 0);
    std::vector<T> got(count);
    convert_packed<Half>(reinterpret_cast<const char*>(bits.data()), count, got.data());
    bool exact = true;
    for (const std::uint16_t word : bits) {
        const int exponent = word >> 10 & 31, fraction = word & 1023;
        const double special = fraction ? NAN : INFINITY;
        const double magnitude = exponent == 31 ? special : std::ldexp(fraction + (exponent ? 1024 : 0), std::max(exponent, 1) - 25);
        for (const double value : {double(got[word]), double(Half{word})})
            exact &= std::isnan(magnitude) ? std::isnan(value) : std::abs(value) == magnitude && std::signbit(value) == bool(word >> 15);
    }
    expect(exact, "a value is converted wrongly");
}

inline PackedSigns random_signs(Index count) { return {drawn<std::uint8_t>(ceil_div(count, 8), random_word)}; }

inline std::vector<std::uint32_t> random_indices(Index count, Index limit) {
    return drawn<std::uint32_t>(count, [&] { return random_word() % limit; });
}

inline Hadamard random_hadamard(Index size, Index blocks = 1, Index offset = 0) {
    return {offset, size, random_signs(size * blocks), 1 / std::sqrt(double(size))};
}

inline Stage sampled(Index d, Index block, Index k) {
    const Index blocks = ceil_div(d, block);
    return {d, block, k, {random_hadamard(block, blocks)}, Sample{random_indices(k, block), random_indices(k, blocks)}};
}

inline Stage folded(Index d, Index block, Index k) {
    const Index blocks = ceil_div(d, block), groups = block / Fold::group;
    std::vector<std::uint32_t> order(k == block ? blocks * groups : 0);
    for (std::size_t i = 0; i < order.size(); ++i) order[i] = (5 * i + i / groups) % groups;
    Hadamard step = random_hadamard(block, blocks);
    if (k == block) step.scale = 1;  // as in the default map, where the step fuses with the fold
    return {d, block, k, {step}, Fold{random_signs(blocks * block), order}};
}

inline Stage rotated(Index d, Index window) {
    Givens turn{drawn<double>(d / 2, random_value), drawn<double>(d / 2, random_value)};
    return {d, d, d, {random_hadamard(window), turn, random_hadamard(window, 1, d - window)}, Sample{random_indices(d, d), random_indices(d, 1)}};
}

inline Stage stored_sparse(Index d, Index block, Index k) {
    std::vector<Index> starts(k + 1);
    for (Index row = 0; row < k; ++row) starts[row + 1] = starts[row] + random_word() % 9;
    return {d, block, k, {random_hadamard(block)}, SparseMatrix{starts, random_indices(starts[k], block), drawn<float>(starts[k], random_value)}};
}

inline Stage default_sampled(Index block, Index k) {
    return {block, block, k, {Hadamard{0, block, {}, 1.0 / block}}, Sample{random_indices(k, block), random_indices(k, 1)}};
}

// Samples distinct rows, as the maps do, so that the transpose can run abreast too.
inline Stage without_repeats(Stage stage) {
    auto& rows = std::get<Sample>(stage.reducer).within_block;
    for (std::size_t i = 0; i < rows.size(); ++i) rows[i] = (i * 7919 + 3) % stage.block;
    return stage;
}

inline Stage in_pairs(Stage stage) {
    std::get<Sample>(stage.reducer).pairwise_scale = 1;
    return stage;
}

// Rows of growing length, which take each route: one by one while no columns are kept, and then together.
template <class T>
void check_sparse_routes(Index d, Index block, Index k) {
    const Program program({folded(d, block, block), default_sampled(block, k)}, 0.75);
    constexpr Index lengths[] = {0, 1, 2, 7, 40, 150, 1000}, rows = std::size(lengths);
    start_case<T>("sparse rows", rows, d);
    Vector x(rows * d), wanted, singly;
    for (Index row = 0; row < rows; ++row) {
        for (Index i = 0; i < lengths[row]; ++i) x[row * d + (i ? random_word() % d : d - 1)] = random_value();
        const Vector one(x.begin() + row * d, x.begin() + (row + 1) * d);
        for (double value : formulas::mapped(program, one)) wanted.push_back(value);
        Matrix<T> out(1, k, Layout::rows);
        run_sparse(program, SparseRows<T, std::int64_t>(one, d).csr(), d, out.array(), {false, 0, {}});
        for (double value : out.values()) singly.push_back(value);
    }
    expect_close<T>(singly, wanted);
    SameBits same;
    same(singly);
    if (step_after_columns_fold(program)) program.derived->kept_columns.get<KeptColumns>(program, Threads{3});
    for (int threads : thread_counts) {
        Matrix<T> out(rows, k, Layout::spaced);
        run_sparse(program, SparseRows<T, std::int32_t>(x, d).csr(), d, out.array(), {false, 0, {threads}});
        same(out.values());
    }
}

// Each kernel of the default map that this target has for its block, whatever the executor would choose.
template <class T>
void check_forced_kernels(Index rows, Index d, Index block, Index k) {
    const std::vector<Stage> stages{folded(d, block, block), without_repeats(default_sampled(block, k))};
    const Program unforced(stages, 0.75);
    start_case<T>("forced kernels", rows, d);
    const Vector x = drawn<double>(rows * d, [] { return random_word() % 30 ? 0 : random_value(); });
    Vector wanted;
    for (auto row = x.begin(); row != x.end(); row += d)
        for (double value : formulas::mapped(unforced, Vector(row, row + d))) wanted.push_back(value);

    SameBits same;
    for (Kernel kernel : {Kernel::general, Kernel::folded_rows, Kernel::folded_columns, Kernel::abreast}) {
        const Program program(stages, 0.75, kernel);
        if (!detail::can_run<T>(kernel, program, {false, 0, {}}, d)) continue;
        for (Layout in_layout : layouts)
            for (Layout out_layout : {Layout::rows, in_layout}) {
                Matrix<T> in(rows, d, in_layout, x), out(rows, k, out_layout);
                expect(run_dense<T>(program, in.array(), out.array(), 1, {false, 0, {3}}), "the result is not finite");
                expect_close<T>(out.values(), wanted);
                same(out.values());
            }
    }
    for (Kernel kernel : {Kernel::general, Kernel::sign_patterns, Kernel::computed_columns, Kernel::kept_columns}) {
        const Program program(stages, 0.75, kernel);
        if (!can_run_sparse(program, false)) continue;
        Matrix<T> out(rows, k, Layout::rows);
        run_sparse(program, SparseRows<T, std::int32_t>(x, d).csr(), d, out.array(), {false, 0, {}});
        expect_close<T>(out.values(), wanted);
    }
}

template <class T>
void check_program(const std::string& name, Index rows, std::vector<Stage> stages) {
    const Program program(std::move(stages), 0.75);
    const Index d = program.inputs(), k = program.outputs();
    start_case<T>(name, rows, d);
    const Vector x = drawn<double>(rows * d, [] { return random_word() % 3 ? 0 : random_value(); });
    const Vector y = drawn<double>(rows * k, random_value);
    Vector wanted;
    for (Index row = 0; row < rows; ++row)
        for (double value : formulas::mapped(program, Vector(x.begin() + row * d, x.begin() + (row + 1) * d))) wanted.push_back(value);

    SameBits same, same_transposed;
    for (Layout layout : layouts)
        for (int threads : thread_counts) {
            Matrix<T> in(rows, d, layout, x), out(rows, k, layout), back(rows, k, layout, y);
            expect(run_dense<T>(program, in.array(), out.array(), 1, {false, 0, {threads}}), "the result is not finite");
            expect_close<T>(out.values(), wanted);
            same(out.values());
            run_dense<T>(program, back.array(), in.array(), 1, {true, 0, {threads}});
            const Vector transposed = in.values();
            const double allowed = tolerance<T> * std::sqrt(dot(y, y) * dot(wanted, wanted));
            expect(std::abs(dot(transposed, x) - dot(y, wanted)) <= allowed, "<T'y, x> is not <y, Tx>");
            same_transposed(transposed);
        }

    const SparseRows<T, std::int32_t> sparse(x, d);
    for (int threads : thread_counts) {
        Matrix<T> out(rows, k, Layout::rows);
        run_sparse(program, sparse.csr(), d, out.array(), {false, 0, {threads}});
        expect_close<T>(out.values(), wanted);
    }

    // Integers, converted on the way in, in two pieces that start and end inside a block.
    const Vector small = drawn<double>(d, [] { return double(random_word() % 200) - 100; });
    Vector total(k);
    for (const auto& [begin, end] : {std::pair(Index(0), d / 3 + 1), std::pair(d / 3 + 1, d)}) {
        Matrix<std::int8_t> piece(1, end - begin, Layout::rows, Vector(small.begin() + begin, small.begin() + end));
        Matrix<T> out(1, k, Layout::rows);
        run_dense<T>(program, piece.array(Element::i8), out.array(), 1, {false, begin, {3}});
        const Vector part = out.values();
        for (Index i = 0; i < k; ++i) total[i] += part[i];
    }
    expect_close<T>(total, formulas::mapped(program, small));
}

template <class T>
void check_transforms() {
    check_float16<T>();
    for (Index n = 1; n <= 1 << 13; n *= 2)
        for (Index rows : {1, 3, 19}) check_walsh<T>(rows, n);
    for (Index rows : {1, 5, 37}) {
        for (Index block = 1; block <= 2048; block *= 2) check_program<T>("sample", rows, {sampled(2 * block + 1, block, 7)});
        for (Index k : {2, 8, 16, 64}) check_program<T>("fold", rows, {folded(700, 256, k)});
        check_program<T>("block", rows, {folded(3000, 1024, 1024), sampled(1024, 1024, 100)});
        check_program<T>("rotation", rows, {rotated(101, 64), rotated(101, 64)});
        check_program<T>("rotation", rows, {without_repeats(rotated(101, 64)), without_repeats(rotated(101, 64))});
        for (Index d : {17, 389, 1024})
            check_program<T>("short block", rows, {folded(d, 1024, 1024), without_repeats(default_sampled(1024, d / 9 + 16))});
        check_program<T>("default", rows, {folded(1500, 512, 512), default_sampled(512, 100)});
        check_program<T>("pairwise", rows, {in_pairs(sampled(700, 64, 9))});
        check_program<T>("stored", rows, {stored_sparse(200, 256, 30)});
        check_program<T>("hashed", rows, {{600, 256, 31, {}, HashedSigns{7, {0, 10, 20, 31}}}});
    }
    // Each radix of the pass that folds, on each target.
    for (Index block = 256; block <= 8192; block *= 2)
        check_program<T>("default", 9, {folded(block + 70, block, block), default_sampled(block, 37)});
    // Strips that are whole, that end with whole registers, and that do not.
    check_forced_kernels<T>(80, 389, 1024, 37);
    check_forced_kernels<T>(67, 1100, 512, 3);
    for (Index block = 2048; block <= 16384; block *= 2) check_forced_kernels<T>(16, block + 70, block, 37);
    check_sparse_routes<T>(3001, 1024, 130);
    check_sparse_routes<T>(140'001, 512, 20);
    // Large enough for threads: across rows, across the spans of one row, and inside one block.
    check_walsh<T>(300, 2048);
    check_walsh<T>(1, 1 << 19);
    check_program<T>("block", 150, {folded(2000, 512, 512), sampled(512, 512, 50)});
    check_program<T>("block", 1, {folded(400'000, 512, 512), sampled(512, 512, 50)});
    check_program<T>("sample", 1, {sampled(1 << 19, 1 << 19, 50)});
}

}  // namespace fjlt::checks
