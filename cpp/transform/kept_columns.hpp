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

// The longest slice of any target. Sizes and costs are reckoned with it, so that routes are the same on all.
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

// The columns are cut into slices of eight vectors. All first slices come first, then all second ones: a batch is
// summed slice by slice, and the slices of its frequent columns then stay in cache.
struct KeptColumns {
    static constexpr Index slice = 8 * width<float>, slice_words = slice / 2;

    Index columns;
    Scratch<std::uint32_t> words;
    std::atomic<bool> exact{true};

    FJLT_OUTLINE KeptColumns(const Program& program, const Threads& allowed)
        : columns(program.inputs()), words(columns * ceil_div(program.outputs(), slice) * slice_words) {
        const Threads threads = allowed.limited_by(columns * program.outputs());
        parallel_for(ceil_div(columns, Fold::group), threads, [&](Index group, int) { keep(program, group); });
    }

    // The words that hold entries from `first` on of column 0.
    std::uint32_t* from(Index first) const {
        return words.data() + first / slice * columns * slice_words + first % slice / 2;
    }

  private:
    FJLT_OUTLINE void keep(const Program& program, Index group) {
        using Words = Vec<std::uint32_t>;
        const Stage& stage = program.stages.front();
        const Signs signs = stage.step_fused_with_fold()->signs.from(0);
        const std::uint32_t* rows = std::get_if<Sample>(&program.stages.back().reducer)->within_block.data();
        alignas(cache_line) float spectrum[longest_block_of_columns], entries[slice];
        detail::group_spectrum(stage, group, spectrum);
        Words lost{};
        for (Index first = 0; first < program.outputs(); first += slice) {
            const Index count = std::min(slice, program.outputs() - first);
            std::fill(entries + count, entries + slice, 0.0f);
            for (Index column = group * Fold::group; column < std::min(columns, (group + 1) * Fold::group); ++column) {
                const std::uint32_t m = column % Fold::group;
                for (Index i = 0; i < count; ++i) entries[i] = spectrum[rows[first + i] ^ m];
                const float sign = signs.one<float>(column);
                std::uint32_t* to = from(first) + column * slice_words;
                FJLT_UNROLL
                for (Index at = 0; at < slice_words; at += width<float>) {
                    const Words upper = Words(sign * load<Vec<float>>(entries + 2 * at));
                    const Words lower = Words(sign * load<Vec<float>>(entries + 2 * at + width<float>));
                    lost |= (upper | lower) << 16;
                    store(to + at, upper | lower >> 16);
                }
            }
        }
        for (int lane = 0; lane < width<float>; ++lane)
            if (lost[lane]) exact = false;
    }
};

inline const KeptColumns* kept_columns_of(const Program& program) {
    const auto* kept = program.derived->kept_columns.if_made<KeptColumns>();
    return kept && kept->exact ? kept : nullptr;
}

// Computing a quarter of the columns one by one costs about as much as computing and keeping all.
inline bool worth_keeping(const Program& program, Index columns) { return 4 * columns >= program.inputs(); }

// Leaves the row's image, over column_scale, in `sum`. That and `spectrum` each hold a block.
template <class T>
FJLT_OUTLINE void sum_computed_columns(const Program& program, const SparseSource<T>& row, T* sum, T* spectrum) {
    const Stage& stage = program.stages.front();
    const Signs signs = stage.step_fused_with_fold()->signs.from(0);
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
}

template <class T>
struct ColumnsJob {
    SparseSource<T> row;
    char* out;
};

// Writes the images of the rows, whose entries are `step` bytes apart. Tells whether all are finite.
template <class T>
FJLT_OUTLINE bool sum_kept_columns(const Program& program, const ColumnsJob<T>* jobs, Index count, Index step) {
    constexpr Index vectors = 8, piece = vectors * width<T>, entries_ahead = 12, pitch = KeptColumns::slice_words;
    const KeptColumns& kept = *kept_columns_of(program);
    const T scale = T(column_scale(program));
    FiniteWatch<T> watch;
    for (Index first = 0, outputs = program.outputs(); first < outputs; first += piece) {
        const Index length = std::min(piece, outputs - first);
        for (const ColumnsJob<T>* job = jobs; job < jobs + count; ++job) {
            const SparseSource<T>& row = job->row;
            const std::uint32_t* words = kept.from(first) + row.first * pitch;
            char* const out = job->out + first * step;
            for (Index at = 0; at < length * step; at += std::max(step, cache_line)) __builtin_prefetch(out + at, 1);
            // So few columns are told by the low half of a wide index. Those ahead may be another row's, and unchecked.
            const char* index = static_cast<const char*>(row.indices);
            const Index index_bytes = row.wide ? 8 : 4;
            const Index ahead = std::min(entries_ahead, row.readable - row.count) * index_bytes;
            Vec<T> totals[vectors] = {};
            for (const T *value = row.values, *end = value + row.count; value < end; ++value, index += index_bytes) {
                const auto soon = reinterpret_cast<std::uintptr_t>(words) +
                                  Index(read_unaligned<std::uint32_t>(index + ahead)) * 4 * pitch;
                FJLT_UNROLL
                for (Index at = 0; at < 2 * piece; at += cache_line)
                    __builtin_prefetch(reinterpret_cast<const char*>(soon + at));
                const std::uint32_t* column = words + read_unaligned<std::uint32_t>(index) * pitch;
                FJLT_UNROLL
                for (int v = 0; v < vectors; ++v) totals[v] += *value * detail::unpacked<T>(column, v);
            }
            alignas(cache_line) T sums[piece];
            FJLT_UNROLL
            for (int v = 0; v < vectors; ++v) store(sums + v * width<T>, totals[v]);
            detail::write_run(sums, 1, length, scale, {}, out, step, watch);
        }
    }
    return watch.all_finite();
}

}  // namespace fjlt
