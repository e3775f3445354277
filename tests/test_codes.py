import functools
import itertools
import operator

import numpy as np
import pytest
from formulas import rows_of_hadamard

from fjlt.codes import dual_bch


def is_four_wise_independent(rows, length):
    """Exhaustively: any four rows show each pattern of signs equally often."""
    bits = (rows_of_hadamard(length, rows) > 0).astype(int)
    size = min(4, len(rows))
    return all(
        np.all(np.bincount(2 ** np.arange(size) @ bits[list(chosen)]) == length >> size)
        for chosen in itertools.combinations(range(len(rows)), size)
    )


@pytest.mark.parametrize("k", [1, 2, 3, 4, 7, 15, 20])
def test_small_codes_are_four_wise_independent(k):
    assert is_four_wise_independent(*dual_bch(k))


def test_the_first_rows_of_a_hadamard_matrix_are_not():
    assert not is_four_wise_independent(np.arange(1, 8), 64)


@pytest.mark.parametrize("bits", range(2, 11))
def test_no_four_indices_xor_to_zero(bits):
    rows, length = dual_bch(2**bits - 1)
    assert length == 4**bits and rows.max() < length
    with_zero = np.append(rows, 0)
    sums = functools.reduce(operator.xor, with_zero[np.array(np.triu_indices(len(with_zero), 1))])
    assert len(np.unique(sums)) == len(sums) and sums.all()


def test_the_norm_bound(rng):
    rows, d = dual_bch(31)
    B = rows_of_hadamard(d, rows) * np.sqrt(d / 31)
    y = np.vstack([rng.normal(size=(200, 31)), B.T[:200]])
    assert np.all(np.linalg.norm(y @ B, 4, axis=1) <= (3 * d) ** 0.25 / 31**0.5 * np.linalg.norm(y, axis=1))
