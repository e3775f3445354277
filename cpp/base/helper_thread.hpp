// A thread that starts at once, on another core than its creator's.
#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>
#include <utility>

#if defined(__GLIBC__)
#include <pthread.h>
#include <sched.h>
#endif

namespace fjlt {

// Left to itself, Linux in a virtual machine often queues a new thread behind its creator for milliseconds
// while another core sleeps. So the thread is barred from that core until it runs. `work` must not throw.
class HelperThread {
  public:
    explicit HelperThread(std::function<void()> work) : work_(std::move(work)) {
        if (!start_elsewhere()) plain_ = std::thread([this] { run(); });
    }
    HelperThread(const HelperThread&) = delete;
    ~HelperThread() {
        if (plain_.joinable()) plain_.join();
#if defined(__GLIBC__)
        else pthread_join(placed_, nullptr);
#endif
    }

    bool ends_within(std::chrono::milliseconds time) {
        std::unique_lock lock(mutex_);
        return ended_.wait_for(lock, time, [this] { return done_; });
    }

  private:
    void run() {
        work_();
        const std::lock_guard lock(mutex_);
        done_ = true;
        ended_.notify_one();
    }

#if defined(__GLIBC__)
    static void* run_anywhere(void* address) {
        auto* self = static_cast<HelperThread*>(address);
        sched_setaffinity(0, sizeof(cpu_set_t), &self->allowed_);
        self->run();
        return nullptr;
    }

    bool start_elsewhere() {
        const int here = sched_getcpu();
        if (here < 0 || sched_getaffinity(0, sizeof allowed_, &allowed_) || CPU_COUNT(&allowed_) < 2) return false;
        cpu_set_t others = allowed_;
        CPU_CLR(here, &others);
        pthread_attr_t settings;
        if (pthread_attr_init(&settings)) return false;
        const bool started = !pthread_attr_setaffinity_np(&settings, sizeof others, &others) &&
                             !pthread_create(&placed_, &settings, run_anywhere, this);
        pthread_attr_destroy(&settings);
        return started;
    }

    cpu_set_t allowed_;
    pthread_t placed_;
#else
    bool start_elsewhere() { return false; }
#endif

    std::function<void()> work_;
    std::mutex mutex_;
    std::condition_variable ended_;
    bool done_ = false;
    std::thread plain_;
};

}  // namespace fjlt
