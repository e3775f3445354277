// A short program, rewritten for vectors that run abreast: one in each lane, so that a row of the scratch holds one
// entry of each. Signs and permutations then need no pass of their own. They stay pending until the next step reads.
#pragma once

#include "reducers.hpp"

namespace fjlt {

// Rows that a first pass combines: as many as the registers hold with room to spare.
constexpr int first_radix = FJLT_VECTOR_BYTES == 64 ? 16 : 8;

// With fewer lanes, transposing costs more than it saves.
template <class T>
constexpr bool runs_abreast = width<T> >= 4;

// An entry of a move's operand: a row of the source buffer, times a factor, plus the move's `zero`.
template <class T>
struct Pick {
    std::uint32_t offset;  // in entries from the start of the buffer
    T factor;
};

template <class T>
struct Move {
    enum Kind {
        load,            // rows [begin, end) of the input
        copy,            // picks
        mix_input,       // a Hadamard step on the input
        mix_in_place,    // a Hadamard step on rows that need only their factors
        mix_picked,      // a Hadamard step on picks
        turn_in_place,   // a Givens step
        turn_picked,     // a Givens step on picks
        finish_sampled,  // the last butterflies of a step, for the picked rows alone
    };

    Kind kind;
    int from, to;      // buffers
    Index begin, end;  // the rows that are written
    Index picks;       // where the picks for rows from `begin` on start in the plan's list
    T zero;            // -0 changes nothing; +0 stands for a sum that started from zero, which has no -0
    T scale = 1;
    Index radix = 1;              // of the last butterflies, if `finish_sampled` does them
    Index gap = 0;                // between the rows that these combine
    Index pairs = 0, angles = 0;  // of a Givens step: its cosines, then its sines, start here in the plan's list
};

// After the first pass comes one that stays in the nearest cache, and then the rest.
inline Index second_radix(Index size) { return size == 32 * first_radix ? 8 : std::min<Index>(size / first_radix, 16); }
inline Index later_radix(Index parts) { return parts == 8 || parts > 16 ? 8 : 4; }

template <class T>
class AbreastPlan {
  public:
    std::vector<Move<T>> moves;
    std::vector<Pick<T>> picks;
    std::vector<T> angles;
    Index inputs, outputs;
    Index rows;          // of each buffer; one more holds zeros
    Index output_picks;  // their factors include the program's scale
    int output_buffer = 0;
    std::vector<T> padding;  // what two passes make of the zeros that pad the input, signs and all
    T direction;
    bool usable = true;

    FJLT_OUTLINE static bool suits(const Program& program, Index longest_block) {
        constexpr Index shortest_step = 64;
        if (program.stages.size() < 2 || std::min(program.inputs(), program.outputs()) < width<T>) return false;
        for (const Stage& stage : program.stages) {
            const bool sampled = std::holds_alternative<Sample>(stage.reducer) && !stage.pairwise_scale();
            if (stage.inputs > stage.block || std::max(stage.block, stage.outputs) > longest_block ||
                stage.steps.empty() || !(sampled || stage.step_fused_with_fold()))
                return false;
            for (const Step& step : stage.steps)
                if (const auto* mix = std::get_if<Hadamard>(&step); mix && mix->size < shortest_step) return false;
        }
        const auto* first = std::get_if<Hadamard>(&program.stages.front().steps.front());
        return first && first->offset == 0;
    }

    FJLT_COLD AbreastPlan(const Program& program, bool transposed)
        : inputs(transposed ? program.outputs() : program.inputs()),
          outputs(transposed ? program.inputs() : program.outputs()),
          rows(std::max(program.largest(&Stage::block), program.largest(&Stage::outputs))),
          direction(transposed ? -1 : 1) {
        settle(inputs);
        if (transposed) {
            add(Move<T>::load, 0, inputs);
            for (Index i = program.stages.size(); i--;) plan_transposed(program.stages[i]);
        } else {
            for (const Stage& stage : program.stages) plan_forward(stage);
        }
        output_picks = picks.size();
        for (Index i = 0; i < outputs; ++i)
            picks.push_back({pending_[i].offset, pending_[i].factor * T(program.scale)});
    }

    // Whether the next input can be fetched slowly. A rotation makes twice as many passes as the default map, which is
    // enough unless they are short or its window leaves out more than a third of the rows.
    bool has_passes_to_spare() const {
        const Index window = Index(1) << (63 - __builtin_clzll(rows));
        return !angles.empty() && window >= 32 * first_radix && 2 * rows <= 3 * window;
    }

  private:
    static Pick<T> row(Index i) { return {std::uint32_t(i * width<T>), 1}; }

    // Nothing is pending for the first `count` rows, and there are no others.
    FJLT_COLD void settle(Index count) {
        pending_.resize(count);
        for (Index i = 0; i < count; ++i) pending_[i] = row(i);
        moved_ = false, zero_ = -T(0);
    }

    FJLT_COLD Move<T>& add(typename Move<T>::Kind kind, Index begin, Index end) {
        moves.push_back({kind, output_buffer, output_buffer ^ moved_, begin, end, Index(picks.size()), zero_});
        for (Index i = begin; i < end; ++i) picks.push_back(std::exchange(pending_[i], row(i)));
        return moves.back();
    }

    // Closes a step that wrote all rows to the other buffer, if they had to move.
    void arrive() {
        output_buffer ^= moved_;
        moved_ = false, zero_ = -T(0);
    }

    FJLT_COLD void flip(const Hadamard& step) {
        const Signs signs = step.signs.from(0);
        for (Index i = 0; signs && i < step.size; ++i) pending_[step.offset + i].factor *= signs.one<T>(i);
    }

    FJLT_COLD void plan_step(const Hadamard& step) {
        const Index end = step.offset + step.size, block = pending_.size();
        if (moves.empty()) {
            moved_ = false;
            if (end < block) add(Move<T>::load, end, block);
            plan_padding(step.size);
            add(Move<T>::mix_input, 0, end).scale = T(step.scale);
            return;
        }
        if (moved_ && step.offset) add(Move<T>::copy, 0, step.offset);
        if (moved_ && end < block) add(Move<T>::copy, end, block);
        add(moved_ ? Move<T>::mix_picked : Move<T>::mix_in_place, step.offset, end).scale = T(step.scale);
        arrive();
    }

    FJLT_COLD void plan_padding(Index size) {
        padding.resize(size);
        for (Index i = 0; i < size; ++i) padding[i] = T(0) * pending_[i].factor;
        Lookahead none;
        hadamard<T>({padding.data(), 1}, {padding.data(), 1}, 1, first_radix * second_radix(size), size, {}, 1, none);
    }

    FJLT_COLD void plan_step(const Givens& step) {
        const Index block = pending_.size(), pairs = step.sines.size();
        bool plain = !moved_;
        for (const Pick<T>& pick : pending_) plain &= pick.factor == 1;
        Move<T>& turn = add(plain ? Move<T>::turn_in_place : Move<T>::turn_picked, 0, block);
        turn.pairs = pairs, turn.angles = angles.size();
        angles.resize(turn.angles + 2 * pairs);
        std::copy_n(step.tables<T>().first, pairs, angles.data() + turn.angles);
        std::copy_n(step.tables<T>().second, pairs, angles.data() + turn.angles + pairs);
        if (!plain && block > 2 * pairs) {
            Move<T> between = moves.back();
            between.kind = Move<T>::copy, between.begin = pairs, between.end = block - pairs, between.picks += pairs;
            moves.push_back(between);
        }
        arrive();
    }

    FJLT_COLD void plan_forward(const Stage& stage) {
        moved_ |= stage.inputs < stage.block;
        pending_.resize(stage.block, row(rows));
        for (const Step& step : stage.steps) {
            if (const auto* mix = std::get_if<Hadamard>(&step))
                flip(*mix), plan_step(*mix);
            else
                plan_step(*std::get_if<Givens>(&step));
        }
        std::vector<Pick<T>> next(stage.outputs);
        const auto enter = [&](Index output, Index input, T sign) {
            next[output] = {pending_[input].offset, pending_[input].factor * sign};
        };
        const auto* sample = std::get_if<Sample>(&stage.reducer);
        if (sample)
            for_each_entry<T>(*sample, {stage, 0, 1}, enter);
        else
            for_each_entry<T>(*std::get_if<Fold>(&stage.reducer), {stage, 0, 1}, enter);
        pending_.swap(next);
        moved_ = true;
        if (sample) trim_last_pass(stage);
    }

    // Where few rows are kept, each is summed alone in place of the last pass.
    FJLT_COLD void trim_last_pass(const Stage& stage) {
        const auto* step = std::get_if<Hadamard>(&stage.steps.back());
        if (!step || step->size != stage.block) return;
        Index radix = 1;
        for (Index parts = step->size / first_radix / second_radix(step->size); parts > 1; parts /= radix)
            radix = later_radix(parts);
        if (radix == 1 || radix * stage.outputs > stage.block) return;
        moves.back().radix = radix, moves.back().scale = 1;
        Move<T>& last = add(Move<T>::finish_sampled, 0, stage.outputs);
        last.radix = radix, last.gap = stage.block / radix, last.scale = T(step->scale);
        arrive();
    }

    FJLT_COLD void plan_transposed(const Stage& stage) {
        std::vector<Pick<T>> next(stage.block, row(rows));
        std::vector<char> taken(stage.block);
        const auto enter = [&](Index output, Index input, T sign) {
            usable &= !taken[input]++;  // a row that was sampled twice would need a sum
            next[input] = {pending_[output].offset, pending_[output].factor * sign};
        };
        if (const auto* sample = std::get_if<Sample>(&stage.reducer))
            for_each_entry<T>(*sample, {stage, 0, 1}, enter);
        else
            for_each_entry<T>(*std::get_if<Fold>(&stage.reducer), {stage, 0, 1}, enter);
        pending_.swap(next);
        moved_ = true, zero_ = 0;
        for (Index i = stage.steps.size(); i--;) {
            if (const auto* mix = std::get_if<Hadamard>(&stage.steps[i]))
                plan_step(*mix), flip(*mix);
            else
                plan_step(*std::get_if<Givens>(&stage.steps[i]));
        }
    }

    std::vector<Pick<T>> pending_;  // how to read each entry of the vector so far
    bool moved_;                    // whether any is not in its own row
    T zero_;
};

// Past this many entries in a block, the buffers leave the second cache; and past the other, nothing repays that.
constexpr Index longest_cached_abreast = 4096, longest_abreast = 12288;

template <class T>
bool abreast_pays(const Program& program, Index vectors, int threads) {
    const bool fills_lanes = 4 * vectors >= 3 * ceil_div(vectors, width<T>) * width<T>;
    // Leaving the cache pays only for a rotation, whose permutations would go entry by entry, and only if each thread
    // fills its buffers several times.
    const bool goes_far = !program.stages.front().step_fused_with_fold() && vectors >= 4 * width<T> * threads;
    const Index longest = std::max(program.largest(&Stage::block), program.largest(&Stage::outputs));
    return fills_lanes && (goes_far || longest <= longest_cached_abreast);
}

// Null if the program cannot run abreast.
template <class T>
const AbreastPlan<T>* abreast_plan(const Program& program, bool transposed) {
    if constexpr (runs_abreast<T>) {
        if (!AbreastPlan<T>::suits(program, longest_abreast)) return nullptr;
        const auto& plan =
            program.derived->abreast[sizeof(T) == 8][transposed].template get<AbreastPlan<T>>(program, transposed);
        if (plan.usable) return &plan;
    }
    return nullptr;
}

}  // namespace fjlt
