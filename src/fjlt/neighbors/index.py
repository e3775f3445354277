"""The index: its points, its settings, and what can be asked of it."""

import numbers
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fjlt import validation
from fjlt.dimensions import largest_k
from fjlt.neighbors import exact, filtering, tuning
from fjlt.neighbors.index_file import read_index, write_index
from fjlt.neighbors.points import SMALLEST, Frame, Rows, as_kind
from fjlt.planning import check_method, plan, resolve_seed
from fjlt.runtime import thread_count
from fjlt.streams import Stream
from fjlt.transform import Transform

_SAMPLE_ENTRIES = 1 << 24
_QUERY_ENTRIES = 1 << 23  # in one batch, which is held a few times over in float64


class Index:
    """Finds the rows of X that are nearest to a query.

    Every point is scored in a projected space, and those that could be among the nearest are ranked by their
    true distances. How many that is depends on the query. Where projecting cannot help, the search is exact.

    Parameters
    ----------
    X : array_like or SciPy sparse array, of shape (points, d)
        It may be memory-mapped. Dense rows are not copied, so they must not change while the index is in use.
    metric : {"euclidean", "cosine"}
        The cosine distance is 1 - cos, and is 1 for a row of zeros.
    recall : float
        The share of the true neighbours to find, on average, for any queries. 1 gives exact search.
    eps : float, optional
        In place of `recall`: each distance found is within 1 + eps of the true one of that rank, except with
        a probability of 1e-6 for a query.
    norm : {"l2", "l1"}
        The distance in the projected space.
    k : int, optional
        The projected dimension. By default it is tuned on a sample of X.
    candidates : int, optional
        Rank this many points for every query, with no promise of recall.
    method, seed
        As in `fjlt.plan`, except that "auto" takes ``block`` in place of ``gaussian``.

    Attributes
    ----------
    metadata : dict
        Any plain data of yours, such as the points' names. `save` keeps it, as JSON.

    Examples
    --------
    >>> index = fjlt.neighbors.Index([[0, 0], [3, 4], [6, 0]])
    >>> index.query([[3, 0]], 2)
    (array([[3., 3.]]), array([[0, 2]]))
    """

    def __init__(
        self,
        X: Any,
        metric: str = "euclidean",
        *,
        recall: float = 0.95,
        eps: float | None = None,
        norm: str = "l2",
        k: int | None = None,
        candidates: int | None = None,
        method: str = "auto",
        seed: int | None = 0,
    ) -> None:
        self._configure(metric, recall, eps, norm, k, candidates, method, seed)
        rows = Rows(X, metric, "X")
        if rows.shape[1] == 0:
            raise ValueError(f"X must have at least one column, not shape {rows.shape}")
        # A small index has no filter yet, and its settings must not fail only once it has grown.
        if k is not None or eps is not None:
            self._goal.law(plan(rows.shape[1], k or 1, method, norm))
        self._parts = _measurable([rows])
        self.metadata: dict[str, Any] = {}
        self._tune()

    def _configure(
        self,
        metric: str,
        recall: float,
        eps: float | None,
        norm: str,
        k: int | None,
        candidates: int | None,
        method: str,
        seed: int | None,
    ) -> None:
        self.metric = validation.one_of("metric", metric, ("euclidean", "cosine"))
        check_method(method, norm)
        if eps is not None and (not isinstance(eps, numbers.Real) or not 0 < float(eps) < 1e100):
            raise ValueError(f"eps must be a number above 0, not {eps!r}")
        if eps is not None and candidates is not None:
            raise ValueError("a fixed number of candidates cannot promise eps: give only one of the two")
        self._settings: dict[str, Any] = {
            "metric": metric,
            "recall": validation.fraction("recall", recall, allow_one=True),
            "eps": None if eps is None else float(eps),
            "norm": norm,
            "k": None if k is None else validation.integer("k", k, least=1),
            "candidates": None
            if candidates is None
            else validation.integer("candidates", candidates, least=1),
            "method": method,
            "seed": resolve_seed(seed),
        }
        factor = None if eps is None else (1 + float(eps)) ** (2 if metric == "euclidean" else 1)
        self._goal = filtering.Goal(self._settings["recall"], factor, self._settings["candidates"])

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def __repr__(self) -> str:
        search = "exact" if self.k is None else f"k={self.k}"
        return f"Index({len(self)} x {self.shape[1]}, {self.metric}, {search})"

    @property
    def shape(self) -> tuple[int, int]:
        """(points, d)."""
        return len(self), self._parts[0].shape[1]

    @property
    def transform(self) -> Transform | None:
        """The filter's map; None if the search is exact."""
        return self._filter.transform if self._filter else None

    @property
    def k(self) -> int | None:
        """The projected dimension; None if the search is exact."""
        return self._filter.transform.shape[0] if self._filter else None

    def query(self, Q: Any, n: int = 1, threads: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The distances to each query's n nearest points, in float64 and rising, and their row numbers.

        Both have shape (queries, min(n, points)), or one dimension if `Q` is one vector.
        """
        Q = validation.as_array(Q, "Q")
        queries = self._checked(Q.reshape(1, -1) if Q.ndim == 1 else Q, "Q")
        n = min(validation.integer("n", n, least=1), len(self))
        distances, points = self._nearest(queries, n, thread_count(threads))
        return (distances[0], points[0]) if Q.ndim == 1 else (distances, points)

    def neighbors(self, n: int, threads: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """As `query` for the index's own points, each left out of its own row.

        Examples
        --------
        >>> fjlt.neighbors.Index([[0], [1], [5]]).neighbors(1)[1].ravel()
        array([1, 0, 1])
        """
        n = min(validation.integer("n", n, least=1) + 1, len(self))
        found = [self._nearest(rows, n, thread_count(threads)) for rows in self._parts]
        distances, points = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        return _without_self(distances, points, np.arange(len(self)))

    def graph(self, n: int, threads: int | None = None) -> scipy.sparse.csr_array:
        """`neighbors` as a sparse matrix of distances. Duplicate points are joined by stored zeros."""
        distances, points = self.neighbors(n, threads)
        starts = np.arange(len(self) + 1) * points.shape[1]
        return scipy.sparse.csr_array((distances.ravel(), points.ravel(), starts), shape=(len(self),) * 2)

    def add(self, X: Any) -> None:
        """Append rows, numbered on from the last. The filter is tuned again whenever the size has doubled.

        The rows are copied, unless they are memory-mapped.
        """
        X = validation.as_array(X, "X")
        rows, parts = self._checked(X.reshape(1, -1) if X.ndim == 1 else X, "X"), self._parts.copy()
        if rows.sparse != parts[0].sparse:
            rows = Rows(as_kind(rows.data.astype(rows.dtype, copy=False), parts[0].sparse), self.metric, "X")
        elif not (rows.sparse or rows.mapped):
            rows.data = rows.data.copy()  # callers often fill one buffer again for each batch
        # Joining parts of like size keeps them few, at a logarithmic cost for each point.
        while parts and len(parts[-1]) <= 2 * len(rows) and not (rows.mapped or parts[-1].mapped):
            rows = Rows(_stacked([parts.pop().data, rows.data]), self.metric, "X")
        self._parts = _measurable([*parts, rows])
        if len(self) >= 2 * self._tuned_size or not self._frame.holds(rows.largest):
            self._tune()
        else:
            self._prepare(self._frame, self._filter, kept=sum(len(part) > 0 for part in parts))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the points and the settings to one file, which `load` reads in every later release."""
        if not isinstance(self.metadata, dict):
            raise TypeError(f"metadata must be a dict, not a {type(self.metadata).__name__}: put it in one")
        sparse, centre = self._parts[0].sparse, self._frame.centre
        arrays = [np.empty(0) if centre is None else centre]
        for rows in self._parts:
            arrays += [rows.data.data, rows.data.indices, rows.data.indptr] if sparse else [rows.data]
        state = {
            "d": self.shape[1],
            "sparse": sparse,
            "scale": self._frame.scale,
            "tuned_size": self._tuned_size,
        }
        rule = self._filter and self._filter.description
        write_index(
            path, {"settings": self._settings, "filter": rule, "metadata": self.metadata, **state}, arrays
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], mmap: bool = False) -> "Index":
        """Read an index that `save` wrote. No code in the file is run, and a damaged one is refused.

        With `mmap`, dense points stay in the file.

        Examples
        --------
        >>> fjlt.neighbors.Index(np.eye(3), "cosine").save("points.index")
        >>> fjlt.neighbors.load("points.index")
        Index(3 x 3, cosine, exact)
        """
        try:
            return cls._restored(*read_index(path, mmap))
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            raise ValueError(f"{path} cannot be loaded as an index: {error}") from error

    @classmethod
    def _restored(cls, state: dict[str, Any], arrays: list[np.ndarray]) -> "Index":
        index, (centre, *stored), d = cls.__new__(cls), arrays, validation.integer("d", state["d"], least=1)
        index._configure(**state["settings"])
        index.metadata = dict(state["metadata"])
        if state["sparse"]:
            triples = zip(stored[::3], stored[1::3], stored[2::3], strict=True)
            stored = [scipy.sparse.csr_array(triple, shape=(len(triple[2]) - 1, d)) for triple in triples]
        index._parts = [Rows(data, index.metric, "its data") for data in stored]
        index._tuned_size = validation.integer("tuned_size", state["tuned_size"], least=0)
        frame, rule = Frame(np.array(centre, float) if centre.size else None, float(state["scale"])), None
        if state["filter"] is not None:
            rule = filtering.Filter.restored(state["filter"], d, frame, index._goal)
        fitting = centre.size == 0 or (
            centre.shape == (d,) and np.isfinite(centre).all() and not state["sparse"]
        )
        if {rows.shape[1] for rows in index._parts} != {d} or not fitting or not 0 < frame.scale < 1e151:
            raise ValueError("its arrays do not match each other")
        index._prepare(frame, rule)
        return index

    def _checked(self, X: Any, name: str) -> Rows:
        if X.ndim == 2 and X.shape[1] != self.shape[1]:
            raise ValueError(f"{name} has {X.shape[1]} columns, but the index's points have {self.shape[1]}")
        return Rows(X, self.metric, name)

    def _numbered_parts(self) -> Iterator[tuple[Rows, int]]:
        first = 0
        for rows in self._parts:
            if len(rows):
                yield rows, first
            first += len(rows)

    def _prepare(self, frame: Frame, rule: filtering.Filter | None, kept: int = 0) -> None:
        """Make ready the segments of all parts but the first `kept`."""
        fresh = list(self._numbered_parts())[kept:]
        self._frame, self._filter = frame, rule
        self._exact: list[exact.ExactSegment] = self._exact[:kept] if kept else []
        self._filtered: list[filtering.FilteredSegment] = self._filtered[:kept] if kept else []
        self._exact += [exact.ExactSegment(rows, first, frame) for rows, first in fresh]
        if rule:
            self._filtered += [filtering.FilteredSegment(rows, first, rule) for rows, first in fresh]

    def _take(self, points: np.ndarray) -> Any:
        """Those points, weighted, in float64."""
        rising, places = np.unique(points, return_inverse=True)
        tiles = [
            rows.tile(rising[(first <= rising) & (rising < first + len(rows))] - first, float)
            for rows, first in self._numbered_parts()
        ]
        return _stacked(tiles)[places]

    def _tune(self) -> None:
        size, settings = len(self), self._settings
        self._tuned_size, rows = size, max(self._parts, key=len)
        if size == 0:
            return self._prepare(Frame(None, 1.0), None)
        count = min(size, tuning.POINTS, max(64, int(_SAMPLE_ENTRIES / (rows.entries_per_row + 1))))
        chosen = Stream(f"{settings['seed']}/index/{size}").subset(size, count)
        points = self._take(chosen)
        frame = Frame.fitted(points, max(part.largest for part in self._parts))
        self._prepare(frame, None)
        wants_exact = self._goal == filtering.Goal(1.0, None, None)
        if wants_exact or size < (tuning.FEWEST_POINTS if settings["k"] is None else 2):
            return

        own = chosen[: min(tuning.QUERIES, max(16, count // tuning.NEIGHBOURS) if count < size else size)]
        queries = as_kind(points[: len(own)], rows.sparse)
        with np.errstate(all="ignore"):
            best = exact.exact_search(self._exact, queries, min(size, tuning.NEIGHBOURS + 1), thread_count())
            squared, nearest = _without_self(best.squared, best.points, own)
            gaps = self._take(nearest.ravel()) - queries[np.repeat(np.arange(len(own)), nearest.shape[1])]
            d, method = self.shape[1], settings["method"]

            def make(k: int) -> filtering.Filter:
                transform = _filter_map(d, k, method, settings["norm"], settings["seed"])
                grid = filtering.Grid.fitted(transform.apply(frame(points, rows.dtype)))
                return filtering.Filter(transform, frame, self._goal, grid)

            sample = tuning.Sample(queries, gaps, squared, points, size)
            rule = tuning.cheapest_filter(make, settings["k"], largest_k(d, method), sample, rows)
        if rule:
            self._filter = rule
            self._filtered = [filtering.FilteredSegment(*part, rule) for part in self._numbered_parts()]

    def _nearest(self, queries: Rows, n: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
        squared, points = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        left = np.full(len(queries), n > 0)
        width = queries.entries_per_row if self._parts[0].sparse else queries.shape[1]
        most = max(8, int(_QUERY_ENTRIES / (width + 1)))

        def tile(rows: Any) -> Any:
            return as_kind(queries.tile(rows, float), self._parts[0].sparse)

        with np.errstate(all="ignore"):
            if self._filter and n:
                search = filtering.FilteredSearch(self._filtered, self._filter, n)
                spans = list(queries.spans(min(most, filtering.QUERIES_AT_ONCE)))
                for span, best, given_up in search.run(tile, spans, threads):
                    squared[span], points[span], left[span] = best.squared, best.points, given_up
            remaining, step = np.flatnonzero(left), min(most, exact.QUERIES_AT_ONCE)
            for start in range(0, len(remaining), step):
                rows = remaining[start : start + step]
                best = exact.exact_search(self._exact, tile(rows), n, threads)
                squared[rows], points[rows] = best.squared, best.points
        if self.metric == "euclidean":
            return np.sqrt(squared, out=squared), points
        squared[queries.weights == 0] = 2
        return np.minimum(squared / 2, 2), points


load = Index.load


def _filter_map(d: int, k: int, method: str, norm: str, seed: int) -> Transform:
    transform = plan(d, k, method, norm, seed)
    if method == "auto" and transform.method == "gaussian":
        # After a dense product, the threads of BLAS spin on the cores that the search needs next.
        return plan(d, k, "block", norm, seed)
    return transform


def _measurable(parts: list[Rows]) -> list[Rows]:
    if 0 < max(rows.largest for rows in parts) < SMALLEST:
        raise ValueError(f"X holds only values below {SMALLEST:g}, whose squares underflow: scale it up")
    return parts


def _stacked(tiles: list[Any]) -> Any:
    if isinstance(tiles[0], np.ndarray):
        return np.concatenate(tiles)
    return scipy.sparse.csr_array(scipy.sparse.vstack(tiles))


def _without_self(
    distances: np.ndarray, points: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop each row's own point, or its last one if duplicates crowded that out."""
    kept = points != own[:, None]
    kept[kept.all(axis=1), -1:] = False
    shape = (len(own), max(points.shape[1] - 1, 0))
    return distances[kept].reshape(shape), points[kept].reshape(shape)
