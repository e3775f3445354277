#include <nanobind/stl/tuple.h>

#include <list>

#include "../search/ivf_search.hpp"
#include "../transform/program.hpp"
#include "rows.hpp"

namespace fjlt {

namespace {

using Codes = Packed<std::uint8_t, 2>;
using Blocks = Packed<const std::uint8_t, 3>;
using CentreArrays = std::tuple<Packed<const std::uint32_t, 2>, Flat<float>, Flat<float>>;

template <class T>
const T* optional_data(const Flat<T>& array, Index size, const char* complaint) {
    require(array.size() == 0 || Index(array.size()) == size, complaint);
    return array.size() ? array.data() : nullptr;
}

Frame as_frame(const Program& rotation, Index d, const Flat<double>& centre, double scale) {
    require(rotation.inputs() == rotation.outputs() && d <= rotation.inputs(), "the rotation does not match the rows");
    return {optional_data(centre, d, "the centre does not match the rows"), scale, rotation.inputs()};
}

Centres as_centres(const CentreArrays& arrays) {
    const auto& [words, stretches, squares] = arrays;
    const Index count = words.shape(0), length = 2 * words.shape(1);
    require(0 < count && count < 1 << 24 && length > 0 && length % Centres::run == 0 && has_shape(stretches, count) &&
                has_shape(squares, count),
            "the centres' arrays do not match");
    return {words.data(), stretches.data(), squares.data(), count, length};
}

StoppingRule as_rule(nb::handle given) {
    const auto field = [&](const char* name) { return nb::cast<float>(given.attr(name)); };
    StoppingRule rule;
    rule.patience = field("patience");
    rule.tie = field("tie");
    rule.cosine_margin = field("cosine_margin");
    rule.least_cosine = field("least_cosine");
    rule.unlike = field("unlike");
    rule.certainty = field("certainty");
    rule.deviations = field("deviations");
    rule.misses = field("misses");
    require(rule.patience >= 0 && 0 <= rule.deviations && rule.deviations <= 10, "the rule is out of range");
    return rule;
}

Levels make_levels(Index d, int bits, Flat<float> curve) {
    require(curve.size() == 2 * Levels::lines, "the curve needs a slope and an intercept for each line");
    return {d, bits, curve.data()};
}

// Calls use(first row, count, rotated rows) for tiles that stay in cache.
void rotate_tiles(const Program& rotation, const Rows& rows, const Frame& frame, int threads,
                  const std::function<void(Index, Index, float*)>& use) {
    ReleasedGil released;
    const Index length = frame.length, tile = length > 4096 ? 1 : 16 * ceil_div(256, length);
    const Threads workers = interruptible(threads).limited_by(2 * rows.count * length);
    const bool as_they_are = !frame.centre && !rows.weights && frame.scale == 1 && rows.d == length &&
                             rows.row_step == 4 * length && rows.holds_packed_floats(0);
    parallel_ranges(
        rows.count, tile * ceil_div(entries_per_thread / 2, tile * length), workers, [&](Index begin, Index end, int) {
            const std::unique_ptr<float[]> memory(new float[tile * length + cache_line]);
            float* buffer = memory.get() + -reinterpret_cast<std::uintptr_t>(memory.get()) % cache_line / sizeof(float);
            for (Index first = begin; first < end; first += tile) {
                const Index count = std::min(tile, end - first);
                for (Index i = 0; i < count && !as_they_are; ++i) frame.place(rows, first + i, buffer + i * length);
                map_rows(rotation, as_they_are ? reinterpret_cast<const float*>(rows.entry(first, 0)) : buffer, buffer,
                         count);
                use(first, count, buffer);
            }
        });
}

void rotate_rows(const Program& rotation, nb::handle input, Flat<double> centre, double scale, Packed<float, 2> out,
                 int threads) {
    HeldArrays held;
    const Rows rows = held.dense_rows(input);
    const Frame frame = as_frame(rotation, rows.d, centre, scale);
    require(has_shape(out, rows.count, frame.length), "the output does not match the rows");
    rotate_tiles(rotation, rows, frame, threads, [&](Index first, Index count, float* rotated) {
        std::copy_n(rotated, count * frame.length, out.data() + first * frame.length);
    });
}

void quantize_rows(const Program& rotation, const Levels& levels, nb::handle input, Flat<double> centre, Codes codes,
                   int threads) {
    const Buffer data(input, false);
    const Rows rows = Rows::of(data);
    const Frame frame = as_frame(rotation, rows.d, centre, 1);
    require(levels.d == frame.length && has_shape(codes, rows.count, levels.code_bytes()),
            "the codes do not match the rows");
    rotate_tiles(rotation, rows, frame, threads, [&](Index first, Index count, float* rotated) {
        for (Index i = 0; i < count; ++i) {
            rows.prefetch(std::min(first + count + i, rows.count - 1), 0, std::min<Index>(rows.d, 4096));
            levels.encode(rotated + i * levels.d, codes.data() + (first + i) * levels.code_bytes());
        }
    });
}

void decode_rows(const Levels& levels, Packed<const std::uint8_t, 2> codes, Packed<float, 2> out, int threads) {
    const Index count = codes.shape(0);
    require(has_shape(codes, count, levels.code_bytes()) && has_shape(out, count, levels.d),
            "the output does not match the codes");
    ReleasedGil released;
    parallel_ranges(count, entries_per_thread / levels.d, interruptible(threads), [&](Index begin, Index end, int) {
        for (Index row = begin; row < end; ++row) {
            const std::uint8_t* code = codes.data() + row * levels.code_bytes();
            levels.decode(code, 1, code + levels.plane_bytes, out.data() + row * levels.d);
        }
    });
}

void assign_cells(CentreArrays arrays, Packed<const float, 3> basis, Packed<const float, 3> projected,
                  Flat<float> biases, Packed<const float, 2> points, Packed<std::int32_t, 1> cells, int threads) {
    const Centres centres = as_centres(arrays);
    const Index count = cells.size(), panels = ceil_div(centres.count, Panels::columns),
                depth = basis.shape(0) * Panels::columns;
    require(depth > 0 && has_shape(basis, basis.shape(0), centres.length, Panels::columns) &&
                has_shape(projected, panels, depth, Panels::columns) && has_shape(biases, panels * Panels::columns) &&
                has_shape(points, count, centres.length),
            "the projections do not match the centres and the points");
    ReleasedGil released;
    const Threads workers = interruptible(threads).limited_by(count * centres.length * 8);
    std::vector<Router> routers(workers.count, Router(centres, {basis.data(), Index(basis.shape(0)), centres.length},
                                                      {projected.data(), panels, depth}, biases.data()));
    parallel_ranges(count, Router::tile, workers, [&](Index begin, Index end, int thread) {
        routers[thread].assign(points.data() + begin * centres.length, end - begin, cells.data() + begin);
    });
}

// Overwrites the points.
void encode_in_cells(CentreArrays arrays, const Levels& levels, Packed<float, 2> points, Flat<std::int32_t> cells,
                     Codes codes, Packed<float, 2> terms, int threads) {
    const Centres centres = as_centres(arrays);
    const Index count = cells.size();
    require(levels.d == centres.length && has_shape(points, count, levels.d) &&
                has_shape(codes, count, levels.code_bytes()) && has_shape(terms, count, 2),
            "the codes do not match the points");
    ReleasedGil released;
    parallel_ranges(count, entries_per_thread / 2 / levels.d, interruptible(threads), [&](Index begin, Index end, int) {
        for (Index row = begin; row < end; ++row) {
            const Index cell = cells.data()[row];
            require(0 <= cell && cell < centres.count, "a cell is out of range");
            subtract_centre(centres, cell, points.data() + row * levels.d, terms.data()[2 * row],
                            terms.data()[2 * row + 1]);
            levels.encode(points.data() + row * levels.d, codes.data() + row * levels.code_bytes());
        }
    });
}

// Holds the arrays of one run of inverted lists. They are checked and measured once, however many files share them.
struct HeldLists {
    HeldLists(Blocks blocks, Flat<float> offsets, Flat<float> slopes, Flat<std::uint32_t> points, Flat<Index> starts,
              Packed<const std::uint8_t, 2> refinements)
        : arrays(blocks, offsets, slopes, points, starts, refinements),
          lists{blocks.data(), refinements.data(), offsets.data(),          slopes.data(),
                points.data(), starts.data(),      Index(starts.size()) - 1},
          sign_bytes(blocks.shape(1)),
          refinement_bytes(refinements.shape(1)) {
        const Index size = points.size(), padded = ceil_div(size, block_points) * block_points;
        require(has_shape(blocks, padded / block_points, sign_bytes, block_points) && has_shape(offsets, padded) &&
                    has_shape(slopes, padded) && has_shape(refinements, size, refinement_bytes),
                "the arrays of the inverted lists do not match");
        require(lists.cells > 0 && lists.starts[0] == 0 && lists.starts[lists.cells] == size &&
                    std::is_sorted(lists.starts, lists.starts + lists.cells + 1),
                "a cell is out of range");
        if (size) end = Index(*std::max_element(lists.points, lists.points + size)) + 1;
        shapes = CellShapes(lists, 8 * sign_bytes);
    }

    std::tuple<Blocks, Flat<float>, Flat<float>, Flat<std::uint32_t>, Flat<Index>, Packed<const std::uint8_t, 2>>
        arrays;
    InvertedLists lists;
    Index sign_bytes, refinement_bytes, end = 0;  // the last is beyond all its points
    CellShapes shapes;
};

// Holds the arrays of an InvertedFile, whose sizes it checks once.
class HeldFile {
  public:
    HeldFile(nb::handle rotation, const Levels& levels, std::string_view metric, Flat<double> centre, double scale,
             CentreArrays centres, nb::tuple runs, nb::list parts)
        : rotation_(nb::borrow(rotation)), runs_(runs), centre_(centre), centres_(centres) {
        const Program* program = nb::cast<const Program*>(rotation);
        require(program && runs.size() < 256, "the index's parts do not match");
        file_.d = centre.size();
        file_.metric = metric_named(metric);
        require(file_.metric == Metric::euclidean || file_.metric == Metric::cosine || file_.metric == Metric::inner,
                "an inverted file cannot serve this metric");
        file_.frame = as_frame(*program, file_.d, centre, scale);
        file_.rotate = [program](float* rows, Index count) { map_rows(*program, rows, rows, count); };
        file_.centres = as_centres(centres), file_.shapes = CellShapes(file_.centres.count);
        require(file_.d > 0 && file_.centres.length == file_.frame.length && levels.d == file_.frame.length,
                "the centres do not match the rotation");
        Index points = 0;
        for (nb::handle part : parts) {
            const Rows rows = parts_.dense_rows(part);
            require(rows.d == file_.d, "the rows do not match the centre");
            file_.parts.push_back(rows), file_.firsts.push_back(points);
            points += rows.count;
        }
        if (file_.parts.empty()) file_.levels = levels, points = Index(1) << 32;
        for (nb::handle object : runs) {
            const HeldLists* run = nb::cast<const HeldLists*>(object);
            require(run && run->sign_bytes == levels.plane_bytes && run->lists.cells <= file_.centres.count &&
                        run->refinement_bytes == (file_.levels ? levels.code_bytes() - levels.plane_bytes : 0),
                    "the inverted lists do not match the centres");
            require(run->end <= points, "a point is out of range");
            file_.runs.push_back(run->lists), file_.shapes.include(run->shapes);
        }
    }

    HeldFile(const HeldFile&) = delete;

    bool search(nb::handle input, nb::handle rule, nb::handle hidden, nb::handle distances, nb::handle points,
                nb::handle work, int threads) const {
        const Buffer data(input, false), found(distances, true);
        const Rows queries = Rows::of(data);
        require(queries.d == file_.d && found.axes == 2 && found.shape[1] > 0, "the queries do not match the index");
        const Index n = found.shape[1];
        std::list<Buffer> held;
        auto table = [&](nb::handle array, Element element, Index bytes, Index columns) -> char* {
            if (array.is_none()) return nullptr;
            const Buffer& out = held.emplace_back(array, true);
            require(out.element == element && out.axes == 2 && out.shape[0] == queries.count &&
                        out.shape[1] == columns && (columns == 1 || out.strides[1] == bytes) &&
                        (queries.count <= 1 || out.strides[0] == columns * bytes) &&
                        reinterpret_cast<std::uintptr_t>(out.data) % bytes == 0,
                    "the results do not match the queries");
            return out.data;
        };
        const IvfResults results{{reinterpret_cast<double*>(table(distances, Element::f64, 8, n)),
                                  reinterpret_cast<Index*>(table(points, Element::i64, 8, n)), n},
                                 reinterpret_cast<IvfWork*>(table(work, Element::i64, 8, 3))};
        require(results.nearest.points, "the results do not match the queries");
        HeldArrays hidden_arrays;
        const IvfRequest request{as_rule(rule), n, hidden_arrays.hidden(hidden)};
        ReleasedGil released;
        return search_inverted_file(file_, request, queries, results, interruptible(threads));
    }

  private:
    nb::object rotation_, runs_;
    Flat<double> centre_;
    CentreArrays centres_;
    HeldArrays parts_;
    InvertedFile file_;
};

}  // namespace

void bind_codes(nb::module_& module) {
    const nb::arg any;
    const auto optional = nb::arg().none();
    nb::class_<Levels>(module, "Levels").def("__init__", [](Levels* self, Index d, int bits, Flat<float> curve) {
        new (self) Levels(make_levels(d, bits, curve));
    });
    module.def("rotate_rows", rotate_rows, any, any, exact, any, exact, any);
    module.def("quantize_rows", quantize_rows, any, any, any, exact, exact, any);
    module.def("decode_rows", decode_rows, any, exact, exact, any);
    module.def("assign_cells", assign_cells, exact, exact, exact, exact, exact, exact, any);
    module.def("encode_in_cells", encode_in_cells, exact, any, exact, exact, exact, exact, any);
    nb::class_<HeldLists>(module, "InvertedLists")
        .def(nb::init<Blocks, Flat<float>, Flat<float>, Flat<std::uint32_t>, Flat<Index>,
                      Packed<const std::uint8_t, 2>>());
    nb::class_<HeldFile>(module, "InvertedFile")
        .def(nb::init<nb::handle, const Levels&, std::string_view, Flat<double>, double, CentreArrays, nb::tuple,
                      nb::list>())
        .def("search", &HeldFile::search, any, any, optional, any, any, optional, any);
}

}  // namespace fjlt
