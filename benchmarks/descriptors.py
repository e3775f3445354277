"""Descriptors in the manner of SIFT (Lowe, 2004), of nine patches of each image of Fashion-MNIST."""

import corpora
import numpy as np

DIRECTIONS, SQUARE, SQUARES = 8, 4, 4  # a patch has 4 x 4 squares of 4 x 4 pixels
CORNERS = (0, 6, 12)
GREATEST_SHARE = 0.2  # of a descriptor's length, for any one entry


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)


def _described(images: np.ndarray) -> np.ndarray:
    down, across = np.gradient(images.reshape(-1, 28, 28), axis=(1, 2))
    direction = np.rint(np.arctan2(down, across) * (DIRECTIONS / 2 / np.pi)).astype(int) % DIRECTIONS
    votes = np.zeros((*down.shape, DIRECTIONS), np.float32)
    np.put_along_axis(votes, direction[..., None], np.hypot(down, across)[..., None], axis=3)
    side = SQUARE * SQUARES
    patches = [votes[:, top : top + side, left : left + side] for top in CORNERS for left in CORNERS]
    shape = (-1, SQUARES, SQUARE, SQUARES, SQUARE, DIRECTIONS)
    histograms = np.stack([patch.reshape(shape).sum(axis=2).sum(axis=3) for patch in patches], axis=1)
    rows = _unit(histograms.reshape(-1, SQUARES**2 * DIRECTIONS))
    return np.rint(512 * _unit(np.minimum(rows, GREATEST_SHARE)))


def descriptors(queries: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """540000 x 128 from the training images, and queries from the others."""
    points = np.vstack([_described(part) for part in np.split(corpora.images("train"), 60)])
    return points, _described(corpora.images("t10k")[:queries])[::9].copy()
