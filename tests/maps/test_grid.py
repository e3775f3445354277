"""Every method against every property."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse
from formulas import matrix_of
from marks import slow_except
from scipy.sparse.linalg import aslinearoperator

import fjlt
from fjlt.dimensions import largest_k

METHODS = fjlt.methods()
VARIANTS = [(name, norm, {}) for name, method in METHODS.items() for norm in method["norms"]] + [
    ("block", "l2", {"rounds": 2}),
    ("block", "l1", {"rounds": 3}),
    ("ailon-liberty", "l2", {"block": "full", "rounds": 3}),
    ("ailon-liberty", "l2", {"rounds": 0}),
    ("ailon-chazelle", "l2", {"n": 100, "eps": 0.3}),
    ("bamberger-krahmer", "l2", {"inner": 301, "strassen": 2}),
    ("srht", "l2", {"replace": True}),
    ("srht", "l2", {"rounds": 2}),
    ("sparse", "l2", {"nonzeros": 1}),
    ("achlioptas", "l2", {"density": "auto"}),
]
HADAMARD_METHODS = ["block", "rotation", "ailon-liberty", "ailon-chazelle", "srht", "sparse"]
every_variant = pytest.mark.parametrize(("method", "norm", "options"), VARIANTS, ids=str)
cached_matrix = functools.cache(matrix_of)


def assert_close(actual, expected, dtype=float):
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=100 * np.finfo(dtype).eps * np.abs(expected).max()
    )


@pytest.mark.parametrize(
    "shapes",
    [
        [(1, 1), (5, 1), (64, 7), (65, 7), (333, 15), (129, 129)],
        pytest.param([(1024, 31), (300, 201), (4100, 63)], marks=pytest.mark.slow),
    ],
    ids=["small", "large"],
)
@every_variant
def test_to_dense_equals_the_formula(method, norm, options, shapes):
    for d, k in shapes:
        if k <= largest_k(d, method) and (method, d) not in [("ailon-liberty", 1), ("rotation", 4100)]:
            T = fjlt.plan(d, k, method, norm, seed=3, **options)
            assert (T.shape, T.method, T.norm, T.seed) == ((k, d), method, norm, 3)
            assert_close(T.to_dense(), matrix_of(T))


# The l1 maps differ from those for l2 in their scale and sizes, and run the same code.
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("method", "norm", "options"), slow_except(VARIANTS, *(v for v in VARIANTS if v[1] == "l2")), ids=str
)
def test_every_way_to_apply_it_is_that_matrix(isa, rng, method, norm, options, dtype):
    d, k = (700 if method == "rotation" else 2500), 50
    T = fjlt.plan(d, k, method, norm, **options)
    M, Y = cached_matrix(T), rng.normal(size=(37, k)).astype(dtype)
    X = (rng.normal(size=(37, d)) * (rng.random((37, d)) < 0.1)).astype(dtype)
    X[3] = 0
    columns = np.ascontiguousarray(X.T)
    for result in [
        T.apply(X),
        T.apply(columns, axis=0).T,
        T.apply(columns.T),
        T.apply(scipy.sparse.csr_array(X)),
        T.apply(scipy.sparse.coo_matrix(columns), axis=0).T,
        T.apply(np.stack([columns] * 2), axis=1)[1].T,
        np.concatenate([T.apply(X[:1]), [T.apply(X[1])], T.apply(X[2:])]),
        T.apply_piece(X[:, :601], 0) + T.apply_piece(columns[601:], 601, axis=0).T,
        T.apply(X * 1j).imag,
        X @ T.T,
        (T @ columns).T,
    ]:
        assert result.dtype == dtype
        assert_close(result, X @ M.T, dtype)
    for result in [T.adjoint(Y), T.adjoint(np.ascontiguousarray(Y.T), axis=0).T, Y @ T, (T.T @ Y.T).T]:
        assert result.dtype == dtype
        assert_close(result, Y @ M, dtype)
    assert T.apply(X[:0]).shape == (0, k)


@every_variant
def test_saving_and_pickling_keep_a_drawn_seed(rng, tmp_path, method, norm, options):
    T, x = fjlt.plan(1500, 20, method, norm, seed=None, **options), rng.normal(size=1500)
    expected = T.apply(x)
    T.save(tmp_path / "map.json")
    assert len(pickle.dumps(T)) < 500
    for copy in (fjlt.load(tmp_path / "map.json"), pickle.loads(pickle.dumps(T))):
        assert copy == T
        assert_same = np.testing.assert_array_equal if method in HADAMARD_METHODS else assert_close
        assert_same(copy.apply(x), expected)
    assert fjlt.plan(1500, 20, method, norm, seed=None, **options) != T


@pytest.mark.parametrize(
    ("method", "norm", "options"), slow_except(VARIANTS, ("block", "l2", {}), ("block", "l1", {})), ids=str
)
def test_the_scale_is_unbiased(rng, method, norm, options):
    seeds, k = 150, 31
    x = rng.normal(size=1000)
    images = [
        fjlt.plan(1000, k, method, norm, seed, **options).apply(x / np.linalg.norm(x))
        for seed in range(seeds)
    ]
    mean = np.mean(np.sum(np.abs(images) ** (2 if norm == "l2" else 1), axis=1))
    # Four standard deviations. Scaling l1 as l2, or forgetting sqrt(pi / 2), is off by 20% or more.
    assert abs(mean - 1) < 4 * np.sqrt((2 if norm == "l2" else np.pi / 2 - 1) / (k * seeds))


@every_variant
def test_nan_names_its_row(method, norm, options):
    T = fjlt.plan(1500, 20, method, norm, **options)
    for column in (0, 777, 1499):
        X = np.ones((40, 1500), np.float32)
        X[23, column], X[31, 0] = np.inf, np.nan
        for data in (X, np.asfortranarray(X), scipy.sparse.csr_array(X)):
            with pytest.raises(ValueError, match=f"row 23, column {column}"):
                T.apply(data)
        assert np.isfinite(T.apply(X, check_finite=False)[:23]).all()


@pytest.mark.parametrize(
    ("method", "n", "d"),
    [
        *((method, 70, 5000) for method in HADAMARD_METHODS),
        *slow_except([(method, 3, 600_001) for method in HADAMARD_METHODS], ("block", 3, 600_001)),
    ],
)
def test_the_bits_depend_on_nothing_but_the_map(isa, rng, method, n, d):
    X = rng.normal(size=(n, d)).astype(np.float32)
    T = fjlt.plan(d, 60, method)
    expected = T.apply(X, threads=1)
    for result in [
        T.apply(X, threads=5),
        [T.apply(x, threads=3) for x in X],
        T.apply(np.asfortranarray(X), threads=2),
    ]:
        np.testing.assert_array_equal(result, expected)
    assert_close(T.apply(scipy.sparse.csr_array(X)), expected, np.float32)  # no bits are promised for it


@pytest.mark.parametrize("method", slow_except(METHODS, "block", "rotation", "gaussian", "circulant"))
def test_composition(rng, tmp_path, method):
    S, T = fjlt.plan(300, 10, method), fjlt.plan(2000, 300, "srft" if method == "block" else "block", seed=1)
    X, M = rng.normal(size=(9, 2000)), matrix_of(S) @ matrix_of(T)
    (S @ T).save(tmp_path / "map.json")
    for composed in (S @ T, fjlt.load(tmp_path / "map.json"), pickle.loads(pickle.dumps(S @ T))):
        assert_close(composed.apply(X), X @ M.T)
        assert_close(composed.to_dense(), M)
    assert_close(aslinearoperator(S @ T).T @ np.eye(10), M.T)
    with pytest.raises(ValueError, match="2000 dimensions but T gives 10"):
        T @ S


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((10, 11), {}, "exceeds d"),
        ((10, 0), {}, "at least 1"),
        ((10, 2.0), {}, "integer"),
        ((10, 2, "fast"), {}, "'block'"),
        ((1024, 32, "ailon-liberty"), {}, "at most 31.*block"),
        ((1024, 8, "ailon-liberty"), {"block": 100}, "power of two"),
        ((1024, 8, "srht", "l1"), {}, "does not embed into l1.*block"),
        ((1024, 300, "lean-walsh"), {}, "at most 243.*block"),
        ((1024, 4, "sparse"), {"nonzeros": 5}, "at most k=4"),
        ((1024, 4, "block"), {"replace": True}, "no option 'replace'.*rounds"),
        ((1024, 4, "block"), {"rounds": 0}, "rounds must be at least 1"),
        ((1024, 4), {"rounds": 2}, "'auto' has no option 'rounds'.*method='block'"),
        ((10**8, 10**5, "gaussian"), {}, "GB of memory.*block"),
        ((10**8, 10**5, "orthogonal"), {}, "GB of memory.*block"),
        ((10, 2), {"seed": -1}, "seed"),
    ],
)
def test_a_request_out_of_range_names_the_limit(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fjlt.plan(*arguments, **options)
