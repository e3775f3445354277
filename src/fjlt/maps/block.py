"""R H_b D · fold · Π H_b D, the default.

This is the map of Appendix A in Ailon and Liberty, "Fast dimension reduction using Rademacher series on
dual BCH codes", with three departures: one round; Π, which permutes each block's groups of 16 entries;
and random rows in place of the code's, which lifts the limit k < sqrt(d). The paper's theorem does not
cover it.

Π never moves an index's low four bits, so a few adjacent entries can stay concentrated after one H D, and
have heavier far tails than under a Gaussian matrix. `rounds` repeats the first H D, which cures that.
"""

from typing import Any

from fjlt.engine.stages import GROUP, Blockwise, Fold, Hadamard, Sample, padded_length, power_of_two_from
from fjlt.engine.streams import Stream
from fjlt.maps.laws import Law, RandomSubspace
from fjlt.maps.method import BOTH_NORMS, Method, Target, checked_rounds, far_tail, gaussian_law, subspace_law

# In a shorter block, the few values that sums of signs can take show in the tails.
_SHORTEST = 512
# benchmarks/tails.py: after two rounds, one block has a random subspace's tails, if we allow for a variance
# that is greater by this over b.
_WIDENING = 24


def block_length(target: Target) -> int:
    # Below 4 k, the fold squashes subspaces that take the same offsets in several blocks.
    return min(max(1024, power_of_two_from(4 * target.k)), max(_SHORTEST, target.padded))


def settle(target: Target, *, rounds: int = 1) -> dict[str, Any]:
    # The default's description has no options, and saved maps are compared by their descriptions.
    count = checked_rounds(rounds, least=1)
    return {} if count == 1 else {"rounds": count}


def stages(target: Target, stream: Stream, *, rounds: int = 1) -> list[Blockwise]:
    b, k = block_length(target), target.k
    length = padded_length(target.d, b)
    spread = Hadamard(b, (stream / "signs").sign_bits(length), scale=1)  # the second H scales for both
    further = [Hadamard(b, (stream / "further signs" / i).sign_bits(length)) for i in range(1, rounds)]
    order = (stream / "order").permutations(b // GROUP, length // b)
    fold = Fold(b, (stream / "fold signs").sign_bits(length), order)
    sample = Sample((stream / "rows").subset(b, k))
    return [
        Blockwise(target.d, b, [spread, *further], fold),
        Blockwise(b, b, [Hadamard(b, scale=1 / b)], sample, target.gain * (b / k) ** 0.5),
    ]


def law(target: Target, *, rounds: int = 1) -> Law:
    b, k = block_length(target), target.k
    typical = subspace_law(target, b) if target.d <= b else gaussian_law(target)
    if k == b:
        return typical
    if rounds == 1:
        return far_tail().FoldedSample(typical, k, b, -(-target.d // b), target.norm)
    if not isinstance(typical, RandomSubspace):
        return typical
    widening = 1 + _WIDENING / b
    return RandomSubspace(k / widening, b / widening) if k > _WIDENING else gaussian_law(target)


METHOD = Method(
    name="block",
    norms=BOTH_NORMS,
    cost="O(d log k)",
    guarantee=(
        "measured: a Gaussian matrix's singular values, and its tails down to 1e-4; a few sparse vectors "
        "have heavier tails beyond, which min_dim allows for and rounds=2 removes"
    ),
    source="after Ailon and Liberty, Appendix A",
    stages=stages,
    law=law,
    settle=settle,
)
