"""Inputs on which careless fast maps fail, for testing this library's maps or your own.

Sparse maps lose sparse vectors. Hadamard maps are hurt by vectors whose support is a subspace of the
index bits, since H sends such a vector to another sparse one (Bamberger and Krahmer, section 6). A map's
random signs make only the support matter, so every vector here is flat and positive on its support.
The paper takes d to be a power of two; for other d, the supports here are those that fit below d.
"""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fjlt.base.validation import integer

if TYPE_CHECKING:
    from scipy import sparse

__all__ = [
    "Vectors",
    "adjacent_ones",
    "aligned_runs",
    "bit_subspaces",
    "coordinate_subspaces",
    "one_hot",
    "two_hot",
    "vectors",
]

Indices = NDArray[np.int64]


class Vectors(NamedTuple):
    """Unit vectors as the rows of a float64 CSR array, and a name for each."""

    names: tuple[str, ...]
    rows: "sparse.csr_array"


def one_hot(d: int, count: int = 64, seed: int = 0) -> Vectors:
    """Return `count` coordinate vectors (all d, if that is fewer): the first, the last, and random ones.

    Examples
    --------
    >>> one_hot(2**20, count=2).names
    ('e0', 'e1048575')
    """
    d, count = integer("d", d, least=1), integer("count", count, least=1)
    count = min(count, d)
    inner = 1 + np.random.default_rng(seed).choice(max(d - 2, 0), max(count - 2, 0), replace=False)
    return _flat(d, {f"e{j}": np.array([j]) for j in sorted([0, d - 1, *inner.tolist()][:count])})


def two_hot(d: int) -> Vectors:
    """Return (e₀ + e_j)/√2 for each power of two j below d, and for j = d − 1.

    Half of the Hadamard transform of such a vector is zero, and folding may cancel it altogether.

    Examples
    --------
    >>> two_hot(6).names
    ('e0 + e1', 'e0 + e2', 'e0 + e4', 'e0 + e5')
    """
    d = integer("d", d, least=1)
    partners = [1 << bit for bit in range((d - 1).bit_length())] + [d - 1]
    return _flat(d, {f"e0 + e{j}": np.array([0, j]) for j in partners if j})


def bit_subspaces(d: int, max_bits: int = 6, random: int = 2, seed: int = 0) -> Vectors:
    """Return flat vectors whose supports are closed under XOR, with 4 to ``2**max_bits`` entries.

    Parameters
    ----------
    d : int
        The length of the vectors.
    max_bits : int
        The largest dimension of a subspace. For each dimension from 2 up, every run of that many
        adjacent index bits spans one support.
    random : int
        The number of further, random subspaces of each dimension.
    seed : int
        Chooses the random subspaces.

    Examples
    --------
    >>> names, rows = bit_subspaces(8, random=0)
    >>> names
    ('bits 0-1', 'bits 1-2', 'bits 0-2')
    >>> rows.toarray()[1].tolist()
    [0.5, 0.0, 0.5, 0.0, 0.5, 0.0, 0.5, 0.0]
    """
    d = integer("d", d, least=1)
    rng = np.random.default_rng(seed)
    whole_bits = d.bit_length() - 1
    supports = {}
    for bits in range(2, min(max_bits, whole_bits) + 1):
        for low in range(whole_bits + 1):
            if (2**bits - 1) << low < d:
                supports[f"bits {low}-{low + bits - 1}"] = np.arange(2**bits, dtype=np.int64) << low
        for draw in range(random if bits < whole_bits else 0):
            span = np.zeros(1, dtype=np.int64)
            while span.size < 2**bits:
                span = np.union1d(span, span ^ rng.integers(2**whole_bits))
            supports[f"random {bits}-bit subspace {draw}"] = span
    return _flat(d, supports)


def aligned_runs(d: int) -> Vectors:
    """Return flat vectors on one to three runs of 4, 7, 8 or 16 adjacent entries, a power of two apart.

    They have the heaviest far tails found under ``block``. The signs can leave each run on one residue class
    of the indices, and runs that share a class interfere when their blocks are added. The rarer the error
    asked about, the longer the worst runs. The runs lie as far apart as d allows.

    Examples
    --------
    >>> names, rows = aligned_runs(4096)
    >>> names[:3]
    ('1 run of 4', '2 runs of 4', '3 runs of 4')
    >>> rows[[1]].indices.tolist()
    [0, 1, 2, 3, 2048, 2049, 2050, 2051]
    """
    d, supports = integer("d", d, least=1), {}
    for entries, runs in itertools.product((4, 7, 8, 16), (1, 2, 3)):
        room = (d - entries) // max(1, runs - 1)
        if room >= (0 if runs == 1 else 16):
            starts = np.arange(runs, dtype=np.int64) << max(0, room.bit_length() - 1)
            supports[f"{runs} run{'s' * (runs > 1)} of {entries}"] = np.add.outer(
                starts, range(entries)
            ).ravel()
    return _flat(d, supports)


def adjacent_ones(n: int, entries: int = 4) -> Vectors:
    """Return n points in ``n * entries`` dimensions, each flat on its own run of adjacent entries.

    With 4, 8 or 16 entries, most pairs differ by two of the `aligned_runs`, up to signs. So one map tries
    n² / 2 hard vectors at once, which shows tails far below one over the number of seeds.

    Examples
    --------
    >>> adjacent_ones(2).rows.toarray().tolist()
    [[0.5, 0.5, 0.5, 0.5, 0.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 0.0, 0.5, 0.5, 0.5, 0.5]]
    """
    n, entries = integer("n", n, least=1), integer("entries", entries, least=1)
    runs = np.arange(n * entries, dtype=np.int64).reshape(n, entries)
    return _flat(n * entries, {f"e{run[0]} to e{run[-1]}": run for run in runs})


def vectors(d: int, seed: int = 0) -> Vectors:
    """Return `one_hot`, `two_hot`, `bit_subspaces` and `aligned_runs` together.

    Examples
    --------
    >>> names, rows = vectors(2**20)
    >>> rows.shape == (len(names), 2**20)
    True
    """
    from scipy import sparse

    families = [one_hot(d, seed=seed), two_hot(d), bit_subspaces(d, seed=seed), aligned_runs(d)]
    names = tuple(name for family in families for name in family.names)
    return Vectors(names, sparse.csr_array(sparse.vstack([family.rows for family in families], format="csr")))


def coordinate_subspaces(d: int, r: int, block: int | None = None) -> dict[str, Indices]:
    """Return named sets of r coordinates, each of which spans a subspace that a map may squash.

    The singular values of those columns of a good k × d map lie near 1 ± √(r/k). The sets are the first r
    coordinates, the last r, every power-of-two stride that fits, and the same offsets in 2 to 8 blocks.

    Parameters
    ----------
    d : int
        The dimension of the whole space.
    r : int
        The dimension of each subspace, at most d.
    block : int, optional
        The distance between the starts of the blocks. By default it is the largest power of two that
        fits, which also lines the offsets up for every smaller power of two.

    Returns
    -------
    dict
        Name to r increasing indices. No set appears twice.

    Examples
    --------
    >>> subspaces = coordinate_subspaces(100, 4)
    >>> subspaces["stride 8"].tolist(), subspaces["2 blocks of 64"].tolist()
    ([0, 8, 16, 24], [0, 1, 64, 65])
    """
    d, r = integer("d", d, least=1), integer("r", r, least=1)
    if r > d:
        raise ValueError(f"a subspace of {r} coordinates does not fit in d = {d}: choose r <= d")
    first = np.arange(r, dtype=np.int64)
    powers = [1 << bit for bit in range(d.bit_length())]
    sets = {"first": first, "last": first + (d - r)}
    sets |= {f"stride {stride}": first * stride for stride in powers if (r - 1) * stride < d}
    lengths = powers[::-1] if block is None else [integer("block", block, least=1)]
    for blocks in range(2, min(8, r) + 1):
        offset, which = np.divmod(first, blocks)
        for length in lengths:
            if offset[-1] < length and (blocks - 1) * length + r // blocks <= d:
                sets[f"{blocks} blocks of {length}"] = np.sort(which * length + offset)
                break
    first_name: dict[bytes, str] = {}
    for name, indices in sets.items():
        first_name.setdefault(indices.tobytes(), name)
    return {name: sets[name] for name in first_name.values()}


def _flat(d: int, supports: dict[str, Indices]) -> Vectors:
    from scipy import sparse  # slow to import, and `import fjlt` loads this module

    sizes = np.array([support.size for support in supports.values()], dtype=np.int64)
    indices = np.concatenate([np.empty(0, dtype=np.int64), *supports.values()])
    entries = (np.repeat(1 / np.sqrt(sizes), sizes), indices, np.append(0, np.cumsum(sizes)))
    return Vectors(tuple(supports), sparse.csr_array(entries, shape=(len(supports), d)))
