// The nearest n by the estimates of their codes. FastScan's tables are rounded upwards, so they rule a code out only
// if its estimate would too. The few that are left are estimated in full, and the result is that of estimating all.
#pragma once

#include "../search/exact_scans.hpp"
#include "readers.hpp"

namespace fjlt {

// A query's tables in bytes, whose entries add up to no less than the true ones.
class RoundedTables {
  public:
    // Leading axes have far larger entries than the last, so each segment of a code has a step of its own.
    static constexpr Index segment_bytes = 8;

    RoundedTables(const ScanQuery& query, Index bytes) : entries(bytes * table_bytes), floor(query.constant) {
        constexpr double greatest_entry = 63;  // sum_block's limit
        std::vector<double> sizes;
        double magnitude = std::abs(floor);
        for (Index start = 0; start < bytes; start += segment_bytes) {
            const Index begin = start * table_bytes, end = std::min(bytes, start + segment_bytes) * table_bytes;
            double widest = 0;
            for (Index at = begin; at < end; at += nibble_values) {
                const auto [least, most] = std::minmax_element(&query.tables[at], &query.tables[at] + nibble_values);
                widest = std::max(widest, *most - *least);
                magnitude += std::abs(*least) + std::abs(*most);
            }
            const double step = std::max(widest / (greatest_entry - margin), 1e-300);
            for (Index at = begin; at < end; at += nibble_values) floor += round(&query.tables[at], step, &entries[at]);
            sizes.push_back(step);
            unit = std::max(unit, step);
        }
        for (double step : sizes) steps.push_back(float(step / unit));
        floor += magnitude * 0x1p-22 * double(sizes.size() + 2);  // the segments are added in single precision
    }

    // The bound is floor + unit * (the sum over the segments of step * their entries).
    std::vector<std::uint8_t> entries;
    std::vector<float> steps;
    double floor, unit = 0;

  private:
    static constexpr double margin = 0.01;

    // Returns the value of the entry 0.
    static double round(const double* table, double step, std::uint8_t* rounded) {
        const double least = *std::min_element(table, table + nibble_values), inverse = 1 / step;
        for (int n = 0; n < nibble_values; ++n) rounded[n] = std::uint8_t(std::ceil((table[n] - least) * inverse));
        return least;
    }
};

// One thread's scan of some codes for some queries.
template <class Reader>
class CodeScan {
  public:
    CodeScan(const Reader& reader, const double* queries, const double* own_terms, std::vector<TopN>& lists)
        : reader_(reader),
          own_terms_(own_terms),
          lists_(lists),
          bytes_(ceil_div(reader.block_bytes(), 2) * 2),
          room_((std::max(reader.code_bytes(), bytes_) + cell_bytes) * block_points),
          planes_(room_),
          block_(room_),
          pending_(lists.size()),
          exact_(reader.exact_axes() * block_points) {
        std::fill_n(block_.data(), room_, 0);
        for (std::size_t q = 0; q < lists.size(); ++q) {
            queries_.push_back({queries + q * reader.query_length(), std::vector<double>(bytes_ * table_bytes)});
            reader.fill_tables(queries_.back());
            rounded_.emplace_back(queries_.back(), bytes_);
        }
    }

    // Takes up to 64 codes, numbered from `first`. There are `readable` bytes from the first of them on.
    void scan(const std::uint8_t* codes, Index count, Index readable, Index first) {
        const Index size = reader_.code_bytes();
        const Block block{codes, count, first};
        if (readable < block_points * size + cell_bytes) {
            last_codes_.assign(block_points * size + cell_bytes, 0);
            std::copy_n(codes, count * size, last_codes_.data());
            codes = last_codes_.data();
        }
        for (Index i = 0; i < block_points; ++i) {
            const CodeScale factors = reader_.factors(codes + i * size);
            scales_[i] = factors.scale;
            offsets_[i] = factors.offset;
        }
        reader_.read_exact(codes, exact_.data());
        reader_.fill(codes, planes_.data(), block_.data());
        const Index queries = queries_.size();
        Index q = 0;
        for (; q + queries_together <= queries; q += queries_together) scan_block<queries_together>(q, block);
        for (; q < queries; ++q) scan_block<1>(q, block);
    }

    void finish() {
        for (std::size_t q = 0; q < queries_.size(); ++q) estimate_pending(q);
    }

  private:
    // Candidates wait until there are this many, so that the best of them can rule out most of the others.
    static constexpr std::size_t most_pending = 512;

    struct Block {
        const std::uint8_t* codes;
        Index count, first;
    };

    struct Candidate {
        double bound, base;
        const std::uint8_t* code;
        Index point;
    };

    template <int Queries>
    void scan_block(Index first_query, const Block& block) {
        constexpr Index segment_bytes = RoundedTables::segment_bytes;
        alignas(cache_line) float sums[Queries][block_points] = {};
        const Index size = reader_.code_bytes();
        for (Index start = 0; start < bytes_; start += segment_bytes) {
            // The next codes, a few lines at a time.
            for (Index line = start; first_query == 0 && line < start + segment_bytes; ++line)
                __builtin_prefetch(block.codes + size * block_points + line * cache_line);
            const std::uint8_t* tables[Queries];
            Vec<float> steps[Queries];
            for (int q = 0; q < Queries; ++q) {
                tables[q] = &rounded_[first_query + q].entries[start * table_bytes];
                steps[q] = splat(rounded_[first_query + q].steps[start / segment_bytes]);
            }
            const auto add = [&](int q, int point, IntLanes sum) __attribute__((always_inline)) {
                const Vec<float> entries = __builtin_convertvector(sum, Vec<float>);
                store(sums[q] + point, multiply_add(entries, steps[q], load<Vec<float>>(sums[q] + point)));
            };
            const Index length = std::min(segment_bytes, bytes_ - start);
            sum_block<Queries>(block_.data() + start * block_points, length, tables, add);
        }
        for (int q = 0; q < Queries; ++q) keep_candidates(first_query + q, sums[q], block);
    }

    FJLT_OUTLINE void keep_candidates(Index q, const float* sums, const Block& block) {
        const Index size = reader_.code_bytes();
        double bases[block_points], bounds[block_points];
        for (Index i = 0; i < block_points; ++i) bases[i] = own_terms_[q] + offsets_[i];
        reader_.add_exact_terms(queries_[q], exact_.data(), bases);
        const double floor = rounded_[q].floor, unit = rounded_[q].unit, limit = lists_[q].limit();
        Index passing = 0;
        for (Index i = 0; i < block_points; ++i) {
            bounds[i] = bases[i] - scales_[i] * (floor + unit * sums[i]);
            passing += bounds[i] <= limit;
        }
        if (!passing) return;
        for (Index i = 0; i < block.count; ++i)
            if (bounds[i] <= limit)
                pending_[q].push_back({bounds[i], bases[i], block.codes + i * size, block.first + i});
        if (pending_[q].size() >= most_pending) estimate_pending(q);
    }

    // In the order of their bounds, until one is beyond the limit.
    FJLT_OUTLINE void estimate_pending(Index q) {
        const auto is_later = [](const Candidate& a, const Candidate& b) { return a.bound > b.bound; };
        std::vector<Candidate>& pending = pending_[q];
        std::make_heap(pending.begin(), pending.end(), is_later);
        while (!pending.empty() && pending.front().bound <= lists_[q].limit()) {
            const Candidate& next = pending.front();
            const double product = reader_.product(queries_[q], next.code);
            lists_[q].offer({next.base - reader_.factors(next.code).scale * product, next.point});
            std::pop_heap(pending.begin(), pending.end(), is_later);
            pending.pop_back();
        }
        pending.clear();
    }

    const Reader& reader_;
    const double* own_terms_;
    std::vector<TopN>& lists_;
    Index bytes_, room_;
    Scratch<std::uint8_t> planes_, block_;
    std::vector<std::vector<Candidate>> pending_;
    std::vector<double> exact_;
    std::vector<std::uint8_t> last_codes_;
    std::vector<ScanQuery> queries_;
    std::vector<RoundedTables> rounded_;
    double scales_[block_points], offsets_[block_points];
};

// `queries` has reader.query_length() coordinates for each, and `own_terms` one number.
template <class Reader>
void scan_codes(const Reader& reader, const ScanRequest& request, const double* queries, const double* own_terms,
                const std::uint8_t* codes, const Threads& threads) {
    constexpr Index table_bytes_in_cache = 1 << 17, blocks_between_polls = 256;
    const Index size = reader.code_bytes();
    const auto scan = [&](detail::ScanTask& task) {
        CodeScan<Reader> scanner(reader, queries + task.first_query * reader.query_length(),
                                 own_terms + task.first_query, task.lists);
        for (Index at = task.begin; at < task.end; at += block_points) {
            if (at / block_points % blocks_between_polls == 0) poll_interrupt(task.polled);
            const Index count = std::min(block_points, task.end - at);
            scanner.scan(codes + at * size, count, (request.rows - at) * size, request.first + at);
        }
        scanner.finish();
    };
    const Index most_queries = std::clamp<Index>(table_bytes_in_cache / table_bytes / size, 8, 64);
    detail::share_scan(request, most_queries, threads.limited_by(request.rows * size * request.queries / 16), scan);
}

}  // namespace fjlt
