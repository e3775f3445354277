// True distances of listed pairs, and of the candidates that are listed for each query.
#pragma once

#include "../base/threads.hpp"
#include "computer.hpp"
#include "top_n.hpp"

namespace fjlt {

// Rows on their way from memory while one is measured.
constexpr Index rows_ahead = 2;

// About what one distance costs, in entries of a dense row: the wait for the row, and then its entries.
inline Index distance_work(const Rows& rows) { return 64 + (rows.sparse ? 16 : 1) * rows.entries_per_row(); }

inline void require_rows(const Index* numbers, Index count, Index rows) {
    for (Index k = 0; k < count; ++k) require(0 <= numbers[k] && numbers[k] < rows, "a pair names no row");
}

// The value of a[first[k]] and b[second[k]], for each k. One above `limit` may be given as any that is above.
inline void pair_values(Metric metric, const Rows& a, const Index* first, const Rows& b, const Index* second,
                        Index count, double limit, double* values, const Threads& threads) {
    require_rows(first, count, a.count);
    require_rows(second, count, b.count);
    const Index work = distance_work(a);
    const Index fetched = std::min<Index>(a.d, 2 * row_span);
    parallel_ranges(count, entries_per_thread / work, threads.limited_by(count * work), [&](Index k, Index end, int) {
        DistanceComputer computer(metric);
        for (; k < end; ++k) {
            const Index later = std::min(k + rows_ahead, count - 1);
            a.prefetch(first[later], 0, fetched);
            computer.set_query(a, first[k]);
            values[k] = computer(b, second[k], second[later], limit);
        }
    });
}

// For each query, the first `counts[query]` of its `room` places hold numbers of rows.
struct Picks {
    std::int32_t* columns;
    Index* counts;
    Index queries, room;
};

// Merges each query's picks into `results`. The rows are numbered from `first` there.
inline void rerank(Metric metric, const Rows& queries, const Rows& rows, Picks picks, Index first,
                   const Results<Index>& results, const Threads& threads) {
    Index total = 0;
    for (Index query = 0; query < picks.queries; ++query) {
        require(0 <= picks.counts[query] && picks.counts[query] <= picks.room, "a count of picks is out of range");
        total += picks.counts[query];
    }
    parallel_for(picks.queries, threads.limited_by(total * distance_work(rows)), [&](Index query, int) {
        const std::int32_t* own = picks.columns + query * picks.room;
        const Index count = picks.counts[query];
        if (count == 0) return;
        for (Index i = 0; i < count; ++i) require(0 <= own[i] && own[i] < rows.count, "a pick is out of range");
        DistanceComputer computer(metric);
        computer.set_query(queries, query);
        TopN nearest(results.n, results.farthest(query));
        for (Index i = 0; i < count; ++i) {
            const Index later = own[std::min(i + rows_ahead, count - 1)];
            nearest.offer({computer(rows, own[i], later, nearest.limit()), first + own[i]});
        }
        nearest.merge_into(results, query);
    });
}

}  // namespace fjlt
