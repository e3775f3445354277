import numpy as np

from fjlt.linalg import lstsq


def test_a_ridge_that_lifts_only_some_null_directions_above_the_noise_gives_the_ridge_solution(rng):
    """Weighted dummies, an intercept, a year, and a trait that the first factor fixes."""
    m = 400
    worker, firm = rng.integers(40, size=m), rng.integers(10, size=m)
    year, trait = 2000 + rng.integers(20, size=m), 100 * rng.normal(size=40)[worker]
    A = np.column_stack([np.ones(m), np.eye(40)[worker], np.eye(10)[firm], year, trait])
    A = (A * 2.0 ** rng.integers(-3, 4, (m, 1))).astype(np.float32)
    b = rng.normal(size=m).astype(np.float32)
    U, s, Vt = np.linalg.svd(A.astype(float), full_matrices=False)
    U, s, Vt = U[:, :-3], s[:-3], Vt[:-3]
    for ridge in np.geomspace(1e-10, 1e-7, 19):
        wanted = Vt.T @ (s / (s**2 + ridge) * (U.T @ b))
        error = np.linalg.norm(lstsq(A, b, ridge=ridge).x - wanted)
        assert error <= np.sqrt(np.finfo(np.float32).eps) * np.linalg.norm(wanted)
