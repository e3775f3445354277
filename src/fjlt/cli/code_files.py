"""What the commands on codes share: a sample of a file's rows, and the reading of a file of codes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import click
import numpy as np

from fjlt.base.validation import NotFiniteError, is_sparse, require_finite
from fjlt.cli import flags
from fjlt.cli.beside import open_with_same_columns
from fjlt.cli.inputs import name_of, naming_rows, streamed
from fjlt.cli.metric_name import MetricName
from fjlt.engine.streams import Stream
from fjlt.io import ReadOptions, Source
from fjlt.io.source import batch_rows

if TYPE_CHECKING:
    from fjlt.quantize.trial import Trial

metric = click.option(
    "--metric",
    type=MetricName(["euclidean", "cosine", "inner"]),
    default="euclidean",
    show_default=True,
    help="The metric by which the rows will be searched.",
)
seed = click.option("--seed", type=int, default=0, show_default=True, help="Of the sample and the rotations.")
threads = click.option("--threads", type=click.IntRange(min=1), help="[default: all cores]")


class RowsToSample(NamedTuple):
    """All of a file's `total` rows, or a uniform sample of them."""

    values: Any
    total: int


def is_mapped(source: Source) -> bool:
    """Whether `read_all` takes no time and no memory. Shards would be copied to one file first."""
    return source.whole is not None and not source.parts


def rows_to_sample(source: Source, count: int, seed: int) -> RowsToSample:
    """A mapped file is left unread. Any other is read once, into a reservoir of `count` rows."""
    if is_mapped(source):
        values = source.read_all().values
        return RowsToSample(values, values.shape[0])
    reservoir = np.empty(
        (count if source.rows is None else min(count, source.rows), source.width), source.dtype
    )
    stream, total = Stream(f"{seed}/reservoir"), 0
    with streamed(source, batch_rows(source.width, source.dtype), "sampling") as batches:
        for start, batch in batches:
            with naming_rows(source, start):
                require_finite(batch.values)
            total = start + len(batch)
            numbers = np.arange(start, total)
            drawn = (stream.uniform(len(batch), start) * (numbers + 1)).astype(np.int64)
            places = np.where(numbers < count, numbers, drawn)
            # Of the rows that draw one place, the last keeps it.
            entering = np.flatnonzero(places < count)[::-1]
            entering = entering[np.unique(places[entering], return_index=True)[1]]
            rows = batch.values[entering]
            reservoir[places[entering]] = rows.toarray() if is_sparse(rows) else rows
    return RowsToSample(reservoir[:total], total)


@contextmanager
def naming_files(**sources: Source | None) -> Iterator[None]:
    """Name a file in the library's errors, in place of the argument, such as X, that it was given as."""
    try:
        yield
    except NotFiniteError as error:
        source = sources.get(error.name)
        raise NotFiniteError(error.name if source is None else name_of(source), error.index) from None
    except ValueError as error:
        argument, _, rest = str(error).partition(" ")
        if (source := sources.get(argument)) is None:
            raise
        raise ValueError(f"{name_of(source)} {rest}") from error


def require_code_width(source: Source, code_size: int, quantizer_name: str) -> None:
    if source.width != code_size:
        raise ValueError(
            f"{name_of(source)} has {source.width} columns of data, and the codes of {quantizer_name} have "
            f"{code_size} bytes: give the codes that `fjlt quantize` wrote, with the quantizer that it saved"
        )


def as_codes(values: Any, source: Source) -> np.ndarray:
    """Text and some other formats give bytes back in a wider type."""
    values = values.toarray() if is_sparse(values) else values
    if values.dtype == np.uint8:
        return values
    with np.errstate(invalid="ignore"):
        codes = values.real.astype(np.uint8)
    if (codes != values).any():
        raise ValueError(
            f"{name_of(source)} holds no codes, which are whole numbers from 0 to 255: "
            "give a file that `fjlt quantize` wrote"
        )
    return codes


@contextmanager
def naming_batch(source: Source, start: int) -> Iterator[None]:
    """Report a row or a code that the quantizer refuses by its place in the whole file."""
    from fjlt.quantize.codec import BadRowError

    try:
        yield
    except BadRowError as error:
        raise BadRowError(start + error.row, name_of(source), error.fault) from None


def require_same_metric(given: str, own: str, quantizer_name: str) -> None:
    if given != own:
        flags.refuse_given(["metric"], f"the quantizer in {quantizer_name} has its own, which is {own}")


def open_queries(name: str | None, read: ReadOptions, source: Source) -> Source | None:
    if name is None:
        return None
    return open_with_same_columns(name, read, name_of(source), source.width, source.named_columns())


def trial_of(
    source: Source,
    queries: Source | None,
    metric: str,
    n: int,
    sample: int | None,
    seed: int,
    threads: int | None,
) -> "Trial":
    from fjlt.quantize.trial import MOST_QUERIES, Trial, usual_sample

    rows = rows_to_sample(source, (sample or usual_sample(source.width)) + MOST_QUERIES, seed)
    asked = None if queries is None else rows_to_sample(queries, MOST_QUERIES, seed).values
    with naming_files(X=source, queries=queries):
        trial = Trial(rows.values, metric, asked, n, sample, seed, threads)
    trial.scope = trial.scope._replace(total=rows.total)
    return trial
