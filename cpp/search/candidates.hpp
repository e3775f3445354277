// The points whose estimated distance leaves them a chance to be among a query's nearest.
#pragma once

#include <cstring>
#include <memory>

#include "select.hpp"

namespace fjlt::ivf {

// Where a point's code lies in an inverted file.
struct CodePlace {
    std::uint32_t position;
    std::uint32_t cell : 24;
    std::uint32_t run : 8;
};

// Each field has an array of its own, so that a pass over the estimates is vector code.
class Candidates {
  public:
    Index size() const { return size_; }
    float deviation(Index at) const { return deviations_[at]; }
    CodePlace place(Index at) const { return places_[at]; }

    void clear() { size_ = 0; }

    // Must come before that many calls of `append`.
    void make_room(Index more) {
        if (size_ + more + widest_vector > capacity_) grow(size_ + more + widest_vector);
    }

    FJLT_INLINE void append(float estimate, float deviation, CodePlace place) {
        estimates_[size_] = estimate;
        deviations_[size_] = deviation;
        places_[size_] = place;
        ++size_;
    }

    // Each estimate less that many of its deviations. They hold until the next change but `strike_out`.
    Floats lows(float deviations) {
        if (size_ == 0) return {nullptr, 0};
        std::fill_n(&estimates_[size_], widest_vector, absent);
        std::fill_n(&deviations_[size_], widest_vector, 0.0f);
        const Index padded = in_whole_vectors(size_);
        for (Index at = 0; at < padded; at += width<float>)
            store(&lows_[at], load<Vec<float>>(&estimates_[at]) - deviations * load<Vec<float>>(&deviations_[at]));
        return {lows_, padded};
    }

    void strike_out(Index at) {
        estimates_[at] = absent;
        lows_[at] = absent;
    }

    void take_all(Candidates& from) {
        make_room(from.size_);
        for (Index at = 0; at < from.size_; ++at) append(from.estimates_[at], from.deviations_[at], from.places_[at]);
        from.clear();
    }

    // Takes over those of `from` that are within that many deviations of the bound. `from` may be this object.
    void take_possible(Candidates& from, float deviations, float bound) {
        const Floats lows = from.lows(deviations);
        const Index most = from.size_;
        from.clear();
        make_room(most);
        lows.for_each_up_to(bound,
                            [&](Index at) { append(from.estimates_[at], from.deviations_[at], from.places_[at]); });
    }

  private:
    FJLT_OUTLINE void grow(Index least) {
        constexpr Index first_capacity = 256;
        capacity_ = in_whole_vectors(std::max({least, 2 * capacity_, first_capacity}));
        std::unique_ptr<char[]> memory(new char[capacity_ * (3 * sizeof(float) + sizeof(CodePlace))]);
        char* free = memory.get();
        move_to(free, estimates_);
        move_to(free, deviations_);
        move_to(free, lows_);
        move_to(free, places_);
        memory_ = std::move(memory);
    }

    template <class T>
    void move_to(char*& free, T*& array) const {
        if (size_) std::memcpy(free, array, size_ * sizeof(T));
        array = reinterpret_cast<T*>(free);
        free += capacity_ * sizeof(T);
    }

    std::unique_ptr<char[]> memory_;
    float *estimates_ = nullptr, *deviations_ = nullptr, *lows_ = nullptr;
    CodePlace* places_ = nullptr;
    Index size_ = 0, capacity_ = 0;
};

}  // namespace fjlt::ivf
