// The search for NaN and infinity that goes before a transform in place, which would destroy the evidence.
#pragma once

#include "../base/threads.hpp"

namespace fjlt {

template <class T>
bool all_finite(const T* values, Index count, const Threads& threads) {
    std::atomic<bool> finite{true};
    parallel_ranges(count, entries_per_thread, threads.limited_by(count / 4), [&](Index at, Index end, int) {
        // A core reads memory faster in several streams, as its prefetcher keeps to one page for each.
        constexpr Index line = cache_line / sizeof(T), streams = 4, entries_ahead = 32 * line;
        const Index each = (end - at) / (streams * line) * line;
        FiniteWatch<T> watch;
        for (const Index stop = at + each; at < stop; at += line) {
            FJLT_UNROLL
            for (int stream = 0; stream < streams; ++stream) {
                const Index first = at + stream * each;
                __builtin_prefetch(values + std::min(first + entries_ahead, count - 1), 0, 2);
                FJLT_UNROLL
                for (int i = 0; i < line; i += width<T>) watch.see(load<Vec<T>>(values + first + i));
            }
        }
        at += (streams - 1) * each;
        for (; at < end; ++at) {
            watch.see(values[at]);
            FJLT_KEEP_SCALAR();
        }
        if (!watch.all_finite()) finite = false;
    });
    return finite;
}

}  // namespace fjlt
