"""What a call asks of a map, in one value that every executor and adapter takes."""

from typing import Any, NamedTuple

from fjlt.base import validation


class Request(NamedTuple):
    """Map the vectors along `axis`. With `first`, the input holds only their entries from there on."""

    axis: int = -1
    out: Any = None
    threads: int | None = None
    check_finite: bool = False
    transposed: bool = False
    first: int | None = None

    @property
    def name(self) -> str:
        """The input's name in messages."""
        return "Y" if self.transposed else "X"

    def lengths(self, shape: tuple[int, int]) -> tuple[int, int]:
        """The length of a whole input and of an output, for a map of shape (k, d)."""
        return shape if self.transposed else (shape[1], shape[0])

    def checked_axis(self, shape: tuple[int, ...], expected: int) -> int:
        """The axis, counted from 0, if an input of this shape has the `expected` length along it."""
        axis = validation.axis_index(self.axis, len(shape))
        if self.first is not None:
            if self.first + shape[axis] > expected:
                raise ValueError(
                    f"{shape[axis]} entries from position {self.first} on pass the map's {expected} inputs"
                )
        elif shape[axis] != expected:
            remedy = "plan a map for that length"
            if expected in shape:
                remedy = f"transpose it, or pass axis={shape.index(expected)}"
            raise ValueError(
                f"{self.name} has {shape[axis]} entries along axis {axis} (shape {shape}), but the map takes "
                f"{expected}: {remedy}"
            )
        return axis
