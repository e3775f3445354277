// The n nearest points that a query has met. Of points equally near, those of lower number win.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "../base/simd.hpp"

namespace fjlt {

struct Neighbour {
    double distance;
    Index point;
    std::uint32_t cell = 0;  // for an inverted file

    bool operator<(const Neighbour& other) const {
        return distance != other.distance ? distance < other.distance : point < other.point;
    }
};

// For each query, n distances in rising order and their points. An empty place has an infinite distance.
template <class Id>
struct Results {
    double* distances;
    Id* points;
    Index n;

    double farthest(Index query) const { return distances[query * n + n - 1]; }

    void clear(Index query) const {
        std::fill_n(distances + query * n, n, INFINITY);
        std::fill_n(points + query * n, n, Id(-1));
    }
};

class TopN {
  public:
    // No point beyond `limit` is taken.
    explicit TopN(Index n, double limit = INFINITY) : n_(n), first_limit_(limit), limit_(limit) {}

    // The distance beyond which an offer is in vain.
    double limit() const { return limit_; }
    bool full() const { return Index(found_.size()) == n_; }
    const std::vector<Neighbour>& unordered() const { return found_; }

    // Returns whether the point is now among the nearest.
    FJLT_INLINE bool offer(const Neighbour& neighbour) { return neighbour.distance <= limit_ && insert(neighbour); }

    // Joins these points with those that the query has in `results`, and starts afresh.
    template <class Id>
    FJLT_OUTLINE void merge_into(const Results<Id>& results, Index query) {
        double* distances = results.distances + query * results.n;
        Id* points = results.points + query * results.n;
        std::sort(found_.begin(), found_.end());
        Index old = std::lower_bound(distances, distances + results.n, double(INFINITY)) - distances;
        // From the back, so that no old entry is overwritten before it has moved.
        while (!found_.empty()) {
            const Index place = old + Index(found_.size()) - 1;
            Neighbour last = found_.back();
            if (old > 0 && last < Neighbour{distances[old - 1], Index(points[old - 1])}) {
                --old;
                last = {distances[old], Index(points[old])};
            } else {
                found_.pop_back();
            }
            if (place >= results.n) continue;
            distances[place] = last.distance;
            points[place] = Id(last.point);
        }
        limit_ = first_limit_;
    }

    template <class Id>
    void write(const Results<Id>& results, Index query) {
        results.clear(query);
        merge_into(results, query);
    }

  private:
    // Once full, `found_` is a heap with the farthest first.
    FJLT_OUTLINE bool insert(const Neighbour& neighbour) {
        if (full()) {
            if (!(neighbour < found_.front())) return false;
            std::pop_heap(found_.begin(), found_.end());
            found_.back() = neighbour;
            std::push_heap(found_.begin(), found_.end());
        } else {
            if (found_.empty()) found_.reserve(std::min(n_, usual_size));
            found_.push_back(neighbour);
            if (!full()) return true;
            std::make_heap(found_.begin(), found_.end());
        }
        limit_ = found_.front().distance;
        return true;
    }

    static constexpr Index usual_size = 32;

    Index n_;
    double first_limit_, limit_;
    std::vector<Neighbour> found_;
};

// Points that a search must not return: those flagged, and those listed. The flags may end before the points do.
struct Hidden {
    const std::uint8_t* flags = nullptr;
    Index flagged = 0;
    const Index* list = nullptr;  // rising
    Index listed = 0;

    bool any() const { return flagged || listed; }
    bool holds(Index point) const {
        return (point < flagged && flags[point]) || std::binary_search(list, list + listed, point);
    }
};

}  // namespace fjlt
