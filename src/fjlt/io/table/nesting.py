"""Finding where JSON values end, and how deep and long they are, before any of them is parsed.

A parser finds out only after it has built the value, and its own limit on depth differs between versions.
"""

import string
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fjlt.io.table.typed import MAX_DEPTH, TOO_DEEP

_UNQUOTED = string.ascii_letters + string.digits + "+-."


class Chunk(NamedTuple):
    """Text that ends between two values, unless it ends the file or passes a limit, its `fault`."""

    text: str
    progress: float
    fault: str | None = None


class Nesting:
    """Follows the brackets and quotes of a text that comes in pieces.

    `base` is the depth at which the values lie: 1 for the items of a list. `limit` is on their length.
    """

    def __init__(self, base: int, limit: int) -> None:
        self._base, self._limit = base, limit
        self._depth, self._in_string, self._escaping = 0, 0, False
        self.open_length = 0  # of the value that the last piece ended in

    def follow(self, data: bytes) -> tuple[int, str] | None:
        """Take the next piece. Gives the first place in it where a limit is passed, with the cause."""
        if self._escaping and data:
            data, self._escaping = b"_" + data[1:], False
        if b"\\" in data:
            data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
            self._escaping = data.endswith(b"\\")
        codes = np.frombuffer(data, np.uint8)
        folded = codes | 32  # makes [ and ] braces
        places = np.flatnonzero((folded == ord("{")) | (folded == ord("}")) | (codes == ord('"')))
        marks = folded[places]
        in_string = np.cumsum(np.r_[self._in_string, marks == ord('"')]) & 1
        steps = ((marks == ord("{")).astype(int) - (marks == ord("}"))) * (1 - in_string[1:])
        depth = np.cumsum(np.r_[self._depth, steps])
        self._depth, self._in_string = depth[-1], in_string[-1]

        inside = depth + in_string > self._base
        edges = places[inside[1:] != inside[:-1]].tolist()
        edges = [-self.open_length] * int(inside[0]) + edges + [len(data) - 1] * int(inside[-1])
        starts = np.array(edges[::2], int)
        lengths = edges[1::2] - starts + 1
        self.open_length = int(lengths[-1]) if inside[-1] else 0
        faults = [(int(at), TOO_DEEP) for at in places[depth[1:] > self._base + MAX_DEPTH][:1]]
        too_long = f"it is longer than the limit of {self._limit} characters"
        faults += [(int(at) + self._limit, too_long) for at in starts[lengths > self._limit][:1]]
        return min(faults, default=None)


def whole_values(pieces: Iterable[tuple[str, float, bool]], base: int, limit: int) -> Iterator[Chunk]:
    """Join and cut `pieces` so that no value spans two."""
    nesting, held = Nesting(base, limit), list[str]()
    for piece, progress, last in pieces:
        if fault := nesting.follow(piece.encode("latin-1", "replace")):
            # A bracket that was left out looks the same. The value's start lets the parser tell.
            yield Chunk("".join([*held, piece[: fault[0]]][:2]), progress, fault[1])
            return
        if last:
            end = len(piece)
        elif nesting.open_length:
            end = len(piece) - nesting.open_length
        else:
            end = len(piece.rstrip(_UNQUOTED))
        if end > 0 or last:
            yield Chunk("".join([*held, piece[:end]]), progress)
            held = []
        held.append(piece[max(0, end) :])
        if not nesting.open_length and sum(map(len, held)) > limit:
            yield Chunk(held[0], progress, f"it is longer than the limit of {limit} characters")
            return
