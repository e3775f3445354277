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
from fjlt.cli.console import say
from fjlt.cli.inputs import naming_rows, open_input, read_whole, require_width, streamed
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
@click.option("--metric", type=click.Choice(["euclidean", "cosine"]), default="euclidean", show_default=True)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.95,
    show_default=True,
    help="The share of the true neighbours to find; 1 is exact search.",
)
@click.option("--eps", type=float, help="In place of --recall: distances within 1 + eps of the true ones.")
@click.option("-k", type=flags.COUNT, help="The projected dimension.  [default: tuned]")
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
        given is not None for given in (queries_name, count, output, distances)
    )
    if searching and output is None and distances is None:
        output = STANDARD_OUTPUT
    base: Source | None = None
    if _is_index(name):
        flags.refuse_given(list(settings), "a saved index has its own")
        index, names = _load(name)
        width = index.shape[1]
    else:
        base = open_input(name, replace(read, same_columns=bool(queries_name or save_index)))
        names, width = _Names(columns=base.column_names), base.width
        read = replace(read, optional_columns=True)
    queries = None if queries_name is None else open_input(queries_name, read, width)
    if queries is not None:
        require_width(queries, width, f"{name} has")
        _require_same_order(queries, names.columns)

    inputs: list[Input] = [base or name, *filter(None, [queries])]
    with writing(inputs, [output, distances], [save_index]) as outputs:
        if base is not None:
            rows = read_whole(base)
            index, names.ids = fjlt.neighbors.Index(rows.values, **settings), rows.ids
            _warn_of_repeats(rows.ids)
        say(repr(index))
        if save_index is not None:
            index.metadata["names"] = asdict(names)
            index.save(outputs.draft(save_index))
        if searching:
            n = min(count or _DEFAULT_COUNT, len(index) - (queries is None))
            if n < 1:
                raise ValueError(f"{name} has too few rows for any to be a neighbour")
            named = bool(names.ids if queries is None else queries.id_name)
            emit = _open_results(outputs, output, distances, n, names.ids, named)
            if queries is None:
                emit(names.ids or _numbers(0, len(index)), *index.neighbors(n, threads))
            else:
                _search(index, queries, n, threads, emit)


def _search(index: Any, queries: Source, n: int, threads: int | None, emit: Emit) -> None:
    with streamed(queries, _QUERIES_PER_BATCH, "searching") as batches:
        for start, batch in batches:
            with naming_rows(queries, start):
                require_finite(batch.values)
            emit(batch.ids or _numbers(start, len(batch)), *index.query(batch.values, n, threads))


def _numbers(start: int, count: int) -> list[str]:
    return [str(row) for row in range(start, start + count)]


def _require_same_order(queries: Source, columns: list[str] | None) -> None:
    theirs = queries.column_names
    if not columns or not theirs:
        return
    base, given = ([name.casefold() for name in names] for names in (columns, theirs))
    if given == base:
        return
    if sorted(given) == sorted(base):
        raise ValueError(f"{queries.paths[0]} has the base's columns in another order: put them in the same")
    at = next(i for i, name in enumerate(given) if name != base[i])
    say(
        f"warning: columns are matched by position, and data column {at + 1} is {columns[at]!r} in the base "
        f"but {theirs[at]!r} in {queries.paths[0]}"
    )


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
            points = [ids[row] if ids else str(row) for row in found.ravel().tolist()]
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
    magic = fjlt.neighbors.index_file.MAGIC
    with open(name, "rb") as file:
        return bool(file.read(len(magic)) == magic)


def _load(name: str) -> tuple[Any, _Names]:
    index = fjlt.neighbors.load(name, mmap=True)
    names = _Names(**index.metadata.get("names", {}))
    if names.ids is not None and len(names.ids) != len(index):
        raise ValueError(f"{name} is damaged: it has {len(names.ids)} ids for {len(index)} points")
    return index, names
