"""Strassen's seven products in place of eight, over BLAS."""

import numpy as np


def strassen_product(a: np.ndarray, b: np.ndarray, steps: int) -> np.ndarray:
    """``a @ b`` by `steps` levels of the recursion; an odd last row or column is multiplied plainly."""
    m, n, p = a.shape[0] // 2, a.shape[1] // 2, b.shape[1] // 2
    if steps == 0 or min(m, n, p) == 0:
        return a @ b

    def quarters(x: np.ndarray, rows: int, columns: int) -> list[np.ndarray]:
        return [x[i : i + rows, j : j + columns] for i in (0, rows) for j in (0, columns)]

    def times(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return strassen_product(x, y, steps - 1)

    c = np.empty((a.shape[0], b.shape[1]), a.dtype)
    a11, a12, a21, a22 = quarters(a, m, n)
    b11, b12, b21, b22 = quarters(b, n, p)
    c11, c12, c21, c22 = quarters(c, m, p)
    m1, m2, m3 = times(a11 + a22, b11 + b22), times(a21 + a22, b11), times(a11, b12 - b22)
    m4, m5 = times(a22, b21 - b11), times(a11 + a12, b22)
    c11[...] = m1 + m4 - m5 + times(a12 - a22, b21 + b22)
    c12[...] = m3 + m5
    c21[...] = m2 + m4
    c22[...] = m1 - m2 + m3 + times(a21 - a11, b11 + b12)

    if a.shape[1] % 2:
        c[: 2 * m, : 2 * p] += np.outer(a[: 2 * m, -1], b[-1, : 2 * p])
    c[: 2 * m, 2 * p :] = a[: 2 * m] @ b[:, 2 * p :]
    c[2 * m :] = a[2 * m :] @ b
    return c
