"""Local minimisers, and the coordinates that they work in."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dposv

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.steps import unfold, update_inverse
from lifelines_iph.estimation.objectives.points import Local
from lifelines_iph.estimation.objectives.problem import Problem

#: No step changes a log rate, or a standardised coefficient, by more than this.
_LONGEST_STEP = 2.0
#: A step must gain this share of what its slope promises (Armijo's rule), within so many tries.
_SUFFICIENT, _BACKTRACKS = 1e-4, 14
#: A step is stretched by this factor while the slope at its end keeps this share of its start's.
_STRETCH, _STILL_STEEP = 4, 0.8
#: A change in the objective below this share of it is lost in rounding.
_ROUNDING = 1e-14
#: The clock is folded this far, on the log scale, below its start.
_CLOCK_FOLD = 3
#: A folded rate starts at least here: at exactly 0 it has no gradient, even if it ought to grow.
_LEAST_FOLDED = 0.02
#: A descent that stalls has still converged if it was promised under this many times its goal.
_STALLED = 1e3
#: Gauss-Newton leaps at first, but crawls where rates are equal or the residuals are large.
_GAUSS_NEWTON_STEPS = 12
#: By iteration, the share by which a loss may exceed the bar and still turn out the best.
_HOPELESS = {7: 1.5, 12: 0.3, 20: 0.06, 40: 0.01}


class Folded:
    """A problem in coordinates s, with a rate equal to scale * (2 sinh(s / 2))^2.

    That is the log for a rate well above its scale, and the square root below. On the log scale 0
    is infinitely far away and flat, so a rate crawls towards it and cannot come back. Here it is
    an ordinary minimum, or an ordinary saddle. A rate's scale is about its standard error.
    """

    def __init__(self, problem: Problem, x: Floats, local: Local) -> None:
        self.problem, model = problem, problem.model
        unit = problem.criterion.unit(local.value)
        errors = x - 0.5 * np.log(np.diag(local.curvature) / unit + 1e-300)
        self.log_scales = np.full(x.size, np.nan)
        ceilings = np.log(model.total_rates(x))[model.sources]
        self.log_scales[model.log_rates] = np.minimum(errors[model.log_rates], ceilings)
        if model.free_initial:
            self.log_scales[model.logits] = np.minimum(errors[model.logits], x[model.logits].max())
        self.log_scales[model.log_clock] = model.neutral()[model.log_clock] - _CLOCK_FOLD
        self.is_folded = ~np.isnan(self.log_scales)

    def fold(self, x: Floats) -> Floats:
        return np.where(self.is_folded, 2 * np.arcsinh(np.exp((x - self.log_scales) / 2) / 2), x)

    def unfold(self, s: Floats) -> tuple[Floats, Floats]:
        x, slopes = np.empty(s.size), np.empty(s.size)
        unfold(s, self.log_scales, x, slopes)
        return x, slopes

    def __call__(self, s: Floats, curvature: bool = False) -> Local:
        x, slopes = self.unfold(s)
        return self.convert(self.problem(x, curvature), slopes)

    def convert(self, local: Local, slopes: Floats) -> Local:
        if local.curvature is None:
            return Local(local.value, local.gradient * slopes)
        # The rate's own bend in s, which is all the curvature there is at 0.
        bend = self.is_folded * np.maximum(local.gradient, 0) * (slopes**2 - 1) / 2
        curvature = local.curvature * slopes * slopes[:, None]
        curvature.flat[:: slopes.size + 1] += bend
        return Local(local.value, local.gradient * slopes, curvature)


@dataclass
class QuasiNewton:
    """BFGS with a line search, from a given approximation of the inverse Hessian."""

    function: Callable[[Floats], Local]
    point: Floats
    local: Local
    inverse: Floats
    #: The gain that the next step is expected to bring.
    promise: float = math.inf

    @classmethod
    def over(
        cls, problem: Problem, x: Floats, entries: Numeric, local: Local, inverse: Floats
    ) -> QuasiNewton:
        """On some entries of ``x``, with the others held."""
        whole = x.copy()

        def restricted(point: Floats) -> Local:
            whole[entries] = point
            value, gradient, _ = problem(whole)
            return Local(value, gradient[entries])

        return cls(restricted, x[entries], Local(local.value, local.gradient[entries]), inverse)

    def step(self) -> bool:
        """Take one step. False if no lower point could be found."""
        value, gradient, _ = self.local
        direction = -(self.inverse @ gradient)
        slope = float(gradient @ direction)
        if not slope < 0:
            self.promise = 0.0
            return False
        longest = _LONGEST_STEP / float(np.abs(direction).max())
        length = min(1.0, longest)
        for _ in range(_BACKTRACKS):
            trial = self.function(self.point + length * direction)
            excess = trial.value - value - length * slope
            if excess < -(1 - _SUFFICIENT) * length * slope:
                break
            length *= min(0.5, max(0.1, -0.5 * length * slope / excess))
            if -length * slope < _ROUNDING * abs(value):
                length = 0.0
                break
        else:
            length = 0.0
        if length == 0:
            self.promise = -0.5 * slope
            return False
        while length < longest and trial.gradient @ direction < _STILL_STEEP * slope:
            longer = min(_STRETCH * length, longest)
            further = self.function(self.point + longer * direction)
            if not further.value < trial.value:
                break
            length, trial = longer, further
        direction *= length
        self.point, self.local = self.point + direction, trial
        update_inverse(self.inverse, direction, trial.gradient - gradient, np.empty(direction.size))
        self.promise = max(value - trial.value, -0.5 * slope)
        return True


@dataclass
class Marquardt:
    """Gauss-Newton steps, damped by how well the last one kept its promise."""

    function: Callable[..., Local]
    point: Floats
    local: Local
    damping: float
    promise: float = math.inf

    def to_quasi_newton(self) -> QuasiNewton:
        curvature = self.local.curvature
        ridge = (self.damping + 1e-10 * curvature.max()) * np.eye(self.point.size)
        return QuasiNewton(self.function, self.point, self.local, np.linalg.inv(curvature + ridge))

    def step(self) -> bool:
        value, gradient, curvature = self.local
        for attempt in range(1, 9):
            damped = curvature.copy()
            damped.flat[:: gradient.size + 1] += self.damping
            _, step, failed = dposv(damped, -gradient, overwrite_a=True)
            if not failed and np.abs(step).max() <= _LONGEST_STEP:
                trial = self.function(self.point + step, True)
                expected = 0.5 * step @ (self.damping * step - gradient)
                if trial.value < value:
                    kept = (value - trial.value) / expected
                    self.damping *= max(0.2, 1 - (2 * min(kept, 1) - 1) ** 3)
                    self.point, self.local = self.point + step, trial
                    self.promise = max(expected, value - trial.value)
                    return True
            self.damping *= 2**attempt
        self.promise = 0.0
        return False


@dataclass(eq=False)
class Descent:
    """One start, and how far down it has come."""

    x: Floats
    value: float = math.inf
    iterations: int = 0
    converged: bool = False
    em_trace: list[float] = field(default_factory=list)
    #: Where it set out from.
    origin: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.origin = self.x

    def descend(
        self,
        problem: Problem,
        gain: float,
        limit: int,
        guide: Problem | None = None,
        bar: float = math.inf,
    ) -> None:
        """Go on until two iterations in a row gain less than ``gain`` units, or to ``limit``.

        A ``guide``, a sample of large data, may supply the first curvature. A descent that stays
        too far above ``bar`` is given up.
        """
        guide = guide or problem
        local = guide(self.x, True)
        self.value, self.converged = local.value, False
        if local.value == math.inf:
            return
        folded = Folded(problem, self.x, local)
        point = folded.fold(self.x)
        sunk = folded.is_folded & (point < _LEAST_FOLDED)
        if sunk.any():
            point[sunk] = _LEAST_FOLDED
            local = guide(folded.unfold(point)[0], True)
        local = folded.convert(local, folded.unfold(point)[1])
        unit = problem.criterion.unit(local.value)
        if guide is not problem:
            local = folded(point)._replace(curvature=local.curvature)
        stepper: QuasiNewton | Marquardt = Marquardt(folded, point, local, unit)
        switch = self.iterations + _GAUSS_NEWTON_STEPS * problem.criterion.least_squares
        while self.iterations < limit and stepper.local.value < math.inf:
            if self.iterations == switch and isinstance(stepper, Marquardt):
                stepper = stepper.to_quasi_newton()
            value, before = stepper.local.value, stepper.promise
            enough = gain * max(problem.criterion.unit(value), 1e-5 * abs(value))
            if value > bar + abs(bar) * _HOPELESS.get(self.iterations, math.inf):
                break
            self.iterations += 1
            if not stepper.step() or max(before, stepper.promise) < enough:
                self.converged = stepper.promise < _STALLED * enough
                break
        self.x, self.value = folded.unfold(stepper.point)[0], stepper.local.value
