import base64
import itertools
import json
import pickle

import numpy as np
import pytest
import scipy.sparse
from true_neighbours import true_distances, true_recall

import fjlt
from fjlt.base.runtime import core
from fjlt.engine.map_file import write_description
from fjlt.quantize import DriftWarning, Quantizer
from fjlt.quantize.allocation import allocate
from fjlt.quantize.trellis import rates

pytestmark = pytest.mark.filterwarnings("error")
METRICS = ["euclidean", "cosine", "inner"]


def recall_of(Z, X, Q):
    return true_recall(Q, X, Z.nearest(Q, Z.encode(X), 10)[1], Z.metric)


def trellis_errors(rate, values, repeats):
    widths = np.array(rate.widths * repeats)
    levels = np.tile(rate.levels, (repeats, 1, 1))
    codes = np.empty((len(values), (len(widths) + 1) // 2), np.uint8)
    core().trellis_paths(widths, levels, values, codes)
    nibbles = np.stack([codes & 15, codes >> 4], axis=2).reshape(len(codes), -1)
    return values - rebuilt(widths, levels, nibbles)


def rebuilt(widths, levels, nibbles):
    steps, coordinates = np.repeat(np.arange(len(widths)), widths), np.arange(len(levels))
    previous = np.pad(nibbles, [(0, 0), (1, 0)])
    return levels[coordinates, 0, nibbles[:, steps]] + levels[coordinates, 1, previous[:, steps]]


@pytest.mark.parametrize(
    "rate", [rate for rate in rates() if rate.nibbles <= 3], ids=lambda rate: str(rate.widths)
)
def test_the_trellis_finds_the_best_of_all_codes(isa, rng, rate):
    repeats = 3 // rate.nibbles
    values = rng.normal(size=(8, repeats * rate.coordinates)).astype(np.float32)
    all_codes = np.array(list(itertools.product(range(16), repeat=repeats * rate.nibbles)))
    all_points = rebuilt(rate.widths * repeats, np.tile(rate.levels, (repeats, 1, 1)), all_codes)
    least = true_distances(values, all_points).min(axis=1) ** 2
    np.testing.assert_allclose((trellis_errors(rate, values, repeats) ** 2).sum(axis=1), least, atol=1e-4)


@pytest.mark.parametrize("rate", rates(), ids=lambda rate: str(rate.widths))
def test_each_rate_errs_as_its_table_says(rng, rate):
    values = rng.normal(size=(400, 100 * rate.coordinates)).astype(np.float32)
    # Values beyond the last level give the squared errors of 8 bits a long tail, so take many of them.
    errors = trellis_errors(rate, values, 100)[:, rate.coordinates :] ** 2
    assert abs(errors.mean() - rate.distortion) < 5 * errors.std() / errors.size**0.5 + 0.02 * rate.distortion
    assert rate.distortion > 4.0**-rate.bits  # Shannon's bound
    best_alone = {1: 0.3634, 2: 0.1175, 3: 0.03454, 4: 0.009497}  # by Lloyd and Max
    assert errors.mean() < 0.9 * best_alone.get(rate.bits, np.inf)


@pytest.mark.parametrize("nibbles", [1, 2, 5, 11])
def test_no_allocation_is_better(nibbles):
    importances = np.array([900, 30, 9, 8, 3, 1, 0.5, 0.1, 0.1])
    choices = [(rate.coordinates, rate.nibbles, rate.distortion) for rate in rates()] + [(1, 8, 0)]

    def least(left, budget):
        fitting = [choice for choice in choices if choice[0] <= len(left) and choice[1] <= budget]
        return min(
            [
                left.sum(),
                *(share * left[:k].sum() + least(left[k:], budget - cost) for k, cost, share in fitting),
            ]
        )

    exact, runs = allocate(importances, nibbles)
    shares = [0] * exact + [run.rate.distortion for run in runs for _ in range(run.coordinates)]
    assert 8 * exact + sum(run.repeats * run.rate.nibbles for run in runs) <= nibbles
    assert importances @ (shares + [1] * (9 - len(shares))) <= least(importances, nibbles) * (1 + 1e-12)


@pytest.mark.parametrize("metric", METRICS)
def test_recall_rises_with_the_size_and_beats_plain_codes(embeddings, metric):
    X, Q = embeddings
    quantizers = [Quantizer.fit(X, size, metric) for size in (4, 8, 17, 44, 144)]
    assert [Z.code_size for Z in quantizers[:-1]] == [4, 8, 17, 44] and quantizers[-1].code_size <= 144
    recalls = [recall_of(Z, X, Q) for Z in quantizers]
    assert recalls == sorted(recalls) and recalls[-1] > 0.99
    U = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    plain = Quantizer(72, 1, center=U.mean(axis=0))
    scores = (
        -plain.inner(Q, plain.encode(U)) if metric == "inner" else plain.squared_distances(Q, plain.encode(U))
    )
    assert plain.code_size == 17 and recalls[2] > 0.15 + true_recall(Q, X, scores.argsort()[:, :10], metric)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("size", [72, 140])  # without exact axes, and with them
def test_estimates_are_near_the_truth(embeddings, metric, size):
    X, Q = embeddings
    Z = Quantizer.fit(X, size, metric)
    codes = Z.encode(X)
    U, V = (A / np.linalg.norm(A, axis=1, keepdims=True) if metric == "cosine" else A for A in (X, Q))
    pairs = (
        (Z.decode(codes), U),
        (Z.inner(Q, codes), V @ U.T),
        (Z.squared_distances(Q, codes), true_distances(V, U) ** 2),
    )
    for estimates, truth in pairs:
        assert estimates.dtype == np.float32
        assert np.linalg.norm(estimates - truth) < 0.03 * np.linalg.norm(truth)  # 6 bits err by 0.027
    if metric != "cosine":
        np.testing.assert_allclose(Z.inner(Q, codes), Q @ Z.decode(codes).T, atol=1e-4)


def with_column(X, values):
    return np.column_stack([values, X[:, 1:]])


AWKWARD = {
    "a constant column": lambda X, rng: with_column(X, np.full(len(X), 7.0)),
    "dates": lambda X, rng: with_column(X, 1.7e9 + 1e8 * rng.random(len(X))),
    "three dates": lambda X, rng: with_column(X, 1.7e9 + 1e8 * rng.integers(0, 3, len(X))),
    "three dates in float32": lambda X, rng: with_column(X, 1e8 * rng.integers(17, 20, len(X))).astype("f"),
    "rows of zeros": lambda X, rng: X * (rng.random((len(X), 1)) > 0.3),
    "outliers": lambda X, rng: X * np.where(rng.random((len(X), 1)) < 0.02, 1e8, 1),
    "a far centre": lambda X, rng: X.astype(float) + 1e9,
    "tiny": lambda X, rng: X.astype(float) * 1e-100,
    "huge": lambda X, rng: X * np.float32(1e30),
    "a low rank": lambda X, rng: X[:, :3] @ rng.normal(size=(3, 72)),
    "equal rows": lambda X, rng: np.ones_like(X),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_rows_are_ordinary_input(embeddings, rng, kind):
    points = AWKWARD[kind](np.vstack(embeddings), rng)
    X, Q = points[:1500], points[1500:]
    usual = recall_of(Quantizer.fit(embeddings[0], 36), *embeddings)
    # 4 bytes more hold a date. A recall of 1000 neighbours has a standard error under 0.012.
    assert recall_of(Quantizer.fit(X, 40), X, Q) > usual - 0.05


def test_rows_of_zeros_are_at_right_angles_to_all(embeddings):
    X, Q = embeddings
    Z = Quantizer.fit(X * (np.arange(1500) % 10 > 0)[:, None], 72, "cosine")
    assert np.abs(Z.inner(Q, Z.encode(np.zeros(72)))).max() < 0.03
    assert np.abs(Z.inner(np.zeros(72), Z.encode(X))).max() < 0.03


def test_decoding_keeps_the_digits_beside_a_far_centre(embeddings):
    X = embeddings[0].astype(float) + 1e9
    Z = Quantizer.fit(X, 72)
    assert np.abs(Z.decode(Z.encode(X)) - X).mean() < 0.01


def test_sorted_rows_are_sampled_throughout(rng):
    X = rng.normal(size=(20_000, 16)).astype(np.float32)
    X[:15_000, 8:] = X[15_000:, :8] = 0
    Z = Quantizer.fit(X, 16)
    assert np.linalg.norm(Z.decode(Z.encode(X))[-100:] - X[-100:]) < 0.05 * np.linalg.norm(X[-100:])


def test_fewer_rows_than_columns_still_code_every_direction(rng):
    X, later = rng.normal(size=(2, 40, 100))
    Z = Quantizer.fit(X, 100)
    assert np.linalg.norm(Z.decode(Z.encode(later)) - later) < 0.05 * np.linalg.norm(later)


@pytest.mark.parametrize("metric", METRICS)
def test_a_code_depends_on_its_row_alone(rng, tmp_path, metric):
    X = rng.integers(0, 100, (900, 70))
    np.save(tmp_path / "x.npy", X.astype(np.float32))
    Z = Quantizer.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), 30, metric, threads=1)
    assert Quantizer.fit(scipy.sparse.coo_array(X.astype(np.float32)), 30, metric, threads=3) == Z
    codes = Z.encode(X.astype(np.float32), threads=3)
    for same in (X, X.astype(np.uint8), X.astype(">f8"), np.asfortranarray(X), scipy.sparse.coo_array(X)):
        np.testing.assert_array_equal(Z.encode(same, threads=1), codes)
    np.testing.assert_array_equal([Z.encode(row) for row in X[:7]], codes[:7])


@pytest.mark.slow
def test_dask_arrays_are_read_by_chunks(embeddings):
    da = pytest.importorskip("dask.array")
    X, Q = embeddings
    chunked, Z = da.from_array(X, chunks=(400, 30)), Quantizer.fit(X, 20)
    assert Quantizer.fit(chunked, 20) == Quantizer.fit(chunked[chunked[:, 0] < 99], 20) == Z
    np.testing.assert_array_equal(codes := Z.encode(chunked), Z.encode(X))
    np.testing.assert_array_equal(Z.nearest(Q, codes, 3, rows=chunked), Z.nearest(Q, codes, 3, rows=X))
    with pytest.raises(ValueError, match="in row 900, column 0"):
        Z.encode(da.where(np.arange(1500)[:, None] == 900, np.nan, chunked))


@pytest.mark.parametrize("fitted", [False, True])
def test_leading_axes(embeddings, fitted):
    X = embeddings[0][:60]
    Z = Quantizer.fit(X, 20) if fitted else Quantizer(72, 2)
    codes = Z.encode(X.reshape(3, 20, 72))
    np.testing.assert_array_equal(codes, Z.encode(X).reshape(3, 20, -1))
    np.testing.assert_array_equal(Z.decode(codes), Z.decode(Z.encode(X)).reshape(3, 20, 72))
    assert Z.inner(X.reshape(2, 30, 72), codes).shape == (2, 30, 3, 20)
    assert Z.nearest(X.reshape(2, 30, 72), codes[0], 4)[1].shape == (2, 30, 4)
    assert Z.decode(Z.encode(np.empty((2, 0, 72)))).shape == (2, 0, 72)
    with pytest.raises(ValueError, match=r"\(2, 1, 0\)"):
        Z.encode(np.where(np.arange(60)[:, None] == 41, np.nan, X).reshape(3, 20, 72))


@pytest.mark.parametrize("size", [8, 40])
def test_rows_far_from_the_fitted_ones_get_a_warning(embeddings, size):
    X, Q = embeddings
    Z = Quantizer.fit(X, size)
    Z.encode(Q), Z.encode(Q[0]), Z.encode(Q * np.where(np.arange(100) < 5, 1e6, 1)[:, None])
    for later in (Q + 1, Q * 3, Q[:, ::-1]):
        with pytest.warns(DriftWarning, match="of 100 rows lie far .* fit again"):
            Z.encode(later)


def test_saving_and_pickling(embeddings, tmp_path):
    X, path = embeddings[0], tmp_path / "z.json"
    Z = Quantizer.fit(X, 130, "cosine", seed=None)
    Z.save(path)
    for same in (Quantizer.load(path), pickle.loads(pickle.dumps(Z))):
        assert same == Z != Quantizer.fit(X, 130, "cosine") and hash(same) == hash(Z)
        np.testing.assert_array_equal(same.encode(X), Z.encode(X))
    assert (json.loads(path.read_text())["version"], Z.bits, Z.metric) == (2, None, "cosine")


def test_each_kind_of_file_names_its_reader(rng, tmp_path):
    Quantizer(8).save(tmp_path / "plain")
    Quantizer.fit(rng.normal(size=(32, 6000)), 8).save(tmp_path / "longer than any map")
    for name in ("plain", "longer than any map"):
        with pytest.raises(ValueError, match=r"not a saved map but a quantizer, which fjlt\.Quantizer\.load"):
            fjlt.load(tmp_path / name)
    fjlt.plan(100, 10).save(tmp_path / "map")
    with pytest.raises(ValueError, match=r"but a map, which fjlt\.load"):
        Quantizer.load(tmp_path / "map")


def test_absurd_files_under_a_valid_checksum_are_refused(embeddings, tmp_path):
    good, path = Quantizer.fit(embeddings[0], 20)._codec.description(), tmp_path / "z.json"
    arrays = ["center", "axes", "widths", "levels", "gains", "deviations", "reaches"]
    changes = [{name: value} for name in good for value in (None, [1], "?")]
    changes += [{name: base64.b64encode(base64.b64decode(good[name])[:-8]).decode()} for name in arrays]
    changes += [{"unit": 0.0}, {"metric": "hamming"}, {"more": 1}, {"center": ""}]
    changes.append({"widths": base64.b64encode(np.array([-1, 2**62], "<i8").tobytes()).decode()})
    for change in changes:
        write_description(path, "fjlt-quantizer", 2, good | change)
        with pytest.raises(ValueError, match="does not describe a quantizer"):
            Quantizer.load(path)


def test_bad_requests(embeddings):
    X = embeddings[0]
    Z, with_nan = Quantizer.fit(X, 20), np.where(np.arange(1500)[:, None] == 1234, np.nan, X)
    codes = Z.encode(X)
    for call, message in [
        (lambda: Quantizer.fit(X, 3), "give at least 4"),
        (lambda: Quantizer.fit(X, 145), "beyond any use.* at most 144"),
        (lambda: Quantizer.fit(X, 20.5), "integer"),
        (lambda: Quantizer.fit(X[:31], 20), "31 rows.* at least 32.* plain codes"),
        (lambda: Quantizer.fit(X[0], 20), "two dimensions"),
        (lambda: Quantizer.fit(X * 1j, 20), "complex"),
        (lambda: Quantizer.fit(X, 20, "dot"), "called 'inner'"),
        (lambda: Quantizer.fit(with_nan, 20), "NaN or infinity in row 1234"),
        (lambda: Z.encode(with_nan), "NaN or infinity in row 1234"),
        (lambda: Quantizer.fit(X, 20, "cosine").encode(with_nan), "NaN or infinity in row 1234"),
        (lambda: Z.encode(X[:2] * [[1], [1e60]]), "row 1 of X .* beyond any code"),
        (lambda: Z.decode(codes[:, 1:]), "20 bytes .* the quantizer that encoded them"),
        (lambda: Z.error_bound(codes), "no error bound.* fjlt.compare"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
