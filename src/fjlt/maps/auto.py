"""The method that "auto" stands for: a fixed function of the shape, drawn from benchmarks/sweep.py."""

from fjlt.maps.method import Target

_MOST_DENSE_ENTRIES = 1 << 22


def auto_method(target: Target) -> str:
    d, k = target.d, target.k
    if d <= 256:
        return "orthogonal"
    if k <= 8 and d * k <= _MOST_DENSE_ENTRIES:
        return "gaussian"
    # Padding would waste much of what a subspace this large can keep.
    return "rotation" if 2 * k > d else "block"
