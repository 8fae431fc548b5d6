"""The last stretch of a fit: full precision, the boundary made exact, and the Hessian."""

import math
from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Flags, Floats, Numeric
from lifelines_iph.estimation.optimize.canonical import canonical
from lifelines_iph.estimation.optimize.local_optimizers import improved
from lifelines_iph.estimation.parameters import LOG_ZERO, Model
from lifelines_iph.estimation.points import TaylorExpansion
from lifelines_iph.estimation.problem import Problem

#: A parameter is on its boundary if going there costs the objective less than this.
_BOUNDARY_COST = 1e-6
#: How far a log has moved when its parameter stands for 0 or infinity.
_FAR = 30.0
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Optimum:
    model: Model
    x: Floats
    value: float
    converged: bool
    #: The entries of ``x`` that stand for 0 or infinity.
    boundary: Flags
    #: The Hessian over the free entries, if settling happened to measure it.
    hessian: Floats | None


def polish(problem: Problem, x: Floats, move: bool = True, guide: Problem | None = None) -> Optimum:
    """Finish by Newton's method from a nearly optimal point. Without ``move``, only describe it.

    ``guide`` is a sample of large data, whose Hessian is good enough to steer by.
    """
    model, problem = problem.model, problem.but(rounding=0.0)
    curvature, measured_at, settled = np.empty((0, 0)), x, False
    for rounds_left in range(5 if move else 0, -1, -1):
        snapped = _Snapping(problem, canonical(model, x), guide)
        x, local, boundary = snapped.x, snapped.local, snapped.boundary
        moving = free_entries(model, x, boundary) & ~((problem.lasso > 0) & (x == 0))
        if len(curvature) != moving.sum() or np.abs(x - measured_at).max() > 1e-2:
            curvature, measured_at = hessian(guide or problem, x, moving), x
        if np.isnan(curvature).any():  # it was the edge of the floats that stopped the descent
            return Optimum(model, x, math.inf, False, boundary, None)
        eigenvalues, directions = np.linalg.eigh(curvature)
        unit = problem.criterion.unit(local.value)
        floored = np.maximum(np.abs(eigenvalues), flat_below(eigenvalues, unit))
        inverse, gradient = directions / floored @ directions.T, local.gradient[moving]
        predicted_decrease = 0.5 * gradient @ inverse @ gradient
        rounding = 1e-15 * max(10 * unit, abs(local.value))
        if predicted_decrease < rounding or settled or not rounds_left:
            break
        here = TaylorExpansion(np.array([local.value]), local.gradient[None])
        (better,), (value,) = improved(
            problem, x[None], moving, here, inverse[None], 60, 10 * rounding
        )
        if not value < local.value:
            break
        x, settled = better, local.value - value < max(1e-7 * unit, 1e4 * rounding)
    converged = math.isfinite(local.value) and predicted_decrease < 1e-3 * max(
        unit, 1e-7 * abs(local.value)
    )
    # On a curved ridge the least curvature changes quickly, so only a very near Hessian is kept.
    exact = guide is None and not problem.lasso.any() and np.abs(x - measured_at).max() < 1e-7
    return Optimum(
        model, x, float(local.value), bool(converged), boundary, curvature if exact else None
    )


def free_entries(model: Model, x: Floats, boundary: Flags) -> Flags:
    """Those off the boundary, less one logit, since only differences of logits matter."""
    free = ~boundary
    if model.free_initial:
        free[model.logits.start + x[model.logits].argmax()] = False
    return free


def hessian(problem: Problem, x: Floats, entries: Flags) -> Floats:
    """By central differences of the exact gradient. The lasso's kink adds no curvature."""
    steps = _STEP * np.eye(x.size)[entries]
    if not len(steps):
        return np.empty((0, 0))
    around = np.vstack([x + steps, x - steps])
    value, slopes, _ = problem.but(rounding=0.0)(around)
    slopes = np.where(value[:, None] < math.inf, slopes - problem.lasso * np.sign(around), np.nan)
    columns = np.subtract(*np.split(slopes[:, entries], 2))
    return (columns + columns.T) / (4 * _STEP)


def flat_below(eigenvalues: Floats, unit: float) -> float:
    """The curvature under which a direction is not identified, or lost in the differences.

    All entries of the vector are logs or standardised coefficients, so this is about a standard
    error of 100 on those scales.
    """
    return max(1e-4 * unit, 1e-10 * np.abs(eigenvalues).max(initial=0))


class _Snapping:
    """Sends to its boundary each parameter that loses nothing by going there."""

    def __init__(self, problem: Problem, x: Floats, guide: Problem | None) -> None:
        self._problem, self._guide = problem, guide
        self.x, self.local, self.boundary = x, problem(x, guide is None), np.zeros(x.size, bool)
        curvature = (guide(x, True) if guide else self.local).curvature
        model, value = problem.model, self.local.value
        unit = problem.criterion.unit(value)
        self._allowed = max(_BOUNDARY_COST * min(1.0, 1e3 * unit), 1e-15 * abs(value))
        for entry in np.flatnonzero((problem.lasso > 0) & (np.abs(x) < 1e-2)):
            self._accept(entry, 0.0)
        for i, start in enumerate(model.neutral()[model.log_clock], model.log_clock.start):
            if abs(x[i] - start) > 4:
                self.boundary[i] = self._accept(i, start + math.copysign(_FAR, x[i] - start))
        free = free_entries(model, x, self.boundary)
        if value < math.inf:  # a rate with a standard error below itself has much to lose
            free &= np.diag(curvature) < unit + 10 * np.abs(self.local.gradient)
        # Starts and moves before exits: the rates of a phase that is never reached are free to go.
        for i in reversed(range(model.baseline.start, model.baseline.stop)):
            self.boundary[i] = free[i] and self._accept(i, LOG_ZERO)
        for phase in np.flatnonzero(model.total_rates(self.x) > 1e3):
            self._leave_at_once(model.log_rates.start + np.flatnonzero(model.sources == phase))

    def _leave_at_once(self, entries: Numeric) -> None:
        """Raise all of a phase's rates together. The largest is held; their ratios stay free."""
        entries = entries[~self.boundary[entries]]
        largest = entries[self.x[entries].argmax()]
        if self._accept(entries, self.x[entries] + max(_FAR - self.x[largest], 0)):
            self.boundary[largest] = abs(self.local.gradient[entries].sum()) < self._allowed

    def _accept(self, entries: Numeric, values: Numeric) -> bool:
        trial = self.x.copy()
        trial[entries] = values
        if (trial == self.x).all():
            return True
        guide = self._guide
        if guide and guide(trial).value > guide(self.x).value + guide.criterion.margin:
            return False
        there = self._problem(trial)
        if not there.value <= self.local.value + self._allowed:
            return False
        self.x, self.local = trial, there
        return True
