// What the kernels compute, stated entry by entry in double precision.
#pragma once

#include <tuple>
#include <vector>

#include "../transform/program.hpp"

namespace fjlt::formulas {

using Vector = std::vector<double>;

inline double sign(const PackedSigns& signs, Index i) { return !signs.bytes.empty() && signs.bytes[i / 8] >> i % 8 & 1 ? -1 : 1; }

inline void hadamard(double* x, Index n) {
    for (Index half = 1; half < n; half *= 2)
        for (Index i = 0; i < n; ++i)
            if (!(i & half)) std::tie(x[i], x[i + half]) = std::pair(x[i] + x[i + half], x[i] - x[i + half]);
}

inline void mix(const Hadamard& step, Index number, Vector& block) {
    for (Index i = 0; i < step.size; ++i) block[step.offset + i] *= step.scale * sign(step.signs, number * step.size + i);
    hadamard(block.data() + step.offset, step.size);
}

inline void mix(const Givens& step, Index, Vector& block) {
    for (std::size_t i = 0, j = block.size() - step.sines.size(); j < block.size(); ++i, ++j)
        std::tie(block[i], block[j]) = std::pair(step.cosines[i] * block[i] - step.sines[i] * block[j],
                                                 step.sines[i] * block[i] + step.cosines[i] * block[j]);
}

inline void add(const Fold& fold, Index number, const Vector& block, Vector& sum) {
    for (std::size_t i = 0; i < block.size(); ++i) {
        const Index at = number * block.size() + i;
        const Index to = fold.order.empty() ? i : fold.order[at / Fold::group] * Fold::group + i % Fold::group;
        sum[to % sum.size()] += sign(fold.signs, at - i + to) * block[i];
    }
}

inline void add(const Sample& sample, Index number, const Vector& block, Vector& sum) {
    for (std::size_t row = 0; row < sum.size(); ++row)
        sum[row] += (__builtin_popcountll(sample.block_bits[row] & number) % 2 ? -1 : 1) * block[sample.within_block[row]];
}

inline void add(const SparseMatrix& matrix, Index, const Vector& block, Vector& sum) {
    for (std::size_t row = 0; row < sum.size(); ++row)
        for (Index at = matrix.row_starts[row]; at < matrix.row_starts[row + 1]; ++at) sum[row] += matrix.weights[at] * block[matrix.columns[at]];
}

inline void add(const HashedSigns& hashed, Index number, const Vector& block, Vector& sum) {
    const auto& starts = hashed.band_starts;
    for (std::size_t i = 0, bands = starts.size() - 1; i < block.size(); ++i)
        for (std::size_t band = 0; band < bands; ++band) {
            const std::uint64_t hash = splitmix64(hashed.key, (number * block.size() + i) * ((bands + 1) / 2) + band / 2);
            const std::uint64_t bits = band % 2 ? hash >> 32 : hash & 0xffffffff;
            sum[starts[band] + (bits / 2 * (starts[band + 1] - starts[band]) >> 31)] += bits % 2 ? -block[i] : block[i];
        }
}

inline Vector mapped(const Program& program, Vector x) {
    for (const Stage& stage : program.stages) {
        x.resize(stage.blocks() * stage.block);
        Vector sum(stage.outputs);
        for (Index number = 0; number < stage.blocks(); ++number) {
            Vector block(x.begin() + number * stage.block, x.begin() + (number + 1) * stage.block);
            for (const Step& step : stage.steps) std::visit([&](const auto& kind) { mix(kind, number, block); }, step);
            std::visit([&](const auto& kind) { add(kind, number, block, sum); }, stage.reducer);
        }
        x = sum;
    }
    for (double& entry : x) entry *= program.scale;
    return x;
}

}  // namespace fjlt::formulas
