"""The advice in each message about a map or its k leads to a right result."""

import re

import numpy as np
import pytest

import fjlt

X = np.random.default_rng(0).normal(size=(20, 1024))


def message_of(function, *arguments, **keywords):
    with pytest.raises((ValueError, TypeError)) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


def offered_method(message):
    return re.findall(r"method='([\w-]+)'", message)[-1]


def worst(T):
    return fjlt.distortion(X, T.apply(X), T.norm).worst


@pytest.mark.parametrize(
    ("method", "options"),
    [("srht", {"replace": True}), ("srft", {}), ("sparse", {}), ("achlioptas", {"density": "auto"})],
)
def test_a_method_without_a_law(method, options):
    message = message_of(fjlt.min_dim, 20, 0.5, 1024, method=method, **options)
    assert all(f"without {name}" in message for name in options) and "fjlt.certify" in message
    other = offered_method(message)
    assert worst(fjlt.plan(1024, fjlt.min_dim(20, 0.5, 1024, method=other), other)) <= 0.5
    assert worst(fjlt.certify(X, 0.5, method, **options)) <= 0.5


@pytest.mark.parametrize(("method", "norm"), [("gaussian", "l2"), ("rademacher", "l2"), ("gaussian", "l1")])
@pytest.mark.parametrize("n", [5, 10, 20])
def test_an_eps_out_of_reach(n, method, norm):
    message = message_of(fjlt.min_dim, n, 0.01, 1024, norm=norm, method=method)
    offered = float(re.search(r"gives eps=([\d.]+)\. Allow that", message)[1])
    assert 1000 < fjlt.min_dim(n, offered, 1024, norm=norm, method=method) <= 1024
    assert worst(fjlt.plan(1024, fjlt.min_dim(20, 0.01, 1024, method=offered_method(message)))) <= 0.01


def test_an_eps_that_cannot_be_asked_for_is_not_offered():
    message = message_of(fjlt.min_dim, 20, 0.1, 64, method="ailon-liberty", rounds=2)
    assert "Allow" not in message and "method='auto' in l2 without rounds" in message


def test_the_eps_for_half_of_the_dimensions():
    with pytest.warns(UserWarning, match="k=512 gives") as caught:
        fjlt.project(X, eps=0.01)
    assert 500 < fjlt.project(X, eps=float(str(caught[0].message).rpartition("=")[2])).shape[1] <= 512


@pytest.mark.parametrize(
    ("k", "method", "options", "kept"),
    [
        (300, "ailon-liberty", {}, {}),
        (300, "lean-walsh", {}, {}),
        (300, "sparse", {"nonzeros": 301}, {}),
        (300, "auto", {"rounds": 2}, {"rounds": 2}),
    ],
)
def test_another_method_serves(k, method, options, kept):
    other = offered_method(message_of(fjlt.plan, 1024, k, method, **options))
    assert worst(fjlt.plan(1024, k, other, **kept)) < 0.4


def test_a_matrix_that_would_not_fit():
    T = fjlt.plan(10**7, 10**6, offered_method(message_of(fjlt.plan, 10**7, 10**6, "gaussian")))
    assert np.linalg.norm(T.apply_piece(X[0], 0)) == pytest.approx(np.linalg.norm(X[0]), rel=0.01)


def test_a_length_that_is_no_power_of_two():
    assert re.search(r"pad with zeros, or use fjlt\.rotation", message_of(fjlt.fwht, X[:, :1000]))
    for image in (fjlt.fwht(np.pad(X[:, :1000], [(0, 0), (0, 24)])), fjlt.rotation(1000).apply(X[:, :1000])):
        assert fjlt.distortion(X[:, :1000], image).worst < 1e-12
