// Threads that live for one call, so there is no pool to share between callers or to lose in a fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <list>
#include <vector>

#include "helper_thread.hpp"
#include "simd.hpp"

namespace fjlt {

// Starting a thread costs about as much as transforming this many entries.
constexpr Index entries_per_thread = Index(1) << 17;

struct Threads {
    int count = 1;
    void (*check_interrupt)() = nullptr;  // may throw; runs on the calling thread only

    Threads limited_by(Index entries) const {
        return {int(std::clamp<Index>(entries / entries_per_thread, 1, count)), check_interrupt};
    }
};

// On a thread that parallel_for started: whether the call has failed elsewhere.
inline thread_local const std::atomic<bool>* call_failed = nullptr;

FJLT_OUTLINE inline void poll_interrupt(const Threads& threads) {
    if (call_failed && *call_failed) throw std::exception();
    using Clock = std::chrono::steady_clock;
    thread_local Clock::time_point last_check;
    if (!threads.check_interrupt || Clock::now() - last_check < std::chrono::milliseconds(50)) return;
    last_check = Clock::now();
    threads.check_interrupt();
}

// Refers to a function object without its type, so that what calls it is compiled once.
template <class Signature>
class Callback;

template <class Result, class... Arguments>
class Callback<Result(Arguments...)> {
  public:
    template <class Function>
    Callback(const Function& function)
        : function_(&function), call_([](const void* erased, Arguments... arguments) -> Result {
              return (*static_cast<const Function*>(erased))(arguments...);
          }) {}

    Result operator()(Arguments... arguments) const { return call_(function_, arguments...); }

  private:
    const void* function_;
    Result (*call_)(const void*, Arguments...);
};

namespace detail {

FJLT_OUTLINE inline void share_tasks(Index tasks, int count, const Threads& threads, Callback<void(Index, int)> work) {
    struct alignas(cache_line) Share {
        std::atomic<Index> next;
        Index end;
    };
    std::vector<Share> shares(count);
    for (int thread = 0; thread < count; ++thread) {
        shares[thread].next = tasks * thread / count;
        shares[thread].end = tasks * (thread + 1) / count;
    }
    std::atomic<bool> failed{false};
    std::exception_ptr first_error;
    std::list<HelperThread> started;
    auto run = [&](int thread) {
        if (thread) call_failed = &failed;
        try {
            for (int turn = 0; turn < count; ++turn) {
                Share& share = shares[(thread + turn) % count];
                for (Index task; !failed && (task = share.next++) < share.end;) {
                    work(task, thread);
                    if (thread == 0) poll_interrupt(threads);
                }
            }
            if (thread == 0)
                for (auto& other : started)
                    while (!other.ends_within(std::chrono::milliseconds(50))) poll_interrupt(threads);
        } catch (...) {
            if (!failed.exchange(true)) first_error = std::current_exception();
        }
    };
    try {
        for (int thread = 1; thread < count; ++thread) started.emplace_back([&run, thread] { run(thread); });
    } catch (const std::exception&) {
        // The threads that did start take over the remaining shares.
    }
    run(0);
    started.clear();
    if (first_error) std::rethrow_exception(first_error);
}

}  // namespace detail

// Calls work(task, thread) for every task. Each thread starts on a range of its own, so that
// two of them do not fault in the same output page, and then helps with the others'.
template <class Work>
void parallel_for(Index tasks, const Threads& threads, Work&& work) {
    const auto call = [&](Index task, int thread) FJLT_OUTLINE { work(task, thread); };
    const int count = int(std::min<Index>(threads.count, tasks));
    if (count > 1) return detail::share_tasks(tasks, count, threads, call);
    for (Index task = 0; task < tasks; ++task) {
        if (task) poll_interrupt(threads);
        call(task, 0);
    }
}

// Calls work(begin, end, thread) on ranges of at most `grain` items.
template <class Work>
void parallel_ranges(Index items, Index grain, const Threads& threads, Work&& work) {
    grain = std::max<Index>(grain, 1);
    parallel_for(ceil_div(items, grain), threads, [&](Index task, int thread) {
        work(task * grain, std::min(items, (task + 1) * grain), thread);
    });
}

}  // namespace fjlt
