// Which cells a query probes next, and when it may stop. fjlt.neighbors.ivf.stopping explains the rule.
#pragma once

#include "inverted_file.hpp"
#include "select.hpp"

namespace fjlt::ivf {

class Probes {
  public:
    static constexpr Index floats_per_cell = 3, scratch_per_cell = 2;

    // `room` and `scratch` have that many floats for each of `padded_cells`. Queries may share the latter.
    Probes(const InvertedFile& file, const StoppingRule& rule, const PlacedQuery& query, float* room, float* scratch)
        : file_(file),
          rule_(rule),
          query_(query),
          padded_(padded_cells(file)),
          inner_(file.metric == Metric::inner),
          keys_(room),
          open_keys_(room + padded_),
          distances_(room + 2 * padded_),
          scratch_(scratch) {}

    static Index padded_cells(const InvertedFile& file) { return in_whole_vectors(file.centres.count); }

    // For a new query.
    void start() {
        const Centres centres = file_.centres;
        const float squared = query_.squared;
        const float* __restrict products = query_.products;
        float* __restrict keys = keys_;
        float* __restrict distances = distances_;
        if (inner_) {
            for (Index cell = 0; cell < centres.count; ++cell) keys[cell] = -products[cell];
        } else {
            for (Index cell = 0; cell < centres.count; ++cell) keys[cell] = centres.route(cell, products[cell]);
            for (Index cell = 0; cell < centres.count; ++cell)
                distances[cell] = (squared + centres.squares[cell]) * (1 - cancellation) - 2 * products[cell];
            std::fill(distances + centres.count, distances + padded_, 0.0f);
            for (Index at = 0; at < padded_; at += width<float>)
                store(distances + at, greater(load<Vec<float>>(distances + at), Vec<float>{}));
            for (Index cell = 0; cell < padded_; ++cell) distances[cell] = std::sqrt(distances[cell]);
        }
        for (const Index cell : file_.shapes.empty) keys[cell] = absent;
        std::fill(keys + centres.count, keys + padded_, absent);
        std::copy_n(keys, padded_, open_keys_);
        home_ = 0;
        all_keys().for_each_up_to(all_keys().range().first, [&](Index cell) { home_ = cell; });
        probed_ = 0;
        hidden_.clear();
    }

    float home_distance() const { return distances_[home_]; }

    // The scan reports the estimates of hidden points: they are no answers, but they show where the near points are.
    void saw_hidden(Index cell, float estimate) {
        if (estimate < INFINITY) hidden_.push_back({keys_[cell], estimate});
    }

    // Calls probe(cell) for the nearest `most` cells that the rule still asks for, and tells whether there are any.
    template <class Probe>
    bool next(Index most, const std::vector<Neighbour>& found, float bound, Probe&& probe) {
        const Floats wanted{bound < INFINITY ? keys_to_probe(found, bound) : open_keys_, padded_};
        const Index before = probed_;
        wanted.for_each_up_to(most == 1 ? wanted.range().first : wanted.limit_for(most), [&](Index cell) {
            open_keys_[cell] = absent;
            ++probed_;
            probe(cell);
        });
        return probed_ > before;
    }

  private:
    // What the neighbours so far have in common.
    struct Evidence {
        float key = 0, cosine = 0, radius = 0;  // means: of their cells' keys, the cosines reached, their cells' radii
    };

    // A point at some radius from the centre, with a cosine c towards the query, has the distance level - c * swing.
    template <class V>
    struct Slack {
        V level, swing;
    };

    struct HiddenPoint {
        float key, estimate;
    };

    Floats all_keys() const { return {keys_, padded_}; }

    // V is a float, or a vector for the cells from `cell` on.
    template <class V>
    FJLT_INLINE Slack<V> slack_of(Index cell, V radius) const {
        if (inner_) return {load<V>(keys_ + cell), radius};
        const V distance = load<V>(distances_ + cell);
        const V useful = radius < distance ? radius : distance;
        return {distance * distance + useful * useful, 2 * distance * useful};
    }

    Evidence evidence_of(const std::vector<Neighbour>& found) const {
        // A point much farther out than its cell's radius reaches a "cosine" above 1; one such must not rule the mean.
        constexpr float greatest_cosine = 2;
        const float share = 1 / float(found.size());
        Evidence mean;
        for (const Neighbour& neighbour : found) {
            const Index cell = neighbour.cell;
            const float radius = file_.shapes.radii[cell];
            const Slack<float> slack = slack_of(cell, radius);
            const float cosine = (slack.level - query_.in_frame(neighbour.distance)) / (slack.swing + 1e-30f);
            mean.key += share * (keys_[cell] - keys_[home_]);
            mean.cosine += share * std::clamp(cosine, 0.0f, greatest_cosine);
            mean.radius += share * radius;
        }
        return mean;
    }

    // The key up to which cells are probed for their closeness to the home cell alone.
    float key_of_ties(const Evidence& evidence, float bound) const {
        if (inner_) return keys_[home_] + evidence.key + rule_.tie * file_.shapes.radii[home_];
        const float reach = std::sqrt(std::max(bound, 0.0f));
        const float spread = std::max({reach, file_.shapes.radii[home_], distances_[home_]});
        return keys_[home_] + evidence.key + rule_.tie * reach * spread + 3 * cancellation * query_.squared;
    }

    // The key of the last cell to have held a near point. Of many neighbours, the last tenth is not waited for.
    float last_fruitful_key(const std::vector<Neighbour>& found, float bound) {
        const Index count = found.size();
        fruitful_keys_.assign(in_whole_vectors(count), absent);
        for (Index i = 0; i < count; ++i) fruitful_keys_[i] = keys_[found[i].cell];
        const Floats fruitful{fruitful_keys_.data(), in_whole_vectors(count)};
        const Index awaited = count + 1 - std::max<Index>(1, count / 10);
        float key = -INFINITY;
        fruitful.for_each_up_to(fruitful.limit_for(awaited), [&](Index i) { key = std::max(key, fruitful_keys_[i]); });
        for (const HiddenPoint& hidden : hidden_)
            if (hidden.estimate <= bound) key = std::max(key, hidden.key);
        return key;
    }

    // `key`, raised as far as patience asks.
    float with_patience(float key, const std::vector<Neighbour>& found, float bound) {
        const Floats keys = all_keys();
        const float cells = std::round(rule_.patience * float(keys.count_up_to(last_fruitful_key(found, bound)) + 1));
        if (!(cells < float(file_.centres.count))) return INFINITY;
        return Index(cells) <= keys.count_up_to(key) ? key : keys.limit_for(Index(cells));
    }

    // The keys of the open cells that some test asks for; the others are absent.
    FJLT_OUTLINE const float* keys_to_probe(const std::vector<Neighbour>& found, float bound) {
        using V = Vec<float>;
        const Evidence evidence = evidence_of(found);
        const float last_key = with_patience(key_of_ties(evidence, bound), found, bound);
        const float cosine = std::max(evidence.cosine + rule_.cosine_margin, rule_.least_cosine);
        float* wanted_keys = scratch_;
        float* possible_keys = scratch_ + padded_;  // with all that the triangle inequality leaves
        for (Index cell = 0; cell < padded_; cell += width<float>) {
            const V key = load<V>(open_keys_ + cell);
            const V radius = load<V>(&file_.shapes.radii[cell]);
            const V extent = load<V>(&file_.shapes.extents[cell]);
            const Slack<V> typical = slack_of(cell, radius);
            const Slack<V> utmost = slack_of(cell, extent);
            const IntLanes possible = utmost.level - utmost.swing <= bound;
            const IntLanes likely = typical.level - cosine * typical.swing <= bound;
            const IntLanes unlike = extent > rule_.unlike * lesser(radius, splat(evidence.radius));
            const IntLanes wanted = (key <= last_key) | (possible & (likely | unlike));
            store(wanted_keys + cell, wanted ? key : splat(absent));
            store(possible_keys + cell, (wanted | possible) ? key : splat(absent));
        }
        const Index needed = probed_ + Floats{wanted_keys, padded_}.count_up_to(INFINITY);
        const Index certain = probed_ + Floats{possible_keys, padded_}.count_up_to(INFINITY);
        const bool affordable = float(certain) <= rule_.certainty * float(needed) && 2 * certain <= file_.centres.count;
        return affordable ? possible_keys : wanted_keys;
    }

    const InvertedFile& file_;
    const StoppingRule& rule_;
    const PlacedQuery& query_;
    Index padded_;
    bool inner_;
    float* keys_;       // the order of the cells, by the coarse quantizer's own measure; absent for an empty one
    float* open_keys_;  // absent also for those that are probed
    float* distances_;  // of the centres, unless the metric is the inner product
    float* scratch_;
    Index home_ = 0, probed_ = 0;
    std::vector<HiddenPoint> hidden_;  // the nearest in each probed cell
    std::vector<float> fruitful_keys_;
};

}  // namespace fjlt::ivf
