import bz2
import io
import pickle
import shlex
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from fjlt.io import ReadOptions, flat, open_sink, open_source
from fjlt.io import source as source_module

MATRIX = np.arange(35).reshape(7, 5) % 4


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(source_module, "BATCH_BYTES", 24)
    monkeypatch.setattr(flat, "BATCH_BYTES", 24)


def dense(values):
    return values.toarray() if scipy.sparse.issparse(values) else values


def assert_reads(path, expected, **options):
    """Whole and in batches, as it is and transposed."""
    for transpose, matrix in ((True, expected.T), (False, expected)):
        source = open_source(path, ReadOptions(transpose=transpose, **options))
        batches = list(source.batches(max_rows=3))
        assert (source.count_rows(), source.width) == matrix.shape
        assert all(len(b) <= 3 and b.values.dtype == source.dtype and source.dtype.isnative for b in batches)
        progress = [batch.progress for batch in batches]
        assert progress == sorted(progress) and progress[-1] == pytest.approx(1)
        np.testing.assert_array_equal(np.vstack([dense(batch.values) for batch in batches]), matrix)
        np.testing.assert_array_equal(dense(source.read_all().values), matrix)
    return source


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<f2", ">i2", "u1", "?", "<c8", ">c16"])
@pytest.mark.parametrize("order", "CF")
def test_npy_and_npz(tmp_path, dtype, order):
    matrix = MATRIX.astype(dtype, order)
    np.save(tmp_path / "a.npy", matrix)
    np.savez_compressed(tmp_path / "a.npz", points=matrix, labels=np.arange(7))
    for name in ("a.npy", "a.npz"):
        assert assert_reads(tmp_path / name, matrix).dtype == matrix.dtype.newbyteorder("=")


def test_npy_of_other_shapes(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.arange(9.0))
    assert assert_reads(path, np.arange(9.0)[None]).vector
    for order in "CF":
        np.save(path, np.arange(24.0).reshape(2, 3, 4).copy(order))
        np.testing.assert_array_equal(open_source(path).read_all().values, np.arange(24).reshape(2, 12))
    np.save(path, np.empty((0, 8)))
    assert list(open_source(path).batches()) == []
    assert open_source(path).read_all().values.shape == (0, 8)
    for array, message in (
        (np.empty((8, 0)), "no columns"),
        (np.array([{}]), "never unpickled"),
        (1, "shape"),
    ):
        np.save(path, array)
        with pytest.raises(ValueError, match=message):
            open_source(path)


def test_truncated_and_absurd_files_are_refused_on_opening(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 9)}
    )
    banner = b"%%MatrixMarket matrix coordinate real general\n"
    for name, content, message in [
        ("a.npy", header.getvalue() + bytes(80), "truncated"),
        ("a.fvecs", b"\xff\xff\xff\x7f" + bytes(80), "truncated"),
        ("a.mtx", banner + b"3 3 99999999999\n1 1 1\n", "truncated"),
        ("b.mtx", banner + b"2000000000 3 1\n1 1 1\n", "empty"),
        ("c.mtx", banner + b"3 3 1\n1 1 1,5\n", "line 3"),
        ("a.svm", b"1 9999999999:1\n", "line 1"),
        ("a.txt", b"", "empty"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=message):
            open_source(tmp_path / name)


def test_vecs_and_raw_floats(tmp_path):
    for name, dtype in (("a.fvecs", "<f4"), ("a.ivecs", "<i4"), ("a.bvecs", "u1")):
        content = b"".join(b"\5\0\0\0" + row.astype(dtype).tobytes() for row in MATRIX)
        (tmp_path / name).write_bytes(content)
        assert_reads(tmp_path / name, MATRIX)
    (tmp_path / name).write_bytes(content + bytes(9))
    with pytest.raises(ValueError, match="row 8 claims 0"):
        list(open_source(tmp_path / name).batches())
    MATRIX.astype("<f4").tofile(tmp_path / "a.f32")
    assert_reads(tmp_path / "a.f32", MATRIX, width=5)
    with pytest.raises(ValueError, match="--width"):
        open_source(tmp_path / "a.f32")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_files(tmp_path, layout):
    matrix = scipy.sparse.coo_matrix(MATRIX * 1.5).asformat(layout)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix})
    for name in ("a.npz", "a.mtx", "a.mat"):
        assert assert_reads(tmp_path / name, MATRIX * 1.5).sparse


def test_sparse_indices_out_of_range(tmp_path):
    np.savez(tmp_path / "a.npz", format=b"csr", shape=[1, 2], data=[1.0], indices=[10**8], indptr=[0, 1])
    with pytest.raises(ValueError, match="indices"):
        open_source(tmp_path / "a.npz")


def test_svmlight_files_of_one_data_set_line_up(tmp_path):
    train, test = tmp_path / "set.trn.bz2", tmp_path / "set.tst"
    train.write_bytes(bz2.compress(b"+1 4:2 1:1.5 # remark\n-1\n\n1,2 2:3e0\n"))
    test.write_text("1 qid:3 2:7\n")
    source = assert_reads(train, np.array([[1.5, 0, 0, 2], [0, 0, 0, 0], [0, 3, 0, 0]]))
    assert source.read_all().text == {"label": ["+1", "-1", "1,2"]}
    assert_reads(test, np.array([[0, 7, 0, 0]]), width=4)
    with pytest.raises(ValueError, match="line 1 has index 4, so it is wider"):
        open_source(train, ReadOptions(width=2)).read_all()
    train.write_text("1 0:5 2:7\n")
    assert_reads(train, np.array([[5, 0, 7]]))
    for options in (ReadOptions(width=3), ReadOptions(same_columns=True)):
        with pytest.raises(ValueError, match="--index-base 0"):
            open_source(train, options).read_all()
    assert_reads(test, np.array([[0, 0, 7]]), width=3, index_base=0)


def test_mat_with_labels(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": MATRIX, "Y": np.arange(7.0)[:, None], "W": np.eye(2)})
    assert assert_reads(tmp_path / "a.mat", MATRIX).read_all().text == {"label": list("0123456")}
    assert_reads(f"{tmp_path}/a.mat:W", np.eye(2))


def test_svmlight_rows_without_label_and_entry_are_kept(tmp_path):
    for content in ("1,2 1:5\n \n3 qid:-1 2:7\n", "1:5\n\n2:7\n"):
        (tmp_path / "a.svm").write_text(content)
        assert_reads(tmp_path / "a.svm", np.array([[5, 0], [0, 0], [0, 7]]))


def test_matrix_market_integers_may_have_a_plus(tmp_path):
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate integer general\n1 2 1\n1 2 +1\n")
    assert_reads(tmp_path / "a.mtx", np.array([[0, 1]]))


def test_a_matlab_double_is_float64_however_it_is_stored(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"X": MATRIX.astype("u1")})
    assert open_source(path).dtype == "u1"
    content = bytearray(path.read_bytes())
    content[144] = 6  # the class, in the array's flags
    path.write_bytes(content)
    assert assert_reads(path, MATRIX).dtype == "f8"


@pytest.mark.parametrize(("suffix", "dtype"), [("fbin", "<f4"), ("u8bin", "u1"), ("i8bin", "i1")])
def test_bin_files(tmp_path, suffix, dtype):
    path, matrix = tmp_path / f"a.{suffix}", (MATRIX - 1).astype(dtype)
    path.write_bytes(np.array(matrix.shape, "<u4").tobytes() + matrix.tobytes())
    assert assert_reads(path, matrix).dtype == dtype
    path.write_bytes(b"\xff" * 9)
    with pytest.raises(ValueError, match="truncated"):
        open_source(path)


def test_safetensors(tmp_path):
    save_file, path = pytest.importorskip("safetensors.numpy").save_file, tmp_path / "a.safetensors"
    save_file({"e": MATRIX.astype("f2"), "labels": np.arange(7)}, path, {"by": "test"})
    assert assert_reads(path, MATRIX).dtype == "f2"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="truncated"):
        open_source(path)
    matrix = (MATRIX - 1.5).astype(pytest.importorskip("ml_dtypes").bfloat16)
    save_file({"a": matrix, "b": np.eye(2)}, path)
    assert assert_reads(f"{path}:a", MATRIX - 1.5).dtype == "f4"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.pt", b"\x80\2", "PyTorch.*torch.load"),
        ("a.npy", b"\x80\4\x95", "pickle.*pickle.load"),
        ("a.csv", b"\x28\xb5\x2f\xfd", "Zstandard"),
        ("a.txt", b"<?xml version='1.0'?>\n<a>1 2 3</a>", "XML"),
        ("a.rds", b"\x1f\x8b", "R data"),
        ("a.bin", b"1 1\nthe \0\0\x80\x3f", "binary word2vec"),
        ("a.parquet", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_formats_that_are_not_read_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        open_source(tmp_path / name)


@pytest.mark.slow
def test_the_line_that_converts_a_pickle_works(tmp_path):
    torch = pytest.importorskip("torch")
    torch.save(torch.tensor(MATRIX, dtype=torch.bfloat16, requires_grad=True), tmp_path / "a.pt")
    (tmp_path / "b.pkl").write_bytes(pickle.dumps(MATRIX))
    for name in ("a.pt", "b.pkl"):
        with pytest.raises(ValueError, match="python -c") as refusal:
            open_source(tmp_path / name)
        subprocess.run(
            [sys.executable, *shlex.split(str(refusal.value).partition(": python ")[2])], check=True
        )
        assert_reads((tmp_path / name).with_suffix(".npy"), MATRIX)


def test_large_flat_files_are_mapped_a_batch_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(flat, "_MAPPED_FROM_BYTES", 1)
    monkeypatch.setattr(source_module, "BATCH_BYTES", 5000)
    np.save(path := tmp_path / "a.npy", matrix := np.arange(3003.0).reshape(429, 7))
    source = open_source(path)
    np.testing.assert_array_equal(np.vstack([batch.values for batch in source.batches()]), matrix)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(ValueError, match="truncated"):
        list(source.batches())


def test_mat_73_is_stored_by_columns(tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.mat"
    columns = scipy.sparse.csc_array(MATRIX)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"], file["Y"] = MATRIX.T, np.arange(7.0)[None]
        file["S/data"], file["S/ir"], file["S/jc"] = columns.data, columns.indices, columns.indptr
        file["cube"] = np.arange(24).reshape(2, 3, 4).T
        file["S"].attrs["MATLAB_sparse"] = 7
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert assert_reads(path, MATRIX).read_all().text == {"label": list("0123456")}
    assert assert_reads(f"{path}:S", MATRIX).sparse
    assert open_source(f"{path}:cube").read_all().values.tolist() == np.arange(24).reshape(2, 12).tolist()


def test_hdf5_and_zarr(tmp_path):
    h5py, zarr = pytest.importorskip("h5py"), pytest.importorskip("zarr")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for group in (file, zarr.open_group(tmp_path / "a.zarr", zarr_format=2)):
            create = file.create_dataset if group is file else group.create_array
            create("sets/train", shape=(7, 5), dtype=">f4", chunks=(2, 2))[:] = MATRIX
            create("huge", shape=(10**12, 5), dtype="f4", chunks=(2, 2))
    for path in (tmp_path / "a.h5", tmp_path / "a.zarr"):
        assert_reads(f"{path}:/sets/train", MATRIX)
        for suffix, message in (("", "several arrays"), (":test", "sets/train"), (":huge", "claims")):
            with pytest.raises(ValueError, match=message):
                open_source(f"{path}{suffix}")


def test_zarr_is_never_unpickled(tmp_path):
    zarr, numcodecs = pytest.importorskip("zarr"), pytest.importorskip("numcodecs")
    zarr.create_array(
        tmp_path / "a.zarr", shape=(2, 2), dtype="f4", zarr_format=2, filters=[numcodecs.Pickle()]
    )
    with pytest.raises(ValueError, match="unpickled"):
        open_source(tmp_path / "a.zarr")


def test_parquet(tmp_path):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    path, vectors = tmp_path / "a.parquet", list(MATRIX.astype("f4"))

    def save(columns):
        pq.write_table(pa.table(columns), path, row_group_size=4)

    save({"id": range(7), **dict(zip("abcde", MATRIX.T, strict=True))})
    assert assert_reads(path, MATRIX).read_all().ids == list("0123456")
    save({"year": range(7), "title": list("abcdefg"), "vector": vectors})
    rows = assert_reads(path, MATRIX).read_all()
    assert (rows.values.dtype, rows.ids, rows.text) == ("f4", list("abcdefg"), {"year": list("0123456")})
    save({"a": vectors, "b": vectors})
    assert_reads(path, MATRIX, column="b")
    for columns, message in [
        ({"a": vectors, "b": vectors}, "--column"),
        ({"a": [[1.0, 2.0], [3.0]]}, "row 2, column 1"),
        ({"a": [[1.0, 2.0], [3.0, None]]}, "row 2, column 1"),
        ({"a": [1, 2], "b": [1, None]}, "row 2, column 2"),
    ]:
        save(columns)
        with pytest.raises(ValueError, match=message):
            open_source(path).read_all()


def test_streaming_holds_a_few_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(source_module, "BATCH_BYTES", 1 << 16)
    np.save(tmp_path / "a.npy", np.ones((4096, 256)))
    source = open_source(tmp_path / "a.npy")
    tracemalloc.start()
    with open_sink(tmp_path / "b.npy", width=256, dtype=float) as sink:
        for batch in source.batches():
            sink.write(batch.values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sink.rows == 4096 and peak < 1 << 20


def test_leaving_early_ends_the_reading_thread(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    for _ in open_source(tmp_path / "a.npy").batches():
        assert any(thread.name.startswith("fjlt-read") for thread in threading.enumerate())
        break
    assert not any(thread.name.startswith("fjlt-read") for thread in threading.enumerate())


def test_extras_are_loaded_late_and_named(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.ones((2, 4096)))
    code = """if True:
        import sys, fjlt.cli
        assert fjlt.cli.main(["project", "a.npy", "-o", "b.npy", "-k", "256"]) == 0
        sys.exit(bool({"pyarrow", "h5py", "zarr", "openpyxl", "scipy", "fjlt.cli.report"} & set(sys.modules)))
    """
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n")
    with pytest.raises(ImportError, match=r"pip install 'fjlt\[files\]'"):
        open_source(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("dense/orlraws10P.mat", (100, 10304)),
        pytest.param("sparse/reuters.tst.bz2", (3299, 8315), marks=pytest.mark.slow),
        ("neighbors/siftsmall_query.fvecs", (100, 128)),
        ("lstsq/illc1033.mtx.gz", (1033, 320)),
        ("lstsq/illc1033_rhs1.mtx.gz", (1033, 1)),
        ("lstsq/Longley.dat", (16, 7)),
        pytest.param("files/mnist_5k.csv.gz", (5000, 785), marks=pytest.mark.slow),
        ("files/test_glove.txt", (76, 50)),
        ("files/word2vec_20x300.txt", (20, 300)),
    ],
)
def test_public_files_open_without_flags(data_dir, name, shape):
    assert open_source(data_dir / name).read_all().values.shape == shape


def test_10x_cells_get_their_barcodes(data_dir):
    rows = open_source(data_dir / "files/10x_small", ReadOptions(transpose=True)).read_all()
    assert (rows.values.shape, rows.values[0, 457], rows.ids[0]) == ((1107, 507), 3, "AAACCCAAGGAGAGTA-1")


def test_anndata_names_are_the_ids(tmp_path):
    h5py = pytest.importorskip("h5py")
    cells, genes = [f"cell{i}" for i in range(7)], list("abcd\u00e9")
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["X"], file["obs/_index"], file["var/_index/values"] = MATRIX, cells, genes
        for table in ("obs", "var"):
            file[table].attrs.update({"encoding-type": "dataframe", "_index": "_index"})
    assert assert_reads(tmp_path / "a.h5ad", MATRIX).read_all().ids == cells
    assert open_source(tmp_path / "a.h5ad", ReadOptions(transpose=True)).read_all().ids == genes
