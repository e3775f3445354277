// The Gram matrix of a sparse A that is too full for its pairs of entries to be added one by one.
// A tile of rows is made dense a panel of columns at a time, and each sparse column is multiplied by that panel.
// So the work is that of a dense Gram matrix times the share of A that is stored.
#pragma once

#include <numeric>
#include <vector>

#include "../base/arrays.hpp"
#include "../base/scratch.hpp"
#include "../base/threads.hpp"

namespace fjlt {

namespace panel_gram_parts {

// A panel then takes 128 kB with 256-bit vectors, and stays in the second cache.
constexpr Index tile_rows = 512;
constexpr int vectors = 8;
template <class T>
constexpr Index panel_width = vectors * width<T>;

// Some rows of A, stored by columns.
template <class T>
struct Tile {
    struct Entry {
        std::int32_t offset;  // of its row in a panel
        T value;
    };
    std::vector<Index> starts;
    std::vector<Entry> entries;

    template <class S, class I>
    void read(const Csr<S, I>& a, Index first, Index last, Index columns) {
        // Counted two places on, and so left one place on by the filling.
        starts.assign(columns + 2, 0);
        for (Index row = first; row < last; ++row) {
            const auto [begin, end] = a.row(row);
            for (Index at = begin; at < end; ++at) {
                const std::uint64_t column = a.columns[at];
                require(column < std::uint64_t(columns),
                        "the sparse matrix is damaged: a column number is out of range");
                ++starts[column + 2];
            }
        }
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        entries.resize(starts.back());
        for (Index row = first; row < last; ++row) {
            const auto [begin, end] = a.row(row);
            const auto offset = std::int32_t((row - first) * panel_width<T>);
            for (Index at = begin; at < end; ++at) entries[starts[a.columns[at] + 1]++] = {offset, T(a.values[at])};
        }
    }

    void make_dense(Index first, Index count, T* panel) const {
        std::fill_n(panel, tile_rows * panel_width<T>, T(0));
        for (Index j = 0; j < count; ++j)
            for (Index at = starts[first + j]; at < starts[first + j + 1]; ++at)
                panel[entries[at].offset + j] += entries[at].value;
    }

    // Adds the products of a column with the first `count` of the panel.
    void add_products(Index column, const T* panel, Index count, double* __restrict out) const {
        for (Index j = 0; j < count; j += cache_line / sizeof(double)) __builtin_prefetch(out + j);
        Vec<T> sums[vectors] = {};
        for (Index at = starts[column]; at < starts[column + 1]; ++at) {
            const T* row = panel + entries[at].offset;
            const Vec<T> value = splat(entries[at].value);
            FJLT_UNROLL
            for (int v = 0; v < vectors; ++v) sums[v] = multiply_add(value, load<Vec<T>>(row + v * width<T>), sums[v]);
        }
        T products[panel_width<T>];
        FJLT_UNROLL
        for (int v = 0; v < vectors; ++v) store(products + v * width<T>, sums[v]);
        for (Index j = 0; j < count; ++j) out[j] += products[j];
    }
};

}  // namespace panel_gram_parts

// Adds to `parts` squares the upper triangles whose sum is that of AᵀA. Some entries below the diagonal get their
// sums too. Products are formed in T, and a sum goes on in double precision after each tile.
template <class T, class S, class I>
void panel_gram(const Csr<S, I>& a, Index columns, double* sums, Index parts, Threads threads) {
    using namespace panel_gram_parts;
    const Index per_part = ceil_div(a.rows, parts);
    threads = threads.limited_by(a.entries * ceil_div(columns, 64));
    // Spare threads share out a part's panels, which changes no sum.
    const Index stripes = ceil_div(Index(threads.count), parts);
    parallel_for(parts * stripes, threads, [&](Index task, int) {
        const Index part = task / stripes, last = std::min(a.rows, (part + 1) * per_part);
        double* square = sums + part * columns * columns;
        const Scratch<T> panel(tile_rows * panel_width<T>);
        Tile<T> tile;
        for (Index row = part * per_part; row < last; row += tile_rows) {
            poll_interrupt(threads);
            tile.read(a, row, std::min(last, row + tile_rows), columns);
            for (Index first = task % stripes * panel_width<T>; first < columns; first += stripes * panel_width<T>) {
                const Index count = std::min(panel_width<T>, columns - first);
                tile.make_dense(first, count, panel.data());
                for (Index column = 0; column < first + count; ++column)
                    tile.add_products(column, panel.data(), count, square + column * columns + first);
            }
        }
    });
}

}  // namespace fjlt
