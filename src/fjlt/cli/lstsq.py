"""``fjlt lstsq``."""

from typing import Any

import click
import numpy as np

import fjlt
from fjlt.base.validation import is_sparse
from fjlt.cli import flags
from fjlt.cli.beside import SameRows
from fjlt.cli.columns import find_target, target_numbers
from fjlt.cli.console import say
from fjlt.cli.exits import TargetMissed
from fjlt.cli.inputs import open_input, read_whole
from fjlt.cli.outputs import writing
from fjlt.io import STANDARD_OUTPUT, Batch, ReadOptions, Source


@click.command()
@click.argument("name", metavar="A")
@click.argument("right_name", metavar="[B]", required=False)
@click.option(
    "-o", "--output", default=STANDARD_OUTPUT, metavar="OUT", help="Write x here instead of printing it."
)
@click.option(
    "--target",
    metavar="COLUMN",
    help="In place of B, a column of A: its name, its number among the data columns, or 'label'.",
)
@click.option("--intercept", is_flag=True, help="Add a column of ones; its coefficient comes first.")
@click.option("--ridge", type=click.FloatRange(min=0), default=0.0, help="Add this times |x|² to the loss.")
@click.option("--eps", type=flags.FRACTION, help="Solve one sketch only, for a residual within 1 + eps.")
@click.option(
    "--solver",
    type=click.Choice(["auto", "sketch", "lapack"]),
    default="auto",
    show_default=True,
    help="The fastest safe route, a sketch as the preconditioner, or QR factors of A.",
)
@click.option("--max-iterations", type=click.IntRange(min=0), default=200, show_default=True)
@flags.method
@flags.seed
@flags.threads
@flags.reading
def lstsq(
    name: str,
    right_name: str | None,
    output: str,
    target: str | None,
    intercept: bool,
    read: ReadOptions,
    **settings: Any,
) -> None:
    """Find the x that makes |A x - B| least.

    The flags on reading apply to both files, but B may lack the columns that they name.
    """
    flags.exactly_one({"B": right_name, "--target": target})
    source = open_input(name, read)
    right = [] if right_name is None else [SameRows(right_name, read, source)]
    with writing([source, *(file.source for file in right)], [output]) as outputs:
        rows = read_whole(source)
        if target is None:
            b = _dense(right[0].read(len(rows), rows.ids).values)
            A, names, b = rows.values, source.named_columns(), b[:, 0] if b.shape[1] == 1 else b
        else:
            A, names, b = _split_target(source, rows, target, read.decimal)
        if intercept:
            A, names = _with_ones(A), names and ["intercept", *names]
        result = fjlt.linalg.lstsq(A, b, **settings)
        x, single = result.x.reshape(A.shape[1], -1), b.ndim == 1
        layout: dict[str, Any] = {"vector": single}
        if names:
            layout |= {
                "id_name": "column",
                "column_names": ["x"] if single else right[0].source.named_columns(),
            }
        outputs.sink(output, x.shape[1], x.dtype, **layout).write(x, names)
    residual, backward = _figures(result.residual_norm, 10), _figures(result.backward_error, 2)
    say(
        f"residual norm {residual}, backward error {backward}, rank {result.rank}, "
        f"{result.iterations} iterations, solver {result.solver}"
    )
    if not result.converged:
        raise TargetMissed("the solver did not converge: x is the best that it reached")


def _with_ones(A: Any) -> Any:
    ones = np.ones((A.shape[0], 1), A.dtype)
    if not is_sparse(A):
        return np.hstack([ones, A])
    import scipy.sparse

    return scipy.sparse.hstack([scipy.sparse.csr_array(ones), A], format="csr")


def _figures(values: Any, digits: int) -> str:
    return " ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def _dense(values: Any) -> np.ndarray:
    return values.toarray() if is_sparse(values) else values


def _split_target(
    source: Source, rows: Batch, target: str, decimal: str | None
) -> tuple[Any, list[str] | None, np.ndarray]:
    """A, the names of its columns, and b."""
    names, column = source.named_columns(), find_target(source, target)
    if isinstance(column, str):
        cells = rows.text.get(column, rows.ids or [])
        return rows.values, names, target_numbers(source, cells, decimal)
    others = np.delete(np.arange(source.width), column)
    return (
        rows.values[:, others],
        names and [names[i] for i in others],
        _dense(rows.values[:, [column]])[:, 0],
    )
