"""The steps of the local minimisers, taken from many points at once.

A call to the objective costs more in Python than in arithmetic, so the points share their calls.
Each has a row in every array, and goes its own way: one may backtrack while the others step on.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.estimation.points import TaylorExpansion, dot
from lifelines_iph.estimation.problem import Problem

#: No step changes a log rate, or a standardised coefficient, by more than this.
_LONGEST_STEP = 2.0
#: A step must gain this share of what its slope promises (Armijo's rule), within so many tries.
_SUFFICIENT, _BACKTRACKS = 1e-4, 14
#: Where the objective hardly bends, or bends down, the next step is at most this much longer.
_STRETCH = 5.0
#: A change in the objective below this share of it is lost in rounding.
_ROUNDING = 1e-14
_DAMPINGS = 8

#: From some points, the rows that they belong to, and whether the curvature is wanted.
Function = Callable[[Floats, Integers, bool], TaylorExpansion]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]


class Bfgs:
    """BFGS with backtracking, from given approximations of the inverse Hessians."""

    def __init__(
        self, function: Function, point: Floats, local: TaylorExpansion, inverse: Floats
    ) -> None:
        self.function, self.point, self.inverse = function, point, inverse
        self.value, self.gradient = local.value, local.gradient
        #: The gain that the next step is expected to bring.
        self.predicted_decrease = np.full(len(point), math.inf)
        self._share, self._tries = np.ones(len(point)), np.zeros(len(point), np.intp)

    def advance(self, rows: Integers) -> tuple[Flags, Flags]:
        """Try one step from each row. Returns which moved, and which can find no lower point."""
        value, gradient, inverse = self.value[rows], self.gradient[rows], self.inverse[rows]
        direction = -_times(inverse, gradient)
        length = self._share[rows] * np.minimum(1, _LONGEST_STEP / np.abs(direction).max(axis=1))
        step = np.nan_to_num(length[:, None] * direction, copy=False)
        slope, point = dot(gradient, step), self.point[rows] + step
        trial = self.function(point, rows, False)
        gain = value - trial.value
        moved = (gain > -_SUFFICIENT * slope) & (slope < 0)
        predicted_decrease = np.fmax(gain * moved, -0.5 * slope / length)
        stuck = ~moved
        if stuck.any():
            shorter = np.fmin(0.5, np.fmax(0.1, 0.5 * slope / (gain + slope)))
            self._share[rows] *= shorter
            self._tries[rows] += 1
            room = -shorter * slope > _ROUNDING * np.abs(value)
            stuck &= ~room | (self._tries[rows] >= _BACKTRACKS)
            self.predicted_decrease[rows[stuck]] = predicted_decrease[stuck]
        went = slice(None) if moved.all() else moved
        change = trial.gradient - gradient
        # Powell's damping: blend in the change that the old approximation expected.
        expected, bend = -length * slope, dot(step, change)
        blend = np.where(bend < expected / _STRETCH, (1 - 1 / _STRETCH) / (1 - bend / expected), 1)
        change = blend[:, None] * change - ((1 - blend) * length)[:, None] * gradient
        rows = rows[went]
        self.inverse[rows] = _updated(inverse[went], step[went], change[went])
        self.point[rows], self.gradient[rows] = point[went], trial.gradient[went]
        self.value[rows], self.predicted_decrease[rows] = (
            trial.value[went],
            predicted_decrease[went],
        )
        self._share[rows], self._tries[rows] = 1.0, 0
        return moved, stuck


def _updated(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update of each inverse Hessian."""
    image, bend = _times(inverse, change), dot(step, change)
    half = ((1 + dot(image, change) / bend) / 2)[:, None] * step - image
    cross = (step / bend[:, None])[:, :, None] * half[:, None]
    return inverse + (cross + cross.swapaxes(1, 2))


class Marquardt:
    """Gauss-Newton steps, damped by how well the last one kept its promise."""

    def __init__(
        self, function: Function, point: Floats, local: TaylorExpansion, damping: Floats
    ) -> None:
        self.function, self.point, self.damping = function, point, damping
        self.value, self.gradient, self.curvature = local
        self.predicted_decrease = np.full(len(point), math.inf)
        self._tries = np.zeros(len(point), np.intp)

    def to_bfgs(self) -> Bfgs:
        ridges = self.damping + 1e-10 * self.curvature.max(axis=(1, 2))
        damped = self.curvature + ridges[:, None, None] * np.eye(self.point.shape[1])
        local = TaylorExpansion(self.value, self.gradient)
        return Bfgs(self.function, self.point, local, np.linalg.inv(damped))

    def advance(self, rows: Integers) -> tuple[Flags, Flags]:
        step = np.array([self._step(row) for row in rows])
        trial = self.function(self.point[rows] + step, rows, True)
        gain = self.value[rows] - trial.value
        expected = 0.5 * dot(step, self.damping[rows, None] * step - self.gradient[rows])
        moved = (gain > 0) & (expected > 0)
        tries = self._tries[rows] = np.where(moved, 0, self._tries[rows] + 1)
        easing = np.maximum(0.2, 1 - (2 * np.minimum(gain / expected, 1) - 1) ** 3)
        self.damping[rows] *= np.where(moved, easing, 2.0**tries)
        went, stuck = rows[moved], tries >= _DAMPINGS
        self.point[went] += step[moved]
        for own, new in zip((self.value, self.gradient, self.curvature), trial, strict=True):
            own[went] = new[moved]
        self.predicted_decrease[went], self.predicted_decrease[rows[stuck]] = (
            np.maximum(expected, gain)[moved],
            0.0,
        )
        return moved, stuck

    def _step(self, row: int) -> Floats:
        """Damped until it is short enough, or else no step at all."""
        size = self.point.shape[1]
        while self._tries[row] < _DAMPINGS:
            damped = self.curvature[row].copy()
            damped.flat[:: size + 1] += self.damping[row]
            _, step, failed = dposv(damped, -self.gradient[row], overwrite_a=True)
            if not failed and np.abs(step).max() <= _LONGEST_STEP:
                return step
            self._tries[row] += 1
            self.damping[row] *= 2.0 ** self._tries[row]
        return np.zeros(size)


def improved(
    problem: Problem,
    x: Floats,
    entries: Numeric,
    local: TaylorExpansion,
    inverse: Floats,
    steps: int,
    enough: float,
) -> tuple[Floats, Floats]:
    """The rows of ``x``, and their values, after BFGS steps in some entries with the others held.

    The steps stop once they promise less than ``enough``. ``inverse`` is updated in place.
    """
    x, left = x.copy(), np.where(local.value < math.inf, steps, 0)

    def restricted(points: Floats, rows: Integers, curvature: bool) -> TaylorExpansion:
        whole = x[rows]
        whole[:, entries] = points
        value, gradient, _ = problem(whole)
        return TaylorExpansion(value, gradient[:, entries])

    start = TaylorExpansion(local.value.copy(), local.gradient[:, entries])
    stepper = Bfgs(restricted, x[:, entries], start, inverse)
    while (rows := np.flatnonzero(left)).size:
        moved, stuck = stepper.advance(rows)
        left[rows] = np.where(
            stuck | (stepper.predicted_decrease[rows] < enough), 0, left[rows] - moved
        )
    x[:, entries] = stepper.point
    return x, stepper.value
