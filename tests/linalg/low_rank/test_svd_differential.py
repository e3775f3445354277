"""`svd` against LAPACK in double precision, on the tables that people really decompose."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from error_bounds import of_sum
from marks import slow_except
from regressions import streamed
from scipy.sparse.linalg import aslinearoperator

from fjlt.linalg import svd
from fjlt.linalg.low_rank import bases, tiles


def counts(rng, m, n):
    return rng.poisson(3 / np.arange(1, n + 1) ** 0.7, (m, n)).astype(float)


def beside(rng, m, n, *columns):
    return np.column_stack([*columns, counts(rng, m, n - len(columns))])


def years(rng, m, n):
    year = rng.integers(1990, 2025, m)
    return beside(rng, m, n, np.ones(m), year, year**2)


def dummies(rng, m, n):
    groups = [np.eye(size)[rng.integers(size, size=m)] for size in (2, 7, n - 10)]
    return np.column_stack([np.ones(m), *groups])


TABLES = {
    "years": years,
    "a constant date": lambda rng, m, n: beside(rng, m, n, np.full(m, 20240101.0)),
    "times": lambda rng, m, n: beside(
        rng, m, n, 1.7e9 + 600 * rng.random(m), 1.7e15 + rng.integers(9, size=m)
    ),
    "coordinates": lambda rng, m, n: [48.85, 2.35, *range(n - 2)] + 1e-3 * counts(rng, m, n),
    "a date with gaps": lambda rng, m, n: beside(rng, m, n, 20240101.0 * (np.arange(m) != 3)),
    "polynomials": lambda rng, m, n: np.vander(rng.random(m), n),
    "dummies": dummies,
    "weights": lambda rng, m, n: counts(rng, m, n) * np.where(np.arange(m) < 5, 1e8, 1)[:, None],
    "unlike units": lambda rng, m, n: counts(rng, m, n) * 10 ** rng.uniform(-6, 6, n),
    "copies": lambda rng, m, n: counts(rng, m, 5)[:, np.arange(n) % 5],
}


class Reference:
    def __init__(self, A, center, scale=1):
        self.A = A.astype(float)
        for _ in range(2 * center):  # one rounded mean is not enough
            self.A -= self.A.T.copy().mean(axis=1)
        self.A /= scale
        self.values, self.eps = np.linalg.svd(self.A, compute_uv=False), np.finfo(A.dtype).eps
        self.norm = np.linalg.norm(self.values)
        # Longer sums are formed in parts. Both the result and the reference err.
        self.rounding = of_sum(min(max(A.shape), 2000), A.dtype) + of_sum(min(max(A.shape), 2000))

    def least_error(self, rank):
        return np.linalg.norm(self.values[rank:]) / self.norm

    def check(self, result):
        """Gives the true error."""
        U, s, Vt = (factor.astype(float) for factor in result)
        rank, slack = len(s), 0.01 * (result.route == "krylov")
        assert np.abs([U.T @ U, Vt @ Vt.T] - np.eye(rank)).max() < 2 * self.rounding
        assert (np.abs(s - self.values[:rank]) <= self.rounding * s[0] + slack * s).all()
        error = np.linalg.norm(self.A - U * s @ Vt) / self.norm
        assert error <= (1 + slack / 10) * self.least_error(rank) + self.rounding
        assert result.error == pytest.approx(error, rel=2e-3, abs=10 * np.finfo(float).eps)
        return error


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("dtype", "shape"),
    [
        (np.float32, (600, 50)),
        (np.float64, (40, 150)),
        *(
            pytest.param(dtype, shape, marks=pytest.mark.slow)
            for dtype in (np.float32, np.float64)
            for shape in [(2000, 130), (130, 130), (50, 300)]
        ),
    ],
)
def test_every_route_agrees_with_lapack(rng, monkeypatch, table, dtype, shape):
    if len(table) % 2:  # small matrices would all be left to BLAS
        monkeypatch.setattr(tiles, "SMALL_ENTRIES", 0)
    A = TABLES[table](rng, *shape).astype(dtype)
    for center in (False, True):
        reference = Reference(A, center)
        for route in ("gram", "krylov", "lapack"):
            for given in [A] if route == "lapack" else [A, scipy.sparse.csr_array(A)]:
                reference.check(svd(given, 8, center=center, route=route))


@pytest.mark.parametrize(
    ("table", "dtype", "shape"),
    slow_except(
        itertools.product(TABLES, [np.float32, np.float64], [(600, 50), (40, 150)]),
        ("years", np.float32, (600, 50)),
        ("times", np.float64, (600, 50)),
        ("unlike units", np.float32, (40, 150)),
        ("a constant date", np.float64, (40, 150)),
    ),
)
def test_scaled_columns_on_every_route(rng, table, dtype, shape):
    A = TABLES[table](rng, *shape).astype(dtype)
    deviations = np.linalg.norm(Reference(A, True).A, axis=0) / np.sqrt(len(A) - 1)
    deviations[np.ptp(A, axis=0) == 0] = 1
    ways = [(np.asarray, "lapack"), (np.asfortranarray, "auto"), (streamed, "auto")]
    ways += itertools.product([np.asarray, scipy.sparse.csr_array], ["gram", "krylov"])
    for center, (layout, route) in itertools.product([False, True], ways):
        result = svd(layout(A), 8, center=center, scale=True, route=route)
        assert result.scale.dtype == dtype and (result.mean is None) != center
        # The variances may cancel sixteenfold in double precision.
        np.testing.assert_allclose(result.scale, deviations, rtol=np.finfo(dtype).eps + 16 * of_sum(len(A)))
        Reference(A, center, result.scale).check(result)


@pytest.mark.parametrize("table", TABLES)
def test_tol_is_a_bound_and_wastes_no_rank(rng, table):
    for dtype, tol, kind in [(np.float32, 1e-4, scipy.sparse.csc_array), (np.float64, 1e-10, np.asarray)]:
        A = TABLES[table](rng, 1500, 30).astype(dtype)
        reference, result = Reference(A, True), svd(kind(A), tol=tol, center=True)
        assert reference.check(result) <= tol < 1.01 * reference.least_error(len(result.s) - 1)


def distances(m, n):
    return np.abs(np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n))


def with_values(rng, m, n, values):
    left, right = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in (m, n))
    return left * values @ right.T


# No noise: each spectrum falls to the rounding errors of its type.
STEEP = {
    "gaussian kernel": lambda rng, m, n: np.exp(-((distances(m, n) / 0.2) ** 2)),
    "rational kernel": lambda rng, m, n: 1 / (1 + distances(m, n) ** 2),
    "hilbert": lambda rng, m, n: 1 / (1 + np.add.outer(np.arange(m), np.arange(n))),
    "geometric": lambda rng, m, n: with_values(rng, m, n, 0.3 ** np.arange(40)),
    "stairs": lambda rng, m, n: with_values(rng, m, n, 1e-3 ** (np.arange(36) // 6)),
}
STEEP_WAYS = [
    (np.asarray, {"route": "gram"}),
    (np.asarray, {"route": "lapack"}),
    (np.asarray, {"route": "krylov"}),
    (np.asarray, {"route": "krylov", "n_iter": 1, "center": True}),
    (np.asarray, {"method": "sparse"}),
    (scipy.sparse.csr_array, {"route": "krylov"}),
    (streamed, {"route": "krylov"}),
    (aslinearoperator, {}),
]


def assert_right_to_rounding(reference, result):
    U, s, Vt = (factor.astype(float) for factor in result)
    assert np.abs(s - reference.values[: len(s)]).max() <= reference.rounding * s[0]
    error = np.linalg.norm(reference.A - U * s @ Vt) / reference.norm
    assert error <= 1.001 * reference.least_error(len(s)) + reference.rounding


@pytest.mark.parametrize(
    ("kind", "dtype", "shape"),
    slow_except(
        itertools.product(STEEP, [np.float32, np.float64], [(200, 130), (130, 200), (700, 500)]),
        ("gaussian kernel", np.float64, (200, 130)),
        ("geometric", np.float32, (130, 200)),
    ),
)
def test_steep_spectra_on_both_sides_of_the_numerical_rank(rng, monkeypatch, kind, dtype, shape):
    monkeypatch.setattr(bases, "_CHEAP_QR", 0)  # as for large blocks
    A = STEEP[kind](rng, *shape).astype(dtype)
    references = {center: Reference(A, center) for center in (False, True)}
    for layout, settings in STEEP_WAYS:
        reference = references[settings.get("center", False)]
        numerical = np.count_nonzero(reference.values > reference.eps * reference.values[0])
        for rank in (numerical // 2, numerical - 1, numerical + 6):
            assert_right_to_rounding(reference, svd(layout(A), rank, **settings))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_smooth_kernel_keeps_its_digits(rng, dtype):
    K = STEEP["gaussian kernel"](rng, 1200, 1200).astype(dtype)
    U, s, Vt = result = svd(K, 24)
    error = np.linalg.norm(K - U.astype(float) * s @ Vt) / np.linalg.norm(K)
    assert result.route == "krylov" and error < 2e-14 + of_sum(1200, dtype)  # the 25th value is 1e-14


def test_the_check_of_steep_spectra_fails_a_start_that_mixes_strong_and_weak_directions(rng, monkeypatch):
    def mixed(block, threads):
        return np.linalg.qr(block)[0] @ np.linalg.qr(rng.normal(size=(block.shape[1],) * 2))[0]

    monkeypatch.setattr(bases, "left_singular_vectors", mixed)
    A = STEEP["gaussian kernel"](rng, 200, 130)
    with pytest.raises(AssertionError):
        assert_right_to_rounding(Reference(A, False), svd(A, 24, route="krylov"))


@pytest.mark.parametrize("table", ["dummies", "copies"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_vectors_of_a_tall_table_of_lower_rank(rng, table, dtype):
    A = TABLES[table](rng, 12_000, 30).astype(dtype)
    result = svd(A, 30, center=True)
    assert result.route == "gram"
    Reference(A, True).check(result)


def test_the_means_of_a_wide_sparse_table_are_summed_without_drift(rng):
    A = TABLES["coordinates"](rng, 100_000, 12).astype(np.float32).T
    reference = Reference(A, True)
    result = svd(scipy.sparse.csr_array(A), 4, center=True, oversample=2, route="krylov")
    assert np.abs(result.s - reference.values[:4]).max() <= of_sum(12, np.float32) * result.s[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "kind"),
    [("years", "tall"), ("dummies", "tall"), ("times", "double"), ("years", "wide"), ("coordinates", "wide")],
)
def test_a_million_rows_and_more(rng, table, kind):
    A = TABLES[table](rng, 1_100_000, 12).astype(float if kind == "double" else np.float32)
    A = A.T if kind == "wide" else A
    reference = Reference(A, True)
    for route in ("gram", "krylov"):
        for given in (A, scipy.sparse.csr_array(A)):
            reference.check(svd(given, 4, center=True, oversample=2, route=route))
