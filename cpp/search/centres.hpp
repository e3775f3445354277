// The centres of the cells: products with them, and the cell that a point goes to.
#pragma once

#include <limits>
#include <vector>

#include "../base/arrays.hpp"
#include "../base/lanes.hpp"

namespace fjlt {

// Centres are bfloat16, so that a query reads half as much. Word i of each run of 16 holds the coordinates i and 16 +
// i. Points go to the nearest of the centres times their stretches; codes are of the difference from the centre itself.
struct Centres {
    static constexpr Index run = 32;

    const std::uint32_t* words;
    const float *stretches, *squares;
    Index count, length;

    float route(Index cell, float product) const {
        return stretches[cell] * (stretches[cell] * squares[cell] - 2 * product);
    }

    // Calls visit(position, vector) for the coordinates of one centre.
    template <class Visit>
    FJLT_INLINE void for_each(Index cell, Visit&& visit) const {
        const std::uint32_t* from = words + cell * length / 2;
        for (Index start = 0; start < length; start += run)
            for (int at = 0; at < run / 2; at += width<float>) {
                const auto pairs = load<Vec<std::uint32_t>>(from + start / 2 + at);
                visit(0, start + at, Vec<float>(pairs << 16));
                visit(1, start + at + run / 2, Vec<float>(pairs & 0xffff0000u));
            }
    }

    // With `Points` consecutive points; the results are `stride` apart.
    template <int Points>
    FJLT_INLINE void products(Index cell, const float* points, float* out, Index stride) const {
        Vec<float> sums[Points][2] = {};
        for_each(cell, [&](int half, Index at, Vec<float> centre) __attribute__((always_inline)) {
            for (int p = 0; p < Points; ++p)
                sums[p][half] = multiply_add(centre, load<Vec<float>>(points + p * length + at), sums[p][half]);
        });
        for (int p = 0; p < Points; ++p) out[p * stride] = total_of<float>(sums[p][0] + sums[p][1]);
    }

    // One point with `Cells` consecutive centres. The sums are those of `products`, but do not wait for each other.
    template <int Cells>
    FJLT_INLINE void products_of_one(Index cell, const float* point, float* out) const {
        Vec<float> sums[Cells][2] = {};
        for (Index start = 0; start < length; start += run)
            for (int at = 0; at < run / 2; at += width<float>) {
                const Vec<float> first = load<Vec<float>>(point + start + at);
                const Vec<float> second = load<Vec<float>>(point + start + at + run / 2);
                FJLT_UNROLL
                for (int c = 0; c < Cells; ++c) {
                    const auto pairs = load<Vec<std::uint32_t>>(words + ((cell + c) * length + start) / 2 + at);
                    sums[c][0] = multiply_add(Vec<float>(pairs << 16), first, sums[c][0]);
                    sums[c][1] = multiply_add(Vec<float>(pairs & 0xffff0000u), second, sums[c][1]);
                }
            }
        FJLT_UNROLL
        for (int c = 0; c < Cells; ++c) out[c] = total_of<float>(sums[c][0] + sums[c][1]);
    }

    // out[point][cell]
    void all_products(const float* points, Index number, float* out) const {
        constexpr int together = 4;
        const Index cached = std::max<Index>(1, (128 << 10) / length);
        for (Index first = 0; first < count; first += cached) {
            const Index last = std::min(count, first + cached);
            Index p = 0;
            for (; p + together <= number; p += together)
                for (Index cell = first; cell < last; ++cell)
                    products<together>(cell, points + p * length, out + p * count + cell, count);
            for (; p < number; ++p) {
                Index cell = first;
                for (; cell + together <= last; cell += together)
                    products_of_one<together>(cell, points + p * length, out + p * count + cell);
                for (; cell < last; ++cell) products<1>(cell, points + p * length, out + p * count + cell, count);
            }
        }
    }
};

// A matrix in panels of 64 columns: entries[panel][row][column].
struct Panels {
    static constexpr Index columns = 64, rows_at_once = 6;

    const float* entries;
    Index count, depth;

    // out = points · matrix, for a multiple of `rows_at_once` points.
    void multiply(const float* points, Index number, float* out) const {
        constexpr int vectors = FJLT_VECTOR_BYTES == 64 ? 4 : 2;
        for (Index column = 0; column < count * columns; column += vectors * width<float>)
            for (Index first = 0; first < number; first += rows_at_once) {
                const float* from = entries + column / columns * depth * columns + column % columns;
                Vec<float> sums[rows_at_once][vectors] = {};
                for (Index i = 0; i < depth; ++i, from += columns)
                    for (int p = 0; p < rows_at_once; ++p)
                        for (int v = 0; v < vectors; ++v)
                            sums[p][v] = multiply_add(splat(points[(first + p) * depth + i]),
                                                      load<Vec<float>>(from + v * width<float>), sums[p][v]);
                for (int p = 0; p < rows_at_once; ++p)
                    for (int v = 0; v < vectors; ++v)
                        store(out + (first + p) * count * columns + column + v * width<float>, sums[p][v]);
            }
    }
};

// Shortlists 16 centres by their distance in a projected space, and takes the nearest of those.
class Router {
  public:
    static constexpr Index tile = 8 * Panels::rows_at_once, classes = 16;

    // A point's projected score for a cell is the cell's bias plus the product of its projection with `projected`.
    Router(Centres centres, Panels basis, Panels projected, const float* biases)
        : centres_(centres),
          basis_(basis),
          projected_(projected),
          biases_(biases),
          points_(tile * centres.length),
          projections_(tile * Panels::columns * basis.count),
          scores_(tile * projected.count * Panels::columns) {}

    // At most `tile` points.
    void assign(const float* points, Index number, std::int32_t* cells) {
        const Index columns = projected_.count * Panels::columns,
                    padded = ceil_div(number, Panels::rows_at_once) * Panels::rows_at_once;
        if (padded > number)
            points = std::copy_n(points, number * centres_.length, points_.data()) - number * centres_.length;
        basis_.multiply(points, padded, projections_.data());
        projected_.multiply(projections_.data(), padded, scores_.data());
        for (Index p = 0; p < number; ++p) {
            std::int32_t shortlist[classes];
            for (int lane = 0; lane < classes; lane += width<float>) {
                Vec<float> least = splat(std::numeric_limits<float>::infinity());
                IntLanes where{};
                for (Index at = 0; at < columns; at += classes) {
                    const Vec<float> score =
                        load<Vec<float>>(&scores_[p * columns + at + lane]) + load<Vec<float>>(biases_ + at + lane);
                    where = score < least ? IntLanes{} + std::int32_t(at) : where;
                    least = score < least ? score : least;
                }
                store(shortlist + lane, where);
            }
            float least = std::numeric_limits<float>::infinity();
            cells[p] = 0;
            for (int lane = 0; lane < classes; ++lane) {
                const Index cell = shortlist[lane] + lane;
                if (cell >= centres_.count) continue;
                float product;
                centres_.products<1>(cell, points + p * centres_.length, &product, 0);
                const float route = centres_.route(cell, product);
                cells[p] = route < least ? std::int32_t(cell) : cells[p];
                least = std::min(least, route);
            }
        }
    }

  private:
    Centres centres_;
    Panels basis_, projected_;
    const float* biases_;
    std::vector<float> points_, projections_, scores_;
};

// Turns a point into its difference from a centre, and gives the two terms by which the signs of that difference z
// estimate a squared distance: |q - centre|² + offset - 2 slope <signs, q>.
inline void subtract_centre(const Centres& centres, Index cell, float* point, float& offset, float& slope) {
    Vec<float> squares{}, sizes{}, along{};
    centres.for_each(cell, [&](int, Index at, Vec<float> centre) {
        const Vec<float> z = load<Vec<float>>(point + at) - centre;
        store(point + at, z);
        squares += z * z;
        sizes += z < 0 ? -z : z;
        along += z < 0 ? -centre : centre;
    });
    const float squared = total_of<float>(squares), size = total_of<float>(sizes);
    slope = size > 0 ? squared / size : 0;
    offset = squared + 2 * slope * total_of<float>(along);
}

}  // namespace fjlt
