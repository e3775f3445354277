// What the scan must know of each kind of code. For a query and a code, the estimate is
//     (the query's own term) + offset + (the terms of exact axes) - scale * product.
// A reader turns the product, or a bound on it from above, into a table of 16 entries for each nibble of a block.
#pragma once

#include "../distance/metric.hpp"
#include "../search/levels.hpp"
#include "blocks.hpp"
#include "fitted_code.hpp"

namespace fjlt {

struct ScanQuery {
    const double* coordinates;
    std::vector<double> tables;
    double constant = 0;  // to add to the tables' entries
};

inline void require_intact(bool intact) { require(intact, "a code is damaged, or is not one that encode gave"); }

class FittedReader {
  public:
    explicit FittedReader(const FittedCode& code) : code_(code) {}

    Index code_bytes() const { return code_.code_bytes(); }
    Index query_length() const { return code_.exact + code_.coded; }
    Index block_bytes() const { return code_.trellis.code_bytes(); }
    Index exact_axes() const { return code_.exact; }

    void fill_tables(ScanQuery& query) const {
        std::vector<double> weights(code_.coded);
        for (Index i = 0; i < code_.coded; ++i)
            weights[i] = query.coordinates[code_.exact + i] * code_.scales.gains[i] * (code_.has_offset ? 2 : 1);
        query.constant = code_.trellis.fill_tables(weights.data(), query.tables.data());
    }

    void fill(const std::uint8_t* codes, std::uint8_t*, std::uint8_t* block) const {
        fill_block(codes, code_bytes(), block_bytes(), block);
    }

    FJLT_INLINE CodeScale factors(const std::uint8_t* code) const { return code_.factors(code); }

    // Writes the exact coordinates of 64 codes, axis by axis.
    void read_exact(const std::uint8_t* codes, double* __restrict to) const {
        for (Index axis = 0; axis < code_.exact; ++axis)
            for (Index i = 0; i < block_points; ++i) {
                const float x = code_.exact_coordinate(codes + i * code_bytes(), axis);
                require_intact(std::isfinite(x));
                to[axis * block_points + i] = x;
            }
    }

    void add_exact_terms(const ScanQuery& query, const double* exact, double* __restrict to) const {
        for (Index axis = 0; axis < code_.exact; ++axis, exact += block_points) {
            const double q = query.coordinates[axis];
            if (code_.has_offset)
                for (Index i = 0; i < block_points; ++i) to[i] += SquaredGap::of(exact[i], q);
            else
                for (Index i = 0; i < block_points; ++i) to[i] += NegativeProduct::of(exact[i], q);
        }
    }

    double product(const ScanQuery& query, const std::uint8_t* code) const {
        double low = 0, high = 0;
        const double* tables = query.tables.data();
        for (Index byte = 0; byte < block_bytes(); ++byte, tables += 2 * nibble_values) {
            low += tables[code[byte] & 15];
            high += tables[nibble_values + (code[byte] >> 4)];
        }
        return query.constant + (low + high);
    }

  private:
    const FittedCode& code_;
};

// A plain code lies in planes of bits. The sign's plane and the highest others are woven into nibbles, each of which
// then holds 4, 2 or 1 coordinates. Beyond 4 bits, a table takes the best case of the bits left out.
class PlainReader {
  public:
    // `levels` has the value of each pattern of a coordinate's bits, with the sign in the lowest.
    PlainReader(Index d, int bits, const double* levels, bool inner)
        : d_(d),
          plane_bytes_(ceil_div(d, 8)),
          bits_(bits),
          woven_(bits > 2 ? 4 : bits),
          inner_(inner),
          levels_(levels, levels + (1 << bits)) {
        std::fill_n(highest_, nibble_values, -INFINITY);
        std::fill_n(lowest_, nibble_values, INFINITY);
        for (int pattern = 0; pattern < 1 << bits; ++pattern) {
            int seen = 0;
            for (int i = 0; i < woven_; ++i) seen |= (pattern >> plane(i) & 1) << i;
            highest_[seen] = std::max(highest_[seen], levels[pattern]);
            lowest_[seen] = std::min(lowest_[seen], levels[pattern]);
        }
        for (int seen = 0; seen < nibble_values; ++seen)
            if (highest_[seen] < lowest_[seen]) highest_[seen] = lowest_[seen] = 0;
    }

    Index code_bytes() const { return bits_ * plane_bytes_ + sizeof(CodeFactors); }
    Index query_length() const { return d_; }
    Index block_bytes() const { return woven_ * plane_bytes_; }
    Index exact_axes() const { return 0; }

    void fill_tables(ScanQuery& query) const {
        for (Index i = 0; i < d_; ++i) {
            const Index byte = i / 8 * woven_ + i % woven_, shift = i % 4 / woven_ * woven_;
            double* table = &query.tables[(2 * byte + i / 4 % 2) * nibble_values];
            const double weight = query.coordinates[i] * (inner_ ? 1 : 2);
            const double* best = weight > 0 ? highest_ : lowest_;
            for (int nibble = 0; nibble < nibble_values; ++nibble)
                table[nibble] += weight * best[nibble >> shift & ((1 << woven_) - 1)];
        }
    }

    void fill(const std::uint8_t* codes, std::uint8_t* planes, std::uint8_t* block) const {
        fill_block(codes, code_bytes(), bits_ * plane_bytes_, woven_ == 1 ? block : planes);
        if (woven_ == 2) weave<2>(planes, block);
        if (woven_ == 4) weave<4>(planes, block);
    }

    FJLT_INLINE CodeScale factors(const std::uint8_t* code) const {
        const auto found = read_unaligned<CodeFactors>(reinterpret_cast<const char*>(code) + bits_ * plane_bytes_);
        require_intact(0 <= found.length && found.length < INFINITY && 0 <= found.scale && found.scale < INFINITY);
        return {found.scale, inner_ ? 0 : double(found.length) * found.length};
    }

    void read_exact(const std::uint8_t*, double*) const {}
    void add_exact_terms(const ScanQuery&, const double*, double*) const {}

    double product(const ScanQuery& query, const std::uint8_t* code) const {
        double total = 0;
        for (Index byte = 0; byte < plane_bytes_; ++byte) {
            std::uint64_t patterns = 0;
            for (int bit = 0; bit < bits_; ++bit) patterns |= spread_bits.words[code[bit * plane_bytes_ + byte]] << bit;
            double part = 0;
            for (Index i = 8 * byte; i < std::min(d_, 8 * byte + 8); ++i, patterns >>= 8)
                part += query.coordinates[i] * levels_[patterns & 255];
            total += part;
        }
        return inner_ ? total : 2 * total;
    }

  private:
    // The plane that gives bit i of a woven coordinate. With three bits, the sign's serves twice.
    int plane(int i) const { return i == 0 ? 0 : bits_ - i; }

    // Trades the upper half of each group of a's bits for the lower half of b's.
    template <int Half>
    static FJLT_INLINE void trade(Vec<std::uint32_t>& a, Vec<std::uint32_t>& b) {
        const Vec<std::uint32_t> differing = (a >> Half ^ b) & (Half == 1 ? 0x55555555u : 0x33333333u);
        a ^= differing << Half;
        b ^= differing;
    }

    template <int Planes>
    void weave(const std::uint8_t* planes, std::uint8_t* __restrict block) const {
        const std::uint8_t* from[Planes];
        for (int i = 0; i < Planes; ++i) from[i] = planes + plane(i) * plane_bytes_ * block_points;
        for (Index byte = 0, bytes = plane_bytes_; byte < bytes; ++byte)
            for (Index part = 0; part < block_points; part += FJLT_VECTOR_BYTES) {
                Vec<std::uint32_t> v[Planes];
                for (int i = 0; i < Planes; ++i)
                    v[i] = Vec<std::uint32_t>(load<ByteLanes>(from[i] + byte * block_points + part));
                for (int i = 0; i < Planes; i += 2) trade<1>(v[i], v[i + 1]);
                for (int i = 0; i + 2 < Planes; ++i) trade<2>(v[i], v[i + 2]);
                for (int i = 0; i < Planes; ++i)
                    store(block + (byte * Planes + i) * block_points + part, ByteLanes(v[i]));
            }
    }

    Index d_, plane_bytes_;
    int bits_, woven_;
    bool inner_;
    std::vector<double> levels_;
    double highest_[nibble_values], lowest_[nibble_values];
};

}  // namespace fjlt
