"""The bindings check sizes and indices themselves, whatever Python lets through."""

import ast
import functools
import importlib.resources
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fjlt.base.runtime import core

HUGE = 2**63 - 1
EXTREMES = [-HUGE - 1, -1, 0, 2**32, 2**62, HUGE]


def words(*items):
    return np.array(items, np.uint32)


def signs(count):
    return np.zeros(count // 8, np.uint8)


def hadamard(offset=0, size=32, count=64):
    return core().Hadamard(offset, size, signs(count), 1.0)


def matrix(starts=(0, 1, 2), columns=(0, 31), weights=2):
    return core().SparseMatrix(np.array(starts, np.int64), words(*columns), np.ones(weights, np.float32))


def stage(inputs=64, block=32, outputs=2, steps=(), reducer=None):
    return core().Stage(inputs, block, outputs, steps, reducer or core().Sample(words(0, 31), words(0, 1)))


def program(*stages):
    return core().Program(stages, 1.0)


# Each makes the stages of a program: valid with its first argument, and not with any of the others.
STAGES = {
    "inputs": (lambda n: [stage(inputs=n)], 64, 0, -1, HUGE),
    "block": (lambda n: [stage(block=n)], 32, 31, 0, -32, 2**33),
    "outputs": (lambda n: [stage(outputs=n)], 2, 1, 3, 0, -2, HUGE),
    "number of stages": (lambda n: [stage()] * n, 1, 0, 2),
    "Hadamard size": (lambda n: [stage(steps=[hadamard(size=n)])], 32, 24, 64, 0, -32, 2**62),
    "Hadamard offset": (lambda n: [stage(steps=[hadamard(n, 16)])], 16, 17, -1, HUGE),
    "Hadamard signs": (lambda n: [stage(steps=[hadamard(count=n)])], 64, 56),
    "rotations": (lambda n: [stage(steps=[core().Givens(np.ones(n), np.ones(n))])], 16, 17),
    "sines": (lambda n: [stage(steps=[core().Givens(np.ones(4), np.ones(n))])], 4, 3, 5),
    "fold length": (lambda n: [stage(outputs=n, reducer=core().Fold(signs(64), words()))], 16, 24, 64),
    "fold signs": (lambda n: [stage(reducer=core().Fold(signs(n), words()))], 64, 56, 0),
    "fold order": (
        lambda order: [stage(outputs=16, reducer=core().Fold(signs(64), words(*order)))],
        *([1, 0, 0, 1], [1, 0, 0, 2], [1, 0, 0], [1, 1, 0, 1], [1, 0, 0, 2**32 - 1]),
    ),
    "sampled row": (lambda n: [stage(reducer=core().Sample(words(0, n), words(0, 0)))], 31, 32, 2**32 - 1),
    "sampled blocks": (lambda n: [stage(reducer=core().Sample(words(0, 1), words(*[0] * n)))], 2, 1, 3),
    "matrix rows": (
        lambda starts: [stage(32, reducer=matrix(starts))],
        *([0, 1, 2], [0, 3, 2], [0, -1, 2], [-1, 1, 2], [0, 1, 3], [0, 2], []),
    ),
    "matrix column": (lambda n: [stage(32, reducer=matrix(columns=(0, n)))], 31, 32, 2**32 - 1),
    "matrix weights": (lambda n: [stage(32, reducer=matrix(weights=n))], 2, 1, 3),
    "bands": (
        lambda starts: [stage(reducer=core().HashedSigns(0, words(*starts)))],
        *([0, 1, 2], [0, 2, 2], [0, 3, 2], [1, 2], [0, 3], [0], []),
    ),
}


@pytest.mark.parametrize("name", STAGES)
def test_a_program_refuses_parts_that_do_not_fit(name):
    make, valid, *invalid = STAGES[name]
    assert isinstance(program(*make(valid)), core().Program)
    for argument in invalid:
        with pytest.raises(ValueError):
            program(*make(argument))


@pytest.mark.parametrize(
    "wrong",
    [
        {"x": np.ones((3, 65))},
        {"x": np.ones((4, 64))},
        {"x": np.ones(64)},
        {"x": np.ones(())},
        {"x": np.ones((3, 64), complex)},
        {"x": np.ones((3, 64), ">f8")},
        {"x": np.ones((3, 64), object)},
        {"x": None},
        {"out": np.zeros((3, 1))},
        {"out": np.zeros((3, 3))},
        {"out": np.zeros((3, 2), np.float16)},
        {"out": np.zeros((3, 2), np.int64)},
        {"out": np.broadcast_to(0.0, (3, 2))},
        {"transposed": True},
        *({"axis": axis} for axis in (-1, 0, 2, 64)),
        *({"first": first} for first in (1, -1, HUGE, -HUGE - 1)),
        *({"threads": threads} for threads in (0, -1, 2**40)),
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_run_dense_refuses(wrong):
    valid = {
        "x": np.ones((3, 64)),
        "out": np.zeros((3, 2)),
        "axis": 1,
        "transposed": False,
        "first": 0,
        "threads": 1,
    }
    with pytest.raises((ValueError, TypeError)):
        program(stage()).run_dense(*(valid | wrong).values())
    assert not (valid | wrong)["out"].any()
    assert program(stage()).run_dense(*valid.values())


@given(st.data(), st.booleans(), st.booleans())
def test_run_sparse_refuses_exactly_the_damaged_matrices(data, hashed, transposed):
    length, outputs = (2, 64) if transposed else (64, 2)
    arrays = {"starts": np.array([0, 2, 2, 3]), "columns": np.array([0, length - 1, 1])}
    damaged = arrays[data.draw(st.sampled_from(list(arrays)))]
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(
        st.sampled_from([*EXTREMES, 1, 2, 3, 4, length])
    )
    starts, columns = (array.tolist() for array in arrays.values())
    rows = [columns[starts[row] : starts[row + 1]] for row in range(3)]
    valid = [0, *starts, 3] == sorted([0, *starts, 3]) and all(
        [0, *row, length - 1] == sorted([0, *row, length - 1]) for row in rows
    )
    run = program(stage(reducer=core().HashedSigns(0, words(0, 2)) if hashed else None)).run_sparse
    arguments = (*arrays.values(), np.ones(3), length, np.empty((3, outputs)), transposed, 0, 2)
    if valid:
        assert run(*arguments)
    else:
        with pytest.raises(ValueError, match="damaged"):
            run(*arguments)


@pytest.mark.parametrize(
    "wrong",
    [
        {"starts": np.array([], np.int64)},
        {"values": np.ones(1)},
        *({"length": length} for length in (65, 3, -1, HUGE)),
        *({"out": np.zeros(shape)} for shape in [(1, 2), (3, 2), (2, 3), 2, (), (2, 2, 1)]),
        {"out": np.zeros((2, 2), np.int64)},
        *({"first": first} for first in (1, -1, HUGE)),
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_run_sparse_refuses(wrong):
    valid = {"starts": np.array([0, 1, 2]), "columns": np.array([63, 5]), "values": np.ones(2), "length": 64}
    valid |= {"out": np.zeros((2, 2)), "transposed": False, "first": 0, "threads": 1}
    assert program(stage()).run_sparse(*valid.values())
    with pytest.raises((ValueError, TypeError)):
        program(stage()).run_sparse(*(valid | wrong).values())


@pytest.mark.parametrize(
    ("x", "out", "axis"),
    [
        (np.ones(6), np.zeros(6), 0),
        (np.ones(0), np.zeros(0), 0),
        (np.ones(()), np.zeros(()), 0),
        (np.ones(8), np.zeros(4), 0),
        (np.ones((3, 8)), np.zeros((2, 8)), 1),
        (np.ones((1, 8)), np.zeros(8), 0),
        (np.ones(8), np.zeros(8), 1),
        (np.ones(8), np.zeros(8), -2),
        (np.ones(8), np.zeros(8, np.float32), 0),
        (np.ones(8), np.zeros(65, np.uint8)[1:].view(float), 0),
    ],
)
def test_walsh_declines_and_writes_nothing(x, out, axis):
    assert core().try_walsh(x, out, axis, 0.5, 1) is False
    assert not out.any()


@pytest.mark.parametrize(
    ("rows", "out"),
    [
        (np.ones((2, 8), "e"), np.zeros((2, 3), "f")),
        (np.ones((3, 8), "e"), np.zeros((2, 4), "f")),
        (np.ones((2, 7), "e"), np.zeros((2, 4), "f")),
        (np.ones(8, "e"), np.zeros((1, 4), "f")),
        (np.ones((2, 8), "e"), np.zeros((2, 4))),
        (np.ones((2, 8), "f"), np.zeros((2, 4), "f")),
        (np.ones(33, np.uint8)[1:].view("e").reshape(2, 8), np.zeros((2, 4), "f")),
        ((shared := np.zeros((2, 4), "f")).view("e"), shared),
    ],
)
def test_widening_product_refuses_and_writes_nothing(rows, out):
    with pytest.raises(ValueError):
        core().widening_product(rows, np.ones((8, 4), "f"), out, 1)
    assert not out.any()


@pytest.mark.parametrize("count", [2, 63, 64, 333])
def test_all_finite_sees_every_place(isa, count):
    assert core().all_finite(np.ones(count, np.float32), 1)
    for spoilt in np.diag(np.full(count, np.inf, np.float32)):
        assert not core().all_finite(spoilt, 1)


def application_calls():
    """Valid arguments for each kernel of least squares and neighbour search: 2 queries, 16 points, d = 4."""
    picks = [np.zeros((2, 3), np.int32), np.ones(2, np.int64)]
    results = [np.full((2, 5), np.inf), np.zeros((2, 5), np.int64), 1]
    pairs = functools.partial(np.ones, dtype=np.uint32)

    def csr(rows):
        return np.arange(rows + 1), np.zeros(rows, np.int64), np.ones(rows), 4, np.ones(rows)

    def dense(rows):
        return np.ones((rows, 4)), np.ones(rows), np.ones(rows)

    bits = [np.zeros((2, 32), np.uint8), np.zeros((2, 32, 64), np.uint8), 70]
    listed = [np.zeros(3, np.int64), np.zeros(3, np.int64), 1.0, np.empty(3), 1]
    return {
        "normal_product": [*map(np.ones, [(16, 4), (2, 4), (2, 16), 2, (3, 2, 5)]), 1],
        "score_points": [pairs((1, 4, 16)), pairs((2, 4)), False, np.ones((2, 16), np.float32), 1],
        "pick_lowest": [np.zeros((2, 16)), 16, np.ones(16), np.ones(2), *picks, 1],
        "rerank": ["cosine", dense(2), dense(16), *picks, 0, *results],
        "rerank sparse": ["cosine", csr(2), csr(16), *picks, 0, *results],
        "scan_rows": ["manhattan", dense(2), dense(16), 0, None, *results],
        "scan_bits": ["jaccard", *bits, 0, None, *results],
        "pair_values": ["inner", dense(2), dense(16), *listed],
    }


# (argument, axis) whose size no other argument fixes: the parts of a sum, and the room for picks.
FREE_SIZES = {"normal_product": (4, 0), "pick_lowest": (4, 1), "rerank": (3, 1), "rerank sparse": (3, 1)}


def cut_short(argument):
    """Each axis with the argument shortened along it. In a tuple of arrays, one array at a time is."""
    if isinstance(argument, tuple):
        for at, item in enumerate(argument):
            yield from ((None, (*argument[:at], short, *argument[at + 1 :])) for _, short in cut_short(item))
    else:
        yield from ((axis, np.delete(argument, -1, axis).copy()) for axis in range(np.ndim(argument)))


@pytest.mark.parametrize("name", application_calls())
def test_an_application_kernel_refuses_any_array_cut_short(name):
    kernel, valid = getattr(core(), name.split()[0]), application_calls()[name]
    kernel(*valid)
    for at, argument in enumerate(valid):
        for axis, short in cut_short(argument):
            if (at, axis) != FREE_SIZES.get(name):
                with pytest.raises(ValueError):
                    kernel(*valid[:at], short, *valid[at + 1 :])


@pytest.mark.parametrize(
    ("name", "at"), [("rerank", 3), ("rerank", 4), *(("rerank sparse", at) for at in (1, 2, 3, 4))]
)
@pytest.mark.parametrize("index", [-1, 17, 2**31 - 1])
def test_ranking_refuses_picks_counts_and_row_pointers_out_of_range(name, at, index):
    arguments = application_calls()[name]
    (arguments[at][0] if isinstance(arguments[at], tuple) else arguments[at]).flat[0] = index
    with pytest.raises(ValueError, match="out of"):
        core().rerank(*arguments)


@pytest.mark.parametrize(
    ("at", "wrong"),
    [(0, "hamming"), (0, "l7"), (1, application_calls()["rerank sparse"][1]), (1, np.ones((2, 4))), (1, ())],
)
def test_ranking_refuses_rows_that_do_not_suit_the_kernel_or_each_other(at, wrong):
    arguments = application_calls()["rerank"]
    arguments[at] = wrong
    with pytest.raises(ValueError):
        core().rerank(*arguments)


def declared(body):
    """Each function's number of parameters, and the same for each class's methods."""
    return {
        node.name: declared(node.body)
        if isinstance(node, ast.ClassDef)
        else len(node.args.posonlyargs + node.args.args)
        for node in body
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
    }


def built(namespace):
    found = {}
    for name, item in vars(namespace).items():
        if isinstance(item, type):
            found[name] = built(item)
        elif overloads := getattr(item, "__nb_signature__", None):
            (found[name],) = {len(re.findall(r"\(self\b|\w+: ", text)) for text, *_ in overloads}
    return found


def test_the_stub_matches_the_module(isa):
    stub = (importlib.resources.files("fjlt") / "_core.pyi").read_text()
    assert declared(ast.parse(stub).body)["Core"] == built(core())
