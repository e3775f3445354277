"""``fjlt neighbors``."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import fjlt
from fjlt.base.memory import usable_bytes
from fjlt.cli import flags
from fjlt.cli.beside import open_with_same_columns
from fjlt.cli.code_search import CodeSearchFiles, search_codes
from fjlt.cli.columns import as_points
from fjlt.cli.console import progress_bar, say
from fjlt.cli.inputs import flags_for_row_numbers, open_input, read_whole
from fjlt.cli.metric_name import MetricName
from fjlt.cli.outputs import writing
from fjlt.cli.point_ids import has_names, ids_to_add, listed_ids, print_ids
from fjlt.cli.searching import Results, Searcher, search_without_index
from fjlt.distance.metrics import METRICS
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Source, output_format
from fjlt.io.sink import Input

_DEFAULT_COUNT = 10
_QUERIES_PER_BATCH = 4096
_MOST_OF_MEMORY = 1 / 4  # for an index that is read whole: dropping its removed rows takes a second copy
# With none of these, the neighbours of a file's own rows need no index, whose build would be wasted.
_NEED_AN_INDEX = (
    *("queries_name", "save_index", "list_ids", "more_name", "remove", "allowed", "excluded"),
    *("bits", "eps", "n_components", "k", "candidates", "method", "norm"),
)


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
@click.option(
    "--measure-recall", is_flag=True, help="Search the rows exactly too, and report the share found."
)
@click.option(
    "--quantizer", metavar="FILE", help="BASE holds the codes that `fjlt quantize` wrote with this."
)
@click.option("--save-index", metavar="FILE", help="Save the index, to give as BASE later. It may be BASE.")
@click.option("--list-ids", is_flag=True, help="Print the ids of the points, one on each line.")
@click.option("--add", "more_name", metavar="FILE", help="Add the rows of this file to the index first.")
@click.option("--replace", "replacing", is_flag=True, help="With --add: a present id gets its new row.")
@click.option("--remove", metavar="FILE", help="Remove the points named in this file, one on each line.")
@click.option("--allowed", metavar="FILE", help="Give only points named in this file, one on each line.")
@click.option("--excluded", metavar="FILE", help="Give none of the points named in this file.")
@click.option(
    "--metric",
    type=MetricName(METRICS),
    default="euclidean",
    show_default=True,
    help="For inner, the distance is minus the product. For hamming and jaccard, the data is a column of "
    "hashes, or each value is a byte of 8 bits.",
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
@click.option(
    "--components",
    "n_components",
    type=flags.COUNT,
    help="Scan a projection to so many dimensions, in place of cells and codes.",
)
@click.option("-k", type=flags.COUNT, help="Another name for --components. For neighbours, see -n.")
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
    measure_recall: bool,
    quantizer: str | None,
    save_index: str | None,
    list_ids: bool,
    more_name: str | None,
    replacing: bool,
    remove: str | None,
    allowed: str | None,
    excluded: str | None,
    k: int | None,
    threads: int | None,
    read: ReadOptions,
    **settings: Any,
) -> None:
    """Find each query's nearest rows of BASE.

    BASE is a data file, a saved index, or codes with their --quantizer. Without QUERIES, each row of BASE is
    a query, and is left out of its own answer. The flags on reading apply to both files, but QUERIES may lack
    the columns that they name.
    """
    if settings["eps"] is not None:
        flags.refuse_given(["recall"], "--eps takes its place")
    _check_flags(output, more_name, k)
    if k is not None:
        settings["n_components"] = k
    asked = (queries_name, count, output, distances, allowed, excluded)
    searching = measure_recall or any(given is not None for given in asked)
    if list_ids and searching:
        raise click.UsageError("--list-ids does not go with a search: run them one after the other")
    searching = searching or not (save_index or list_ids)
    if searching and output is None and distances is None:
        output = STANDARD_OUTPUT
    if quantizer is not None:
        files = CodeSearchFiles(name, quantizer, queries_name, output, distances)
        search_codes(files, count or _DEFAULT_COUNT, settings["metric"], threads, read)
        return
    inputs: list[Input] = [*filter(None, [remove, allowed, excluded])]
    base, recall = None, None
    if _is_index(name):
        flags.refuse_given(["k", *(key for key in settings if key != "recall")], "a saved index has its own")
        if queries_name is None:
            flags.refuse_given(["recall"], "a saved index has its own, which only QUERIES can override")
        recall = settings["recall"] if flags.was_given("recall") else None
        in_place = save_index is not None and Path(save_index).exists() and Path(save_index).samefile(name)
        inputs += [] if in_place else [name]
        index, columns = _load(name, in_place)
        width, read = index.shape[1], flags.for_metric(read, index.metric)
    else:
        base = open_input(name, replace(read, same_columns=bool(queries_name or save_index or more_name)))
        columns, width = base.named_columns(), base.width
    queries, more = (
        None if other is None else open_with_same_columns(other, read, name, width, columns)
        for other in (queries_name, more_name)
    )

    inputs += [source for source in (base, queries, more) if source is not None]
    with writing(inputs, [output, distances], [save_index]) as outputs:
        points, count = None, count or _DEFAULT_COUNT
        if base is not None:
            rows = read_whole(base)
            points, shared = as_points(rows.values, settings["metric"]), _warn_of_shared_ids(rows.ids, base)
            if not any(map(flags.was_given, _NEED_AN_INDEX)):
                n, numbers = _neighbour_count(count, len(rows) - 1, name), np.arange(len(rows))
                ids = numbers if rows.ids is None else np.array(rows.ids, object)
                results = Results(outputs, output, distances, n, ids, numbers, None)
                search_without_index(points, results, settings, threads)
                return
            index = _built(points, rows.ids, shared, settings)
        if remove is not None:
            index.remove(listed_ids(remove, index, must_be_present=True))
        if more is not None:
            _add(index, more, replacing)
        say(repr(index))
        if save_index is not None:
            index.metadata["names"] = {"columns": columns}
            index.save(outputs.draft(save_index))
        elif base is None and (remove or more_name):
            say(f"the change holds for this run only: to keep it, give --save-index {name}")
        if list_ids:
            print_ids(index)
        if not searching:
            return
        lists = [None if path is None else listed_ids(path, index) for path in (allowed, excluded)]
        n = _neighbour_count(
            count, _count_passing(index, *lists) - (queries is None), allowed or excluded or name
        )
        passing = None if allowed is None and excluded is None else index.filter(*lists)
        results = Results(outputs, output, distances, n, index.ids, index.row_numbers, queries)
        how = {"threads": threads, "allowed": passing, "recall": recall}
        searcher = Searcher(
            index, points if more is None else None, results, how, measure_recall, _QUERIES_PER_BATCH
        )
        if queries is not None:
            searcher.search(queries)
        else:
            searcher.search_own_rows()


def _check_flags(output: str | None, more_name: str | None, k: int | None) -> None:
    if more_name is None:
        flags.refuse_given(["replacing"], "it goes with --add")
    if output is not None and output_format(output) == "fvecs":
        raise ValueError(f"cannot write {output}: row numbers are integers; write .ivecs")
    if k is not None:
        flags.refuse_given(["n_components"], "-k is another name for it")
        say(
            f"warning: -k {k} is the projected dimension, not the number of neighbours. "
            f"For {k} neighbours write -n {k} in its place; for the projection, --components {k}"
        )


def _neighbour_count(asked: int, most: int, path: str) -> int:
    if most < 1:
        raise ValueError(f"{path} leaves too few rows for any to be a neighbour")
    return min(asked, most)


def _warn_of_shared_ids(ids: list[str] | None, base: Source) -> bool:
    name, sharing = Counter(ids).most_common(1)[0] if ids else ("", 0)
    if sharing > 1:
        remedy = f"{flags_for_row_numbers(base)} gives row numbers instead"
        say(f"warning: {sharing:,} rows share the id {name!r}; {remedy}")
    return sharing > 1


def _built(points: Any, ids: list[str] | None, shared: bool, settings: dict[str, Any]) -> Any:
    with progress_bar("indexing") as show:
        index = fjlt.neighbors.Index(
            points,
            ids=None if shared else ids,
            progress=lambda share: show(share, int(share * points.shape[0])),
            **settings,
        )
    if shared and ids:
        index._share_ids(ids)
    return index


def _add(index: Any, more: Source, replacing: bool) -> None:
    rows = read_whole(more)
    ids = ids_to_add(index, rows.ids, str(more.paths[0]), replacing)
    index.add(as_points(rows.values, index.metric), ids, replace=replacing)


def _count_passing(index: Any, allowed: list[Any] | None, excluded: list[Any] | None) -> int:
    if allowed is None and excluded is None:
        return len(index)
    present = index.ids.tolist()
    passing = set(present if allowed is None else allowed).difference(excluded or ())
    return sum(name in passing for name in present)


def _is_index(name: str) -> bool:
    if not Path(name).is_file():
        return False
    magic = fjlt.neighbors.saving.index_file.MAGIC
    with open(name, "rb") as file:
        return bool(file.read(len(magic)) == magic)


def _load(name: str, in_place: bool) -> tuple[Any, list[str] | None]:
    """The index, and the names of its columns."""
    # Mapped rows are never dropped, so a file that is changed in place again and again would only grow. And
    # Windows cannot replace a file that is mapped.
    fits = os.name == "nt" or Path(name).stat().st_size < _MOST_OF_MEMORY * usable_bytes()
    index = fjlt.neighbors.load(name, mmap=not (in_place and fits))
    names = index.metadata.get("names")
    names = names if isinstance(names, dict) else {}
    if names.get("ids") and len(index) and not has_names(index):
        raise ValueError(f"{name} is damaged: it has {len(names['ids'])} ids for {len(index)} points")
    return index, names.get("columns")
