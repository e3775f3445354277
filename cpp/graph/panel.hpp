// Estimated distances from a panel of points, one in each lane of a vector, to any list of others.
// An estimate depends on the two points alone: not on their order, their lanes or the instruction set.
#pragma once

#include <memory>

#include "points.hpp"

namespace fjlt::graph {

// An estimate serves if the distance is this many times the codes' error, which then moves its square by about 20% /
// √d.
constexpr float resolution = 10;

// In each word, the sum of the products of a's four unsigned bytes with b's signed ones.
FJLT_INLINE Words multiply_bytes(Words a, Words b) {
#if defined(__AVX512BW__) && FJLT_VECTOR_BYTES == 64
    return Words(_mm512_madd_epi16(_mm512_maddubs_epi16(__m512i(a), __m512i(b)), _mm512_set1_epi16(1)));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return Words(_mm256_madd_epi16(_mm256_maddubs_epi16(__m256i(a), __m256i(b)), _mm256_set1_epi16(1)));
#else
    using Halves = Vec<std::uint16_t>;
    using Signed = Vec<std::int16_t>;
    const Signed pairs =
        Signed(Halves(a) & 0xff) * (Signed(Halves(b) << 8) >> 8) + Signed(Halves(a) >> 8) * (Signed(b) >> 8);
    return Words((IntLanes(Words(pairs) << 16) >> 16) + (IntLanes(pairs) >> 16));
#endif
}

FJLT_INLINE Words count_shared_bits(Words a, Words b) {
    return multiply_bytes(Words(bits_in_bytes(WordLanes(a & b))), Words{} + 0x01010101u);
}

// Bit i is set if lane i of a is at most that of b.
FJLT_INLINE std::uint32_t lanes_at_most(Vec<float> a, Vec<float> b) {
#if defined(__AVX512F__) && FJLT_VECTOR_BYTES == 64
    return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ);
#else
    return negative_lanes(a <= b);
#endif
}

// The bits of the first `count` lanes.
FJLT_INLINE std::uint32_t first_lanes(Index count) { return (std::uint32_t(1) << std::min<Index>(count, lanes)) - 1; }

class Panel {
  public:
    Vec<float> squares, steps, errors;  // of the headers
    // Points that will be needed soon. Their records are fetched a few at a time, between the products.
    const Id *upcoming = nullptr, *upcoming_end = nullptr;

    explicit Panel(const Points& points)
        : points_(points),
          computer_(points.metric),
          words_(ceil_div(points.record_words, lanes) * lanes),
          slots_(points.sparse_columns) {}

    // Takes the first `lanes` of `count` points. Spare lanes repeat the last.
    FJLT_OUTLINE void hold(const Id* ids, Index count) {
        if (points_.storage == Storage::sparse) clear_columns();
        count_ = std::min<Index>(count, lanes);
        const std::uint32_t* records[lanes];
        for (int lane = 0; lane < lanes; ++lane)
            records[lane] = points_.record(ids_[lane] = ids[std::min<Index>(lane, count - 1)]);
        const ByteLanes shift = ByteLanes(Words{} + (points_.storage == Storage::bytes ? top_level * 0x01010101u : 0));
        for (Index next = 0; next < points_.record_words; next += lanes) {
            // The last square overlaps the one before: what follows the record is not in the cache.
            const Index at = std::max<Index>(0, std::min(next, points_.record_words - lanes));
            Vec<float> square[lanes];
            FJLT_UNROLL
            for (int lane = 0; lane < lanes; ++lane) square[lane] = Vec<float>(load<Words>(records[lane] + at));
            transpose_square<float>(square);
            if (at == 0) squares = square[0], steps = square[1], errors = square[2];
            FJLT_UNROLL
            for (int i = 0; i < lanes; ++i) words_[at + i].value = Words(ByteLanes(square[i]) + shift);
        }
        if (points_.storage == Storage::sparse) scatter_columns();
    }

    // Writes one vector for each of `others`, `stride` floats apart.
    FJLT_OUTLINE void estimate(const Id* others, Index count, float* out, Index stride) {
        if (points_.storage == Storage::bytes) return estimate_from_words<false>(others, count, out, stride);
        if (points_.storage == Storage::bits) return estimate_from_words<true>(others, count, out, stride);
        if (points_.storage == Storage::floats) return sum_gaps(others, count, out, stride);
        const bool gaps = points_.metric == Metric::manhattan;
        for (Index i = 0; i < count; ++i) {
            const Vec<float> products = gaps ? sparse_products<true>(others[i]) : sparse_products<false>(others[i]);
            store(out + i * stride, from_products(points_.header(others[i]), products));
        }
    }

    // As `estimate`, with the true distance of each pair that is too close for its codes, as in a tight cluster.
    FJLT_OUTLINE void resolve(const Id* others, Index count, float* out, Index stride) {
        estimate(others, count, out, stride);
        // Inner products are as good as their codes, unless a row has none.
        const Vec<float> own = errors * errors, least = splat(points_.inner ? -std::numeric_limits<float>::max() : 0);
        const std::uint32_t held = first_lanes(count_);
        for (Index i = 0; i < count; ++i, out += stride) {
            const float error = points_.header(others[i]).error;
            const Vec<float> resolved = least + resolution * resolution * (own + error * error);
            for (std::uint32_t left = held & ~lanes_at_most(resolved, load<Vec<float>>(out)); left; left &= left - 1) {
                const int lane = __builtin_ctz(left);
                const Id to = ids_[lane];
                out[lane] = 0;
                if (to == others[i]) continue;
                computer_.set_query(points_.rows, others[i]);
                out[lane] = points_.as_estimate(computer_(points_.rows, to, ids_[(lane + 1) % lanes]));
            }
        }
    }

  private:
    template <class V>
    struct alignas(V) Aligned {
        V value;
    };

    FJLT_INLINE Vec<float> from_products(const Header& other, Vec<float> of_codes) const {
        const Vec<float> products = steps * other.step * of_codes;
        return points_.inner ? -products : (squares + other.square) - (products + products);
    }

    template <bool Bits>
    FJLT_INLINE void estimate_from_words(const Id* others, Index count, float* out, Index stride) {
        constexpr int together = 4;
        const auto* words = words_.data();
        const Index end = points_.record_words;
        for (Index first = 0; first < count; first += together) {
            const std::uint32_t* records[together];
            Words sums[together] = {};
            for (int i = 0; i < 2 && upcoming < upcoming_end; ++i) points_.prefetch(*upcoming++);
            FJLT_UNROLL
            for (int i = 0; i < together; ++i) records[i] = points_.record(others[std::min(first + i, count - 1)]);
            for (Index at = header_words; at < end; ++at) {
                const Words own = words[at].value;
                FJLT_UNROLL
                for (int i = 0; i < together; ++i) {
                    const Words word = Words{} + records[i][at];
                    sums[i] += Bits ? count_shared_bits(own, word) : multiply_bytes(own, word);
                }
            }
            FJLT_UNROLL
            for (int i = 0; i < together; ++i) {
                const auto header = read_unaligned<Header>(reinterpret_cast<const char*>(records[i]));
                const IntLanes products = IntLanes(sums[i] - std::uint32_t(header.sum) * top_level);
                Vec<float> estimates = from_products(header, __builtin_convertvector(products, Vec<float>));
                if (Bits) estimates = value_of_bits(points_.metric, estimates, squares + header.square);
                store(out + std::min(first + i, count - 1) * stride, estimates);
            }
        }
    }

    // The Manhattan distances of codes that are floats, as |x - y| = 2 max(x, y) - x - y takes the fewest operations.
    FJLT_OUTLINE void sum_gaps(const Id* others, Index count, float* out, Index stride) {
        constexpr int together = 8;
        const auto* words = words_.data();
        const Index end = points_.record_words;
        for (Index first = 0; first < count; first += together) {
            const std::uint32_t* records[together];
            Vec<float> sums[together] = {};
            for (int i = 0; i < together / 2 && upcoming < upcoming_end; ++i) points_.prefetch(*upcoming++);
            FJLT_UNROLL
            for (int i = 0; i < together; ++i) records[i] = points_.record(others[std::min(first + i, count - 1)]);
            for (Index at = header_words; at < end; ++at) {
                const Vec<float> own = Vec<float>(words[at].value);
                FJLT_UNROLL
                for (int i = 0; i < together; ++i) {
                    const Vec<float> other = Vec<float>(Words{} + records[i][at]);
                    sums[i] += own > other ? own : other;
                }
            }
            FJLT_UNROLL
            for (int i = 0; i < together; ++i) {
                const float total = read_unaligned<Header>(reinterpret_cast<const char*>(records[i])).step;
                store(out + std::min(first + i, count - 1) * stride, (sums[i] + sums[i]) - (steps + total));
            }
        }
    }

    // Sparse rows become dense over the columns that any of them uses. Slot 0 is for all other columns.
    void scatter_columns() {
        columns_.resize(1);
        for (int lane = 0; lane < count_; ++lane)
            for (auto [at, end] = points_.sparse.row(ids_[lane]); at < end; ++at) {
                std::uint32_t& slot = slots_[points_.sparse.columns[at]];
                if (!slot) slot = std::uint32_t(columns_.size()), columns_.emplace_back();
                columns_[slot].value[lane] = points_.sparse.values[at];
            }
    }

    void clear_columns() {
        for (int lane = 0; lane < count_; ++lane)
            for (auto [at, end] = points_.sparse.row(ids_[lane]); at < end; ++at)
                slots_[points_.sparse.columns[at]] = 0;
    }

    // With `Gaps`, what takes the product's place in a Manhattan distance: (|x| + |y| - |x - y|) / 2.
    template <bool Gaps>
    FJLT_INLINE Vec<float> sparse_products(Id other) const {
        Vec<float> sum{};
        for (auto [at, end] = points_.sparse.row(other); at < end; ++at) {
            const Vec<float> x = columns_[slots_[points_.sparse.columns[at]]].value;
            const float y = points_.sparse.values[at];
            if (Gaps)
                sum += 0.5f * (AbsoluteGap::of(x, Vec<float>{}) + std::abs(y) - AbsoluteGap::of(x, splat(y)));
            else
                sum += x * y;
        }
        return sum;
    }

    const Points& points_;
    DistanceComputer computer_;
    Id ids_[lanes];
    Index count_ = 0;
    std::vector<Aligned<Words>> words_;
    std::vector<std::uint32_t> slots_;
    std::vector<Aligned<Vec<float>>> columns_;
};

// One T for each thread, made when that thread first asks.
template <class T>
class PerThread {
  public:
    explicit PerThread(const Threads& threads) : made_(threads.count) {}

    template <class... Arguments>
    T& of(int thread, Arguments&... arguments) {
        if (!made_[thread]) made_[thread] = std::make_unique<T>(arguments...);
        return *made_[thread];
    }

  private:
    std::vector<std::unique_ptr<T>> made_;
};

}  // namespace fjlt::graph
