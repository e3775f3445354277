#include "../transform/walsh.hpp"

#include <cmath>
#include <optional>

#include "../transform/finite.hpp"
#include "python.hpp"

namespace fjlt {

namespace {

// Scales by length^-power. Returns false, with nothing written, unless the arrays can be used as they are.
bool try_walsh(nb::handle input, nb::handle output, int axis, double power, int threads) {
    const Buffer in(input, false), out(output, true);
    if (axis < 0) axis += in.axes;
    if (axis < 0 || axis >= in.axes || in.axes != out.axes || !std::equal(in.shape, in.shape + in.axes, out.shape) ||
        !is_power_of_two(in.shape[axis]) || (in.may_overlap(out) && !in.is_same_as(out)))
        return false;
    const auto run = [&](auto zero) {
        using T = decltype(zero);
        if (!in.holds_aligned<T>() || !out.holds_aligned<T>()) return false;
        std::optional<ReleasedGil> released;
        if (in.size() > 4096) released.emplace();
        walsh<T>(in, out, axis, T(power == 0 ? 1 : std::pow(double(in.shape[axis]), -power)), interruptible(threads));
        return true;
    };
    return run(float{}) || run(double{});
}

// Of a packed, aligned vector of floats.
bool holds_only_finite(nb::handle input, int threads) {
    const Buffer in(input, false);
    ReleasedGil released;
    return with_float(in.element, [&](auto zero) {
        using T = decltype(zero);
        require(in.axes == 1 && in.strides[0] == sizeof(T) && in.holds_aligned<T>(), "expected a packed, aligned vector");
        return all_finite(reinterpret_cast<const T*>(in.data), in.shape[0], interruptible(threads));
    });
}

}  // namespace

void bind_walsh(nb::module_& module) {
    module.def("try_walsh", try_walsh);
    module.def("all_finite", holds_only_finite);
}

}  // namespace fjlt
