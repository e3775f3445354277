// Checks the kernels without Python, for the cross-compiled, 16-lane and sanitizer builds.
// Standard output is a digest of each result, and must be the same on every target.
#include "applications.hpp"
#include "close_pairs.hpp"
#include "code_scan.hpp"
#include "codes.hpp"
#include "graph.hpp"
#include "kmeans.hpp"
#include "transforms.hpp"

int main() {
    using namespace fjlt::checks;
    check_transforms<float>();
    check_transforms<double>();
    check_applications();
    check_codes();
    check_code_scan();
    check_close_pairs();
    check_graph();
    check_kmeans();
    std::fprintf(stderr, "%ld comparisons hold with vectors of %d bytes\n", comparisons, FJLT_VECTOR_BYTES);
}
