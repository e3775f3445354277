"""x itself against the pseudo-inverse's, where a low residual alone would allow many."""

import numpy as np
import pytest
import regressions
import scipy.sparse

from fjlt.linalg import lstsq

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def chunked(A):
    return pytest.importorskip("dask.array").from_array(A, (len(A) // 2 + 1, A.shape[1] // 2 + 1))


WAYS = [
    *((layout, "auto") for layout in (np.asarray, np.asfortranarray, regressions.streamed, chunked)),
    *((layout, name) for layout in (np.asarray, scipy.sparse.csr_array) for name in ("cholesky", "lapack")),
]


def correlated(rng, m, n):
    return rng.lognormal(size=n) * (1 + 0.01 * rng.normal(size=(m, n)))


def measurements(rng, m, n):
    """A few factors in units from thousandths to thousands, each far from zero."""
    factors = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + 0.3 * rng.normal(size=(m, n))
    return (5 + factors) * 10 ** rng.uniform(-3, 3, n)


def pixels(rng, m, n):
    """Some are always dark, and some never change."""
    A = rng.integers(256, size=(m, n)) * (rng.random((m, n)) < rng.random(n)) / 255
    A[:, :5], A[:, 5:8] = 0, 0.1
    return A


def dummies(rng, m, n):
    return np.c_[np.eye(n - 2)[rng.permutation(m) % (n - 2)], rng.normal(size=(m, 2))]


def shares(rng, m, n):
    return rng.dirichlet(np.ones(n), m)


def standardised(A):
    return (A - A.mean(axis=0)) / A.std(axis=0)


def assert_shortest(A, b, rank, ways, ridge=0.0):
    wanted, doubt = regressions.shortest(A, b, ridge, rank)
    assert doubt < 0.3
    for layout, solver in ways:
        if layout is chunked and len(A) > 20:  # its passes are slow, and a small matrix has the same ones
            continue
        fit = lstsq(layout(A), b, ridge=ridge, solver=solver)
        assert fit.converged and (ridge or fit.rank == rank)
        # Centring magnifies the rounding errors of A, here up to a hundredfold.
        assert np.linalg.norm(fit.x - wanted) <= min(100 * doubt, 1e-3) * np.linalg.norm(wanted)


@both_precisions
@pytest.mark.parametrize(
    ("kind", "m", "n"), [(correlated, 20, 500), (measurements, 10, 30), (pixels, 40, 200)]
)
@pytest.mark.parametrize(("centred", "ridge"), [(False, 0), (True, 0), (False, 0.01)])
def test_a_wide_problem_gets_the_shortest_solution_on_every_route(rng, dtype, kind, m, n, centred, ridge):
    A, b = kind(rng, m, n).astype(dtype), rng.integers(10, size=m).astype(dtype)
    assert_shortest(A - A.mean(axis=0) * centred, b, m - centred, WAYS, ridge)


def test_the_comparison_fails_a_solution_from_scaled_columns(rng):
    A, b = correlated(rng, 20, 500), rng.normal(size=20)
    (wanted, doubt), norms = regressions.shortest(A, b), np.linalg.norm(A, axis=0)
    other = np.linalg.pinv(A / norms) @ b / norms
    assert np.allclose(A @ other, b) and np.linalg.norm(other - wanted) > np.linalg.norm(wanted) > 1e6 * doubt


def test_every_draw_of_ten_rows_of_real_measurements():
    X, y = pytest.importorskip("sklearn.datasets").load_breast_cancer(return_X_y=True)
    for start in range(15, 315, 10):
        assert_shortest(X[start : start + 10], 1.0 + y[start : start + 10], 10, WAYS[:1])


@both_precisions
@pytest.mark.parametrize(
    ("kind", "m", "n"), [(dummies, 12, 10), (dummies, 3000, 7), (shares, 900, 6), (shares, 30, 31)]
)
def test_centring_leaves_no_direction_that_fits_the_mean_of_b(rng, dtype, kind, m, n):
    A = standardised(kind(rng, m, n).astype(dtype))
    b = (5 + A[:, 0] + rng.normal(size=m)).astype(dtype)
    assert_shortest(A, b, min(m, n) - 1, WAYS + [(np.asarray, "sketch")] * (m > 12 * n))


@pytest.mark.parametrize("solver", ["auto", "cholesky", "lapack"])
@pytest.mark.parametrize("kind", ["dummies", "offset", "graded", "wide"])
def test_each_side_is_solved_as_if_alone(rng, solver, kind):
    feature, t = rng.normal(size=2000), np.linspace(0, 1, 2000)
    A = {
        "dummies": standardised(np.float32(dummies(rng, 2000, 7))),
        "offset": np.c_[np.ones(2000), 1e6 + feature, t],
        "graded": np.vander(t, 16),
        "wide": np.exp(-(((t[::100, None] - t[::40]) * 4) ** 2)),
    }[kind].astype(np.float32)
    sides = np.float32(np.c_[A[:, -1], A[:, -1] + feature[: len(A)], 5 + np.sin(30 * t[: len(A)])])
    together, alone = lstsq(A, sides, solver=solver), [lstsq(A, b, solver=solver) for b in sides.T]
    assert together.rank == max(fit.rank for fit in alone)
    assert kind == "wide" or (len({fit.rank for fit in alone}) == 1) == (kind == "dummies")
    for side, fit in enumerate(alone):
        assert np.linalg.norm(together.x[:, side] - fit.x) <= 1e-5 * np.linalg.norm(fit.x)
        assert together.residual_norm[side] == pytest.approx(fit.residual_norm, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(("dtype", "length"), [(np.float32, 1e9), (np.float64, 1e18)])
def test_dependent_long_columns_do_not_spoil_the_residual_of_a_wide_problem(rng, dtype, length):
    A, b = rng.normal(size=(10, 40)), rng.normal(size=10).astype(dtype)
    A[:, :2] *= length
    A[:, 2] = A[:, 0] - A[:, 1]
    fit = lstsq(A := A.astype(dtype), b)
    assert fit.rank == 10 and regressions.objective(A, b, fit.x) < np.finfo(
        dtype
    ).eps ** 0.5 * np.linalg.norm(b)


def test_a_small_difference_of_long_columns_counts_in_the_shortest_solution(rng):
    A, b = rng.normal(size=(10, 14)), rng.normal(size=10)
    A[:, :2] += 1.7e9
    assert_shortest(A, b, 10, WAYS[:1])


def test_small_differences_between_rows_are_kept_if_nothing_was_centred(rng):
    A, b = np.float32(1e4 + rng.normal(size=(10, 60))), np.float32(rng.normal(size=10))
    assert_shortest(A, b, 10, WAYS)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_float32_columns_of_a_frame_keep_their_noise_level_beside_wider_ones(rng, library):
    dummies = np.eye(12, dtype=np.float32)[rng.integers(12, size=3000)]
    dummies = (dummies - dummies.mean(axis=0)) / dummies.std(axis=0)
    counts, b = rng.integers(9, size=(2, 3000))
    columns = {f"d{j}": dummies[:, j].copy() for j in range(12)} | {"count": counts}
    module = pytest.importorskip(library)
    fit = lstsq(module.table(columns) if library == "pyarrow" else module.DataFrame(columns), b)
    single = lstsq(np.column_stack([dummies, counts.astype(np.float32)]), b)
    assert fit.rank == single.rank == 12
    np.testing.assert_allclose(fit.x, single.x, rtol=1e-9)
