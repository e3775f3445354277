// Sparse rows through the default map, as sums of its columns. A column is a vector of small integers times one scale,
// so it is exact in 16 bits, and a row's result is the same whether its columns were kept or are computed for it.
#pragma once

#include "../base/scratch.hpp"
#include "program.hpp"
#include "tiles.hpp"

namespace fjlt {

// A map keeps all of its columns or none. Whether they fit decides a row's route, and so its rounding.
constexpr Index most_bytes_of_columns = 32 << 20;

// Integers up to 256 are exact in the upper half of a float. In a block of this length, half a sum of its signs passes
// that with probability under 10^-13 (Hoeffding); if one does, the columns are computed at each use.
constexpr Index longest_block_of_columns = 4096;

// Entries that are summed in registers together on the widest target. Columns are padded to a multiple.
constexpr Index column_piece = 128;

inline Index padded_column(const Program& program) { return ceil_div(program.outputs(), column_piece) * column_piece; }

// The second stage's step, if the program is R H fold H D and its columns fit.
inline const Hadamard* step_after_columns_fold(const Program& program) {
    if (program.stages.size() != 2 || program.inputs() > most_bytes_of_columns ||
        2 * program.inputs() * padded_column(program) > most_bytes_of_columns)
        return nullptr;
    const Stage &first = program.stages[0], &second = program.stages[1];
    const Hadamard* spread = first.step_fused_with_fold();
    const auto* step = second.steps.size() == 1 ? std::get_if<Hadamard>(&second.steps[0]) : nullptr;
    const bool fits = spread && !spread->signs.bytes.empty() && step && step->signs.bytes.empty() &&
                      step->size == first.block && second.block == first.block &&
                      std::holds_alternative<Sample>(second.reducer);
    return fits && column_piece <= first.block && first.block <= longest_block_of_columns &&
                   second.outputs <= first.block
               ? step
               : nullptr;
}

// The entries of a column are even, and are held halved.
inline double column_scale(const Program& program) {
    return 2 * step_after_columns_fold(program)->scale * program.scale;
}

namespace detail {

// Half of H fold H, on the first input of a group. That of input m of the group is the same with m exclusive-ored
// into the row's number, since multiplying by a row of H shifts a spectrum.
template <class T>
FJLT_OUTLINE void group_spectrum(const Stage& stage, Index group, T* spectrum) {
    const Fold& fold = *std::get_if<Fold>(&stage.reducer);
    const Index groups = stage.block / Fold::group, within = group & (groups - 1), first = group - within;
    const std::uint32_t* order = fold.order.data() + first;
    const std::uint8_t* signs = fold.signs.bytes.data() + first * Fold::group / 8;
    for (Index from = 0; from < groups; ++from) {
        const std::size_t to = std::size_t(order[from]) * Fold::group;
        const T half = T(0.5) * sign_table<T>.rows[__builtin_parityll(from & within)][0];
        FJLT_UNROLL
        for (int at = 0; at < Fold::group; at += width<T>)
            store(spectrum + to + at, Signs{signs + to / 8, 0}.times<T>(splat(half), at));
    }
    Lookahead none;
    hadamard<T>({spectrum, 1}, {spectrum, 1}, 1, stage.block, stage.block, {}, 1, none);
}

template <class T, int Lanes>
struct Narrow {
    typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
};

// Two vectors of floats share one of words: the first has their upper halves. Gives vector `number` of T.
template <class T>
FJLT_INLINE Vec<T> unpacked(const std::uint32_t* words, int number) {
    using Words = typename Narrow<std::uint32_t, width<T>>::type;
    using Floats = typename Narrow<float, width<T>>::type;
    const int entry = number * width<T>, of_floats = entry / width<float>;
    Words both;
    std::memcpy(&both, words + of_floats / 2 * width<float> + entry % width<float>, sizeof both);
    const Floats floats = Floats(of_floats % 2 ? both << 16 : both & 0xffff0000u);
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
    if constexpr (sizeof(T) == 8) return _mm512_maskz_cvtps_pd(0xff, floats);
#elif defined(__FMA__) && FJLT_VECTOR_BYTES == 32
    if constexpr (sizeof(T) == 8) return _mm256_cvtps_pd(floats);
#endif
    return __builtin_convertvector(floats, Vec<T>);
}

}  // namespace detail

// The columns without the first signs, which go with a row's values.
struct KeptColumns {
    Index length;  // in words
    Scratch<std::uint32_t> words;
    std::atomic<bool> exact{true};

    FJLT_OUTLINE KeptColumns(const Program& program, const Threads& allowed)
        : length(padded_column(program) / 2), words(program.inputs() * length) {
        using Words = Vec<std::uint32_t>;
        const Stage& stage = program.stages.front();
        const std::uint32_t* rows = std::get_if<Sample>(&program.stages.back().reducer)->within_block.data();
        const Index outputs = program.outputs();
        parallel_for(ceil_div(stage.inputs, Fold::group), allowed.limited_by(stage.inputs * length),
                     [&](Index group, int) {
                         alignas(cache_line) float spectrum[longest_block_of_columns], column[longest_block_of_columns];
                         detail::group_spectrum(stage, group, spectrum);
                         std::fill(column + outputs, column + 2 * length, 0.0f);
                         Words lost{};
                         for (std::uint32_t m = 0; m < std::min(Fold::group, stage.inputs - group * Fold::group); ++m) {
                             for (Index i = 0; i < outputs; ++i) column[i] = spectrum[rows[i] ^ m];
                             std::uint32_t* to = words.data() + (group * Fold::group + m) * length;
                             for (Index at = 0, end = length; at < end; at += width<float>) {
                                 const Words upper = Words(load<Vec<float>>(column + 2 * at));
                                 const Words lower = Words(load<Vec<float>>(column + 2 * at + width<float>));
                                 lost |= (upper | lower) << 16;
                                 store(to + at, upper | lower >> 16);
                             }
                         }
                         for (int lane = 0; lane < width<float>; ++lane)
                             if (lost[lane]) exact = false;
                     });
    }
};

// Computing a quarter of the columns one by one costs about as much as computing and keeping all.
inline bool worth_keeping(const Program& program, Index columns) { return 4 * columns >= program.inputs(); }

// Leaves the row's image, over column_scale, in `sum`. That and `spectrum` each hold a block.
template <class T>
FJLT_OUTLINE void sum_columns(const Program& program, const SparseSource<T>& row, T* sum, T* spectrum) {
    const Stage& stage = program.stages.front();
    const Signs signs = stage.step_fused_with_fold()->signs.from(0);
    const auto* kept = program.derived->kept_columns.if_made<KeptColumns>();
    if (!kept || !kept->exact) {
        const std::uint32_t* rows = std::get_if<Sample>(&program.stages.back().reducer)->within_block.data();
        std::fill_n(sum, program.outputs(), T(0));
        for (Index at = 0, last = -1; at < row.count; ++at) {
            const Index column = row.column(at), group = column / Fold::group;
            if (std::exchange(last, group) != group) detail::group_spectrum(stage, group, spectrum);
            const T value = row.values[at] * signs.one<T>(column);
            const std::uint32_t m = column % Fold::group;
            for (Index i = 0, outputs = program.outputs(); i < outputs; ++i) {
                sum[i] += value * spectrum[rows[i] ^ m];
                FJLT_KEEP_SCALAR();
            }
        }
        const Index before = program.derived->columns_computed.fetch_add(row.count);
        if (!worth_keeping(program, before) && worth_keeping(program, before + row.count))
            program.derived->kept_columns.get<KeptColumns>(program, Threads{});
        return;
    }

    constexpr Index most_entries = 128, vectors = 8, piece = vectors * width<T>, line = cache_line / 4;
    const std::uint32_t *columns[most_entries], *following[most_entries];
    const auto kept_column = [&](Index column) { return kept->words.data() + column * kept->length; };
    T values[most_entries];
    for (Index start = 0; start < row.count; start += most_entries) {
        const Index count = std::min(most_entries, row.count - start);
        for (Index i = 0; i < count; ++i) {
            const Index column = row.column(start + i);
            columns[i] = kept_column(column);
            values[i] = row.values[start + i] * signs.one<T>(column);
            __builtin_prefetch(columns[i]);
            // Perhaps of the next row, and so not checked yet.
            const std::uint64_t next = row.unchecked_column(std::min(start + count + i, row.readable - 1));
            following[i] = kept_column(std::min<std::uint64_t>(next, stage.inputs - 1));
            FJLT_KEEP_SCALAR();
        }
        for (Index first = 0, outputs = program.outputs(); first < outputs; first += piece) {
            const bool last = first + piece >= outputs;
            const std::uint32_t* const* ahead = last ? following : columns;
            const Index next = last ? 0 : (first + piece) / 2;
            Vec<T> totals[vectors];
            FJLT_UNROLL
            for (int v = 0; v < vectors; ++v) totals[v] = start ? load<Vec<T>>(sum + first + v * width<T>) : Vec<T>{};
            for (Index i = 0; i < count; ++i) {
                FJLT_UNROLL
                for (Index at = 0; at < piece / 2; at += line) __builtin_prefetch(ahead[i] + next + at);
                FJLT_UNROLL
                for (int v = 0; v < vectors; ++v)
                    totals[v] += values[i] * detail::unpacked<T>(columns[i] + first / 2, v);
            }
            FJLT_UNROLL
            for (int v = 0; v < vectors; ++v) store(sum + first + v * width<T>, totals[v]);
        }
    }
}

}  // namespace fjlt
