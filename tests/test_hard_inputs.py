import numpy as np
import pytest
from scipy.linalg import hadamard, svdvals

from fjlt import hard_inputs


@pytest.mark.parametrize("d", [1, 2, 3, 4, 5, 7, 8, 63, 64, 65, 1000, 2**20, 2**40 + 1])
def test_vectors_are_named_sparse_unit_rows(d):
    names, rows = hard_inputs.vectors(d)
    assert rows.format == "csr"
    assert rows.shape == (len(set(names)), d)
    assert rows.has_canonical_format
    assert rows.indices.max() == d - 1
    assert rows.nnz < 10**4
    np.testing.assert_allclose(np.add.reduceat(rows.data**2, rows.indptr[:-1]), 1)


@pytest.mark.parametrize(("d", "count"), [(1, 5), (2, 1), (10, 64), (1000, 64)])
def test_one_hot_gives_as_many_as_asked(d, count):
    names, rows = hard_inputs.one_hot(d, count)
    assert names == tuple(f"e{j}" for j in rows.indices)
    assert len(set(names)) == min(d, count)


@pytest.mark.parametrize("d", [256, 200, 129])
def test_bit_subspaces_stay_sparse_under_hadamard(d):
    rows = hard_inputs.bit_subspaces(d).rows.toarray()
    spectra = rows @ hadamard(256)[:d]
    assert len(rows) > 20
    assert ((rows != 0).sum(axis=1) * (np.abs(spectra) > 1e-9).sum(axis=1) == 256).all()


@pytest.mark.parametrize("block", [None, 3, 16])
def test_coordinate_subspaces_fit_every_shape(block):
    for d in [*range(1, 40), 1023, 1025]:
        for r in {*range(1, min(d, 20)), d}:
            sets = hard_inputs.coordinate_subspaces(d, r, block).values()
            assert len({tuple(indices) for indices in sets}) == len(sets)
            for indices in sets:
                assert len(indices) == r
                assert (np.diff(indices, prepend=-1, append=d) > 0).all()


def test_every_family_is_there():
    sets = hard_inputs.coordinate_subspaces(10_000, 32, block=1024)
    assert {"first", "last", "stride 2", "stride 256", *(f"{m} blocks of 1024" for m in range(2, 9))} <= set(
        sets
    )
    assert set(sets["8 blocks of 1024"] % 1024) == {0, 1, 2, 3}


def test_subspaces_break_sampled_hadamard_but_not_gaussian(rng):
    d, k, r = 1024, 64, 32
    sets = hard_inputs.coordinate_subspaces(d, r).values()

    def least_singular_value(matrix):
        return min(svdvals(matrix[:, indices])[-1] for indices in sets) / np.sqrt(k)

    assert least_singular_value(hadamard(d)[rng.choice(d, k, replace=False)].astype(float)) < 1e-10
    assert least_singular_value(rng.standard_normal((k, d))) > 0.1


def test_bad_sizes():
    with pytest.raises(ValueError, match="d must"):
        hard_inputs.vectors(0)
    with pytest.raises(ValueError, match="r <= d"):
        hard_inputs.coordinate_subspaces(4, 5)
    with pytest.raises(TypeError):
        hard_inputs.two_hot(2.5)


@pytest.mark.parametrize("d", [2100, 3000, 16384, 2**40 + 1])
def test_aligned_runs_lie_in_one_group_of_separate_blocks(d):
    names, rows = hard_inputs.aligned_runs(d)
    assert len(names) == 12
    assert set(names) <= set(hard_inputs.vectors(d).names)
    for name, support in zip(names, np.split(rows.indices, rows.indptr[1:-1]), strict=True):
        runs, entries = int(name.split()[0]), int(name.split()[-1])
        assert len(set(support // 1024)) == runs
        assert (support % 1024).tolist() == [*range(entries)] * runs


def test_adjacent_ones():
    names, rows = hard_inputs.adjacent_ones(5, entries=8)
    assert names[-1] == "e32 to e39"
    np.testing.assert_allclose(rows.toarray(), np.kron(np.eye(5), np.ones((1, 8))) / np.sqrt(8))
