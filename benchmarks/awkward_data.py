"""Data that are ordinary in practice, and awkward for some algorithm. `cliffs` runs every job on each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.random import Generator

WIDTH, CLUSTERS, DIRECTIONS = 96, 200, 16
SECONDS_IN_A_YEAR = 365 * 86_400


class Kind(NamedTuple):
    make: Callable[[Generator, int], Any]  # gives that many rows
    metric: str = "euclidean"


def benign(rng: Generator, count: int) -> np.ndarray:
    """The control: overlapping clusters near a few directions, and noise."""
    centres = rng.standard_normal((CLUSTERS, DIRECTIONS), np.float32)
    hidden = centres[rng.integers(CLUSTERS, size=count)]
    hidden += rng.standard_normal(hidden.shape, np.float32)
    rows = hidden @ rng.standard_normal((DIRECTIONS, WIDTH), np.float32)
    rows += rng.random(rows.shape, np.float32) - np.float32(0.5)
    return rows


def unlike_scales(rng: Generator, count: int) -> np.ndarray:
    return benign(rng, count) * np.geomspace(1e-3, 1e5, WIDTH, dtype=np.float32)


def time_column(rng: Generator, count: int) -> np.ndarray:
    rows = benign(rng, count).astype(float)
    rows[:, 0] = 1.7e9 + np.sort(rng.integers(SECONDS_IN_A_YEAR, size=count))
    return rows


def few_dates(rng: Generator, count: int) -> np.ndarray:
    rows = benign(rng, count).astype(float)
    rows[:, 0] = rng.choice([20230101, 20240101, 20250101], count)
    return rows


def heavy_tails(rng: Generator, count: int) -> np.ndarray:
    """Like amounts of money: the largest entries are thousands of times the typical one."""
    rows = benign(rng, count)
    return np.exp(2 * rows / rows.std())


def unlike_lengths(rng: Generator, count: int) -> np.ndarray:
    return benign(rng, count) * rng.lognormal(0, 1.5, (count, 1)).astype(np.float32)


def equal_rows(rng: Generator, count: int) -> np.ndarray:
    rows = benign(rng, count)
    copies = rng.random(count) < 0.8
    rows[copies] = rows[rng.integers(5, size=copies.sum())]
    return rows


def zero_rows(rng: Generator, count: int) -> np.ndarray:
    return benign(rng, count) * (rng.random((count, 1)) < 0.7)


def sorted_rows(rng: Generator, count: int) -> np.ndarray:
    rows = benign(rng, count)
    rows[:, :8] += np.linspace(0, 200, count, dtype=np.float32)[:, None]
    return rows


def narrow_cone(rng: Generator, count: int) -> np.ndarray:
    """Like the embeddings of many models, whose cosines are all above 0.8."""
    rows = benign(rng, count) + np.float32(20)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def skewed_choice(rng: Generator, options: int, size: Any) -> np.ndarray:
    """Option i has a chance of about 1 / (i + 1), as words and categories do."""
    return ((options + 1) ** rng.random(size)).astype(np.int32) - 1


def occurrences(columns: np.ndarray, width: int) -> scipy.sparse.csr_array:
    """How often each row of `columns` names each column."""
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    ones = np.ones(columns.size, np.float32)
    matrix = scipy.sparse.csr_array((ones, columns.ravel(), starts), (len(columns), width))
    matrix.sum_duplicates()
    return matrix


def dummies(rng: Generator, count: int) -> np.ndarray:
    factors, levels = 8, WIDTH // 8
    columns = skewed_choice(rng, levels, (count, factors)) + levels * np.arange(factors, dtype=np.int32)
    return occurrences(columns, WIDTH).toarray()


def sparse_dummies(rng: Generator, count: int) -> scipy.sparse.csr_array:
    """Two factors of thousands of levels, and three measurements."""
    factors = [occurrences(skewed_choice(rng, levels, (count, 1)), levels) for levels in (4000, 2000)]
    measurements = scipy.sparse.csr_array(rng.normal(size=(count, 3)))
    return scipy.sparse.csr_array(scipy.sparse.hstack([*factors, measurements]))


def counts(rng: Generator, count: int) -> np.ndarray:
    """Small integers, most of them zero."""
    rows = benign(rng, count)
    return np.exp(rows / rows.std() - 0.5).astype(np.int32)


def sparse_counts(rng: Generator, count: int) -> scipy.sparse.csr_array:
    """Logarithms of counts, where each of twenty types of row has its own frequent columns."""
    width, types, draws = 1000, 20, 40
    shifts = rng.integers(types, size=(count, 1), dtype=np.int32) * (width // types)
    return occurrences((skewed_choice(rng, width, (count, draws)) + shifts) % width, width).log1p()


def short_documents(rng: Generator, count: int) -> scipy.sparse.csr_array:
    vocabulary, words = 30_000, 8
    return occurrences(skewed_choice(rng, vocabulary, (count, words)), vocabulary)


KINDS = {
    "benign": Kind(benign),
    "unlike-scales": Kind(unlike_scales),
    "time-column": Kind(time_column),
    "few-dates": Kind(few_dates),
    "heavy-tails": Kind(heavy_tails),
    "unlike-lengths": Kind(unlike_lengths),
    "equal-rows": Kind(equal_rows),
    "zero-rows": Kind(zero_rows, "cosine"),
    "sorted-rows": Kind(sorted_rows),
    "narrow-cone": Kind(narrow_cone, "cosine"),
    "dummies": Kind(dummies),
    "counts": Kind(counts),
    "sparse-dummies": Kind(sparse_dummies),
    "sparse-counts": Kind(sparse_counts),
    "short-documents": Kind(short_documents, "cosine"),
}
