"""The index as users see it."""

import os
import threading
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.progress import Progress, reporter
from fjlt.distance.rows import Rows
from fjlt.neighbors import answers, arguments, true_recall
from fjlt.neighbors.ivf import CodeSearch
from fjlt.neighbors.pairs import own_points
from fjlt.neighbors.projected.filtering import Goal
from fjlt.neighbors.saving import formats
from fjlt.neighbors.saving.index_file import VERSION, read_index, write_index
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.state import State
from fjlt.neighbors.store.filters import Filter, prepared_filter
from fjlt.neighbors.store.ids import as_ids, is_one_id
from fjlt.planning import plan
from fjlt.transform import Transform


class Index:
    """Finds the rows of X that are nearest to a query.

    Dense points go into an inverted file of short codes. A query scans as many of its cells as it needs, and
    ranks by their true distances the points that could be among the nearest. Points of few dimensions go into
    a k-d tree. Where neither can help, the search is exact. Queries are safe from several threads, also
    during changes.

    Parameters
    ----------
    X : array_like or SciPy sparse array, of shape (points, d)
        It may be memory-mapped. Dense rows are not copied, so they must not change while the index is in use.
    metric : {"euclidean", "cosine", "correlation", "inner", "manhattan", "hamming", "jaccard"}
        The cosine distance is 1 - cos, and is 1 for a row of zeros; "correlation" is that of the centred
        rows. For "inner" the distance is minus the inner product. "hamming" counts the bits that differ, and
        "jaccard" is 1 - Tanimoto's similarity. Both take bits packed into uint8 or int8, or hashes as hex
        strings, bytes or 64-bit integers. For the last three metrics, search is exact.
    ids : array_like of int or of str, optional
        Distinct int64 or strings, one for each row, which are returned in place of row numbers.
    bits : int, optional
        Keep no rows, only codes of 1 to 8 bits for a coordinate. Distances are then estimates, and `recall`
        is of the points that the codes make nearest; see `true_recall`.
    recall : float
        The share of the true neighbours to find, on average, also for queries unlike the points. 1 gives
        exact search.
    eps : float, optional
        In place of `recall`: each distance found is within 1 + eps of the true one of that rank, except with
        a probability of 1e-6 for a query. With this or any of the next four, and for sparse points, a query
        scores every point in a projected space, in place of cells and codes.
    norm : {"l2", "l1"}
        The distance in the projected space.
    n_components : int, optional
        The projected dimension. By default it is tuned on a sample of X.
    candidates : int, optional
        Rank this many points for every query, with no promise of recall.
    method : str
        The projection, as in `fjlt.plan`, except that "auto" takes ``block`` in place of ``gaussian``.
    seed : int or None
    progress : callable or bool, optional
        Is called with the share of the points that have been given their codes. True shows a bar.
    k : int, optional
        Another name for `n_components`. It gives a warning, since it is not the number of neighbours.

    Attributes
    ----------
    metadata : dict
        Any plain data of yours. `save` keeps it, as JSON.
    true_recall : float or None
        With `bits`: the share of the ten true neighbours that a sample of the rows found, when they were last
        at hand. Under 0.5 it draws a warning.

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
        n_components: int | None = None,
        *,
        recall: float = 0.95,
        eps: float | None = None,
        norm: str = "l2",
        k: int | None = None,
        candidates: int | None = None,
        method: str = "auto",
        seed: int | None = 0,
        progress: Progress | bool | None = None,
    ) -> None:
        if k is not None:
            if n_components is not None:
                raise ValueError("k is another name for n_components: give only n_components")
            n_components = validation.integer("k", k, least=1)
            warnings.warn(
                f"k={k} is the projected dimension, not the number of neighbours. For {k} neighbours, leave "
                f"it out and call index.query(Q, {k}); for the projection, write n_components={k}",
                stacklevel=2,
            )
        settings = Settings(metric, recall, eps, norm, n_components, candidates, method, seed, bits)
        report, rows = reporter(progress), Rows.of_points(X, metric, "X")
        # A small index has no filter yet, and its settings must not fail only once it has grown.
        if n_components is not None or eps is not None:
            Goal.of(settings).law(plan(rows.shape[1], n_components or 1, method, norm))
        self._start(State.built(settings, rows, None if ids is None else as_ids(ids), report), {})
        self.true_recall = true_recall.after_adding(self._state, rows)
        report(1.0)

    def _start(self, state: State, metadata: dict[str, Any], recall: Any = None) -> None:
        self._state, self._changing = state, threading.Lock()
        self.true_recall = None if recall is None else float(recall)
        self.metric, self.metadata = state.settings.metric, metadata

    def __len__(self) -> int:
        return self._state.search.store.size

    def __contains__(self, id: Any) -> bool:
        """Whether a point has this id, or this row number if the index has no ids."""
        try:
            return is_one_id(id) and bool(self._state.search.store.find(as_ids(id))[0] >= 0)
        except (TypeError, ValueError):  # it is of another kind than the index's ids
            return False

    def __repr__(self) -> str:
        how = self._state.search.summary
        if self.true_recall is not None:
            how += f", true recall {self.true_recall:.2f}"
        return f"Index({len(self)} x {self.shape[1]}, {self.metric}, {how})"

    @property
    def exact(self) -> bool:
        """Whether every call finds the true neighbours, whatever `recall` allows."""
        return self._state.search.exact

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
    def row_numbers(self) -> np.ndarray:
        """For each of `ids`, how many rows had been added before its own, removed or not."""
        store = self._state.search.store
        return store.ids.row_numbers(store.present())

    @property
    def bits(self) -> int | None:
        """The bits of a code for each coordinate; None if the rows are kept."""
        return self._state.settings.bits

    @property
    def transform(self) -> Transform | None:
        """The filter's map; None if exact. With cells, a rotation: the codes' own unless they pad d."""
        return self._state.search.transform

    @property
    def n_components(self) -> int | None:
        """The projected dimension, which is d with cells; None if the search is exact."""
        return None if (transform := self.transform) is None else transform.shape[0]

    @property
    def k(self) -> int | None:
        """Another name for `n_components`."""
        return self.n_components

    def query(
        self,
        Q: Any,
        n: int = 1,
        threads: int | None = None,
        *,
        allowed: Any = None,
        excluded: Any = None,
        recall: float | None = None,
        row_numbers: bool = False,
        **misnamed: Any,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances to each query's n nearest points, in float64 and rising, and their ids or numbers.

        Both have shape (queries, min(n, points)), or one dimension if `Q` is one vector.

        Parameters
        ----------
        allowed, excluded : ids, or a filter from `filter`, optional
            Give only these points, or none of these. Ids that are not present are passed over.
        recall : float, optional
            For this call, in place of the index's own.
        row_numbers : bool
            Give the points' `row_numbers` in place of their ids.

        Examples
        --------
        >>> index = fjlt.neighbors.Index([[0], [1], [5]], ids=[10, 20, 30])
        >>> index.query([0.9], 5, allowed=[30, 10, 99])[1]
        array([10, 30])
        """
        if misnamed:
            arguments.refuse_keywords(misnamed)
        search, n = self._state.search, validation.integer("n", n, least=1)
        Q = arguments.as_array(search.store, Q, "Q")
        request = arguments.request(search.store, allowed, excluded, threads, recall)
        distances, slots = answers.nearest_of_array(search, arguments.as_matrix(Q), n, request)
        found = search.store.ids.row_numbers(slots) if row_numbers else search.store.ids.of(slots)
        return (distances[0], found[0]) if Q.ndim == 1 else (distances, found)

    def within(
        self,
        Q: Any,
        radius: float,
        threads: int | None = None,
        *,
        allowed: Any = None,
        excluded: Any = None,
        recall: float | None = None,
    ) -> tuple[Any, Any]:
        """The distances and ids of the points at most `radius` from a query, nearest first.

        For a matrix `Q` they are two lists, with an array for each query. The keywords are those of `query`.
        For "inner" a distance is minus the product, so a radius of -0.5 asks for products of 0.5 or more.

        Examples
        --------
        >>> fjlt.neighbors.Index([[0], [1], [5]], ids=["a", "b", "c"]).within([0.75], 1)
        (array([0.25, 0.75]), array(['b', 'a'], dtype=object))
        """
        search = self._state.search
        Q = arguments.as_array(search.store, Q, "Q")
        radius = arguments.checked_radius(radius, search.store.metric)
        request = arguments.request(search.store, allowed, excluded, threads, recall)
        queries = answers.checked_rows(search.store, arguments.as_matrix(Q), "Q")
        found = answers.within(search, queries, radius, request)
        distances, ids = [pair[0] for pair in found], [search.store.ids.of(pair[1]) for pair in found]
        return (distances[0], ids[0]) if Q.ndim == 1 else (distances, ids)

    def measure_recall(
        self,
        Q: Any,
        n: int = 1,
        threads: int | None = None,
        *,
        allowed: Any = None,
        excluded: Any = None,
        recall: float | None = None,
        rows: Any = None,
        **misnamed: Any,
    ) -> float:
        """The share of the true n nearest points that `query` finds with these arguments.

        The truth is exact search, and a tie with the n-th is a find. An index with `bits` needs `rows` for
        that: those of `ids`, in that order. Without them, its truth is a ranking by all codes.

        Examples
        --------
        >>> fjlt.neighbors.Index(np.eye(4)).measure_recall(np.ones((3, 4)), 2)
        1.0
        """
        if misnamed:
            arguments.refuse_keywords(misnamed)
        search, n = self._state.search, validation.integer("n", n, least=1)
        Q = arguments.as_array(search.store, Q, "Q")
        if rows is not None and Q.shape[0]:
            queries = answers.checked_rows(search.store, arguments.as_matrix(Q), "Q")
            return self._true_recall(rows, queries, n, threads, allowed, excluded, recall)
        if self.true_recall is not None and self.true_recall < true_recall.POOR:
            warnings.warn(
                f"this is the recall among the codes, and the true one was {self.true_recall:.2f} on a "
                "sample: give rows= to measure that",
                stacklevel=2,
            )
        request = arguments.request(search.store, allowed, excluded, threads, recall)
        return answers.measured_recall(search, arguments.as_matrix(Q), n, request)

    def _true_recall(
        self,
        X: Any,
        queries: Rows | int,
        n: int,
        threads: int | None,
        allowed: Any = None,
        excluded: Any = None,
        recall: float | None = None,
    ) -> float:
        """The command also asks for a number of the index's own points."""
        search = self._state.search
        rows = answers.checked_rows(search.store, arguments.as_array(search.store, X, "rows"), "rows")
        if len(rows) != search.store.size:
            raise ValueError(f"rows must have a row for each of the {search.store.size} ids, not {len(rows)}")
        request = arguments.request(search.store, allowed, excluded, threads, recall)
        return true_recall.measured(search, rows, search.store.present(), queries, n, request)

    def filter(self, allowed: Any = None, excluded: Any = None) -> Filter:
        """Look these ids up once, for any number of queries. The filter stays right as the index changes.

        A query takes it as `allowed` or as `excluded`, and it means the same under either name.

        Examples
        --------
        >>> index = fjlt.neighbors.Index([[0], [1], [5]], ids=["a", "b", "c"])
        >>> index.query([0], 1, allowed=index.filter(excluded=["a"]))[1]
        array(['b'], dtype=object)
        """
        return prepared_filter(self._state.search.store, allowed, excluded)

    def get(self, ids: Any, *, row_numbers: bool = False) -> Any:
        """A copy of the rows of these ids, or one vector for one id. With `row_numbers`, of those numbers.

        With `bits` they are estimates from the codes, and for "cosine" of the rows scaled to length 1; for
        "correlation" they are centred first. Packed bits come as uint8, and sparse rows as a CSR array.

        Examples
        --------
        >>> fjlt.neighbors.Index([[0, 1], [2, 3]], ids=["a", "b"]).get("b")
        array([2, 3])
        """
        search = self._state.search
        rising, places = np.unique(search.store.find_all(as_ids(ids), row_numbers), return_inverse=True)
        if isinstance(search, CodeSearch):
            rows = search.estimates(rising)[places]
        else:
            rows = search.store.subset(rising).data[places]
        return rows[0] if is_one_id(ids) and not search.store.sparse else rows

    @arguments.explaining_n
    def neighbors(
        self,
        n: int,
        threads: int | None = None,
        progress: Progress | bool | None = None,
        *,
        row_numbers: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `query` for the index's own points, in the order of `ids`, each left out of its own row.

        All points are done at once, as by `knn_graph`, unless the index was given a projected filter. If
        the index is `exact`, so are they.

        Examples
        --------
        >>> fjlt.neighbors.Index([[0], [1], [5]]).neighbors(1)[1].ravel()
        array([1, 0, 1])
        """
        state = self._state
        (distances, slots), ids = (
            own_points.own_neighbours(state, n, threads, progress),
            state.search.store.ids,
        )
        return distances, ids.row_numbers(slots) if row_numbers else ids.of(slots)

    @arguments.explaining_n
    def graph(
        self, n: int, threads: int | None = None, *, include_self: bool = True
    ) -> scipy.sparse.csr_array:
        """`neighbors` as a sparse matrix of distances, laid out as by `Graph.to_csr`.

        Rows and columns are the points' numbers, and a removed point's stay empty. For an index with ids of
        yours they are places in `ids`.
        """
        return own_points.own_graph(self._state, n, threads, include_self)

    def add(self, X: Any, ids: Any = None, replace: bool = False) -> None:
        """Append rows, with their `ids` or numbered on from the last that was ever added.

        With `replace`, an id that is present gets its new row, and no query sees the index in between. The
        rows are copied, unless they are a large batch from a read-only memory map.

        Examples
        --------
        >>> index = fjlt.neighbors.Index([[0], [1]], ids=["a", "b"])
        >>> index.add([[7], [8]], ["a", "c"], replace=True)
        >>> index.ids, index.get("a")
        (array(['b', 'a', 'c'], dtype=object), array([7]))
        """
        store = self._state.search.store
        rows = answers.checked_rows(store, arguments.as_matrix(arguments.as_array(store, X, "X")), "X")
        if replace and ids is None:
            raise ValueError("replace=True needs to know which points to replace: give ids=")
        ids = None if ids is None else as_ids(ids)
        with self._changing:
            state = (self._state.with_rows_replaced if replace else self._state.with_rows)(rows, ids)
            measured = true_recall.after_adding(state, rows)
            self._state = state
            if measured is not None:
                self.true_recall = measured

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
        write_index(path, {**data, "metadata": self.metadata, "true_recall": self.true_recall}, arrays)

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
            metadata = dict(data["metadata"])
            index._start(formats.restored(version, data, arrays, metadata), metadata, data.get("true_recall"))
            return index
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            raise ValueError(f"{path} cannot be loaded as an index: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        saved = VERSION, *formats.saved(self._state)
        return {"saved": saved, "metadata": self.metadata, "true_recall": self.true_recall}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        metadata = pickled["metadata"]
        if "saved" in pickled:
            version, data, arrays = pickled["saved"]
            self._start(
                formats.restored(version, data, arrays, metadata), metadata, pickled.get("true_recall")
            )
        else:
            self._start(formats.from_attributes(pickled), metadata)

    def _share_ids(self, names: list[str]) -> None:
        """For the command: give a new index the names of a table's rows, although some repeat."""
        self._state = self._state.with_names(as_ids(names))


load = Index.load
