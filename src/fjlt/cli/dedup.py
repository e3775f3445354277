"""``fjlt dedup``."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import click
import numpy as np

from fjlt.base.progress import Progress
from fjlt.cli import flags
from fjlt.cli.beside import open_with_same_columns
from fjlt.cli.columns import has_similarity
from fjlt.cli.console import progress_bar, say
from fjlt.cli.held import Held, commonest_id, hold, hold_on_cluster
from fjlt.cli.inputs import describe, flags_for_row_numbers, naming_rows, open_input
from fjlt.cli.keepers import Keepers, lists_dropped
from fjlt.cli.metric_name import MetricName
from fjlt.cli.outputs import writing
from fjlt.cli.preview import Preview, print_preview
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Source, open_source, output_format
from fjlt.io.opening import source_opener
from fjlt.io.subset import Target, can_copy
from fjlt.neighbors import matches
from fjlt.neighbors.pairs.close.search import METRICS, Search
from fjlt.neighbors.pairs.close.survey import survey

_LIKELY_A_SIMILARITY = 0.5  # from here on, the rows within a radius are less alike than unlike


@click.command()
@click.argument("name", metavar="IN")
@click.option(
    "--radius",
    type=float,
    metavar="R",
    help="Rows within this distance are duplicates.  Without it, a sample shows what several radii would do.",
)
@click.option(
    "--similarity",
    type=float,
    metavar="S",
    help="In place of --radius: rows with a cosine similarity of S or more are duplicates.",
)
@click.option(
    "--against",
    metavar="FILE",
    help="Compare IN with this file alone, and drop the rows that have a copy there.",
)
@click.option("--kept", metavar="FILE", help="Write the rows that stay, as they are stored in IN.")
@click.option("--dropped", metavar="FILE", help="Write the other rows, each with its keeper and distance.")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    help="List every row's keeper. CSV, TSV and Parquet get id, keeper and distance; other formats the "
    "keeper's row number and the distance.  [default: standard output, if nothing else is written]",
)
@click.option("--report", metavar="FILE.html", help="Write a page with example pairs at several radii.")
@click.option(
    "--metric",
    type=MetricName(METRICS),
    default="euclidean",
    show_default=True,
    help="For cosine and correlation, the distance is 1 minus the similarity. "
    "For hamming, the data is a column of hashes, or bytes of 8 bits.",
)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.95,
    show_default=True,
    help="The least probability that a pair within the radius is found; 1 misses none.",
)
@flags.job_seed
@flags.job_threads
@flags.job_scheduler
@flags.reading
def dedup(
    name: str,
    radius: float | None,
    similarity: float | None,
    against: str | None,
    kept: str | None,
    dropped: str | None,
    output: str | None,
    report: str | None,
    metric: str,
    recall: float,
    seed: int,
    threads: int | None,
    scheduler: str | None,
    read: ReadOptions,
) -> None:
    """Find the near-duplicates among the rows of IN, and write it without them.

    Rows are taken in order. A row is kept, and is its own keeper, unless an earlier kept row is within the
    radius: then that row is its keeper. With --against, its keeper is the nearest row of that file.
    """
    radius, metric = _radius_and_metric(radius, similarity, metric)
    if radius is not None and {output, kept, dropped, report} == {None}:
        output = STANDARD_OUTPUT
    _check_outputs(radius, output, kept, dropped)
    sources = _open(name, against, read)
    listed = dropped if dropped is not None and lists_dropped(sources[0], dropped) else None
    copied = {True: kept, False: None if listed else dropped}
    targets = {stays: Target(sources[0], path) for stays, path in copied.items() if path is not None}
    files = [target.name for target in targets.values() if target.name != STANDARD_OUTPUT]
    folders = [target.name for target in targets.values() if target.is_folder]
    previewing = radius is None or report is not None

    with (
        writing(sources, [output, listed], [*files, report], folders) as outputs,
        _holding(sources, metric, scheduler, previewing) as (rows, reference),
    ):
        if output is not None or dropped is not None:
            _warn_of_repeats(reference, reference is rows)
        keepers = None if radius is None else _compare(rows, reference, radius, metric, recall, seed, threads)
        if previewing:
            preview = _preview(rows, reference, metric, seed, threads)
        if report is not None:
            from fjlt.cli.dedup_report import render_dedup_report

            outputs.draft(report).write_text(render_dedup_report(preview, radius, keepers), encoding="utf-8")
        if keepers is None:
            print_preview(preview)
            return
        if output is not None:
            keepers.write_list(outputs, output, np.arange(len(rows)))
        if listed is not None:
            keepers.write_list(outputs, listed, keepers.dropped)
        for stays, target in targets.items():
            keepers.write_rows(outputs, target, stays)
    say(keepers.summary(f"{metric} distance {radius:g}"))
    if output not in (None, STANDARD_OUTPUT) and kept is None and can_copy(sources[0]):
        say(f"{output} lists the keepers; to write the rows that stay, give --kept FILE")


def _radius_and_metric(
    radius: float | None, similarity: float | None, metric: str
) -> tuple[float | None, str]:
    if similarity is not None:
        flags.refuse_given(["radius"], "--similarity takes its place, as 1 minus the radius")
        metric = metric if flags.was_given("metric") else "cosine"
        if not has_similarity(metric):
            flags.refuse_given(
                ["similarity"], f"{metric} has no similarity, so give its distance as --radius"
            )
        if not -1 <= similarity <= 1:
            raise click.BadParameter(f"{similarity:g} is not between -1 and 1", param_hint="--similarity")
        return float(1 - Decimal(repr(similarity))), metric  # 0.05 for 0.95, as --radius would be given
    if radius is not None and not radius >= 0:
        raise click.BadParameter(f"{radius} is not a distance of 0 or more", param_hint="--radius")
    if radius is not None and has_similarity(metric) and _LIKELY_A_SIMILARITY < radius <= 1:
        say(
            f"warning: the radius is a distance, so {radius:g} takes rows with a similarity of only "
            f"{1 - radius:g} for duplicates. If you mean a similarity, give --similarity {radius:g}"
        )
    return radius, metric


def _check_outputs(radius: float | None, output: str | None, kept: str | None, dropped: str | None) -> None:
    if radius is None:
        reason = "without --radius or --similarity, the command only shows radii to choose from"
        flags.refuse_given(["output", "kept", "dropped", "recall"], reason)
    if output is not None and output_format(output) in ("fvecs", "ivecs"):
        raise ValueError(f"cannot write {output}: it cannot hold both row numbers and distances; write .csv")
    if [output, kept, dropped].count(STANDARD_OUTPUT) > 1:
        raise ValueError("only one output can go to standard output: give the others file names")


def _open(name: str, against: str | None, read: ReadOptions) -> list[Source]:
    if against is None:
        return [open_input(name, read)]
    opener, aligned = source_opener(name), replace(read, same_columns=True)
    source = opener(aligned)
    if source.format == "svmlight" and read.width is None and Path(against).is_file():
        # Such a file is as wide as its largest index, so a training set is usually the wider.
        source = opener(replace(aligned, width=max(source.width, open_source(against, aligned).width)))
    describe(name, source)
    columns, remedy = source.named_columns(), "save both with a point in each row"
    return [source, open_with_same_columns(against, read, name, source.width, columns, remedy)]


@contextmanager
def _holding(
    sources: list[Source], metric: str, scheduler: str | None, with_text: bool
) -> Iterator[tuple[Held, Held]]:
    """The rows, and those that they are compared with."""
    if scheduler is None:
        held = [hold(source, metric, with_text) for source in sources]
        yield held[0], held[-1]
        return
    cluster = importlib.import_module("fjlt.dask.inputs")
    for source in sources:
        cluster.require_readable(source)
    with cluster.running_on(scheduler), naming_rows(sources[0], 0):
        held = [hold_on_cluster(source, metric) for source in sources]
        yield held[0], held[-1]


@contextmanager
def _showing(title: str, count: int) -> Iterator[Progress]:
    with progress_bar(title) as show:
        yield lambda share: show(share, count)


def _compare(
    rows: Held, reference: Held, radius: float, metric: str, recall: float, seed: int, threads: int | None
) -> Keepers:
    with _showing("comparing", len(rows)) as progress:
        if reference is not rows:
            found = matches(
                rows.points,
                reference.points,
                radius,
                metric,
                recall=recall,
                seed=seed,
                threads=threads,
                progress=progress,
            )
            return Keepers(rows, reference, *found)
        search = Search(rows.points, radius, metric, recall, seed, threads, progress)
        keepers = Keepers(rows, rows, search.keepers(), np.zeros(len(rows)))
        dropped = keepers.dropped
        keepers.distances[dropped] = search.points.distances(np.stack([keepers.keeper[dropped], dropped]))
    return keepers


def _preview(rows: Held, reference: Held, metric: str, seed: int, threads: int | None) -> Preview:
    with _showing("sampling", len(rows)) as progress:
        against = None if reference is rows else reference.points
        found = survey(rows.points, metric, seed, threads, progress, against=against)
    return Preview(found, rows, reference, metric)


def _warn_of_repeats(keepers: Held, is_own: bool) -> None:
    name, count = commonest_id(keepers.ids or ())
    if count > 1:
        doubt = "a dropped row can look like its own keeper" if is_own else "a keeper may be any of them"
        say(
            f"warning: {count:,} rows share the id {name[:60]!r}, so {doubt}; "
            f"{flags_for_row_numbers(keepers.source)} gives row numbers instead"
        )
