"""``fjlt compare``."""

import json
import shlex
from typing import TYPE_CHECKING

import click

from fjlt.cli import code_files, flags
from fjlt.cli.console import printable
from fjlt.cli.inputs import open_input
from fjlt.cli.outputs import writing
from fjlt.io import ReadOptions

if TYPE_CHECKING:
    from fjlt.quantize.comparison import Row


def _parse_sizes(_: click.Context, __: click.Parameter, given: str | None) -> list[int] | None:
    try:
        return None if given is None else [int(size) for size in given.split(",")]
    except ValueError:
        raise click.BadParameter(f"{given!r} is not a list of bytes, such as 32,64,128") from None


@click.command()
@click.argument("name", metavar="IN")
@code_files.metric
@click.option(
    "--queries", "queries_name", metavar="FILE", help="Queries like yours.  [default: rows held out]"
)
@click.option("-n", type=flags.COUNT, default=10, show_default=True, help="The neighbours of a query.")
@click.option("--sizes", metavar="A,B,...", callback=_parse_sizes, help="In bytes a row.  [default: a range]")
@click.option(
    "--sample", type=flags.COUNT, metavar="ROWS", help="The most rows to search.  [default: up to 30000]"
)
@click.option("--report", metavar="FILE.html", help="Write a page with the table and its picture.")
@flags.as_json
@code_files.seed
@code_files.threads
@flags.reading
def compare(
    name: str,
    metric: str,
    queries_name: str | None,
    n: int,
    sizes: list[int] | None,
    sample: int | None,
    report: str | None,
    as_json: bool,
    seed: int,
    threads: int | None,
    read: ReadOptions,
) -> None:
    """Measure how small the rows of IN can be, and how many neighbours each size keeps.

    On a sample, it tries fitted codes, plain codes, PCA and a random projection, beside float16.
    """
    # These take SciPy, which is slow to import, and --help does without.
    from fjlt.cli.compare_report import render_comparison
    from fjlt.quantize.comparing import checked_sizes, comparison_of

    source = open_input(name, read)
    queries = code_files.open_queries(queries_name, read, source)
    if sizes is not None:
        checked_sizes(sizes, source.width)  # before a long file is read

    def call(row: "Row") -> str:
        return _command(row, name, metric, seed) or row.call

    with writing([source, *filter(None, [queries])], [], [report]) as outputs:
        table = comparison_of(code_files.trial_of(source, queries, metric, n, sample, seed, threads), sizes)
        if report is not None:
            outputs.draft(report).write_text(render_comparison(table, name, call), encoding="utf-8")
        if as_json:
            rows = [row._asdict() | {"command": _command(row, name, metric, seed)} for row in table.rows]
            click.echo(json.dumps({**table.scope._asdict(), "rows": rows}, indent=2))
        else:
            click.echo(table.table(lambda row: printable(call(row))))


def _command(row: "Row", name: str, metric: str, seed: int) -> str | None:
    """The command that does what the row measured, if there is one."""
    from fjlt.quantize.comparison import FITTED, PCA, PLAIN, PROJECTION

    file, is_euclidean = shlex.quote(name), metric == "euclidean"
    commands = {
        FITTED: f"quantize {file} --size {row.setting}" + f" --metric {metric}" * (not is_euclidean),
        PROJECTION: f"project {file} -k {row.setting}",
    }
    if is_euclidean:
        commands[PLAIN] = f"quantize {file} --bits {row.setting}"
    if metric != "cosine":
        commands[PCA] = f"svd {file} --rank {row.setting}" + " --center" * is_euclidean
    if row.method not in commands:
        return None
    return f"fjlt {commands[row.method]}" + f" --seed {seed}" * bool(seed) + " -o out.npy"
