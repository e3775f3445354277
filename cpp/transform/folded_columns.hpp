// The default map, R H fold H D, on vectors that are interleaved in memory: Fortran order, data frames, axis 0.
// Each lane of a register holds another vector, so the input is never transposed and no butterfly needs a shuffle.
// Memory wants long runs of each column, and the cache wants few lanes. So the first pass reads a wide strip and deals
// it out into bundles, one register wide, and the other passes take one bundle at a time.
// The arithmetic of each vector is that of the Worker, bit for bit.
#pragma once

#include "../base/scratch.hpp"
#include "reducers.hpp"
#include "tiles.hpp"

namespace fjlt {

// A block is transformed in chunks, by two passes each. One or two more combine the chunks, and the last of them folds.
template <class T>
struct FoldedColumnsPlan {
    static constexpr Index first_radix = 8, second_radix = 16, chunk = first_radix * second_radix;
    // Measured: a narrower strip reads memory badly, and a wider one leaves the second cache.
    static constexpr Index lanes = 4 * cache_line / sizeof(T);
    // A chunk's entries in a bundle, and a cache line more, so that the chunks do not share cache sets.
    static constexpr Index chunk_pitch = chunk * width<T> + cache_line / sizeof(T);

    // Where a row of a block lies in its bundle.
    static Index place_of(std::size_t row) { return row / chunk * chunk_pitch + row % chunk * width<T>; }

    struct Target {
        std::uint32_t place;
        T sign;
    };

    const Index inputs, block, outputs, chunks, last_radix, middle_radix;
    const T step_scale, scale;
    const Signs signs;
    const Scratch<Target> targets;         // in the sum, of each row that the fold takes, in the order of their use
    const Scratch<std::uint32_t> sampled;  // the place of each output

    static bool can_run(const Program& program) {
        const Stage& first = program.stages.front();
        const Index chunks = first.block / chunk;
        return program.step_after_fold() && first.spans() == 1 && 4 <= chunks && chunks <= 128;
    }

    // The general kernel can share a few vectors among more threads, and needs less scratch for them.
    static bool pays(const Batch& batch, int threads) {
        return batch.across.size >= lanes && batch.sheets * ceil_div(batch.across.size, lanes) >= threads;
    }

    FJLT_COLD explicit FoldedColumnsPlan(const Program& program)
        : inputs(program.inputs()),
          block(program.stages[0].block),
          outputs(program.outputs()),
          chunks(block / chunk),
          last_radix(chunks <= 16 ? chunks : 8),
          middle_radix(chunks / last_radix),
          step_scale(T(program.step_after_fold()->scale)),
          scale(T(program.scale)),
          signs(program.stages[0].step_fused_with_fold()->signs.from(0)),
          targets(program.stages[0].blocks() * block),
          sampled(outputs) {
        const Fold& fold = *std::get_if<Fold>(&program.stages[0].reducer);
        const Index part = block / last_radix;
        Target* next = targets.data();
        for (Index start = 0; start < inputs; start += block)
            for (Index top = start; top < start + part; ++top)
                for (Index from = top; from < start + block; from += part) {
                    const Index to = fold.order[from / Fold::group] * Fold::group + from % Fold::group;
                    *next++ = {std::uint32_t(place_of(to)), fold.signs.from(start).one<T>(to)};
                }
        const auto& rows = std::get_if<Sample>(&program.stages[1].reducer)->within_block;
        std::transform(rows.begin(), rows.end(), sampled.data(), place_of);
    }
};

// Columns of a strip that will be needed soon. They lie too far apart for the processor to foresee them.
class ColumnsAhead {
  public:
    ColumnsAhead() = default;

    // `count` columns from `column` on, of the strip that starts `lane` vectors after this one. It may lie past the
    // array.
    ColumnsAhead(Strip strip, Index lane, Index column, Index count)
        : next_(reinterpret_cast<std::uintptr_t>(strip.data) + lane * strip.lane_step + column * strip.step),
          step_(strip.step),
          quarter_(strip.live * strip.lane_step / 4),
          left_(count) {}

    // The strip's part of a column takes at most four lines, and touches a fifth unless it is aligned.
    FJLT_INLINE void fetch_one() {
        if (left_ <= 0) return;
        FJLT_UNROLL
        for (int i = 0; i < 4; ++i) fetch(next_ + i * quarter_);
        fetch(next_ + 4 * quarter_ - 1);
        next_ += step_;
        --left_;
    }

  private:
    static FJLT_INLINE void fetch(std::uintptr_t address) {
        __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
    }

    std::uintptr_t next_ = 0;
    Index step_ = 0, quarter_ = 0, left_ = 0;
};

template <class T>
class FoldedColumns {
  public:
    using Plan = FoldedColumnsPlan<T>;

    static Index scratch_entries(const Plan& plan) {
        return 2 * bundles * bundle_pitch(plan) + std::max(plan.outputs, first_radix) * Plan::lanes;
    }

    FoldedColumns(const Plan& plan, T* scratch)
        : plan_(plan),
          pitch_(bundle_pitch(plan)),
          blocks_(scratch),
          sums_(blocks_ + bundles * pitch_),
          staged_(sums_ + bundles * pitch_) {}

    // Tells whether the result is finite.
    FJLT_OUTLINE bool run(const DenseSource<T>& source, Strip out) {
        const Index live_bundles = ceil_div(out.live, width<T>), lanes = live_bundles * width<T>;
        const bool to_packed_rows = out.step == sizeof(T) && out.live == lanes && plan_.outputs >= width<T>;
        bool finite = true;
        for (Index start = 0; start < plan_.inputs; start += plan_.block) {
            mix_block(source, start, lanes);
            const Index next = start + plan_.block;
            const bool is_last = next >= plan_.inputs;
            next_block_ = is_last ? ColumnsAhead(source.strip, Plan::lanes, 0, std::min(plan_.block, plan_.inputs))
                                  : ColumnsAhead(source.strip, 0, next, std::min(plan_.block, plan_.inputs - next));
            for (Index bundle = 0; bundle < live_bundles; ++bundle) {
                // The sum of a lone block is finished at once, so all bundles can share one that stays in cache.
                T* const sum = sums_ + (plan_.inputs <= plan_.block ? 0 : bundle * pitch_);
                add_block(blocks_ + bundle * pitch_, start, sum);
                if (!is_last) continue;
                char* const rows = out.data + bundle * width<T> * out.lane_step;
                Lookahead output;
                if (to_packed_rows && out.lane_step == plan_.outputs * out.step)
                    output = {rows, rows + width<T> * out.lane_step};
                mix_sum(sum, output);
                if (to_packed_rows)
                    finite &= write_rows(sum, rows, out.lane_step);
                else
                    stage_sample(sum, staged_ + bundle * width<T>, lanes);
            }
        }
        return to_packed_rows ? finite : write_strip(staged_, lanes, plan_.outputs, plan_.scale, out);
    }

  private:
    using V = Vec<T>;
    static constexpr Index first_radix = Plan::first_radix, second_radix = Plan::second_radix;
    static constexpr Index chunk = Plan::chunk, chunk_pitch = Plan::chunk_pitch, bundles = Plan::lanes / width<T>;
    // The folds of a strip fetch half of the next block, and the second transforms the rest. Faster would hold them up.
    static constexpr Index rows_per_fetch = 2 * bundles;

    // An odd number of cache lines, so that the bundles do not alias.
    static Index bundle_pitch(const Plan& plan) { return plan.chunks * chunk_pitch + 5 * cache_line / sizeof(T); }

    // Signs, and all butterflies but the last pass, for the block at `start`.
    FJLT_OUTLINE void mix_block(const DenseSource<T>& source, Index start, Index lanes) {
        for (Index number = 0; number < plan_.chunks; ++number) {
            T* const to = blocks_ + number * chunk_pitch;
            for (Index row = 0; row < chunk; row += first_radix)
                first_pass(source, start + number * chunk + row, lanes, to + row * width<T>);
            const bool completes_part = (number + 1) % plan_.middle_radix == 0;
            for (T* rows = to; rows < to + lanes / width<T> * pitch_; rows += pitch_) {
                second_pass(rows);
                if (completes_part) middle_pass(rows - (plan_.middle_radix - 1) * chunk_pitch);
            }
        }
    }

    FJLT_OUTLINE void first_pass(const DenseSource<T>& source, Index start, Index lanes, T* to) {
        Panel<const T> columns = source.block(start, first_radix, lanes, staged_);
        if (!columns.data) {
            std::fill_n(staged_, lanes, T(0));  // padding takes signs too, as a zero's sign is among the bits
            columns = {staged_, 0};
        }
        const Index later = start + 2 * first_radix;
        ColumnsAhead ahead(source.strip, 0, later, std::min(first_radix, plan_.inputs - later));
        const Subtract<T> subtract;
        const Index pitch = pitch_;
        T signs[first_radix];
        FJLT_UNROLL
        for (int i = 0; i < first_radix; ++i) signs[i] = plan_.signs.template one<T>(start + i);
        for (Index lane = 0; lane < lanes; lane += width<T>, to += pitch) {
            for (int i = 0; i < ceil_div(first_radix, bundles); ++i) ahead.fetch_one();
            V v[first_radix];
            FJLT_UNROLL
            for (int i = 0; i < first_radix; ++i) v[i] = load<V>(columns.row(i) + lane) * signs[i];
            detail::butterflies<first_radix>(v, subtract);
            FJLT_UNROLL
            for (int i = 0; i < first_radix; ++i) store(to + i * width<T>, v[i]);
        }
    }

    void second_pass(T* rows) {
        constexpr Index gap = first_radix * width<T>;
        Lookahead none;
        detail::pass_of<T>(second_radix, gap)(rows, gap, gap, 1, none);
    }

    // Combines the chunks from `rows` on into one part.
    void middle_pass(T* rows) {
        if (plan_.middle_radix == 1) return;
        Lookahead none;
        detail::pass_of<T>(plan_.middle_radix, chunk_pitch)(rows, chunk_pitch, chunk * width<T>, 1, none);
    }

    void add_block(const T* bundle, Index start, T* sum) {
        if (plan_.last_radix == 4)
            fold<4>(bundle, start, sum);
        else if (plan_.last_radix == 8)
            fold<8>(bundle, start, sum);
        else
            fold<16>(bundle, start, sum);
    }

    template <int Radix>
    FJLT_OUTLINE void fold(const T* bundle, Index start, T* sum) {
        const Subtract<T> subtract;
        const Index gap = plan_.middle_radix * chunk_pitch;
        const typename Plan::Target* targets = plan_.targets.data() + start;
        ColumnsAhead ahead = next_block_;
        for (Index row = 0, part = plan_.block / Radix; row < part; ++row, targets += Radix) {
            const T* top = bundle + Plan::place_of(row);
            if (row * Radix % rows_per_fetch == 0) ahead.fetch_one();
            V v[Radix];
            FJLT_UNROLL
            for (int i = 0; i < Radix; ++i) v[i] = load<V>(top + i * gap);
            detail::butterflies<Radix>(v, subtract);
            if (start == 0) {
                FJLT_UNROLL
                for (int i = 0; i < Radix; ++i) store(sum + targets[i].place, v[i] * targets[i].sign);
                continue;
            }
            FJLT_UNROLL
            for (int i = 0; i < Radix; ++i) {
                T* const to = sum + targets[i].place;
                store(to, multiply_add(v[i], splat(targets[i].sign), load<V>(to)));
            }
        }
        next_block_ = ahead;
    }

    // The second transform, without its scale. Its last pass fetches the place of the output.
    FJLT_OUTLINE void mix_sum(T* sum, Lookahead& output) {
        const Subtract<T> subtract;
        ColumnsAhead ahead = next_block_;
        for (Index number = 0; number < plan_.chunks; ++number) {
            T* const rows = sum + number * chunk_pitch;
            for (Index row = 0; row < chunk; row += first_radix) {
                if (row % rows_per_fetch == 0) ahead.fetch_one();
                detail::column_in_place<first_radix, V>(rows + row * width<T>, width<T>, false, T(1), subtract);
            }
            second_pass(rows);
            if ((number + 1) % plan_.middle_radix == 0) middle_pass(rows - (plan_.middle_radix - 1) * chunk_pitch);
        }
        next_block_ = ahead;
        const Index gap = plan_.middle_radix * chunk_pitch;
        const auto last_pass = detail::pass_of<T>(plan_.last_radix, gap);
        for (T* rows = sum; rows < sum + gap; rows += chunk_pitch) last_pass(rows, gap, chunk * width<T>, 1, output);
    }

    FJLT_INLINE V sample(const T* sum, Index output) const {
        return load<V>(sum + plan_.sampled.data()[output]) * plan_.step_scale;
    }

    FJLT_OUTLINE void stage_sample(const T* sum, T* to, Index lanes) const {
        for (Index output = 0; output < plan_.outputs; ++output) store(to + output * lanes, sample(sum, output));
    }

    // The last square overlaps the one before it. Tells whether all is finite.
    FJLT_OUTLINE bool write_rows(const T* sum, char* rows, Index row_step) const {
        FiniteWatch<T> watch;
        for (Index next = 0; next < plan_.outputs; next += width<T>) {
            const Index at = std::min(next, plan_.outputs - width<T>);
            V v[width<T>];
            FJLT_UNROLL
            for (int i = 0; i < width<T>; ++i) {
                v[i] = sample(sum, at + i) * plan_.scale;
                watch.see(v[i]);
            }
            transpose_square<T>(v);
            FJLT_UNROLL
            for (int i = 0; i < width<T>; ++i) std::memcpy(rows + i * row_step + at * sizeof(T), &v[i], sizeof(V));
        }
        return watch.all_finite();
    }

    const Plan& plan_;
    const Index pitch_;  // from one bundle to the next
    T *blocks_, *sums_;
    T* staged_;  // converted columns, and in the end an output that is not in packed rows
    ColumnsAhead next_block_;
};

template <class T>
const FoldedColumnsPlan<T>& folded_columns_plan(const Program& program) {
    return program.derived->folded_columns[sizeof(T) == 8].template get<FoldedColumnsPlan<T>>(program);
}

}  // namespace fjlt
