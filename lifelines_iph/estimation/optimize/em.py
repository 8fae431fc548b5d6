"""The EM algorithm for censored, weighted and truncated lifetimes, with its regression step."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import compress

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.engine.evaluation import Climbed, Evaluation
from lifelines_iph.engine.ladder import ENDED, STATISTICS
from lifelines_iph.estimation.likelihood import Likelihood
from lifelines_iph.estimation.optimize.descent import Descent
from lifelines_iph.estimation.optimize.local_optimizers import improved
from lifelines_iph.estimation.parallel import in_threads
from lifelines_iph.estimation.parameters import LOG_ZERO, Model
from lifelines_iph.estimation.points import OperationalTimes, weighted_rows
from lifelines_iph.estimation.problem import Problem, batches


def expectations(
    likelihood: Likelihood, model: Model, x: Floats, tolerance: float, unseen: bool = True
) -> list[Floats]:
    """The E-step: expected jumps, expected time exposed to each jump, and expected starts.

    A path is followed to the end of what is known about it: the death, or the censoring. A
    window's path is one that ends inside it. A life that enters late was drawn from a cohort of
    which F / S others died before its entry, and these ``unseen`` lives are missing data too.
    So is whether a death was the background's, in which case the path is censored there.
    """

    def on_part(part: Likelihood) -> Floats:
        runs = batches(x, part.n_points, not model.proportional)
        return np.concatenate([_statistics(part, model, own, tolerance, unseen) for own in runs])

    total = reduce(np.add, in_threads(on_part, likelihood.parts()))
    return np.split(total, [model.sources.size, 2 * model.sources.size], axis=-1)


def _statistics(
    likelihood: Likelihood, model: Model, x: Floats, tolerance: float, unseen: bool
) -> Floats:
    placed = OperationalTimes(likelihood.points, model, x)
    chain, groups = placed.chain, placed.groups
    n_jumps, n_phases = model.sources.size, model.n_phases
    stays = n_jumps + n_phases + model.sources

    def totals(found: Evaluation, weights: Floats, points: Numeric) -> Floats:
        sums = found.pull_back(weights)
        times = sums[..., stays]
        if groups is not None:  # per-phase effects stretch each subject's exposure
            stretch = chain.rates[..., groups[points], :] / np.exp(x[..., None, model.log_rates])
            times = weighted_rows(weights, found.jacobian()[..., stays] * stretch)
        starts = sums[..., n_jumps : n_jumps + n_phases]
        return np.concatenate([sums[..., :n_jumps], times, starts], axis=-1)

    found = placed.evaluate(STATISTICS, tolerance)
    weights = np.maximum(likelihood.attributed(placed.with_rates(found.values))[1], 0)
    weights[..., likelihood.lowers] = 0
    result = totals(found, weights, slice(None))
    closed = slice(likelihood.uppers.start, None if unseen else likelihood.uppers.stop)
    if (weights := np.abs(likelihood.weights[closed])).size:
        z, windows = np.exp(placed.log_z), slice(likelihood.windows.size)
        starts = np.zeros(z[..., closed].shape)
        starts[..., windows] = likelihood.window_bounds(z)[0]
        weights = weights * np.expm1(-found.values[..., closed])
        weights[..., windows] = likelihood.lifetimes.weights[likelihood.windows]
        kinds = np.full(starts.shape[-1], ENDED, np.int8)
        own = None if groups is None else groups[closed]
        spans = z[..., closed] - starts
        ended = Climbed(chain, spans, kinds, own, STATISTICS, starts, tolerance=tolerance)
        result += totals(ended, weights, closed)
    result[placed.wild] = np.nan
    return result


class EM:
    """Iterates the E-step, the M-step for π and T, and quasi-Newton steps in the coefficients.

    It moves the runs that it is given, and keeps the log-likelihood, less any penalty, after each
    iteration in their ``em_trace``.
    """

    def __init__(self, problem: Problem, regression_steps: int = 50) -> None:
        self.problem = problem.but(criterion=problem.criterion.for_em())
        self._steps = regression_steps
        self._coefficients: Integers = np.r_[problem.model.regression, problem.model.effects]
        self._inverses: dict[Descent, Floats] = {}

    def run(self, runs: Sequence[Descent], iterations: int) -> None:
        """Up to so many in all, or until the gains, which shrink geometrically, are spent."""
        while runs := [run for run in runs if not run.converged and len(run.em_trace) < iterations]:
            rose = self._step(runs)
            for run, has_risen in zip(runs, rose, strict=True):
                run.converged = self._has_levelled(run) if has_risen else self._is_at_rest(run)
            runs = list(compress(runs, rose))

    def _has_levelled(self, run: Descent) -> bool:
        if len(run.em_trace) < 3:
            return False
        (earlier, last), unit = np.diff(run.em_trace[-3:]), self.problem.criterion.unit(run.value)
        return bool(last < 1e-7 * unit and last * last < 1e-6 * unit * (earlier - last))

    def _is_at_rest(self, run: Descent) -> bool:
        """Whether it was an optimum, and not the range of the floats, that ended the climb."""
        if run.value == math.inf:
            return False
        steepest = np.abs(self.problem(run.x).gradient).max()
        return bool(steepest <= 1e-3 * self.problem.criterion.size)

    def _step(self, runs: Sequence[Descent]) -> Flags:
        """One iteration. A run stays where it is if its likelihood would not rise."""
        problem, model, x = self.problem, self.problem.model, np.array([run.x for run in runs])
        jumps, times, starts = expectations(problem.criterion.for_em(), model, x, problem.tolerance)
        log_rates = np.log(jumps / times).clip(LOG_ZERO)
        x[:, model.log_rates] = np.where(times <= 0, x[:, model.log_rates], log_rates)
        if model.free_initial:
            x[:, model.logits] = np.log(starts / starts.sum(axis=1, keepdims=True)).clip(LOG_ZERO)
        finite = np.isfinite(x).all(axis=1)
        x[~finite] = 0
        x, values = self._regression_step(runs, x)
        rose = finite & (values < [run.value for run in runs])
        for run, own, value in compress(zip(runs, x, values.tolist(), strict=True), rose):
            run.x, run.value = own, value
            run.em_trace.append(-value)
        return rose

    def _regression_step(self, runs: Sequence[Descent], x: Floats) -> tuple[Floats, Floats]:
        """Better coefficients with π and T held, and the values there."""
        chosen, first = self._coefficients, runs[0] not in self._inverses
        if not chosen.size or not self._steps:
            return x, self.problem(x).value
        local = self.problem(x, first)
        if first:
            blocks = local.curvature[:, chosen][:, :, chosen]
            ridges = self.problem.criterion.unit(local.value) + 1e-10 * blocks.max(axis=(1, 2))
            inverses = np.linalg.inv(blocks + ridges[:, None, None] * np.eye(chosen.size))
        else:
            inverses = np.array([self._inverses[run] for run in runs])
        found = improved(self.problem, x, chosen, local, inverses, self._steps, 1e-10)
        self._inverses.update(zip(runs, inverses, strict=True))
        return found
