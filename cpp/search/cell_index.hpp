// What a search by cells is given, and what it gives.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "centres.hpp"
#include "levels.hpp"
#include "rows.hpp"
#include "scan.hpp"

namespace fjlt {

// The codes of some points, sorted by cell. `offsets` and `slopes` fill whole blocks.
struct Segment {
    const std::uint8_t *blocks, *refinements;
    const float *offsets, *slopes;
    const std::uint32_t* points;
    const Index* starts;
};

enum class Metric { euclidean, cosine, inner };

struct CellIndex {
    Index d;
    Metric metric;
    Frame frame;
    std::function<void(float*, Index)> rotate;
    Centres centres;
    const float* radii;
    std::vector<Segment> segments;
    std::vector<Rows> parts;       // the points, in order; none if only their codes are kept
    std::optional<Levels> levels;  // of those codes
};

struct CellRule {
    float reach, patience;  // a cell is visited up to a score of max(reach, patience * the neighbours' greatest)
    float deviations;       // no point is ranked whose estimate is this far beyond the n-th distance
    float misses;           // the mean chance of losing a neighbour to its estimate
    Index n;
    Hidden hidden;
};

// For each query: n squared distances, points, and scores of their cells; the points scanned and ranked.
struct CellResults {
    double* distances;
    Index* points;
    float* scores;  // may be null, as may `work`
    Index* work;
};

}  // namespace fjlt
