"""The trimmed FJLT is `ailon-chazelle` itself, bit for bit."""

import numpy as np
import pytest
import scipy.sparse

import fjlt
from fjlt.engine import executor
from fjlt.engine.trimming import trimmed


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize(("d", "k", "n"), [(8192, 3, 10), (20_000, 20, 10), (70_001, 3, 10**6)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_trimming_changes_no_bit(rng, monkeypatch, d, k, n, dtype):
    X, y = rng.normal(size=(9, d)).astype(dtype), rng.normal(size=k).astype(dtype)
    X[0], X[1, 5:] = 0, 0
    X[2, 2048:12_288] = 0  # whole blocks, which sparse rows skip

    def results():
        T = fjlt.plan(d, k, "ailon-chazelle", n=n)
        batches = [X, X[3], np.asfortranarray(X), scipy.sparse.csr_array(X[:3])]
        images = [*map(T.apply, batches), T.apply_piece(X[:, 3000:], 3000), T.adjoint(y)]
        return T.stages, [image.tobytes() for image in images]

    (stage,), with_trimming = results()
    assert trimmed(stage)[0].block < stage.block
    monkeypatch.setattr(executor, "trimmed", lambda stage: None)
    assert results()[1] == with_trimming


def test_the_block_follows_k_and_not_d():
    blocks = {trimmed(fjlt.plan(2**bits, 4, "ailon-chazelle").stages[0])[0].block for bits in (16, 19, 22)}
    assert blocks == {16384}


@pytest.mark.parametrize(("method", "d", "k"), [("ailon-chazelle", 4096, 64), ("srht", 2**18, 4)])
def test_other_stages_are_left_whole(method, d, k):
    assert trimmed(fjlt.plan(d, k, method).stages[0]) is None


@pytest.mark.parametrize("d", [300, 70_000])
def test_a_nan_is_found_though_p_skips_most_rows(d):
    x = np.zeros((2, d))
    x[1, d - 1] = np.nan
    for density in (None, 1e-12):  # the second leaves P empty
        with pytest.raises(ValueError, match=rf"\b1\b.*\b{d - 1}\b"):
            fjlt.plan(d, 3, "ailon-chazelle", density=density).apply(x)
