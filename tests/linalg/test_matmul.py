import numpy as np
import pytest
import scipy.sparse

from fjlt.linalg import matmul


def relative_error(A, B, product):
    return np.linalg.norm(product - A @ B) / (np.linalg.norm(A) * np.linalg.norm(B))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_error_is_a_gaussian_sketchs(rng, dtype):
    A, B = rng.normal(size=(200, 9000)).astype(dtype), rng.normal(size=(9000, 180)).astype(dtype)
    product = matmul(A, B, k=500)
    assert product.dtype == dtype
    # Between a random subspace's error and a Gaussian's. It rests on 36000 squares: 2% is five deviations.
    assert 0.98 * np.sqrt(1 / 500 - 1 / 9000) < relative_error(A, B, product) < 1.02 * np.sqrt(1 / 500)


def test_eps_holds_where_the_error_is_largest(rng):
    A = np.outer(np.ones(200), rng.normal(size=4500))
    errors = [relative_error(A, A.T, matmul(A, A.T, eps=0.3, failure=1e-4, seed=seed)) for seed in range(20)]
    assert min(errors) > 0 and max(errors) < 0.3
    assert max(relative_error(A, A.T, matmul(A, A.T, k=10, seed=seed)) for seed in range(20)) > 0.3


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("shape", "k"), [((3, 5000), 100), ((200, 50), 100), ((4, 0), 1), ((0, 4), 1)])
def test_it_is_exact_when_that_is_cheaper(rng, kind, shape, k):
    A = rng.integers(40, size=shape, dtype=np.uint8)  # every sum is exact in float32
    np.testing.assert_array_equal(matmul(kind(A), kind(A.T), k), A.astype(float) @ A.T)


def test_bad_requests():
    A = np.ones((200, 9000))
    with pytest.raises(ValueError, match="9000 columns but B has 200 rows"):
        matmul(A, A, k=5)
    with pytest.raises(ValueError, match="either k"):
        matmul(A, A.T)
    B = A.T.copy()
    B[17, 3] = np.nan
    with pytest.raises(ValueError, match="B holds NaN or infinity in row 17, column 3"):
        matmul(A, B, k=100)
