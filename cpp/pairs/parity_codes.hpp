// Parity codes: bit k of a row x is floor((g_k . x + u_k) / w) mod 2, as pairs/close/plan.py explains.
//
// Only g . x modulo 2 w matters. So rows are rounded to integers, on a scale where w is 2^31, and rotated by
// unnormalised Hadamard matrices in arithmetic that wraps at 2^32. That is exact however far from the origin
// a row lies, where a rotation in floating point would round small differences away.
#pragma once

#include <cmath>
#include <vector>

#include "../base/signs.hpp"
#include "../base/threads.hpp"
#include "../distance/rows.hpp"

namespace fjlt::pairs {

constexpr Index parity_bits = 512, parity_words = parity_bits / 64;
constexpr int nonzeros_per_column = 8;  // of the map that takes a sparse row to `parity_bits` entries

namespace detail {

using Residue = std::uint32_t;
using Residues = Vec<Residue>;
constexpr int lanes = width<Residue>;

// Adding this to a number below `small_units` rounds it, and leaves its low bits at the end of the word.
constexpr double rounder = 0x1.8p52, small_units = 0x1p51;
// From here on, neighbouring doubles are 2^25 units apart, and the radius is never more than 2^24.
constexpr double isolated_units = 0x1p79;

FJLT_INLINE std::uint64_t bits_of(double value) {
    return read_unaligned<std::uint64_t>(reinterpret_cast<const char*>(&value));
}

FJLT_INLINE Residue small_residue(double units) { return Residue(bits_of(units + rounder)); }

// value * scale modulo 2^32, to within one. Where close rows can only have equal values, any hash will do.
FJLT_INLINE Residue residue(double value, double scale) {
    const double units = value * scale;
    if (std::abs(units) < small_units) return small_residue(units);
    if (!(std::abs(units) < isolated_units)) return Residue(splitmix64(bits_of(value), 0));
    const double periods = units * 0x1p-32 + rounder - rounder;
    return small_residue(units - periods * 0x1p32 + std::fma(value, scale, -units));
}

template <int Distance, std::size_t... Lane>
FJLT_INLINE Residues mix_lanes(Residues v, std::index_sequence<Lane...> all) {
    if constexpr (Distance == lanes) {
        return v;
    } else {
        constexpr Residues upper = {(Lane & Distance ? ~Residue(0) : 0)...};
        return mix_lanes<2 * Distance>((v ^ upper) - upper + shuffled<Residue, (Lane ^ Distance)...>(v, v), all);
    }
}

template <int Count>
FJLT_INLINE void mix_vectors(Residues* v) {
    FJLT_UNROLL
    for (int half = 1; half < Count; half *= 2) {
        FJLT_UNROLL
        for (int i = 0; i < Count; ++i) {
            if (i & half) continue;
            const Residues a = v[i], b = v[i + half];
            v[i] = a + b, v[i + half] = a - b;
        }
    }
}

// x = H D x. Flipping all bits stands for negating: that is off by the same constant in every row.
FJLT_OUTLINE inline void mix(Residue* x, const Residue* flips) {
    constexpr int run = 8, runs = parity_bits / lanes / run;
    for (Index start = 0; start < parity_bits; start += run * lanes) {
        Residues v[run];
        FJLT_UNROLL
        for (int i = 0; i < run; ++i) {
            const Index at = start + i * lanes;
            v[i] = mix_lanes<1>(load<Residues>(x + at) ^ load<Residues>(flips + at), std::make_index_sequence<lanes>{});
        }
        mix_vectors<run>(v);
        FJLT_UNROLL
        for (int i = 0; i < run; ++i) store(x + start + i * lanes, v[i]);
    }
    for (Index start = 0; start < run * lanes; start += lanes) {
        Residues v[runs];
        FJLT_UNROLL
        for (int i = 0; i < runs; ++i) v[i] = load<Residues>(x + start + i * run * lanes);
        mix_vectors<runs>(v);
        FJLT_UNROLL
        for (int i = 0; i < runs; ++i) store(x + start + i * run * lanes, v[i]);
    }
}

}  // namespace detail

// The g_k are the rows of H D H F. For dense rows, F sums D H D over blocks of 512 columns; for sparse ones,
// it has 8 signs in each column. So g . x has the deviation 512 |x| or 64 |x|.
class ParityEncoder {
  public:
    ParityEncoder(std::uint64_t key, double scale) : key_(key), scale_(scale) {
        for (Index i = 0; i < parity_bits; ++i) {
            const std::uint64_t bits = splitmix64(~key, i);
            offsets_[i] = Residue(bits >> 32), flips_[0][i] = -Residue(bits & 1),
            flips_[1][i] = -Residue(bits >> 1 & 1);
        }
    }

    void encode(const Rows& rows, std::uint64_t* codes, Threads threads) const {
        const Index padded = ceil_div(rows.d, parity_bits) * parity_bits;
        std::vector<Residue> flips(2 * padded);
        for (Index i = 0; i < 2 * padded; ++i) flips[i] = -Residue(splitmix64(key_, i) & 1);
        const Index grain = entries_per_thread / (padded + 1);
        parallel_ranges(rows.count, grain, threads.limited_by(rows.count * padded), [&](Index begin, Index end, int) {
            for (Index row = begin; row < end; ++row) {
                alignas(cache_line) Residue sum[parity_bits] = {}, block[parity_bits];
                for (Index start = 0; start < rows.d; start += parity_bits) {
                    const Index count = std::min(parity_bits, rows.d - start);
                    rows.prefetch(std::min(row + 1, rows.count - 1), start, count);
                    round_block(rows, row, start, count, block);
                    detail::mix(block, &flips[start]);
                    for (Index i = 0; i < parity_bits; ++i) sum[i] += block[i] ^ flips[padded + start + i];
                }
                finish(sum, codes + row * parity_words);
            }
        });
    }

    // `weights` may be null.
    template <class T, class I>
    void encode(Csr<T, I> rows, const double* weights, std::uint64_t* codes, Threads threads) const {
        constexpr Index band = parity_bits / nonzeros_per_column;
        threads = threads.limited_by(rows.rows * parity_bits + rows.entries * nonzeros_per_column);
        parallel_ranges(rows.rows, entries_per_thread / parity_bits, threads, [&](Index begin, Index end, int) {
            for (Index row = begin; row < end; ++row) {
                alignas(cache_line) Residue sum[parity_bits] = {};
                for (auto [at, stop] = rows.row(row); at < stop; ++at) {
                    const Residue value = detail::residue(rows.values[at] * (weights ? weights[row] : 1.0), scale_);
                    std::uint64_t bits = splitmix64(key_, rows.columns[at]);
                    for (int k = 0; k < nonzeros_per_column; ++k, bits >>= 8)
                        sum[k * band + bits % band] += value * (Residue(bits >> 6 & 2) - 1);
                }
                finish(sum, codes + row * parity_words);
            }
        });
    }

  private:
    using Residue = detail::Residue;

    void round_block(const Rows& rows, Index row, Index start, Index count, Residue* __restrict block) const {
        alignas(cache_line) double values[parity_bits];
        rows.read(row, start, count, values);
        const double weight = rows.weight(row), scale = scale_;
        std::uint64_t changed = 0;  // the exponent of the rounded sum stays the same for small units alone
        for (Index i = 0; i < count; ++i) {
            const std::uint64_t bits = detail::bits_of(values[i] * weight * scale + detail::rounder);
            block[i] = Residue(bits), changed |= bits ^ detail::bits_of(detail::rounder);
        }
        if (changed >> 52)
            for (Index i = 0; i < count; ++i) block[i] = detail::residue(values[i] * weight, scale);
        std::fill(block + count, block + parity_bits, 0);
    }

    FJLT_OUTLINE void finish(Residue* sum, std::uint64_t* code) const {
        using namespace detail;
        mix(sum, flips_[0]);
        mix(sum, flips_[1]);
        for (Index word = 0; word < parity_words; ++word) {
            std::uint64_t bits = 0;
            FJLT_UNROLL
            for (int bit = 0; bit < 64; bit += lanes) {
                const Residues shifted =
                    load<Residues>(sum + 64 * word + bit) + load<Residues>(offsets_ + 64 * word + bit);
                bits |= std::uint64_t(negative_lanes(IntLanes(shifted))) << bit;
            }
            code[word] = bits;
        }
    }

    std::uint64_t key_;
    double scale_;
    alignas(cache_line) Residue flips_[2][parity_bits], offsets_[parity_bits];
};

}  // namespace fjlt::pairs
