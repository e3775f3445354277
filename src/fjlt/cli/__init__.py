"""The command line."""

from collections.abc import Sequence

import click

from fjlt.base.runtime import __version__
from fjlt.cli import about, check, lstsq, neighbors, project, svd
from fjlt.cli.exits import run


@click.group(
    commands=[
        project.project,
        check.check,
        about.dim,
        about.methods,
        about.info,
        neighbors.neighbors,
        lstsq.lstsq,
        svd.svd,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__)
def commands() -> None:
    """Fast Johnson-Lindenstrauss transforms: fewer dimensions, the same distances.

    \b
        fjlt project points.csv -o small.csv -k 256
        fjlt check points.csv small.csv
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit code."""
    return run(commands, arguments)
