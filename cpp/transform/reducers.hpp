// Each reducer adds a mixed block into a stage's sum (`reduce`), and has a transpose (`expand`).
// Entries are rows of `lanes` values: one, or a multiple of the vector width.
#pragma once

#include "hadamard.hpp"
#include "program.hpp"

namespace fjlt {

struct BlockPlace {
    const Stage& stage;
    Index number, lanes;
};

template <class T>
FJLT_INLINE void add_row(T* to, const T* from, T weight, Index lanes) {
    if (lanes == 1) *to += weight * *from;
    else
        for (Index at = 0; at < lanes; at += width<T>) store(to + at, load<Vec<T>>(to + at) + weight * load<Vec<T>>(from + at));
}

// Loaded one by one: gather instructions are no faster, and on many processors much slower.
template <class T, std::size_t... Lane>
FJLT_INLINE Vec<T> entries_at(const T* from, const std::uint32_t* rows, std::index_sequence<Lane...>) {
    return Vec<T>{from[rows[Lane]]...};
}

template <class T>
FJLT_INLINE Vec<T> entries_at(const T* from, const std::uint32_t* rows) {
    return entries_at(from, rows, std::make_index_sequence<width<T>>{});
}

// Every reducer but the fold is a list of matrix entries: visit(output, input within the block, weight).

template <class T, class Visit>
FJLT_INLINE void for_each_entry(const Sample& sample, BlockPlace place, Visit&& visit) {
    // The Hadamard butterflies across blocks, which the trimmed transform never forms, only flip signs.
    for (Index row = 0; row < place.stage.outputs; ++row)
        visit(row, sample.within_block[row], sign_table<T>.rows[__builtin_parityll(sample.block_bits[row] & place.number)][0]);
}

template <class T, class Visit>
FJLT_INLINE void for_each_entry(const SparseMatrix& matrix, BlockPlace place, Visit&& visit) {
    for (Index row = 0; row < place.stage.outputs; ++row)
        for (Index at = matrix.row_starts[row]; at < matrix.row_starts[row + 1]; ++at)
            visit(row, matrix.columns[at], T(matrix.weights[at]));
}

// Each half of a hash gives one entry: its lowest bit is the sign, and the rest picks a row of the band.
template <class T, class Visit>
FJLT_INLINE void for_each_in_column(const HashedSigns& hashed, Index column, Visit&& visit) {
    const std::uint32_t* starts = hashed.band_starts.data();
    const Index bands = hashed.band_starts.size() - 1;
    auto enter = [&](Index band, std::uint32_t bits) __attribute__((always_inline)) {
        visit(starts[band] + (std::uint64_t(bits >> 1) * (starts[band + 1] - starts[band]) >> 31), sign_table<T>.rows[bits & 1][0]);
    };
    std::uint64_t counter = std::uint64_t(column) * ceil_div(bands, 2);
    for (Index band = 0; band < bands; band += 2) {
        const std::uint64_t bits = splitmix64(hashed.key, counter++);
        enter(band, bits);
        if (band + 1 < bands) enter(band + 1, bits >> 32);
    }
}

template <class T, class Visit>
FJLT_INLINE void for_each_entry(const HashedSigns& hashed, BlockPlace place, Visit&& visit) {
    const Index start = place.number * place.stage.block, count = std::min(place.stage.block, place.stage.inputs - start);
    for (Index i = 0; i < count; ++i) for_each_in_column<T>(hashed, start + i, [&](Index row, T sign) { visit(row, i, sign); });
}

template <class T, class Visit>
FJLT_INLINE void for_each_entry(const Fold& fold, BlockPlace place, Visit&& visit) {
    const Index start = place.number * place.stage.block, mask = place.stage.outputs - 1;
    const Signs signs = fold.signs.from(start);
    const std::uint32_t* order = fold.order.empty() ? nullptr : fold.order.data() + start / Fold::group;
    for (Index i = 0; i < place.stage.block; ++i) {
        const Index to = order ? order[i / Fold::group] * Fold::group + i % Fold::group : i;
        visit(to & mask, i, signs.one<T>(to));
    }
}

template <class T, class Kind>
FJLT_OUTLINE void reduce_entries(const Kind& reducer, BlockPlace place, const T* block, T* sum, bool fresh) {
    const Index lanes = place.lanes;
    if (fresh) std::fill_n(sum, place.stage.outputs * lanes, T(0));
    auto run = [&](auto count) {
        for_each_entry<T>(reducer, place, [&](Index output, Index input, T weight) {
            add_row(sum + output * count, block + input * count, weight, count);
            FJLT_KEEP_SCALAR();
        });
    };
    if (lanes == 1) run(std::integral_constant<Index, 1>{});
    else if (lanes == width<T>) run(std::integral_constant<Index, width<T>>{});
    else run(lanes);
}

// `fresh` says that `sum` holds nothing yet.
template <class T, class Kind>
void reduce(const Kind& reducer, BlockPlace place, const T* block, T* sum, bool fresh, Lookahead&) {
    reduce_entries(reducer, place, block, sum, fresh);
}

template <class T>
FJLT_OUTLINE void reduce(const SparseMatrix& matrix, BlockPlace place, const T* block, T* sum, bool, Lookahead&) {
    const std::uint32_t* columns = matrix.columns.data();
    const float* weights = matrix.weights.data();
    const Index lanes = place.lanes;
    auto run = [&](auto zero, Index lane) __attribute__((always_inline)) {
        for (Index row = 0; row < place.stage.outputs; ++row) {
            auto total = zero;
            for (Index at = matrix.row_starts[row], end = matrix.row_starts[row + 1]; at < end; ++at) {
                total += T(weights[at]) * load<decltype(zero)>(block + columns[at] * lanes + lane);
                FJLT_KEEP_SCALAR();
            }
            store(sum + row * lanes + lane, total);
        }
    };
    if (lanes == 1) run(T{}, 0);
    else
        for (Index lane = 0; lane < lanes; lane += width<T>) run(Vec<T>{}, lane);
}

template <class T>
FJLT_OUTLINE void reduce(const Sample& sample, BlockPlace place, const T* __restrict block, T* __restrict sum, bool fresh, Lookahead&) {
    if (place.stage.blocks() > 1) return reduce_entries(sample, place, block, sum, fresh);
    const std::uint32_t* rows = sample.within_block.data();
    const Index outputs = place.stage.outputs, lanes = place.lanes;
    Index row = 0;
    for (; lanes == 1 && row + width<T> <= outputs; row += width<T>) store(sum + row, entries_at(block, rows + row));
    for (; row < outputs; ++row) {
        if (lanes == 1) sum[row] = block[rows[row]];
        else
            for (Index at = 0; at < lanes; at += width<T>) store(sum + row * lanes + at, load<Vec<T>>(block + rows[row] * lanes + at));
        FJLT_KEEP_SCALAR();
    }
}

template <class T>
FJLT_OUTLINE void reduce(const Fold& fold, BlockPlace place, const T* block, T* sum, bool fresh, Lookahead& lookahead) {
    const Stage& stage = place.stage;
    if (place.lanes > 1 || stage.outputs < Fold::group || !fold.order.empty()) return reduce_entries(fold, place, block, sum, fresh);
    if (fresh) std::fill_n(sum, stage.outputs, T(0));
    const Signs signs = fold.signs.from(place.number * stage.block);
    Lookahead ahead = lookahead;
    for (Index start = 0, end = stage.block, mask = stage.outputs - 1; start < end; start += Fold::group) {
        const Signs here = (signs + start).at_multiple_of<Fold::group>();
        T* to = sum + (start & mask);
        FJLT_UNROLL for (int at = 0; at < Fold::group; at += width<T>)
            store(to + at, multiply_add(load<Vec<T>>(block + start + at), here.vector<T>(at), load<Vec<T>>(to + at)));
        if (start % (4 * Fold::group) == 0) ahead.fetch<1>();
    }
    lookahead = ahead;
}

// The last butterflies of a block, across its Radix parts, go straight into a permuting fold of the same length.
template <int Radix, bool Fresh, class T>
FJLT_OUTLINE void combine_and_fold(const Fold& fold, BlockPlace place, const T* block, T* sum, Lookahead& lookahead) {
    const Index start = place.number * place.stage.block, lanes = place.lanes;
    const Index part = place.stage.block / Radix, groups = part / Fold::group;
    const std::uint32_t* order = fold.order.data() + start / Fold::group;
    const Signs signs = fold.signs.from(start).at_multiple_of<Fold::group>();
    const Subtract<T> subtract;
    auto column = [&](const T* top, Index gap, auto&& target, auto&& sign) __attribute__((always_inline)) {
        Vec<T> v[Radix];
        FJLT_UNROLL for (int i = 0; i < Radix; ++i) v[i] = load<Vec<T>>(top + i * gap);
        detail::butterflies<Radix>(v, subtract);
        FJLT_UNROLL for (int i = 0; i < Radix; ++i) {
            T* to = target(i);
            store(to, Fresh ? v[i] * sign(i) : multiply_add(v[i], sign(i), load<Vec<T>>(to)));
        }
    };
    Lookahead ahead = lookahead;
    if (lanes == 1) {
        for (Index group = 0; group < groups; ++group) {
            std::size_t to[Radix];
            FJLT_UNROLL for (int i = 0; i < Radix; ++i) to[i] = std::size_t(order[i * groups + group]) * Fold::group;
            FJLT_UNROLL for (int at = 0; at < Fold::group; at += width<T>) {
                column(block + group * Fold::group + at, part, [&](int i) { return sum + to[i] + at; },
                       [&](int i) { return Signs{signs.bytes + to[i] / 8, 0}.vector<T>(at); });
                ahead.fetch<detail::lines_to_fetch<Radix>>();
            }
        }
    } else {
        for (Index row = 0; row < part; ++row) {
            T *to[Radix], sign[Radix];
            FJLT_UNROLL for (int i = 0; i < Radix; ++i) {
                const Index target = order[i * groups + row / Fold::group] * Fold::group + row % Fold::group;
                to[i] = sum + target * lanes, sign[i] = signs.one<T>(target);
            }
            for (Index at = 0; at < lanes; at += width<T>)
                column(block + row * lanes + at, part * lanes, [&](int i) { return to[i] + at; }, [&](int i) { return splat(sign[i]); });
        }
    }
    lookahead = ahead;
}

template <class T, class Kind>
FJLT_OUTLINE void expand_entries(const Kind& reducer, BlockPlace place, const T* sum, T* block) {
    std::fill_n(block, place.stage.block * place.lanes, T(0));
    auto run = [&](auto lanes) {
        for_each_entry<T>(reducer, place, [&](Index output, Index input, T weight) {
            add_row(block + input * lanes, sum + output * lanes, weight, lanes);
            FJLT_KEEP_SCALAR();
        });
    };
    if (place.lanes == 1) run(std::integral_constant<Index, 1>{});
    else run(place.lanes);
}

template <class T, class Kind>
void expand(const Kind& reducer, BlockPlace place, const T* sum, T* block) {
    expand_entries(reducer, place, sum, block);
}

template <class T>
FJLT_OUTLINE void expand(const Fold& fold, BlockPlace place, const T* sum, T* block) {
    const Stage& stage = place.stage;
    if (place.lanes > 1 || stage.outputs < Fold::group) return expand_entries(fold, place, sum, block);
    const Index start = place.number * stage.block, groups = stage.block / Fold::group, mask = stage.outputs - 1;
    const std::uint32_t* order = fold.order.empty() ? nullptr : fold.order.data() + start / Fold::group;
    const std::uint8_t* signs = fold.signs.bytes.data() + start / 8;
    for (Index group = 0; group < groups; ++group, block += Fold::group) {
        const std::size_t to = (order ? order[group] : group) * Fold::group;
        // Added to zero as in expand_entries, which settles the sign of a zero.
        FJLT_UNROLL for (int at = 0; at < Fold::group; at += width<T>)
            store(block + at, multiply_add(load<Vec<T>>(sum + (to & mask) + at), Signs{signs + to / 8, 0}.vector<T>(at), Vec<T>{}));
    }
}

}  // namespace fjlt
