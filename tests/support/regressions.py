"""The matrices that people fit, and a comparison with LAPACK on them."""

import numpy as np
import scipy.linalg
import scipy.sparse

from fjlt.linalg.rows.blocks import StreamBlocks


def padded(rng, n, *columns):
    """The columns, and ordinary features until there are n."""
    A = np.column_stack(columns)[:, :n]
    return np.c_[A, rng.normal(size=(len(A), n - A.shape[1]))]


def years(rng, m, n):
    year = rng.integers(1990, 2025, m).astype(float)
    return padded(rng, n, np.ones(m), year, year**2), 0.01 * (year - 2005) ** 2


def times(rng, m, n):
    """Seconds since 1970, within a span of hours to years, in any unit down to nanoseconds."""
    share, unit = np.sort(rng.random(m)), 1000.0 ** rng.integers(4)
    return padded(rng, n, np.ones(m), unit * (1.7e9 + share * 10 ** rng.uniform(3, 8))), 5 * share


def coordinates(rng, m, n):
    """A quadratic surface over one town."""
    u, v = rng.normal(size=(2, m))
    north, east = np.array([[48.1], [11.6]]) + 10 ** rng.uniform(-3, -1) * np.array([u, v])
    return padded(rng, n, np.ones(m), north, east, north**2, north * east, east**2), u * v + u - v**2


def offsets(rng, m, n):
    """An intercept, and features of unit spread far from zero."""
    features = rng.normal(size=(m, 3))
    return padded(rng, n, np.ones(m), features + 10 ** rng.uniform(3, 7, 3)), features @ [1, 0, -2]


def polynomial(rng, m, n):
    t = rng.random(m)
    return padded(rng, n, np.vander(t, min(n, rng.integers(6, 30)))), 10 * np.sin(12 * t)


def dummies(rng, m, n):
    """An intercept beside every level of two factors, and a year."""
    levels = max(2, n // 3)
    first, second = rng.integers(levels, size=(2, m))
    A = padded(rng, n, np.ones(m), np.eye(levels)[first], np.eye(levels)[second], rng.integers(1990, 2025, m))
    return A, np.sin(first) + np.cos(second)


def totals(rng, m, n):
    """Amounts beside their rounded sum, a repeated column and an empty one."""
    parts = rng.lognormal(size=(m, 2)) * 10 ** rng.uniform(0, 8)
    return padded(rng, n, parts, parts.sum(axis=1), parts[:, 0], np.zeros(m)), np.log(parts[:, 0])


def weights(rng, m, n):
    """Rows of all sizes, of which a few stand for constraints."""
    A, weight = rng.normal(size=(m, n)), rng.lognormal(size=m)
    weight[rng.choice(m, max(1, min(m, n) // 6), replace=False)] = 10 ** rng.uniform(2, 9)
    return A * weight[:, None], weight * (A @ rng.normal(size=n))


def units(rng, m, n):
    A = rng.normal(size=(m, n)) + rng.random(n)
    return A * 10 ** rng.uniform(-9, 9, n), A @ rng.normal(size=n)


def one_long_column(rng, m, n):
    A = rng.normal(size=(m, n))
    A[:, rng.integers(n)] = rng.random(m) * 10 ** rng.uniform(6, 18)
    return A, np.zeros(m)


def kernel(rng, m, n):
    """Overlapping bumps, whose singular values fall smoothly through any cutoff."""
    t = rng.random(m)
    return np.exp(-(((t[:, None] - rng.random(n)) * rng.uniform(3, 12)) ** 2)), 10 * np.abs(t - 0.4)


KINDS = [
    *(years, times, coordinates, offsets, polynomial, dummies),
    *(totals, weights, units, one_long_column, kernel),
]


def drawn(kind, seed, shape, dtype):
    rng = np.random.default_rng([seed, KINDS.index(kind), *shape])
    A, signal = kind(rng, *shape)
    return A.astype(dtype), (signal + rng.choice([0.01, 1]) * rng.normal(size=len(A))).astype(dtype)


def streamed(A):
    """As the command line reads a large file."""
    return StreamBlocks(lambda: np.array_split(A, 5), A.shape, A.dtype, 1)


def objective(A, b, x, ridge=0.0):
    wide = np.float64 if A.dtype == np.float32 else np.longdouble
    residual, x = b - A.astype(wide) @ x.astype(wide), x.astype(wide)
    return float(np.sqrt(np.sum(residual**2) + ridge * np.sum(x**2)))


def lapack_objective(A, b, ridge=0.0):
    """In A's precision, with or without scaled columns, whichever is lower."""
    n = A.shape[1]
    stacked, right = A, b
    if ridge:
        stacked = np.vstack([A, np.sqrt(ridge) * np.eye(n)]).astype(A.dtype)
        right = np.r_[b, np.zeros(n, b.dtype)]
    norms = np.linalg.norm(stacked.astype(float), axis=0)
    choices = np.ones(n, A.dtype), (2.0 ** np.frexp(np.where(norms > 0, norms, 1))[1]).astype(A.dtype)
    with np.errstate(all="ignore"):
        return min(objective(A, b, scipy.linalg.lstsq(stacked / s, right)[0] / s, ridge) for s in choices)


def allowance(A, b, x):
    """What rounding a solution of this size does to the residual."""
    lengths = np.linalg.norm(A.astype(float), axis=0) * x
    return np.finfo(A.dtype).eps * (np.linalg.norm(lengths) + np.linalg.norm(b.astype(float)))


def shortest(A, b, ridge=0.0, rank=None):
    """The pseudo-inverse's solution in double precision, and by what share of it A's rounding leaves it open.

    That is ten times Wedin's bound. Without a `rank`, it is infinite unless the spectrum has a clear gap.
    """
    eps, (U, s, Vt) = np.finfo(A.dtype).eps, np.linalg.svd(A.astype(np.result_type(A, float)), False)
    if ridge:
        rank = len(s)
    elif rank is None:
        rank = np.count_nonzero(s > eps * s[0])
        scaled = scipy.linalg.svdvals(A / np.maximum(np.linalg.norm(A.astype(U.dtype), axis=0), 1e-300))
        if np.count_nonzero(scaled > eps * scaled[0] / 4) != rank:
            return None, np.inf
    U, s, V = U[:, :rank], s[:rank], Vt[:rank].conj().T
    x = V @ (s / (s**2 + ridge) * (U.conj().T @ b))
    least = np.sqrt(s[-1] ** 2 + ridge)
    return x, 10 * eps * s[0] / least * (2 + np.linalg.norm(b - A @ x) / least / np.linalg.norm(x))
