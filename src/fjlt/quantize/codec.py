"""What `Quantizer` asks of each kind of code. All rows and codes are matrices of the right width here."""

from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from fjlt.distance.metrics import Metric

METRIC_NAMES = ("euclidean", "cosine", "inner")


class BadRowError(ValueError):
    """A row that no code can hold, or a damaged code."""

    def __init__(self, row: int, name: str, fault: str) -> None:
        super().__init__(row, name, fault)
        self.row = int(row)
        self.name = name
        self.fault = fault

    def __str__(self) -> str:
        return f"row {self.row} of {self.name} (counted from 0) {self.fault}"


class ScanInput(NamedTuple):
    """Queries as a native reader takes them. Its results, times `unit`, are values of the metric's kernel."""

    reader: Any
    coordinates: np.ndarray
    own_terms: np.ndarray
    unit: float = 1.0


class Codec(Protocol):
    version: ClassVar[int]  # of the format of its file and its codes
    d: int
    bits: int | None
    seed: int
    code_size: int
    metric: Metric
    center: np.ndarray | None
    decoded_dtype: np.dtype[Any]

    def encode(self, rows: Any, threads: int) -> tuple[np.ndarray, int]:
        """The codes, and how many rows lie far from those that were fitted."""

    def damaged(self, codes: np.ndarray) -> np.ndarray:
        """Flags the codes that `encode` cannot have given."""

    def decode(self, codes: np.ndarray, out: np.ndarray, threads: int) -> None: ...

    def estimate(
        self, queries: np.ndarray, codes: np.ndarray, distances: bool, out: np.ndarray, threads: int
    ) -> None:
        """Write the inner products, or the squared distances."""

    def scan_input(self, queries: np.ndarray, threads: int) -> ScanInput: ...

    def error_bound(self, codes: np.ndarray, failure: float) -> np.ndarray: ...

    def description(self) -> dict[str, Any]:
        """All that defines it, for JSON."""
