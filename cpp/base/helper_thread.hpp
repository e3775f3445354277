// A thread that starts at once, on another core than its creator's.
#pragma once

#include <pthread.h>
#include <sched.h>

#include <chrono>
#include <future>
#include <system_error>
#include <utility>

namespace fjlt {

// Left to itself, Linux in a virtual machine often queues a new thread behind its creator for milliseconds
// while another core sleeps. So the thread is barred from that core until it runs.
class HelperThread {
  public:
    template <class Work>
    explicit HelperThread(Work work) : task_(std::move(work)), done_(task_.get_future()) {
        if (start_elsewhere()) return;
        if (const int error = pthread_create(&thread_, nullptr, run, this)) throw std::system_error(error, std::generic_category());
    }
    HelperThread(const HelperThread&) = delete;
    ~HelperThread() { pthread_join(thread_, nullptr); }

    bool ends_within(std::chrono::milliseconds time) const { return done_.wait_for(time) == std::future_status::ready; }

  private:
    static void* run(void* self) {
        static_cast<HelperThread*>(self)->task_();
        return nullptr;
    }

#if defined(__GLIBC__)
    static void* run_anywhere(void* self) {
        sched_setaffinity(0, sizeof(cpu_set_t), &static_cast<HelperThread*>(self)->allowed_);
        return run(self);
    }

    bool start_elsewhere() {
        const int here = sched_getcpu();
        if (here < 0 || sched_getaffinity(0, sizeof allowed_, &allowed_) || CPU_COUNT(&allowed_) < 2) return false;
        cpu_set_t others = allowed_;
        CPU_CLR(here, &others);
        pthread_attr_t settings;
        if (pthread_attr_init(&settings)) return false;
        const bool started = !pthread_attr_setaffinity_np(&settings, sizeof others, &others) &&
                             !pthread_create(&thread_, &settings, run_anywhere, this);
        pthread_attr_destroy(&settings);
        return started;
    }

    cpu_set_t allowed_;
#else
    bool start_elsewhere() { return false; }
#endif

    std::packaged_task<void()> task_;
    std::future<void> done_;
    pthread_t thread_;
};

}  // namespace fjlt
