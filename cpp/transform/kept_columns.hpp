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
    const Index block = program.stages.front().block;
    const bool fits = program.inputs() <= most_bytes_of_columns &&
                      2 * program.inputs() * padded_column(program) <= most_bytes_of_columns && column_piece <= block &&
                      block <= longest_block_of_columns;
    return fits ? program.step_after_fold() : nullptr;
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

// The vector of spectrum[row ^ lane].
FJLT_INLINE Vec<float> around(const float* spectrum, std::uint32_t row) {
    using Words = Vec<std::uint32_t>;
    Vec<float> result;
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
    const Words lanes = Words{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} ^ row;
    result = _mm512_maskz_permutexvar_ps(0xffff, __m512i(lanes), load<Vec<float>>(spectrum + (row & -16)));
#elif defined(__AVX2__) && defined(__FMA__) && FJLT_VECTOR_BYTES == 32
    const Words lanes = Words{0, 1, 2, 3, 4, 5, 6, 7} ^ row;
    result = _mm256_permutevar8x32_ps(load<Vec<float>>(spectrum + (row & -8)), __m256i(lanes));
#else
    result = Vec<float>(Words{});
    FJLT_UNROLL
    for (int lane = 0; lane < width<float>; ++lane) result[lane] = spectrum[row ^ lane];
#endif
    return result;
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

    Index columns;  // in whole groups
    Scratch<std::uint32_t> words;
    std::atomic<bool> exact{true};

    FJLT_OUTLINE KeptColumns(const Program& program, const Threads& allowed)
        : columns(ceil_div(program.inputs(), Fold::group) * Fold::group),
          words(columns * ceil_div(program.outputs(), slice) * slice_words) {
        const Threads threads = allowed.limited_by(columns * program.outputs() / 8);
        parallel_for(columns / Fold::group, threads, [&](Index group, int) { keep(program, group); });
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
        constexpr int lanes = width<float>;
        alignas(cache_line) float spectrum[longest_block_of_columns];
        detail::group_spectrum(stage, group, spectrum);
        const Index ahead = (group + 1) * Fold::group < columns ? Fold::group : 0;  // the next group's place
        Words lost{};
        // One load gives an entry of several columns, so squares of those are transposed.
        for (Index first = 0, last = program.outputs() - 1; first <= (last | (slice - 1)); first += 2 * lanes) {
            std::uint32_t picked[2 * lanes];
            if (first + 2 * lanes - 1 <= last)
                std::memcpy(picked, rows + first, sizeof picked);
            else
                for (int i = 0; i < 2 * lanes; ++i) picked[i] = rows[std::min(first + i, last)];
            for (std::uint32_t member = 0; member < Fold::group; member += lanes) {
                const Index column = group * Fold::group + member;
                const Words sign_bits = Words(signs.vector<float>(column)) & 0x80000000u;
                Vec<float> square[lanes];
                FJLT_UNROLL
                for (int i = 0; i < lanes; ++i) {
                    const Words upper = Words(detail::around(spectrum, picked[i] ^ member));
                    const Words lower = Words(detail::around(spectrum, picked[lanes + i] ^ member));
                    lost |= upper | lower;
                    square[i] = Vec<float>((upper | lower >> 16) ^ (sign_bits | sign_bits >> 16));
                }
                transpose_square<float>(square);
                std::uint32_t* const to = from(first) + column * slice_words;
                FJLT_UNROLL
                for (int i = 0; i < lanes; ++i) {
                    store(to + i * slice_words, Words(square[i]));
                    __builtin_prefetch(to + (i + ahead) * slice_words, 1, 2);
                }
            }
        }
        for (int lane = 0; lane < width<float>; ++lane)
            if (lost[lane] & 0xffff) exact = false;
    }
};

inline const KeptColumns* kept_columns_of(const Program& program) {
    const auto* kept = program.derived->kept_columns.if_made<KeptColumns>();
    return kept && kept->exact ? kept : nullptr;
}

// Computing a tenth of the columns one by one costs about as much as computing and keeping all.
inline bool worth_keeping(const Program& program, Index columns) {
    if (program.kernel != Kernel::fastest) return program.kernel == Kernel::kept_columns;
    return 10 * columns >= program.inputs();
}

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
    bool finite = true;
    for (Index first = 0, outputs = program.outputs(); first < outputs; first += piece) {
        const Index length = std::min(piece, outputs - first);
        for (const ColumnsJob<T>* job = jobs; job < jobs + count; ++job) {
            const SparseSource<T>& row = job->row;
            const std::uint32_t* words = kept.from(first) + row.first * pitch;
            char* const out = job->out + first * step;
            const bool packed = step == sizeof(T) && length == piece;
            if (packed) {
                FJLT_UNROLL
                for (Index at = 0; at < piece * Index(sizeof(T)); at += cache_line) __builtin_prefetch(out + at, 1);
                __builtin_prefetch(out + piece * sizeof(T) - 1, 1);
            } else {
                for (Index at = 0; at < length * step; at += std::max(step, cache_line))
                    __builtin_prefetch(out + at, 1);
            }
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
                asm("" : "+r"(column));  // or each load adds the offset again, at the cost of an instruction
                FJLT_UNROLL
                for (int v = 0; v < vectors; ++v) totals[v] += *value * detail::unpacked<T>(column, v);
            }
            alignas(cache_line) T sums[piece];
            FJLT_UNROLL
            for (int v = 0; v < vectors; ++v) {
                const Vec<T> scaled = totals[v] * scale;
                if (packed) watch.see(scaled);
                std::memcpy((packed ? out : reinterpret_cast<char*>(sums)) + v * sizeof scaled, &scaled, sizeof scaled);
            }
            if (!packed) finite &= write_strip(sums, 1, length, T(1), {out, step, 0, 1});
        }
    }
    return finite && watch.all_finite();
}

}  // namespace fjlt
