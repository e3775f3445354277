"""Finds the patches of a photograph that look most like some others."""

import time

import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import fjlt


def main() -> None:
    patches = extract_patches_2d(
        load_sample_image("flower.jpg"), (16, 16), max_patches=30_500, random_state=0
    )
    queries, points = np.split(patches.reshape(len(patches), -1), [500])
    exact = None
    for recall in (1, 0.99, 0.95, 0.8):
        index = fjlt.neighbors.Index(points, recall=recall)
        start = time.perf_counter()
        distances, _ = index.query(queries, 10)
        seconds = time.perf_counter() - start
        exact = distances if exact is None else exact
        print(f"recall={recall:<4} {index}: {seconds:.3f} s, found {np.mean(distances <= exact[:, -1:]):.3f}")


if __name__ == "__main__":
    main()
