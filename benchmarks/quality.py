"""Simulates maps on hard inputs: how their tails and singular values compare with a Gaussian matrix's."""

import numpy as np
import scipy.sparse

import fjlt
from fjlt import hard_inputs
from fjlt.maps.laws import Law


def translated_hard_vectors(d: int, copies: int) -> tuple[list[str], np.ndarray]:
    """Each hard support with its indices XORed by `copies` offsets, which keeps its structure."""
    rng, names, rows = np.random.default_rng(0), [], []
    for family in (hard_inputs.one_hot(d, 1), hard_inputs.two_hot(d), hard_inputs.bit_subspaces(d, random=1)):
        for name, support in zip(
            family.names, np.split(family.rows.indices, family.rows.indptr[1:-1]), strict=True
        ):
            offsets = [offset for offset in rng.permutation(d)[: 8 * copies] if (support ^ offset).max() < d]
            names.append(name)
            for offset in np.resize(offsets or [0], copies):
                rows.append(np.zeros(d, np.float32))
                rows[-1][support ^ offset] = len(support) ** -0.5
    return names, np.array(rows)


def errors(X: np.ndarray, k: int, seeds: int, method: str, norm: str = "l2", **options: object) -> np.ndarray:
    """The relative error of each unit row of X under each seed."""
    maps = (fjlt.plan(X.shape[1], k, method, norm, seed, **options) for seed in range(seeds))
    return np.array([np.sum(np.abs(T.apply(X)) ** (2 if norm == "l2" else 1), axis=1) - 1 for T in maps])


def tail_excess(found: np.ndarray, names: list[str], law: Law, probability: float) -> tuple[float, str]:
    """For the worst support, how many times more often than the law allows it passes that quantile."""
    rates = (
        (np.abs(found) > law.eps(probability) + 1e-6).reshape(len(found), len(names), -1).mean(axis=(0, 2))
    )
    return float(rates.max() / probability), names[rates.argmax()]


def extreme_singular_values(d: int, k: int, r: int, seeds: int, method: str, **options: object) -> np.ndarray:
    """The least and the greatest, in the last axis, for each seed and each hard coordinate subspace."""
    supports = np.array(list(hard_inputs.coordinate_subspaces(d, r).values()))
    entries = (np.ones(supports.size, np.float32), supports.ravel(), np.arange(supports.size + 1))
    basis = scipy.sparse.csr_array(entries, shape=(supports.size, d))
    images = (
        fjlt.plan(d, k, method, seed=seed, **options).apply(basis).reshape(-1, r, k) for seed in range(seeds)
    )
    squares = np.array([np.linalg.eigvalsh(image @ image.transpose(0, 2, 1))[:, [0, -1]] for image in images])
    return np.sqrt(np.maximum(squares, 0))
