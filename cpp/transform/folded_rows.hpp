// Batches of dense rows through R H fold H D, the default map, one row at a time so that it stays in the nearest cache.
// Its signs and places are tabulated in the order of their use, which leaves little but the butterflies to do. The
// arithmetic is that of the Worker, bit for bit.
#pragma once

#include "../base/scratch.hpp"
#include "reducers.hpp"
#include "tiles.hpp"

namespace fjlt {

// The signs of one vector, in the form that takes the fewest instructions to apply.
template <class T>
struct VectorSigns {
    Vec<T> factors;

    void set(Signs signs, Index at) { factors = signs.vector<T>(at); }
    FJLT_INLINE Vec<T> times(Vec<T> v) const { return v * factors; }
    FJLT_INLINE Vec<T> times_plus(Vec<T> v, Vec<T> sum) const { return multiply_add(v, factors, sum); }
};

#if defined(__AVX512DQ__) && FJLT_VECTOR_BYTES == 64
template <>
struct VectorSigns<float> {
    __mmask16 bits;

    void set(Signs signs, Index at) { std::memcpy(&bits, signs.bytes + (signs.first + at) / 8, sizeof bits); }
    FJLT_INLINE Vec<float> times(Vec<float> v) const {
        __mmask16 mask;
        asm("kmovw %1, %0" : "=k"(mask) : "m"(bits));  // GCC would go by way of an integer register
        return _mm512_mask_xor_ps(v, mask, v, splat(-0.0f));
    }
    FJLT_INLINE Vec<float> times_plus(Vec<float> v, Vec<float> sum) const { return times(v) + sum; }
};
#endif

// A block is transformed in `radix` parts. One pass then combines these and folds the result.
template <class T>
struct FoldedPlan {
    static constexpr Index span = detail::first_span<T>;

    const Index inputs, block, outputs, radix, part;
    const T step_scale, scale;
    const std::vector<std::uint32_t> rows;  // that are sampled
    const Index vectors;                    // in a padded row
    const Scratch<VectorSigns<T>> signs, fold_signs;
    const Scratch<std::uint32_t> places;  // in the sum, of each vector that the fold takes

    static bool can_run(const Program& program) {
        const Stage& first = program.stages.front();
        // Longer rows are summed in spans.
        return program.step_after_fold() && first.spans() == 1 && 4 * span <= first.block && first.block <= 64 * span;
    }

    static bool pays(const Program& program, Index vectors) {
        constexpr Index fewest_vectors = 8;            // to repay the making of the plan
        constexpr Index most_table_bytes = 128 << 10;  // larger tables would leave the second cache
        const Stage& first = program.stages.front();
        // One block goes faster abreast with narrow vectors, whose rows then fit in the first cache. With the widest it
        // does if it is short and much of it is padding, which abreast saves a transposition.
        const bool short_and_padded = first.block <= 2048 && 4 * first.inputs <= 3 * first.block;
        if (FJLT_VECTOR_BYTES == 16 ? first.blocks() == 1 : FJLT_VECTOR_BYTES == 64 && short_and_padded) return false;
        return vectors >= fewest_vectors &&
               2 * first.inputs / width<T> * Index(sizeof(VectorSigns<T>)) <= most_table_bytes;
    }

    // Enough to hide the cost of finding them, and few enough to share evenly among threads.
    Index rows_at_once() const { return ceil_div(entries_per_thread / 4, inputs + block); }

    FJLT_COLD explicit FoldedPlan(const Program& program)
        : inputs(program.inputs()),
          block(program.stages[0].block),
          outputs(program.outputs()),
          radix(block <= 16 * span ? block / span : 4),
          part(block / radix),
          step_scale(T(program.step_after_fold()->scale)),
          scale(T(program.scale)),
          rows(std::get_if<Sample>(&program.stages[1].reducer)->within_block),
          vectors(program.stages[0].blocks() * block / width<T>),
          signs(vectors),
          fold_signs(vectors),
          places(vectors) {
        const Fold& fold = *std::get_if<Fold>(&program.stages[0].reducer);
        const Signs first_signs = program.stages[0].step_fused_with_fold()->signs.from(0);
        for (Index start = 0, next = 0; next < vectors; start += block)
            for (Index column = start; column < start + part; column += width<T>)
                for (std::size_t from = column; from < std::size_t(start + block); from += part, ++next) {
                    places.data()[next] = fold.order[from / Fold::group] * Fold::group + from % Fold::group;
                    fold_signs.data()[next].set(fold.signs.from(start), places.data()[next]);
                    signs.data()[from / width<T>].set(first_signs, from);
                }
    }
};

// Memory gives a line in the time of some twenty additions, and lines that are asked for sooner hold up the loads
// behind them. So the next rows are fetched a line or two at a time, all through the passes.
template <class T>
class FoldedRows {
  public:
    using Plan = FoldedPlan<T>;

    static Index scratch_entries(const Plan& plan) { return 4 * buffer_entries(plan); }

    // Parts that are all padding are the same for every row, so the last block keeps them in a buffer of its own.
    FJLT_OUTLINE FoldedRows(const Plan& plan, T* scratch)
        : plan_(plan),
          sum_(scratch),
          block_(sum_ + buffer_entries(plan)),
          last_block_(block_),
          last_part_(sum_ + 3 * buffer_entries(plan)) {
        std::fill_n(last_part_, plan.part, T(0));
        const Index used = (plan.inputs + plan.part - 1) & -plan.part, unused = -used & (plan.block - 1);
        if (!unused) return;
        last_block_ += buffer_entries(plan);
        T* const padding = last_block_ + plan.block - unused;
        std::fill_n(padding, unused, T(0));
        mix_parts<true>(padding, padding, used, unused);
    }

    // Tells whether the result is finite.
    FJLT_OUTLINE bool run(const DenseSource<T>& source, Strip out) {
        const auto last_pass = detail::pass_of<T>(plan_.radix, plan_.part);
        DenseSource<T> row = source;
        FiniteWatch<T> watch;
        for (Index left = row.strip.live; left--; row.strip.data += row.strip.lane_step, out.data += out.lane_step) {
            for (Index start = 0; start < plan_.inputs; start += plan_.block) add_block(row, start);
            mix_parts<false>(sum_, sum_, 0, plan_.block);
            Lookahead none;
            last_pass(sum_, plan_.part, plan_.part, plan_.step_scale, none);
            write_sample(out, watch);
        }
        return watch.all_finite();
    }

  private:
    using V = Vec<T>;
    static constexpr Index span = Plan::span, line = cache_line / sizeof(T);

    // An odd number of cache lines, so that the buffers do not alias.
    static Index buffer_entries(const Plan& plan) { return plan.block + 9 * line; }

    void add_block(const DenseSource<T>& row, Index start) {
        const Index part = plan_.part, present = std::min(plan_.block, plan_.inputs - start), whole = present & -part;
        ahead_ = row.after(start, plan_.block).resuming(ahead_);
        T* const to = present < plan_.block ? last_block_ : block_;
        if (whole) mix_parts<true>(row.packed(start, whole, to), to, start, whole);
        if (whole < present) {
            const T* rest = row.packed(start + whole, present - whole, last_part_);
            if (rest != last_part_) std::copy_n(rest, present - whole, last_part_);
            mix_parts<true>(last_part_, to + whole, start + whole, part);
        }
        plan_.radix == 4 ? fold<4>(to, start) : plan_.radix == 8 ? fold<8>(to, start) : fold<16>(to, start);
    }

    // The butterflies within each part, for `count` entries. Their signs are those from `start` of the padded row.
    template <bool Signed>
    void mix_parts(const T* from, T* to, Index start, Index count) {
        const VectorSigns<T>* signs = plan_.signs.data() + std::size_t(start) / width<T>;
        if (plan_.part == span) return first_pass<Signed>(from, signs, to, count);
        const auto second_pass = detail::pass_of<T>(plan_.part / span, span);
        Lookahead none;
        for (Index at = 0; at < count; at += plan_.part) {
            first_pass<Signed>(from + at, signs + at / width<T>, to + at, plan_.part);
            second_pass(to + at, span, span, 1, none);
        }
    }

    template <bool Signed>
    FJLT_OUTLINE void first_pass(const T* from, const VectorSigns<T>* signs, T* to, Index count) {
        constexpr int radix = span / width<T>, lines = span / line / (Signed ? 2 : 4), between = radix / lines;
        Lookahead ahead = ahead_;
        for (const T* end = from + count; from < end; from += span, signs += radix, to += span) {
            const char* const wanted = ahead.take<lines>(to);
            V v[radix];
            FJLT_UNROLL
            for (int i = 0; i < radix; ++i) {
                // NumPy aligns to 16 bytes only, and a load across two lines is slow unless both are in the first
                // cache.
                if (Signed && i * width<T> % line == 0) prefetch_past(from, (span + i * width<T>)*sizeof(T));
                if (i % between == 0) __builtin_prefetch(wanted + i / between * cache_line, 0, 2);
                v[i] = load<V>(from + i * width<T>);
                v[i] = hadamard_lanes<T>(Signed ? signs[i].times(v[i]) : v[i]);
            }
            detail::butterflies<radix>(v, std::minus<>());
            FJLT_UNROLL
            for (int i = 0; i < radix; ++i) store(to + i * width<T>, v[i]);
        }
        ahead_.next = ahead.next;
    }

    template <int Radix>
    FJLT_OUTLINE void fold(const T* block, std::size_t start) {
        const Index part = Radix == 4 ? plan_.part : span;  // only radix 4 has longer parts
        const VectorSigns<T>* signs = plan_.fold_signs.data() + start / width<T>;
        const std::uint32_t* places = plan_.places.data() + start / width<T>;
        T* const sum = sum_;
        const Subtract<T> subtract;
        Lookahead ahead = ahead_;
        for (const T* end = block + part; block < end; block += width<T>, signs += Radix, places += Radix) {
            V v[Radix];
            FJLT_UNROLL
            for (int i = 0; i < Radix; ++i) v[i] = load<V>(block + i * part);
            detail::butterflies<Radix>(v, subtract);
            if (start == 0) {
                FJLT_UNROLL
                for (int i = 0; i < Radix; ++i) store(sum + places[i], signs[i].times(v[i]));
                continue;
            }
            FJLT_UNROLL
            for (int i = 0; i < Radix; ++i) store(sum + places[i], signs[i].times_plus(v[i], load<V>(sum + places[i])));
            ahead.fetch<ceil_div(Radix * width<T>, 4 * line)>();
        }
        ahead_.next = ahead.next;
    }

    FJLT_OUTLINE void write_sample(Strip out, FiniteWatch<T>& so_far) {
        const std::uint32_t* rows = plan_.rows.data();
        const T *const sum = sum_, scale = plan_.scale;
        const Index outputs = plan_.outputs, packed = out.step == sizeof(T) ? outputs & -line : 0;
        FiniteWatch<T> watch = so_far;
        Lookahead ahead = ahead_;
        for (Index start = 0; start < packed; start += line) {
            FJLT_UNROLL
            for (Index at = start; at < start + line; at += width<T>) {
                const V v = entries_at(sum, rows + at) * scale;
                watch.see(v);
                std::memcpy(out.data + at * sizeof(T), &v, sizeof v);
            }
            prefetch_past(out.data, out.lane_step + start * sizeof(T));
            ahead.fetch<2>();
        }
        for (Index at = packed; at < outputs; ++at) {
            const T value = sum[rows[at]] * scale;
            watch.see(value);
            std::memcpy(out.data + at * out.step, &value, sizeof value);
            FJLT_KEEP_SCALAR();
        }
        ahead_.next = ahead.next;
        so_far = watch;
    }

    // The address may lie outside the array.
    static FJLT_INLINE void prefetch_past(const void* place, Index bytes) {
        __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(place) + bytes));
    }

    const Plan& plan_;
    T *sum_, *block_, *last_block_;
    T* last_part_;  // the end of a row that fills no whole part, and then zeros
    Lookahead ahead_;
};

template <class T>
const FoldedPlan<T>& folded_plan(const Program& program) {
    return program.derived->folded[sizeof(T) == 8].template get<FoldedPlan<T>>(program);
}

}  // namespace fjlt
