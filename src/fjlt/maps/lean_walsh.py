"""J · A^(⊗l) D, the lean Walsh transform of Liberty, Ailon and Singer.

A is the 4 x 4 Hadamard matrix without its constant row, over sqrt(3). Its l-th Kronecker power takes 4^l
entries to 3^l in O(d), and J, a `block` map, takes those to k. It keeps only vectors that are spread out.
"""

import math
from typing import Any

import numpy as np

from fjlt.engine.array_stages import ArrayStage
from fjlt.engine.executor import Stage
from fjlt.engine.streams import Stream
from fjlt.maps import block
from fjlt.maps.method import L2, Method, Target

SEED_MATRIX = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / math.sqrt(3)


def _levels(d: int) -> int:
    return ((d - 1).bit_length() + 1) // 2


def _kronecker_power(matrix: np.ndarray, levels: int, rows: np.ndarray) -> np.ndarray:
    # Each product transforms the leading digit of the index and moves it to the end.
    count = len(rows)
    for level in range(0, levels, 2):
        factor = matrix if level + 1 == levels else np.kron(matrix, matrix)
        rows = rows.reshape(count, factor.shape[1], -1).transpose(0, 2, 1) @ factor.T.astype(rows.dtype)
    return rows.reshape(count, -1)


class LeanWalsh(ArrayStage):
    def __init__(self, d: int, stream: Stream) -> None:
        self.levels, self.signs = _levels(d), stream.signs(d)
        self.inputs, self.outputs = d, 3**self.levels

    def forward(self, rows: np.ndarray, threads: int) -> np.ndarray:
        padded = np.zeros((len(rows), 4**self.levels), rows.dtype)
        np.multiply(rows, self.signs, out=padded[:, : self.inputs])
        return _kronecker_power(SEED_MATRIX, self.levels, padded)

    def backward(self, rows: np.ndarray, threads: int) -> np.ndarray:
        return _kronecker_power(SEED_MATRIX.T, self.levels, rows)[:, : self.inputs] * self.signs


def largest_k(d: int) -> int:
    return min(d, 3 ** _levels(d))


def settle(target: Target) -> dict[str, Any]:
    if target.k > largest_k(target.d):
        raise ValueError(
            f"lean-walsh keeps at most {largest_k(target.d)} dimensions of d={target.d}, not {target.k}. "
            "method='block' serves any k"
        )
    return {}


def stages(target: Target, stream: Stream) -> list[Stage]:
    lean = LeanWalsh(target.d, stream / "signs")
    return [lean, *block.stages(Target(lean.outputs, target.k, target.norm), stream / "outer")]


METHOD = Method(
    name="lean-walsh",
    norms=L2,
    cost="O(d), for k up to about d^0.79",
    guarantee="only for vectors that are spread out; distorts sparse ones",
    source="Liberty, Ailon and Singer, Dense fast random projections and lean Walsh transforms",
    stages=stages,
    law="it keeps only vectors that are spread out, and distorts sparse ones at any k",
    settle=settle,
    largest_k=largest_k,
)
