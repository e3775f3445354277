"""``fjlt neighbors``."""

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import fjlt
from fjlt.base.validation import require_finite
from fjlt.cli import flags
from fjlt.cli.beside import open_with_same_columns
from fjlt.cli.columns import as_points
from fjlt.cli.console import counted, progress_bar, say
from fjlt.cli.inputs import naming_rows, open_input, read_id_list, read_whole, streamed
from fjlt.cli.outputs import Outputs, writing
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Source, output_format
from fjlt.io.sink import Input

_DEFAULT_COUNT = 10
_QUERIES_PER_BATCH = 4096
_LISTS = ("csv", "tsv", "parquet")

# Takes the queries' names, and their neighbours' distances and row numbers.
Emit = Callable[[list[str], np.ndarray, np.ndarray], None]


@dataclass
class _Names:
    """What the base calls its rows and columns. A saved index keeps them as metadata."""

    ids: list[str] | None = None
    columns: list[str] | None = None

    def of(self, points: np.ndarray) -> list[str]:
        return [self.ids[point] if self.ids else str(point) for point in points.tolist()]


@click.command()
@click.argument("name", metavar="BASE")
@click.argument("queries_name", metavar="[QUERIES]", required=False)
@click.option(
    "-n", "count", type=flags.COUNT, help=f"Neighbours for each query.  [default: {_DEFAULT_COUNT}]"
)
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    help="CSV, TSV and Parquet get a line for each neighbour; other formats a matrix of row numbers.",
)
@click.option("--distances", metavar="FILE", help="Write the matrix of distances.")
@click.option("--save-index", metavar="FILE", help="Save the index, to give as BASE later.")
@click.option("--add", "more_name", metavar="FILE", help="Add the rows of this file to the index first.")
@click.option("--remove", metavar="FILE", help="Remove the points named in this file, one on each line.")
@click.option("--allowed", metavar="FILE", help="Give only points named in this file, one on each line.")
@click.option(
    "--metric",
    type=click.Choice(["euclidean", "cosine", "inner", "hamming"]),
    default="euclidean",
    show_default=True,
    help="For inner, the distance is minus the product. For hamming, each value is a byte of 8 bits.",
)
@click.option(
    "--bits", type=click.IntRange(1, 8), help="Keep codes of so many bits a coordinate, and no rows."
)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.95,
    show_default=True,
    help="The share of the true neighbours to find; 1 is exact search.",
)
@click.option("--eps", type=float, help="In place of --recall: distances within 1 + eps of the true ones.")
@click.option("-k", type=flags.COUNT, help="The projected dimension.  It replaces cells and codes.")
@click.option("--candidates", type=flags.COUNT, help="Rank this many points a query, whatever the recall.")
@flags.method
@flags.norm
@flags.seed
@flags.threads
@flags.reading
def neighbors(
    name: str,
    queries_name: str | None,
    count: int | None,
    output: str | None,
    distances: str | None,
    save_index: str | None,
    more_name: str | None,
    remove: str | None,
    allowed: str | None,
    threads: int | None,
    read: ReadOptions,
    **settings: Any,
) -> None:
    """Find each query's nearest rows of BASE.

    BASE is a data file or a saved index. Without QUERIES, each row of BASE is a query, and is left out of its
    own answer. The flags on reading apply to both files, but QUERIES may lack the columns that they name.
    """
    if settings["eps"] is not None:
        flags.refuse_given(["recall"], "--eps takes its place")
    if output is not None and output_format(output) == "fvecs":
        raise ValueError(f"cannot write {output}: row numbers are integers; write .ivecs")
    searching = save_index is None or any(
        given is not None for given in (queries_name, count, output, distances, allowed)
    )
    if searching and output is None and distances is None:
        output = STANDARD_OUTPUT
    base: Source | None = None
    if _is_index(name):
        flags.refuse_given(list(settings), "a saved index has its own")
        index, names = _load(name)
        width = index.shape[1]
    else:
        base = open_input(name, replace(read, same_columns=bool(queries_name or save_index or more_name)))
        names, width = _Names(columns=base.named_columns()), base.width
    queries, more = (
        None if other is None else open_with_same_columns(other, read, name, width, names.columns)
        for other in (queries_name, more_name)
    )

    inputs: list[Input] = [base or name, *filter(None, [queries, more, remove, allowed])]
    with writing(inputs, [output, distances], [save_index]) as outputs:
        rows = None if base is None else read_whole(base)
        if rows is not None:
            with progress_bar("indexing") as show:
                values = as_points(rows.values, settings["metric"])
                index = fjlt.neighbors.Index(
                    values, **settings, progress=lambda share: show(share, int(share * len(rows)))
                )
            names.ids = rows.ids
        if remove is not None:
            index.remove(_listed_points(remove, names, index, must_be_present=True))
        if more is not None:
            _add(index, more, names)
        _warn_of_repeats(names.of(index.ids) if names.ids and (base or more) else None)
        say(repr(index))
        if save_index is not None:
            index.metadata["names"] = asdict(names)
            index.save(outputs.draft(save_index))
        if not searching:
            return
        among = None if allowed is None else _listed_points(allowed, names, index, must_be_present=False)
        n = min(count or _DEFAULT_COUNT, len(index if among is None else among) - (queries is None))
        if n < 1:
            raise ValueError(f"{allowed or name} has too few rows for any to be a neighbour")
        emit = _open_results(
            outputs, output, distances, n, names.ids, bool(names.ids if queries is None else queries.id_name)
        )
        if queries is not None:
            _search(index, queries, n, threads, among, emit)
        elif index.bits is None and among is None:
            with progress_bar("searching") as show:
                found = index.neighbors(n, threads, lambda share: show(share, int(share * len(index))))
            emit(names.of(index.ids), *found)
        elif rows is not None and more is None:
            _search_own_rows(
                index, values, n, threads, among, lambda own, *found: emit(names.of(own), *found)
            )
        else:
            raise ValueError(
                "with --bits or --allowed, a saved or extended index needs QUERIES: give that file"
            )


def _add(index: Any, more: Source, names: _Names) -> None:
    rows = read_whole(more)
    if (rows.ids is None) != (names.ids is None):
        lacking = "the index" if names.ids is None else more.paths[0]
        raise ValueError(f"--add: {lacking} has no ids and the other has: see --id-column")
    index.add(as_points(rows.values, index.metric))
    names.ids = None if names.ids is None else names.ids + (rows.ids or [])


def _listed_points(path: str, names: _Names, index: Any, must_be_present: bool) -> np.ndarray:
    """The points that a file names by their ids, or by their numbers if they have none."""
    listed = set(read_id_list(path))
    present = index.ids
    known = [name.strip() for name in names.of(present)]
    if unknown := sorted(listed.difference(known)):
        complaint = f"{path}: {counted(len(unknown), 'name')}, such as {unknown[0][:40]!r}, not in the index"
        if must_be_present:
            raise ValueError(f"{complaint}: list the ids, or else the row numbers from 0, one on each line")
        say(f"warning: {complaint}")
    return present[np.array([name in listed for name in known], bool)]


def _search(
    index: Any, queries: Source, n: int, threads: int | None, among: np.ndarray | None, emit: Emit
) -> None:
    with streamed(queries, _QUERIES_PER_BATCH, "searching") as batches:
        for start, batch in batches:
            with naming_rows(queries, start):
                require_finite(batch.values)
            found = index.query(as_points(batch.values, index.metric), n, threads, allowed=among)
            emit(batch.ids or _numbers(start, len(batch)), *found)


def _search_own_rows(
    index: Any, values: Any, n: int, threads: int | None, among: np.ndarray | None, emit: Callable[..., None]
) -> None:
    from fjlt.neighbors.scan.projected import without_self

    present = index.ids
    with progress_bar("searching") as show:
        for start in range(0, len(present), _QUERIES_PER_BATCH):
            own = present[start : start + _QUERIES_PER_BATCH]
            distances, found = index.query(values[own], n + 1, threads, allowed=among)
            emit(own, *without_self(distances, found, own))
            show((start + len(own)) / len(present), start + len(own))


def _numbers(start: int, count: int) -> list[str]:
    return [str(row) for row in range(start, start + count)]


def _warn_of_repeats(ids: list[str] | None) -> None:
    for name, count in Counter(ids).most_common(1):
        if count > 1:
            say(f"warning: {count:,} rows share the id {name!r}; --id-column none gives row numbers instead")


def _open_results(
    outputs: Outputs, output: str | None, distances: str | None, n: int, ids: list[str] | None, named: bool
) -> Emit:
    id_name = "query" if named else None
    as_list = output is not None and output_format(output) in _LISTS
    layout = {"id_name": "query", "text_names": ["neighbor"], "column_names": ["distance"]}
    listing = outputs.sink(output, 1, float, **layout) if output and as_list else None
    numbers = outputs.sink(output, n, np.int64, id_name=id_name) if output and not as_list else None
    lengths = outputs.sink(distances, n, float, id_name=id_name) if distances else None

    def emit(queries: list[str], found_distances: np.ndarray, found: np.ndarray) -> None:
        if listing is not None:
            points = _Names(ids).of(found.ravel())
            repeated = [query for query in queries for _ in range(n)]
            listing.write(found_distances.reshape(-1, 1), repeated, {"neighbor": points})
        if numbers is not None:
            numbers.write(found, queries)
        if lengths is not None:
            lengths.write(found_distances, queries)

    return emit


def _is_index(name: str) -> bool:
    if not Path(name).is_file():
        return False
    magic = fjlt.neighbors.saving.index_file.MAGIC
    with open(name, "rb") as file:
        return bool(file.read(len(magic)) == magic)


def _load(name: str) -> tuple[Any, _Names]:
    index = fjlt.neighbors.load(name, mmap=True)
    names = _Names(**index.metadata.get("names", {}))
    if names.ids is not None and not ((index.ids >= 0) & (index.ids < len(names.ids))).all():
        raise ValueError(f"{name} is damaged: it has {len(names.ids)} ids for {len(index)} points")
    return index, names
