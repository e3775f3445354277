"""The core refuses arguments that would take it outside its arrays."""

import numpy as np
import pytest

from fjlt.base.runtime import core

NONE = np.empty(0)
DENSE = (np.ones((4, 3)), NONE, NONE)
LABELS, WEIGHTS = np.zeros(4, np.int32), np.ones(4)


def points(rows=DENSE, picks=None, origin=3):
    return rows, picks, np.zeros(origin), 1.0


def add(given=None, labels=LABELS, weights=WEIGHTS, width=3):
    core().add_to_clusters(given or points(), labels, weights, np.zeros((2, width)), 1)


def assign(count=4, rivals=1):
    results = np.empty(count, np.int32), np.empty(count), np.empty((count, rivals), np.int32)
    core().assign_to_centres(points(), np.zeros((2, 3)), *results, 2.0, 1)


def transfer(rival=1, masses=2):
    partition = LABELS.copy(), np.full((4, 1), rival, np.int32), np.zeros((2, 3)), np.ones(masses)
    core().transfer_points(points(), WEIGHTS, *partition, False, 1, 0.0, 1)


CALLS = [
    ("differ in width", lambda: add(width=4)),
    ("differ in width", lambda: add(points(origin=2))),
    ("picked row", lambda: add(points(picks=np.array([0, 1, 2, 4])))),
    ("label is out of range", lambda: add(labels=LABELS + 2)),
    ("label and a weight", lambda: add(weights=WEIGHTS[:3])),
    ("column is out of range", lambda: add(points((np.arange(5), np.arange(4), WEIGHTS, 3, NONE), origin=0))),
    ("do not match", lambda: assign(count=3)),
    ("do not match", lambda: assign(rivals=40)),
    ("label is out of range", lambda: transfer(rival=2)),
    ("does not match", lambda: transfer(masses=1)),
]


@pytest.mark.parametrize(("message", "call"), CALLS)
def test_arguments_are_checked(message, call):
    with pytest.raises(ValueError, match=message):
        call()
