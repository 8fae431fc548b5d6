"""Descents to a local minimum, and the coordinates that they work in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.estimation.optimize.local_optimizers import Bfgs, Marquardt
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.points import TaylorExpansion
from lifelines_iph.estimation.problem import Problem

#: The clock is folded this far, on the log scale, below its start.
_CLOCK_FOLD = 3
#: A folded rate starts at least here: at exactly 0 it has no gradient, even if it ought to grow.
_LEAST_FOLDED = 0.02
#: Unless that costs this many units, as it can where follow-up is very long.
_LIFTING_COST = 100
#: A descent that stalls has still converged if it was promised under this many times its goal.
_STALLED = 1e3
#: A run that trails the best by some units stops at so many times the usual gain, up to this many.
_MOST_HASTE = 10
#: Gauss-Newton leaps at first, but crawls where rates are equal or the residuals are large.
_GAUSS_NEWTON_STEPS = 12
#: From each of these iterations on, a loss may exceed the bar by this share and still end the best.
_HOPELESS_FROM, _HOPELESS_BY = np.array([7, 12, 20, 40]), np.array([math.inf, 1.5, 0.3, 0.06, 0.01])


class Folded:
    """A problem in coordinates s, with a rate equal to scale * (2 sinh(s / 2))^2.

    That is the log for a rate well above its scale, and the square root below. On the log scale 0
    is infinitely far away and flat, so a rate crawls towards it and cannot come back. Here it is
    an ordinary minimum, or an ordinary saddle. A rate's scale is about its standard error, at each
    of the rows of ``x``.
    """

    def __init__(self, problem: Problem, x: Floats, local: TaylorExpansion) -> None:
        self.problem, model = problem, problem.model
        information = local.curvature.diagonal(0, 1, 2).T / problem.criterion.unit(local.value)
        errors = x - 0.5 * np.log(information.T + 1e-300)
        self.log_scales = scales = np.full(x.shape, np.nan)
        ceilings = np.log(model.total_rates(x))[:, model.sources]
        scales[:, model.log_rates] = np.fmin(errors[:, model.log_rates], ceilings)
        if model.free_initial:
            likeliest = x[:, model.logits].max(axis=1, keepdims=True)
            scales[:, model.logits] = np.fmin(errors[:, model.logits], likeliest)
        scales[:, model.log_clock] = model.neutral()[model.log_clock] - _CLOCK_FOLD
        self.is_folded = ~np.isnan(scales[0])

    def unfold(self, s: Floats, rows: Numeric = slice(None)) -> tuple[Floats, Floats]:
        """x, and dx / ds."""
        size = np.maximum(np.abs(s), 1e-30)
        shortfall = -np.expm1(-size)
        x = np.where(self.is_folded, self.log_scales[rows] + size + 2 * np.log(shortfall), s)
        return x, np.where(self.is_folded, np.copysign(2 / shortfall - 1, s), 1.0)

    def __call__(self, s: Floats, rows: Numeric, curvature: bool) -> TaylorExpansion:
        x, slopes = self.unfold(s, rows)
        return self.convert(self.problem(x, curvature), slopes)

    def convert(self, local: TaylorExpansion, slopes: Floats) -> TaylorExpansion:
        if local.curvature is None:
            return TaylorExpansion(local.value, local.gradient * slopes)
        # The rate's own bend in s, which is all the curvature there is at 0.
        bend = self.is_folded * np.maximum(local.gradient, 0) * (slopes**2 - 1) / 2
        curvature = local.curvature * slopes[:, None] * slopes[:, :, None]
        np.einsum("ijj->ij", curvature)[:] += bend
        return TaylorExpansion(local.value, local.gradient * slopes, curvature)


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
        self, problem: Problem, gain: float, limit: int, guide: Problem | None = None
    ) -> None:
        """This one alone; see :func:`descend`."""
        descend([self], problem, gain, limit, guide)


def descend(
    runs: Sequence[Descent],
    problem: Problem,
    gain: float,
    limit: Numeric,
    guide: Problem | None = None,
    bar: float = math.inf,
    known: Sequence[Descent] | None = None,
) -> None:
    """Go on until two iterations in a row gain less than ``gain`` units, or to ``limit``.

    A ``guide``, a sample of large data, may supply the first curvature. A descent that stays too
    far above ``bar`` is given up. Unless the ``known`` ends of earlier descents are None, one that
    comes near a better one, or a better end, stops there and shares its result.
    """
    folded, first = _set_out(problem, np.array([run.x for run in runs]), guide or problem)
    iterations = np.array([run.iterations for run in runs])
    going, converged = first.value < math.inf, np.zeros(len(runs), bool)

    everyone, pack = [*runs, *(known or ())], None
    if known is not None:
        places, values = [run.x for run in everyone], [*first.value, *(run.value for run in known)]
        pack = StartClusters(problem.model, folded.log_scales, np.array(places), np.array(values))

    def drive(stepper: Marquardt | Bfgs, last: Integers) -> None:
        while (rows := np.flatnonzero(going & (iterations < last))).size:
            value, before = stepper.value[rows], stepper.predicted_decrease[rows]
            unit = problem.criterion.unit(value)
            behind = np.minimum(value - stepper.value.min(), _MOST_HASTE * unit)
            enough = gain * np.maximum(np.maximum(unit, behind), 1e-5 * np.abs(value))
            moved, stuck = stepper.advance(rows)
            iterations[rows] += moved | stuck
            predicted_decrease = stepper.predicted_decrease[rows]
            ended = stuck | (moved & (np.maximum(before, predicted_decrease) < enough))
            converged[rows] = ended & (predicted_decrease < _STALLED * enough)
            if bar < math.inf:
                allowed = _HOPELESS_BY[_HOPELESS_FROM.searchsorted(iterations[rows], "right")]
                ended |= stepper.value[rows] > bar + abs(bar) * allowed
            if pack:
                ended |= pack.meet(
                    rows, folded.unfold(stepper.point[rows], rows)[0], stepper.value[rows]
                )
            going[rows] = ~ended

    usable = going.copy()
    if problem.criterion.least_squares:
        drive(first, np.minimum(limit, iterations + _GAUSS_NEWTON_STEPS))
    stepper = first.to_bfgs()
    drive(stepper, limit)
    for i, (run, x) in enumerate(zip(runs, folded.unfold(stepper.point)[0], strict=True)):
        run.x, run.value = x if usable[i] else run.x, float(stepper.value[i])
        run.iterations, run.converged = int(iterations[i]), bool(converged[i])
    for run, i in zip(runs, pack.leaders() if pack else (), strict=False):
        run.x, run.value, run.converged = everyone[i].x, everyone[i].value, everyone[i].converged


def _set_out(problem: Problem, x: Floats, guide: Problem) -> tuple[Folded, Marquardt]:
    local = guide(x, True)
    folded = Folded(problem, x, local)
    point = fold(x, folded.log_scales)
    sunk = folded.is_folded & (point < _LEAST_FOLDED) & (local.value < math.inf)[:, None]
    if (rows := np.flatnonzero(sunk.any(axis=1))).size:
        lifted = np.where(sunk, _LEAST_FOLDED, point)[rows]
        there = guide(folded.unfold(lifted, rows)[0], True)
        allowed = _LIFTING_COST * problem.criterion.unit(local.value[rows])
        harmless = there.value < local.value[rows] + allowed
        for own, new in zip((point, *local), (lifted, *there), strict=True):
            own[rows[harmless]] = new[harmless]
    failed, local = local.value == math.inf, folded.convert(local, folded.unfold(point)[1])
    local.curvature[failed] = np.eye(x.shape[1])
    damping = np.where(failed, 1.0, problem.criterion.unit(local.value))
    if guide is not problem:
        local = folded(point, slice(None), False)._replace(curvature=local.curvature)
        local.value[failed] = math.inf
    return folded, Marquardt(folded, point, local, damping)


#: Descents meet within this distance in folded logs, where a coefficient counts so many times.
_NEAR, _COEFFICIENTS = 0.45, 3.0


class StartClusters:
    """Which descent follows which. Those that have ended are among them, and can only lead.

    ``log_scales`` has a row for each descent: the size below which a rate or a chance is as good
    as 0, or NaN for an entry that is no such thing.
    """

    def __init__(self, model: Model, log_scales: Floats, x: Floats, values: Floats) -> None:
        self._log_scales = np.median(log_scales, axis=0)
        self._weights = np.ones(model.size)
        self._weights[model.regression] = self._weights[model.effects] = _COEFFICIENTS
        self._places, self._values = self._placed(x), values.copy()
        self._leaders = np.arange(len(x))

    def meet(self, rows: Integers, x: Floats, values: Floats) -> Flags:
        """Move some descents, and say which of them have come near a better one."""
        self._places[rows], self._values[rows] = self._placed(x), values
        near = cdist(self._places[rows], self._places, "sqeuclidean") < _NEAR**2
        ahead = np.where(near, self._values, np.inf)
        best = ahead.argmin(axis=1)
        follows = ahead[np.arange(rows.size), best] < values
        self._leaders[rows[follows]], self._values[rows[follows]] = best[follows], np.inf
        return follows

    def leaders(self) -> Integers:
        """For each descent, the one that went on for it, which may be itself."""
        leaders = self._leaders
        while (leaders[leaders] != leaders).any():
            leaders = leaders[leaders]
        return leaders

    def _placed(self, x: Floats) -> Floats:
        return self._weights * fold(x, self._log_scales)


def fold(x: Floats, log_scales: Floats) -> Floats:
    """A rate's log where it is well above its scale, and its square root below."""
    return np.where(np.isnan(log_scales), x, 2 * np.arcsinh(np.exp((x - log_scales) / 2) / 2))
