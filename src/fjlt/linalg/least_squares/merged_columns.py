"""A large null space of a sparse A, from a few random vectors in it.

Columns whose rows in those vectors are parallel keep the same proportions in every null vector. So they can
be merged into one, and columns whose rows are zero can be left out. Of the dummies for two factors, one or
two columns remain for each connected group. Their Gram matrix has a cheap sparse factor, which gives the
dimension of the null space, by Sylvester's law of inertia, and the projection on it, by inverse iteration.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fjlt.base import validation
from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.problem import Problem
from fjlt.linalg.least_squares.shortest import Projector
from fjlt.linalg.least_squares.triangles import lengths
from fjlt.linalg.rows.gram import count_pairs

_MOST_PAIRS = 64  # products that the Gram matrix may take for each entry of A
# The factor stays sparse if no more than this many columns are connected, once as many hubs are set aside.
_LARGEST_BLOCK = 512
# In squared lengths of a column: well above the Gram matrix's rounding errors, and well below the eigenvalues
# of dummies. The projection is checked, so a shift that does not lie between them only costs time.
_SHIFT = 1e-6
_OUTLIER = 100  # times the median length: a column in other units must not move the shift
_INVERSE_STEPS = 6  # each shrinks what is not null by the shift over its eigenvalue
_PROJECTIONS = 3  # each finds the null part within the rounding errors over the shift
_HALF_THE_DIGITS = math.sqrt(triangles.DOUBLE)


def null_projector(
    problem: Problem, vectors: np.ndarray, norms: np.ndarray, error: float
) -> Projector | None:
    """`vectors` are for A / `norms`, and null within `error`. None if too little merges, or a check fails."""
    A = problem.system.array
    if not validation.is_sparse(A):
        return None
    merging = _merging(vectors, norms, error)
    merged = A @ merging
    if count_pairs(merged) > _MOST_PAIRS * A.nnz:
        return None
    gram = (merged.T.conj() @ merged).tocsc()
    order = np.argsort(np.diff(gram.indptr), kind="stable")  # hubs last, where they cause no fill
    gram, merging = gram[order][:, order], merging[:, order]
    rest = gram[:-_LARGEST_BLOCK, :-_LARGEST_BLOCK] != 0
    if rest.nnz and np.bincount(connected_components(rest, directed=False)[1]).max() > _LARGEST_BLOCK:
        return None
    sizes = np.sqrt(abs(merging).power(2).T @ norms**2)
    typical = np.median(sizes)
    shortest, longest = np.clip([sizes.min(), sizes.max()], typical / _OUTLIER, typical * _OUTLIER)
    if (projector := _by_factor(gram, merging, _SHIFT * shortest * longest)) is None:
        return None
    return projector if _is_right(problem, projector, vectors, norms) else None


def _merging(vectors: np.ndarray, norms: np.ndarray, error: float) -> Any:
    """A sparse matrix with orthonormal columns, whose span holds the null space of A itself."""
    used = np.flatnonzero(vectors[:, 0])
    first, sizes = vectors[used, 0], lengths(vectors[used].T)
    weights = sizes * first / np.abs(first)
    directions = vectors[used] / weights[:, None]
    # Parallel rows come together, unless another falls among them. That only splits their group.
    order = np.argsort(directions[:, 0].real)
    doubts = error / sizes[order]
    is_new = lengths(np.diff(directions[order], axis=0).T) > doubts[1:] + doubts[:-1]
    groups = np.r_[0, np.cumsum(is_new)]
    columns = used[order]
    entries = weights[order] / norms[columns]
    entries /= np.sqrt(np.bincount(groups, np.abs(entries) ** 2))[groups]
    return scipy.sparse.csr_array((entries, (columns, groups)), (len(norms), groups[-1] + 1))


def _by_factor(gram: Any, merging: Any, shift: float) -> Projector | None:
    shifted = scipy.sparse.csc_matrix(gram - shift * scipy.sparse.identity(gram.shape[0]))
    shifted.indices, shifted.indptr = shifted.indices.astype(np.intc), shifted.indptr.astype(np.intc)
    try:
        factor = splu(shifted, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot of exactly zero
        return None
    if not np.array_equal(factor.perm_r, factor.perm_c):  # the pivots' signs then say nothing
        return None
    adjoint = merging.T.conj()

    def null_part(y: np.ndarray) -> np.ndarray:
        if y.dtype.kind == "c" and gram.dtype.kind != "c":
            return null_part(y.real) + 1j * null_part(y.imag)
        for _ in range(_INVERSE_STEPS):
            y = -shift * factor.solve(y)
        return y

    def project(x: np.ndarray) -> np.ndarray:
        whole = rest = adjoint @ x
        for _ in range(_PROJECTIONS):
            rest = rest - null_part(rest)
        return merging @ (whole - rest)

    return Projector(project, int(np.count_nonzero(factor.U.diagonal().real < 0)))


def _is_right(problem: Problem, projector: Projector, vectors: np.ndarray, norms: np.ndarray) -> bool:
    """Whether it keeps random null vectors, and makes any other random vector null."""
    scales = norms[:, None]
    with np.errstate(all="ignore"):  # the iteration diverges on an eigenvalue near the shift
        lost = lengths(projector.apply(vectors / scales) * scales - vectors)
        null = projector.apply(triangles.probes(len(norms)) / scales)
        image = np.sqrt(problem.system.normal_product(null, np.zeros(1))[1])
        return bool(lost.max() < _HALF_THE_DIGITS and image < _HALF_THE_DIGITS * lengths(null * scales))
