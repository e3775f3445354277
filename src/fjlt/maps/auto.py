"""The method that "auto" stands for: a fixed function of the shape, checked by benchmarks/sweep.py."""

from fjlt.engine.stages import padded_length
from fjlt.maps.block import block_length
from fjlt.maps.method import Target

_LARGEST_ORTHOGONAL = 256
_MOST_DENSE_ENTRIES = 1 << 22  # a larger matrix takes too long to draw, and too much room, for a default
_PRODUCTS_PER_TRANSFORMED_ENTRY = 40


def auto_method(target: Target) -> str:
    d, k, b = target.d, target.k, block_length(target)
    if d <= _LARGEST_ORTHOGONAL:
        return "orthogonal"
    if 2 * k > d:
        return "rotation"  # padding would waste much of what a subspace this large can keep
    transformed = padded_length(d, b) + b
    dense_is_faster = d * k < _PRODUCTS_PER_TRANSFORMED_ENTRY * transformed
    return "gaussian" if dense_is_faster and d * k <= _MOST_DENSE_ENTRIES else "block"
