"""Fits a smooth surface to a photograph: a tall, ill-conditioned problem."""

import time

import numpy as np
from sklearn.datasets import load_sample_image

import fjlt


def main() -> None:
    brightness = load_sample_image("china.jpg").mean(axis=2)
    y, x = np.indices(brightness.shape).reshape(2, -1) / max(brightness.shape)
    A, b = np.polynomial.polynomial.polyvander2d(x, y, (6, 6)), brightness.ravel()
    print(f"{A.shape[0]} pixels, {A.shape[1]} coefficients")
    solvers = {
        "fjlt": lambda: fjlt.linalg.lstsq(A, b).x,
        "fjlt, sketch": lambda: fjlt.linalg.lstsq(A, b, solver="sketch").x,
        "fjlt, eps=0.05": lambda: fjlt.linalg.lstsq(A, b, eps=0.05).x,
        "NumPy": lambda: np.linalg.lstsq(A, b, rcond=1e-15)[0],
    }
    for name, solve in solvers.items():
        start = time.perf_counter()
        coefficients = solve()
        seconds = time.perf_counter() - start
        print(f"{name:15} {seconds:.2f} s, residual {np.linalg.norm(b - A @ coefficients):.6f}")


if __name__ == "__main__":
    main()
