"""The searches of ``fjlt neighbors``, and the writing of what they find."""

from typing import Any

import numpy as np

from fjlt.base.validation import require_finite
from fjlt.cli.columns import as_points
from fjlt.cli.console import progress_bar, say
from fjlt.cli.inputs import naming_rows, streamed
from fjlt.cli.outputs import Outputs
from fjlt.io import Source, output_format

_OWN_ROWS_MEASURED = 1000  # their recall has a standard error under 0.007 at 0.95, even if misses go together
_LISTS = ("csv", "tsv", "parquet")


def has_names(index: Any) -> bool:
    return bool(index.ids.dtype == object)


class Searcher:
    """Points are handled by their row numbers, which every format can hold and no two points share."""

    def __init__(
        self, index: Any, n: int, threads: int | None, passing: Any, recall: float | None, measuring: bool
    ) -> None:
        self.index, self.n, self.measuring = index, n, measuring
        self.how = {"threads": threads, "allowed": passing, "recall": recall}
        self.numbers, self.ids = index.row_numbers, index.ids

    def open(self, outputs: Outputs, output: str | None, distances: str | None, named: bool) -> None:
        """`named` tells whether the queries have names."""
        id_name = "query" if named else None
        as_list = output is not None and output_format(output) in _LISTS
        layout = {"id_name": "query", "text_names": ["neighbor"], "column_names": ["distance"]}
        self._listing = outputs.sink(output, 1, float, **layout) if output and as_list else None
        self._matrix = (
            outputs.sink(output, self.n, np.int64, id_name=id_name) if output and not as_list else None
        )
        self._distances = outputs.sink(distances, self.n, float, id_name=id_name) if distances else None

    def search(self, queries: Source, batch_rows: int) -> None:
        hits, count = 0.0, 0
        with streamed(queries, batch_rows, "searching") as batches:
            for start, batch in batches:
                with naming_rows(queries, start):
                    require_finite(batch.values)
                points = as_points(batch.values, self.index.metric)
                names = batch.ids or [str(row) for row in range(start, start + len(batch))]
                self._write(names, *self.index.query(points, self.n, **self.how, row_numbers=True))
                if self.measuring and len(batch):
                    hits += len(batch) * self.index.measure_recall(points, self.n, **self.how)
                    count += len(batch)
        if count:
            self._report(hits / count, count)

    def search_own_rows(self, points: Any, batch_rows: int) -> None:
        """`points` are the rows by their numbers, if the command has read them all."""
        index, count = self.index, len(self.index)
        with progress_bar("searching") as show:
            if index.bits is None and self.how["allowed"] is None:
                found = index.neighbors(
                    self.n,
                    self.how["threads"],
                    lambda share: show(share, int(share * count)),
                    row_numbers=True,
                )
            elif points is None:
                raise ValueError(
                    "with --bits, --allowed or --excluded, a saved or extended index needs QUERIES: "
                    "give that file"
                )
            else:
                found = np.empty((count, self.n)), np.empty((count, self.n), np.int64)
                for start in range(0, count, batch_rows):
                    own = self.numbers[span := slice(start, start + batch_rows)]
                    found[0][span], found[1][span] = self._others(points[own], own, None)
                    show((start + len(own)) / count, start + len(own))
        for start in range(0, count, batch_rows):
            span = slice(start, start + batch_rows)
            self._write([*map(str, self.ids[span].tolist())], found[0][span], found[1][span])
        if self.measuring:
            self._measure_own_rows(points, *found)

    def _others(self, points: Any, own: np.ndarray, recall: float | None) -> tuple[np.ndarray, np.ndarray]:
        from fjlt.neighbors.scan.projected import without_self

        found = self.index.query(points, self.n + 1, **self.how | {"recall": recall}, row_numbers=True)
        return without_self(*found, own)

    def _measure_own_rows(self, points: Any, distances: np.ndarray, found: np.ndarray) -> None:
        from fjlt.neighbors.answers import share_found

        places = np.linspace(0, len(found) - 1, min(len(found), _OWN_ROWS_MEASURED)).astype(int)
        own = self.numbers[places]
        rows = self.index.get(own, row_numbers=True) if points is None else points[own]
        self._report(share_found((distances[places], found[places]), self._others(rows, own, 1.0)), len(own))

    def _report(self, recall: float, count: int) -> None:
        truth = "a ranking by all codes" if self.index.bits else "exact search"
        queries = "1 query" if count == 1 else f"{count:,} queries"
        say(f"recall {recall:.4f} for n = {self.n} on {queries}, against {truth}")

    def _write(self, queries: list[str], distances: np.ndarray, numbers: np.ndarray) -> None:
        ids = self.ids[self.numbers.searchsorted(numbers)]
        if self._listing is not None:
            repeated = [query for query in queries for _ in range(self.n)]
            self._listing.write(
                distances.reshape(-1, 1), repeated, {"neighbor": [*map(str, ids.ravel().tolist())]}
            )
        if self._matrix is not None:
            self._matrix.write(numbers if ids.dtype == object else ids, queries)
        if self._distances is not None:
            self._distances.write(distances, queries)
