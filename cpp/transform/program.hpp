// What the executor runs. A stage cuts a vector into blocks, mixes each by its steps, and adds it
// through its reducer into one short vector, the next stage's input. fjlt.stages defines each part.
#pragma once

#include <memory>
#include <variant>
#include <vector>

#include "../base/arrays.hpp"
#include "../base/lazy.hpp"
#include "../base/signs.hpp"
#include "kernel.hpp"

namespace fjlt {

struct PackedSigns {
    std::vector<std::uint8_t> bytes;

    Signs from(Index first) const { return {bytes.empty() ? nullptr : bytes.data(), std::size_t(first)}; }
    bool absent_or_covers(Index count) const { return bytes.empty() || Index(bytes.size()) >= ceil_div(count, 8); }
};

struct Hadamard {
    Index offset, size;
    PackedSigns signs;
    double scale;
};

struct Givens {
    std::vector<double> cosines, sines;
    std::vector<float> rounded_cosines{cosines.begin(), cosines.end()}, rounded_sines{sines.begin(), sines.end()};

    template <class T>
    std::pair<const T*, const T*> tables() const {
        if constexpr (sizeof(T) == 4) return {rounded_cosines.data(), rounded_sines.data()};
        else return {cosines.data(), sines.data()};
    }
};

struct Fold {
    static constexpr Index group = 16;
    PackedSigns signs;
    std::vector<std::uint32_t> order;
};

struct Sample {
    std::vector<std::uint32_t> within_block, block_bits;
    // Set if the blocks are summed in pairs and then scaled by it, which gives the bits of the untrimmed transform.
    double pairwise_scale = 0;
};

struct SparseMatrix {
    std::vector<Index> row_starts;
    std::vector<std::uint32_t> columns;
    std::vector<float> weights;
};

struct HashedSigns {
    std::uint64_t key;
    std::vector<std::uint32_t> band_starts;
};

using Step = std::variant<Hadamard, Givens>;
using Reducer = std::variant<Fold, Sample, SparseMatrix, HashedSigns>;

struct Stage {
    Index inputs, block, outputs;
    std::vector<Step> steps;
    Reducer reducer;

    Index blocks() const { return inputs <= block ? 1 : ceil_div(inputs, block); }

    double pairwise_scale() const {
        const auto* sample = std::get_if<Sample>(&reducer);
        return sample ? sample->pairwise_scale : 0;
    }

    // The stage's one step, if its last butterflies can go straight into the fold.
    const Hadamard* step_fused_with_fold() const {
        const auto* fold = std::get_if<Fold>(&reducer);
        const auto* step = steps.size() == 1 ? std::get_if<Hadamard>(&steps[0]) : nullptr;
        const bool fits = fold && step && !fold->order.empty() && step->size == block && outputs == block && step->scale == 1;
        return fits && block >= 4 * Fold::group && block <= Index(1) << 22 ? step : nullptr;
    }

    // Blocks are summed in spans, and spans in order, however many threads share the work.
    Index blocks_per_span() const {
        if (std::holds_alternative<HashedSigns>(reducer) || pairwise_scale() || inputs <= 1 << 17) return blocks();
        return ceil_div(std::max(Index(1) << 17, 16 * outputs), block);
    }
    Index spans() const { return inputs <= 1 << 17 ? 1 : ceil_div(blocks(), blocks_per_span()); }
};

namespace detail {

template <class I>
bool all_below(const std::vector<I>& indices, Index limit) {
    return std::all_of(indices.begin(), indices.end(), [&](I index) { return Index(index) < limit; });
}

template <class I>
bool rises_from_zero_to(const std::vector<I>& starts, Index end) {
    return !starts.empty() && starts.front() == 0 && Index(starts.back()) == end && std::is_sorted(starts.begin(), starts.end());
}

FJLT_COLD inline void validate(const Stage& stage, const Hadamard& step) {
    require(is_power_of_two(step.size), "a Hadamard size must be a power of two");
    require(step.offset >= 0 && step.size <= stage.block && step.offset <= stage.block - step.size, "a Hadamard step leaves its block");
    require(step.signs.absent_or_covers(stage.blocks() * step.size), "too few signs for a Hadamard step");
}

FJLT_COLD inline void validate(const Stage& stage, const Givens& step) {
    require(step.cosines.size() == step.sines.size() && Index(step.sines.size()) <= stage.block / 2, "too many rotations for the block");
}

FJLT_COLD inline void validate(const Stage& stage, const Fold& fold) {
    const Index padded = stage.blocks() * stage.block;
    require(is_power_of_two(stage.outputs) && stage.block % stage.outputs == 0, "a fold's length must be a power of two that divides the block");
    require(!fold.signs.bytes.empty() && fold.signs.absent_or_covers(padded), "too few signs for a fold");
    require(fold.order.empty() || (stage.outputs >= Fold::group && is_power_of_two(stage.block) && Index(fold.order.size()) == padded / Fold::group &&
                                   all_below(fold.order, stage.block / Fold::group)),
            "a fold's order does not match its blocks");
    std::vector<bool> filled(fold.order.size());
    for (Index i = 0, groups = stage.block / Fold::group; i < Index(filled.size()); ++i) filled[(i & -groups) + fold.order[i]] = true;
    require(std::find(filled.begin(), filled.end(), false) == filled.end(), "a fold's order must be a permutation of each block");
}

FJLT_COLD inline void validate(const Stage& stage, const Sample& sample) {
    require(Index(sample.within_block.size()) == stage.outputs && sample.block_bits.size() == sample.within_block.size() &&
                all_below(sample.within_block, stage.block),
            "a sampled row is out of range");
}

FJLT_COLD inline void validate(const Stage& stage, const SparseMatrix& matrix) {
    require(stage.blocks() == 1 && Index(matrix.row_starts.size()) == stage.outputs + 1 &&
                matrix.weights.size() == matrix.columns.size() && rises_from_zero_to(matrix.row_starts, matrix.columns.size()) &&
                all_below(matrix.columns, stage.block),
            "a sparse matrix does not match its stage");
}

FJLT_COLD inline void validate(const Stage& stage, const HashedSigns& hashed) {
    const auto& starts = hashed.band_starts;
    require(rises_from_zero_to(starts, stage.outputs) && std::adjacent_find(starts.begin(), starts.end()) == starts.end(),
            "the bands must divide the outputs among them");
}

}  // namespace detail

struct Program {
    std::vector<Stage> stages;
    double scale;
    Kernel kernel;

    // What faster routes derive from the stages when they are first taken.
    struct Derived {
        Lazy abreast[2][2];                 // by precision and direction
        Lazy folded[2], folded_columns[2];  // by precision
        Lazy sign_patterns, kept_columns;
        std::atomic<Index> columns_computed{0};
    };
    std::shared_ptr<Derived> derived = std::make_shared<Derived>();

    FJLT_COLD Program(std::vector<Stage> stages_, double scale_, Kernel kernel_ = Kernel::fastest)
        : stages(std::move(stages_)), scale(scale_), kernel(kernel_) {
        require(!stages.empty(), "a program needs a stage");
        Index inputs = stages.front().inputs;
        for (const Stage& stage : stages) {
            require(stage.inputs == inputs, "a stage's input is not the last one's output");
            require(0 < inputs && inputs <= Index(1) << 56, "a stage's input size is out of range");
            require(0 < stage.block && stage.block <= Index(1) << 32 && 0 < stage.outputs && stage.outputs <= Index(1) << 32,
                    "blocks and outputs hold 1 to 2^32 entries");
            auto validate = [&](const auto& part) { detail::validate(stage, part); };
            for (const Step& step : stage.steps) std::visit(validate, step);
            std::visit(validate, stage.reducer);
            require(!stage.pairwise_scale() || &stage == &stages.front(), "only the first stage can sum in pairs");
            inputs = stage.outputs;
        }
    }

    Index inputs() const { return stages.front().inputs; }
    Index outputs() const { return stages.back().outputs; }

    Index largest(Index Stage::*size) const {
        Index result = 0;
        for (const Stage& stage : stages) result = std::max(result, stage.*size);
        return result;
    }

    // The second stage's step, if the program is R H fold H D, as the default map is.
    const Hadamard* step_after_fold() const {
        if (stages.size() != 2) return nullptr;
        const Stage &first = stages[0], &second = stages[1];
        const Hadamard* spread = first.step_fused_with_fold();
        const auto* step = second.steps.size() == 1 ? std::get_if<Hadamard>(&second.steps[0]) : nullptr;
        const bool fits = spread && !spread->signs.bytes.empty() && step && step->signs.bytes.empty() && step->size == first.block &&
                          second.block == first.block && std::holds_alternative<Sample>(second.reducer) && second.outputs <= first.block;
        return fits ? step : nullptr;
    }

    // Irregular sums vectorise only across vectors, which pays unless they are few beside a long transform.
    bool prefers_lanes() const {
        for (const Stage& stage : stages) {
            if (std::holds_alternative<HashedSigns>(stage.reducer)) return true;
            const auto* matrix = std::get_if<SparseMatrix>(&stage.reducer);
            if (matrix && Index(matrix->columns.size()) * (inputs() <= 8192 ? 16 : 4) >= inputs()) return true;
        }
        return false;
    }
};

// Maps packed rows on the calling thread, with or without the GIL. `in` may be `out` if the map is square.
// Defined in bindings/program.cpp, so that no other file has to compile the executor.
void map_rows(const Program& program, const float* in, float* out, Index rows);

}  // namespace fjlt
