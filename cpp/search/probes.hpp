// Which cells a query probes next, and when it may stop. fjlt.neighbors.ivf.stopping explains the rule.
#pragma once

#include "inverted_file.hpp"

namespace fjlt::detail {

class Probes {
  public:
    static constexpr Index floats_per_cell = 3;

    // `room` has `floats_per_cell` for each cell.
    Probes(const InvertedFile& file, const StoppingRule& rule, const PlacedQuery& query, float* room)
        : file_(file),
          rule_(rule),
          query_(query),
          cells_(file.centres.count),
          inner_(file.metric == Metric::inner),
          keys_(room),
          distances_(room + cells_),
          nearest_hidden_(room + 2 * cells_) {}

    void start() {
        const Centres centres = file_.centres;
        const float* __restrict products = query_.products, squared = query_.squared;
        float* __restrict keys = keys_, * __restrict distances = distances_;
        const Index* __restrict sizes = file_.shapes.sizes.data();
        const Index cells = cells_;
        const bool inner = inner_;
        open_.resize(cells);
        std::int32_t* __restrict open = open_.data();
        for (Index cell = 0; cell < cells; ++cell) {
            const float squares = squared + centres.squares[cell];
            const float key = inner ? -products[cell] : centres.route(cell, products[cell]);
            open[cell] = sizes[cell] > 0;
            keys[cell] = open[cell] ? key : INFINITY;
            distances[cell] = std::sqrt(std::max(squares * (1 - cancellation) - 2 * products[cell], 0.0f));
        }
        std::fill_n(nearest_hidden_, cells, INFINITY);
        home_ = std::min_element(keys, keys + cells) - keys;
        probed_.resize(cells + 1);
    }

    // The scan reports the estimates of hidden points: they are no answers, but they show where the near points are.
    void saw_hidden(Index cell, float estimate) { nearest_hidden_[cell] = std::min(nearest_hidden_[cell], estimate); }

    // At most `most` cells that the rule still asks for, the nearest first. `bound` is infinite until n are found.
    std::pair<const std::uint32_t*, const std::uint32_t*> next(Index most, const std::vector<Neighbour>& found,
                                                               float bound) {
        std::uint32_t *first = probed_.data() + count_, *last = first;
        if (count_ == 0 && open_[home_]) {
            *last++ = std::uint32_t(home_);
        } else {
            mark_wanted(found, bound);
            for (Index cell = 0; cell < cells_; ++cell) *last = std::uint32_t(cell), last += wanted_[cell];
        }
        if (last - first > most) {
            std::nth_element(first, first + most, last, [&](Index a, Index b) { return keys_[a] < keys_[b]; });
            last = first + most;
        }
        for (const std::uint32_t* cell = first; cell != last; ++cell) open_[*cell] = 0;
        count_ += last - first;
        return {first, last};
    }

  private:
    // What the neighbours so far have in common.
    struct Evidence {
        float key = 0, cosine = 0, radius = 0;  // means: of their cells' keys, the cosines reached, their cells' radii
    };

    Evidence evidence_of(const std::vector<Neighbour>& found) const {
        // A point much farther out than its cell's radius reaches a "cosine" above 1; one such must not rule the mean.
        constexpr float greatest_cosine = 2;
        const float share = 1 / float(found.size());
        Evidence mean;
        for (const Neighbour& neighbour : found) {
            const Index cell = neighbour.cell;
            const float radius = file_.shapes.radii[cell];
            const Slack slack = inner_ ? slack_of<true>(cell, radius) : slack_of<false>(cell, radius);
            const float cosine = (slack.level - query_.in_frame(neighbour.distance)) / (slack.swing + 1e-30f);
            mean.key += share * (keys_[cell] - keys_[home_]);
            mean.cosine += share * std::clamp(cosine, 0.0f, greatest_cosine);
            mean.radius += share * radius;
        }
        return mean;
    }

    // A point at `radius` from the centre, with a cosine c towards the query, has the distance level - c * swing.
    struct Slack {
        float level, swing;
    };

    template <bool Inner>
    FJLT_INLINE Slack slack_of(Index cell, float radius) const {
        if (Inner) return {-query_.products[cell], radius};
        const float distance = distances_[cell], useful = radius < distance ? radius : distance;
        return {distance * distance + useful * useful, 2 * distance * useful};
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
        scratch_.clear();
        for (const Neighbour& neighbour : found) scratch_.push_back(keys_[neighbour.cell]);
        const auto last = scratch_.end() - std::max<Index>(1, Index(found.size()) / 10);
        if (last + 1 == scratch_.end())
            std::iter_swap(last, std::max_element(scratch_.begin(), scratch_.end()));
        else
            std::nth_element(scratch_.begin(), last, scratch_.end());
        float key = *last;
        for (Index i = 0; i < count_; ++i)
            if (nearest_hidden_[probed_[i]] <= bound) key = std::max(key, keys_[probed_[i]]);
        return key;
    }

    Index cells_up_to(float key) const {
        std::int32_t count = 0;
        for (Index cell = 0; cell < cells_; ++cell) count += keys_[cell] <= key;
        return count;
    }

    // `key`, raised as far as patience asks.
    float with_patience(float key, const std::vector<Neighbour>& found, float bound) {
        const float cells = std::round(rule_.patience * float(cells_up_to(last_fruitful_key(found, bound)) + 1));
        if (!(cells < float(cells_))) return INFINITY;
        if (Index(cells) <= cells_up_to(key)) return key;
        if (Index(cells) != patient_cells_) {
            patient_cells_ = Index(cells);
            scratch_.assign(keys_, keys_ + cells_);
            std::nth_element(scratch_.begin(), scratch_.begin() + patient_cells_ - 1, scratch_.end());
            patient_key_ = scratch_[patient_cells_ - 1];
        }
        return patient_key_;
    }

    void mark_wanted(const std::vector<Neighbour>& found, float bound) {
        wanted_ = open_, possible_.resize(cells_);
        if (!(bound < INFINITY)) return;
        const Evidence evidence = evidence_of(found);
        const float key = with_patience(key_of_ties(evidence, bound), found, bound);
        inner_ ? keep_wanted<true>(evidence, key, bound) : keep_wanted<false>(evidence, key, bound);
    }

    template <bool Inner>
    void keep_wanted(const Evidence& evidence, float key, float bound) {
        const float cosine = std::max(evidence.cosine + rule_.cosine_margin, rule_.least_cosine);
        const float* __restrict radii = file_.shapes.radii.data(), * __restrict extents = file_.shapes.extents.data();
        const float unlike = rule_.unlike, usual = evidence.radius;
        std::int32_t* __restrict wanted = wanted_.data(), * __restrict possibles = possible_.data();
        std::int32_t needed = std::int32_t(count_), certain = needed;
        for (Index cell = 0, cells = cells_; cell < cells; ++cell) {
            const float radius = radii[cell], extent = extents[cell];
            const Slack typical = slack_of<Inner>(cell, radius), utmost = slack_of<Inner>(cell, extent);
            const bool possible = utmost.level - utmost.swing <= bound;
            const bool likely = typical.level - cosine * typical.swing <= bound;
            const bool unknown = extent > unlike * (radius < usual ? radius : usual);
            possibles[cell] = wanted[cell] & possible;
            wanted[cell] &= (keys_[cell] <= key) | (possible & (likely | unknown));
            needed += wanted[cell], certain += wanted[cell] | possibles[cell];
        }
        if (float(certain) <= rule_.certainty * float(needed) && 2 * certain <= cells_)
            for (Index cell = 0, cells = cells_; cell < cells; ++cell) wanted[cell] |= possibles[cell];
    }

    const InvertedFile& file_;
    const StoppingRule& rule_;
    const PlacedQuery& query_;
    Index cells_;
    bool inner_;
    float* keys_;  // the order of the cells, by the coarse quantizer's own measure; infinite for an empty one
    float *distances_, *nearest_hidden_;
    Index home_ = 0, count_ = 0, patient_cells_ = 0;
    float patient_key_ = 0;
    std::vector<std::int32_t> open_, possible_,
        wanted_;                         // flags, as wide as a float so that their loops are vector code
    std::vector<std::uint32_t> probed_;  // the first `count_`
    std::vector<float> scratch_;
};

}  // namespace fjlt::detail
