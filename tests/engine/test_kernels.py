"""Each kernel of the default map, forced, so that no threshold in the core decides what is tested."""

import functools

import numpy as np
import pytest
import scipy.sparse
from formulas import matrix_of
from rounding import sum_tolerance

import fjlt
from fjlt.engine.executor import Executor

pytestmark = pytest.mark.usefixtures("isa")

DENSE_KERNELS = ["general", "folded rows", "folded columns", "abreast"]
SPARSE_KERNELS = ["general", "sign patterns", "computed columns", "kept columns"]
# Every instruction set has each kernel for blocks of 1024 and 2048. Only one block can run abreast.
ONE_BLOCK = [(600, 17), (1024, 256), (1100, 300)]
SEVERAL_BLOCKS = [(1025, 3), (3072, 70), (4500, 260)]
DENSE_CASES = [
    *((kernel, *shape) for kernel in DENSE_KERNELS for shape in ONE_BLOCK),
    *((kernel, *shape) for kernel in DENSE_KERNELS[:3] for shape in SEVERAL_BLOCKS),
]
ROWS = 83  # a whole strip of the widest kernel, whole registers, and some left over
every_float = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def forced(kernel, d, k):
    return Executor(fjlt.plan(d, k, "block").stages, kernel=kernel)


def skip_if_absent(kernel, dtype, isa):
    if kernel == "abreast" and dtype == np.float64 and isa in ("baseline", "neon"):
        pytest.skip("two lanes are too few to run abreast")


@functools.cache
def formula(d, k):
    return matrix_of(fjlt.plan(d, k, "block"))


def rows_with_zeros(rng, length, dtype, count=ROWS):
    """Zeros of either sign, in the input and from sums that cancel."""
    X = rng.standard_normal((count, length), dtype)
    X[0] = 0.0
    X[1] = -0.0
    X[2] = np.arange(length) < 4
    return X


def assert_is_the_product(got, X, matrix):
    wanted = X.astype(float) @ matrix
    np.testing.assert_allclose(got, wanted, rtol=0, atol=sum_tolerance(wanted, len(matrix), X.dtype))


@every_float
@pytest.mark.parametrize(("kernel", "d", "k"), DENSE_CASES)
def test_a_dense_kernel_follows_the_formula_with_the_bits_of_the_general_one(rng, isa, kernel, d, k, dtype):
    skip_if_absent(kernel, dtype, isa)
    run, X = forced(kernel, d, k), rows_with_zeros(rng, d, dtype)
    assert_is_the_product(run(X), X, formula(d, k).T)
    wanted = forced("general", d, k)(X, threads=1)
    for rows in (np.s_[:], np.s_[:80], np.s_[:1], np.s_[::-2]):
        for data in (X, np.asfortranarray(X)):
            assert run(data[rows], threads=3).tobytes() == wanted[rows].tobytes()
    assert run(np.ascontiguousarray(X.T), axis=0).tobytes() == wanted.T.tobytes()
    spaced = np.zeros((ROWS, 2 * k), dtype)
    run(np.asfortranarray(X), out=spaced[:, ::2])
    assert spaced[:, ::2].tobytes() == wanted.tobytes() and not spaced[:, 1::2].any()


@every_float
@pytest.mark.parametrize(("d", "k"), [(300, 40), (5000, 600), (9000, 1100), (17_000, 2100)])
def test_folded_columns_at_the_other_lengths_of_a_block(rng, d, k, dtype):
    X = np.asfortranarray(rows_with_zeros(rng, d, dtype, 19))
    assert forced("folded columns", d, k)(X).tobytes() == forced("general", d, k)(X).tobytes()


@every_float
@pytest.mark.parametrize("kernel", ["general", "abreast"])
@pytest.mark.parametrize(("d", "k"), ONE_BLOCK)
def test_the_adjoint(rng, isa, kernel, d, k, dtype):
    skip_if_absent(kernel, dtype, isa)
    Y = rows_with_zeros(rng, k, dtype)
    got = forced(kernel, d, k)(Y, transposed=True)
    assert_is_the_product(got, Y, formula(d, k))
    assert got.tobytes() == forced("general", d, k)(Y, transposed=True).tobytes()


@pytest.mark.parametrize("kernel", DENSE_KERNELS)
@pytest.mark.parametrize("order", "CF")
def test_a_dense_kernel_converts_its_input_works_in_place_and_names_a_bad_entry(rng, kernel, order):
    run = forced(kernel, 700, 700)
    X = np.array(rng.integers(0, 100, (ROWS, 700)), np.float32, order=order)
    wanted = forced("general", 700, 700)(X)
    for dtype in (np.uint8, np.float16):
        assert run(X.astype(dtype)).tobytes() == wanted.tobytes()
    for row, column in [(0, 0), (63, 699), (ROWS - 1, 350)]:
        spoilt = X.copy(order)
        spoilt[row, column] = np.inf
        with pytest.raises(ValueError, match=f"row {row}, column {column}"):
            run(spoilt, check_finite=True)
        assert np.flatnonzero(~np.isfinite(run(spoilt)).all(axis=1)).tolist() == [row]
    assert run(X, out=X).tobytes() == wanted.tobytes()


def sparse_rows(rng, d, dtype):
    densities = np.array([0, 1, 2, 3, 5, 9, 30, 130, 600, d])[:, None] / d
    return rng.standard_normal((len(densities), d), dtype) * (rng.random((len(densities), d)) < densities)


@every_float
@pytest.mark.parametrize("kernel", SPARSE_KERNELS)
@pytest.mark.parametrize(("d", "k"), [(600, 17), (1024, 256), (3072, 70)])
def test_a_sparse_kernel_follows_the_formula(rng, kernel, d, k, dtype):
    run, X = forced(kernel, d, k), sparse_rows(rng, d, dtype)
    got = run(scipy.sparse.csr_array(X), threads=3)
    for row, image in zip(X, got, strict=True):
        assert_is_the_product(image, row, formula(d, k).T)
    assert run(scipy.sparse.csr_array(X[4:5])).tobytes() == got[4].tobytes()
    assert_is_the_product(run(scipy.sparse.csr_array(X[:, 99:]), first=99), X[:, 99:], formula(d, k).T[99:])


def test_the_sparse_routes_round_differently_but_kept_columns_as_computed_ones(rng):
    """This also shows that forcing takes effect."""
    X = scipy.sparse.csr_array(sparse_rows(rng, 3072, np.float32))
    general, signs, computed, kept = (forced(kernel, 3072, 70)(X).tobytes() for kernel in SPARSE_KERNELS)
    assert len({general, signs, computed}) == 3
    assert kept == computed


@pytest.mark.parametrize("kernel", DENSE_KERNELS[1:] + SPARSE_KERNELS[1:])
def test_a_forced_kernel_never_gives_way_to_another(kernel):
    dense, sparse = np.ones((9, 1024), np.float32), scipy.sparse.csr_array(np.eye(9, 1024))
    its_kind, other_kind = (dense, sparse) if kernel in DENSE_KERNELS else (sparse, dense)
    other_map = Executor(fjlt.plan(1024, 20, "sparse").stages, kernel=kernel)
    for run, X in [(forced(kernel, 1024, 20), other_kind), (other_map, its_kind)]:
        with pytest.raises(ValueError, match="forced kernel cannot run"):
            run(X)


def test_an_unknown_kernel_is_refused():
    with pytest.raises(ValueError, match="no kernel"):
        forced("quickest", 1024, 20)


def test_fortran_order_and_frames_give_the_bits_of_rows(rng):
    pandas = pytest.importorskip("pandas")
    X = rng.normal(size=(300, 1300))
    wanted = fjlt.project(X, 128)
    for columns in (np.asfortranarray(X), pandas.DataFrame(np.asfortranarray(X))):
        assert fjlt.project(columns, 128, threads=2).tobytes() == wanted.tobytes()
