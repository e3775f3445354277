// The search for NaN and infinity that goes before a transform in place, which would destroy the evidence.
#pragma once

#include "../base/threads.hpp"

namespace fjlt {

template <class T>
bool all_finite(const T* values, Index count, const Threads& threads) {
    std::atomic<bool> finite{true};
    parallel_ranges(count, entries_per_thread, threads.limited_by(count / 4), [&](Index at, Index end, int) {
        constexpr Index line = cache_line / sizeof(T), entries_ahead = 64 * line;
        FiniteWatch<T> watch;
        for (; at + line <= end; at += line) {
            __builtin_prefetch(values + std::min(at + entries_ahead, count - 1), 0, 2);
            FJLT_UNROLL
            for (int i = 0; i < line; i += width<T>) watch.see(load<Vec<T>>(values + at + i));
        }
        for (; at < end; ++at) {
            watch.see(values[at]);
            FJLT_KEEP_SCALAR();
        }
        if (!watch.all_finite()) finite = false;
    });
    return finite;
}

}  // namespace fjlt
