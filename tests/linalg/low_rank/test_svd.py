import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from error_bounds import of_sum
from scipy.sparse.linalg import aslinearoperator

from fjlt.linalg import ConvergenceWarning, svd
from fjlt.linalg.low_rank import routes, tiles

KINDS = [np.asarray, np.asfortranarray, scipy.sparse.csc_array, aslinearoperator]


@pytest.fixture(params=["gram", "krylov"])
def route(request, monkeypatch):
    """Takes each route that is not LAPACK's, whatever it costs. An operator has only one."""
    chosen = lambda operator, *_: "krylov" if operator.norm is None else request.param  # noqa: E731
    monkeypatch.setattr(routes, "_cheapest", chosen)


def with_spectrum(rng, values, m=400, dtype=float):
    def basis(rows):
        shape = (rows, len(values))
        return np.linalg.qr(
            rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)
        )[0]

    return (basis(m) * values @ basis(len(values)).T).astype(dtype)


def true_error(A, result):
    U, s, Vt = result
    return np.linalg.norm(A - U.astype(np.result_type(U, float)) * s @ Vt) / np.linalg.norm(A)


def least_error(A, rank):
    values = np.linalg.svd(A.astype(np.result_type(A, float)), compute_uv=False)
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("center", [False, True])
def test_every_kind_of_input(rng, route, kind, dtype, center):
    A = with_spectrum(rng, 1 / np.arange(1, 101), 120, dtype) + dtype(0.01)
    A = A.T if kind in KINDS[:: 2 + center] else A
    U, s, Vt = result = svd(kind(A), 10, center=center)
    if center:
        np.testing.assert_allclose(result.mean, A.mean(axis=0), rtol=1e-5)
        A = A - A.mean(axis=0)
    assert U.dtype == Vt.dtype == dtype and s.dtype == A.real.dtype
    for vectors in (U, Vt.T):
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(10), atol=2 * of_sum(120, dtype))
    np.testing.assert_allclose(s, np.linalg.svd(A, compute_uv=False)[:10], rtol=1e-5)
    assert true_error(A, result) < 1.0001 * least_error(A, 10)
    assert result.error == pytest.approx(true_error(A, result), rel=1e-4)
    np.testing.assert_allclose(Vt[range(10), np.abs(Vt).argmax(axis=1)], np.abs(Vt).max(axis=1), rtol=1e-6)


@pytest.mark.parametrize("n_iter", [0, 1, None])
@pytest.mark.parametrize("values", [np.ones(200), 0.7 ** np.arange(200), 0.1 ** (np.arange(200) / 3.4)])
def test_the_error_tells_the_truth(rng, n_iter, values):
    A = with_spectrum(rng, values)
    result = svd(A, 40, n_iter=n_iter, method="gaussian")
    assert result.error == pytest.approx(true_error(A, result), rel=1e-3)
    assert true_error(A, result) < 1.2 * least_error(A, 40)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("A", [np.zeros((90, 70)), np.eye(90, 70) * (np.arange(70) < 3), np.ones((70, 90))])
def test_a_rank_above_the_true_one_stays_orthonormal(route, kind, A):
    U, s, Vt = result = svd(kind(A), 8)
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(8)] * 2, atol=2 * of_sum(90))
    assert np.linalg.norm(U * s @ Vt - A) <= 2 * of_sum(90) * np.linalg.norm(A)
    assert result.error < 2 * of_sum(90)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 700), (700, 1), (30, 600), (600, 30), (300, 300)])
def test_full_rank_is_exact(rng, kind, shape):
    A = rng.normal(size=shape)
    assert true_error(A, svd(kind(A), min(shape))) < 1e-12


@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-9])
def test_tol_finds_the_rank(rng, route, tol):
    A = with_spectrum(rng, 0.85 ** np.arange(200), 220)
    result = svd(A, tol=tol)
    assert true_error(A, result) <= tol < least_error(A, len(result.s) - 2)
    assert result.error == pytest.approx(true_error(A, result), rel=0.05)


def test_a_tol_below_rounding_is_reported(rng):
    with pytest.warns(ConvergenceWarning, match="float32"):
        assert len(svd(rng.normal(size=(50, 40)).astype(np.float32), tol=1e-12).s) == 40


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float32, 1e30), (np.float32, 1e-30), (float, 1e200), (float, 1e-200)]
)
def test_extreme_scales(rng, route, kind, dtype, scale):
    A = with_spectrum(rng, 0.9 ** np.arange(60), 80, dtype) + dtype(0.1)
    plain, scaled = svd(A, 5, center=True), svd(kind(A * dtype(scale)), 5, center=True)
    np.testing.assert_allclose(scaled.s / scale, plain.s, rtol=1e-5)
    assert scaled.error == pytest.approx(plain.error, rel=1e-4)


def test_pca_far_from_the_origin(rng):
    A = with_spectrum(rng, 100 * 0.8 ** np.arange(100)).astype(np.float32) + 1e4
    expected = np.linalg.svd(A - A.mean(axis=0, dtype=float), compute_uv=False)
    np.testing.assert_allclose(svd(A, 5, center=True).s, expected[:5], rtol=1e-5)


def test_huge_sparse_data_are_centred_without_being_dense():
    A = scipy.sparse.diags(1 / np.arange(1, 100_001))
    np.testing.assert_allclose(svd(A, 3, center=True, n_iter=2).s, [1, 1 / 2, 1 / 3], rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["orlraws10P", *(pytest.param(name, marks=pytest.mark.slow) for name in ("arcene", "COIL20"))]
)
def test_real_matrices(data_dir, name):
    A = scipy.io.loadmat(data_dir / "dense" / f"{name}.mat")["X"]
    wide = A.astype(float) if len(A) < A.shape[1] else A.T.astype(float)
    squares = np.linalg.eigvalsh(wide @ wide.T)
    assert true_error(A, svd(A, 15)) < 1.0001 * np.sqrt(squares[:-15].sum() / squares.sum())


def test_the_result_prints_its_error_and_route():
    printed = str(svd(np.diag([3.0, 12.0, 4.0]), 1, route="gram"))
    assert printed == "SVDResult(U of shape (3, 1), s=[12.], Vt of shape (1, 3), error=0.3846, route='gram')"


def test_the_result_survives_pickling(rng):
    result = svd(rng.normal(size=(9, 7)), 2)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.error == result.error and np.array_equal(copy.Vt, result.Vt)


@pytest.mark.parametrize(
    ("A", "keywords", "message"),
    [
        (np.ones((5, 3)), {"rank": 4}, "at most 3"),
        (np.ones((5, 3)), {"rank": 0}, "at least 1"),
        (np.ones((5, 3)), {}, "either rank"),
        (np.ones((0, 3)), {"rank": 1}, "at least one row"),
        (np.full((9000, 3), 1e37, np.float32), {"rank": 1}, "scale it down"),
        (np.full((30, 100), 1e37, np.float32), {"rank": 1, "n_iter": 0}, "scale it down"),
        (scipy.sparse.csr_array((10**6, 10**6)), {"rank": 500_000}, "GB of memory.*lower rank"),
        (np.array([[1, 2], [np.nan, 3]]), {"rank": 1, "center": True}, "row 1, column 0"),
        (scipy.sparse.csr_array([[1, 2], [np.inf, 3]]), {"rank": 1}, "row 1, column 0"),
    ],
)
def test_bad_requests(A, keywords, message):
    with pytest.raises(ValueError, match=message):
        svd(A, **keywords)


def test_an_operator_without_an_adjoint_is_named():
    with pytest.raises(TypeError, match="rmatvec"):
        svd(scipy.sparse.linalg.LinearOperator((40, 40), matvec=np.cumsum), 2)


@pytest.mark.parametrize("transposed", [False, True])
def test_long_sparse_sums_keep_single_precision(rng, transposed):
    A = np.c_[np.eye(5, dtype=bool)[rng.integers(5, size=400_000)], np.ones(400_000, bool)]
    U, s, Vt = svd(scipy.sparse.csr_array(A.T if transposed else A), 2)
    assert U.dtype == s.dtype == Vt.dtype == np.float32
    np.testing.assert_allclose(s, np.linalg.svd(A.astype(float), compute_uv=False)[:2], rtol=1e-5)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_a_large_constant_column_is_centred_away(rng, route, kind):
    A = (rng.normal(size=(3000, 40)) * (rng.random((3000, 40)) < 0.2) * 0.8 ** np.arange(40)).astype(
        np.float32
    )
    expected = svd(np.c_[A, 0 * A[:, 0]].astype(float), 3, center=True)
    result = svd(kind(np.c_[A, np.full(3000, 20240101, np.float32)]), 3, center=True)
    np.testing.assert_allclose([*result.s, result.error], [*expected.s, expected.error], rtol=1e-5)


def test_an_operator_that_loses_its_digits_to_the_mean_says_so(rng):
    A = rng.normal(size=(50, 20)).astype(np.float32) + np.float32(1e6)
    single = lambda M: lambda x: M @ x.astype(np.float32)  # noqa: E731
    operator = scipy.sparse.linalg.LinearOperator(A.shape, single(A), single(A.T), dtype=np.float32)
    with pytest.warns(ConvergenceWarning, match="centre inside the operator"):
        svd(operator, 2, center=True)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("last", [0.0046, 0.004001])
def test_tol_holds_just_above_a_last_small_value(rng, route, kind, last):
    A = with_spectrum(rng, np.r_[np.ones(16), last, np.zeros(23)], 100, np.float32)
    for seed in range(5):
        result = svd(kind(A), tol=1e-3, seed=seed)
        assert len(result.s) == 17
        assert result.error == pytest.approx(
            true_error(A, result), rel=0.01, abs=1e-6 * (kind is aslinearoperator)
        )


@pytest.mark.parametrize(
    "tail", [[0.0046], pytest.param(0.01 / np.arange(1, 2084), marks=pytest.mark.slow), np.full(2000, 1e-4)]
)
def test_probes_measure_and_bound_the_error_of_a_large_operator(tail):
    values = np.r_[np.ones(16), tail, np.zeros(2084 - len(tail))]
    operator, least = (
        aslinearoperator(scipy.sparse.diags(values)),
        np.linalg.norm(tail) / np.linalg.norm(values),
    )
    assert svd(operator, 16).error == pytest.approx(least, rel=0.02)
    for tol in [1.2 * least] + [0.999 * least] * (len(tail) != 2000):
        result = svd(operator, tol=tol)
        assert len(result.s) == 16 + (tol < least) and result.error <= tol


def test_the_tiny_error_of_a_huge_sparse_matrix():
    A = scipy.sparse.diags(np.r_[1, 1, 1e-9, np.zeros(20_000)])
    assert svd(A, 2).error == pytest.approx(1e-9 / np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize(
    ("dtype", "smallest"), [(np.float32, 1e-2), (np.float32, 1e-5), (float, 1e-4), (float, 1e-13)]
)
def test_small_singular_values_keep_their_digits(rng, route, dtype, smallest):
    A = with_spectrum(rng, np.geomspace(1, smallest**4, 117), 300, dtype)
    expected = np.linalg.svd(A.astype(float), compute_uv=False)[:30]
    rounding = of_sum(117, dtype)
    np.testing.assert_allclose(svd(A, 30).s, expected, rtol=0, atol=rounding)
    if smallest < 1e-4:  # the control: a Gram matrix alone does lose them
        squares = np.linalg.eigvalsh(A.T @ A)[::-1][:30]
        assert np.abs(np.sqrt(np.abs(squares)) - expected).max() > rounding


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("offset", [0.01, 1e4])
def test_blas_serves_where_the_kernels_do_not(rng, route, monkeypatch, transposed, offset):
    A = with_spectrum(rng, 0.5 ** np.arange(60), 200, np.float32) + np.float32(offset)
    A = A.T if transposed else A
    with monkeypatch.context() as native:
        native.setattr(tiles, "SMALL_ENTRIES", 0)
        expected = svd(A, 10, center=True)
    monkeypatch.setattr(tiles, "COPIED_ENTRIES", 1000)
    monkeypatch.setattr(tiles.gram, "has_kernels", lambda _: False)
    result = svd(A, 10, center=True)
    np.testing.assert_allclose(result.s, expected.s, rtol=1e-4)
    assert result.error == pytest.approx(expected.error, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "sparse", "srht"])
@pytest.mark.parametrize("kind", [np.asarray, np.transpose, scipy.sparse.csr_array])
def test_a_sketch_alone_finds_a_low_rank(rng, monkeypatch, method, kind):
    monkeypatch.setattr(routes, "_LARGEST_PLAIN_SKETCH", 0)
    monkeypatch.setattr(routes, "_cheapest", lambda *_: "krylov")
    A = rng.integers(50, size=(300, 3)) @ rng.integers(50, size=(3, 70))
    assert svd(kind(A.astype(np.int16)), 4, n_iter=0, method=method, center=True).error < of_sum(
        70, np.float32
    )


@pytest.mark.parametrize("shape", [(1500, 40), (40, 1500)])
def test_sums_of_like_terms_do_not_fool_tol(rng, route, shape):
    A = np.where(rng.random(shape) < 0.005, 0, np.float32(0.3))
    result = svd(A, tol=0.99999 * least_error(A, 1))
    assert len(result.s) == 2 and result.error == pytest.approx(true_error(A, result), rel=3e-3)


@pytest.mark.parametrize("name", routes.ROUTES[1:])
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
@pytest.mark.parametrize("keywords", [{"rank": 4}, {"tol": 0.01, "center": True}])
def test_each_route_can_be_asked_for_by_the_name_that_it_reports(rng, name, shape, keywords):
    A = with_spectrum(rng, 0.5 ** np.arange(40), 90)
    A = A if A.shape == shape else A.T
    result, centred = svd(A, route=name, **keywords), A - A.mean(axis=0) * ("center" in keywords)
    assert result.route == name
    assert true_error(centred, result) == pytest.approx(least_error(centred, len(result.s)))


@pytest.mark.parametrize("values", [0.8 ** np.arange(60), np.ones(60), 0.01 ** np.arange(60), np.zeros(60)])
def test_a_partial_eigensolver_serves_a_large_gram_matrix(rng, monkeypatch, values):
    monkeypatch.setattr("fjlt.linalg.low_rank.bases._LARGE_ORDER", 0)
    U, s, Vt = svd(A := with_spectrum(rng, values, 100), 6, route="gram")
    np.testing.assert_allclose(s, values[:6], rtol=0, atol=of_sum(100))
    np.testing.assert_allclose(A @ Vt.T, U * s, rtol=0, atol=of_sum(100))
    np.testing.assert_allclose(Vt @ Vt.T, np.eye(6), rtol=0, atol=2 * of_sum(100))


def test_the_route_follows_the_shape(rng):
    routes_taken = {
        (20_000, 50, 5): "gram",
        (50, 20_000, 5): "gram",
        (60, 60, 50): "lapack",
        (1500, 1500, 2): "krylov",
    }
    for (m, n, rank), expected in routes_taken.items():
        assert svd(rng.random((m, n), np.float32), rank).route == expected


def test_threads_change_no_bit(rng, route):
    A = rng.random((21_000, 100), np.float32)
    one, two = (svd(A, 5, center=True, threads=threads) for threads in (1, 2))
    assert all(map(np.array_equal, one, two))


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_a_tall_matrix_needs_little_memory_beyond_the_result(rng, monkeypatch, dtype):
    for module in ("low_rank.tiles", "low_rank.bases", "rows.blocks"):
        monkeypatch.setattr(f"fjlt.linalg.{module}.COPIED_ENTRIES", 1 << 16)
    monkeypatch.setattr("fjlt.linalg.rows.gram._MOST_PART_ENTRIES", 1 << 16)
    A = rng.integers(256, size=(100_000, 64), dtype=np.uint8).astype(dtype)
    tracemalloc.start()
    U = svd(A, 32, center=True).U
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * U.nbytes
