"""The commands that need no data: ``fjlt dim``, ``fjlt methods`` and ``fjlt info``."""

import json
import textwrap
from typing import Any

import click

from fjlt import dimensions, planning
from fjlt.base import runtime
from fjlt.cli import flags
from fjlt.cli.console import say


@click.command()
@click.option("-n", "--points", type=flags.COUNT, required=True, help="The number of points.")
@click.option(
    "--eps", type=flags.FRACTION, help="The error allowed in squared distances; prints the least k."
)
@click.option("-k", type=flags.COUNT, help="The output dimension; prints the eps that it gives.")
@click.option("--from", "d", type=flags.COUNT, metavar="D", help="The input dimension; it often lowers k.")
@flags.failure
@flags.method
@flags.norm
@flags.method_options
def dim(
    points: int,
    eps: float | None,
    k: int | None,
    d: int | None,
    failure: float,
    method: str,
    norm: str,
    options: dict[str, Any],
) -> None:
    """Print how many dimensions keep any N points within an error."""
    flags.exactly_one({"--eps": eps, "-k": k})
    if k is not None:
        bound = dimensions.max_distortion(points, k, d, failure, norm, method, **options)
        click.echo(f"{bound:.4g}")
        if dimensions.promises_nothing(bound):
            say(
                "warning: an eps of 1 or more is no guarantee, as it lets a distance shrink to nothing: "
                "give --eps in place of -k, for a k that has one"
            )
    if eps is not None:
        k, advice = dimensions.choose_k(points, eps, d, failure, norm, method, options)
        click.echo(k)
        if advice:
            say(f"warning: {advice}")


@click.command()
@flags.as_json
def methods(as_json: bool) -> None:
    """List the constructions, with their cost, guarantee and options."""
    if as_json:
        click.echo(json.dumps(planning.methods(), indent=2))
    else:
        click.echo(
            "\n\n".join(f"{name}\n{_listed(facts, '  ')}" for name, facts in planning.methods().items())
        )


@click.command()
@flags.as_json
def info(as_json: bool) -> None:
    """Print the version, the instruction set in use and the threads."""
    click.echo(json.dumps(runtime.info(), indent=2) if as_json else _listed(runtime.info()))


def _listed(facts: dict[str, Any], indent: str = "") -> str:
    margin, lines = max(map(len, facts)) + 2, []
    for name, value in facts.items():
        text = ", ".join(value) if isinstance(value, list | tuple) else str(value)
        label = f"{indent}{name:<{margin}}"
        lines += textwrap.wrap(text, 100, initial_indent=label, subsequent_indent=" " * len(label))
    return "\n".join(lines)
