"""The command line."""

import importlib
from collections.abc import Sequence

import click

from fjlt.base.runtime import __version__
from fjlt.cli.exits import run

# The module of each command. Only the one that is called is imported, with what it needs.
_MODULES = {
    "compare": "compare",
    "quantize": "quantize",
    "project": "project",
    "check": "check",
    "neighbors": "neighbors",
    "dedup": "dedup",
    "cluster": "cluster",
    "lstsq": "lstsq",
    "svd": "svd",
    **dict.fromkeys(["dim", "info", "methods"], "about"),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_MODULES, *self.commands})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For an unknown name, click suggests the nearest of all that it has.
        for name in [cmd_name] if cmd_name in _MODULES else _MODULES:
            self.add_command(getattr(importlib.import_module(f"fjlt.cli.{_MODULES[name]}"), name), name)
        return super().get_command(ctx, cmd_name)


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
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
