"""What the commands tell the user on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


def say(message: str) -> None:
    """Print one line. Names from files cannot steer the terminal, and a closed pipe stops no work."""
    line = printable(" ".join(message.splitlines()))
    with suppress(OSError):
        print(f"fjlt: {line}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """With escapes for what would steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, int], None]]:
    """Give a function that takes the share done and the rows done. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda share, rows: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=1.0, desc=title, bar_format=layout, leave=False) as bar:

        def show(share: float, rows: int) -> None:
            bar.set_postfix_str(f"{rows:,} rows", refresh=False)
            bar.update(min(share, 1.0) - bar.n)

        yield show
