"""Compresses a photograph to a chosen error, and sets the rank found beside the least possible."""

import numpy as np
from sklearn.datasets import load_sample_image

import fjlt


def main() -> None:
    A = load_sample_image("china.jpg").reshape(427, -1)
    values = np.linalg.svd(A, compute_uv=False)
    least_errors = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]) / np.linalg.norm(values)
    print("tol   rank  least rank  reported error  true error")
    for tol in (0.2, 0.1, 0.05):
        U, s, Vt = result = fjlt.linalg.svd(A, tol=tol)
        true = np.linalg.norm(A - U * s @ Vt) / np.linalg.norm(values)
        print(f"{tol:<5} {len(s):4} {np.argmax(least_errors <= tol):11} {result.error:15.5f} {true:11.5f}")


if __name__ == "__main__":
    main()
