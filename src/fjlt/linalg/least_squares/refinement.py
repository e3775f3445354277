"""Iterative refinement, with preconditioned conjugate gradients inside, until x is backward stable.

This is SPIR, from Epperly, Meier and Nakatsukasa, arXiv 2406.03468. Departures: any good preconditioner
serves; and each refinement stops on the backward error, so an easy problem takes one and a hard one several.
"""

import math
from typing import Any

import numpy as np

from fjlt.linalg.least_squares import backward_error, rank, rounding
from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.problem import CUTOFF, MATERIAL, ROUNDING, Problem, Solution
from fjlt.linalg.least_squares.shortest import NullSpace
from fjlt.linalg.least_squares.triangles import DOUBLE, lengths, ratio

_MOST_REFINEMENTS = 5  # the paper proves two enough; more allow for a weaker preconditioner
_STABLE = 4  # times the cutoff: the backward error that is accepted, since dropping a direction costs one
# A ridge can leave x so short that any x as short is backward stable. Then steps are taken all the same.
_FAINT = 1e-3
_SINGLE_ROUNDINGS = 16  # by which a float32 x may be off along its weakest direction
_UNNOTICED = 5e-4  # a shift of A x by this share of the residual changes that in its eighth digit
# Shortening x may add this many roundings of b to the residual, for coarse and for double data.
_COARSE_ROUNDINGS_TO_SHORTEN, _DOUBLE_ROUNDINGS_TO_SHORTEN = 100, 30_000


class Refinement:
    """Improves `x`, a solution for b / `b_scales`. All sides move together; each stops when it is done."""

    def __init__(
        self,
        problem: Problem,
        P: Preconditioner,
        b_scales: np.ndarray,
        x: np.ndarray,
        null_space: NullSpace | None = None,
    ) -> None:
        self.problem, self.factors, self.b_scales, self.iterations = problem, P, b_scales, 0
        self._null_space = null_space
        self._move_to(x)

    def _move_to(self, x: np.ndarray) -> None:
        product, squares = self.problem.system.normal_product(x, 1 / self.b_scales)
        self.x, self.residual, self.gradient = x, np.sqrt(squares), product - self.problem.ridge * x
        self.objective = np.hypot(self.residual, lengths(math.sqrt(self.problem.ridge) * x))

    def _move_unless_above(self, x: np.ndarray, allowed: np.ndarray) -> None:
        before = self.x
        self._move_to(x)
        if np.any(worse := self.objective > allowed):
            self._move_to(np.where(worse, before, x))

    def excess(self) -> np.ndarray:
        """The length of the part of the residual that the kept columns could still remove."""
        return lengths(self.factors.adjoint_times(self.gradient))

    def _bounded_excess(self) -> np.ndarray:
        """A weak preconditioner can overstate it beyond the whole residual."""
        return np.minimum(self.excess(), self.objective)

    def _error(self, *sharp: Any) -> np.ndarray:
        return backward_error.of_kept_columns(self.factors, self.x, self.gradient, self.objective, sharp)

    def _allowed_excess(self, x: np.ndarray, objective: np.ndarray) -> np.ndarray:
        of_rounding = self.problem.precision * self.factors.length(x)
        allowed = np.maximum(math.sqrt(MATERIAL) * objective, of_rounding)
        if self.problem.single:  # double arithmetic can make every digit of x right
            return np.minimum(allowed, _SINGLE_ROUNDINGS * of_rounding * self.factors.smallest)
        return allowed

    def run(self, plain: bool = False) -> None:
        """`plain` says that the preconditioner is so good that plain steps beat conjugate gradients."""
        goal = self.problem.precision / 2
        for done in range(_MOST_REFINEMENTS):
            active = self._error(goal, goal) > goal
            if done < 2:  # after that, what is left is the rounding error of the gradient
                active |= self._bounded_excess() > self._allowed_excess(self.x, self.objective)
                active |= self.factors.length(self.x) < _FAINT * bool(self.problem.ridge)
            if not active.any() or self.iterations >= self.problem.max_iterations:
                return
            self.iterations += plain
            change = active * self.factors.step(self.gradient) if plain else self._conjugate_gradients(active)
            if self._null_space is not None:
                change = self._null_space.project_out(change, self.objective)
            self._move_to(self.x + change)

    def finish(self, solver: str, plain: bool = False) -> Solution | None:
        """The refined, shortest solution; None if it is not stable or leaves out a direction that matters."""
        if not rank.is_settled(self.problem, self.factors):
            return None
        self.shorten()
        self.run(plain)
        if self.is_stable():
            return self.solution(solver)
        if self.iterations < self.problem.max_iterations:
            return None
        return self.solution(solver, "max_iterations was reached. Raise it, or use solver='lapack'")

    def polish(self) -> None:
        """One plain step where rounding errors make up over a tenth of the residual, if it lowers that."""
        objective, of_x = self.objective, ROUNDING * DOUBLE * self.factors.length(self.x)
        active = (self.excess() > objective / 10) & (objective > of_x)
        if active.any():
            self._move_unless_above(self.x + active * self.factors.step(self.gradient), objective)

    def shorten(self) -> None:
        """Takes the null space out of x and of every later change, unless it is not null enough for that."""
        if self.factors.null.size:
            self._null_space = NullSpace(self.problem, self.factors)
            precision, coarse = self.problem.data_precision, self.problem.coarse
            of_b = precision * (_COARSE_ROUNDINGS_TO_SHORTEN if coarse else _DOUBLE_ROUNDINGS_TO_SHORTEN)
            of_x = ROUNDING * precision * self.factors.length(self.x)
            allowed = np.hypot(self.objective * (1 + MATERIAL), np.maximum(of_b, of_x))
            self._move_unless_above(self._null_space.project_out(self.x, self.objective), allowed)

    def is_stable(self) -> bool:
        cutoff = CUTOFF * self.problem.precision
        # A sketch can overstate the excess threefold.
        allowed = np.maximum(3 * math.sqrt(MATERIAL) * self.objective, cutoff * self.factors.length(self.x))
        limit = _STABLE * cutoff
        return bool(np.all((self._bounded_excess() <= allowed) & (self._error(limit, limit) <= limit)))

    def solution(self, solver: str, failure: str | None = None) -> Solution:
        """With x rounded to the problem's precision."""
        factors, unmeasured = self.factors, np.zeros_like(self.residual)
        if self.problem.single:
            x = rounding.to_single(self.x)
            shift = factors.largest * factors.length(x - self.x)
            if (is_felt := shift > _UNNOTICED * self.residual).any():
                self._move_to(np.where(is_felt, rounding.nearest_plane(factors, self.x), x))
            else:
                self.x, unmeasured = x, shift / backward_error.size_of_terms(x, factors.norms)
        dropped = backward_error.of_dropped_columns(factors, self.gradient, self.objective)
        errors = lengths(np.array([self._error(self.problem.precision, math.inf), unmeasured, dropped]))
        of_sides = self.x, self.b_scales, self.residual, errors
        return Solution(*of_sides, factors.norms, self.iterations, len(factors.kept), solver, failure)

    def _conjugate_gradients(self, active: np.ndarray) -> np.ndarray:
        """P y, where (A P)ᴴ (A P) y = Pᴴ Aᴴ r. It aims past the goals of `run`, whose measures are noisy."""
        factors, ridge, goal = self.factors, self.problem.ridge, self.problem.precision / 4
        gradient = self.gradient
        remainder = direction = factors.adjoint_times(gradient)
        squares = lengths(remainder) ** 2
        floor = squares * factors.gain**2
        correction, objective = np.zeros_like(self.x), self.objective**2
        while active.any() and self.iterations < self.problem.max_iterations:
            self.iterations += 1
            step = factors.times(direction)
            product, curvature = self.problem.system.normal_product(-step, np.zeros(len(active)))
            product = product + ridge * step
            length = ratio(squares, curvature + lengths(math.sqrt(ridge) * step) ** 2, active)
            correction += length * step
            gradient = gradient - length * product
            objective = np.maximum(objective - length * squares, 0)
            remainder = remainder - length * factors.adjoint_times(product)
            squares, earlier = lengths(remainder) ** 2, squares
            direction = remainder + ratio(squares, earlier, active) * direction
            x, excess, residual = self.x + correction, np.sqrt(squares), np.sqrt(objective)
            unstable = excess > goal * backward_error.size_of_terms(x, factors.norms)
            unstable &= backward_error.by_gradient(factors.scaled(gradient), residual, len(x)) > goal
            unfinished = unstable | (excess > self._allowed_excess(x, residual) / 3)
            active = active & unfinished & (squares > floor) & (length > 0)
        return correction
