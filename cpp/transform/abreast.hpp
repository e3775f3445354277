// Runs an AbreastPlan on width<T> vectors at a time. The arithmetic of each is that of the Worker, bit for bit.
#pragma once

#include "abreast_plan.hpp"
#include "tiles.hpp"

namespace fjlt {

template <class T>
class Abreast {
  public:
    using Plan = AbreastPlan<T>;

    static Index scratch_entries(const AbreastPlan<T>& plan) { return 3 * buffer_entries(plan); }

    Abreast(const AbreastPlan<T>& plan, T* scratch)
        : plan_(plan), buffers_{scratch, scratch + buffer_entries(plan)}, staged_(scratch + 2 * buffer_entries(plan)) {
        for (T* buffer : buffers_) store(buffer + plan.rows * lanes, V{});
    }

    // Tells whether the result is finite.
    FJLT_OUTLINE bool run(const DenseSource<T>& source, Strip out) {
        open(source);
        const bool direct = out.live == lanes && out.step == sizeof(T) &&
                            (reinterpret_cast<std::uintptr_t>(out.data) | out.lane_step) % sizeof(T) == 0;
        ahead_ = later_ = {};
        if (const char* next = source.strip.data + lanes * source.strip.lane_step; next < source.array_end)
            ahead_ = {next, std::min(next + lanes * source.strip.lane_step, source.array_end),
                      plan_.has_passes_to_spare()};
        if (direct && out.data != source.strip.data && out.lane_step == plan_.outputs * out.step)
            later_ = {out.data, out.data + lanes * out.lane_step};

        for (const Move<T>& move : plan_.moves) make(move);

        if (direct) return write(reinterpret_cast<T*>(out.data), out.lane_step / Index(sizeof(T)));
        write(staged_, plan_.outputs);
        bool finite = true;
        for (Index lane = 0; lane < out.live; ++lane)
            finite &= write_strip(staged_ + lane * plan_.outputs, 1, plan_.outputs, T(1),
                                  {out.data + lane * out.lane_step, out.step, 0, 1});
        return finite;
    }

  private:
    using V = Vec<T>;
    static constexpr int lanes = width<T>;

    // An odd number of cache lines, so that the buffers do not alias.
    static Index buffer_entries(const AbreastPlan<T>& plan) {
        constexpr Index line = cache_line / sizeof(T);
        return ((ceil_div((plan.rows + 1) * lanes, line) + 16) | 1) * line;
    }

    // Finds the input, or converts it to rows of T.
    void open(const DenseSource<T>& source) {
        const Strip strip = source.strip;
        input_ = {reinterpret_cast<const T*>(strip.data), strip.lane_step / Index(sizeof(T))};
        if (source.aligned_floats && strip.step == sizeof(T) && strip.live == lanes) return;
        input_ = {staged_, plan_.inputs};
        DenseSource<T> one = source;
        one.aligned_floats = false;
        for (Index lane = 0; lane < strip.live; ++lane) {
            one.strip.data = strip.data + lane * strip.lane_step;
            one.block(0, plan_.inputs, 1, staged_ + lane * plan_.inputs);
        }
        std::fill(staged_ + strip.live * plan_.inputs, staged_ + lanes * plan_.inputs, T(0));
    }

    void make(const Move<T>& move) {
        const Pick<T>* picks = plan_.picks.data() + move.picks;
        const T* from = buffers_[move.from];
        T* to = buffers_[move.to] + move.begin * lanes;
        const Index count = move.end - move.begin;
        switch (move.kind) {
            case Move<T>::load:
                return load_rows(move.begin, move.end, buffers_[move.to]);
            case Move<T>::copy:
                return copy_rows(from, picks, to, count, move.zero);
            case Move<T>::turn_in_place:
                return turn<false>(move, from, picks, to, count);
            case Move<T>::turn_picked:
                return turn<true>(move, from, picks, to, count);
            case Move<T>::finish_sampled:
                return move.radix == 4 ? finish_sampled<4>(move, from, picks, to, count)
                                       : finish_sampled<8>(move, from, picks, to, count);
            default:
                return mix(move, from, picks, to, count);
        }
    }

    static FJLT_INLINE V picked(const T* from, Pick<T> pick, V zero) {
        return multiply_add(load<V>(from + pick.offset), splat(pick.factor), zero);
    }

    // Rows past the input's end are zero. Up to `lanes` rows before `begin` may be written too.
    FJLT_OUTLINE void load_rows(Index begin, Index end, T* buffer) const {
        const Index present = std::min(end, plan_.inputs), zeros = std::max(begin, present);
        for (Index next = begin; next < present; next += lanes) {
            const Index at = std::min(next, present - lanes);
            detail::copy_transposed(input_.data + at, input_.stride, buffer + at * lanes, lanes);
        }
        std::fill(buffer + zeros * lanes, buffer + end * lanes, T(0));
    }

    FJLT_OUTLINE static void copy_rows(const T* from, const Pick<T>* picks, T* to, Index count, T zero) {
        for (Index i = 0; i < count; ++i) store(to + i * lanes, picked(from, picks[i], splat(zero)));
    }

    template <typename Move<T>::Kind Kind>
    FJLT_OUTLINE static void first_pass(const T* from, Index stride, const Pick<T>* picks, T* to, Index count, T zero) {
        const Subtract<T> subtract;
        for (const T* end = to + count * lanes; to < end; to += first_radix * lanes, picks += first_radix) {
            V v[first_radix];
            if constexpr (Kind == Move<T>::mix_input) {
                FJLT_UNROLL
                for (int i = 0; i < first_radix; ++i) v[i] = load<V>(from + i % lanes * stride + i / lanes * lanes);
                FJLT_UNROLL
                for (int i = 0; i < first_radix; i += lanes) transpose_square<T>(v + i);
                FJLT_UNROLL
                for (int i = 0; i < first_radix; ++i) v[i] *= picks[i].factor;
                from += first_radix;
            } else if constexpr (Kind == Move<T>::mix_in_place) {
                FJLT_UNROLL
                for (int i = 0; i < first_radix; ++i) v[i] = load<V>(to + i * lanes) * picks[i].factor;
            } else {
                FJLT_UNROLL
                for (int i = 0; i < first_radix; ++i) v[i] = picked(from, picks[i], splat(zero));
            }
            detail::butterflies<first_radix>(v, subtract);
            FJLT_UNROLL
            for (int i = 0; i < first_radix; ++i) store(to + i * lanes, v[i]);
        }
    }

    // The first pass over the rows from `start` on of the input, which may end among them.
    void first_pass_of_input(const Pick<T>* picks, T* buffer, Index start, Index count) {
        const Index whole = std::min(count, (plan_.inputs - start) / first_radix * first_radix), rest = start + whole;
        if (whole < count) {
            // By way of the other buffer, as load_rows may write before its first row.
            T* other = buffers_[buffer == buffers_[0]];
            load_rows(rest, start + count, other);
            std::copy_n(other + rest * lanes, (count - whole) * lanes, buffer + rest * lanes);
            first_pass<Move<T>::mix_in_place>(nullptr, 0, picks + rest, buffer + rest * lanes, count - whole, 0);
        }
        first_pass<Move<T>::mix_input>(input_.data + start, input_.stride, picks + start, buffer + start * lanes, whole,
                                       0);
    }

    FJLT_OUTLINE void mix(const Move<T>& move, const T* from, const Pick<T>* picks, T* to, Index size) {
        const Index second = second_radix(size), chunk = first_radix * second, combined = size / move.radix;
        const auto second_pass = detail::pass_of<T>(second, first_radix * lanes);
        for (Index start = 0; start < size; start += chunk) {
            T* rows = to + start * lanes;
            if (move.kind == Move<T>::mix_in_place) {
                first_pass<Move<T>::mix_in_place>(nullptr, 0, picks + start, rows, chunk, 0);
            } else if (move.kind == Move<T>::mix_picked) {
                first_pass<Move<T>::mix_picked>(from, 0, picks + start, rows, chunk, move.zero);
            } else if (start < plan_.inputs) {
                first_pass_of_input(picks, to, start, chunk);
            } else {
                for (Index i = 0; i < chunk; ++i) store(rows + i * lanes, splat(plan_.padding[start + i]));
                continue;
            }
            second_pass(rows, first_radix * lanes, first_radix * lanes, chunk == size ? move.scale : 1, lookahead());
        }
        for (Index part = chunk, radix; part < combined; part *= radix) {
            radix = later_radix(size / part);
            const auto pass = detail::pass_of<T>(radix, part * lanes);
            const T scale = part * radix == size ? move.scale : 1;
            for (Index start = 0; start < size; start += part * radix)
                pass(to + start * lanes, part * lanes, part * lanes, scale, lookahead());
        }
    }

    // First the next input is fetched, and then the place of this output.
    Lookahead& lookahead() { return ahead_.next < ahead_.end ? ahead_ : later_; }

    template <bool Picked>
    FJLT_OUTLINE void turn(const Move<T>& move, const T* from, const Pick<T>* picks, T* to, Index block) const {
        const Index pairs = move.pairs, apart = block - pairs;
        const T *cosines = plan_.angles.data() + move.angles, *sines = cosines + pairs;
        const V zero = splat(move.zero);
        // Turning the other way is turning with the two rows exchanged.
        const Index low = plan_.direction > 0 ? 0 : apart, high = apart - low;
        for (Index i = 0; i < pairs; ++i) {
            T *const to_low = to + (low + i) * lanes, *const to_high = to + (high + i) * lanes;
            const V a = Picked ? picked(from, picks[low + i], zero) : load<V>(to_low);
            const V b = Picked ? picked(from, picks[high + i], zero) : load<V>(to_high);
            const V cosine = splat(cosines[i]), sine = splat(sines[i]);
            store(to_low, cosine * a - sine * b);
            store(to_high, sine * a + cosine * b);
        }
    }

    template <int Radix>
    FJLT_OUTLINE static void finish_sampled(const Move<T>& move, const T* from, const Pick<T>* picks, T* to,
                                            Index count) {
        const Index gap = move.gap * lanes;
        const int shift = log2_exact(gap);
        constexpr int levels = log2_exact(Radix);
        const T scale = move.scale;
        for (Index i = 0; i < count; ++i) {
            const T* top = from + (picks[i].offset & (gap - 1));
            const unsigned bits = picks[i].offset >> shift;
            V v[Radix];
            FJLT_UNROLL
            for (int part = 0; part < Radix; ++part) v[part] = load<V>(top + part * gap);
            FJLT_UNROLL
            for (int level = 0; level < levels; ++level) {
                const V sign = splat(sign_table<T>.rows[bits][level]);
                const int parts = Radix >> (level + 1);
                FJLT_UNROLL
                for (int part = 0; part < parts; ++part) v[part] = multiply_add(v[2 * part + 1], sign, v[2 * part]);
            }
            store(to + i * lanes, v[0] * scale);
        }
    }

    // Squares at the ends overlap the others, which are aligned if the first row can be.
    FJLT_OUTLINE bool write(T* out, Index stride) const {
        const T* from = buffers_[plan_.output_buffer];
        const Pick<T>* picks = plan_.picks.data() + plan_.output_picks;
        const Index last = plan_.outputs - lanes;
        const bool aligns = plan_.outputs >= 16 * lanes && stride % lanes == 0;
        const Index skew = aligns ? reinterpret_cast<std::uintptr_t>(out) % sizeof(V) / sizeof(T) : 0;
        FiniteWatch<T> watch;
        for (Index next = -skew; next < last + lanes; next += lanes) {
            const Index at = std::clamp<Index>(next, 0, last);
            V v[lanes];
            FJLT_UNROLL
            for (int i = 0; i < lanes; ++i) {
                v[i] = load<V>(from + picks[at + i].offset) * picks[at + i].factor;
                watch.see(v[i]);
            }
            transpose_square<T>(v);
            FJLT_UNROLL
            for (int i = 0; i < lanes; ++i) store(out + at + i * stride, v[i]);
        }
        return watch.all_finite();
    }

    const AbreastPlan<T>& plan_;
    T *buffers_[2], *staged_;
    Panel<const T> input_;
    Lookahead ahead_, later_;
};

}  // namespace fjlt
