// Exact Hamming search, by the fast scan with tables of bit counts.
#pragma once

#include <vector>

#include "../base/threads.hpp"
#include "scan.hpp"

namespace fjlt {

// Merges `count` points, numbered from `first`, into each query's n nearest, which are in order.
inline void hamming_search(const std::uint8_t* blocks, Index bytes, Index count, Index first, Hidden hidden,
                           const std::uint8_t* queries, Index query_count, Index n, double* distances, Index* points,
                           Threads threads) {
    using Found = std::pair<double, Index>;
    threads = threads.limited_by(count * bytes * query_count / 16);
    const Index chunk = std::clamp<Index>(ceil_div(query_count, threads.count), 1, std::max<Index>(4, 4096 / bytes));
    const Index stretch = block_points * std::max<Index>(1, 1024 / bytes);
    // A few queries share the points among the threads instead.
    const Index chunks = ceil_div(query_count, chunk), shares = ceil_div(threads.count, std::max<Index>(chunks, 1));
    const Index per_share = ceil_div(ceil_div(count, shares), block_points) * block_points;
    std::vector<Found> others((shares - 1) * query_count * n, {INFINITY, -1}), own(query_count * n);
    for (Index i = 0; i < query_count * n; ++i)
        own[i] = {distances[i / n * n + n - 1 - i % n], points[i / n * n + n - 1 - i % n]};
    auto offer = [n](Found* heap, Found found) {
        if (!(found < heap[0])) return;
        std::pop_heap(heap, heap + n);
        heap[n - 1] = found;
        std::push_heap(heap, heap + n);
    };
    parallel_for(chunks * shares, threads, [&](Index task, int thread) {
        const Index share = task % shares, begin = task / shares * chunk, size = std::min(chunk, query_count - begin);
        Found* heaps = (share ? &others[(share - 1) * query_count * n] : own.data()) + begin * n;
        std::vector<std::uint8_t> tables(size * bytes * table_bytes);
        for (std::size_t at = 0; at < tables.size(); ++at)
            tables[at] = std::uint8_t(
                0x4332322132212110 >> 4 * ((queries[begin * bytes + at / table_bytes] >> at / 16 % 2 * 4 ^ at) & 15) &
                15);
        const Index end = std::min(count, (share + 1) * per_share);
        for (Index start = share * per_share; start < end; start += stretch) {
            poll_interrupt(thread ? Threads{} : threads);
            auto scan = [&](Index query, auto many) {
                const std::uint8_t* group[many];
                for (int q = 0; q < many; ++q) group[q] = &tables[(query + q) * bytes * table_bytes];
                for (Index at = start; at < std::min(end, start + stretch); at += block_points) {
                    std::int32_t sums[many][block_points], limits[many];
                    std::uint64_t hits[many] = {};
                    for (int q = 0; q < many; ++q)
                        limits[q] = std::int32_t(std::min(heaps[(query + q) * n].first, 2e9));
                    sum_block<many>(blocks + at * bytes, bytes, group,
                                    [&](int q, int point, IntLanes sum) __attribute__((always_inline)) {
                                        store(sums[q] + point, sum);
                                        hits[q] |= std::uint64_t(negative_lanes(sum - limits[q])) << point;
                                    });
                    for (int q = 0; q < many; ++q)
                        for (std::uint64_t left = hits[q] & points_within(at, at, end); left; left &= left - 1)
                            if (const int i = __builtin_ctzll(left); !hidden.holds(first + at + i))
                                offer(heaps + (query + q) * n, {sums[q][i], first + at + i});
                }
            };
            Index query = 0;
            for (; query + queries_together <= size; query += queries_together)
                scan(query, std::integral_constant<int, queries_together>{});
            for (; query < size; ++query) scan(query, std::integral_constant<int, 1>{});
        }
    });
    for (std::size_t i = 0; i < others.size(); ++i) offer(&own[i / n % query_count * n], others[i]);
    for (Index query = 0; query < query_count; ++query) std::sort_heap(&own[query * n], &own[query * n] + n);
    for (Index i = 0; i < query_count * n; ++i) distances[i] = own[i].first, points[i] = own[i].second;
}

}  // namespace fjlt
