"""``fjlt lstsq``."""

import dataclasses
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click
import numpy as np

import fjlt
from fjlt.base.errors import NotFiniteError
from fjlt.base.memory import usable_bytes
from fjlt.base.validation import common_dtype, is_sparse, require_finite
from fjlt.cli import flags
from fjlt.cli.beside import SameRows
from fjlt.cli.columns import find_target, target_numbers
from fjlt.cli.console import say
from fjlt.cli.exits import TargetMissed
from fjlt.cli.inputs import naming_rows, open_input
from fjlt.cli.outputs import writing
from fjlt.cli.rereading import Passes
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Source
from fjlt.io.table.columns import listing

if TYPE_CHECKING:
    from fjlt.linalg import LstsqResult

_HELD_SHARE = 1 / 8  # of the memory, up to which a sparse A is held: its solvers may take hundreds of passes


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
@click.option("--intercept", is_flag=True, help="Fit a constant too. It comes first, and has no ridge.")
@click.option("--ridge", type=click.FloatRange(min=0), default=0.0, help="Add this times |x|² to the loss.")
@click.option("--eps", type=flags.FRACTION, help="Solve one sketch only, for a residual within 1 + eps.")
@click.option(
    "--solver",
    type=click.Choice(["auto", "cholesky", "cg", "sketch", "lapack"]),
    default="auto",
    show_default=True,
    help="The fastest safe route, or one by name. If that fails, lapack (QR of A) takes over.",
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
    """Find the x that makes |A x - B| least. A large A is read in passes, never whole.

    The flags on reading apply to both files, but B may lack the columns that they name.
    """
    flags.exactly_one({"B": right_name, "--target": target})
    source = open_input(name, read)
    right = [] if right_name is None else [SameRows(right_name, read, source)]
    with writing([source, *(file.source for file in right)], [output]) as outputs, ExitStack() as stack:
        column = None if target is None else find_target(source, target)
        if unused := [name for name in (source.id_name, *source.text_names) if name not in (None, column)]:
            say(f"not in the fit, as ids or text: {listing(unused)}. Encode categories as numbers first")
        passes, names = Passes(source, stack), source.named_columns()
        if passes.rows < source.width or (source.sparse and passes.size < _HELD_SHARE * usable_bytes()):
            passes.hold()
        if column is None:
            b = _dense(right[0].read(passes.rows, _cells(passes, source, source.id_name)).values)
        elif isinstance(column, str):
            b = target_numbers(source, _cells(passes, source, column) or [], read.decimal)[:, None]
        else:
            b, names = _data_column(passes, source, column), names and names[:column] + names[column + 1 :]
        with_ones = intercept and not settings["ridge"]

        def design(values: Any) -> Any:
            values = values[:, np.arange(source.width) != column] if isinstance(column, int) else values
            return _with_ones(values) if with_ones else values

        A, single = passes.matrix(settings["threads"], design), b.shape[1] == 1
        if not passes.rows:
            raise ValueError(f"{source.paths[0]} has no rows")
        try:
            result = (_with_free_intercept if intercept and not with_ones else fjlt.linalg.lstsq)(
                A, b, **settings
            )
        except NotFiniteError:
            _require_finite(passes, source)
            raise
        x, names = result.x, names and ["intercept"] * intercept + names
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
        remedy = ": raise --max-iterations, or give --solver lapack" * (result.solver != "lapack")
        raise TargetMissed(f"the solver did not converge, and x is the best that it reached{remedy}")


def _with_free_intercept(A: Any, b: np.ndarray, ridge: float, **settings: Any) -> "LstsqResult":
    """Ridge regression with an intercept c that is not penalised, and with no centred copy of A.

    For any c the best x is that for b, less c times that for a side of ones. So one solve gives both.
    """
    from fjlt.linalg.least_squares.system import System
    from fjlt.linalg.rows.blocks import ArrayBlocks, Blocks

    m, dtype, sides = len(b), common_dtype(A, b), np.c_[np.ones(len(b)), b]
    sides[:, 1:] -= (mean := sides[:, 1:].mean(axis=0))  # the less c is, the less cancels
    fit = fjlt.linalg.lstsq(A, sides, ridge=ridge, **settings)
    system = System(A if isinstance(A, Blocks) else ArrayBlocks(A, settings["threads"]), sides)

    def overlaps(rows: Any, sides: np.ndarray) -> np.ndarray:
        residuals = sides - rows @ fit.x
        return residuals[:, 0].conj() @ residuals

    along = system.sum_over_pieces(overlaps) + ridge * fit.x[:, 0].conj() @ fit.x
    c = along[1:] / along[0]
    x = (fit.x[:, 1:] - fit.x[:, :1] * c).astype(dtype)

    def moments(rows: Any, sides: np.ndarray) -> np.ndarray:
        residuals = sides[:, 1:] - c - rows @ x.astype(sides.dtype)
        return np.array([residuals.sum(axis=0), (abs(residuals) ** 2).sum(axis=0)])

    sums, squares = system.sum_over_pieces(moments)  # the intercept makes up for the rounding of x
    return dataclasses.replace(
        fit,
        x=np.vstack([mean + c + sums / m, x]).astype(dtype),
        residual_norm=np.sqrt(np.maximum(squares.real - abs(sums) ** 2 / m, 0)),
        backward_error=np.maximum(fit.backward_error[1:], fit.backward_error[0]),
        rank=min(fit.rank + 1, m),
    )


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


def _cells(passes: Passes, source: Source, name: str | None) -> list[str] | None:
    """The ids, or the carried column of that name."""
    if name is None:
        return None
    batches = passes.batches("ids" if name == source.id_name else "target")
    return [cell for batch in batches for cell in batch.text.get(name, batch.ids or ())]


def _data_column(passes: Passes, source: Source, column: int) -> np.ndarray:
    parts = [_dense(batch.values[:, [column]]) for batch in passes.batches("target")]
    return np.vstack([np.empty((0, 1), source.dtype), *parts])


def _require_finite(passes: Passes, source: Source) -> None:
    """Name a NaN by its place in the file, where the target and the intercept do not shift the columns."""
    start = 0
    for batch in passes.batches("checking"):
        with naming_rows(source, start):
            require_finite(batch.values)
        start += len(batch)
