"""`fjlt.compare`: how small can these rows be?"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fjlt.distance.metrics import METRICS
from fjlt.linalg import svd
from fjlt.planning import plan
from fjlt.quantize import fitting, levels
from fjlt.quantize.comparison import FITTED, FLOAT16, PCA, PLAIN, PROJECTION, Comparison, Row
from fjlt.quantize.plain import PlainCodec
from fjlt.quantize.trial import Trial

_WIDEST = 2048  # wider rows get the usual settings of this width, as larger ones take long to try
_USUAL_BITS = (1, 2, 4, 8)
_FLOAT32_BYTES = 4


def compare(
    X: Any,
    metric: str = "euclidean",
    *,
    queries: Any = None,
    n: int = 10,
    sizes: Iterable[int] | None = None,
    seed: int | None = 0,
    sample: int | None = None,
    threads: int | None = None,
) -> Comparison:
    """Measure how many true neighbours each way of shrinking the rows keeps, at a range of sizes.

    The ways are fitted codes, plain codes, PCA and a random projection, beside float16. The coordinates
    of PCA and of the projection count as float32.

    Parameters
    ----------
    X : array_like, sparse matrix or Dask array, of shape (rows, d)
        It may be memory-mapped: only a sample is read.
    metric : {"euclidean", "cosine", "inner"}
    queries : array_like of shape (queries, d), optional
        Up to 1000 are used. By default, rows of `X` are held out. Give them if yours are unlike the rows.
    n : int
        The neighbours of a query.
    sizes : sequence of int, optional
        In bytes a row. Each method gets its largest setting within each. By default, a range for each.
    seed : int or None
        Of the sample, and of each method.
    sample : int, optional
        The most rows to search: by default 30000, or fewer above 559 columns. Recall falls as they grow.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(2000, 100)) / np.arange(1, 101)
    >>> table = fjlt.compare(X, sizes=[8, 32])
    >>> table.smallest(0.9).call
    'fjlt.Quantizer.fit(X, 32)'
    """
    return comparison_of(Trial(X, metric, queries, n, sample, seed, threads), sizes)


def comparison_of(trial: Trial, sizes: Iterable[int] | None) -> Comparison:
    d = trial.d
    sizes, all_bits, dimensions = _usual_settings(d) if sizes is None else _settings_within(sizes, d)
    points = _points(trial)
    rows = [
        *_fitted_codes(trial, sizes),
        *_plain_codes(trial, points, all_bits),
        *_principal_components(trial, points, dimensions),
        *_projections(trial, dimensions),
        _float16(trial),
    ]
    # Fitted codes stop growing once they hold all that the rows vary in.
    distinct: dict[tuple[str, int], Row] = {}
    for row in rows:
        distinct.setdefault((row.method, row.size), row)
    return Comparison(list(distinct.values()), trial.scope)


class _Settings(NamedTuple):
    sizes: list[int]  # of fitted codes
    bits: list[int]  # of plain ones
    dimensions: list[int]  # of PCA and the projection


def _usual_settings(d: int) -> _Settings:
    """Fitted codes get the sizes of plain ones too, so that plain ones never win for want of a rival."""
    width = min(d, _WIDEST)
    sizes = {width // 32, width // 16, *(levels.code_size(width, bits) for bits in (3, *_USUAL_BITS))}
    dimensions = {width // 16, width // 8, width // 4, width // 2}
    return _Settings(
        sorted(size for size in sizes if size >= fitting.SMALLEST_SIZE),
        list(_USUAL_BITS),
        sorted(dimensions - {0}),
    )


def _settings_within(sizes: Any, d: int) -> _Settings:
    sizes = checked_sizes(sizes, d)
    bits = {sum(levels.code_size(d, bits) <= size for bits in levels.LINES) for size in sizes}
    dimensions = {size // _FLOAT32_BYTES for size in sizes}
    return _Settings(sizes, sorted(bits - {0}), sorted(k for k in dimensions if k < d))


def checked_sizes(sizes: Any, d: int) -> list[int]:
    listed = list(sizes) if np.iterable(sizes) else [sizes]
    if not listed:
        raise ValueError("sizes is empty: give some numbers of bytes, or None for the usual ones")
    return sorted({fitting.checked_size(size, d) for size in listed})


def _points(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the queries, for the methods that do not scale them to length 1 themselves."""
    return trial.rows.tile(slice(None), trial.rows.dtype), trial.queries.tile(
        slice(None), trial.queries.dtype
    )


def _name_of_points(trial: Trial) -> str:
    return "U" if trial.metric.unit_rows else "X"


def _seed_argument(trial: Trial) -> str:
    return f", seed={trial.seed}" if trial.seed else ""


def _fitted_codes(trial: Trial, sizes: list[int]) -> Iterator[Row]:
    metric = "" if trial.metric is METRICS["euclidean"] else f', "{trial.metric.name}"'
    for size in sizes:
        codec, recall = trial.fitted(size)
        call = f"fjlt.Quantizer.fit(X, {size}{metric}{_seed_argument(trial)})"
        yield Row(FITTED, codec.code_size, *recall, call, size)


def _plain_codes(trial: Trial, points: tuple[np.ndarray, np.ndarray], all_bits: list[int]) -> Iterator[Row]:
    center = points[0].mean(axis=0, dtype=float)
    metric = METRICS["inner" if trial.metric.inner_product else "euclidean"]
    keywords = f"{_seed_argument(trial)}, center={_name_of_points(trial)}.mean(0)"
    for bits in all_bits:
        codec = PlainCodec(trial.d, bits, trial.seed, center, metric)
        call = f"fjlt.Quantizer({trial.d}, {bits}{keywords})"
        yield Row(PLAIN, codec.code_size, *trial.recall_of_codes(codec, *points), call, bits)


def _principal_components(
    trial: Trial, points: tuple[np.ndarray, np.ndarray], dimensions: list[int]
) -> Iterator[Row]:
    rows, queries = points
    if not (dimensions := [k for k in dimensions if k < len(rows)]):
        return
    centred = not trial.metric.inner_product
    found = svd(rows, dimensions[-1], center=centred, seed=trial.seed, threads=trial.threads)
    coordinates = found.U * found.s
    asked = (queries - found.mean if centred else queries) @ found.Vt.T
    keywords = ", center=True" * centred + _seed_argument(trial)
    for k in dimensions:
        recall = trial.recall_of_vectors(
            coordinates[:, :k], np.float32, asked[:, :k], "euclidean" if centred else "inner"
        )
        call = f"fjlt.linalg.svd({_name_of_points(trial)}, {k}{keywords})"
        yield Row(PCA, _FLOAT32_BYTES * k, *recall, call, k)


def _projections(trial: Trial, dimensions: list[int]) -> Iterator[Row]:
    for k in dimensions:
        transform = plan(trial.d, k, seed=trial.seed)
        rows, queries = (
            transform.apply(each.data, threads=trial.threads) for each in (trial.rows, trial.queries)
        )
        recall = trial.recall_of_vectors(rows, np.float32, queries, trial.metric.name)
        yield Row(PROJECTION, _FLOAT32_BYTES * k, *recall, f"fjlt.project(X, {k}{_seed_argument(trial)})", k)


def _float16(trial: Trial) -> Row:
    recall = trial.recall_of_vectors(trial.rows.data, np.float16, trial.queries.data, trial.metric.name)
    return Row(FLOAT16, 2 * trial.d, *recall, "X.astype(np.float16)", 16)
