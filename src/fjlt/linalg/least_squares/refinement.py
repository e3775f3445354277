"""Iterative refinement, with preconditioned conjugate gradients inside, until x is backward stable.

This is SPIR, from Epperly, Meier and Nakatsukasa, arXiv 2406.03468. Departures: any good preconditioner
serves; and each refinement stops on the backward error, so an easy problem takes one and a hard one several.
"""

import math

import numpy as np

from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.problem import MATERIAL, Problem, Solution
from fjlt.linalg.least_squares.triangles import DOUBLE, lengths

_MOST_REFINEMENTS = 5


def _ratio(top: np.ndarray, bottom: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=wanted & (bottom > 0))


class Refinement:
    """Improves `x`, a solution for b / `b_scales`. All sides move together; each stops when it is done."""

    def __init__(
        self, problem: Problem, factors: Preconditioner, b_scales: np.ndarray, x: np.ndarray
    ) -> None:
        self.problem, self.factors, self.b_scales = problem, factors, b_scales
        self.iterations, self._keeps_short = 0, False
        self._move_to(x)

    def _move_to(self, x: np.ndarray) -> None:
        product, squares = self.problem.system.normal_product(x, 1 / self.b_scales)
        self.x, self.residual = x, np.sqrt(squares)
        self.objective = np.hypot(self.residual, lengths(math.sqrt(self.problem.ridge) * x))
        self.gradient = product - self.problem.ridge * x

    def excess(self) -> np.ndarray:
        """The length of the part of the residual that the kept columns could still remove."""
        return lengths(self.factors.adjoint_times(self.gradient))

    def _error(self, least: float, most: float) -> np.ndarray:
        return self.factors.backward_error(self.x, self.gradient, self.objective, (least, most))

    def _allowed_excess(self, x: np.ndarray, objective: np.ndarray) -> np.ndarray:
        rounding = self.problem.precision * self.factors.length(x)
        allowed = np.maximum(math.sqrt(MATERIAL) * objective, rounding)
        if self.problem.single:  # double arithmetic can make every digit of x right
            return np.minimum(allowed, 16 * rounding * self.factors.smallest)
        return allowed

    def run(self, exact: bool = False) -> None:
        """`exact` says that the preconditioner is so good that plain steps beat conjugate gradients."""
        goal = self.problem.precision / 2
        for done in range(_MOST_REFINEMENTS):
            active = self._error(goal, goal) > goal
            if done < 2:  # after that, what is left is the rounding error of the gradient
                active |= self.excess() > self._allowed_excess(self.x, self.objective)
            if not active.any() or self.is_exhausted():
                return
            if exact:
                self.iterations += 1
                correction = active * self.factors.times(self.factors.adjoint_times(self.gradient))
            else:
                correction = self._conjugate_gradients(active)
            self._move_to(self.x + (self._shortened(correction) if self._keeps_short else correction))

    def polish(self) -> None:
        """One plain step, if rounding errors make up much of the residual; kept only if it lowers that."""
        x, objective = self.x, self.objective
        if np.any((self.excess() > objective / 10) & (objective > DOUBLE * self.factors.length(x) / 4)):
            self._move_to(x + self.factors.times(self.factors.adjoint_times(self.gradient)))
            if np.any(worse := self.objective > objective):
                self._move_to(np.where(worse, x, self.x))

    def is_exhausted(self) -> bool:
        return self.iterations >= self.problem.max_iterations

    def is_stable(self) -> bool:
        limit, rounding = 4 * self.problem.cutoff, self.problem.cutoff * self.factors.length(self.x)
        low = self.excess() <= np.maximum(3 * math.sqrt(MATERIAL) * self.objective, rounding)
        return bool(np.all(low & (self._error(limit, limit) <= limit)))

    def tolerated(self, x: np.ndarray, objective: np.ndarray) -> np.ndarray:
        """How high the objective may be for a shorter solution than `x`, which reaches `objective`."""
        # Rounding at the level of b's own is always borne. That of large coefficients which cancel is not.
        length, roundings = self.factors.length(x), 4 if self.problem.single else 1000
        rounding = self.problem.precision * np.maximum(roundings * np.minimum(length, 30), length / 10)
        return np.hypot(objective * (1 + 5 * MATERIAL), rounding)

    def _shortened(self, x: np.ndarray) -> np.ndarray:
        return self.factors.shortened(x, self.objective, self.problem.precision, self.problem.cutoff)

    def shorten(self) -> None:
        """Takes x's part in the null space away, and that of every later correction."""
        if self.factors.null.size:
            self._keeps_short = True
            self._move_to(self._shortened(self.x))

    def solution(self, solver: str, failure: str | None = None) -> Solution:
        """With x rounded to the problem's precision."""
        factors, unmeasured = self.factors, np.zeros_like(self.residual)
        if self.problem.single:
            x = factors.rounded(self.x, self.objective)
            shift = factors.image_length(x - self.x)
            if np.all(shift <= self.residual / 2000):  # the residual changes in its eighth digit
                self.x, unmeasured = x, shift / factors.reach(x)
            else:
                self._move_to(x)
        errors = np.hypot(self._error(self.problem.precision, math.inf), unmeasured)
        errors = np.hypot(errors, factors.dropped_error(self.gradient, self.objective))
        return Solution(
            self.x,
            self.b_scales,
            factors.norms,
            self.residual,
            errors,
            self.iterations,
            factors.rank,
            solver,
            failure,
        )

    def _conjugate_gradients(self, active: np.ndarray) -> np.ndarray:
        """P y, where (A P)ᴴ (A P) y = Pᴴ Aᴴ r."""
        factors, ridge, goal = self.factors, self.problem.ridge, self.problem.precision / 4
        gradient = self.gradient
        remainder = direction = factors.adjoint_times(gradient)
        squares = lengths(remainder) ** 2
        # Rounding in the products keeps one solve from gaining more than this.
        floor = squares * min(1e-2, factors.condition * DOUBLE / 10) ** 2
        correction, objective = np.zeros_like(self.x), self.objective**2
        while active.any() and not self.is_exhausted():
            self.iterations += 1
            step = factors.times(direction)
            product, curvature = self.problem.system.normal_product(-step, np.zeros(len(active)))
            product = product + ridge * step
            length = _ratio(squares, curvature + lengths(math.sqrt(ridge) * step) ** 2, active)
            correction += length * step
            gradient = gradient - length * product
            objective = np.maximum(objective - length * squares, 0)
            remainder = remainder - length * factors.adjoint_times(product)
            squares, earlier = lengths(remainder) ** 2, squares
            direction = remainder + _ratio(squares, earlier, active) * direction
            x, excess, residual = self.x + correction, np.sqrt(squares), np.sqrt(objective)
            unstable = (excess > goal * factors.reach(x)) & (
                lengths(factors.scaled(gradient)) > goal * residual * math.sqrt(len(x))
            )
            unfinished = unstable | (excess > self._allowed_excess(x, residual) / 3)
            active = active & unfinished & (squares > floor) & (length > 0)
        return correction
