// An inverted file of RaBitQ codes: what its search is given, and what it gives. fjlt.neighbors.ivf explains it.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "../distance/computer.hpp"
#include "../distance/top_n.hpp"
#include "centres.hpp"
#include "levels.hpp"
#include "scan.hpp"
#include "select.hpp"

namespace fjlt {

// The codes of some points, sorted by cell. `offsets` and `slopes` fill whole blocks.
struct InvertedLists {
    const std::uint8_t *blocks, *refinements;
    const float *offsets, *slopes;
    const std::uint32_t* points;
    const Index* starts;
    Index cells;  // later cells are empty here

    Index start(Index cell) const { return starts[std::min(cell, cells)]; }
};

// For each cell: the number of its points, their mean distance from its centre, and the greatest.
struct CellShapes {
    std::vector<Index> sizes;
    std::vector<float> radii, extents;  // padded to whole vectors
    std::vector<Index> empty;           // the cells that have no points

    explicit CellShapes(Index cells = 0)
        : sizes(cells), radii(ivf::in_whole_vectors(cells)), extents(ivf::in_whole_vectors(cells)) {
        list_empty_cells();
    }

    // A slope is |z|² / |z|₁, and for a rotated z of that length |z|₁ is near |z| sqrt(2 length / pi). It strays by
    // sqrt((pi - 3) / (2 length)) of itself, which is under 5%; an extent allows twice that.
    CellShapes(const InvertedLists& lists, Index length) : CellShapes(lists.cells) {
        const float to_distance = std::sqrt(0.63662f * float(length)), allowance = 1.1f;
        for (Index cell = 0; cell < lists.cells; ++cell) {
            double sum = 0;
            float greatest = 0;
            for (Index at = lists.starts[cell]; at < lists.starts[cell + 1]; ++at)
                sum += lists.slopes[at], greatest = std::max(greatest, lists.slopes[at]);
            sizes[cell] = lists.starts[cell + 1] - lists.starts[cell];
            radii[cell] = float(sum / double(std::max<Index>(sizes[cell], 1))) * to_distance;
            extents[cell] = greatest * to_distance * allowance;
        }
        list_empty_cells();
    }

    void include(const CellShapes& more) {
        for (std::size_t cell = 0; cell < more.sizes.size(); ++cell) {
            if (more.sizes[cell] == 0) continue;
            sizes[cell] += more.sizes[cell];
            radii[cell] += (more.radii[cell] - radii[cell]) * (float(more.sizes[cell]) / float(sizes[cell]));
            extents[cell] = std::max(extents[cell], more.extents[cell]);
        }
        list_empty_cells();
    }

  private:
    void list_empty_cells() {
        empty.clear();
        for (std::size_t cell = 0; cell < sizes.size(); ++cell)
            if (sizes[cell] == 0) empty.push_back(cell);
    }
};

struct InvertedFile {
    Index d;
    Metric metric;
    Frame frame;
    std::function<void(float*, Index)> rotate;
    Centres centres;
    std::vector<InvertedLists> runs;  // a cell's list is its stretch of each of these
    CellShapes shapes;
    std::vector<Rows> parts;       // the points, in order; none if only their codes are kept
    std::vector<Index> firsts;     // the number of each part's first point
    std::optional<Levels> levels;  // of those codes
};

// fjlt.neighbors.ivf.stopping sets these from the recall, and explains each.
struct StoppingRule {
    float patience, tie, cosine_margin, least_cosine, unlike, certainty;  // which cells to probe
    float deviations, misses;                                             // which points to rerank
};

struct IvfRequest {
    StoppingRule rule;
    Index n;
    Hidden hidden;
};

// What one query took: codes scanned, points reranked, and points whose estimate left them a chance.
struct IvfWork {
    Index scanned, reranked, candidates;
};

// For each query: n squared distances and points, and its work.
struct IvfResults {
    Results<Index> nearest;
    IvfWork* work;  // may be null
};

namespace ivf {

// A query in the frame of the codes. Distances there are squared; inner products are negated, are of a unit query,
// and leave out the frame's centre.
struct PlacedQuery {
    const double* given;              // as the metric weighs it
    const float *rotated, *products;  // the latter with each centre
    std::uint8_t* tables;
    const std::uint8_t* residuals;  // of the tables; null unless their rounding matters
    TableScale scale;
    float squared;  // its own length
    double unit, shift;

    float in_frame(double distance) const { return float((distance + shift) * unit); }
};

// The variance that signs leave in a product with a unit vector, for each unit of slope: 1 - 2 / pi.
constexpr float lost_by_signs = 0.3634f;

// A few roundings of float32, as a share of the squares that cancel in a distance.
constexpr float cancellation = 4e-6f;

}  // namespace ivf

}  // namespace fjlt
