// One thread's scratch, and the stages of a program run on it, block by block.
#pragma once

#include "reducers.hpp"
#include "../base/scratch.hpp"
#include "tiles.hpp"

namespace fjlt {

template <class T>
class Worker {
  public:
    // `within_block` are the threads that one long Hadamard step may use.
    Worker(const Program& program, Index lanes, Threads within_block = {})
        : program_(program), lanes_(lanes), within_block_(within_block),
          block_size_(padded(program.largest(&Stage::block) * lanes)),
          sum_size_(padded(program.largest(&Stage::outputs) * lanes)),
          scratch_(block_size_ + 3 * sum_size_),
          block_(scratch_.data()), sum_(block_ + block_size_), spare_(sum_ + sum_size_), span_sum_(spare_ + sum_size_) {}

    T* sum() const { return sum_; }

    // The first stage's sum over one span of blocks.
    template <class Source>
    void reduce_span(const Stage& stage, const Source& source, Index span, T* sum) {
        const Index per_span = stage.blocks_per_span(), end = std::min(stage.blocks(), (span + 1) * per_span);
        const Hadamard* fused = stage.step_fused_with_fold();
        bool fresh = true;
        for (Index number = span * per_span; number < end; ++number) {
            if (number % 256 == 255) poll_interrupt(within_block_);
            Panel<const T> block = source.block(number * stage.block, stage.block, lanes_, block_);
            if (!block.data) continue;
            Lookahead ahead = source.after(number * stage.block, stage.block);
            const BlockPlace place{stage, number, lanes_};
            if (fused) mix_and_fold(*fused, place, block, sum, fresh, ahead);
            else mix_and_reduce(place, block, sum, fresh, ahead);
            fresh = false;
        }
        if (fresh) std::fill_n(sum, stage.outputs * lanes_, T(0));
    }

    template <class I>
    void reduce_span(const Stage& stage, const SparseSource<T, I>& row, Index span, T* sum) {
        const auto* hashed = std::get_if<HashedSigns>(&stage.reducer);
        if (!hashed || !stage.steps.empty()) return reduce_span<SparseSource<T, I>>(stage, row, span, sum);
        std::fill_n(sum, stage.outputs, T(0));
        for (const I* at = row.begin; at != row.end; ++at) {
            const T value = row.values[at - row.begin];
            for_each_in_column<T>(*hashed, row.first + *at, [&](Index output, T sign) { sum[output] += sign * value; });
        }
    }

    void add_to_sum(const Stage& stage, const T* __restrict part) {
        for (Index i = 0, count = stage.outputs * lanes_; i < count; ++i) sum_[i] += part[i];
    }

    // Leaves the stage's output in sum().
    template <class Source>
    void run_stage(const Stage& stage, const Source& source) {
        reduce_span(stage, source, 0, sum_);
        for (Index span = 1, spans = stage.spans(); span < spans; ++span) {
            reduce_span(stage, source, span, span_sum_);
            add_to_sum(stage, span_sum_);
        }
    }

    // Takes the first stage's output from sum() through the rest. Tells whether the result is finite.
    bool finish(Strip out) {
        for (auto stage = program_.stages.begin() + 1; stage != program_.stages.end(); ++stage) {
            std::swap(sum_, spare_);
            run_stage(*stage, DenseSource<T>::of_scratch(spare_, lanes_, stage->inputs));
        }
        return write_strip(sum_, lanes_, program_.outputs(), T(program_.scale), out);
    }

    template <class Source>
    bool run_transposed(const Source& source, Strip out) {
        const Panel<const T> input = source.block(0, program_.outputs(), lanes_, sum_);
        if (!input.data) std::fill_n(sum_, program_.outputs() * lanes_, T(0));
        else copy_rows(input, sum_, program_.outputs());
        bool finite = true;
        for (auto stage = program_.stages.rbegin(); stage != program_.stages.rend(); ++stage) {
            for (Index number = 0; number < stage->blocks(); ++number) {
                const BlockPlace place{*stage, number, lanes_};
                std::visit([&](const auto& kind) { expand(kind, place, sum_, block_); }, stage->reducer);
                for (auto step = stage->steps.rbegin(); step != stage->steps.rend(); ++step)
                    std::visit([&](const auto& kind) { unmix(kind, place); }, *step);
                const Index start = number * stage->block, count = std::min(stage->block, stage->inputs - start);
                Strip part = out;
                if (&*stage != &program_.stages.front()) {
                    std::copy_n(block_, count * lanes_, spare_ + start * lanes_);
                } else {
                    part.data += start * out.step;
                    finite &= write_strip(block_, lanes_, count, T(program_.scale), part);
                    if (number % 256 == 255) poll_interrupt(within_block_);
                }
            }
            std::swap(sum_, spare_);
        }
        return finite;
    }

  private:
    // An odd number of cache lines, so that the buffers do not alias at multiples of 4096 bytes.
    static Index padded(Index count) {
        constexpr Index line = cache_line / sizeof(T);
        return ((ceil_div(count, line) + 8) | 1) * line;
    }

    void mix_and_reduce(BlockPlace place, Panel<const T> block, T* sum, bool fresh, Lookahead& ahead) const {
        for (const Step& step : place.stage.steps) {
            std::visit([&](const auto& kind) { mix(kind, place, block, ahead); }, step);
            block = {block_, lanes_};
        }
        if (block.stride != lanes_) block = gathered(block, place.stage.block);
        std::visit([&](const auto& kind) { reduce(kind, place, block.data, sum, fresh, ahead); }, place.stage.reducer);
    }

    void mix_and_fold(const Hadamard& step, BlockPlace place, Panel<const T> block, T* sum, bool fresh, Lookahead& ahead) const {
        constexpr int radix = 4;  // with 8, the targets no longer fit in registers
        const Signs signs = step.signs.from(place.number * step.size);
        hadamard<T>(block, {block_, lanes_}, lanes_, step.size / radix, step.size, signs, 1, ahead);
        const auto fold = fresh ? combine_and_fold<radix, true, T> : combine_and_fold<radix, false, T>;
        fold(std::get<Fold>(place.stage.reducer), place, block_, sum, ahead);
    }

    void copy_rows(Panel<const T> from, T* to, Index rows) const {
        if (from.data == to) return;
        const Index run = from.stride == lanes_ ? rows : 1;
        for (Index row = 0; row < rows; row += run) std::copy_n(from.row(row), run * lanes_, to + row * lanes_);
    }

    Panel<const T> gathered(Panel<const T> block, Index rows) const {
        copy_rows(block, block_, rows);
        return {block_, lanes_};
    }

    void transform(const Hadamard& step, Panel<const T> block, Signs signs, Lookahead& ahead) const {
        const Panel<T> out = Panel<T>{block_, lanes_}.from(step.offset);
        if (step.size * lanes_ >= 4 * entries_per_thread && (within_block_.count > 1 || within_block_.check_interrupt))
            hadamard_long(block.from(step.offset), out, lanes_, step.size, signs, T(step.scale), within_block_);
        else
            hadamard(block.from(step.offset), out, lanes_, step.size, step.size, signs, T(step.scale), ahead);
    }

    void mix(const Hadamard& step, BlockPlace place, Panel<const T> block, Lookahead& ahead) const {
        if (step.size != place.stage.block) block = gathered(block, place.stage.block);
        transform(step, block, step.signs.from(place.number * step.size), ahead);
    }

    void unmix(const Hadamard& step, BlockPlace place) const {
        Lookahead none;
        transform(step, {block_, lanes_}, {}, none);
        const Signs signs = step.signs.from(place.number * step.size);
        if (!signs) return;
        T* rows = block_ + step.offset * lanes_;
        if (lanes_ == 1 && step.size >= width<T>)
            for (Index i = 0; i < step.size; i += width<T>) store(rows + i, load<Vec<T>>(rows + i) * signs.vector<T>(i));
        else
            hadamard<T>({rows, lanes_}, {rows, lanes_}, lanes_, 1, step.size, signs, 1, none);
    }

    void turn(const Givens& step, Index block, T direction) const {
        const Index pairs = step.sines.size();
        T* __restrict low = block_;
        T* __restrict high = block_ + (block - pairs) * lanes_;
        auto run = [&](auto lanes) {
            for (Index pair = 0; pair < pairs; ++pair) {
                const T cosine = step.cosines[pair], sine = direction * T(step.sines[pair]);
                for (Index at = pair * lanes; at < (pair + 1) * lanes; ++at) {
                    const T a = low[at], b = high[at];
                    low[at] = cosine * a - sine * b;
                    high[at] = sine * a + cosine * b;
                }
            }
        };
        if (lanes_ == 1) run(std::integral_constant<Index, 1>{});
        else run(lanes_);
    }

    void mix(const Givens& step, BlockPlace place, Panel<const T> block, Lookahead&) const {
        gathered(block, place.stage.block);
        turn(step, place.stage.block, 1);
    }

    void unmix(const Givens& step, BlockPlace place) const { turn(step, place.stage.block, -1); }

    const Program& program_;
    Index lanes_;
    Threads within_block_;
    Index block_size_, sum_size_;
    Scratch<T> scratch_;
    T *block_, *sum_, *spare_, *span_sum_;
};

}  // namespace fjlt
