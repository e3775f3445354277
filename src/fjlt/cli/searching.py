"""The searches of ``fjlt neighbors``, and the writing of what they find.

Points are handled by their row numbers, which every format can hold and no two points share.
"""

import warnings
from typing import Any

import numpy as np

import fjlt
from fjlt.base.validation import require_finite
from fjlt.cli.columns import as_points
from fjlt.cli.console import progress_bar, say
from fjlt.cli.inputs import naming_rows, streamed
from fjlt.cli.outputs import Outputs
from fjlt.io import Source, output_format

_OWN_ROWS_MEASURED = 1000  # their recall has a standard error under 0.007 at 0.95, even if misses go together
_LINES_AT_ONCE = 1 << 16  # each holds two strings
_LISTS = ("csv", "tsv", "parquet")

Found = tuple[np.ndarray, np.ndarray]


class Results:
    """Writes n neighbours for each query. `ids` belong to the rising row `numbers`."""

    def __init__(
        self,
        outputs: Outputs,
        output: str | None,
        distances: str | None,
        n: int,
        ids: np.ndarray,
        numbers: np.ndarray,
        queries: Source | None,
    ) -> None:
        self.n, self.ids, self.numbers = n, ids, numbers
        id_name = "query" if (ids.dtype == object if queries is None else queries.id_name) else None
        as_list = output is not None and output_format(output) in _LISTS
        layout = {"id_name": "query", "text_names": ["neighbor"], "column_names": ["distance"]}
        self._listing = outputs.sink(output, 1, float, **layout) if output and as_list else None
        self._matrix = outputs.sink(output, n, np.int64, id_name=id_name) if output and not as_list else None
        self._distances = outputs.sink(distances, n, float, id_name=id_name) if distances else None

    def write(self, queries: list[str], distances: np.ndarray, numbers: np.ndarray) -> None:
        ids = self.ids[self.numbers.searchsorted(numbers)]
        if self._listing is not None:
            repeated = [query for query in queries for _ in range(self.n)]
            self._listing.write(distances.reshape(-1, 1), repeated, {"neighbor": _spelled(ids.ravel())})
        if self._matrix is not None:
            self._matrix.write(numbers if ids.dtype == object else ids, queries)
        if self._distances is not None:
            self._distances.write(distances, queries)

    def write_own_rows(self, distances: np.ndarray, numbers: np.ndarray) -> None:
        if self._matrix is not None and (self.ids.dtype == object or np.array_equal(self.ids, self.numbers)):
            _warn_of_gaps(self.numbers)
        step = 1 + _LINES_AT_ONCE // self.n
        for start in range(0, len(self.ids), step):
            span = slice(start, start + step)
            self.write(_spelled(self.ids[span]), distances[span], numbers[span])


def _warn_of_gaps(numbers: np.ndarray) -> None:
    if numbers[-1] >= len(numbers):
        say(
            f"warning: points were removed or replaced, so the matrix has {len(numbers):,} rows but holds "
            f"row numbers up to {numbers[-1]:,}, and cannot be indexed by them. A .csv file names both points"
        )


def _spelled(ids: np.ndarray) -> list[str]:
    return [*map(str, ids.tolist())]


def search_without_index(
    points: Any, results: Results, settings: dict[str, Any], threads: int | None
) -> None:
    how = {name: settings[name] for name in ("metric", "recall", "seed")}
    with progress_bar("searching") as show:
        graph = fjlt.neighbors.knn_graph(
            points,
            results.n,
            **how,
            threads=threads,
            progress=lambda done: show(done, int(done * points.shape[0])),
        )
    results.write_own_rows(graph.distances, graph.indices.astype(np.int64, copy=False))
    say(f"recall {graph.recall:.4f} for n = {results.n} on a sample of the rows, against exact search")


class Searcher:
    """`points` are all rows by their numbers, if they are at hand. `how` is for `Index.query`."""

    def __init__(
        self, index: Any, points: Any, results: Results, how: dict[str, Any], measuring: bool, batch: int
    ) -> None:
        self.index, self.points, self.results = index, points, results
        self.how, self.measuring, self.batch = how, measuring, batch
        self.true_rows = None  # which an index with bits needs to tell its true recall
        if measuring and index.bits and points is not None:
            self.true_rows = points if len(points) == len(index) else points[results.numbers]

    def search(self, queries: Source) -> None:
        index, n, hits, count = self.index, self.results.n, 0.0, 0
        with streamed(queries, self.batch, "searching") as batches:
            for start, batch in batches:
                with naming_rows(queries, start):
                    require_finite(batch.values)
                points = as_points(batch.values, index.metric)
                names = batch.ids or [str(row) for row in range(start, start + len(batch))]
                self.results.write(names, *index.query(points, n, **self.how, row_numbers=True))
                if self.measuring and len(batch):
                    hits += len(batch) * self._recall_of(points)
                    count += len(batch)
        if count:
            self._report(hits / count, count)

    def search_own_rows(self) -> None:
        index, points, n, count = self.index, self.points, self.results.n, len(self.index)
        with progress_bar("searching") as show:
            if index.bits is None and self.how["allowed"] is None:
                threads = self.how["threads"]
                found = index.neighbors(
                    n, threads, lambda done: show(done, int(done * count)), row_numbers=True
                )
            elif index.bits is not None and points is None:
                raise ValueError("with --bits, a saved or extended index needs QUERIES: give that file")
            else:
                found = np.empty((count, n)), np.empty((count, n), np.int64)
                for start in range(0, count, self.batch):
                    own = self.results.numbers[span := slice(start, start + self.batch)]
                    found[0][span], found[1][span] = self._others(own, None)
                    show((start + len(own)) / count, start + len(own))
        self.results.write_own_rows(*found)
        if self.measuring:
            sample = np.linspace(0, count - 1, min(count, _OWN_ROWS_MEASURED)).astype(int)
            self._report(self._own_recall(sample, (found[0][sample], found[1][sample])), len(sample))

    def _recall_of(self, points: Any) -> float:
        with warnings.catch_warnings():  # its remedy is a keyword, and `_report` says what it says
            warnings.filterwarnings("ignore", "this is the recall among the codes")
            return self.index.measure_recall(points, self.results.n, **self.how, rows=self.true_rows)

    def _own_recall(self, sample: np.ndarray, found: Found) -> float:
        from fjlt.neighbors.answers import share_found

        if self.true_rows is not None:
            return self.index._true_recall(self.true_rows, len(sample), self.results.n, **self.how)
        return share_found(found, self._others(self.results.numbers[sample], 1.0))

    def _others(self, own: np.ndarray, recall: float | None) -> Found:
        from fjlt.distance.exact.top_n import without_self

        rows = self.index.get(own, row_numbers=True) if self.points is None else self.points[own]
        found = self.index.query(rows, self.results.n + 1, **self.how | {"recall": recall}, row_numbers=True)
        return without_self(found[0], found[1], own)

    def _report(self, recall: float, count: int) -> None:
        by_codes = self.index.bits and self.true_rows is None
        truth = "a ranking by all codes, as the rows are not at hand" if by_codes else "exact search"
        if by_codes and self.index.true_recall is not None:
            truth += f"; on a sample of them, the true one was {self.index.true_recall:.2f}"
        queries = "1 query" if count == 1 else f"{count:,} queries"
        say(f"recall {recall:.4f} for n = {self.results.n} on {queries}, against {truth}")
