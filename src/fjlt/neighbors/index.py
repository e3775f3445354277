"""The index: its points, its settings, and what can be asked of it."""

import os
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.neighbors import saving
from fjlt.neighbors.index_file import read_index, write_index
from fjlt.neighbors.points import Rows
from fjlt.neighbors.projected import ProjectedSearch, without_self
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store import Store
from fjlt.neighbors.tuning import tuned_search
from fjlt.planning import plan
from fjlt.transform import Transform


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
        self._settings = settings = Settings(metric, recall, eps, norm, k, candidates, method, seed)
        rows = Rows(X, metric, "X")
        if rows.shape[1] == 0:
            raise ValueError(f"X must have at least one column, not shape {rows.shape}")
        # A small index has no filter yet, and its settings must not fail only once it has grown.
        if k is not None or eps is not None:
            settings.goal.law(plan(rows.shape[1], k or 1, method, norm))
        self.metric = metric
        self.metadata: dict[str, Any] = {}
        self._search, self._tuned_size = tuned_search(Store([rows], metric), settings), len(rows)

    def __len__(self) -> int:
        return len(self._search.store)

    def __repr__(self) -> str:
        search = "exact" if self.k is None else f"k={self.k}"
        return f"Index({len(self)} x {self.shape[1]}, {self.metric}, {search})"

    @property
    def shape(self) -> tuple[int, int]:
        """(points, d)."""
        return len(self), self._search.store.d

    @property
    def transform(self) -> Transform | None:
        """The filter's map; None if the search is exact."""
        return self._search.filter.transform if self._search.filter else None

    @property
    def k(self) -> int | None:
        """The projected dimension; None if the search is exact."""
        return self._search.filter.transform.shape[0] if self._search.filter else None

    def query(self, Q: Any, n: int = 1, threads: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The distances to each query's n nearest points, in float64 and rising, and their row numbers.

        Both have shape (queries, min(n, points)), or one dimension if `Q` is one vector.
        """
        Q = validation.as_array(Q, "Q")
        queries = self._checked(Q.reshape(1, -1) if Q.ndim == 1 else Q, "Q")
        n = min(validation.integer("n", n, least=1), len(self))
        distances, points = self._search.nearest(queries, n, thread_count(threads))
        return (distances[0], points[0]) if Q.ndim == 1 else (distances, points)

    def neighbors(self, n: int, threads: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """As `query` for the index's own points, each left out of its own row.

        Examples
        --------
        >>> fjlt.neighbors.Index([[0], [1], [5]]).neighbors(1)[1].ravel()
        array([1, 0, 1])
        """
        n = min(validation.integer("n", n, least=1) + 1, len(self))
        found = [self._search.nearest(rows, n, thread_count(threads)) for rows in self._search.store.parts]
        distances, points = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        return without_self(distances, points, np.arange(len(self)))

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
        rows, search = self._checked(X.reshape(1, -1) if X.ndim == 1 else X, "X"), self._search
        store = search.store.with_rows(rows)
        if len(store) >= 2 * self._tuned_size or not search.frame.holds(store.parts[-1].largest):
            self._search, self._tuned_size = tuned_search(store, self._settings), len(store)
        else:
            self._search = ProjectedSearch(store, search.frame, search.filter, search)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the points and the settings to one file, which `load` reads in every later release."""
        if not isinstance(self.metadata, dict):
            raise TypeError(f"metadata must be a dict, not a {type(self.metadata).__name__}: put it in one")
        state, arrays = saving.saved(self._settings, self._search, self._tuned_size)
        write_index(path, {**state, "metadata": self.metadata}, arrays)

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
            index, (state, arrays) = cls.__new__(cls), read_index(path, mmap)
            index.__setstate__({"saved": (state, arrays), "metadata": dict(state["metadata"])})
            return index
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            raise ValueError(f"{path} cannot be loaded as an index: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return {
            "saved": saving.saved(self._settings, self._search, self._tuned_size),
            "metadata": self.metadata,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state["saved"] if "saved" in state else saving.saved_from_attributes(state)
        self._settings, self._search, self._tuned_size = saving.restored(*saved)
        self.metric, self.metadata = self._settings.metric, state["metadata"]

    def _checked(self, X: Any, name: str) -> Rows:
        if X.ndim == 2 and X.shape[1] != self.shape[1]:
            raise ValueError(f"{name} has {X.shape[1]} columns, but the index's points have {self.shape[1]}")
        return Rows(X, self.metric, name)


load = Index.load
