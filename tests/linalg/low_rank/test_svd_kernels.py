import numpy as np
import pytest
import scipy.sparse

from fjlt.base import runtime

LAYOUTS = [np.asarray, np.asfortranarray, lambda A: np.repeat(A[::-1], 2, axis=1)[::-1, ::2]]


def small_integers(rng, dtype, *shape):
    """Every sum below is exact, so that results can be compared for equality."""
    return rng.integers(-3, 4, shape).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("m", "n", "k"), [(1, 1, 1), (5, 300, 17), (4200, 7, 3), (199, 70, 270), (7, 1100, 40)]
)
def test_dense_kernels(isa, rng, dtype, m, n, k):
    core = runtime.core()
    A, X, Y = (small_integers(rng, dtype, *shape) for shape in [(m, n), (n, k), (m, k)])
    for layout, of_rows in zip(LAYOUTS * 3, [None] * 3 + [False] * 3 + [True] * 3, strict=True):
        means = small_integers(rng, dtype, 0 if of_rows is None else 2, m if of_rows else n)
        centred = A.astype(float) - (means.sum(axis=0)[:, None] if of_rows else means.sum(axis=0))
        given = layout(A), means, bool(of_rows)
        core.centred_product(*given, X, product := np.empty((3, m, k), dtype), 2)
        assert np.array_equal(product.sum(axis=0), centred @ X)
        core.centred_moments(*given, moments := np.zeros((3, 2, n)), 2)
        assert np.array_equal(moments.sum(axis=0), [centred.sum(axis=0), (centred**2).sum(axis=0)])
        assert core.centred_residual(*given, Y, X.T, 2) == ((centred - Y @ X.T) ** 2).sum()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_sparse_kernels(isa, rng, dtype, index_type):
    dense = small_integers(rng, dtype, 30, 400) * (rng.random((30, 400)) < np.linspace(0, 1, 30)[:, None])
    A = scipy.sparse.csr_array(dense)
    arrays = A.indptr.astype(index_type), A.indices.astype(index_type), A.data
    for k in (16, 17, 40, 70, 128, 131):
        X = small_integers(rng, dtype, 400, k)
        runtime.core().sparse_product(*arrays, X, product := np.empty((30, k), dtype), 2)
        assert np.array_equal(product, dense @ X)
    runtime.core().sparse_moments(*arrays, pairs := np.zeros((400, 2)))
    assert np.array_equal(pairs.T, [dense.sum(axis=0), (dense**2).sum(axis=0)])


def test_bad_arguments_are_refused():
    core, A, none = runtime.core(), np.ones((4, 16)), np.empty((0, 0))
    starts, columns, values = np.array([0, 1]), np.array([4]), np.ones(1)
    for message, call in [
        ("shapes", lambda: core.centred_product(A, none, False, A, np.empty((1, 4, 16)), 1)),
        ("shapes", lambda: core.centred_product(A, none, False, A.T, np.empty((0, 4, 4)), 1)),
        ("means", lambda: core.centred_moments(A, np.ones((2, 16)), True, np.zeros((1, 2, 16)), 1)),
        ("shapes", lambda: core.centred_moments(A, none, False, np.zeros((1, 2, 4)), 1)),
        ("type", lambda: core.centred_moments(A.astype(np.float32), none, False, np.zeros((1, 2, 16)), 1)),
        ("shapes", lambda: core.centred_residual(A, none, False, A, A, 1)),
        ("damaged", lambda: core.sparse_product(starts, columns, values, A, np.empty((1, 16)), 1)),
        ("damaged", lambda: core.sparse_product(2 * starts, 0 * columns, values, A, np.empty((1, 16)), 1)),
        (
            "narrower",
            lambda: core.sparse_product(starts, columns, values, np.ones((5, 1)), np.empty((1, 1)), 1),
        ),
        ("damaged", lambda: core.sparse_moments(starts, -columns, values, np.zeros((5, 2)))),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
