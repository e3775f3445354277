"""Conjugate gradients on dependent sparse columns: the rank and the shortest x, with no dense factor."""

import itertools

import numpy as np
import pytest
import regressions
import scipy.sparse
from error_bounds import assert_least_squares, of_sum
from marks import slow_except

from fjlt.linalg import ConvergenceWarning, lstsq
from fjlt.linalg.least_squares import merged_columns
from fjlt.linalg.least_squares.solvers import cholesky, conjugate_gradients, qr

M = 1500


def design(*parts):
    """Integers are the levels of a factor, and anything else is a column or several."""

    def columns(part):
        if part.dtype.kind != "i":
            return scipy.sparse.csr_array(part.reshape(len(part), -1))
        return scipy.sparse.csr_array((np.ones(len(part)), part, np.arange(len(part) + 1)))

    return scipy.sparse.hstack([columns(part) for part in parts], format="csr")


def levels(rng, count, m=M):
    return rng.permutation(m) % count


def groups(rng, count=70, m=M):
    """Two factors whose levels meet only within a group."""
    group = levels(rng, count, m)
    return [group * size + rng.integers(size, size=m) for size in (2, 2)]


def skewed(rng, count):
    return np.minimum(rng.zipf(1.5, M), count) - 1


def constant_within_levels(rng):
    first, second = levels(rng, 60), levels(rng, 40)
    return first, second, rng.normal(size=60)[first], 2000.0 + rng.integers(20, size=40)[second], np.ones(M)


def nested(rng):
    county = levels(rng, 160)
    return county, county // 2, county // 20, levels(rng, 10)


def repeated(rng):
    words = rng.poisson(0.02, (M, 90)).astype(float)
    return words, 3 * words[:, :70], words[:, 70:80] - words[:, 80:]


DESIGNS = {
    "two factors": lambda rng: (levels(rng, 60), levels(rng, 40), rng.normal(size=(M, 3))),
    "an intercept and a year": lambda rng: (levels(rng, 60), np.ones(M), 1.0 * rng.integers(1990, 2025, M)),
    "four factors": lambda rng: (*(levels(rng, count) for count in (50, 30, 7, 2)), np.ones(M)),
    "skewed and empty levels": lambda rng: (skewed(rng, 150), skewed(rng, 80)),
    "groups": lambda rng: (*groups(rng), rng.normal(size=(M, 3))),
    "groups, years and an intercept": lambda rng: (*groups(rng), levels(rng, 11), np.ones(M)),
    "constant within levels": constant_within_levels,
    "nested": nested,
    "repeated": repeated,
}


def assert_shortest(A, b, layout=scipy.sparse.csr_array):
    fit = lstsq(layout(A), b, solver="cg", max_iterations=1000)
    rank = np.linalg.matrix_rank(A.astype(np.result_type(A, float)))
    assert (fit.solver, fit.converged, fit.rank) == ("cg", True, rank)
    assert_least_squares(fit.x, A, b, rank)


@pytest.mark.parametrize(
    ("name", "dtype"),
    slow_except(
        itertools.product(DESIGNS, [np.float32, np.float64, np.complex128]),
        *(
            (name, np.float64)
            for name in ("two factors", "an intercept and a year", "four factors", "repeated")
        ),
        ("groups, years and an intercept", np.float32),
        ("skewed and empty levels", np.complex128),
    ),
)
def test_the_rank_and_the_shortest_solution(rng, name, dtype):
    A = design(*DESIGNS[name](rng)).toarray().astype(dtype)
    if dtype == np.complex128:
        A *= 1j ** rng.integers(4, size=A.shape[1])
    exact = A @ rng.normal(size=A.shape[1])
    assert_shortest(A, np.c_[5 + rng.normal(size=M), exact, np.zeros(M)].astype(dtype))


def test_the_comparison_fails_the_solution_that_scaled_columns_give(rng):
    A, b = design(*DESIGNS["two factors"](rng)).toarray(), 5 + rng.normal(size=M)
    norms = np.linalg.norm(A, axis=0)
    with pytest.raises(AssertionError):
        assert_least_squares(np.linalg.pinv(A / norms, 1e-10) @ b / norms, A, b, A.shape[1] - 1)


@pytest.mark.parametrize("layout", [np.asarray, regressions.streamed])
def test_dense_and_streamed_dummies(rng, layout):
    assert_shortest(design(*DESIGNS["four factors"](rng)).toarray(), rng.normal(size=M), layout)


@pytest.mark.parametrize("count", [0, 1, 3, 4, 5, 8])
def test_null_spaces_on_both_sides_of_a_block_of_probes(rng, count):
    A = rng.normal(size=(300, 12))
    assert_shortest(np.c_[A, A @ rng.normal(size=(12, count))], rng.normal(size=300), np.asarray)


def test_a_complex_side_of_real_dummies(rng):
    assert_shortest(design(*nested(rng)).toarray(), rng.normal(size=M) + 1j * rng.normal(size=M))


@pytest.mark.parametrize("of_b", [np.float32, np.float64])
def test_shares_that_add_up_to_one_only_to_rounding(rng, of_b):
    A = design(levels(rng, 60), levels(rng, 40), rng.dirichlet([1, 1, 1], M)).astype(np.float32)
    fit = lstsq(A, b := (5 + rng.normal(size=M)).astype(of_b), solver="cg")
    assert (fit.solver, fit.rank, fit.x.dtype) == ("cg", 101, of_b)
    assert_least_squares(np.float32(fit.x), A.toarray(), b, 101)


def test_a_dependent_column_in_other_units_does_not_stop_the_merging(rng):
    first, second = groups(rng)
    revenue = 1e9 * rng.lognormal(size=140)
    A, b = design(first, second, revenue[second]), rng.normal(size=M)
    fit, without = lstsq(A, b, solver="cg"), lstsq(A[:, :-1], b, solver="cg")
    assert (fit.solver, fit.rank) == ("cg", without.rank)
    assert np.linalg.norm(A @ fit.x - A[:, :-1] @ without.x) < 100 * of_sum(M) * np.linalg.norm(b)
    # The null vector that trades the revenue for its dummies.
    assert abs(fit.x[140:-1] @ revenue - fit.x[-1]) < of_sum(M) * np.linalg.norm(revenue) * np.linalg.norm(
        fit.x
    )


@pytest.mark.parametrize("seed", range(4))
def test_coefficients_that_cancel_in_float32_are_rounded_with_care(seed):
    A, b = regressions.drawn(regressions.years, seed, (500, 14), np.float32)
    assert lstsq(A, b, solver="cg").residual_norm <= 1.001 * lstsq(A, b, solver="lapack").residual_norm


@pytest.mark.parametrize("ridge", [1e-3, 1])
def test_a_ridge_leaves_no_null_space(rng, ridge):
    A, b = design(*groups(rng, 20)), rng.normal(size=M)
    fit, n = lstsq(A, b, ridge=ridge, solver="cg"), A.shape[1]
    assert (fit.solver, fit.rank) == ("cg", n)
    assert_least_squares(fit.x, np.vstack([A.toarray(), ridge**0.5 * np.eye(n)]), np.r_[b, np.zeros(n)])


@pytest.mark.parametrize(("name", "value"), [("_LARGEST_BLOCK", 1), ("_SHIFT", 1), ("_SHIFT", 1e-20)])
def test_what_merging_cannot_vouch_for_is_probed_to_the_end(rng, monkeypatch, name, value):
    monkeypatch.setattr(merged_columns, name, value)
    A = design(*groups(rng, 6), levels(rng, 11), np.ones(M)).toarray()
    assert_shortest(A, rng.normal(size=M))


def test_too_many_null_vectors_that_do_not_merge_give_way(rng, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_MOST_NULL_VECTORS", 4)
    A, b = design(*groups(rng, 8)).toarray(), rng.normal(size=M)
    fit = lstsq(A, b, solver="cg")
    assert (fit.solver, fit.rank) == ("lapack", 24)


@pytest.mark.parametrize("difference", [1e-4, 1e-8, 1e-11])
def test_a_weak_direction_is_not_taken_for_null(rng, difference):
    signal = rng.normal(size=M)
    A = design(levels(rng, 60), levels(rng, 40), 1 + difference * signal)
    fit = lstsq(A, signal, solver="cg")
    assert fit.rank == 100 and fit.residual_norm < 0.01 * np.linalg.norm(signal)


def test_rows_beneath_very_heavy_ones_are_not_taken_for_null(rng):
    A = rng.normal(size=(300, 10)) * np.where(np.arange(300) < 4, 1e20, 1)[:, None]
    with pytest.warns(ConvergenceWarning, match="Lower their weights"):
        lstsq(scipy.sparse.csr_array(A), A.sum(axis=1), solver="cg")


def test_a_huge_matrix_of_zeros():
    fit = lstsq(scipy.sparse.csr_array((10**5, 10**5)), np.ones(10**5))
    assert fit.converged and fit.rank == 0 and not fit.x.any()


@pytest.mark.parametrize(
    ("count", "first", "second"),
    slow_except(
        [(1, 3000, 1000), (500, 4, 3), (1, 80_000, 20_000), (10_000, 6, 4)], (1, 3000, 1000), (500, 4, 3)
    ),
)
def test_many_dummies_need_no_dense_factor(rng, monkeypatch, count, first, second):
    for solver in (cholesky, qr):
        monkeypatch.setattr(solver, "solve", lambda *_: pytest.fail("A was factored"))
    m = 12 * count * first
    group = np.arange(m) % count
    within = [
        rng.permuted(np.tile(np.arange(m // count) % size, (count, 1)), axis=1) for size in (first, second)
    ]
    factors = group * first + within[0].T.ravel(), group * second + within[1].T.ravel()
    A, b = design(*factors, rng.normal(size=(m, 3))), 5 + rng.normal(size=m)
    fit = lstsq(A, b)
    assert fit.converged and fit.rank == A.shape[1] - count
    assert np.linalg.norm(A.T @ (b - A @ fit.x)) < of_sum(m) * np.linalg.norm(A.T @ b)
    # A group's null vector adds to its first factor what it takes from its second.
    of_first, of_second, _ = np.split(fit.x, [count * first, count * (first + second)])
    along = of_first.reshape(count, -1).sum(axis=1) - of_second.reshape(count, -1).sum(axis=1)
    assert np.linalg.norm(along) / (first + second) ** 0.5 < of_sum(m) * np.linalg.norm(fit.x)
