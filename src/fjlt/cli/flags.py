"""Flags that several commands share."""

import dataclasses
import functools
import json
from collections.abc import Callable
from typing import Any

import click

from fjlt.cli.columns import compares_bits
from fjlt.io import READ_FORMATS, ReadOptions
from fjlt.maps import METHODS
from fjlt.maps.method import BOTH_NORMS

COUNT = click.IntRange(min=1)
FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)


def _parse_options(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for pair in pairs:
        name, _equals, value = pair.partition("=")
        if not name or not value:
            raise click.BadParameter(f"{pair!r} is not NAME=VALUE")
        if name in ("method", "norm", "seed", "failure", "eps", "k", "d", "n"):
            raise click.BadParameter(f"{name} is not a method's own option; `fjlt methods` lists those")
        try:
            options[name.replace("-", "_")] = json.loads(value.lower())
        except ValueError:
            options[name.replace("-", "_")] = value
    return options


method = click.option(
    "--method",
    type=click.Choice(["auto", *METHODS]),
    default="auto",
    metavar="NAME",
    help="The construction; `fjlt methods` lists them.  [default: auto]",
)
norm = click.option(
    "--norm",
    type=click.Choice(BOTH_NORMS),
    default="l2",
    show_default=True,
    help="The norm in which the projected points are compared.",
)
seed = click.option(
    "--seed", type=int, default=0, show_default=True, help="The same seed gives the same map."
)
failure = click.option(
    "--failure",
    type=FRACTION,
    default=0.05,
    show_default=True,
    help="The probability allowed for some pair to exceed --eps.",
)
method_options = click.option(
    "--option",
    "options",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_options,
    help="One of the method's own options; may be repeated.",
)
threads = click.option("--threads", type=COUNT, help="Threads for the transform.  [default: all cores]")
report = click.option("--report", metavar="FILE.html", help="Write a page on how well distances were kept.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

# For jobs that run either here or on a Dask cluster.
job_seed = click.option(
    "--seed", type=int, default=0, show_default=True, help="The same seed gives the same result."
)
job_threads = click.option(
    "--threads", type=COUNT, help="[default: all cores; on a cluster, 1 for each task]"
)
job_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, from Zarr or Parquet."
)

_READ_FLAGS = [
    click.option("--transpose", is_flag=True, help="The input's columns are the points."),
    click.option("--format", metavar="NAME", help=f"The input's format: {', '.join(READ_FORMATS)}."),
    click.option("--id-column", metavar="COLUMN", help="The column that names the rows, or 'none'."),
    click.option(
        "--drop", multiple=True, metavar="COLUMN", help="Leave out a column: a name, or 1, 2, ..., -1."
    ),
    click.option("--text-column", multiple=True, metavar="COLUMN", help="Carry a column along as text."),
    click.option("--header/--no-header", default=None, help="Whether the first row names the columns."),
    click.option("--header-rows", type=int, metavar="N", help="The header has N rows."),
    click.option("--skip-empty", is_flag=True, help="Pass over rows whose cells are all empty."),
    click.option(
        "--skip-failed", is_flag=True, help="Pass over failed requests in a service's batch output."
    ),
    click.option("--skip-rows", type=int, default=0, metavar="N", help="Pass over the first N lines."),
    click.option("--delimiter", metavar="CHAR", help="One character, 'tab' or 'space'."),
    click.option("--decimal", metavar="[.|,]", help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
    click.option("--sheet", metavar="NAME", help="The worksheet, by name or number."),
    click.option("--column", metavar="COLUMN", help="The column that holds the vectors, or 'none'."),
    click.option("--orient", metavar="[columns|index]", help="What the keys of a JSON object name."),
    click.option("--width", type=int, metavar="D", help="The number of columns of svmlight or raw floats."),
    click.option("--index-base", type=int, metavar="[0|1]", help="The first index of an svmlight file."),
]


def reading(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags on how to read a file. The command gets them as one argument, `read`.

    A command with a --metric compares rows, so its files are read `for_metric`.
    """

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        names = [field.name for field in dataclasses.fields(ReadOptions) if field.name in arguments]
        read = ReadOptions(**{name: arguments.pop(name) for name in names})
        if "metric" in arguments:
            read = for_metric(read, arguments["metric"])
        command(read=read, **arguments)

    return functools.reduce(lambda function, flag: flag(function), reversed(_READ_FLAGS), gathered)  # type: ignore[arg-type]


def for_metric(read: ReadOptions, metric: str | None) -> ReadOptions:
    """How to read rows that `metric` compares."""
    on_bits = compares_bits(metric)
    return dataclasses.replace(read, hashes=on_bits, exact_integers=not on_bits)


def exactly_one(flags: dict[str, object]) -> None:
    if sum(value is not None for value in flags.values()) != 1:
        raise click.UsageError(f"give exactly one of {', '.join(flags)}")


def refuse_given(names: list[str], reason: str) -> None:
    """Stop if the user gave one of the parameters `names`, which would have no effect."""
    for parameter in click.get_current_context().command.params:
        if parameter.name in names and was_given(parameter.name):
            raise click.UsageError(f"leave out {parameter.opts[-1]}: {reason}")


def was_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
