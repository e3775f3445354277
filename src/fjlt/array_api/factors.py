"""A stage as the executor sees it."""

from abc import ABC, abstractmethod
from typing import Any

from fjlt.array_api.backends import Backend


class Factor(ABC):
    """`scale` times a linear map of the rows of a matrix, whose input can be cut at multiples of `unit`.

    Both methods work on a *span*: whole units from column `start` on, the last of them padded with zeros.
    """

    scale = 1.0
    rows_worth_sharing = 16  # so many rows make up for the cost of fetching a span's tables

    def __init__(self, inputs: int, outputs: int, unit: int) -> None:
        self.inputs, self.outputs, self.unit = inputs, outputs, unit

    @abstractmethod
    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        """What the span adds to the images of its rows."""

    @abstractmethod
    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        """A span of the transpose's images."""
