"""The index as users see it."""

import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.neighbors import answers
from fjlt.neighbors.ivf.cell_search import CellSearch
from fjlt.neighbors.pairs import own_points
from fjlt.neighbors.saving import formats
from fjlt.neighbors.saving.index_file import VERSION, read_index, write_index
from fjlt.neighbors.scan.filtering import Goal
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.state import State
from fjlt.neighbors.store.ids import as_ids
from fjlt.neighbors.store.points import Rows
from fjlt.planning import plan
from fjlt.transform import Transform

_READ_AS_THEY_ARE = frozenset(map(np.dtype, "fdeBbHhiq"))


class Index:
    """Finds the rows of X that are nearest to a query.

    Dense points are sorted into cells, and each gets a code of one bit for a coordinate. A query scans the
    codes of as many cells as it needs, and ranks by their true distances the points that could be among the
    nearest. Where that cannot help, the search is exact. Queries are safe from several threads, also during
    changes.

    Parameters
    ----------
    X : array_like or SciPy sparse array, of shape (points, d)
        It may be memory-mapped. Dense rows are not copied, so they must not change while the index is in use.
    metric : {"euclidean", "cosine", "inner", "hamming"}
        The cosine distance is 1 - cos, and is 1 for a row of zeros. For "inner" the distance is minus the
        inner product. For "hamming" the rows are bits packed into uint8, the distance counts bits, and search
        is exact.
    ids : array_like of int, optional
        Distinct int64, one for each row, which are returned in place of row numbers.
    bits : int, optional
        Keep no rows, only codes of 1 to 8 bits for a coordinate. Distances are then estimates, and `recall`
        is of the points that the codes make nearest.
    recall : float
        The share of the true neighbours to find, on average, also for queries unlike the points. 1 gives
        exact search.
    eps : float, optional
        In place of `recall`: each distance found is within 1 + eps of the true one of that rank, except with
        a probability of 1e-6 for a query. With this or any of the next four, and for sparse points, a query
        scores every point in a projected space, in place of cells and codes.
    norm : {"l2", "l1"}
        The distance in the projected space.
    k : int, optional
        The projected dimension. By default it is tuned on a sample of X.
    candidates : int, optional
        Rank this many points for every query, with no promise of recall.
    method : str
        The projection, as in `fjlt.plan`, except that "auto" takes ``block`` in place of ``gaussian``.
    seed : int or None
    progress : callable, optional
        Is called with the share of the points that have been given their codes.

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
        ids: Any = None,
        bits: int | None = None,
        *,
        recall: float = 0.95,
        eps: float | None = None,
        norm: str = "l2",
        k: int | None = None,
        candidates: int | None = None,
        method: str = "auto",
        seed: int | None = 0,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        settings, rows = (
            Settings(metric, recall, eps, norm, k, candidates, method, seed, bits),
            Rows(X, metric, "X"),
        )
        if rows.shape[1] == 0:
            raise ValueError(f"X must have at least one column, not shape {rows.shape}")
        # A small index has no filter yet, and its settings must not fail only once it has grown.
        if k is not None or eps is not None:
            Goal.of(settings).law(plan(rows.shape[1], k or 1, method, norm))
        self._start(State.built(settings, rows, None if ids is None else as_ids(ids), progress), {})

    def _start(self, state: State, metadata: dict[str, Any]) -> None:
        self._state, self._changing = state, threading.Lock()
        self.metric, self.metadata = state.settings.metric, metadata

    def __len__(self) -> int:
        return self._state.search.store.size

    def __repr__(self) -> str:
        search = self._state.search
        how = "exact" if self.k is None else f"k={self.k}"
        if isinstance(search, CellSearch):
            cells = sum(len(cells.partition) for cells in search.sets)
            how = f"{cells} cell{'s' * (cells != 1)}" + (f", bits={self.bits}" if self.bits else "")
        return f"Index({len(self)} x {self.shape[1]}, {self.metric}, {how})"

    @property
    def shape(self) -> tuple[int, int]:
        """(points, d)."""
        return len(self), self._state.search.store.d

    @property
    def ids(self) -> np.ndarray:
        """The ids or row numbers of the points that are present, in the order of adding."""
        store = self._state.search.store
        return store.ids.of(store.present())

    @property
    def bits(self) -> int | None:
        """The bits of a code for each coordinate; None if the rows are kept."""
        return self._state.settings.bits

    @property
    def transform(self) -> Transform | None:
        """The filter's map; None if exact. With cells, a rotation: the codes' own unless they pad d."""
        return self._state.search.transform

    @property
    def k(self) -> int | None:
        """The projected dimension, which is d with cells; None if the search is exact."""
        return None if (transform := self.transform) is None else transform.shape[0]

    def query(
        self, Q: Any, n: int = 1, threads: int | None = None, *, allowed: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances to each query's n nearest points, in float64 and rising, and their ids or numbers.

        Both have shape (queries, min(n, points)), or one dimension if `Q` is one vector. With `allowed`, a
        collection of ids, the points are those of them that are present.

        Examples
        --------
        >>> index = fjlt.neighbors.Index([[0], [1], [5]], ids=[10, 20, 30])
        >>> index.query([0.9], 5, allowed=[30, 10, 99])[1]
        array([10, 30])
        """
        search, Q = self._state.search, validation.as_array(Q, "Q")
        n, threads, store = validation.integer("n", n, least=1), thread_count(threads), search.store
        matrix, found = Q.reshape(1, -1) if Q.ndim == 1 else Q, None
        plain = type(Q) is np.ndarray and Q.dtype in _READ_AS_THEY_ARE and matrix.shape[1:] == (store.d,)
        if (
            plain
            and allowed is None
            and type(search) is CellSearch
            and (found := search.quickly(matrix, n, threads))
        ):
            distances, slots = answers.as_distances(found[0], store.metric), found[1]
        else:
            allowed = None if allowed is None else as_ids(allowed, "allowed")
            distances, slots = answers.nearest(search, self._checked(matrix, "Q"), n, allowed, threads)
        ids = store.ids.of(slots)
        return (distances[0], ids[0]) if Q.ndim == 1 else (distances, ids)

    def neighbors(
        self, n: int, threads: int | None = None, progress: Callable[[float], None] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `query` for the index's own points, in the order of `ids`, each left out of its own row.

        Examples
        --------
        >>> fjlt.neighbors.Index([[0], [1], [5]]).neighbors(1)[1].ravel()
        array([1, 0, 1])
        """
        state = self._state
        distances, slots = own_points.own_neighbours(state, n, threads, progress)
        return distances, state.search.store.ids.of(slots)

    def graph(self, n: int, threads: int | None = None) -> scipy.sparse.csr_array:
        """`neighbors` as a sparse matrix of distances. Duplicate points are joined by stored zeros.

        Rows and columns are the points' numbers, and a removed point's stay empty. For an index with ids of
        yours they are places in `ids`.
        """
        return own_points.own_graph(self._state, n, threads)

    def add(self, X: Any, ids: Any = None) -> None:
        """Append rows, with their `ids` or numbered on from the last that was ever added.

        The rows are copied, unless they are memory-mapped. The search is built anew whenever as many points
        have come as it was built for.
        """
        X = validation.as_array(X, "X")
        rows = self._checked(X.reshape(1, -1) if X.ndim == 1 else X, "X")
        with self._changing:
            self._state = self._state.with_rows(rows, None if ids is None else as_ids(ids))

    def remove(self, ids: Any) -> None:
        """Remove the points of these ids or row numbers. No other id shifts, and one may be added again.

        Examples
        --------
        >>> index = fjlt.neighbors.Index([[0], [1], [5]])
        >>> index.remove([0])
        >>> index.query([0], 2)[1]
        array([1, 2])
        """
        with self._changing:
            self._state = self._state.without(as_ids(ids))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the points, codes and settings to one file, which `load` reads in every later release."""
        if not isinstance(self.metadata, dict):
            raise TypeError(f"metadata must be a dict, not a {type(self.metadata).__name__}: put it in one")
        data, arrays = formats.saved(self._state)
        write_index(path, {**data, "metadata": self.metadata}, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str], mmap: bool = False, verify: bool = True) -> "Index":
        """Read an index that `save` wrote. No code in the file is run, and a damaged one is refused.

        With `mmap`, dense points and their codes stay in the file. The checksum takes one reading of it,
        which ``verify=False`` spares a file that you trust.

        Examples
        --------
        >>> fjlt.neighbors.Index(np.eye(3), "cosine").save("points.index")
        >>> fjlt.neighbors.load("points.index")
        Index(3 x 3, cosine, exact)
        """
        try:
            index, (version, data, arrays) = cls.__new__(cls), read_index(path, mmap, verify)
            index._start(formats.restored(version, data, arrays), dict(data["metadata"]))
            return index
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            raise ValueError(f"{path} cannot be loaded as an index: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return {"saved": (VERSION, *formats.saved(self._state)), "metadata": self.metadata}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(
            formats.restored(*state["saved"]) if "saved" in state else formats.from_attributes(state),
            state["metadata"],
        )

    def _checked(self, X: Any, name: str) -> Rows:
        if X.ndim == 2 and X.shape[1] != self.shape[1]:
            raise ValueError(f"{name} has {X.shape[1]} columns, but the index's points have {self.shape[1]}")
        return Rows(X, self.metric, name)


load = Index.load
