import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from fjlt.cli import inputs, rereading


@pytest.fixture(params=["held", "streamed"])
def any_memory(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(rereading, "HELD_BYTES", 100)
        monkeypatch.setattr(rereading, "_BATCH_ROWS", 17)
        monkeypatch.setattr("fjlt.cli.lstsq.usable_bytes", lambda: 0)


def save_in_three_formats(X, y):
    np.save("a.npy", np.c_[X[:, :1], y, X[:, 1:]])
    rows = np.c_[X, y].tolist()
    header = f"name,{','.join(f'c{j}' for j in range(X.shape[1]))},y\n"
    Path("a.csv").write_text(
        header + "".join(f"p{n},{','.join(map(repr, row))}\n" for n, row in enumerate(rows))
    )
    entries = (f"{row[-1]!r} " + " ".join(f"{j + 1}:{v!r}" for j, v in enumerate(row[:-1])) for row in rows)
    Path("a.svm").write_text("\n".join(entries))
    Path("b.csv").write_text("name,score\n" + "".join(f"p{n},{row[-1]!r}\n" for n, row in enumerate(rows)))


@pytest.mark.parametrize("solver", ["auto", "cholesky", "sketch", "lapack"])
def test_lstsq_takes_a_solver_and_names_its_route(run, rng, solver):
    year = rng.integers(1990, 2025, 50_000).astype(float)
    np.save("a.npy", np.float32(np.c_[0.01 * (year - 2005) ** 2 + rng.normal(size=len(year)), year, year**2]))
    said = run(f"lstsq a.npy --target 1 --intercept --solver {solver} -o x.npy").err
    assert "rank 3" in said and f"solver {solver.replace('auto', 'cholesky')}" in said
    assert np.load("x.npy")[2] == pytest.approx(0.01, abs=3e-4)


@pytest.mark.parametrize(
    "given", ["a.npy --target 2", "a.csv --target y", "a.svm --target label", "a.csv b.csv --drop y"]
)
@pytest.mark.parametrize(("shape", "ridge"), [((60, 3), 0), ((60, 3), 10), ((8, 20), 10)])
def test_the_intercept_is_not_penalised(run, rng, any_memory, given, shape, ridge):
    X = rng.uniform(20, 30, shape)
    y = 100 - 2 * X[:, 0] + rng.normal(size=len(X))
    save_in_three_formats(X, y)
    said = run(f"lstsq {given} --intercept --ridge {ridge} -o x.npy").err
    centred = X - X.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred + ridge * np.eye(shape[1]), centred.T @ y)
    intercept = np.mean(y - X @ slopes)
    np.testing.assert_allclose(np.load("x.npy"), [intercept, *slopes], rtol=1e-9)
    assert f"residual norm {np.linalg.norm(y - intercept - X @ slopes):.10g}," in said


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e4), (np.float64, 1e6)])
def test_a_free_intercept_beside_dummies_distant_features_and_two_sides(run, rng, dtype, offset):
    X = np.c_[np.eye(3)[rng.integers(3, size=500)], offset + 100 * rng.normal(size=500)].astype(dtype)
    Y = (X - X.mean(axis=0)) @ rng.normal(size=(4, 2)) + [50, -7]
    np.save("a.npy", X), np.save("b.npy", Y := Y.astype(dtype))
    run("lstsq a.npy b.npy --intercept --ridge 0.1 -o x.npy")
    x, centred = np.load("x.npy"), X - X.mean(axis=0, dtype=float)
    slopes = np.linalg.solve(
        centred.T @ centred + 0.1 * np.eye(4), centred.T @ (Y - Y.mean(axis=0, dtype=float))
    )
    assert x.dtype == dtype
    np.testing.assert_allclose(x[1:], slopes, rtol=1e-6)
    np.testing.assert_allclose(x[0], np.mean(Y - X @ slopes, axis=0), rtol=1e-6)


def test_each_pass_shows_its_progress_and_memory_is_a_few_batches(run, rng, monkeypatch):
    shown = {}

    @contextmanager
    def progress_bar(title):
        yield lambda share, rows: shown.setdefault(title, []).append(share)

    np.save("a.npy", A := rng.random((50_000, 100)))
    np.save("small.npy", A[:9, :3])
    run("lstsq small.npy --target 1")  # its imports are not to be counted
    monkeypatch.setattr(inputs, "progress_bar", progress_bar)
    monkeypatch.setattr(rereading, "HELD_BYTES", 1000)
    monkeypatch.setattr(rereading, "_BATCH_ROWS", 1000)
    tracemalloc.start()
    run("lstsq a.npy --target 100 --intercept -o x.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 5
    assert list(shown)[:3] == ["target", "pass 1", "pass 2"] and len(shown) <= 4
    assert all(len(shares) > 10 and shares[-1] == pytest.approx(1) for shares in shown.values())
    wanted = np.linalg.lstsq(np.c_[np.ones(len(A)), A[:, :-1]], A[:, -1], rcond=None)[0]
    np.testing.assert_allclose(np.load("x.npy"), wanted, atol=1e-12)


@pytest.mark.parametrize("column", [1, 3])
def test_a_nan_is_named_by_its_place_in_the_file(run, rng, any_memory, column):
    A = rng.normal(size=(100, 5))
    A[77, column] = np.nan
    np.save("a.npy", A)
    said = run("lstsq a.npy --target 2 -o x.npy", 1).err
    assert f"a.npy holds NaN or infinity in row 77, column {column}" in said and not Path("x.npy").exists()


def test_columns_of_text_are_said_to_be_left_out(run, tmp_path):
    (tmp_path / "t.csv").write_text("x,sex,y\n1.5,m,3\n2.5,f,5\n4.5,m,9\n")
    assert "not in the fit, as ids or text: 'sex'" in run("lstsq t.csv --target y").err
