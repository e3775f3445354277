"""``fjlt cluster``."""

import importlib
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click
import numpy as np

from fjlt.cli import flags
from fjlt.cli.console import counted, percent, printable, progress_bar, say
from fjlt.cli.held import Held, hold, hold_on_cluster
from fjlt.cli.inputs import naming_rows, open_input
from fjlt.cli.metric_name import MetricName
from fjlt.cli.outputs import Outputs, writing
from fjlt.cli.preview import columns_of, cut
from fjlt.cluster import KMeansResult, kmeans
from fjlt.cluster.inputs import METRICS
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Source, output_format
from fjlt.io.source import spans

_TEXT = ("csv", "tsv")
_TABLES = (*_TEXT, "parquet")
_ROWS_PER_WRITE = 1 << 16
_WIDEST_ID = 40  # beside a text
_WIDTH_WITHOUT_A_TERMINAL = 160


@click.command()
@click.argument("name", metavar="IN")
@click.option(
    "-k", "--clusters", type=flags.COUNT, required=True, metavar="N", help="The number of clusters."
)
@click.option("-o", "--output", metavar="LABELS", help="Write each row's id, text, cluster and distance.")
@click.option("--centers", metavar="FILE", help="Write the centres, in the order of the clusters' numbers.")
@click.option(
    "--metric",
    type=MetricName(METRICS),
    default="euclidean",
    show_default=True,
    help="For cosine and correlation, the distance is 1 minus the similarity.",
)
@flags.job_seed
@flags.job_threads
@flags.job_scheduler
@flags.reading
def cluster(
    name: str,
    clusters: int,
    output: str | None,
    centers: str | None,
    metric: str,
    seed: int,
    threads: int | None,
    scheduler: str | None,
    read: ReadOptions,
) -> None:
    """Put the rows of IN in clusters, by k-means.

    It prints the clusters from the largest to the smallest, each with the row nearest to its centre.
    """
    source = open_input(name, read)
    with writing([source], [output, centers]) as outputs, _held(source, metric, scheduler) as rows:
        if clusters > len(rows):
            raise ValueError(
                f"-k {clusters} is more than the {counted(len(rows), 'row')} of {name}: lower it"
            )
        with progress_bar("clustering") as show:
            fit = kmeans(
                rows.points,
                clusters,
                metric,
                seed=seed,
                threads=threads,
                progress=lambda share: show(share, len(rows)),
            )
        if output is not None:
            _write_labels(outputs, output, rows, fit)
        if centers is not None:
            sink = outputs.sink(centers, source.width, fit.centers.dtype, column_names=source.named_columns())
            sink.write(fit.centers)
    tell = say if STANDARD_OUTPUT in (output, centers) else click.echo
    for line in _overview(rows, fit):
        tell(line)
    say(f"{counted(len(rows), 'row')} in {counted(clusters, 'cluster')}, inertia {fit.inertia:.7g}")


@contextmanager
def _held(source: Source, metric: str, scheduler: str | None) -> Iterator[Held]:
    if scheduler is None:
        yield hold(source, metric, with_text=True)
        return
    remote = importlib.import_module("fjlt.dask.inputs")
    remote.require_readable(source)
    with remote.running_on(scheduler), naming_rows(source, 0):
        yield hold_on_cluster(source, metric)


def _write_labels(outputs: Outputs, name: str, rows: Held, fit: KMeansResult) -> None:
    """In a table, rows without ids get their numbers."""
    kind, carried = output_format(name), [*rows.text]
    id_name = rows.source.id_name or (_unused("id", carried) if kind in _TABLES else None)
    cluster_name, distance_name = (_unused(column, [*carried, id_name]) for column in ("cluster", "distance"))
    numbers = {cluster_name: fit.labels, distance_name: fit.distances}
    # Text spells all numbers alike, and a cluster must read 2, not 2.0.
    spelled = {cluster_name: numbers.pop(cluster_name)} if kind in _TEXT else {}
    layout = {"id_name": id_name, "text_names": [*carried, *spelled], "column_names": [*numbers]}
    types = [column.dtype for column in numbers.values()]
    sink = outputs.sink(name, len(numbers), float, column_types=types, **layout)
    for start, stop in spans(len(rows), _ROWS_PER_WRITE):
        some = range(start, stop)
        text = {column: [cells[row] for row in some] for column, cells in rows.text.items()}
        text |= {column: [*map(str, cells[start:stop].tolist())] for column, cells in spelled.items()}
        values = np.column_stack([column[start:stop] for column in numbers.values()])
        sink.write(values, [*map(rows.name, some)] if id_name else None, text)


def _unused(name: str, taken: Sequence[str | None]) -> str:
    return _unused(f"new_{name}", taken) if name in taken else name


def _overview(rows: Held, fit: KMeansResult) -> Iterator[str]:
    sizes = np.bincount(fit.labels, minlength=len(fit.centers))
    by_distance = np.lexsort((fit.distances, fit.labels))
    shown = [number for number in np.argsort(-sizes, kind="stable").tolist() if sizes[number]]
    central = by_distance[(np.cumsum(sizes) - sizes)[shown]].tolist()
    lines = [("cluster", "rows", "share", "most central row")]
    for number, description in zip(shown, _described(rows, central), strict=True):
        lines.append((str(number), f"{sizes[number]:,}", percent(sizes[number] / len(rows)), description))
    widths = [max(len(line[column]) for line in lines) for column in range(3)]
    room = shutil.get_terminal_size((_WIDTH_WITHOUT_A_TERMINAL, 0)).columns
    for *numbers, description in lines:
        start = "  ".join(map(str.rjust, numbers, widths))
        yield f"{start}  {cut(description, max(_WIDEST_ID, room - len(start) - 2))}".rstrip()


def _described(rows: Held, chosen: list[int]) -> list[str]:
    """Each row's id, and its cell in the column of text that says the most."""
    names = [_one_line(rows.name(row)) for row in chosen]
    columns = [[_one_line(cells[row]) for row in chosen] for cells in rows.text.values()]
    if not columns:
        return names
    texts = max(columns, key=lambda cells: sum(map(len, cells)))
    names = [cut(name, _WIDEST_ID) for name in names]
    width = max(map(columns_of, names))
    return [
        f"{name}{' ' * (width - columns_of(name))}  {text}" for name, text in zip(names, texts, strict=True)
    ]


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))
