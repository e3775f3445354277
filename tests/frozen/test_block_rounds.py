"""The known answers of `block` with further rounds, which leave the default as it was."""

import pickle

import pytest
from pinned import digest

import fjlt


@pytest.mark.parametrize(
    ("d", "k", "norm", "rounds", "bits"),
    [
        (5000, 300, "l2", 2, "33ec2046e76f6ea8"),
        (300, 20, "l1", 2, "013c6ee161e12169"),
        (2049, 64, "l2", 3, "234620d3e787273d"),
    ],
)
def test_known_answers(isa, d, k, norm, rounds, bits):
    T = fjlt.plan(d, k, "block", norm, seed=7, rounds=rounds)
    assert (T.options, digest(T)) == ({"rounds": rounds}, bits)


def test_one_round_is_the_default_and_is_not_recorded():
    T, default = fjlt.plan(5000, 300, "block", seed=7, rounds=1), fjlt.plan(5000, 300, seed=7)
    assert T.options == {}
    assert (T, repr(T), pickle.dumps(T), digest(T)) == (
        default,
        repr(default),
        pickle.dumps(default),
        digest(default),
    )
