// float16 or bfloat16 rows times a float32 matrix. Each thread widens a few rows into its first cache as it multiplies,
// where BLAS would wait for a widened copy.
#pragma once

#include "centred_products.hpp"

namespace fjlt {

// The strides of `out` are in entries.
template <class Narrow>
void widening_product(const Centred<float, Narrow>& a, const Centred<float>& b, float* out, Index row_stride,
                      Index column_stride, Threads threads) {
    centred::for_each_block(a, b, 1, threads, [&](Index, Index row, Index column, const Centred<float>& product) {
        float* corner = out + row * row_stride + column * column_stride;
        if (column_stride == 1) return centred::copy(product, corner, row_stride);
        if (row_stride == 1) return centred::copy(product.transposed(), corner, column_stride);
        for (Index i = 0; i < product.rows; ++i)
            centred::copy(product.block(i, 1, 0, product.columns).transposed(), corner + i * row_stride, column_stride);
    });
}

}  // namespace fjlt
