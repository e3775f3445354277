"""Approximates the correlations between the pixels of image patches."""

import time

import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import fjlt


def main() -> None:
    patches = extract_patches_2d(load_sample_image("china.jpg"), (16, 16), max_patches=50_000, random_state=0)
    B = patches.reshape(len(patches), -1).astype(np.float32)
    B -= B.mean(axis=0)
    A = B.T.copy()
    start = time.perf_counter()
    exact = A @ B
    print(f"exact: {time.perf_counter() - start:.2f} s")
    for eps in (0.4, 0.2):
        start = time.perf_counter()
        product = fjlt.linalg.matmul(A, B, eps=eps)
        seconds = time.perf_counter() - start
        error = np.linalg.norm(product - exact) / np.trace(exact)
        print(f"eps={eps}: {seconds:.2f} s, error {error:.3f} ‖A‖ ‖B‖")


if __name__ == "__main__":
    main()
