"""``fjlt dedup``."""

import importlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
import numpy as np

from fjlt.cli import flags
from fjlt.cli.columns import as_points
from fjlt.cli.console import counted, progress_bar, say
from fjlt.cli.inputs import flags_for_row_numbers, naming_rows, open_input, read_whole
from fjlt.cli.outputs import Outputs, writing
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Source, output_format
from fjlt.neighbors.pairs.close.jobs import METRICS, Search
from fjlt.neighbors.pairs.close.points import Progress
from fjlt.neighbors.pairs.close.survey import Survey, survey

_TABLES = ("csv", "tsv", "parquet")
_ROWS_PER_WRITE = 1 << 16
_EXAMPLES = 2

Ids = list[str] | None


@click.command()
@click.argument("name", metavar="IN")
@click.option(
    "--radius",
    type=float,
    metavar="R",
    help="Rows within this distance are duplicates.  Without it, a sample shows what several radii would do.",
)
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    help="CSV, TSV and Parquet get id, keeper and distance; other formats the keeper's row number and the "
    "distance.  [default: standard output]",
)
@click.option(
    "--metric",
    type=click.Choice(METRICS),
    default="euclidean",
    show_default=True,
    help="For cosine, the distance is 1 minus the similarity. For hamming, each value is a byte of 8 bits.",
)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.95,
    show_default=True,
    help="The least probability that a pair within the radius is found; 1 compares all pairs.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same result.")
@click.option("--threads", type=flags.COUNT, help="[default: all cores; on a cluster, 1 for each task]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, from Zarr or Parquet.")
@flags.reading
def dedup(
    name: str,
    radius: float | None,
    output: str | None,
    metric: str,
    recall: float,
    seed: int,
    threads: int | None,
    scheduler: str | None,
    read: ReadOptions,
) -> None:
    """Find the near-duplicates among the rows of IN.

    Rows are taken in order. A row is kept, and is its own keeper, unless an earlier kept row is within the
    radius: then that row is its keeper.
    """
    if radius is None:
        flags.refuse_given(
            ["output", "recall"], "without --radius, the command only shows radii to choose from"
        )
    elif not radius >= 0:
        raise click.BadParameter(f"{radius} is not a distance of 0 or more", param_hint="--radius")
    elif output_format(output := output or STANDARD_OUTPUT) in ("fvecs", "ivecs"):
        raise ValueError(f"cannot write {output}: it cannot hold both row numbers and distances; write .csv")
    source = open_input(name, read)
    with writing([source], [output]) as outputs, _rows_of(source, metric, scheduler) as (X, ids):
        _warn_of_repeats(ids, source)
        if radius is None or output is None:
            with _showing("sampling", X.shape[0]) as progress:
                found = survey(X, metric, seed, threads, progress)
            _print_survey(found, ids, metric)
            return
        with _showing("comparing", X.shape[0]) as progress:
            search = Search(X, radius, metric, recall, seed, threads, progress)
            keeper = search.keepers()
            dropped, distances = np.flatnonzero(keeper != np.arange(len(keeper))), np.zeros(len(keeper))
            distances[dropped] = search.points.distances(np.stack([keeper[dropped], dropped]))
        _write(outputs, output, keeper, distances, ids)
    say(_summary(keeper, dropped, ids, f"{metric} distance {radius:g}"))


@contextmanager
def _rows_of(source: Source, metric: str, scheduler: str | None) -> Iterator[tuple[Any, Ids]]:
    if scheduler is None:
        rows = read_whole(source)
        yield as_points(rows.values, metric), rows.ids
        return
    cluster = importlib.import_module("fjlt.dask.inputs")
    cluster.require_readable(source)
    with cluster.running_on(scheduler), naming_rows(source, 0):
        X = cluster.chunked_rows(source)
        if metric == "hamming":
            X = X.map_blocks(as_points, metric, meta=np.empty((0, 0), np.uint8))
        yield X, cluster.gathered_ids(source)


@contextmanager
def _showing(title: str, count: int) -> Iterator[Progress]:
    with progress_bar(title) as show:
        yield lambda share: show(share, count)


def _names(ids: Ids, rows: np.ndarray) -> list[str]:
    return [str(row) if ids is None else ids[row] for row in rows.tolist()]


def _warn_of_repeats(ids: Ids, source: Source) -> None:
    for name, count in Counter(ids).most_common(1):
        if count > 1:
            say(
                f"warning: {count:,} rows share the id {name!r}, so a dropped row can look like its own "
                f"keeper; {flags_for_row_numbers(source)} gives row numbers instead"
            )


def _write(outputs: Outputs, output: str, keeper: np.ndarray, distances: np.ndarray, ids: Ids) -> None:
    as_table = output_format(output) in _TABLES
    if as_table:
        sink = outputs.sink(output, 1, float, id_name="id", text_names=["keeper"], column_names=["distance"])
    else:
        sink = outputs.sink(output, 2, float, id_name=None if ids is None else "id")
    for start in range(0, len(keeper), _ROWS_PER_WRITE):
        rows = np.arange(start, min(start + _ROWS_PER_WRITE, len(keeper)))
        if as_table:
            sink.write(distances[rows, None], _names(ids, rows), {"keeper": _names(ids, keeper[rows])})
        else:
            sink.write(np.column_stack([keeper[rows], distances[rows]]), ids and _names(ids, rows))


def _summary(keeper: np.ndarray, dropped: np.ndarray, ids: Ids, within: str) -> str:
    kept = f"kept {len(keeper) - len(dropped):,} of {counted(len(keeper), 'row')}"
    if not len(dropped):
        return f"{kept}: no duplicates within {within}"
    keepers, sizes = np.unique(keeper[dropped], return_counts=True)
    (largest,) = _names(ids, keepers[[sizes.argmax()]])
    return (
        f"{kept}: {counted(len(dropped), 'duplicate')} ({_percent(len(dropped) / len(keeper))}) "
        f"within {within}, in {counted(len(keepers), 'group')}; "
        f"the largest has {sizes.max() + 1:,} rows and keeps {largest!r}"
    )


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):g}%"


def _print_survey(found: Survey, ids: Ids, metric: str) -> None:
    lines, before = [("radius", "rows that would go", "share", "the farthest such pairs")], 0
    for radius in found.radii(whole_numbers=metric == "hamming"):
        least, likely, most = found.estimate(radius)
        amount = f"{likely:,}" if least == most else f"{likely:,} ({least:,} to {most:,})"
        within = found.within(radius)
        shown = np.arange(max(before, within - _EXAMPLES), within)[::-1]
        pairs = zip(_names(ids, found.rows[shown]), _names(ids, found.nearest[shown]), shown, strict=True)
        examples = ", ".join(f"{row!r} ~ {near!r} ({found.distances[k]:.4g})" for row, near, k in pairs)
        lines.append((f"{radius:g}", amount, _percent(likely / found.count), examples))
        before = within
    widths = [max(len(line[column]) for line in lines) for column in range(3)]
    for *numbers, examples in lines:
        click.echo("  ".join([*map(str.rjust, numbers, widths), examples]).rstrip())
    if len(found.rows) < found.count - 1:
        say(f"the counts are from a sample of {len(found.rows):,} rows, with 95% intervals")
    say(f"they count rows with an earlier row within that {metric} distance; at wide radii, fewer rows go")
    say("Choose a radius, and give it as --radius")
