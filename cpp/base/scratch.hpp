// Uninitialised working memory, aligned to cache lines.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "simd.hpp"

namespace fjlt {

template <class T>
class Scratch {
  public:
    explicit Scratch(Index count) {
        constexpr std::size_t huge_page = 2 << 20;
        const std::size_t bytes = count * sizeof(T), alignment = bytes >= huge_page ? huge_page : cache_line;
        memory_.reset(std::malloc(bytes + alignment));
        if (!memory_) throw std::bad_alloc();
        const auto address = reinterpret_cast<std::uintptr_t>(memory_.get());
        data_ = reinterpret_cast<T*>(static_cast<char*>(memory_.get()) + -address % alignment);
#if defined(MADV_HUGEPAGE)
        if (alignment == huge_page) madvise(data_, bytes, MADV_HUGEPAGE);
#endif
    }

    T* data() const { return data_; }

  private:
    struct Free {
        void operator()(void* memory) const { std::free(memory); }
    };
    std::unique_ptr<void, Free> memory_;
    T* data_;
};

}  // namespace fjlt
