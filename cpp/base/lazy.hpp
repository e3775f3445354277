// A value that is made on first use and never changes afterwards.
#pragma once

#include <atomic>
#include <memory>

#include "simd.hpp"

namespace fjlt {

// No lock is held, so none is lost in a fork. Threads that race each make the value, and all use the first one's.
class Lazy {
  public:
    Lazy() = default;
    Lazy(const Lazy&) = delete;
    ~Lazy() { delete held_.load(); }

    template <class Value>
    const Value* if_made() const {
        const Base* held = held_.load(std::memory_order_acquire);
        return held ? &static_cast<const Holder<Value>*>(held)->value : nullptr;
    }

    // The arguments are those of Value's constructor. Every call names the same Value.
    template <class Value, class... Arguments>
    const Value& get(const Arguments&... arguments) {
        if (!if_made<Value>()) publish(new Holder<Value>(arguments...));
        return *if_made<Value>();
    }

  private:
    struct Base {
        virtual ~Base() = default;
    };

    template <class Value>
    struct Holder : Base {
        template <class... Arguments>
        explicit Holder(const Arguments&... arguments) : value(arguments...) {}
        Value value;
    };

    FJLT_OUTLINE void publish(Base* made) {
        Base* none = nullptr;
        if (!held_.compare_exchange_strong(none, made)) delete made;
    }

    std::atomic<Base*> held_{nullptr};
};

}  // namespace fjlt
