"""Tolerances for linear algebra that hold for any order of summation, with or without fused multiply-adds."""

import numpy as np
from rounding import sum_tolerance


def of_sum(terms, dtype=float):
    """The error of a sum, or of a factorisation whose sums are this long, as a share of the terms' size."""
    return sum_tolerance(np.ones(1), terms, dtype)


def assert_least_squares(x, A, b, rank=None):
    """x is the pseudo-inverse's solution within Wedin's bound, if both err in A and b by `of_sum`."""
    A = A.astype(np.result_type(A, float))
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    wanted = (Vt[:rank].conj().T / s[:rank]) @ (U[:, :rank].conj().T @ b)
    least, residual = s[:rank][-1], np.linalg.norm(b - A @ wanted, axis=0)
    magnified = s[0] / least * (2 * np.linalg.norm(wanted, axis=0) + residual / least)
    allowed = (of_sum(len(s), x.dtype) + of_sum(len(s))) * magnified
    assert np.all(np.linalg.norm(x - wanted, axis=0) <= allowed)
