#include "../quantize/code_scan.hpp"

#include "rows.hpp"

namespace fjlt {

namespace {

using Codes = Packed<std::uint8_t, 2>;
using ReadCodes = Packed<const std::uint8_t, 2>;
using TrellisLevels = Packed<const float, 3>;

Trellis as_trellis(const Flat<Index>& widths, const TrellisLevels& levels) {
    require(has_shape(levels, levels.shape(0), 2, nibble_values), "each coordinate needs two rows of 16 levels");
    return {widths.data(), Index(widths.size()), levels.data(), Index(levels.shape(0))};
}

void make_fitted_code(FittedCode* self, Flat<Index> widths, TrellisLevels levels, Packed<const float, 2> axes,
                      Flat<float> deviations, Flat<float> gains, Flat<float> reaches, bool has_offset,
                      double alignment) {
    const Index coded = levels.shape(0), d = axes.shape(0), exact = Index(axes.shape(1)) - coded;
    require(d > 0 && exact >= 0, "the axes do not match the trellis");
    const auto copied = [&](const Flat<float>& values) {
        require(has_shape(values, coded), "each coded coordinate needs a deviation, a gain and a reach");
        return std::vector<float>(values.data(), values.data() + coded);
    };
    CoordinateScales scales{copied(deviations), copied(gains), copied(reaches)};
    new (self) FittedCode(as_trellis(widths, levels), d, exact, axes.data(), std::move(scales), has_offset, alignment);
}

Frame as_frame(const FittedCode& code, const Rows& rows, const Flat<double>& centre, double scale) {
    require(rows.d == code.d && has_shape(centre, code.d), "the rows and the centre do not match the axes");
    return {centre.data(), scale, code.d};
}

void project(const FittedCode& code, nb::handle arrays, Flat<double> centre, double scale, Packed<float, 2> coordinates,
             Packed<double, 1> squares, int threads) {
    HeldArrays held;
    const Rows rows = held.dense_rows(arrays);
    const Frame frame = as_frame(code, rows, centre, scale);
    require(has_shape(coordinates, rows.count, code.exact + code.coded) && has_shape(squares, rows.count),
            "the output does not match the rows");
    ReleasedGil released;
    code.project(rows, frame, coordinates.data(), squares.data(), interruptible(threads));
}

void encode(const FittedCode& code, nb::handle arrays, Flat<double> centre, double scale, Codes codes,
            Packed<double, 1> losses, int threads) {
    HeldArrays held;
    const Rows rows = held.dense_rows(arrays);
    const Frame frame = as_frame(code, rows, centre, scale);
    require(has_shape(codes, rows.count, code.code_bytes()) && has_shape(losses, rows.count),
            "the codes do not match the rows");
    ReleasedGil released;
    code.encode(rows, frame, codes.data(), losses.data(), interruptible(threads));
}

void decode(const FittedCode& code, ReadCodes codes, Packed<float, 2> coordinates, Packed<double, 1> offsets,
            int threads) {
    const Index count = codes.shape(0), length = code.exact + code.coded, size = code.code_bytes();
    require(has_shape(codes, count, size) && has_shape(coordinates, count, length) && has_shape(offsets, count),
            "the output does not match the codes");
    ReleasedGil released;
    const Threads workers = interruptible(threads).limited_by(count * length);
    parallel_ranges(count, entries_per_thread / size, workers, [&](Index begin, Index end, int) {
        for (Index row = begin; row < end; ++row)
            offsets.data()[row] = code.decode(codes.data() + row * size, coordinates.data() + row * length);
    });
}

void trellis_paths(Flat<Index> widths, TrellisLevels levels, Packed<const float, 2> rows, Codes codes) {
    constexpr Index together = Trellis::rows_together;
    const Trellis trellis = as_trellis(widths, levels);
    const Index count = rows.shape(0);
    require(count % together == 0, "the rows must come in fours");
    require(has_shape(rows, count, trellis.coordinates) && has_shape(codes, count, trellis.code_bytes()),
            "the rows and codes do not match the trellis");
    std::vector<float> scratch(trellis.scratch_floats());
    for (Index first = 0; first < count; first += together) {
        std::uint8_t* places[together];
        for (Index row = 0; row < together; ++row) places[row] = codes.data() + (first + row) * trellis.code_bytes();
        trellis.encode(rows.data() + first * trellis.coordinates, trellis.coordinates, scratch.data(), places);
    }
}

// `distances` and `points` hold what was found among the codes before number `first`.
template <class Reader>
void scan(const Reader& reader, Packed<const double, 2> queries, Flat<double> own_terms, ReadCodes codes, Index first,
          Packed<double, 2> distances, Packed<Index, 2> points, int threads) {
    const Index count = queries.shape(0), rows = codes.shape(0);
    require(has_shape(queries, count, reader.query_length()) && has_shape(own_terms, count) &&
                has_shape(codes, rows, reader.code_bytes()),
            "the queries and codes do not match the quantizer");
    const auto is_finite = [](double value) { return std::abs(value) < 1e150; };
    require(std::all_of(queries.data(), queries.data() + queries.size(), is_finite), "the queries are too large");
    const ScanRequest request{Metric::euclidean, count, rows, first, {}, as_results(distances, points, count)};
    ReleasedGil released;
    scan_codes(reader, request, queries.data(), own_terms.data(), codes.data(), interruptible(threads));
}

void make_plain_reader(PlainReader* self, Index d, int bits, Flat<double> levels, bool inner) {
    require(d > 0 && 1 <= bits && bits <= 8 && has_shape(levels, 1 << bits), "each pattern of bits needs a level");
    new (self) PlainReader(d, bits, levels.data(), inner);
}

}  // namespace

void bind_code_scan(nb::module_& module) {
    const nb::arg any;
    nb::class_<FittedCode>(module, "FittedCode")
        .def("__init__", make_fitted_code)
        .def("project", project, any, exact, any, exact, exact, any)
        .def("encode", encode, any, exact, any, exact, exact, any)
        .def("decode", decode, exact, exact, exact, any);
    nb::class_<FittedReader>(module, "FittedReader")
        .def(nb::init<const FittedCode&>(), nb::keep_alive<1, 2>())
        .def("scan", scan<FittedReader>, exact, exact, exact, any, exact, exact, any);
    nb::class_<PlainReader>(module, "PlainReader")
        .def("__init__", make_plain_reader)
        .def("scan", scan<PlainReader>, exact, exact, exact, any, exact, exact, any);
    module.def("trellis_paths", trellis_paths, exact, exact, exact, exact);
}

}  // namespace fjlt
