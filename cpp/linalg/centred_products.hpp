// Products of a large matrix with a narrow one, which centre it as they read it.
// BLAS would need a centred copy, and reaches half of its peak on these shapes.
#pragma once

#include <algorithm>
#include <numeric>
#include <optional>
#include <vector>

#include "../base/arrays.hpp"
#include "../base/scratch.hpp"
#include "../base/threads.hpp"

namespace fjlt {

// A matrix less a mean for each column, or for each row. The mean comes in two parts, which are subtracted in
// turn, since one number of type T cannot hold it to the precision of the differences. Strides are in entries.
// Entries of another type S are converted as they are read, and have no means.
template <class T, class S = T>
struct Centred {
    const S* data;
    Index rows, columns, row_stride, column_stride;
    const T *mean = nullptr, *rest = nullptr;
    bool mean_of_rows = false;

    Centred transposed() const { return {data, columns, rows, column_stride, row_stride, mean, rest, !mean_of_rows}; }

    Centred block(Index row, Index height, Index column, Index length) const {
        const Index first = mean_of_rows ? row : column;
        return {data + row * row_stride + column * column_stride,
                std::min(height, rows - row),
                std::min(length, columns - column),
                row_stride,
                column_stride,
                mean ? mean + first : nullptr,
                mean ? rest + first : nullptr,
                mean_of_rows};
    }

    bool lies_by_rows() const { return column_stride == 1 || row_stride != 1; }
};

namespace centred {

constexpr int tile_rows = 6, tile_vectors = FJLT_VECTOR_BYTES == 64 ? 4 : 2;  // as many sums as fit in registers
template <class T>
constexpr Index panel = tile_vectors * width<T>;
constexpr Index block_columns = 256;

// Copies the centred entries, row after row.
template <class T>
__attribute__((noinline)) void copy(const Centred<T>& from, T* __restrict to, Index stride) {
    constexpr T zero = 0;
    const T *mean = from.mean ? from.mean : &zero, *rest = from.mean ? from.rest : &zero;
    const Index down = from.mean && from.mean_of_rows, along = from.mean && !from.mean_of_rows;
    const Index length = from.columns, step = from.column_stride, whole = step == 1 ? length / width<T> * width<T> : 0;
    for (Index i = 0; i < from.rows; ++i, to += stride, mean += down, rest += down) {
        const T* row = from.data + i * from.row_stride;
        if (along) {
            for (Index j = 0; j < whole; j += width<T>)
                store(to + j, load<Vec<T>>(row + j) - load<Vec<T>>(mean + j) - load<Vec<T>>(rest + j));
        } else {
            const Vec<T> first = splat(*mean), second = splat(*rest);
            for (Index j = 0; j < whole; j += width<T>) store(to + j, load<Vec<T>>(row + j) - first - second);
        }
        for (Index j = whole; j < length; ++j) to[j] = row[j * step] - mean[j * along] - rest[j * along];
    }
}

template <class T, class S>
__attribute__((noinline)) void copy(const Centred<T, S>& from, T* __restrict to, Index stride) {
    for (Index i = 0; i < from.rows; ++i, to += stride) {
        const S* row = from.data + i * from.row_stride;
        if (from.column_stride == 1)
            convert_packed<S>(reinterpret_cast<const char*>(row), from.columns, to);
        else
            for (Index j = 0; j < from.columns; ++j) to[j] = row[j * from.column_stride];
    }
}

// Copies the columns in panels, each of `depth` short rows. What lies past the last column is zero.
template <class T>
__attribute__((noinline)) void copy_panels(const Centred<T>& from, T* to, Index depth) {
    for (Index column = 0; column < from.columns; column += panel<T>, to += depth * panel<T>) {
        if ((from.columns - column) < panel<T>) std::fill_n(to, from.rows * panel<T>, T(0));
        copy(from.block(0, from.rows, column, panel<T>), to, panel<T>);
    }
}

// Asks for the next block a few lines at a time, so that memory works while the multipliers do.
class Upcoming {
  public:
    Upcoming() = default;

    template <class T, class S>
    __attribute__((noinline)) Upcoming(Centred<T, S> block, Index calls) {
        if (!block.lies_by_rows()) block = block.transposed();
        if (block.column_stride != 1 || block.columns <= 0) return;
        run_ = reinterpret_cast<const char*>(block.data);
        runs_ = block.rows, bytes_ = block.columns * sizeof(S), stride_ = block.row_stride * Index(sizeof(S));
        if (stride_ == bytes_) bytes_ *= runs_, runs_ = 1;
        bytes_ += cache_line - 1;  // a run may start anywhere in a line
        lines_a_call_ = ceil_div(runs_ * ceil_div(bytes_, cache_line), std::max<Index>(calls, 1));
    }

    FJLT_INLINE void fetch() {
        for (Index line = 0; line < lines_a_call_ && runs_ > 0; ++line) {
            __builtin_prefetch(run_ + at_, 0, 2);
            if ((at_ += cache_line) >= bytes_) at_ = 0, run_ += stride_, --runs_;
        }
    }

    static constexpr Index period = 16;  // steps of a product between calls

  private:
    const char* run_ = nullptr;
    Index runs_ = 0, bytes_ = 0, stride_ = 0, at_ = 0, lines_a_call_ = 0;
};

// Adds to `tile_rows` rows of c the product of a panel with the rows a[i], whose entries lie `step` apart.
template <class T, int Vectors>
__attribute__((noinline)) void add_tile(const T* const* a, Index step, const T* b, Index depth, T* c, Index stride,
                                        Upcoming& upcoming) {
    Vec<T> sums[tile_rows][Vectors];
    FJLT_UNROLL
    for (int i = 0; i < tile_rows; ++i) {
        FJLT_UNROLL
        for (int v = 0; v < Vectors; ++v) sums[i][v] = Vec<T>{};
    }
    for (Index done = 0, at = 0; done < depth;) {
        upcoming.fetch();
        for (const Index end = std::min(depth, done + Upcoming::period); done < end;
             ++done, at += step, b += panel<T>) {
            Vec<T> right[Vectors];
            FJLT_UNROLL
            for (int v = 0; v < Vectors; ++v) right[v] = load<Vec<T>>(b + v * width<T>);
            FJLT_UNROLL
            for (int i = 0; i < tile_rows; ++i) {
                const Vec<T> left = splat(a[i][at]);
                FJLT_UNROLL
                for (int v = 0; v < Vectors; ++v) sums[i][v] = multiply_add(left, right[v], sums[i][v]);
            }
        }
    }
    FJLT_UNROLL
    for (int i = 0; i < tile_rows; ++i) {
        FJLT_UNROLL
        for (int v = 0; v < Vectors; ++v) {
            T* to = c + i * stride + v * width<T>;
            store(to, load<Vec<T>>(to) + sums[i][v]);
        }
    }
}

// The tile for a panel of that many columns, or for a whole one.
template <class T, int Vectors = tile_vectors>
auto tile_for(Index columns) {
    if constexpr (Vectors > 1)
        if (columns <= (Vectors - 1) * width<T>) return tile_for<T, Vectors - 1>(columns);
    return &add_tile<T, Vectors>;
}

// The rows of a block, and the length of its inner sums. Both ways, memory is read in long runs.
struct Blocking {
    Index rows, depth;

    template <class T, class S>
    explicit Blocking(const Centred<T, S>& a)
        : rows(a.lies_by_rows() ? 192 : std::clamp<Index>(ceil_div(a.rows, 4 * 48) * 48, 192, 3072 / sizeof(T))),
          depth(a.lies_by_rows() ? 1024 / sizeof(T) : 48) {}
};

// One thread's room for the product of a block of rows with a block of columns.
template <class T>
class BlockProduct {
  public:
    BlockProduct(Blocking blocking, Index columns)
        : depth_(blocking.depth),
          stride_(ceil_div(columns, width<T>) * width<T>),
          left_((blocking.rows + width<T>)*(depth_ + width<T>)),
          right_(depth_ * (stride_ + panel<T>)),
          sums_(blocking.rows * stride_) {}

    // The product stays valid until the next call.
    template <class S>
    __attribute__((noinline)) Centred<T> operator()(const Centred<T, S>& a, const Centred<T>& b) {
        std::fill_n(sums_.data(), ceil_div(a.rows, tile_rows) * tile_rows * stride_, T(0));
        // Rows are copied a tile at a time, and so stay in the first cache.
        const bool by_rows = a.lies_by_rows();
        const Index strip = by_rows ? tile_rows : a.rows, lead = by_rows ? 2 * tile_rows : a.rows;
        const Index across = by_rows ? depth_ + width<T> : 1,
                    along = by_rows ? 1 : (ceil_div(a.rows, width<T>) | 1) * width<T>;
        const Index calls = ceil_div(strip, tile_rows) * ceil_div(b.columns, panel<T>) *
                            ceil_div(std::min(depth_, a.columns), Upcoming::period);
        for (Index start = 0; start < a.columns; start += depth_) {
            copy_panels(b.block(start, depth_, 0, b.columns), right_.data(), depth_);
            for (Index first = 0; first < a.rows; first += strip) {
                const Centred<T, S> left = a.block(first, strip, start, depth_);
                copy(by_rows ? left : left.transposed(), left_.data(), by_rows ? across : along);
                const Index next = first + lead < a.rows ? start : start + depth_;
                Upcoming upcoming = next < a.columns
                                        ? Upcoming(a.block((first + lead) % a.rows, strip, next, depth_), calls)
                                        : Upcoming();
                for (Index column = 0; column < b.columns; column += panel<T>) {
                    const auto add = tile_for<T>(b.columns - column);
                    for (Index row = 0; row < left.rows; row += tile_rows) {
                        const T* rows[tile_rows];
                        for (int i = 0; i < tile_rows; ++i)
                            rows[i] = left_.data() + std::min(row + i, left.rows - 1) * across;
                        add(rows, along, right_.data() + column * depth_, left.columns,
                            sums_.data() + (first + row) * stride_ + column, stride_, upcoming);
                    }
                }
            }
        }
        return {sums_.data(), a.rows, b.columns, stride_, 1};
    }

  private:
    Index depth_, stride_;
    Scratch<T> left_, right_, sums_;
};

// Calls use(part, row, column, product) for each block of a·b, with the inner sum cut in `parts`.
template <class T, class S, class Use>
void for_each_block(const Centred<T, S>& a, const Centred<T>& b, Index parts, Threads threads, Use&& use) {
    const Blocking blocking(a);
    const Index down = ceil_div(a.rows, blocking.rows), across = ceil_div(b.columns, block_columns);
    const Index depth = ceil_div(a.columns, parts);
    threads = threads.limited_by(a.rows * a.columns * ceil_div(b.columns, 32));
    std::vector<std::optional<BlockProduct<T>>> rooms(threads.count);
    parallel_for(parts * down * across, threads, [&](Index task, int thread) {
        const Index column = task % across * block_columns, row = task / across % down * blocking.rows;
        const Index part = task / across / down, start = std::min(part * depth, a.columns);
        if (!rooms[thread]) rooms[thread].emplace(blocking, std::min(block_columns, b.columns));
        use(part, row, column,
            (*rooms[thread])(a.block(row, blocking.rows, start, depth), b.block(start, depth, column, block_columns)));
    });
}

}  // namespace centred

// `out` gets `parts` matrices, whose sum is a·b.
template <class T>
void centred_product(const Centred<T>& a, const Centred<T>& b, T* out, Index parts, Threads threads) {
    centred::for_each_block(a, b, parts, threads, [&](Index part, Index row, Index column, const Centred<T>& product) {
        centred::copy(product, out + (part * a.rows + row) * b.columns + column, b.columns);
    });
}

// The sum of the squares of target − a·b.
template <class T>
double centred_residual(const Centred<T>& target, const Centred<T>& a, const Centred<T>& b, Threads threads) {
    using namespace centred;
    const Index height = Blocking(a).rows, across = ceil_div(b.columns, block_columns);
    std::vector<double> sums(ceil_div(a.rows, height) * across);
    for_each_block(a, b, 1, threads, [&](Index, Index row, Index column, const Centred<T>& product) {
        const Centred<T> block = target.block(row, height, column, block_columns);
        T line[block_columns], squares[block_columns] = {};
        for (Index i = 0; i < block.rows; ++i) {
            if (i + 4 < block.rows) Upcoming(block.block(i + 4, 1, 0, block_columns), 1).fetch();
            copy(block.block(i, 1, 0, block_columns), line, 0);
            const T* fit = product.data + i * product.row_stride;
            for (Index j = 0; j < block.columns; ++j) squares[j] += (line[j] - fit[j]) * (line[j] - fit[j]);
        }
        sums[row / height * across + column / block_columns] = std::accumulate(squares, squares + block.columns, 0.0);
    });
    return std::accumulate(sums.begin(), sums.end(), 0.0);
}

// Adds to `parts` pairs of rows the sums and the sums of squares of the columns, in double precision.
template <class T>
void centred_moments(const Centred<T>& a, double* out, Index parts, Threads threads) {
    constexpr Index lanes = 16, run = 1024, lines = 4;
    const bool by_rows = a.lies_by_rows();
    const Index group = by_rows ? run : 16, groups = ceil_div(a.columns, group), per_part = ceil_div(a.rows, parts);
    parallel_for(parts * groups, threads.limited_by(a.rows * a.columns), [&](Index task, int) {
        const Index part = task / groups, column = task % groups * group;
        const Centred<T> block = a.block(std::min(part * per_part, a.rows), per_part, column, group);
        double sums[run] = {}, squares[run] = {};
        T buffer[lines * run];
        if (by_rows) {
            for (Index row = 0; row < block.rows; row += lines) {
                if (row + lines > block.rows) std::fill_n(buffer, lines * run, T(0));
                centred::copy(block.block(row, lines, 0, run), buffer, run);
                for (Index j = 0; j < block.columns; ++j) {
                    const double w = buffer[j], x = buffer[run + j], y = buffer[2 * run + j], z = buffer[3 * run + j];
                    sums[j] += (w + x) + (y + z), squares[j] += (w * w + x * x) + (y * y + z * z);
                }
            }
        } else {
            for (Index j = 0; j < block.columns; ++j) {
                double some[lanes] = {}, some_squares[lanes] = {};
                for (Index row = 0; row < block.rows; row += run) {
                    const Centred<T> piece = block.block(row, run, j, 1).transposed();
                    std::fill_n(buffer + piece.columns, lanes, T(0));
                    centred::copy(piece, buffer, 0);
                    for (Index i = 0; i < piece.columns; i += lanes) {
                        _Pragma("GCC unroll 1") for (Index lane = 0; lane < lanes; ++lane) {
                            const double x = buffer[i + lane];
                            some[lane] += x, some_squares[lane] += x * x;
                        }
                    }
                }
                for (Index lane = 0; lane < lanes; ++lane) sums[j] += some[lane], squares[j] += some_squares[lane];
            }
        }
        for (Index j = 0; j < block.columns; ++j) {
            out[2 * part * a.columns + column + j] += sums[j];
            out[(2 * part + 1) * a.columns + column + j] += squares[j];
        }
    });
}

}  // namespace fjlt
