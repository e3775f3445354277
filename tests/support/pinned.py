"""The input of the known answers in tests/frozen, and the digest of a map's result."""

import hashlib

import numpy as np


def points(count, d):
    """Small integers that depend on no generator."""
    index = np.arange(count * d).reshape(count, d)
    return ((index * index + 7 * index) % 1009 % 23 - 11).astype(np.float32)


def digest(T):
    return hashlib.sha256(T.apply(points(3, T.shape[1])).tobytes()).hexdigest()[:16]
