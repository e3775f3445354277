// The Viterbi algorithm for the trellis of fjlt.quantize.trellis, which defines it.
// A code is a string of nibbles. Step j rebuilds a few coordinates, each as own[nibble j] + previous[nibble j - 1].
#pragma once

#include <cmath>
#include <vector>

#include "../base/arrays.hpp"
#include "../base/lanes.hpp"

namespace fjlt {

constexpr int nibble_values = 16;

inline int nibble_at(const std::uint8_t* code, Index place) { return code[place / 2] >> place % 2 * 4 & 15; }

class Trellis {
  public:
    // These share each load of a step's table, and hide one another's latency.
    static constexpr int rows_together = 4;

    // Step j has widths[j] coordinates. `levels` holds own[16] and previous[16] for each coordinate.
    Trellis(const Index* widths, Index steps, const float* levels, Index coordinates)
        : steps(steps), coordinates(coordinates), starts_(1, 0), levels_(levels, levels + coordinates * 2 * states) {
        for (Index step = 0; step < steps; ++step) {
            require(0 <= widths[step] && widths[step] <= coordinates, "a step of the trellis has an impossible width");
            starts_.push_back(starts_.back() + widths[step]);
        }
        require(starts_.back() == coordinates, "the steps of the trellis do not match its levels");
        squares_.resize(steps * states * states);
        squares_by_own_.resize(steps * states * states);
        for (Index step = 0; step < steps; ++step) fill_squares(step);
    }

    Index code_bytes() const { return ceil_div(steps, 2); }
    Index scratch_floats() const { return steps * rows_together * states; }

    // The codes of least squared error for `rows_together` rows of coordinates, which lie `row_step` apart.
    void encode(const float* rows, Index row_step, float* scratch, std::uint8_t* const* codes) const {
        Costs costs[rows_together];
        for (Costs& of_row : costs) {
            std::fill_n(of_row.values, states, INFINITY);
            of_row.values[0] = 0;
        }
        for (Index step = 0; step < steps; ++step)
            advance(step, rows, row_step, costs, scratch + step * rows_together * states);
        trace_back(costs, scratch, codes);
    }

    void decode(const std::uint8_t* code, float* __restrict to) const {
        int before = 0;
        for (Index step = 0; step < steps; ++step) {
            const int nibble = nibble_at(code, step);
            for (Index i = starts_[step]; i < starts_[step + 1]; ++i) to[i] = own(i)[nibble] + previous(i)[before];
            before = nibble;
        }
    }

    // Fills 16 entries for each nibble, such that a code's entries and the result add up to <query, decoded code>.
    double fill_tables(const double* query, double* __restrict tables) const {
        double constant = 0;
        std::fill_n(tables, steps * states, 0.0);
        for (Index step = 0; step < steps; ++step)
            for (Index i = starts_[step]; i < starts_[step + 1]; ++i) {
                for (int n = 0; n < states; ++n) tables[step * states + n] += query[i] * own(i)[n];
                if (step == 0)
                    constant += query[i] * previous(i)[0];
                else
                    for (int n = 0; n < states; ++n) tables[(step - 1) * states + n] += query[i] * previous(i)[n];
            }
        return constant;
    }

    const Index steps, coordinates;

  private:
    using V = Vec<float>;
    static constexpr int states = nibble_values, lanes = width<float>, vectors = states / lanes;

    // For each nibble, the least error of a path that ends in it.
    struct Costs {
        alignas(cache_line) float values[states];
    };

    const float* own(Index coordinate) const { return &levels_[coordinate * 2 * states]; }
    const float* previous(Index coordinate) const { return own(coordinate) + states; }

    static FJLT_INLINE V lesser(V a, V b) { return a < b ? a : b; }

    void fill_squares(Index step) {
        for (int before = 0; before < states; ++before)
            for (int nibble = 0; nibble < states; ++nibble) {
                double sum = 0;
                for (Index i = starts_[step]; i < starts_[step + 1]; ++i) {
                    const double level = double(own(i)[nibble]) + previous(i)[before];
                    sum += level * level;
                }
                squares_[(step * states + before) * states + nibble] = float(sum);
                squares_by_own_[(step * states + nibble) * states + before] = float(sum);
            }
    }

    // |x - own - previous|^2 is a term for each of the two nibbles, and a table of both that no row changes.
    // `leaving` keeps the costs with the first of those terms, from which trace_back finds the choices again.
    FJLT_INLINE void advance(Index step, const float* rows, Index row_step, Costs* costs,
                             float* __restrict leaving) const {
        for (int row = 0; row < rows_together; ++row) {
            V left[vectors], entered[vectors] = {};
            for (int v = 0; v < vectors; ++v) left[v] = load<V>(costs[row].values + v * lanes);
            for (Index i = starts_[step]; i < starts_[step + 1]; ++i) {
                const V x = splat(rows[row * row_step + i]), minus_twice = x * -2.0f;
                for (int v = 0; v < vectors; ++v) {
                    left[v] += minus_twice * load<V>(previous(i) + v * lanes);
                    entered[v] += minus_twice * load<V>(own(i) + v * lanes) + x * x;
                }
            }
            for (int v = 0; v < vectors; ++v) {
                store(leaving + row * states + v * lanes, left[v]);
                store(costs[row].values + v * lanes, entered[v]);
            }
        }
        V least[rows_together][vectors];
        for (auto& of_row : least) std::fill_n(of_row, vectors, splat(INFINITY));
        const float* squares = &squares_[step * states * states];
        _Pragma("GCC unroll 2") for (int before = 0; before < states; ++before) for (int row = 0; row < rows_together;
                                                                                     ++row) {
            const V so_far = splat(leaving[row * states + before]);
            for (int v = 0; v < vectors; ++v)
                least[row][v] = lesser(least[row][v], so_far + load<V>(squares + before * states + v * lanes));
        }
        for (int row = 0; row < rows_together; ++row)
            for (int v = 0; v < vectors; ++v) {
                float* cost = costs[row].values + v * lanes;
                store(cost, load<V>(cost) + least[row][v]);
            }
    }

    template <int Distance, std::size_t... Lane>
    static FJLT_INLINE V least_in_every_lane(V v, std::index_sequence<Lane...> all) {
        if constexpr (Distance == lanes)
            return v;
        else
            return least_in_every_lane<2 * Distance>(lesser(v, shuffled<float, (Lane ^ Distance)...>(v, v)), all);
    }

    // The first place of the least of a[i] + b[i].
    static FJLT_INLINE int cheapest(const float* a, const float* b) {
        V sums[vectors], least = splat(INFINITY);
        for (int v = 0; v < vectors; ++v) {
            sums[v] = load<V>(a + v * lanes) + load<V>(b + v * lanes);
            least = lesser(least, sums[v]);
        }
        least = least_in_every_lane<1>(least, std::make_index_sequence<lanes>{});
        std::uint32_t places = 1u << (states - 1);  // so that NaN gives a nibble too
        for (int v = 0; v < vectors; ++v) places |= negative_lanes(sums[v] == least) << v * lanes;
        return __builtin_ctz(places);
    }

    void trace_back(const Costs* costs, const float* leaving, std::uint8_t* const* codes) const {
        const float zeros[states] = {};
        int nibbles[rows_together];
        for (int row = 0; row < rows_together; ++row) {
            std::fill_n(codes[row], code_bytes(), 0);
            nibbles[row] = cheapest(costs[row].values, zeros);
        }
        for (Index step = steps; step-- > 0;)
            for (int row = 0; row < rows_together; ++row) {
                codes[row][step / 2] |= std::uint8_t(nibbles[row] << step % 2 * 4);
                nibbles[row] = cheapest(leaving + (step * rows_together + row) * states,
                                        &squares_by_own_[(step * states + nibbles[row]) * states]);
            }
    }

    std::vector<Index> starts_;
    std::vector<float> levels_, squares_, squares_by_own_;
};

}  // namespace fjlt
