"""Every public function treats every kind of array alike: accepted, kept sparse, or refused by name."""

import decimal
import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import fjlt
from fjlt.base import validation

# Small integers, with a first column of flags, which every kind holds exactly.
_rng = np.random.default_rng(0)
X = _rng.integers(1, 100, (24, 8)) * (_rng.random((24, 8)) < 0.7) * 1.0
X[:, 0] = X[:, 0] > 0
NAMES = list("abcdefgh")
HOLE = np.zeros(X.shape, bool)
HOLE[13, 5] = HOLE[20, 2] = True
T = fjlt.plan(8, 4, "srht")

need = pytest.importorskip


def frame(values=X):
    return need("pandas").DataFrame(values, columns=NAMES).astype({"a": bool, "b": np.int16})


def arrow_table(holes=None):
    pa = need("pyarrow")
    types = [bool, np.int16, *[float] * 6]
    masks = [None] * 8 if holes is None else holes.T.copy()
    columns = [pa.array(x.astype(t), mask=mask) for x, t, mask in zip(X.T, types, masks, strict=True)]
    return pa.Table.from_batches(pa.table(columns, names=NAMES).to_batches(10))


def arrow_vectors():
    return need("pyarrow").FixedSizeListArray.from_arrays(np.vstack([X, X]).ravel(), 8)[24:]


def sparse_frame(values=X, fill=0):
    pandas = need("pandas")
    return pandas.DataFrame(values, columns=NAMES).astype(pandas.SparseDtype(float, fill))


def tensor():
    return need("torch").tensor(X)


def chunked(values=X, chunks=(10, 5)):
    return need("dask.array").from_array(values, chunks)


def partly_masked():
    """Its type says nothing of masks, since the first chunk has none."""
    return need("dask.array").concatenate([chunked(X[:10]), chunked(np.ma.array(X, mask=HOLE)[10:])])


DENSE = {
    "lists": X.tolist,
    "mask of nothing": lambda: np.ma.array(X, mask=False),
    "rows with masks of nothing": lambda: list(np.ma.array(X, mask=False)),
    "pandas with flags": frame,
    "pandas nullable": lambda: frame().convert_dtypes(),
    "pandas on Arrow": lambda: need("pyarrow") and frame().convert_dtypes(dtype_backend="pyarrow"),
    "pandas objects": lambda: frame().astype({"a": object, "c": "category"}).assign(d=decimals()),
    "pandas vectors": lambda: need("pandas").Series(list(X)),
    "pandas sparse about 1": lambda: sparse_frame(fill=1),
    "Polars": lambda: need("polars").from_arrow(arrow_table()),
    "Polars vectors": lambda: need("polars").DataFrame({"vector": X.tolist()}),
    "Arrow": arrow_table,
    "Arrow vectors": arrow_vectors,
    "tensor with gradients": lambda: tensor().requires_grad_(),
    "bfloat16 tensor": lambda: tensor().bfloat16(),
    "list of tensors": lambda: list(tensor().requires_grad_()),
    "bfloat16 of JAX's kind": lambda: X.astype(need("ml_dtypes").bfloat16),
    "Dask": chunked,
}
SPARSE = {
    "pandas sparse": sparse_frame,
    "pandas mostly sparse": lambda: sparse_frame().assign(a=X[:, 0] > 0, h=X[:, 7]),
    "COO tensor": lambda: tensor().to_sparse(),
    "CSC tensor": lambda: tensor().to_sparse_csc(),
    "Dask with sparse chunks": lambda: chunked().map_blocks(scipy.sparse.csr_matrix),
    "Dask with sparse arrays": lambda: chunked(chunks=(10, 8)).map_blocks(scipy.sparse.csr_array),
    "list of sparse rows": lambda: list(scipy.sparse.csr_matrix(X)),
}
MISSING = r"missing value.* row 13, column 5 .*'f'"
REFUSED = {
    "masked": (lambda: np.ma.array(X, mask=HOLE), "masked"),
    "masked rows": (lambda: list(np.ma.array(X, mask=HOLE)), "masked"),
    "lists with masked entries": (lambda: [list(row) for row in np.ma.array(X, mask=HOLE)], "masked"),
    "Dask masked": (lambda: chunked(np.ma.array(X, mask=HOLE)), "masked"),
    "Dask partly masked": (partly_masked, "masked"),
    "pandas NA": (lambda: frame().convert_dtypes().mask(HOLE), MISSING),
    "pandas Arrow null": (
        lambda: arrow_table(HOLE).to_pandas(types_mapper=need("pandas").ArrowDtype),
        MISSING,
    ),
    "pandas sparse gaps": (lambda: sparse_frame(np.where(HOLE, np.nan, X), np.nan), MISSING),
    "Polars null": (lambda: need("polars").from_arrow(arrow_table(HOLE)), MISSING),
    "Arrow null": (lambda: arrow_table(HOLE), MISSING),
    "pandas text": (lambda: frame().assign(c="three"), "column 'c' of . holds str"),
    "pandas dates": (lambda: frame().assign(c=np.datetime64("2020-01-01")), "column 'c' of . holds datetime"),
    "Polars lazy": (lambda: need("polars").from_arrow(arrow_table()).lazy(), r"\.collect\(\)"),
    "ragged vectors": (lambda: need("pandas").Series([*X[:23], X[23, :7]]), "row 23 has 7"),
}


def decimals():
    return [decimal.Decimal(value) for value in X[:, 3]]


def estimator(name, *arguments, **settings):
    need("sklearn")
    return getattr(fjlt.sklearn, name)(*arguments, **settings)


@functools.cache
def quantizer():
    return fjlt.Quantizer(8)


def grown_index(x):
    index = fjlt.neighbors.Index(X[:3] + 0.5)
    index.add(x)
    return index.query(X, 2)[1]


FUNCTIONS = {
    "project": lambda x: fjlt.project(x, 4),
    "apply": T.apply,
    "apply_piece": lambda x: fjlt.plan(20, 4, "srht").apply_piece(x, 3),
    "adjoint": fjlt.plan(20, 8, "srht").adjoint,
    "matmul operator": lambda x: fjlt.plan(24, 4, "srht") @ x,
    "fwht": fjlt.fwht,
    "trimmed_fwht": lambda x: fjlt.trimmed_fwht(x, [1, 6]),
    "trimmed_fft": lambda x: fjlt.trimmed_fft(x, [1, 6]),
    "distortion of": lambda x: fjlt.distortion(x, X[:, :6]).worst,
    "distortion to": lambda x: fjlt.distortion(X[:, :6], x).worst,
    "certify": lambda x: fjlt.certify(x, 0.9, draws=1).shape,
    "svd": lambda x: fjlt.linalg.svd(x, 3).s,
    "lstsq": lambda x: fjlt.linalg.lstsq(x, np.arange(24.0)).x,
    "lstsq's b": lambda x: fjlt.linalg.lstsq(np.vander(np.linspace(0, 1, 24), 2), x).x,
    "matmul": lambda x: fjlt.linalg.matmul(x, X.T, 4),
    "Index": lambda x: fjlt.neighbors.Index(x).query(X + 0.5, 2)[1],
    "query": lambda x: fjlt.neighbors.Index(X + 0.5).query(x, 2)[1],
    "add": grown_index,
    "encode": lambda x: quantizer().decode(quantizer().encode(x)),
    "inner": lambda x: quantizer().inner(x, quantizer().encode(X)),
    "FastRandomProjection": lambda x: (
        estimator("FastRandomProjection", 4, random_state=0).fit(x).transform(x)
    ),
    "inverse_transform": lambda x: (
        estimator("FastRandomProjection", 8, random_state=0).fit(np.eye(20)).inverse_transform(x)
    ),
    "FastPCA": lambda x: estimator("FastPCA", 3, random_state=0).fit(x).transform(x),
    "NeighborsTransformer": lambda x: estimator("NeighborsTransformer", n_neighbors=2).fit_transform(x).data,
}
DENSE_ONLY = {"fwht", "trimmed_fft"}


def outcome(function, x):
    result = FUNCTIONS[function](x)
    result = result.compute() if hasattr(result, "compute") else result
    return np.asarray(result.detach().double() if hasattr(result, "detach") else result)


@functools.cache
def expected(function, sparse):
    return outcome(function, scipy.sparse.csr_array(X) if sparse and function not in DENSE_ONLY else X)


@functools.cache
def made(kind):
    return (DENSE.get(kind) or SPARSE.get(kind) or REFUSED[kind][0])()


@pytest.fixture(autouse=True)
def _no_dask_threads(request):
    if "Dask" not in request.node.name:
        yield
        return
    with need("dask").config.set(scheduler="sync"):
        yield


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("kind", [*DENSE, *SPARSE])
def test_every_function_gives_what_it_gives_for_the_plain_array(kind):
    array = validation.as_array(made(kind))
    assert validation.is_sparse(array) == (kind in SPARSE)
    # In float32: sums have 24 terms, and conditions and gaps magnify by under 40.
    relative = 24 * 40 * np.finfo(np.float32).eps if array.dtype.itemsize <= 4 else 1e-6
    for function in FUNCTIONS:
        try:
            result = outcome(function, made(kind))
        except TypeError as error:
            assert kind in SPARSE and function in DENSE_ONLY and "must be dense" in str(error), function
            continue
        wanted = expected(function, kind in SPARSE)
        scale = relative * np.abs(wanted).max()
        np.testing.assert_allclose(result, wanted, rtol=0, atol=scale, err_msg=function)


@pytest.mark.parametrize("kind", REFUSED)
def test_every_function_refuses_by_name(kind):
    for function in FUNCTIONS:
        with pytest.raises((ValueError, TypeError), match=REFUSED[kind][1]):
            outcome(function, made(kind))
            pytest.fail(f"{function} accepted it")


@pytest.mark.parametrize(
    "function", ["project", "distortion of", "certify", "svd", "lstsq", "Index", "FastRandomProjection"]
)
@pytest.mark.parametrize("make", [frame, sparse_frame])
def test_nan_in_a_frame_is_named_by_row_and_column(function, make):
    with pytest.raises(ValueError, match=r"row 13\b.*column 5\b"):
        outcome(function, make(np.where(HOLE, np.nan, X)))


def test_a_column_is_a_vector_and_its_null_is_named():
    pandas, polars, pa = need("pandas"), need("polars"), need("pyarrow")
    for make in (
        lambda v: pandas.Series(v, dtype="Int64"),
        lambda v: pandas.array(v),
        polars.Series,
        pa.array,
    ):
        assert validation.as_dense(make([1, 2, 3])).tolist() == [1, 2, 3]
        with pytest.raises(ValueError, match=r"b has a missing value .* in row 1 "):
            validation.as_dense(make([1, None, 3]), "b")


def test_a_frame_takes_the_type_that_holds_all_its_columns():
    pandas = need("pandas")
    for types, wanted in [
        (("float32", "bool"), np.float32),
        (("Float32", "boolean"), np.float32),
        (("Int64", "bool"), np.int64),
        (("Float32", "Int32"), np.float64),
    ]:
        table = pandas.DataFrame({0: [1, 2], 1: [0, 1]}).astype(dict(enumerate(types)))
        assert validation.as_array(table).dtype == wanted
    large = pandas.DataFrame({"n": pandas.array([2**62 + 1], "Int64"), "flag": [True]})
    assert validation.as_array(large)[0, 0] == 2**62 + 1


def test_a_plain_frame_or_tensor_is_not_copied():
    assert np.shares_memory(validation.as_array(need("pandas").DataFrame(X, copy=False)), X)
    assert np.shares_memory(validation.as_array(need("torch").from_numpy(X).requires_grad_()), X)


def test_a_sparse_frame_is_never_made_dense():
    dummies = need("pandas").get_dummies(np.arange(50_000) % 400, sparse=True, dtype=float)
    tracemalloc.start()
    images = fjlt.project(dummies, 8, method="sparse")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < dummies.size * 8 / 10
    np.testing.assert_allclose(images[:400], fjlt.project(np.eye(400), 8, method="sparse"))


def test_estimators_keep_the_names_of_any_frame():
    for table in (frame().convert_dtypes(), sparse_frame(), made("Polars")):
        assert list(estimator("FastRandomProjection", 4).fit(table).feature_names_in_) == NAMES


def test_estimators_still_read_numbers_written_as_text():
    written = frame().astype({"c": str})
    np.testing.assert_allclose(
        outcome("FastRandomProjection", written), expected("FastRandomProjection", False)
    )


def test_a_tensor_without_values_is_refused():
    with pytest.raises(ValueError, match="device meta"):
        validation.as_array(tensor().to("meta"))
