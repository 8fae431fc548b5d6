"""The EM algorithm for censored, weighted and truncated lifetimes, with its regression step."""

from __future__ import annotations

import math

import numpy as np

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.evaluation import STATISTICS, Climbed, Evaluation, evaluate
from lifelines_iph.engine.ladder import ENDED
from lifelines_iph.estimation.objectives.likelihood import Likelihood
from lifelines_iph.estimation.objectives.points import OutOfRangeError, Placed
from lifelines_iph.estimation.objectives.problem import Problem
from lifelines_iph.estimation.parameters import LOG_ZERO, Model
from lifelines_iph.estimation.search.descent import QuasiNewton


def expectations(
    likelihood: Likelihood, model: Model, x: Floats, tolerance: float, unseen: bool = True
) -> tuple[Floats, Floats, Floats]:
    """The E-step: expected jumps, expected time exposed to each jump, and expected starts.

    A path is followed to the end of what is known about it: the death, or the censoring. A
    window's path is one that ends inside it. A life that enters late was drawn from a cohort of
    which F / S others died before its entry, and these ``unseen`` lives are missing data too.
    So is whether a death was the background's, in which case the path is censored there.
    """
    placed = Placed(likelihood.points, model, x)
    chain, z, groups = placed.chain, placed.z(), placed.groups
    n_jumps, n_phases = model.sources.size, model.n_phases

    def totals(found: Evaluation, weights: Floats, points: Numeric) -> Floats:
        sums = found.pull_back(weights)
        times = sums[n_jumps + n_phases :][model.sources]
        if groups is not None:  # per-phase effects stretch each subject's exposure
            stretch = chain.rates[groups[points]] / np.exp(x[model.log_rates])
            times = weights @ (found.jacobian()[:, n_jumps + n_phases + model.sources] * stretch)
        return np.concatenate([sums[:n_jumps], times, sums[n_jumps : n_jumps + n_phases]])

    found = evaluate(chain, z, likelihood.points.kinds, groups, STATISTICS, tolerance)
    weights = np.maximum(likelihood.attributed(placed.with_rates(found.values))[1], 0)
    weights[likelihood.lowers] = 0
    result = totals(found, weights, slice(None))
    entries, closed = likelihood.entries, slice(likelihood.uppers.start, None)
    if closed.start < z.size:
        starts = np.append(likelihood.window_bounds(z)[0], np.zeros(z[entries].size))
        missed = -likelihood.weights[entries] * np.expm1(-found.values[entries] * unseen)
        weights = np.append(likelihood.lifetimes.weights[likelihood.windows], missed)
        kinds = np.full(starts.size, ENDED, np.int8)
        own = None if groups is None else groups[closed]
        ended = Climbed(chain, z[closed] - starts, kinds, own, STATISTICS, before=starts)
        result += totals(ended, weights, closed)
    return result[:n_jumps], result[n_jumps : 2 * n_jumps], result[2 * n_jumps :]


class EM:
    """Iterates the E-step, the M-step for π and T, and quasi-Newton steps in the coefficients."""

    def __init__(self, problem: Problem, x: Floats, regression_steps: int = 50) -> None:
        self.problem = problem.but(criterion=problem.criterion.for_em())
        self.x, self.value, self.converged = x, math.inf, False
        #: The log-likelihood, less any penalty, after each iteration.
        self.trace: list[float] = []
        self._steps = regression_steps
        self._coefficients = np.r_[problem.model.regression, problem.model.effects]
        self._inverse: Floats | None = None

    def run(self, iterations: int) -> None:
        """Iterate until the gains, which shrink geometrically, add up to nothing more."""
        for _ in range(0 if self.converged else iterations):
            if not self._step():
                self.converged = self.value < math.inf and not self._stuck()
                return
            self.trace.append(-self.value)
            if len(self.trace) > 2:
                earlier, last = self.trace[-2] - self.trace[-3], self.trace[-1] - self.trace[-2]
                unit = self.problem.criterion.unit(self.value)
                if last < 1e-7 * unit and last * last < 1e-6 * unit * (earlier - last):
                    self.converged = True
                    return

    def _stuck(self) -> bool:
        """Whether it was the range of the floats, and not an optimum, that ended the climb."""
        return bool(
            np.abs(self.problem(self.x).gradient).max() > 1e-3 * self.problem.criterion.size
        )

    def _step(self) -> bool:
        """One iteration. False, and no move, if it does not raise the likelihood."""
        problem, x = self.problem, self.x.copy()
        model = problem.model
        try:
            found = expectations(problem.criterion.for_em(), model, x, problem.tolerance)
        except OutOfRangeError:
            return False
        jumps, times, starts = found
        visited = times > 0
        x[model.log_rates][visited] = np.log(jumps[visited] / times[visited]).clip(LOG_ZERO)
        if model.free_initial:
            x[model.logits] = np.log(starts / starts.sum()).clip(LOG_ZERO)
        value = self._regression_step(x) if np.isfinite(x).all() else math.inf
        if not value < self.value:
            return False
        self.x, self.value = x, value
        return True

    def _regression_step(self, x: Floats) -> float:
        """Improve the coefficients of ``x`` in place, with π and T held."""
        chosen = self._coefficients
        local = self.problem(x, self._inverse is None)
        if not chosen.size or local.value == math.inf:
            return local.value
        if self._inverse is None:
            block = local.curvature[chosen][:, chosen]
            ridge = self.problem.criterion.unit(local.value) + 1e-10 * block.max()
            self._inverse = np.linalg.inv(block + ridge * np.eye(chosen.size))
        stepper = QuasiNewton.over(self.problem, x, chosen, local, self._inverse)
        for _ in range(self._steps):
            if not stepper.step() or stepper.promise < 1e-10:
                break
        x[chosen] = stepper.point
        return stepper.local.value
