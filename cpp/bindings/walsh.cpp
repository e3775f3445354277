#include "../transform/walsh.hpp"

#include <cmath>
#include <optional>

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

}  // namespace

void bind_walsh(nb::module_& module) { module.def("try_walsh", try_walsh); }

}  // namespace fjlt
