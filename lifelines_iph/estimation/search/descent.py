"""Descents to a local minimum, and the coordinates that they work in."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.estimation.objectives.points import Local
from lifelines_iph.estimation.objectives.problem import Problem
from lifelines_iph.estimation.search.packs import Pack, fold
from lifelines_iph.estimation.search.steps import Bfgs, Marquardt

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

    def __init__(self, problem: Problem, x: Floats, local: Local) -> None:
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

    def __call__(self, s: Floats, rows: Numeric, curvature: bool) -> Local:
        x, slopes = self.unfold(s, rows)
        return self.convert(self.problem(x, curvature), slopes)

    def convert(self, local: Local, slopes: Floats) -> Local:
        if local.curvature is None:
            return Local(local.value, local.gradient * slopes)
        # The rate's own bend in s, which is all the curvature there is at 0.
        bend = self.is_folded * np.maximum(local.gradient, 0) * (slopes**2 - 1) / 2
        curvature = local.curvature * slopes[:, None] * slopes[:, :, None]
        np.einsum("ijj->ij", curvature)[:] += bend
        return Local(local.value, local.gradient * slopes, curvature)


class QuasiNewton:
    """BFGS on one vector, from an approximate inverse Hessian, which it updates in place."""

    def __init__(
        self, function: Callable[[Floats], Local], point: Floats, local: Local, inverse: Floats
    ) -> None:
        def as_row(at: Local) -> Local:
            return Local(np.array([at.value]), np.array([at.gradient]))

        self._steps = Bfgs(
            lambda x, *_: as_row(function(x[0])), np.array([point]), as_row(local), inverse[None]
        )

    def step(self) -> bool:
        """Take one step. False if no lower point could be found."""
        while True:
            (moved,), (stuck,) = self._steps.advance(np.zeros(1, np.intp))
            if moved or stuck:
                return bool(moved)

    @property
    def point(self) -> Floats:
        return self._steps.point[0].copy()

    @property
    def local(self) -> Local:
        return Local(float(self._steps.value[0]), self._steps.gradient[0].copy())

    @property
    def promise(self) -> float:
        """The gain that the next step is expected to bring."""
        return float(self._steps.promise[0])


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
        pack = Pack(problem.model, folded.log_scales, np.array(places), np.array(values))

    def drive(stepper: Marquardt | Bfgs, last: Integers) -> None:
        while (rows := np.flatnonzero(going & (iterations < last))).size:
            value, before = stepper.value[rows], stepper.promise[rows]
            unit = problem.criterion.unit(value)
            behind = np.minimum(value - stepper.value.min(), _MOST_HASTE * unit)
            enough = gain * np.maximum(np.maximum(unit, behind), 1e-5 * np.abs(value))
            moved, stuck = stepper.advance(rows)
            iterations[rows] += moved | stuck
            promise = stepper.promise[rows]
            ended = stuck | (moved & (np.maximum(before, promise) < enough))
            converged[rows] = ended & (promise < _STALLED * enough)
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
