// Exact searches that meet every row: by its true distance, or for packed bits by FastScan with tables of bit counts.
#pragma once

#include <mutex>

#include "../distance/listed.hpp"
#include "scan.hpp"

namespace fjlt {

// The rows of a scan are numbered from `first`, which is beyond every point that `results` holds so far.
struct ScanRequest {
    Metric metric;
    Index queries, rows, first;
    Hidden hidden;
    Results<Index> results;
};

namespace detail {

// Some queries and some rows. `lists` has one entry for each of these queries.
struct ScanTask {
    Index first_query, begin, end;
    std::vector<TopN> lists;
    Threads polled;
};

// Shares the queries among the threads, `most_queries` at a time. A few queries share out the rows instead.
inline void share_scan(const ScanRequest& request, Index most_queries, const Threads& threads,
                       Callback<void(ScanTask&)> scan) {
    const Index chunk = std::clamp<Index>(ceil_div(request.queries, threads.count), 1, most_queries);
    const Index chunks = ceil_div(request.queries, chunk);
    const Index shares = ceil_div(threads.count, std::max<Index>(chunks, 1));
    const Index per_share = ceil_div(ceil_div(request.rows, shares), block_points) * block_points;
    // Taken now, so that no task sees what another has found.
    std::vector<double> limits(request.queries);
    for (Index query = 0; query < request.queries; ++query) limits[query] = request.results.farthest(query);
    std::mutex merging;
    parallel_for(chunks * shares, threads, [&](Index number, int thread) {
        const Index first_query = number / shares * chunk;
        const Index end_query = std::min(request.queries, first_query + chunk);
        const Index begin = number % shares * per_share;
        ScanTask task{first_query, begin, std::min(request.rows, begin + per_share), {}, thread ? Threads{} : threads};
        for (Index query = first_query; query < end_query; ++query)
            task.lists.emplace_back(request.results.n, limits[query]);
        scan(task);
        const std::lock_guard<std::mutex> lock(merging);
        for (Index query = first_query; query < end_query; ++query)
            task.lists[query - first_query].merge_into(request.results, query);
    });
}

// For each half of each byte, its distance to all 16 values.
inline std::vector<std::uint8_t> hamming_tables(const std::uint8_t* codes, Index bytes) {
    std::vector<std::uint8_t> tables(bytes * table_bytes);
    for (Index half = 0; half < 2 * bytes; ++half) {
        const int own = codes[half / 2] >> half % 2 * 4 & 15;
        for (int value = 0; value < 16; ++value) tables[16 * half + value] = ones_in_nibble[own ^ value];
    }
    return tables;
}

// A point can pass a query's limit only if fewer bits differ than `base + share * (its ones)`.
struct BitLimit {
    std::int32_t base = 0;
    float share = 0;

    static BitLimit of(Metric metric, double limit, Index query_ones) {
        if (metric == Metric::hamming) return {std::int32_t(std::min(limit, 2e9)), 0};
        const double jaccard = std::min(limit, 1.0);
        const double share = jaccard / (2 - jaccard) * (1 + 1e-6);  // with room for single precision
        return {std::int32_t(share * double(query_ones)) + 2, float(share)};
    }
};

// One block for some queries. `ones` has a count for each of its points, unless the metric is Hamming's.
template <int Queries>
void scan_block(const ScanRequest& request, const std::uint8_t* block, Index bytes, Index first_row, Index end,
                const std::uint8_t* tables, const Index* query_ones, const std::int32_t* ones, TopN* lists) {
    const std::uint8_t* own_tables[Queries];
    BitLimit limits[Queries];
    for (int q = 0; q < Queries; ++q) {
        own_tables[q] = tables + q * bytes * table_bytes;
        limits[q] = BitLimit::of(request.metric, lists[q].limit(), query_ones[q]);
    }
    std::int32_t differing[Queries][block_points];
    std::uint64_t hits[Queries] = {};
    sum_block<Queries>(block, bytes, own_tables, [&](int q, int point, IntLanes sum) __attribute__((always_inline)) {
        store(differing[q] + point, sum);
        IntLanes excess = sum - limits[q].base;
        if (ones) {
            const Vec<float> counts = __builtin_convertvector(load<IntLanes>(ones + point), Vec<float>);
            excess -= __builtin_convertvector(counts * limits[q].share, IntLanes);
        }
        hits[q] |= std::uint64_t(negative_lanes(excess)) << point;
    });
    for (int q = 0; q < Queries; ++q)
        for (std::uint64_t left = hits[q] & points_within(first_row, first_row, end); left; left &= left - 1) {
            const int i = __builtin_ctzll(left);
            const Index point = request.first + first_row + i;
            const Index both = ones ? query_ones[q] + ones[i] : 0;
            if (!request.hidden.holds(point))
                lists[q].offer({value_of_bits<double>(request.metric, differing[q][i], both), point});
        }
}

}  // namespace detail

// Measures every query with every row.
inline void scan_rows(const ScanRequest& request, const Rows& queries, const Rows& rows, const Threads& threads) {
    constexpr Index most_queries = 64, entries_in_cache = 1 << 15;
    const Index work = distance_work(rows);
    const Index stretch = 1 + entries_in_cache / work;
    const auto scan = [&](detail::ScanTask& task) {
        std::vector<DistanceComputer> computers(task.lists.size(), DistanceComputer(request.metric));
        for (Index start = task.begin; start < task.end; start += stretch) {
            poll_interrupt(task.polled);
            for (std::size_t q = 0; q < computers.size(); ++q) {
                TopN& list = task.lists[q];
                computers[q].set_query(queries, task.first_query + q);
                for (Index row = start; row < std::min(task.end, start + stretch); ++row)
                    if (!request.hidden.holds(request.first + row))
                        list.offer({computers[q](rows, row, row, list.limit()), request.first + row});
            }
        }
    };
    detail::share_scan(request, most_queries, threads.limited_by(request.queries * request.rows * work), scan);
}

// The same for rows of packed bits, which lie in the blocks of FastScan. Each query has `bytes` too.
inline void scan_bits(const ScanRequest& request, const std::uint8_t* queries, const std::uint8_t* blocks, Index bytes,
                      const Threads& threads) {
    using namespace detail;
    const Index stretch = block_points * std::max<Index>(1, 1024 / bytes);
    const bool needs_ones = request.metric != Metric::hamming;
    // A point's ones are its distance from zero.
    const std::vector<std::uint8_t> zero_tables = hamming_tables(std::vector<std::uint8_t>(bytes).data(), bytes);
    const auto scan = [&](ScanTask& task) {
        const Index size = task.lists.size();
        const std::uint8_t* own = queries + task.first_query * bytes;
        const std::vector<std::uint8_t> tables = hamming_tables(own, size * bytes);
        std::vector<Index> query_ones(size);
        for (Index q = 0; q < size; ++q) query_ones[q] = count_ones(own + q * bytes, bytes);
        std::vector<std::int32_t> ones(stretch);
        for (Index start = task.begin; start < task.end; start += stretch) {
            poll_interrupt(task.polled);
            const Index stop = std::min(task.end, start + stretch);
            for (Index at = start; needs_ones && at < stop; at += block_points) {
                const std::uint8_t* table = zero_tables.data();
                sum_block<1>(blocks + at * bytes, bytes, &table,
                             [&](int, int point, IntLanes sum) { store(&ones[at - start + point], sum); });
            }
            const auto scan_stretch = [&](Index q, auto together) {
                for (Index at = start; at < stop; at += block_points)
                    scan_block<together>(request, blocks + at * bytes, bytes, at, stop,
                                         &tables[q * bytes * table_bytes], &query_ones[q],
                                         needs_ones ? &ones[at - start] : nullptr, &task.lists[q]);
            };
            Index q = 0;
            for (; q + queries_together <= size; q += queries_together)
                scan_stretch(q, std::integral_constant<int, queries_together>{});
            for (; q < size; ++q) scan_stretch(q, std::integral_constant<int, 1>{});
        }
    };
    const Index most_queries = std::max<Index>(4, 4096 / bytes);  // whose tables fit in the second cache
    share_scan(request, most_queries, threads.limited_by(request.rows * bytes * request.queries / 16), scan);
}

}  // namespace fjlt
