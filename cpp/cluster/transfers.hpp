// Hartigan's transfers: a point goes to another cluster if that lowers the cost, given that both centres then move.
#pragma once

#include "points.hpp"

namespace fjlt::kmeans {

// Centres that follow their points, in the precision T. Distances are in the frame.
template <class T>
class DenseCentres {
  public:
    using Point = std::vector<T>;

    DenseCentres(const DensePoints& points, CentreRows centres)
        : points_(points),
          centres_(centres),
          length_(points.frame.length),
          placed_(centres.count * length_),
          origin_(length_),
          moved_(centres.count) {
        for (Index centre = 0; centre < centres.count; ++centre)
            for (Index i = 0; i < centres.d; ++i)
                placed_[centre * length_ + i] = T((centres[centre][i] - points.frame.centre[i]) * points.frame.scale);
        for (Index i = 0; i < centres.d; ++i) origin_[i] = T(points.frame.centre[i] * points.frame.scale);
    }

    void read(Index point, Point& to) const {
        to.resize(length_);
        points_.place(point, to.data());
    }

    double squared(const Point& point, Index centre) const {
        const T *x = point.data(), *c = &placed_[centre * length_];
        constexpr int chains = 4;
        Vec<T> sums[chains] = {};
        const auto add = [&](Index at, Vec<T>& sum) {
            const Vec<T> gap = load<Vec<T>>(x + at) - load<Vec<T>>(c + at);
            sum = multiply_add(gap, gap, sum);
        };
        Index at = 0;
        for (; at + chains * width<T> <= length_; at += chains * width<T>)
            for (int chain = 0; chain < chains; ++chain) add(at + chain * width<T>, sums[chain]);
        for (; at < length_; at += width<T>) add(at, sums[0]);
        return total_of<T>((sums[0] + sums[1]) + (sums[2] + sums[3]));
    }

    // Moves the centre by `share` of the way to the point, and then multiplies it by `stretch`.
    void move(Index centre, const Point& point, double share, double stretch) {
        T* c = &placed_[centre * length_];
        const T pull = T(share), growth = T(stretch - 1);
        for (Index at = 0; at < length_; at += width<T>) {
            Vec<T> value = load<Vec<T>>(c + at);
            value += pull * (load<Vec<T>>(&point[at]) - value);
            store(c + at, value + growth * (value + load<Vec<T>>(&origin_[at])));
        }
        moved_[centre] = true;
    }

    void write_back() {
        const double unit = 1 / points_.frame.scale;
        for (Index centre = 0; centre < centres_.count; ++centre)
            for (Index i = 0; i < (moved_[centre] ? centres_.d : 0); ++i)
                centres_[centre][i] = placed_[centre * length_ + i] * unit + points_.frame.centre[i];
    }

  private:
    const DensePoints& points_;
    CentreRows centres_;
    Index length_;
    std::vector<T> placed_, origin_;
    std::vector<bool> moved_;
};

// A centre is its row times a factor, so that a move changes only the columns of the point.
class SparseCentres {
  public:
    struct Point {
        Index number;
        double squared_length;
    };

    SparseCentres(const SparsePoints& points, CentreRows centres)
        : points_(points), centres_(centres), factors_(centres.count, 1.0), squares_(centres.count) {
        for (Index centre = 0; centre < centres.count; ++centre)
            squares_[centre] = sum_of_squares(centres[centre], centres.d);
    }

    void read(Index point, Point& to) const {
        double squared = 0;
        points_.for_each(point, [&](Index, double value) { squared += value * value; });
        to = {point, squared};
    }

    double squared(const Point& point, Index centre) const {
        const double unscaled = point.squared_length - 2 * product(point, centre) + squares_[centre];
        return std::max(unscaled, 0.0) * points_.frame.scale * points_.frame.scale;
    }

    void move(Index centre, const Point& point, double share, double stretch) {
        const double kept = (1 - share) * stretch, added = share * stretch;
        squares_[centre] = kept * kept * squares_[centre] + 2 * kept * added * product(point, centre) +
                           added * added * point.squared_length;
        factors_[centre] *= kept;
        if (!(1 / widest_factor < factors_[centre] && factors_[centre] < widest_factor)) apply_factor(centre);
        double* row = centres_[centre];
        const double multiple = added / factors_[centre];
        points_.for_each(point.number, [&](Index column, double value) { row[column] += multiple * value; });
    }

    void write_back() {
        for (Index centre = 0; centre < centres_.count; ++centre) apply_factor(centre);
    }

  private:
    static constexpr double widest_factor = 1e6;  // keeps the products of the largest rows finite

    double product(const Point& point, Index centre) const {
        const double* row = centres_[centre];
        double total = 0;
        points_.for_each(point.number, [&](Index column, double value) { total += value * row[column]; });
        return total * factors_[centre];
    }

    void apply_factor(Index centre) {
        const double factor = std::exchange(factors_[centre], 1.0);
        for (Index i = 0; i < (factor == 1 ? 0 : centres_.d); ++i) centres_[centre][i] *= factor;
    }

    const SparsePoints& points_;
    CentreRows centres_;
    std::vector<double> factors_, squares_;
};

// A cluster's mass is the sum of its weights. On the sphere, where centres keep length 1, it is the length of the
// weighted sum of its points.
struct Partition {
    CentreRows centres;
    double* masses;
    const double* weights;
    std::int32_t* labels;
    std::int32_t* rivals;  // where each point may go, or -1. One that leaves a cluster may come back to it
    Index rivals_per_point;
    bool spherical;
};

template <class Points, class Centres>
class Transfers {
  public:
    Transfers(const Points& points, Partition partition, Threads threads)
        : points_(points),
          partition_(partition),
          centres_(points, partition.centres),
          threads_(threads),
          rooms_(threads.count) {
        for (Index point = 0; point < points.count(); ++point)
            if (partition.weights[point] > 0 && *std::max_element(rivals_of(point), rivals_of(point + 1)) >= 0)
                movable_.push_back(point);
    }

    // Stops early after a sweep that gains no more than `least_gain`. Gives the fall in the sum of squared distances.
    double run(Index sweeps, double least_gain) {
        const double scale = points_.frame.scale;
        double total = 0;
        for (Index turn = 0; turn < sweeps; ++turn) {
            const double gain = sweep() / scale / scale;
            total += gain;
            if (gain <= least_gain) break;
        }
        centres_.write_back();
        return total;
    }

  private:
    using Point = typename Centres::Point;
    struct alignas(cache_line) Room {
        Point point;
    };
    // A point stays if the rest of its cluster has less than this share of the mass: their mean would be lost in
    // rounding.
    static constexpr double least_rest = 1e-4;
    static constexpr double least_improvement = 1e-5;  // relative; less may be rounding, and would go back and forth

    // The threads propose moves for a batch of points. One thread then takes these in order, and makes those that
    // still gain. The batches do not depend on the threads, so neither does the result.
    double sweep() {
        const Index count = movable_.size(), batch = std::clamp<Index>(count / 8, 64, 4096), grain = 32;
        std::vector<Index> proposals(batch);
        double gain = 0;
        for (Index start = 0; start < count; start += batch) {
            const Index size = std::min(batch, count - start);
            const Index* some = &movable_[start];
            const Threads helpers = threads_.limited_by(2 * size * (points_.entries_per_point() + 32));
            parallel_ranges(size, grain, helpers, [&](Index begin, Index end, int thread) {
                for (Index i = begin; i < end; ++i) {
                    if (start + i + 2 < count) points_.prefetch(some[i + 2]);
                    proposals[i] = propose(some[i], rooms_[thread].point);
                }
            });
            for (Index i = 0; i < size; ++i)
                if (proposals[i] >= 0) gain += transfer(some[i], rivals_of(some[i])[proposals[i]], rooms_[0].point);
            poll_interrupt(threads_);
        }
        return gain;
    }

    std::int32_t* rivals_of(Index point) const { return partition_.rivals + point * partition_.rivals_per_point; }

    // What a cluster's cost rises by, for each unit of a weight that joins it; or falls by, for a negative one.
    double price(Index cluster, double weight, double squared) const {
        const double mass = partition_.masses[cluster];
        return mass + weight > least_rest * mass ? squared * mass / (mass + weight) : 0;
    }

    // The place of the best rival, or -1.
    Index propose(Index point, Point& x) const {
        centres_.read(point, x);
        const double weight = partition_.weights[point];
        const Index own = partition_.labels[point];
        double least = price(own, -weight, centres_.squared(x, own)) * (1 - least_improvement);
        Index best = -1;
        for (Index place = 0; place < partition_.rivals_per_point; ++place) {
            const Index rival = rivals_of(point)[place];
            if (rival < 0) continue;
            const double offer = price(rival, weight, centres_.squared(x, rival));
            best = offer < least ? place : best;
            least = std::min(least, offer);
        }
        return best;
    }

    double transfer(Index point, std::int32_t& rival, Point& x) {
        centres_.read(point, x);
        const double weight = partition_.weights[point];
        std::int32_t& own = partition_.labels[point];
        const double from = centres_.squared(x, own), to = centres_.squared(x, rival);
        const double saved = price(own, -weight, from), spent = price(rival, weight, to);
        if (!(spent < saved * (1 - least_improvement))) return 0;
        join(own, x, -weight, from);
        join(rival, x, weight, to);
        std::swap(own, rival);
        return weight * (saved - spent);
    }

    void join(Index cluster, const Point& x, double weight, double squared) {
        double& mass = partition_.masses[cluster];
        mass += weight;
        const double share = weight / mass, scale = points_.frame.scale;
        double length = 1;
        if (partition_.spherical)
            length = std::sqrt(std::max(1 - share * (1 - share) * squared / scale / scale, least_rest));
        mass *= length;
        centres_.move(cluster, x, share, 1 / length);
    }

    const Points& points_;
    Partition partition_;
    Centres centres_;
    Threads threads_;
    std::vector<Room> rooms_;
    std::vector<Index> movable_;
};

// Rows of more than single precision may hold clusters that it cannot tell apart.
inline double transfer(const DensePoints& points, Partition partition, Index sweeps, double least_gain,
                       Threads threads) {
    bool single = false;
    with_element(points.rows.element,
                 [&](auto zero) { single = sizeof zero < 4 || std::is_same_v<decltype(zero), float>; });
    if (single) return Transfers<DensePoints, DenseCentres<float>>(points, partition, threads).run(sweeps, least_gain);
    return Transfers<DensePoints, DenseCentres<double>>(points, partition, threads).run(sweeps, least_gain);
}

inline double transfer(const SparsePoints& points, Partition partition, Index sweeps, double least_gain,
                       Threads threads) {
    return Transfers<SparsePoints, SparseCentres>(points, partition, threads).run(sweeps, least_gain);
}

}  // namespace fjlt::kmeans
