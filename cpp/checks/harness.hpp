// Seeded data, matrices in each layout, and the comparisons that all checks share.
#pragma once

#include <cmath>
#include <cstdio>
#include <string>

#include "formulas.hpp"

namespace fjlt::checks {

using formulas::Vector;

inline std::string current;  // names the case in a failure
inline long comparisons = 0;

inline void expect(bool condition, const char* what) {
    ++comparisons;
    if (condition) return;
    std::fprintf(stderr, "FAILED %s: %s\n", current.c_str(), what);
    std::exit(1);
}

inline std::uint64_t random_word() {
    static std::uint64_t counter = 0;
    return splitmix64(0, counter++);
}

// From -1 to 1, and exact in single precision.
inline double random_value() { return double(random_word() >> 40) / (1 << 23) - 1; }

template <class Item, class Draw>
std::vector<Item> drawn(Index count, Draw draw) {
    std::vector<Item> items(count);
    for (Item& item : items) item = Item(draw());
    return items;
}

enum class Layout { rows, columns, reversed, spaced };
constexpr Layout layouts[] = {Layout::rows, Layout::columns, Layout::reversed, Layout::spaced};
constexpr int thread_counts[] = {1, 3};

// Has no memory before its first entry or after its last, so the address sanitizer sees any overrun.
template <class T>
class Matrix {
  public:
    Matrix(Index rows, Index columns, Layout layout, const Vector& values = {}) : rows_(rows), columns_(columns) {
        switch (layout) {
            case Layout::rows: down_ = columns, right_ = 1; break;
            case Layout::columns: down_ = 1, right_ = rows; break;
            case Layout::reversed: down_ = -columns, right_ = -1, first_ = rows * columns - 1; break;
            case Layout::spaced: down_ = 2 * columns + 1, right_ = 2; break;
        }
        memory_.assign((rows - 1) * std::abs(down_) + (columns - 1) * std::abs(right_) + 1, T(99));
        if (values.empty()) return;
        for (Index i = 0; i < rows; ++i)
            for (Index j = 0; j < columns; ++j) memory_[first_ + i * down_ + j * right_] = T(values[i * columns + j]);
    }

    Array array(Element element = element_of<T>) {
        constexpr Index size = sizeof(T);
        return {reinterpret_cast<char*>(memory_.data() + first_), element, 2, {rows_, columns_}, {down_ * size, right_ * size}};
    }

    Vector values() const {
        Vector result(rows_ * columns_);
        for (Index i = 0; i < rows_; ++i)
            for (Index j = 0; j < columns_; ++j) result[i * columns_ + j] = memory_[first_ + i * down_ + j * right_];
        return result;
    }

  private:
    Index rows_, columns_, down_ = 0, right_ = 0, first_ = 0;
    std::vector<T> memory_;
};

template <class T, class I>
struct SparseRows {
    std::vector<I> starts{0}, columns;
    std::vector<T> values;

    SparseRows(const Vector& dense, Index length) {
        for (Index at = 0; at < Index(dense.size()); ++at) {
            if (dense[at] != 0) columns.push_back(at % length), values.push_back(dense[at]);
            if (at % length == length - 1) starts.push_back(columns.size());
        }
    }

    Csr<T, I> csr() const { return {starts.data(), columns.data(), values.data(), Index(starts.size() - 1), Index(values.size())}; }
};

inline double dot(const Vector& a, const Vector& b) {
    double total = 0;
    for (std::size_t i = 0; i < a.size(); ++i) total += a[i] * b[i];
    return total;
}

template <class T>
constexpr double tolerance = sizeof(T) == 4 ? 2e-5 : 1e-12;

template <class T>
void expect_close(const Vector& got, const Vector& wanted) {
    expect(got.size() == wanted.size(), "the sizes differ");
    const double allowed = tolerance<T> * (1 + 5 * std::sqrt(dot(wanted, wanted) / wanted.size()));
    bool close = true;
    for (std::size_t i = 0; i < got.size(); ++i) close &= std::abs(got[i] - wanted[i]) <= allowed;
    expect(close, "the kernel differs from its formula");
}

// Holds the first result of a case, which every later one must equal, and prints its digest.
class SameBits {
  public:
    void operator()(const Vector& result) {
        if (!first_.empty()) return expect(result == first_, "layout or threads changed the bits");
        first_ = result;
        std::uint64_t digest = 0;
        for (double value : result) digest = splitmix64(digest, read_unaligned<std::uint64_t>(reinterpret_cast<const char*>(&value)));
        std::printf("%016llx %s\n", static_cast<unsigned long long>(digest), current.c_str());
    }

  private:
    Vector first_;
};

template <class T>
void start_case(const std::string& name, Index rows, Index columns) {
    current = name + (sizeof(T) == 4 ? " float32 " : " float64 ") + std::to_string(rows) + " x " + std::to_string(columns);
}

}  // namespace fjlt::checks
