"""Each construction as a product of plain matrices. It shares only the random streams with the library."""

import functools
import math

import numpy as np
import scipy.linalg

from fjlt.codes import dual_bch
from fjlt.engine.streams import Stream


def hadamard(n):
    return scipy.linalg.hadamard(n) / math.sqrt(n)


def butterflies(x):
    """The orthogonal Hadamard transform of the last axis, for lengths too great for a matrix."""
    y, length, done = np.asarray(x, np.result_type(x, float)), x.shape[-1], 1
    while done < length:  # H is a Kronecker product of small ones
        size = min(16, length // done)
        factor = scipy.linalg.hadamard(size, y.dtype)
        y = y.reshape(-1, size) @ factor if done == 1 else factor @ y.reshape(-1, size, done)
        done *= size
    return y.reshape(x.shape) / math.sqrt(length)


def times_blocks(matrix, size):
    """The matrix times a block-diagonal Hadamard matrix."""
    return butterflies(matrix.reshape(len(matrix), -1, size)).reshape(matrix.shape)


def rows_of_hadamard(n, rows):
    return butterflies(np.arange(n) == np.asarray(rows)[:, None])


def power_of_two(n):
    return 2 ** math.ceil(math.log2(n))


def gain(k, norm):
    """For a matrix whose outputs are about N(0, |x|²)."""
    return 1 / math.sqrt(k) if norm == "l2" else math.sqrt(math.pi / 2) / k


def block(d, k, norm, stream, rounds=1):
    b = min(max(1024, power_of_two(4 * k)), max(512, power_of_two(d)))
    blocks = math.ceil(d / b)
    folded = np.tile(rows_of_hadamard(b, (stream / "rows").subset(b, k)), blocks)
    folded *= (stream / "fold signs").signs(blocks * b)
    groups = (stream / "order").permutations(b // 16, blocks).reshape(blocks, -1) + b // 16 * np.arange(
        blocks
    )[:, None]
    permuted = folded[:, (16 * groups.reshape(-1, 1) + np.arange(16)).ravel()]
    for i in reversed(range(1, rounds)):
        permuted = times_blocks(permuted, b) * (stream / "further signs" / i).signs(blocks * b)
    matrix = times_blocks(permuted, b) * (stream / "signs").signs(blocks * b)
    return matrix[:, :d] * math.sqrt(b) * gain(k, norm)


def subspace_gain(d, k, norm):
    if norm == "l2":
        return math.sqrt(d / k)
    # The mean size of an entry of a random unit vector, by its recurrence from d - 2 to d.
    steps = np.arange(2 - d % 2, d, 2, dtype=np.longdouble)
    return 1 / (k * (1 if d % 2 else 2 / math.pi) * float(np.prod(steps / (steps + 1))))


def orthogonal(d, k, norm, stream):
    vectors = (stream / "entries").normal(d * k).reshape(d, k).T.copy()
    for i, vector in enumerate(vectors):
        for _ in range(2):
            vector -= vectors[:i] @ vector @ vectors[:i]
        vector /= np.linalg.norm(vector)
    return vectors * subspace_gain(d, k, norm)


def rotation(d, k, norm, stream):
    if d <= 64:
        return orthogonal(d, k, norm, stream)
    p, matrix = 2 ** int(math.log2(d)), np.eye(d)
    for part in (stream / i for i in range(2)):
        matrix[:p] = hadamard(p) * (part / "first signs").signs(p) @ matrix[:p]
        matrix[-p:] = hadamard(p) * (part / "last signs").signs(p) @ matrix[-p:]
        for i, angle in enumerate(2 * math.pi * (part / "angles").uniform(d // 2)):
            pair, cosine, sine = [i, d - d // 2 + i], math.cos(angle), math.sin(angle)
            matrix[pair] = np.array([[cosine, -sine], [sine, cosine]]) @ matrix[pair]
        matrix = matrix[(part / "order").permutations(d)]
    return matrix[:k] * subspace_gain(d, k, norm)


def ailon_liberty(d, k, norm, stream, rounds, block):
    (rows, f), length = dual_bch(k), math.ceil(d / block) * block
    matrix = np.tile(rows_of_hadamard(f, rows), length // f) * (stream / "fold signs").signs(length)
    for i in reversed(range(rounds)):
        matrix = times_blocks(matrix, block) * (stream / "signs" / i).signs(length)
    return matrix[:, :d] * math.sqrt(f) * gain(k, norm)


def scattered(shape, positions, values):
    matrix = np.zeros(shape)
    matrix.flat[positions] = values
    return matrix


def ailon_chazelle(d, k, norm, stream, density):
    n = power_of_two(d)
    positions = (stream / "positions").successes(k * n, density)
    p = scattered((k, n), positions, (stream / "entries").normal(len(positions)).astype(np.float32))
    return (butterflies(p) * (stream / "signs").signs(n))[:, :d] / math.sqrt(density) * gain(k, norm)


def bamberger_krahmer(d, k, norm, stream, inner, strassen):
    n, entries = power_of_two(d), stream / "entries"
    g = (entries.signs if norm == "l2" else entries.normal)(inner * k).reshape(inner, k).T
    sampled = np.zeros((k, n))
    np.add.at(sampled.T, np.arange(n) if inner == n else (stream / "rows").below(n, inner), g.T)
    return (butterflies(sampled) * (stream / "signs").signs(n))[:, :d] * math.sqrt(n / inner) * gain(k, norm)


def srht(d, k, norm, stream, replace, rounds):
    n = power_of_two(d)
    matrix = np.arange(n) == ((stream / "rows").below if replace else (stream / "rows").subset)(n, k)[:, None]
    for i in reversed(range(rounds)):
        matrix = butterflies(matrix) * (stream / "signs" / i).signs(n)
    return matrix[:, :d] * math.sqrt(n / k)


def srft(d, k, norm, stream):
    angles = 2 * np.pi / d * (np.outer((stream / "rows").subset(d, k), np.arange(d)) % d)
    return (np.cos(angles) + np.sin(angles)) * (stream / "signs").signs(d) / math.sqrt(k)


def circulant(d, k, norm, stream):
    phases = np.exp(2j * np.pi * (stream / "phases").uniform(d // 2 + 1))
    for i in [0] if d % 2 else [0, -1]:
        phases[i] = np.sign(phases[i].real)
    matrix = np.fft.irfft(phases, d)[((stream / "rows").subset(d, k)[:, None] - np.arange(d)) % d]
    return matrix * (stream / "signs").signs(d) * math.sqrt(d / k)


def lean_walsh(d, k, norm, stream):
    levels = math.ceil(math.log2(d) / 2)
    lean = functools.reduce(np.kron, [scipy.linalg.hadamard(4)[1:] / math.sqrt(3)] * levels, np.ones((1, 1)))
    return block(3**levels, k, norm, stream / "outer") @ lean[:, :d] * (stream / "signs").signs(d)


def splitmix64(key, counters):
    z = np.uint64(key) + (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


def sparse(d, k, norm, stream, nonzeros):
    hashes = splitmix64((stream / "hash").words(1)[0], np.arange(d * math.ceil(nonzeros / 2)))
    halves, matrix = hashes.view(np.uint32).reshape(d, -1).astype(np.int64), np.zeros((k, d))
    for band in range(nonzeros):
        start, end, bits = band * k // nonzeros, (band + 1) * k // nonzeros, halves[:, band]
        matrix[start + (bits // 2 * (end - start) >> 31), np.arange(d)] = 1 - 2 * (bits % 2)
    return matrix / math.sqrt(nonzeros)


def gaussian(d, k, norm, stream):
    return (stream / "entries").normal(d * k).reshape(d, k).T * gain(k, norm)


def rademacher(d, k, norm, stream):
    return (stream / "entries").signs(d * k).reshape(d, k).T / math.sqrt(k)


def achlioptas(d, k, norm, stream, density):
    if density < 1 / 32:
        positions = (stream / "positions").successes(k * d, density)
        return scattered((k, d), positions, (stream / "entries").signs(len(positions))) / math.sqrt(
            k * density
        )
    present = density > (stream / "positions").uniform(d * k).reshape(d, k).T
    return rademacher(d, k, norm, stream) * present / math.sqrt(density)


def matrix_of(transform):
    k, d = transform.shape
    stream = Stream(f"{transform.seed}/{transform.method}/{d}/{k}")
    return globals()[transform.method.replace("-", "_")](d, k, transform.norm, stream, **transform.options)
