"""The order in which the core scans codes: blocks of 64 points, byte by byte."""

import numpy as np

POINTS = 64
_BYTES_AT_ONCE = 1 << 20


def padded(count: int) -> int:
    return -(-count // POINTS) * POINTS


def blocked(codes: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
    """The rows of `codes`, or those that `order` lists, as (blocks, an even number of bytes, 64)."""
    count, size = len(codes if order is None else order), codes.shape[1]
    blocks = np.zeros((padded(count) // POINTS, size + size % 2, POINTS), np.uint8)
    step = padded(1 + _BYTES_AT_ONCE // size)
    for start in range(0, count, step):
        tile = codes[start : start + step] if order is None else codes[order[start : start + step]]
        tile = np.pad(tile, [(0, -len(tile) % POINTS), (0, 0)]).reshape(-1, 4, 16, size)
        blocks[start // POINTS :][: len(tile), :size] = tile.transpose(0, 3, 2, 1).reshape(-1, size, POINTS)
    return blocks


def unblocked(blocks: np.ndarray, count: int) -> np.ndarray:
    size = blocks.shape[1]
    return blocks.reshape(-1, size, 16, 4).transpose(0, 3, 2, 1).reshape(-1, size)[:count]
