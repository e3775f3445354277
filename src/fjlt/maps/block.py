"""R H_b D · fold · Π H_b D, the default.

This is the map of Appendix A in Ailon and Liberty, "Fast dimension reduction using Rademacher series on
dual BCH codes", with three departures: one round; Π, which permutes each block's groups of 16 entries;
and random rows in place of the code's, which lifts the limit k < sqrt(d). The paper's theorem does not
cover it.
"""

from fjlt.engine.stages import GROUP, Blockwise, Fold, Hadamard, Sample, padded_length, power_of_two_from
from fjlt.engine.streams import Stream
from fjlt.maps.laws import Law
from fjlt.maps.method import BOTH_NORMS, Method, Target, gaussian_law, subspace_law

# In a shorter block, the few values that sums of signs can take show in the tails.
_SHORTEST = 512


def block_length(target: Target) -> int:
    # Below 4 k, the fold squashes subspaces that take the same offsets in several blocks.
    return min(max(1024, power_of_two_from(4 * target.k)), max(_SHORTEST, target.padded))


def stages(target: Target, stream: Stream) -> list[Blockwise]:
    b, k = block_length(target), target.k
    length = padded_length(target.d, b)
    spread = Hadamard(b, (stream / "signs").sign_bits(length), scale=1)  # the second H scales for both
    order = (stream / "order").permutations(b // GROUP, length // b)
    fold = Fold(b, (stream / "fold signs").sign_bits(length), order)
    sample = Sample((stream / "rows").subset(b, k))
    return [
        Blockwise(target.d, b, [spread], fold),
        Blockwise(b, b, [Hadamard(b, scale=1 / b)], sample, target.gain * (b / k) ** 0.5),
    ]


def law(target: Target) -> Law:
    b = block_length(target)
    return subspace_law(target, b) if target.d <= b else gaussian_law(target)


METHOD = Method(
    name="block",
    norms=BOTH_NORMS,
    cost="O(d log k)",
    guarantee="measured: tails and singular values as good as a Gaussian matrix's",
    source="after Ailon and Liberty, Appendix A",
    stages=stages,
    law=law,
)
