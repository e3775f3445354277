// Lower bounds on the squared distances from a tile of points to all centres, in the frame.
#pragma once

#include <limits>

#include "../base/scratch.hpp"
#include "../distance/computer.hpp"
#include "points.hpp"

namespace fjlt::kmeans {

constexpr float infinity = std::numeric_limits<float>::infinity();
constexpr Index panel = 2 * width<float>;  // centres that are multiplied side by side
constexpr Index tile_points = 48;
// Added to a squared length, so that nothing that follows from it underflows. The frame's largest values are far above.
constexpr float least_square = 1e-24f;

// Twice what a sum of that many terms, and the few operations after it, can lose in single precision.
inline float rounding_of(Index terms) { return float(terms + 16) * std::numeric_limits<float>::epsilon(); }

// Each lane holds two integers of 16 bits. Gives the sum of their two products.
FJLT_INLINE IntLanes pair_products(IntLanes a, IntLanes b) {
#if defined(__AVX512BW__) && FJLT_VECTOR_BYTES == 64
    return IntLanes(_mm512_madd_epi16(__m512i(a), __m512i(b)));
#elif defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
    return IntLanes(_mm256_madd_epi16(__m256i(a), __m256i(b)));
#elif defined(__SSE2__) && FJLT_VECTOR_BYTES == 16
    return IntLanes(_mm_madd_epi16(__m128i(a), __m128i(b)));
#elif defined(__aarch64__) && FJLT_VECTOR_BYTES == 16
    const int16x8_t left = int16x8_t(a), right = int16x8_t(b);
    return IntLanes(vpaddq_s32(vmull_s16(vget_low_s16(left), vget_low_s16(right)), vmull_high_s16(left, right)));
#else
    const auto low = [](IntLanes v) { return IntLanes(Vec<std::uint32_t>(v) << 16) >> 16; };
    return low(a) * low(b) + (a >> 16) * (b >> 16);
#endif
}

// A vector is scaled to the length `radius` and rounded to integers of 16 bits, which multiply twice as fast as floats.
// No product of two such codes overflows, and rounding moves it by at most radius √d + d / 4.
struct Code {
    static constexpr float radius = 32000;

    float squared_length, step;

    static Code of(const float* placed, Index length, std::int32_t* words) {
        Vec<float> squares{};
        for (Index at = 0; at < length; at += width<float>)
            squares = multiply_add(load<Vec<float>>(placed + at), load<Vec<float>>(placed + at), squares);
        const float squared = total_of<float>(squares), step = std::sqrt(squared + least_square) * (1 / radius);
        constexpr float rounder = 3 << 22;  // adding it leaves the nearest integer in the low bits
        typedef std::int16_t Shorts __attribute__((vector_size(FJLT_VECTOR_BYTES / 2)));
        for (Index at = 0; at < length; at += width<float>) {
            const Vec<float> shifted = load<Vec<float>>(placed + at) * (1 / step) + rounder;
            const Shorts rounded = __builtin_convertvector(IntLanes(shifted), Shorts);
            std::memcpy(words + at / 2, &rounded, sizeof rounded);
        }
        return {squared, step};
    }

    // The last term allows for the rounding of the floats that were coded.
    static std::int32_t product_error(Index d) {
        return std::int32_t(radius * std::sqrt(double(d)) * (1 + rounding_of(d)) + d / 4 +
                            radius * radius * rounding_of(0));
    }
};

template <class Points>
class Bounds;

template <>
class Bounds<DensePoints> {
  public:
    struct Room {
        std::vector<float> placed;
        std::vector<std::int32_t> words;
    };

    Bounds(const DensePoints& points, CentreRows centres, Index padded, const Threads& threads)
        : points_(points),
          centres_(centres),
          padded_(padded),
          depth_(ceil_div(centres.d, 2)),
          kept_(1 - rounding_of(points.frame.length / width<float>)),
          words_(padded * depth_),
          squares_(padded, infinity),
          steps_(padded) {
        parallel_ranges(centres.count, panel, threads.limited_by(centres.count * centres.d),
                        [&](Index begin, Index end, int) {
                            std::vector<float> placed(points.frame.length);
                            std::vector<std::int32_t> words(points.frame.length / 2);
                            for (Index centre = begin; centre < end; ++centre) {
                                points.frame.place(centres[centre], 1, 0, centres.d, placed.data());
                                const Code code = Code::of(placed.data(), placed.size(), words.data());
                                squares_[centre] = code.squared_length * kept_;
                                steps_[centre] = -2 * code.step;
                                for (Index i = 0; i < depth_; ++i)
                                    words_[begin * depth_ + i * panel + centre - begin] = words[i];
                            }
                        });
    }

    Room room() const {
        const Index length = points_.frame.length;
        return {std::vector<float>(length), std::vector<std::int32_t>(tile_points * length / 2)};
    }

    // The bound for point `first + i` and a centre is offsets[i] + scores[i * padded + centre].
    void compute(Index first, Index count, Room& room, float* offsets, float* scores) const {
        const Index length = points_.frame.length;
        float steps[tile_points] = {};
        for (Index i = 0; i < count; ++i) {
            points_.place(first + i, room.placed.data());
            const Code code = Code::of(room.placed.data(), length, &room.words[i * length / 2]);
            offsets[i] = code.squared_length * kept_;
            steps[i] = code.step;
        }
        const std::int32_t error = Code::product_error(centres_.d);
        // With each panel, a part of the next tile is fetched.
        const Index part = std::clamp<Index>(ceil_div(centres_.d, padded_ / panel), 16, 128);
        for (Index centre = 0; centre < padded_; centre += panel)
            for (Index i = 0; i < count; i += together) {
                for (int p = 0; p < together; ++p) points_.prefetch(first + count + i + p, centre / panel * part, part);
                multiply(&room.words[i * length / 2], steps + i, centre, error, scores + i * padded_ + centre);
            }
    }

    double true_squared(Index point, Index centre) const {
        const Index row = points_.picks[point];
        return dense_value(Metric::euclidean, points_.rows, row, centres_[centre], INFINITY, points_.rows, row);
    }

  private:
    static constexpr int together = 6;  // points whose sums fit in the registers

    FJLT_OUTLINE void multiply(const std::int32_t* words, const float* steps, Index centre, std::int32_t error,
                               float* scores) const {
        const Index stride = points_.frame.length / 2;
        const std::int32_t* from = &words_[centre * depth_];
        IntLanes sums[together][2];
        FJLT_UNROLL
        for (int p = 0; p < together; ++p) sums[p][0] = sums[p][1] = splat(error);
        for (const std::int32_t* end = words + depth_; words < end; ++words, from += panel) {
            const IntLanes left = load<IntLanes>(from), right = load<IntLanes>(from + width<float>);
            FJLT_UNROLL
            for (int p = 0; p < together; ++p) {
                const IntLanes pair = splat(words[p * stride]);
                sums[p][0] += pair_products(pair, left);
                sums[p][1] += pair_products(pair, right);
#if defined(__AVX2__) && FJLT_VECTOR_BYTES == 32
                asm("" : "+v"(sums[p][0]), "+v"(sums[p][1]));  // or GCC puts off the additions, and spills
#endif
            }
        }
        FJLT_UNROLL
        for (int p = 0; p < together; ++p) {
            FJLT_UNROLL
            for (int v = 0; v < 2; ++v) {
                const Index at = centre + v * width<float>;
                const Vec<float> product =
                    __builtin_convertvector(sums[p][v], Vec<float>) * load<Vec<float>>(&steps_[at]);
                store(scores + p * padded_ + v * width<float>,
                      multiply_add(product, splat(steps[p]), load<Vec<float>>(&squares_[at])));
            }
        }
    }

    const DensePoints& points_;
    CentreRows centres_;
    Index padded_, depth_;
    float kept_;
    std::vector<std::int32_t> words_;  // [panel][pair of columns][centre]
    std::vector<float> squares_, steps_;
};

// A sum with twice the digits of a double: `lost` gathers what each addition rounds away (Knuth's two-sum).
struct CompensatedSum {
    double sum = 0, lost = 0;

    void add(double term) {
        const double next = sum + term;
        const double taken = next - sum;
        lost += (sum - (next - taken)) + (term - taken);
        sum = next;
    }

    double operator-(const CompensatedSum& other) const { return (sum - other.sum) + (lost - other.lost); }
};

template <>
class Bounds<SparsePoints> {
  public:
    struct Entry {
        const float* column;  // of the centres
        float value;
    };
    using Room = std::vector<Entry>;

    Bounds(const SparsePoints& points, CentreRows centres, Index padded, const Threads& threads)
        : points_(points),
          centres_(centres),
          padded_(padded),
          columns_(centres.d * padded),
          squares_(centres.count),
          placed_squares_(padded, infinity) {
        const double scale = points.frame.scale;
        const Threads some = threads.limited_by(centres.count * centres.d);
        parallel_for(centres.count, some, [&](Index centre, int) {
            CompensatedSum sum;
            for (Index i = 0; i < centres.d; ++i) sum.add(centres[centre][i] * centres[centre][i]);
            squares_[centre] = sum;
            placed_squares_[centre] = float(sum_of_squares(centres[centre], centres.d, scale));
        });
        constexpr Index columns_at_once = 64;
        parallel_ranges(centres.d, columns_at_once, some, [&](Index begin, Index end, int) {
            float* to = columns_.data();
            std::fill(to + begin * padded, to + end * padded, 0.0f);
            for (Index centre = 0; centre < centres.count; ++centre)
                for (Index column = begin; column < end; ++column)
                    to[column * padded + centre] = float(-2 * scale * centres[centre][column]);
        });
    }

    Room room() const { return {}; }

    void compute(Index first, Index count, Room& entries, float* offsets, float* scores) const {
        for (Index i = 0; i < count; ++i, scores += padded_) {
            double squared = 0;
            entries.clear();
            points_.for_each(first + i, [&](Index column, double value) {
                value *= points_.frame.scale;
                squared += value * value;
                entries.push_back({columns_.data() + column * padded_, float(value)});
            });
            const float kept = std::max(1 - rounding_of(entries.size()), std::numeric_limits<float>::min());
            offsets[i] = float(squared) * kept - least_square;
            for (Index centre = 0; centre < padded_; centre += panel) {
                Vec<float> sums[2];
                for (int v = 0; v < 2; ++v)
                    sums[v] = load<Vec<float>>(&placed_squares_[centre + v * width<float>]) * kept;
                for (const auto [column, value] : entries)
                    for (int v = 0; v < 2; ++v)
                        sums[v] =
                            multiply_add(splat(value), load<Vec<float>>(column + centre + v * width<float>), sums[v]);
                for (int v = 0; v < 2; ++v) store(scores + centre + v * width<float>, sums[v]);
            }
        }
    }

    // The centre's squares outside the row's columns are found by subtraction, which may cancel most digits.
    double true_squared(Index point, Index centre) const {
        const double* values = centres_[centre];
        double inside = 0;
        CompensatedSum covered;
        points_.for_each(point, [&](Index column, double value) {
            inside += (value - values[column]) * (value - values[column]);
            covered.add(values[column] * values[column]);
        });
        return inside + std::max(squares_[centre] - covered, 0.0);
    }

  private:
    const SparsePoints& points_;
    CentreRows centres_;
    Index padded_;
    Scratch<float> columns_;  // [column][centre], times -2
    std::vector<CompensatedSum> squares_;
    std::vector<float> placed_squares_;
};

}  // namespace fjlt::kmeans
