// One extension module for each instruction set, so that no code built for one can leak into another.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "python.hpp"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace fjlt {

void bind_walsh(nb::module_& module);
void bind_program(nb::module_& module);
void bind_normal_product(nb::module_& module);
void bind_nearest(nb::module_& module);
void bind_codes(nb::module_& module);
void bind_code_scan(nb::module_& module);
void bind_graph(nb::module_& module);
void bind_close_pairs(nb::module_& module);
void bind_low_rank(nb::module_& module);
void bind_kmeans(nb::module_& module);

}  // namespace fjlt

namespace {

#if defined(__x86_64__) && !defined(FJLT_NATIVE)
bool has_all(std::uint32_t bits, std::uint32_t wanted) { return (bits & wanted) == wanted; }

// The kinds of register that the system saves when it changes threads.
std::uint32_t saved_registers() {
    std::uint32_t low, high;
    asm volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

// From the plainest to the best. __builtin_cpu_supports needs a library that clang-cl does not link.
std::vector<std::string> instruction_sets() {
#if defined(FJLT_NATIVE)
    return {FJLT_NATIVE};
#elif defined(__x86_64__)
    constexpr std::uint32_t ymm = 0x06, zmm = 0xe6;
    std::vector<std::string> names{"baseline"};
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA | bit_F16C)) return names;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has_all(b, bit_AVX2) || !has_all(saved_registers(), ymm)) return names;
#if !defined(FJLT_WITHOUT_avx2)
    names.push_back("avx2");
#endif
    if (!has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL) || !has_all(saved_registers(), zmm)) return names;
#if !defined(FJLT_WITHOUT_avx512)
    names.push_back("avx512");
#endif
    return names;
#elif defined(__aarch64__)
    return {"neon"};
#else
    return {"baseline"};
#endif
}

}  // namespace

#define FJLT_DEFINE_MODULE(name) NB_MODULE(name, module)

FJLT_DEFINE_MODULE(FJLT_MODULE) {
    nb::set_leak_warnings(false);  // a map that a cache or a daemon thread holds at exit is no leak
    module.def("instruction_sets", instruction_sets);
    fjlt::bind_walsh(module);
    fjlt::bind_program(module);
    fjlt::bind_normal_product(module);
    fjlt::bind_nearest(module);
    fjlt::bind_codes(module);
    fjlt::bind_code_scan(module);
    fjlt::bind_graph(module);
    fjlt::bind_close_pairs(module);
    fjlt::bind_low_rank(module);
    fjlt::bind_kmeans(module);
}
