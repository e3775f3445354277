"""What a triangular factor R, with Rᴴ R near Aᴴ A, tells about A. A's columns are scaled to length 1."""

import math

import numpy as np
import scipy.linalg

from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.triangles import DOUBLE, Pivoted, lengths

_TRIALS = 32
_MOST_SHIFT = 2.0**-16  # of x, for the sake of the residual
_LIKE_SCALES, _UNLIKE_SCALES = 10, 1e3
_MOST_WORK = 1e9


def column_scales(norms: np.ndarray) -> np.ndarray:
    """A column of zeros takes its scale from the others, so that the units of A do not matter."""
    return np.where(norms > 0, norms, norms.max() or 1)


def to_single(x: np.ndarray) -> np.ndarray:
    """Rounded to the digits of single precision, in the range of double."""
    if x.dtype.kind == "c":
        return to_single(x.real) + 1j * to_single(x.imag)
    digits, exponents = np.frexp(x)
    return np.ldexp(digits.astype(np.float32).astype(np.float64), exponents)


def _nearest_plane(triangle: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Babai's rounding: each entry makes up for what rounding the later ones did to `triangle` @ x."""
    result, errors = np.empty_like(x), np.zeros_like(x)
    for j in reversed(range(len(x))):
        owed = np.einsum("i,ij->j", triangle[j, j:], errors[j:])
        result[j] = to_single(x[j] - owed / triangle[j, j])
        errors[j] = result[j] - x[j]
    return result


def _null_basis(scaled: np.ndarray, norms: np.ndarray, cutoff: float, precision: float) -> np.ndarray:
    """An orthonormal basis of A's null space, from an echelon one for A's columns divided by `norms`.

    Undoing that scaling magnifies rounding errors. A direction that drowns in them is shrunk towards zero,
    since moving x along it would spoil the residual.
    """
    if norms.max() < _LIKE_SCALES * norms.min():
        return triangles.orthonormal(scaled * (norms.max() / norms[:, None]))
    n, count = scaled.shape
    # In echelon form, unrelated dependencies share no column of A, so each keeps its own scale.
    echelon = scaled / np.abs(scaled).max(axis=0)
    echelon[np.abs(echelon) < cutoff] = 0
    units = np.where(echelon != 0, norms[:, None], np.inf).min(axis=0)
    damped = np.vstack([echelon * units / norms[:, None], precision**0.75 * np.eye(count)])
    # With pivoting and the long rows first, the short rows keep their digits too.
    order = np.argsort(-np.abs(damped).max(axis=1))
    return scipy.linalg.qr(damped[order], mode="economic", pivoting=True)[0][np.argsort(order)[:n]]


class Preconditioner:
    """P, n x rank, such that A P is nearly orthonormal. It uses only the columns `kept`.

    Attributes
    ----------
    triangle : R, for the kept columns.
    norms : what the columns were divided by.
    null : for each other column, a combination of the scaled columns that is nearly zero.
    largest, smallest : estimates of R's extreme singular values.
    """

    def __init__(
        self, triangle: np.ndarray, norms: np.ndarray, extremes: tuple[float, float] | None = None
    ) -> None:
        self.triangle, self.norms = np.asfortranarray(triangle), norms
        self.largest, self.smallest = extremes or triangles.extremes(self.triangle)
        self.kept = np.arange(len(norms))
        self.null = np.zeros((len(norms), 0))
        self._basis: np.ndarray | None = None
        self._damped: dict[int, np.ndarray] = {}

    @classmethod
    def truncated(cls, pivoted: Pivoted, rank: int, norms: np.ndarray) -> "Preconditioner":
        factors = cls(pivoted.leading(rank), norms)
        factors.kept, factors.null = pivoted.order[:rank], pivoted.null_vectors(rank)
        return factors

    @property
    def rank(self) -> int:
        return len(self.kept)

    @property
    def condition(self) -> float:
        return self.largest / self.smallest if self.smallest else math.inf

    def scaled(self, gradient: np.ndarray) -> np.ndarray:
        return (gradient / self.norms[:, None])[self.kept]

    def unscaled(self, coefficients: np.ndarray) -> np.ndarray:
        x = np.zeros((len(self.norms), coefficients.shape[1]), coefficients.dtype)
        x[self.kept] = coefficients
        return x / self.norms[:, None]

    def adjoint_times(self, gradient: np.ndarray) -> np.ndarray:
        """Pᴴ Aᴴ r, from Aᴴ r. Its length is about that of the part of r that another x could remove."""
        return triangles.solved(self.triangle, self.scaled(gradient), adjoint=True)

    def times(self, y: np.ndarray) -> np.ndarray:
        return self.unscaled(triangles.solved(self.triangle, y))

    def length(self, x: np.ndarray) -> np.ndarray:
        """Of x for the scaled columns. Rounding x changes A x by about this times the precision."""
        return lengths(x * self.norms[:, None])

    def image_length(self, x: np.ndarray) -> np.ndarray:
        """About ‖A x‖."""
        scaled = x * self.norms[:, None]
        dropped = np.delete(scaled, self.kept, axis=0)
        return lengths(triangles.multiplied(self.triangle, scaled[self.kept])) + self.largest * lengths(
            dropped
        )

    def shortened(self, x: np.ndarray, residual: np.ndarray, precision: float, cutoff: float) -> np.ndarray:
        """x less its part in the null space, unless long columns would then cancel and spoil the residual."""
        if not self.null.size:
            return x
        if self._basis is None:
            self._basis = _null_basis(self._sparse_null(cutoff), self.norms, cutoff, precision)
        short, adjoint = x, self._basis.conj().T
        for _ in range(
            1 + (self.norms.max() < _LIKE_SCALES * self.norms.min())
        ):  # that basis is less orthonormal
            short = short - self._basis @ (adjoint @ short)
        harmless = self.length(short) <= np.maximum(100 * self.length(x), residual / (300 * precision))
        return np.where(harmless, short, x)

    def _sparse_null(self, cutoff: float) -> np.ndarray:
        """`null` without the entries that are only rounding errors. On a short column they would prevail."""
        if not self.rank or self.norms.max() < _UNLIKE_SCALES * self.norms.min():
            return self.null
        null, work = self.null.copy(), 0
        inverse = scipy.linalg.get_lapack_funcs("trtri", (self.triangle,))(self.triangle)[0]
        sensitivity = lengths(inverse.T)
        for vector in null.T:
            entries, noise = vector[self.kept], cutoff * self.largest * float(np.linalg.norm(vector))
            real = np.abs(entries) > noise * sensitivity
            if np.all(real | (np.abs(entries) < cutoff)) or not real.any():
                continue
            if (work := work + self.rank * int(real.sum()) ** 2) > _MOST_WORK:
                break
            image = triangles.multiplied(self.triangle, entries[:, None])[:, 0]
            fitted = scipy.linalg.lstsq(self.triangle[:, real], image, lapack_driver="gelsy")[0]
            if np.linalg.norm(self.triangle[:, real] @ fitted - image) <= noise:
                vector[self.kept] = 0
                vector[self.kept[real]] = fitted
        return null

    def rounded(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """x in single precision. Where large coefficients cancel, plain rounding would raise the residual."""
        result = to_single(x)
        if self.condition < 30 or np.all(self.image_length(result - x) <= residual / 300):
            return result
        # What rounding does to the dropped columns, the kept ones can undo.
        dropped = np.setdiff1d(np.arange(len(x)), self.kept)
        free = self.null[dropped].conj().T @ ((result - x)[dropped] * self.norms[dropped, None])
        norms = self.norms[self.kept]
        wanted, triangle = x[self.kept] + self.null[self.kept] @ free / norms[:, None], self.triangle * norms
        result[self.kept] = best = _nearest_plane(triangle, wanted)
        misses = lengths(triangles.multiplied(triangle, best - wanted))
        for side in np.flatnonzero(misses > residual / 50):
            # A small step along the weak directions costs little, and may land much nearer to the grid.
            steps = triangles.solved(triangle, triangles.probes(self.rank, _TRIALS) / math.sqrt(self.rank))
            furthest = _MOST_SHIFT * self.length(x)[side] / lengths(steps * norms[:, None])
            steps *= np.minimum(misses[side] / 3, furthest) * np.r_[0, np.geomspace(0.03, 1, _TRIALS - 1)]
            trials = _nearest_plane(triangle, wanted[:, [side]] + steps)
            nearest = lengths(triangles.multiplied(triangle, trials - wanted[:, [side]])).argmin()
            result[self.kept, side] = trials[:, nearest]
        return result

    def reach(self, x: np.ndarray) -> np.ndarray:
        """The norm of the scaled A times that of x, with that of b, which is 1, added in squares."""
        return np.hypot(math.sqrt(len(self.norms)) * self.length(x), 1)

    def backward_error(
        self, x: np.ndarray, gradient: np.ndarray, residual: np.ndarray, sharp_between: tuple[float, float]
    ) -> np.ndarray:
        """Karlson and Waldén's estimate for the kept columns and each side, from Aᴴ r and ‖r‖.

        It is the least relative change, in the Frobenius norm, of the scaled A and b that makes x exact. It
        takes a factorisation, so outside the range `sharp_between` an upper bound takes its place.
        """
        reach, scaled = self.reach(x), self.scaled(gradient)
        damping = np.maximum(residual * math.sqrt(len(self.norms)) / reach, DOUBLE**2)
        errors = np.minimum(lengths(self.adjoint_times(gradient)), lengths(scaled) / damping) / reach
        least = lengths(scaled) / np.hypot(self.largest, damping) / reach
        loose = (errors > sharp_between[0]) & (least < sharp_between[1]) & (errors > 2 * least)
        for side in np.flatnonzero(loose & (damping > self.smallest)):
            errors[side] = min(
                errors[side], self._damped_length(scaled[:, [side]], damping[side]) / reach[side]
            )
        return errors

    def _damped_length(self, gradient: np.ndarray, damping: float) -> float:
        """‖(Rᴴ R + damping²)^(-1/2) gradient‖, within a factor of two."""
        power = min(self._damped, key=lambda known: abs(known - math.log2(damping)), default=None)
        if power is None or abs(power - math.log2(damping)) > 1:
            power = round(math.log2(damping))
            self._damped = dict(list(self._damped.items())[-3:])
            self._damped[power] = triangles.with_diagonal_below(self.triangle, 2.0**power)
        return float(lengths(triangles.solved(self._damped[power], gradient, adjoint=True))[0])

    def dropped_error(self, gradient: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """What the dropped directions add to the backward error."""
        along = (self.null / lengths(self.null)).conj().T @ (gradient / self.norms[:, None])
        return lengths(along) / np.maximum(residual * math.sqrt(len(self.norms)), DOUBLE**2)


class DiagonalPreconditioner(Preconditioner):
    """Only scales the columns, for an A whose extreme singular values are known and close."""

    def __init__(self, norms: np.ndarray, extremes: tuple[float, float]) -> None:
        super().__init__(np.empty((0, 0)), column_scales(norms), extremes)
        self.kept = np.flatnonzero(norms)

    def adjoint_times(self, gradient: np.ndarray) -> np.ndarray:
        return self.scaled(gradient) / self.smallest

    def times(self, y: np.ndarray) -> np.ndarray:
        return self.unscaled(y) / self.smallest

    def image_length(self, x: np.ndarray) -> np.ndarray:
        return self.largest * self.length(x)

    def rounded(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return to_single(x)

    def _damped_length(self, gradient: np.ndarray, damping: float) -> float:
        return float(lengths(gradient)[0]) / math.hypot(self.smallest, damping)
