"""Turns every way in which a command can end into an exit code and at most one line."""

import difflib
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import click

from fjlt.cli.console import say

# What other tools call our flags.
_OTHER_NAMES = {
    "--similarity": ("--threshold", "--thresh", "--cutoff", "--min-similarity", "--cosine"),
    "--radius": ("--threshold", "--thresh", "--cutoff", "--max-distance", "--distance", "--eps", "--tol"),
    "--against": ("--reference", "--train"),
    "--kept": ("--keep", "--clean", "--unique"),
    "--dropped": ("--duplicates", "--removed"),
    "--threads": ("--jobs", "--n-jobs", "--workers", "-j"),
}
_LIKENESS_OF_A_SLIP = 0.75  # two letters swapped in --seed give 0.83, and --threshold for --threads 0.7


class TargetMissed(click.ClickException):
    """The command ran and gave its results, but they are not as good as was asked."""

    exit_code = 3


class _Stopped(BaseException):
    """Unwinds like KeyboardInterrupt, so that drafts are removed, but passes through click untouched."""


def run(command: click.Command, arguments: Sequence[str] | None) -> int:
    received: list[int] = []
    if isinstance(sys.stdout, io.TextIOWrapper) and (sys.stdout.encoding == "ascii" or os.name == "nt"):
        sys.stdout.reconfigure(encoding="utf-8")  # ids are any text, and files get UTF-8 too
    try:
        with _stopping_on_signals(received), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            # A glob is one input, which click would turn into several arguments on Windows.
            return command.main(arguments, "fjlt", standalone_mode=False, windows_expand_args=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except (Exception, _Stopped) as error:
        if os.environ.get("FJLT_TRACEBACK"):
            raise
        _drop_unwritable_output()
        if received:  # whatever a library has made of the interruption
            say(f"error: stopped by {signal.Signals(received[0]).name}")
            return 128 + received[0]
        say(f"error: {_describe(error)}")
        return error.exit_code if isinstance(error, click.ClickException) else 1


@contextmanager
def _stopping_on_signals(received: list[int]) -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        received.append(number)
        if not isinstance(sys.exception(), _Stopped):  # a second Ctrl-C must not cut the clean-up short
            raise _Stopped

    with _handling_signals(stop):
        yield


def uninterrupted() -> AbstractContextManager[None]:
    """For a command's last step, which it is too late to stop."""
    return _handling_signals(lambda *_: None)


@contextmanager
def _handling_signals(handle: Callable[[int, object], None]) -> Iterator[None]:
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # Windows has the last in place of the third
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # One that is ignored, as under nohup, stays so.
    earlier = {n: signal.signal(n, handle) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _drop_unwritable_output() -> None:
    """Python would try once more to flush it on exit, and complain again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _unknown_flag(given: str, context: click.Context) -> str:
    """Suggest by meaning, and by spelling only for a slip: click would offer --threads for --threshold."""
    parameters = context.command.get_params(context)
    known = [flag for each in parameters for flag in (*each.opts, *each.secondary_opts) if flag[0] == "-"]
    meant = [flag for flag, others in _OTHER_NAMES.items() if flag in known and given in others]
    meant = meant or [flag for flag in known if flag.startswith(given)]
    meant = meant or difflib.get_close_matches(given, known, cutoff=_LIKENESS_OF_A_SLIP)
    suggestion = f". Did you mean {' or '.join(meant)}?" if meant else ""
    return f"No such option {given!r}{suggestion} (see {context.command_path} --help)"


def _describe(error: BaseException) -> str:
    match error:
        case click.NoSuchOption(ctx=click.Context() as context):
            return _unknown_flag(error.option_name, context)
        case click.UsageError(ctx=click.Context(command_path=command)):
            return f"{error.format_message().rstrip('.')} (see {command} --help)"
        case click.ClickException():
            return error.format_message()
        case OSError(strerror=str(cause), filename=name):
            return f"{name}: {cause}" if name else cause
        case MemoryError():
            return f"out of memory. {error}".strip()
        case ValueError() | TypeError() | ImportError() | OSError():
            return str(error)
    return f"{type(error).__name__}: {error} (set FJLT_TRACEBACK=1 to see where)"
