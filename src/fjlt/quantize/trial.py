"""A sample of the user's rows, with queries and their true neighbours, on which to try a way of shrinking."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.distance.exact import nearest, pair_distances
from fjlt.distance.metrics import metric_named
from fjlt.distance.rows import Rows
from fjlt.engine.streams import Stream
from fjlt.planning import resolve_seed
from fjlt.quantize import arrays, fitting
from fjlt.quantize.codec import METRIC_NAMES, Codec
from fjlt.quantize.comparison import Scope
from fjlt.quantize.search import nearest_by_codes
from fjlt.quantize.spectrum import FEWEST_ROWS, Spectrum, spectrum_of

MOST_QUERIES = 1000  # their recall has a standard error of about 0.004
_SHARE_HELD_OUT = 1 / 5  # at most, so that few rows still leave some to search
_USUAL_ROWS, _USUAL_ENTRIES, _ROWS_HOWEVER_WIDE = 30_000, 1 << 24, 1000


class Recall(NamedTuple):
    mean: float
    standard_error: float

    def reaches(self, recall: float) -> bool:
        """With a standard error to spare."""
        return self.mean - self.standard_error >= recall


def usual_sample(d: int) -> int:
    """The rows to search, for a comparison in seconds."""
    return min(_USUAL_ROWS, max(_USUAL_ENTRIES // d, _ROWS_HOWEVER_WIDE))


class Trial:
    """The arguments are those of `fjlt.compare`."""

    def __init__(
        self,
        X: Any,
        metric: str,
        queries: Any,
        n: int,
        sample: int | None,
        seed: int | None,
        threads: int | None,
    ) -> None:
        self.metric = metric_named(metric, METRIC_NAMES, "compare")
        self.n = validation.integer("n", n, least=1)
        self.seed = resolve_seed(seed)
        self.threads = thread_count(threads)
        matrix = arrays.unread_matrix(X, "X")
        total, self.d = matrix.shape
        held_out = min(MOST_QUERIES, math.ceil(_SHARE_HELD_OUT * total)) if queries is None else 0
        fewest = max(FEWEST_ROWS, self.n + 1)
        if total - held_out < fewest:
            needed = math.ceil(fewest / (1 - _SHARE_HELD_OUT)) if queries is None else fewest
            raise ValueError(
                f"X has {total} rows, and measuring the recall of {self.n} neighbours needs at least "
                f"{needed}: give more rows"
            )
        sample = (
            usual_sample(self.d) if sample is None else validation.integer("sample", sample, least=fewest)
        )

        stream = Stream(f"{self.seed}/comparison")
        drawn = arrays.sampled_rows(matrix, sample + held_out, stream / "rows", "X")
        asked = drawn[:held_out] if queries is None else self._given(queries, stream / "queries")
        self.rows = Rows.of_points(drawn[held_out:], self.metric, "X")
        self.queries = Rows(asked, self.metric, "queries")
        self.scope = Scope(
            metric=self.metric.name,
            n=self.n,
            queries=len(self.queries),
            searched=len(self.rows),
            total=total,
            held_out=queries is None,
            original_size=self.d * drawn.itemsize,
        )
        self._true_distances, _ = nearest(self.rows, self.queries, self.n, self.threads)

    def _given(self, queries: Any, stream: Stream) -> np.ndarray:
        if (
            not arrays.is_dask_array(queries)
            and (queries := validation.as_array(queries, "queries")).ndim == 1
        ):
            queries = queries.reshape(1, -1)
        matrix = arrays.unread_matrix(queries, "queries")
        if matrix.shape[1] != self.d or not matrix.shape[0]:
            raise ValueError(
                f"queries must be one or more rows of X's {self.d} entries, not shape {matrix.shape}"
            )
        return arrays.sampled_rows(matrix, MOST_QUERIES, stream, "queries")

    @cached_property
    def _spectrum(self) -> Spectrum:
        return spectrum_of(self.rows.data, self.metric, self.d, self.seed, self.threads)

    def recall_of(self, found: np.ndarray) -> Recall:
        """Rows that tie for the last place are interchangeable, but fill only the places that are left."""
        asked = np.repeat(np.arange(len(found)), self.n)
        distances = pair_distances(self.queries, asked, self.rows, found.ravel(), self.threads).reshape(
            found.shape
        )
        last = self._true_distances[:, -1:]
        places_left = (self._true_distances == last).sum(axis=1)
        hits = (distances < last).sum(axis=1) + np.minimum((distances == last).sum(axis=1), places_left)
        shares = hits / self.n
        # One query shows no spread, and 1/2 is the most that a share can have.
        spread = float(shares.std(ddof=1)) if len(shares) > 1 else 0.5
        return Recall(float(hits.sum() / found.size), spread / math.sqrt(len(shares)))

    def recall_of_vectors(self, rows: np.ndarray, stored_as: Any, queries: np.ndarray, metric: str) -> Recall:
        with np.errstate(over="ignore"):
            rows = rows.astype(stored_as, copy=False)
        if not np.isfinite(rows).all():
            return Recall(0.0, 0.0)  # rows that have overflowed cannot be searched
        _, found = nearest(Rows(rows, metric, "X"), Rows(queries, metric, "queries"), self.n, self.threads)
        return self.recall_of(found)

    def recall_of_codes(self, codec: Codec, rows: np.ndarray, queries: np.ndarray) -> Recall:
        codes, _ = codec.encode(rows, self.threads)
        _, found = nearest_by_codes(codec, queries, codes, self.n, self.threads)
        return self.recall_of(found)

    def fitted(self, size: int) -> tuple[Codec, Recall]:
        codec = fitting.fitted_codec(self._spectrum, size, self.threads)
        return codec, self.recall_of_codes(codec, self.rows.data, self.queries.data)

    def smallest_fitted(self, recall: float) -> tuple[Codec, Recall]:
        """By bisection, to 3% of the size: the codes that reach this recall, or else the largest."""
        too_small, enough = fitting.SMALLEST_SIZE - 1, fitting.largest_size(self.d)
        best = None
        while enough - too_small > max(1, enough // 32):
            size = max(too_small + 1, math.isqrt(too_small * enough))
            tried = self.fitted(size)
            if tried[1].reaches(recall):
                enough, best = size, tried
            else:
                too_small = size
        return best or self.fitted(enough)
