"""The last stretch of a fit: full precision, the boundary made exact, and the Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Flags, Floats, Numeric
from lifelines_iph.estimation.canonical import canonical
from lifelines_iph.estimation.descent import QuasiNewton
from lifelines_iph.estimation.parameters import LOG_ZERO, Model
from lifelines_iph.estimation.problem import Local, Problem

#: A parameter is on its boundary if going there costs the objective less than this.
_BOUNDARY_COST = 1e-6
#: How far a log has moved from its start when a clock parameter has reached 0 or infinity.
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
    #: The entries that the Hessian is over.
    free: Flags
    hessian: Floats


def flat_below(eigenvalues: Floats, unit: float) -> float:
    """The curvature under which a direction is not identified, or lost in the differences.

    All entries of the vector are logs or standardised coefficients, so this is about a standard
    error of 100 on those scales.
    """
    return max(1e-4 * unit, 1e-10 * np.abs(eigenvalues).max(initial=0))


def settle(problem: Problem, x: Floats, move: bool = True) -> Optimum:
    """Finish from a point that is nearly optimal. Without ``move``, only describe that point."""
    model, hessian, measured = problem.model, np.empty((0, 0)), None
    problem, settled = problem.but(rounding=0.0), False
    for rounds_left in range(5 if move else 0, -1, -1):
        x, boundary, local = _snapped(problem, canonical(model, x))
        free = ~boundary
        if model.free_initial:  # only differences of logits matter
            free[model.logits.start + x[model.logits].argmax()] = False
        if measured is None or np.abs(x - measured).max() > 1e-3 or len(hessian) != free.sum():
            hessian, measured = _hessian(problem, x, free), x
        moving = free & ~((problem.lasso > 0) & (x == 0))
        eigenvalues, directions = np.linalg.eigh(hessian[moving[free]][:, moving[free]])
        unit = problem.criterion.unit(local.value)
        floored = np.maximum(np.abs(eigenvalues), flat_below(eigenvalues, unit))
        inverse = directions / floored @ directions.T
        gradient = local.gradient[moving]
        promise = 0.5 * gradient @ inverse @ gradient / max(unit, 1e-7 * abs(local.value))
        if promise < 1e-13 or settled or not rounds_left:
            break
        stepper = QuasiNewton.over(problem, x, moving, local, inverse)
        for _ in range(60):
            if not stepper.step() or stepper.promise < 1e-14 * max(unit, abs(local.value)):
                break
        if not stepper.local.value < local.value:
            break
        x = x.copy()
        x[moving] = stepper.point
        settled = local.value - stepper.local.value < 1e-8 * unit
    converged = math.isfinite(local.value) and promise < 1e-3
    return Optimum(model, x, local.value, converged, boundary, free, hessian)


def _snapped(problem: Problem, x: Floats) -> tuple[Floats, Flags, Local]:
    """Send to its boundary each parameter that loses nothing by going there."""
    model, local = problem.model, problem(x)
    boundary = np.zeros(x.size, bool)
    allowed = _BOUNDARY_COST * min(1.0, 1e3 * problem.criterion.unit(local.value))
    allowed = max(allowed, 1e-15 * abs(local.value))

    def accept(entries: Numeric, values: Numeric) -> bool:
        nonlocal x, local
        trial = x.copy()
        trial[entries] = values
        if (trial == x).all():
            return True
        there = problem(trial)
        if not there.value <= local.value + allowed:
            return False
        x, local = trial, there
        return True

    for i in np.flatnonzero((problem.lasso > 0) & (np.abs(x) < 1e-2)):
        accept(i, 0.0)
    for i, start in enumerate(model.neutral()[model.log_clock], model.log_clock.start):
        if abs(x[i] - start) > 4:
            boundary[i] = accept(i, start + math.copysign(_FAR, x[i] - start))
    for i in range(model.baseline.start, model.baseline.stop):
        largest_logit = (
            i >= model.logits.start and i == model.logits.start + x[model.logits].argmax()
        )
        boundary[i] = not largest_logit and accept(i, LOG_ZERO)
    for phase in np.flatnonzero(model.total_rates(x) > 1e3):  # is it left at once?
        own = model.log_rates.start + np.flatnonzero(model.sources == phase)
        own = own[~boundary[own]]
        largest = own[x[own].argmax()]
        boundary[largest] = accept(own, x[own] + max(_FAR - x[largest], 0)) and (
            abs(local.gradient[own].sum()) < allowed
        )
    return x, boundary, local


def _hessian(problem: Problem, x: Floats, free: Flags) -> Floats:
    """By central differences of the exact gradient. The lasso's kink adds no curvature."""
    columns = np.empty((free.sum(), free.sum()))
    for column, i in enumerate(np.flatnonzero(free)):
        step = np.zeros(x.size)
        step[i] = _STEP
        up, down = (
            problem(at).gradient - problem.lasso * np.sign(at) for at in (x + step, x - step)
        )
        columns[column] = (up - down)[free] / (2 * _STEP)
    return (columns + columns.T) / 2
