"""``fjlt svd``."""

from typing import Any

import click

import fjlt
from fjlt.cli import flags
from fjlt.cli.console import say
from fjlt.cli.inputs import open_input, read_whole
from fjlt.cli.outputs import writing
from fjlt.io import STANDARD_OUTPUT, ReadOptions


@click.command()
@click.argument("name", metavar="A")
@click.option("--rank", type=flags.COUNT, help="The number of singular values.")
@click.option("--tol", type=flags.FRACTION, help="Choose the rank so that the relative error is below this.")
@click.option("--center", is_flag=True, help="Subtract the mean row first, as PCA does.")
@click.option("--n-iter", type=click.IntRange(min=0), help="The number of refining steps.")
@click.option("-o", "--output", metavar="OUT", help="Write each row's coordinates, U times s, with its id.")
@click.option("--u", "left", metavar="FILE", help="Write U.")
@click.option("--s", "values", metavar="FILE", help="Write the singular values instead of printing them.")
@click.option("--vt", "right", metavar="FILE", help="Write Vt, one component to a row.")
@click.option("--mean", metavar="FILE", help="Write the row that --center subtracted.")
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
    read: ReadOptions,
    **settings: Any,
) -> None:
    """Find the leading singular values and vectors of A."""
    flags.exactly_one({"--rank": settings["rank"], "--tol": settings["tol"]})
    if not settings["center"]:
        flags.refuse_given(["mean"], "it needs --center")
    if values is None and STANDARD_OUTPUT not in (output, left, right, mean):
        values = STANDARD_OUTPUT
    source = open_input(name, read)
    with writing([source], [output, left, values, right, mean]) as outputs:
        rows = read_whole(source)
        result = fjlt.linalg.svd(rows.values, **settings)
        U, s, Vt = result
        for file, scale in ((output, s), (left, 1)):
            if file is not None:
                outputs.sink(file, len(s), U.dtype, source=source).write(U * scale, rows.ids, rows.text)
        if right is not None:
            outputs.sink(right, source.width, Vt.dtype, column_names=source.column_names).write(Vt)
        if mean is not None:
            layout = {"column_names": source.column_names, "vector": True}
            outputs.sink(mean, source.width, result.mean.dtype, **layout).write(result.mean.reshape(1, -1))
        if values is not None:
            outputs.sink(values, 1, s.dtype, vector=True).write(s[:, None])
    say(f"rank {len(s)}, relative error {result.error:.4g} in the Frobenius norm")
