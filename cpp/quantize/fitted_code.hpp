// Turns rows into fitted codes, and codes into coordinates. fjlt.quantize.fitted defines the method and the layout.
#pragma once

#include "../distance/rows.hpp"
#include "../linalg/centred_products.hpp"
#include "trellis.hpp"

namespace fjlt {

// A positive number in 16 bits: a float32 without its sign, with a shorter exponent that starts at 2^Lowest.
template <int Mantissa, int Lowest>
struct ShortFloat {
    static constexpr int dropped = 23 - Mantissa;
    static constexpr std::int64_t first = std::int64_t(127 + Lowest) << 23;

    static float value(std::uint32_t code) {
        const std::uint32_t word = (code << dropped) + std::uint32_t(first);
        return read_unaligned<float>(reinterpret_cast<const char*>(&word));
    }

    // The nearest code whose lowest `unused` bits are zero.
    static std::uint32_t code(float value, int unused = 0) {
        const std::int64_t word = read_unaligned<std::int32_t>(reinterpret_cast<const char*>(&value));
        const std::int64_t half = std::int64_t(1) << (dropped + unused - 1);
        const std::int64_t nearest = std::max<std::int64_t>(word - first + half, 0) >> (dropped + unused);
        return std::uint32_t(std::min<std::int64_t>(nearest, 0xffff >> unused)) << unused;
    }
};

using ScaleFloat = ShortFloat<10, -20>;
using OffsetFloat = ShortFloat<11, -16>;

// What a code holds beside its nibbles. `offset` stands for the squared length of all but the exact coordinates.
struct CodeScale {
    double scale, offset;
};

// For each coded coordinate.
struct CoordinateScales {
    std::vector<float> deviations;  // over the rows that were fitted
    std::vector<float> gains;       // from a level to the unbiased estimate
    std::vector<float> reaches;     // in deviations: beyond this, a finely coded coordinate would be cut short
};

class FittedCode {
  public:
    // `axes` has d rows, with a column for each exact coordinate and then for each of the trellis.
    FittedCode(Trellis trellis, Index d, Index exact, const float* axes, CoordinateScales scales, bool has_offset,
               double alignment)
        : trellis(std::move(trellis)),
          d(d),
          exact(exact),
          coded(this->trellis.coordinates),
          has_offset(has_offset),
          scales(std::move(scales)),
          alignment_(alignment),
          axes_(axes, axes + d * (exact + coded)) {
        for (Index axis = 0; axis < exact; ++axis)
            for (Index j = 0; j < d; ++j) exact_axes_.push_back(axes[j * (exact + coded) + axis]);
    }

    Index code_bytes() const { return factors_at() + (has_offset ? 3 : 2); }

    float exact_coordinate(const std::uint8_t* code, Index axis) const {
        return read_unaligned<float>(reinterpret_cast<const char*>(code) + trellis.code_bytes() + 4 * axis);
    }

    FJLT_INLINE CodeScale factors(const std::uint8_t* code) const {
        const std::uint8_t* own = code + factors_at();
        const auto last = read_unaligned<std::uint16_t>(reinterpret_cast<const char*>(own) + has_offset);
        if (!has_offset) return {ScaleFloat::value(last), 0};
        const double scale = ScaleFloat::value(std::uint32_t(own[0]) << 8);
        return {scale, scale * scale * OffsetFloat::value(last)};
    }

    // Writes each row's coordinates, and the squared length of all but the exact ones.
    void project(const Rows& rows, const Frame& frame, float* coordinates, double* squares,
                 const Threads& threads) const {
        for_each_tile(rows, frame, threads, [&](Index first, Index count, Room& room) {
            std::copy_n(room.coordinates.data(), count * (exact + coded), coordinates + first * (exact + coded));
            std::copy_n(room.squares.data(), count, squares + first);
        });
    }

    // A row's loss is the squared error of its code. It is not finite if no code can hold the row.
    void encode(const Rows& rows, const Frame& frame, std::uint8_t* codes, double* losses,
                const Threads& threads) const {
        for_each_tile(rows, frame, threads, [&](Index first, Index count, Room& room) {
            for (Index row = 0; row < count; row += together)
                encode_together(room, row, std::min(together, count - row), codes + (first + row) * code_bytes(),
                                losses + first + row);
        });
    }

    // Returns the offset.
    double decode(const std::uint8_t* code, float* __restrict coordinates) const {
        for (Index axis = 0; axis < exact; ++axis) coordinates[axis] = exact_coordinate(code, axis);
        trellis.decode(code, coordinates + exact);
        const CodeScale found = factors(code);
        for (Index i = 0; i < coded; ++i) coordinates[exact + i] *= scales.gains[i] * float(found.scale);
        return found.offset;
    }

    const Trellis trellis;
    const Index d, exact, coded;
    const bool has_offset;
    const CoordinateScales scales;

  private:
    static constexpr Index tile_rows = 192, together = Trellis::rows_together;
    // The offset over the squared scale must fit an OffsetFloat, even if a row lies along the dropped axes.
    static constexpr double most_length_over_scale = 128;
    static constexpr double greatest_scale = 0x1p43;

    // One thread's memory.
    struct Room {
        explicit Room(const FittedCode& code, Index rows)
            : points(rows * code.d),
              coordinates(rows * (code.exact + code.coded)),
              scaled(together * code.coded),
              levels(code.coded),
              paths(code.trellis.scratch_floats()),
              squares(rows),
              spare_code(code.code_bytes()),
              product(centred::Blocking(Centred<float>{nullptr, tile_rows, code.d, code.d, 1}),
                      centred::block_columns) {}

        std::vector<float> points, coordinates, scaled, levels, paths;
        std::vector<double> squares;
        std::vector<std::uint8_t> spare_code;
        centred::BlockProduct<float> product;
    };

    Index factors_at() const { return trellis.code_bytes() + 4 * exact; }

    // In double precision, and in an order that no instruction set changes.
    FJLT_OUTLINE static double dot(const float* a, const float* b, Index length) {
        constexpr int classes = 16;
        double sums[classes] = {}, total = 0;
        Index at = 0;
        for (; at + classes <= length; at += classes)
            for (int i = 0; i < classes; ++i) sums[i] += double(a[at + i]) * b[at + i];
        for (; at < length; ++at) total += double(a[at]) * b[at];
        for (double sum : sums) total += sum;
        return total;
    }

    void for_each_tile(const Rows& rows, const Frame& frame, Threads threads,
                       Callback<void(Index, Index, Room&)> use) const {
        threads = threads.limited_by(rows.count * d * ceil_div(exact + coded + 1, 32));
        std::vector<std::optional<Room>> rooms(threads.count);
        parallel_ranges(rows.count, tile_rows, threads, [&](Index begin, Index end, int thread) {
            if (!rooms[thread]) rooms[thread].emplace(*this, std::min(tile_rows, rows.count));
            project_tile(rows, frame, begin, end - begin, *rooms[thread]);
            use(begin, end - begin, *rooms[thread]);
        });
    }

    // The core's own product rounds a row alike in every batch, which BLAS does not.
    void project_tile(const Rows& rows, const Frame& frame, Index first, Index count, Room& room) const {
        const Index all = exact + coded;
        for (Index row = 0; row < count; ++row) {
            float* point = &room.points[row * d];
            frame.place(rows, first + row, point);
            // An exact coordinate can dwarf the others, so it is taken out before they are measured.
            for (Index axis = 0; axis < exact; ++axis) {
                const float* direction = &exact_axes_[axis * d];
                const double along = dot(point, direction, d);
                for (Index j = 0; j < d; ++j) point[j] = float(point[j] - along * direction[j]);
                room.coordinates[row * all + axis] = float(along);
            }
            // A row with no direction stands for a unit vector at right angles to all others.
            const double beyond = rows.weight(first + row) == 0 ? frame.scale * frame.scale : 0;
            room.squares[row] = dot(point, point, d) + beyond;
        }
        const Centred<float> points{room.points.data(), count, d, d, 1}, axes{axes_.data(), d, all, all, 1};
        for (Index column = exact; column < all; column += centred::block_columns) {
            const Centred<float> part = room.product(points, axes.block(0, d, column, centred::block_columns));
            centred::copy(part, &room.coordinates[column], all);
        }
    }

    float nearest_scale(double scale) const {
        return ScaleFloat::value(ScaleFloat::code(float(scale), has_offset ? 8 : 0));
    }

    // Brings a row's coordinates to the size for which the levels were made, and returns their scale.
    float normalise(const float* coordinates, double squares, float* __restrict scaled) const {
        for (Index i = 0; i < coded; ++i) scaled[i] = coordinates[i] / scales.deviations[i];
        double wanted = std::sqrt(dot(scaled, scaled, coded) / double(std::max<Index>(coded, 1)));
        for (Index i = 0; i < coded && scales.reaches[i] > 0; ++i)
            wanted = std::max<double>(wanted, std::abs(scaled[i]) / scales.reaches[i]);
        wanted = std::max(wanted, std::sqrt(squares) / most_length_over_scale);
        if (!(wanted <= greatest_scale)) return NAN;
        const float scale = nearest_scale(wanted);
        for (Index i = 0; i < coded; ++i) scaled[i] /= scale;
        return scale;
    }

    void encode_together(Room& room, Index first, Index count, std::uint8_t* codes, double* losses) const {
        const auto coordinates = [&](Index row) { return room.coordinates.data() + (first + row) * (exact + coded); };
        float found[together];
        std::uint8_t* places[together];
        std::fill_n(places, together, room.spare_code.data());
        for (Index row = 0; row < count; ++row) {
            places[row] = codes + row * code_bytes();
            float* scaled = room.scaled.data() + row * coded;
            found[row] = normalise(coordinates(row) + exact, room.squares[first + row], scaled);
        }
        trellis.encode(room.scaled.data(), coded, room.paths.data(), places);
        for (Index row = 0; row < count; ++row)
            losses[row] = finish(coordinates(row), room.squares[first + row], found[row], room, places[row]);
    }

    // Writes what follows the nibbles, and returns the loss.
    double finish(const float* coordinates, double squares, float first_scale, Room& room, std::uint8_t* code) const {
        float* levels = room.levels.data();
        trellis.decode(code, levels);
        for (Index i = 0; i < coded; ++i) levels[i] *= scales.gains[i];
        const float* kept = coordinates + exact;
        const double kept_squares = dot(kept, kept, coded), product = dot(kept, levels, coded);
        // RaBitQ's factor, which puts the error at right angles to the row. Near zero it would only stretch noise.
        const bool is_stable = product > 0 && kept_squares < 2 * product * first_scale;
        const double scale = nearest_scale(is_stable ? kept_squares / product : first_scale);
        // What the factor's rounding leaves along the row is mostly shared by the row's neighbours.
        const double offset = squares - 2 * alignment_ * (kept_squares - scale * product);

        std::uint8_t* to = code + trellis.code_bytes();
        to = std::copy_n(reinterpret_cast<const std::uint8_t*>(coordinates), 4 * exact, to);
        const std::uint32_t scale_code = ScaleFloat::code(float(scale));
        if (has_offset) *to++ = std::uint8_t(scale_code >> 8);
        const std::uint32_t last = has_offset ? OffsetFloat::code(float(offset / (scale * scale))) : scale_code;
        to[0] = std::uint8_t(last);
        to[1] = std::uint8_t(last >> 8);

        if (std::isnan(first_scale)) return INFINITY;
        return squares - 2 * scale * product + scale * scale * dot(levels, levels, coded);
    }

    double alignment_;
    std::vector<float> axes_, exact_axes_;
};

}  // namespace fjlt
