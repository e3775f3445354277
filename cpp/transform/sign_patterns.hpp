// Sparse rows through a stage of signs, H and a permuting fold, without butterflies. Each entry adds plus or minus its
// value to every entry of the sum. Four are added at once: their four signs pick one of sixteen sums.
#pragma once

#include <vector>

#include "program.hpp"
#include "tiles.hpp"

namespace fjlt {

// The signs of 32 groups of a fold fill 16 words: bit t of word l belongs to entry l of group t.
constexpr Index groups_per_slab = 32, slab_entries = groups_per_slab * Fold::group;

// Entry 16 g + l of the sum takes input 16 h + m of a block with the fold's sign there, times the Hadamard entries
// (m, l) and (h, the group that moves to g). The last is tabulated for the low and the high bits of h apart.
struct SignPatterns {
    Index slabs, low_rows, words_per_block;
    std::vector<std::uint32_t> words;  // for each block: the fold's signs, the rows for low bits, those for high bits

    FJLT_OUTLINE explicit SignPatterns(const Stage& stage) : slabs(stage.block / slab_entries) {
        const Fold& fold = *std::get_if<Fold>(&stage.reducer);
        const Index groups = stage.block / Fold::group;
        low_rows = Index(1) << log2_exact(groups) / 2;
        words_per_block = (Fold::group + low_rows + groups / low_rows) * slabs;
        words.resize(stage.blocks() * words_per_block);
        std::vector<std::uint16_t> origins(groups);
        for (Index number = 0; number < stage.blocks(); ++number) {
            std::uint32_t *signs = &words[number * words_per_block], *low = signs + Fold::group * slabs;
            for (Index group = 0; group < groups; ++group) origins[fold.order[number * groups + group]] = group;
            for (Index slab = 0; slab < slabs; ++slab) {
                std::uint32_t planes[16];
                transpose_bits(&fold.signs.bytes[(number * slabs + slab) * slab_entries / 8],
                               signs + slab * Fold::group);
                transpose_bits(&origins[slab * groups_per_slab], planes);
                span(planes, low_rows, low + slab);
                span(planes + log2_exact(low_rows), groups / low_rows, low + low_rows * slabs + slab);
            }
        }
    }

  private:
    // Of 32 words of 16 bits.
    FJLT_OUTLINE static void transpose_bits(const void* from, std::uint32_t* to) {
        using Words = Vec<std::uint32_t>;
        static constexpr std::uint32_t bits[16] = {1,   2,   4,    8,    16,   32,   64,    128,
                                                   256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
        for (int at = 0; at < 16; at += width<std::uint32_t>) {
            Words result{};
            for (int t = 32; t--;) {
                const std::uint32_t word = read_unaligned<std::uint16_t>(static_cast<const char*>(from) + 2 * t);
                result = result + result - Words((load<Words>(bits + at) & word) != 0);
            }
            store(to + at, result);
        }
    }

    // Row i is the exclusive or of the planes that the bits of i name.
    FJLT_OUTLINE void span(const std::uint32_t* planes, Index rows, std::uint32_t* to) const {
        for (Index i = 1; i < rows; ++i) to[i * slabs] = to[(i & (i - 1)) * slabs] ^ planes[log2_exact(i)];
    }
};

namespace detail {

struct WalshMasks {
    alignas(cache_line) std::uint32_t rows[16][16];

    constexpr WalshMasks() : rows() {
        for (int m = 0; m < 16; ++m)
            for (int l = 0; l < 16; ++l) rows[m][l] = __builtin_parity(m & l) ? ~0u : 0u;
    }
};
inline constexpr WalshMasks walsh_masks;

// (±a ± b) + (±c ± d) in each lane, by the four lowest bits of its index. Every variant rounds so.
template <class T>
class SignedSums {
    using Integer = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

  public:
    using Indices = Vec<Integer>;

    FJLT_INLINE static Indices indices(const std::uint32_t* words) {
        if constexpr (sizeof(T) == 4) return load<Indices>(words);
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
        return Indices(_mm512_maskz_cvtepu32_epi64(0xff, _mm256_loadu_si256(reinterpret_cast<const __m256i*>(words))));
#elif defined(__AVX2__) && defined(__FMA__) && FJLT_VECTOR_BYTES == 32
        const Indices low = Indices(_mm256_cvtepu32_epi64(_mm_loadu_si128(reinterpret_cast<const __m128i*>(words))));
        return low | low << (4 * sizeof(T));  // for both halves of a double
#else
        Indices result{};
        FJLT_UNROLL
        for (int lane = 0; lane < width<T>; ++lane) result[lane] = words[lane];
        return result;
#endif
    }

#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
    FJLT_INLINE void set(const T* values) {
        FJLT_UNROLL
        for (int part = 0; part < 16 / width<T>; ++part) {
            constexpr std::uint8_t bits[4][2] = {{0xaa, 0xaa}, {0xcc, 0xcc}, {0xf0, 0xf0}, {0x00, 0xff}};
            const auto term = [&](int i) { return values[i] * Signs{bits[i], 0}.vector<T>(part * width<T>); };
            sums_[part] = (term(0) + term(1)) + (term(2) + term(3));
        }
    }

    FJLT_INLINE Vec<T> at(Indices indices, int shift) const {
        const auto shifted = __m512i(indices >> shift);
        if constexpr (sizeof(T) == 4)
            return _mm512_maskz_permutexvar_ps(0xffff, shifted, sums_[0]);
        else
            return _mm512_permutex2var_pd(sums_[0], shifted, sums_[1]);
    }

  private:
    Vec<T> sums_[16 / width<T>];
#elif defined(__AVX2__) && defined(__FMA__) && FJLT_VECTOR_BYTES == 32
    FJLT_INLINE void set(const T* values) {
        constexpr std::uint8_t bits[] = {0xaa, 0xcc};
        FJLT_UNROLL
        for (int pair = 0; pair < 2; ++pair)
            sums_[pair] =
                values[2 * pair] * Signs{bits, 0}.vector<T>(0) + values[2 * pair + 1] * Signs{bits, 0}.vector<T>(8);
    }

    FJLT_INLINE Vec<T> at(Indices indices, int shift) const {
        return of_pair(sums_[0], indices, shift) + of_pair(sums_[1], indices, shift + 2);
    }

  private:
    FJLT_INLINE static Vec<T> of_pair(Vec<T> sums, Indices indices, int shift) {
        using Words = Vec<std::uint32_t>;
        if constexpr (sizeof(T) == 4) {
            return _mm256_permutevar_ps(sums, __m256i(indices >> shift));
        } else {
            const Words doubled = shift ? Words(indices) >> (shift - 1) : Words(indices) << 1;
            return Vec<T>(
                _mm256_permutevar8x32_ps(__m256(sums), __m256i((doubled & 6) | Words{0, 1, 0, 1, 0, 1, 0, 1})));
        }
    }

    Vec<T> sums_[2];
#else
    FJLT_INLINE void set(const T* values) {
        FJLT_UNROLL
        for (int i = 0; i < 4; ++i) values_[i] = splat(values[i]);
    }

    FJLT_INLINE Vec<T> at(Indices indices, int shift) const {
        return (term(0, indices, shift) + term(1, indices, shift)) +
               (term(2, indices, shift) + term(3, indices, shift));
    }

  private:
    FJLT_INLINE Vec<T> term(int i, Indices indices, int shift) const {
        constexpr int top = 8 * sizeof(T) - 1;
        return Vec<T>(Indices(values_[i]) ^ (indices << (top - shift - i) & Integer(1) << top));
    }

    Vec<T> values_[4];
#endif
};

// Where an entry's signs are found.
struct Pattern {
    const std::uint32_t *fold, *low, *high, *walsh;
};

// indices[q] gets, in its nibble t, the four entries' signs for group 4 t + q of the slab.
FJLT_INLINE void interleave_signs(const Pattern* four, Index slab, std::uint32_t (*indices)[Fold::group]) {
    using Words = Vec<std::uint32_t>;
    const auto exchange = [](Words& a, Words& b, int shift, std::uint32_t mask) __attribute__((always_inline)) {
        const Words low = (a & mask) | (b << shift & ~mask);
        b = (a >> shift & mask) | (b & ~mask), a = low;
    };
    for (int at = 0; at < Fold::group; at += width<std::uint32_t>) {
        Words m[4];
        FJLT_UNROLL
        for (int i = 0; i < 4; ++i)
            m[i] = load<Words>(four[i].fold + slab * Fold::group + at) ^ load<Words>(four[i].walsh + at) ^
                   (four[i].low[slab] ^ four[i].high[slab]);
        exchange(m[0], m[1], 1, 0x55555555), exchange(m[2], m[3], 1, 0x55555555);
        exchange(m[0], m[2], 2, 0x33333333), exchange(m[1], m[3], 2, 0x33333333);
        FJLT_UNROLL
        for (int q = 0; q < 4; ++q) store(indices[q] + at, m[q]);
    }
}

}  // namespace detail

// The first stage's output for one sparse row.
template <class T>
FJLT_OUTLINE void fold_by_signs(const Program& program, const SparseSource<T>& row, T* sum) {
    using namespace detail;
    constexpr Index most_fours = 32;
    const Stage& stage = program.stages.front();
    const SignPatterns& patterns = program.derived->sign_patterns.get<SignPatterns>(stage);
    const Signs first_signs = stage.step_fused_with_fold()->signs.from(0);
    const int block_bits = log2_exact(stage.block), low_bits = log2_exact(patterns.low_rows);
    const Index slabs = patterns.slabs;

    Pattern places[4 * most_fours];
    SignedSums<T> sums[most_fours];
    alignas(cache_line) std::uint32_t indices[most_fours][4][Fold::group];
    for (Index start = 0; start < row.count; start += 4 * most_fours) {
        const Index fours = std::min(most_fours, ceil_div(row.count - start, 4));
        for (Index four = 0; four < fours; ++four) {
            T values[4];
            for (Index i = 0, at = start + 4 * four; i < 4; ++i, ++at) {
                const Index column = row.column(std::min(at, row.count - 1));
                const Index group = (column & (stage.block - 1)) >> log2_exact(Fold::group);
                const std::uint32_t* fold = patterns.words.data() + (column >> block_bits) * patterns.words_per_block;
                const std::uint32_t* low = fold + Fold::group * slabs;
                places[4 * four + i] = {fold, low + (group & (patterns.low_rows - 1)) * slabs,
                                        low + (patterns.low_rows + (group >> low_bits)) * slabs,
                                        walsh_masks.rows[column & (Fold::group - 1)]};
                values[i] = at < row.count ? row.values[at] * first_signs.one<T>(column) : 0;
            }
            sums[four].set(values);
        }
        for (Index slab = 0; slab < slabs; ++slab) {
            for (Index four = 0; four < fours; ++four) interleave_signs(places + 4 * four, slab, indices[four]);
            for (Index at = 0; at < 4 * Fold::group; at += width<T>) {
                T* const to = sum + slab * slab_entries + at;
                Vec<T> totals[8] = {};
                for (Index four = 0; four < fours; ++four) {
                    const auto picked = SignedSums<T>::indices(indices[four][at / Fold::group] + at % Fold::group);
                    FJLT_UNROLL
                    for (int t = 0; t < 8; ++t) totals[t] += sums[four].at(picked, 4 * t);
                }
                FJLT_UNROLL
                for (int t = 0; t < 8; ++t) {
                    T* const place = to + 4 * t * Fold::group;
                    store(place, start ? load<Vec<T>>(place) + totals[t] : totals[t]);
                }
            }
        }
    }
}

}  // namespace fjlt
