"""What a format's writer is given, and what it gives: a function to call with each batch."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fjlt.io.container.slots import Slot

# Takes the rows, and the cells of each carried column.
Write = Callable[[np.ndarray, list[list[str]]], None]


@dataclass
class Output:
    """What is written. `carried` names the ids, if any, and then the text."""

    format: str
    width: int
    dtype: np.dtype
    carried: list[str]
    id_name: str | None
    column_names: list[str] | None
    vector: bool
    dataset: str | None = None  # the array's name in a container
    earlier: Path = Path()  # what the draft will replace
    inputs: tuple[str, ...] = ()  # the arrays there that are being read
    slot: Slot | None = None  # its place in an existing AnnData file
