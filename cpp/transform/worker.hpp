// One thread's scratch, and the stages of a program run on it, block by block.
#pragma once

#include "reducers.hpp"
#include "../base/scratch.hpp"
#include "sparse_rows.hpp"
#include "tiles.hpp"

namespace fjlt {

// The spans of a stage outside which the source is zero.
template <class T>
std::pair<Index, Index> spans_of(const Stage& stage, const Source<T>& source) {
    return source.runs(stage.blocks_per_span() * stage.block);
}

template <class T>
class Worker {
  public:
    // `within_block` are the threads that one long Hadamard step may use.
    FJLT_OUTLINE Worker(const Program& program, Index lanes, Threads within_block = {})
        : program_(program), lanes_(lanes), within_block_(within_block),
          block_size_(padded(program.largest(&Stage::block) * lanes)),
          sum_size_(padded(program.largest(&Stage::outputs) * lanes)),
          scratch_(block_size_ + (3 + pairwise_depth(program)) * sum_size_),
          block_(scratch_.data()), sum_(block_ + block_size_), spare_(sum_ + sum_size_), span_sum_(spare_ + sum_size_) {}

    T* sum() const { return sum_; }

    // The first stage's sum over one span of blocks.
    FJLT_OUTLINE void reduce_span(const Stage& stage, const Source<T>& source, Index span, T* sum) {
        if (const auto* hashed = std::get_if<HashedSigns>(&stage.reducer); hashed && source.is_sparse && stage.steps.empty())
            return hash_entries(*hashed, source.sparse, sum, stage.outputs);
        if (stage.pairwise_scale()) return reduce_pairwise(stage, source, sum);
        const auto [first, last] = source.runs(stage.block);
        const Index per_span = stage.blocks_per_span(), end = std::min(last, (span + 1) * per_span);
        const Hadamard* fused = stage.step_fused_with_fold();
        bool fresh = true;
        for (Index number = std::max(first, span * per_span); number < end; ++number) {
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

    void add_to_sum(const Stage& stage, const T* part) { add(sum_, part, stage.outputs * lanes_); }

    // Leaves the stage's output in sum().
    FJLT_OUTLINE void run_stage(const Stage& stage, const Source<T>& source) {
        const Index spans = stage.spans();
        if (spans == 1) return reduce_span(stage, source, 0, sum_);
        auto [span, end] = spans_of(stage, source);
        if (end - span == spans) reduce_span(stage, source, span++, sum_);
        else std::fill_n(sum_, stage.outputs * lanes_, T(0));
        for (; span < end; ++span) {
            reduce_span(stage, source, span, span_sum_);
            add_to_sum(stage, span_sum_);
        }
    }

    // Takes the first stage's output from sum() through the rest. Tells whether the result is finite.
    FJLT_OUTLINE bool finish(Strip out) {
        for (auto stage = program_.stages.begin() + 1; stage != program_.stages.end(); ++stage) {
            std::swap(sum_, spare_);
            run_stage(*stage, DenseSource<T>::of_scratch(spare_, lanes_, stage->inputs));
        }
        return write_strip(sum_, lanes_, program_.outputs(), T(program_.scale), out);
    }

    // The whole program, by a route that `route_of` chose.
    bool run_by(Route route, const Source<T>& source, Strip out) {
        if (route == Route::columns) {
            const ColumnsJob<T> job{source.sparse, out.data};
            if (kept_columns_of(program_)) return sum_kept_columns(program_, &job, 1, out.step);
            sum_computed_columns(program_, source.sparse, sum_, block_);
            return write_strip(sum_, 1, program_.outputs(), T(column_scale(program_)), out);
        }
        if (route == Route::signs) fold_by_signs(program_, source.sparse, sum_);
        else run_stage(program_.stages.front(), source);
        return finish(out);
    }

    FJLT_OUTLINE bool run_transposed(const Source<T>& source, Strip out) {
        const Panel<const T> input = source.block(0, program_.outputs(), lanes_, sum_);
        if (!input.data) std::fill_n(sum_, program_.outputs() * lanes_, T(0));
        else copy_rows(input, sum_, program_.outputs());
        bool finite = true;
        for (auto stage = program_.stages.rbegin(); stage != program_.stages.rend(); ++stage) {
            const bool last = &*stage == &program_.stages.front();
            for (Index number = 0, blocks = stage->blocks(); number < blocks; ++number) {
                const BlockPlace place{*stage, number, lanes_};
                const Index start = number * stage->block, count = std::min(stage->block, stage->inputs - start);
                std::visit([&](const auto& kind) { expand(kind, place, sum_, block_); }, stage->reducer);
                if (last) {
                    finite &= unmix_and_write(place, count, {out.data + start * out.step, out.step, out.lane_step, out.live});
                    if (number % 256 == 255) poll_interrupt(within_block_);
                } else {
                    unmix(place, {}, false);
                    if (blocks == 1 && block_size_ == sum_size_) std::swap(block_, spare_);
                    else std::copy_n(block_, count * lanes_, spare_ + start * lanes_);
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

    static Index pairwise_depth(const Program& program) {
        const Stage& first = program.stages.front();
        return first.pairwise_scale() ? 65 - __builtin_clzll(first.blocks()) : 0;
    }

    FJLT_OUTLINE static void add(T* __restrict to, const T* __restrict from, Index count) {
        for (Index i = 0; i < count; ++i) to[i] += from[i];
    }

    // Adds the blocks in the order of the butterflies across them. A stack holds the sums that wait for their partners.
    FJLT_OUTLINE void reduce_pairwise(const Stage& stage, const Source<T>& source, T* sum) {
        const Index size = stage.outputs * lanes_;
        Index numbers[66], depth = 0;
        auto level = [&](Index i) { return scratch_.data() + block_size_ + (3 + i) * sum_size_; };
        auto merge = [&] { --depth, add(level(depth - 1), level(depth), size); };
        for (auto [number, end] = source.runs(stage.block); number < end; ++number) {
            if (number % 16 == 15) poll_interrupt(within_block_);
            const Panel<const T> block = source.block(number * stage.block, stage.block, lanes_, block_);
            if (!block.data) continue;
            // The highest bit in which two numbers differ is the level at which their blocks meet.
            while (depth > 1 && (numbers[depth - 2] ^ numbers[depth - 1]) < (numbers[depth - 1] ^ number)) merge();
            Lookahead ahead = source.after(number * stage.block, stage.block);
            mix_and_reduce({stage, number, lanes_}, block, level(depth), true, ahead);
            numbers[depth++] = number;
        }
        while (depth > 1) merge();
        if (depth) write_strip(level(0), 1, size, T(stage.pairwise_scale()), {reinterpret_cast<char*>(sum), sizeof(T), 0, 1});
        else std::fill_n(sum, size, T(0));
    }

    FJLT_OUTLINE void mix_and_reduce(BlockPlace place, Panel<const T> block, T* sum, bool fresh, Lookahead& ahead) const {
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

    FJLT_OUTLINE void copy_rows(Panel<const T> from, T* to, Index rows) const {
        if (from.data == to) return;
        const Index run = from.stride == lanes_ ? rows : 1;
        for (Index row = 0; row < rows; row += run) std::copy_n(from.row(row), run * lanes_, to + row * lanes_);
    }

    Panel<const T> gathered(Panel<const T> block, Index rows) const {
        copy_rows(block, block_, rows);
        return {block_, lanes_};
    }

    FJLT_OUTLINE void transform(const Hadamard& step, Panel<const T> block, Signs signs, Lookahead& ahead) const {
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

    // The transposes of the steps. With `but_first_signs`, the signs of the first step are left to the caller.
    FJLT_OUTLINE void unmix(BlockPlace place, Lookahead ahead, bool but_first_signs) const {
        const std::vector<Step>& steps = place.stage.steps;
        for (Index i = steps.size(); i--;) {
            const auto* step = std::get_if<Hadamard>(&steps[i]);
            if (!step) {
                turn(*std::get_if<Givens>(&steps[i]), place.stage.block, -1);
                continue;
            }
            transform(*step, {block_, lanes_}, {}, ahead);
            const Signs signs = step->signs.from(place.number * step->size);
            if (!signs || (i == 0 && but_first_signs)) continue;
            T* rows = block_ + step->offset * lanes_;
            if (lanes_ == 1 && step->size >= width<T>)
                for (Index at = 0, end = step->size; at < end; at += width<T>) store(rows + at, signs.times<T>(load<Vec<T>>(rows + at), at));
            else
                hadamard<T>({rows, lanes_}, {rows, lanes_}, lanes_, 1, step->size, signs, 1, ahead);
        }
    }

    // The output is fetched while the butterflies run, and takes its last signs as it is written.
    bool unmix_and_write(BlockPlace place, Index count, Strip out) const {
        const Stage& stage = place.stage;
        const bool plain = lanes_ == 1 && out.step == sizeof(T);
        const auto* first = stage.steps.empty() ? nullptr : std::get_if<Hadamard>(&stage.steps[0]);
        const bool fused = plain && first && first->size == stage.block && first->size >= width<T>;
        unmix(place, plain ? Lookahead{out.data, out.data + std::min(count * out.step, most_bytes_ahead)} : Lookahead{}, fused);
        if (!fused) return write_strip(block_, lanes_, count, T(program_.scale), out);
        FiniteWatch<T> watch;
        detail::write_run(block_, 1, count, T(program_.scale), first->signs.from(place.number * first->size), out.data, out.step, watch);
        return watch.all_finite();
    }

    FJLT_OUTLINE void turn(const Givens& step, Index block, T direction) const {
        const Index pairs = step.sines.size(), lanes = lanes_;
        const auto [cosines, sines] = step.tables<T>();
        T *const low = block_, *const high = block_ + (block - pairs) * lanes;
        auto turn_at = [&](Index at, auto cosine, auto sine) __attribute__((always_inline)) {
            const auto a = load<decltype(sine)>(low + at), b = load<decltype(sine)>(high + at);
            store(low + at, cosine * a - sine * b);
            store(high + at, sine * a + cosine * b);
        };
        Index pair = 0;
        for (; lanes == 1 && pair + width<T> <= pairs; pair += width<T>)
            turn_at(pair, load<Vec<T>>(cosines + pair), direction * load<Vec<T>>(sines + pair));
        for (; pair < pairs; ++pair) {
            const T cosine = cosines[pair], sine = direction * sines[pair];
            if (lanes == 1) turn_at(pair, cosine, sine);
            else
                for (Index at = 0; at < lanes; at += width<T>) turn_at(pair * lanes + at, splat(cosine), splat(sine));
            FJLT_KEEP_SCALAR();
        }
    }

    void mix(const Givens& step, BlockPlace place, Panel<const T> block, Lookahead&) const {
        gathered(block, place.stage.block);
        turn(step, place.stage.block, 1);
    }

    const Program& program_;
    Index lanes_;
    Threads within_block_;
    Index block_size_, sum_size_;
    Scratch<T> scratch_;
    T *block_, *sum_, *spare_, *span_sum_;
};

}  // namespace fjlt
