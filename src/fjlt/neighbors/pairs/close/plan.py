"""The law by which a close pair is found, and the cheapest keys that reach a recall under it.

1. A row x gets a code of 512 bits, each ``floor((g·x + u) / w) mod 2`` for a Gaussian g and a uniform u. That
   is the parity of the hash of Datar, Immorlica, Indyk and Mirrokni, or Boufounos's universal quantizer. Two
   rows differ in a bit with a probability that depends on their distance over w alone, so the number H of
   differing bits is binomial. Rows of packed bits are their own codes, and H is their distance.
2. A key is b random bits of the code (Indyk and Motwani). It misses the H bits with a hypergeometric
   probability. The keys of a group share their first a bits, and groups are independent given H.
3. A pair is measured if it agrees in some key and H is at most a threshold.

Charikar's signs would need about half the keys on a sphere. But their law depends on where a pair lies, and
rows in a few tight clusters, or in few dimensions, would fill a few buckets wherever the centre was put.

Packed bits get the keys of `covering` instead, which miss nothing, wherever those are cheap enough.

A sample of distances steers the cost only. It is independent of the random bits, so the recall stands.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fjlt.engine.streams import Stream
from fjlt.neighbors import costs
from fjlt.neighbors.pairs.close.covering import Covering, coverings

PARITY_BITS = 512
# The values of w over the radius. The best is near 5 where most pairs are three radii apart, and grows with
# that ratio. With e, no radius gives a scale of few binary digits, under which integers would wrap to zero.
_WIDTHS = math.e * 2 ** (np.arange(10) / 2)
# The g are rows of Hadamard products. This covers their departure from the Gaussian law, which
# tests/neighbors/pairs/test_close_law.py measures on the vectors that are hardest for them.
_RADIUS_MARGIN = 1.02
_SMALLEST_RADIUS = 1e-290  # the scale must be finite
_THRESHOLD_SHARE = 0.1  # of the misses that the recall allows; the keys get the rest
_LEAST_MISS = 1e-15  # stands for 0, at radius 0

# Random keys lose all pairs that differ in the same few bits together, so certainty is worth this factor in
# time; and up to this radius, which is that of perceptual hashes, any.
_WORTH_OF_COVERING, _ALWAYS_COVERED = 3, 8
_LEAST_FILL = 0.02  # a sparse product costs as if this share of its pairs had a column in common
_SPARE_PER_ROW = costs.ENCODE_A_ROW / 5

# Rows that agree in a group's shared bits should fit the second cache. But each group is one shuffle on a
# cluster, and groups multiply with the shared bits, so we never cut finer than a large cluster needs.
_ROWS_IN_CACHE, _MOST_PARTS = 4096, 1024
_KEYS_PER_GROUP = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64])
_BUCKET_SIZES = 2.0 ** np.arange(-1, 14)
_MOST_KEYS = 1 << 16


@dataclass(frozen=True)
class Workload:
    """All `rows` are encoded, to search so many `pairs`. A join has `rows_at_once`."""

    rows: int
    pairs: float
    rows_at_once: int

    @classmethod
    def within(cls, count: int) -> "Workload":
        return cls(count, count**2 / 2, count)


@dataclass(frozen=True)
class PairCosts:
    """Of one pair of rows: to measure it, and to bound it in a product, which holds `fill` of all pairs."""

    measuring: float
    product: float
    fill: float = 1.0

    @classmethod
    def of_dense(cls, d: int) -> "PairCosts":
        return cls(2 * costs.distance_cost(d, False), costs.product_cost(d, False))

    @classmethod
    def of_sparse(cls, a: Any, b: Any) -> "PairCosts":
        """From two samples of CSR rows. A product holds only the pairs that have a column in common."""
        entries = (a.nnz / a.shape[0] + b.nnz / b.shape[0]) / 2
        columns = np.sort(b.indices)
        meetings = columns.searchsorted(a.indices, "right") - columns.searchsorted(a.indices)
        fill = min(1, _LEAST_FILL + float(meetings.sum()) / (a.shape[0] * b.shape[0]))
        return cls(2 * costs.distance_cost(entries, True), fill * costs.product_cost(entries, True), fill)


@dataclass(frozen=True)
class Plan:
    """`width` is w. Without key bits, all codes are compared. Without code bits, all rows are."""

    code_bits: int
    width: float
    threshold: int
    shared_bits: int = 0
    key_bits: int = 0
    keys_per_group: int = 1
    groups: int = 1
    nanoseconds: float = 0.0  # beyond those that making the codes takes
    covering: Covering | None = None  # or the keys are random
    fill: float = 1.0  # the share of the pairs that a comparison of all rows works on

    def masks(self, stream: Stream) -> np.ndarray:
        """For each group, the mask of its shared bits and then those of its keys, as 64-bit words."""
        masks = np.zeros((self.groups, 1 + self.keys_per_group, 8 * code_words(self.code_bits)), np.uint8)
        for group, chosen in enumerate(self._chosen_bits(stream) if self.key_bits else ()):
            packed = np.packbits(chosen, axis=1, bitorder="little")
            masks[group, :, : packed.shape[1]] = packed
        return masks.view(np.uint64)

    def _chosen_bits(self, stream: Stream) -> Iterator[np.ndarray]:
        a, keys = self.shared_bits, self.keys_per_group
        if self.covering:
            for own in self.covering.keys(keys, stream):
                yield np.vstack([own.all(axis=0), own])
            return
        for group in range(self.groups):
            orders = (stream / group).permutations(self.code_bits, 1 + keys).reshape(1 + keys, -1)
            chosen = np.zeros((1 + keys, self.code_bits), bool)
            chosen[:, orders[0, :a]] = True
            others = orders[1:][~chosen[0, orders[1:]]].reshape(keys, -1)
            np.put_along_axis(chosen[1:], others[:, : self.key_bits - a], True, axis=1)
            yield chosen


def code_words(bits: int) -> int:
    """Long codes are padded to whole cache lines, which the core compares fastest."""
    words = -(-bits // 64)
    return words if words <= 4 else -(-words // 8) * 8


def flip_probability(ratio: np.ndarray | float) -> np.ndarray:
    """The chance that rows at `ratio` times w differ in a bit: the mean of a triangle wave of a Gaussian."""
    ratio, odd = np.asarray(ratio), np.arange(1, 32, 2)
    series = np.exp(-((math.pi * ratio[..., None] * odd) ** 2) / 2) @ (4 / (math.pi * odd) ** 2)
    return np.minimum(
        0.5 - series, ratio * math.sqrt(2 / math.pi)
    )  # each is an upper bound, tight at one end


def plan_for_vectors(
    work: Workload, pair: PairCosts, radius: float, recall: float, distances: np.ndarray
) -> Plan:
    """`distances` are Euclidean, of random pairs."""
    products = work.pairs * pair.product - work.rows * costs.ENCODE_A_ROW
    exact = Plan(0, math.inf, 0, nanoseconds=products, fill=pair.fill)
    if exact.nanoseconds <= costs.PLANNING or recall == 1 or radius == math.inf:
        return exact
    radius = max(radius, _SMALLEST_RADIUS)
    # Close pairs cost about the same under any plan. Counted as far, copies cannot hide the other rows.
    farthest = 4 * _WIDTHS[-1] * radius
    distances = np.where(distances <= radius, farthest, np.minimum(distances, farthest))
    sizes = np.bincount(np.rint(16 * np.log2(distances / radius)).astype(int))
    ratios, shares = 2 ** (np.flatnonzero(sizes) / 16), sizes[sizes > 0] / len(distances)
    law = _KeyLaw(PARITY_BITS, work, pair.measuring)
    plans = [exact]
    for width in _WIDTHS.tolist():
        near = law.binomial(flip_probability(_RADIUS_MARGIN / width))
        plans += law.plans(
            width * radius, near, shares @ law.binomial(flip_probability(ratios / width)), recall
        )
    best = min(plans, key=lambda plan: plan.nanoseconds)
    # Where keys cost next to nothing, more of them miss fewer pairs than the user would put up with.
    if best.key_bits and radius > _SMALLEST_RADIUS:
        return replace(best, groups=best.groups * max(1, int(_SPARE_PER_ROW * work.rows / best.nanoseconds)))
    return best


def plan_for_bits(work: Workload, bits: int, radius: float, recall: float, distances: np.ndarray) -> Plan:
    """The same for the Hamming metric."""
    most = int(min(radius, bits))
    scan = Plan(bits, math.inf, most, nanoseconds=work.pairs * costs.COMPARE_TWO_CODES)
    if scan.nanoseconds <= costs.PLANNING:
        return scan
    sizes = np.bincount(np.where(distances <= most, bits // 2, distances).astype(int), minlength=bits + 1)
    law, far = _KeyLaw(bits, work, 0), sizes / len(distances)
    certain = min([scan, *law.covering_plans(most, far)], key=lambda plan: plan.nanoseconds)
    if recall == 1 or most <= _ALWAYS_COVERED:
        return certain
    near = 1.0 * (np.arange(bits + 1) == most)
    likely = min(law.plans(math.inf, near, far, recall), key=lambda plan: plan.nanoseconds)
    return certain if certain.nanoseconds <= _WORTH_OF_COVERING * likely.nanoseconds else likely


def attainable(recall: float, radius: float) -> float:
    """Equal rows have equal codes, so at radius 0 certainty needs no scan."""
    return min(recall, 1 - _LEAST_MISS) if radius == 0 else recall


class _KeyLaw:
    """Keys for codes of so many bits. A distribution over H is an array of ``bits + 1`` shares."""

    def __init__(self, bits: int, work: Workload, measuring: float) -> None:
        self.bits, self.work, self.measuring = bits, work, measuring
        self.log_factorial = np.append(0, np.log(np.arange(1, bits + 1)).cumsum())
        self.lengths = np.unique(np.append(0, np.geomspace(1, bits, 160).round().astype(int)))
        agreeing, b = np.arange(bits, -1, -1), self.lengths[:, None]
        # The chance that a key of each length misses H bits.
        self.agree = (agreeing >= b) * np.exp(
            self._log_choose(np.maximum(agreeing, b), b) - self._log_choose(bits, b)
        )

    def _log_choose(self, n: np.ndarray | int, k: np.ndarray) -> np.ndarray:
        return self.log_factorial[n] - self.log_factorial[k] - self.log_factorial[n - k]

    def binomial(self, p: np.ndarray) -> np.ndarray:
        h, p = np.arange(self.bits + 1), p[..., None]
        return np.exp(self._log_choose(self.bits, h) + h * np.log(p) + (self.bits - h) * np.log1p(-p))

    def plans(self, width: float, near: np.ndarray, far: np.ndarray, recall: float) -> Iterator[Plan]:
        """The scan of all codes, and the best keys, given H at the radius and H of a random pair."""
        beyond = np.append(near[::-1].cumsum()[-2::-1], 0)
        threshold = int(np.argmax(beyond <= _THRESHOLD_SHARE * (1 - recall)))
        rows, pairs, passing = self.work.rows, self.work.pairs, far[: threshold + 1].sum()
        yield Plan(
            self.bits,
            width,
            threshold,
            nanoseconds=pairs * (costs.COMPARE_TWO_CODES + passing * self.measuring),
        )

        agreeing = self.agree @ far  # the share of the pairs that meet in a bucket, for each length of key
        company = 2 * pairs / rows * agreeing  # the rows that one row meets there
        keys = np.unique([self._shortest(company, size) for size in _BUCKET_SIZES])
        part_rows = max(_ROWS_IN_CACHE, self.work.rows_at_once / _MOST_PARTS)
        shared = np.minimum(keys, self._shortest(self.work.rows_at_once * agreeing, part_rows))
        # From here on, the axes are the length of a key, the keys in a group, and H.
        likely = np.flatnonzero(near[: threshold + 1] > 1e-6 * (1 - recall) / self.bits)
        in_part, in_bucket = (self.agree[np.ix_(lengths, likely)][:, None] for lengths in (shared, keys))
        in_group = in_part * (1 - (1 - in_bucket / np.maximum(in_part, 1e-300)) ** _KEYS_PER_GROUP[:, None])
        groups = _groups_needed(near[likely], in_group, (1 - 1e-6) * (1 - recall) - beyond[threshold])
        tables = groups * _KEYS_PER_GROUP
        per_table = costs.HASH_A_ROW + costs.COMPARE_TWO_CODES * company[keys, None] / 2
        meetings = tables[..., None] * self.agree[keys, None, : threshold + 1]
        passed = np.minimum(1, meetings) * self.measuring + meetings * costs.FIND_THE_FIRST_KEY
        totals = (
            rows * (groups * costs.DEAL_A_ROW + tables * per_table) + pairs * passed @ far[: threshold + 1]
        )
        totals[tables > _MOST_KEYS] = np.inf
        length, size = best = np.unravel_index(totals.argmin(), totals.shape)
        a, b = self.lengths[[shared[length], keys[length]]].tolist()
        yield Plan(
            self.bits, width, threshold, a, b, int(_KEYS_PER_GROUP[size]), int(groups[best]), totals[best]
        )

    def covering_plans(self, radius: int, far: np.ndarray) -> Iterator[Plan]:
        """Keys that miss nothing, alone or in twos, given H of a random pair."""
        log_agreeing = np.log(self.agree @ far + 1e-300)
        for covering in coverings(self.bits, radius):
            agreeing = math.exp(np.interp(covering.key_bits, self.lengths, log_agreeing))
            per_key = self.work.rows * costs.HASH_A_ROW + self.work.pairs * agreeing * costs.COMPARE_TWO_CODES
            for size in (1, 2):
                groups, key_bits = covering.groups(size), int(covering.key_bits)
                total = groups * (self.work.rows * costs.DEAL_A_ROW + size * per_key)
                if key_bits and groups * size <= _MOST_KEYS:
                    shared_bits = key_bits // size
                    yield Plan(
                        self.bits, math.inf, radius, shared_bits, key_bits, size, groups, total, covering
                    )

    @staticmethod
    def _shortest(company: np.ndarray, size: float) -> int:
        return min(int(np.count_nonzero(company > size)), len(company) - 1)


def _groups_needed(shares: np.ndarray, success: np.ndarray, miss: float) -> np.ndarray:
    """The least G with ``shares @ (1 - success)**G <= miss``, over the last axis, or a G too large."""
    rates = -np.log1p(-np.clip(success, 1e-300, 1 - 2.0**-53))
    groups = np.ones(success.shape[:-1])
    while True:  # Newton's method: the logarithm is convex, so no step passes the root
        terms = shares * np.exp(-rates * groups[..., None])
        missed = terms.sum(axis=-1)
        short = (missed > miss) & (groups <= _MOST_KEYS)
        if not short.any():
            return groups
        steps = np.log(missed[short] / miss) * missed[short] / (terms * rates).sum(axis=-1)[short]
        groups[short] += np.ceil(np.clip(steps, 1, _MOST_KEYS))
