"""``fjlt svd``."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import click
import numpy as np

import fjlt
from fjlt.cli import flags
from fjlt.cli.console import say
from fjlt.cli.inputs import naming_rows, open_input
from fjlt.cli.outputs import writing
from fjlt.cli.rereading import Passes
from fjlt.io import STANDARD_OUTPUT, Batch, ReadOptions, Source

_WRITTEN_ROWS = 1 << 14


@click.command()
@click.argument("name", metavar="A")
@click.option("--rank", type=flags.COUNT, help="The number of singular values.")
@click.option("--tol", type=flags.FRACTION, help="Choose the rank so that the relative error is below this.")
@click.option("--center", is_flag=True, help="Subtract the mean row first, as PCA does.")
@click.option("--scale", is_flag=True, help="Divide each column by its standard deviation first.")
@click.option("--n-iter", type=click.IntRange(min=0), help="The number of refining steps.")
@click.option(
    "--route",
    type=click.Choice(["auto", "gram", "krylov", "lapack"]),
    default="auto",
    show_default=True,
    help="The cheapest, the Gram matrix, block Krylov steps, or LAPACK.",
)
@click.option("-o", "--output", metavar="OUT", help="Write each row's coordinates, U times s, with its id.")
@click.option("--u", "left", metavar="FILE", help="Write U.")
@click.option("--s", "values", metavar="FILE", help="Write the singular values instead of printing them.")
@click.option("--vt", "right", metavar="FILE", help="Write Vt, one component to a row.")
@click.option("--mean", metavar="FILE", help="Write the row that --center subtracted.")
@click.option("--std", metavar="FILE", help="Write the row that --scale divided by.")
@flags.method
@flags.seed
@flags.threads
@flags.reading
def svd(
    name: str,
    output: str | None,
    left: str | None,
    values: str | None,
    right: str | None,
    mean: str | None,
    std: str | None,
    read: ReadOptions,
    **settings: Any,
) -> None:
    """Find the leading singular values and vectors of A. A large file is read in passes, never whole."""
    flags.exactly_one({"--rank": settings["rank"], "--tol": settings["tol"]})
    if not settings["center"]:
        flags.refuse_given(["mean"], "it needs --center")
    if not settings["scale"]:
        flags.refuse_given(["std"], "it needs --scale")
    if values is None and STANDARD_OUTPUT not in (output, left, right, mean, std):
        values = STANDARD_OUTPUT
    source = open_input(name, read)
    with writing([source], [output, left, values, right, mean, std]) as outputs, ExitStack() as stack:
        passes = Passes(source, stack)
        if settings["route"] == "lapack" or (settings["route"] == "gram" and passes.rows < source.width):
            passes.hold()
        with naming_rows(source, 0):
            result = fjlt.linalg.svd(passes.matrix(settings["threads"]), **settings)
        U, s, Vt = result
        sinks = [
            (outputs.sink(file, len(s), U.dtype, source=source), scale)
            for file, scale in ((output, s), (left, 1))
            if file is not None
        ]
        for rows in _labelled(U, source, passes) if sinks else ():
            for sink, scale in sinks:
                sink.write(rows.values * scale, rows.ids, rows.text)
        if right is not None:
            outputs.sink(right, source.width, Vt.dtype, column_names=source.named_columns()).write(Vt)
        for file, row in ((mean, result.mean), (std, result.scale)):
            if file is not None and row is not None:
                layout = {"column_names": source.named_columns(), "vector": True}
                outputs.sink(file, source.width, row.dtype, **layout).write(row.reshape(1, -1))
        if values is not None:
            outputs.sink(values, 1, s.dtype, vector=True).write(s[:, None])
    error = f"relative error {result.error:.4g} in the Frobenius norm"
    explained = f", {1 - result.error**2:.2%} of the variance explained" * settings["center"]
    say(f"rank {len(s)}, {error}{explained}, route {result.route}")


def _labelled(U: np.ndarray, source: Source, passes: Passes) -> Iterator[Batch]:
    """The rows of U, with the ids and the text of the file's."""
    if source.id_name is None and not source.text_names:
        yield from (Batch(U[start : start + _WRITTEN_ROWS]) for start in range(0, len(U), _WRITTEN_ROWS))
        return
    start = 0
    for batch in passes.batches("writing"):
        yield Batch(U[start : start + len(batch)], batch.ids, batch.text)
        start += len(batch)
