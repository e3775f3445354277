// What all bindings share: Python buffers as arrays, and threads that Ctrl-C can stop.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <string_view>
#include <thread>

#include "../base/arrays.hpp"
#include "../base/threads.hpp"

namespace nb = nanobind;

namespace fjlt {

// Holds a Python object's memory. Unlike DLPack, the buffer protocol allows any byte strides.
class Buffer : public Array {
  public:
    Buffer(nb::handle object, bool writable) {
        if (PyObject_GetBuffer(object.ptr(), &view_, writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) throw nb::python_error();
        data = static_cast<char*>(view_.buf);
        element = parse(view_.format, view_.itemsize);
        axes = view_.ndim;
        std::copy_n(view_.shape, axes, shape);
        std::copy_n(view_.strides, axes, strides);
    }
    Buffer(const Buffer&) = delete;
    ~Buffer() { PyBuffer_Release(&view_); }

    Index size() const { return view_.len / view_.itemsize; }
    Index item_bytes() const { return view_.itemsize; }

    bool is_same_as(const Buffer& other) const {
        return data == other.data && axes == other.axes && std::equal(strides, strides + axes, other.strides);
    }

    bool may_overlap(const Buffer& other) const {
        const auto mine = extent(), theirs = other.extent();
        return mine.first < theirs.second && theirs.first < mine.second;
    }

  private:
    std::pair<std::intptr_t, std::intptr_t> extent() const {
        std::intptr_t low = reinterpret_cast<std::intptr_t>(data), high = low + view_.itemsize;
        for (int axis = 0; axis < axes; ++axis) (strides[axis] < 0 ? low : high) += strides[axis] * (shape[axis] - 1);
        return {low, high};
    }

    static Element parse(std::string_view format, Index bytes) {
        static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the core assumes a little-endian machine");
        if (bytes == 2 && format.find(":bfloat16:") != format.npos) return Element::bf16;
        format.remove_prefix(std::min(format.size(), format.find_first_not_of("@=<")));
        if (format.size() != 1) return Element::unsupported;
        constexpr Element with_sign[] = {Element::i8, Element::i16, Element::i32, Element::i64};
        constexpr Element without_sign[] = {Element::u8, Element::u16, Element::u32, Element::u64};
        switch (format[0]) {
            case 'f': return Element::f32;
            case 'd': return Element::f64;
            case 'g': return bytes == 8 ? Element::f64 : Element::unsupported;  // long double, on Windows and Apple silicon
            case 'e': return Element::f16;
            case '?': return Element::boolean;
            case 'b': case 'h': case 'i': case 'l': case 'q': return with_sign[log2_exact(bytes)];
            case 'B': case 'H': case 'I': case 'L': case 'Q': return without_sign[log2_exact(bytes)];
            default: return Element::unsupported;
        }
    }

    Py_buffer view_;
};

template <class T, int Axes>
using Packed = nb::ndarray<T, nb::ndim<Axes>, nb::c_contig, nb::device::cpu>;
template <class T>
using Flat = Packed<const T, 1>;

// An array that must not be converted: the results would go to a copy.
inline const auto exact = nb::arg().noconvert();

template <class A, class... Sizes>
bool has_shape(const A& array, Sizes... sizes) {
    std::size_t axis = 0;
    return ((Index(array.shape(axis++)) == Index(sizes)) && ...);
}

template <class T, class I>
Csr<T, I> as_csr(const Flat<I>& row_starts, const Flat<I>& columns, const Flat<T>& values) {
    require(row_starts.size() >= 1 && columns.size() == values.size(), "the sparse matrix is damaged: its arrays differ in length");
    return {row_starts.data(), columns.data(), values.data(), Index(row_starts.size() - 1), Index(values.size())};
}

// Python ends a daemon thread that asks for the GIL during exit by unwinding its stack, which aborts the
// process in a C++ frame. This parks the thread instead, as Python itself does from 3.14 on.
class ReleasedGil {
  public:
    ReleasedGil() { release(); }
    ReleasedGil(const ReleasedGil&) = delete;
    ~ReleasedGil() { acquire(); }

    static void release() { state_ = PyEval_SaveThread(); }

    static void acquire() {
        try {
            PyEval_RestoreThread(state_);
        } catch (...) {
            for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
        }
        state_ = nullptr;
    }

    static void check_signals() {
        if (!state_) return;
        acquire();
        std::exception_ptr error;
        if (PyErr_CheckSignals()) error = std::make_exception_ptr(nb::python_error());
        release();
        if (error) std::rethrow_exception(error);
    }

  private:
    static inline thread_local PyThreadState* state_ = nullptr;
};

// For use under a ReleasedGil.
inline Threads interruptible(int count) {
    require(count >= 1, "threads must be at least 1");
    return {count, ReleasedGil::check_signals};
}

}  // namespace fjlt
