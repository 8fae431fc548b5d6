"""The likelihood of lifetimes, for every kind of censoring, with late entry and weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine.evaluation import EXACT, ROUGH
from lifelines_iph.estimation.objectives.points import (
    Local,
    OutOfRangeError,
    Placed,
    Points,
    Values,
)
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.rows import stratified_rows
from lifelines_iph.model.lives import Lives, quietly

# A window narrower than this, relative to its time, counts as density times width. The error of
# that is of the order of its square, where a difference would lose as many digits.
_NARROW = 1e-6
_SEARCHED_WHOLE = 10_000
_STAND_IN_SIZES = (3_000, 40_000, 400_000)
_ROWS_AT_ONCE = 50_000


class Likelihood:
    """Minus the log-likelihood. A row adds log f, log S or the log of a window's probability,
    less log S at its entry.

    The points are the rows' positive lower bounds, then the windows' upper bounds, then the
    positive entry times.
    """

    least_squares = False
    margin = 0.3

    def __init__(self, lifetimes: Lifetimes, covariates: Covariates) -> None:
        self.lifetimes, self.covariates = lifetimes, covariates
        lower, upper, weights = lifetimes.lower, lifetimes.upper, lifetimes.weights
        self.size = float(weights.sum())
        windows = np.flatnonzero(lifetimes.ended & ~lifetimes.exact)
        is_narrow = upper[windows] - lower[windows] < _NARROW * lower[windows]
        narrow, self.windows = windows[is_narrow], windows[~is_narrow]
        self._constant = float(weights[narrow] @ np.log(upper[narrow] - lower[narrow]))
        times, exact = lower, lifetimes.exact
        if narrow.size:
            times = lower.copy()
            times[narrow] = (lower[narrow] + upper[narrow]) / 2
            exact[narrow] = True
        entered, started = np.flatnonzero(lifetimes.entry), lower > 0
        #: The row of each point, or None where they are one and the same.
        self.rows: Integers | None = None
        self.weights = weights
        if self.windows.size or entered.size or not started.all():
            self.rows = np.concatenate([np.flatnonzero(started), self.windows, entered])
            times = np.concatenate([times[started], upper[self.windows], lifetimes.entry[entered]])
            exact = np.append(exact[started], np.zeros(self.windows.size + entered.size, bool))
            covariates, self.weights = covariates.take(self.rows), weights[self.rows]
        self.points = Points(times, exact.astype(np.int8), covariates)
        self.entries = slice(times.size - entered.size, times.size)
        self.uppers = slice(self.entries.start - self.windows.size, self.entries.start)
        #: The windows that open after time 0, and the points at which they do.
        self.late = started[self.windows]
        self.lowers = np.searchsorted(np.flatnonzero(started), self.windows[self.late])
        if self.rows is not None:
            self.weights[self.uppers] = 0
            self.weights[self.entries] *= -1

    def local(self, model: Model, x: Floats, tolerance: float, curvature: bool) -> Local:
        at = Values(self.points, model, x, tolerance)
        if self.entries.start < self.entries.stop and at.values[self.entries].min() < -1e7:
            raise OutOfRangeError  # the conditional likelihood would be rounding error
        total, weights = self.weights @ at.values + self._constant, self.weights
        if self.windows.size:
            hazards = self._window_hazards(at.values)
            own = self.lifetimes.weights[self.windows]
            total += own @ np.log(-np.expm1(-hazards))
            weights, odds = weights.copy(), own / np.expm1(hazards)
            weights[self.uppers] = -odds
            weights[self.lowers] += odds[self.late]
        if not curvature:
            return Local(-total, -at.pull_back(weights))
        scores = self._by_row(weights[:, None] * at.jacobian())
        outer = scores.T @ (scores / self.lifetimes.weights[:, None])
        return Local(-total, -scores.sum(axis=0), outer)

    def score_spread(self, model: Model, x: Floats) -> Floats:
        """The sum of the outer products of the weighted scores: the filling of a sandwich."""
        total = np.zeros((model.size, model.size))
        for part in self.parts():
            squared = part.take(slice(None), part.lifetimes.weights**2)
            total += squared.local(model, x, EXACT, True).curvature
        return total

    def parts(self) -> Iterator[Likelihood]:
        weights = self.lifetimes.weights
        for first in range(0, weights.size, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            yield self if weights.size <= _ROWS_AT_ONCE else self.take(rows, weights[rows])

    def take(self, rows: Integers | slice, weights: Floats) -> Likelihood:
        part = replace(self.lifetimes.take(rows), weights=weights)
        return Likelihood(part, self.covariates.take(rows))

    def window_bounds(self, at_points: Floats) -> tuple[Floats, Floats]:
        """A quantity that is 0 at time 0, at the two ends of each window."""
        lower = np.zeros(self.windows.size)
        lower[self.late] = at_points[self.lowers]
        return lower, at_points[self.uppers]

    def unit(self, value: float) -> float:
        return min(1.0, self.size / self.lifetimes.weights.size)

    def for_em(self) -> Likelihood:
        return self

    def stand_ins(self, model: Model, x: Floats) -> list[Likelihood]:
        lifetimes = self.lifetimes
        if lifetimes.weights.size <= _SEARCHED_WHOLE:
            return []
        log_z = self._row_log_z(model, x)
        classes = lifetimes.exact.astype(np.intp) + lifetimes.ended
        sizes = [_STAND_IN_SIZES[0], *(n for n in _STAND_IN_SIZES[1:] if 5 * n <= log_z.size)]
        samples = stratified_rows(log_z, classes, lifetimes.weights, sizes, self.covariates)
        stand_ins: list[Likelihood] = []
        for rows, weights in samples:
            stand_ins.append(self.take(rows, weights))
            # A sample misjudges a gap of d by about the root of 2 d times its weights.
            stand_ins[-1].margin = 20 * log_z.size / rows.size
        return stand_ins

    def hazard_profile(self, model: Model, x: Floats) -> tuple[Floats, Floats]:
        """The Nelson-Aalen estimate, with a death in a window put at its middle."""
        placed = Placed(self.points, model, x)
        z, weights = np.exp(self._row_log_z(model, x, placed)), self.lifetimes.weights
        order = np.argsort(z)
        z, weights, ended = z[order], weights[order], self.lifetimes.ended[order]
        at_risk = np.cumsum(weights[::-1])[::-1]
        if self.entries.start < self.entries.stop:
            entry = np.exp(placed.log_z[self.entries])
            order = np.argsort(entry)
            waiting = np.append(np.cumsum(-self.weights[self.entries][order][::-1])[::-1], 0)
            at_risk = np.maximum(at_risk - waiting[np.searchsorted(entry[order], z)], weights)
        hazard = np.cumsum(ended * weights / at_risk)
        if self.entries.stop - self.entries.start == z.size:
            # No one was watched from the start, so carry the early hazard back to there.
            early = np.flatnonzero(ended)[ended.sum() // 10]
            hazard += hazard[early] * min(entry.min() / (z[early] - entry.min()), 20)
        ended[-1] = True
        return z[ended], hazard[ended]

    def runs_away(self, model: Model, x: Floats) -> bool:
        """Whether some density is a spike, far narrower than the gap to the next observed time."""
        if self._log_gaps is None:
            return False
        values = Values(self.points, model, x, ROUGH).values
        return bool((values + self._log_gaps).max() > np.log(20))

    @cached_property
    def _log_gaps(self) -> Floats | None:
        exact = self.points.is_rate > 0
        distinct = np.unique(self.points.times[exact])
        if distinct.size == 0 or (distinct.size > 100 and not self.covariates.shape.size):
            return None
        # With covariates on θ, a spike need only stand clear of the times of its own group.
        gaps = np.minimum(np.diff(distinct, prepend=0), np.diff(distinct, append=np.inf))
        if self.covariates.shape.size:
            gaps = np.maximum(gaps, 0.1 * distinct * np.std(np.log(distinct)))
        result = np.full(exact.size, -np.inf)
        result[exact] = np.log(gaps)[np.searchsorted(distinct, self.points.times[exact])]
        return result

    def _row_log_z(self, model: Model, x: Floats, placed: Placed | None = None) -> Floats:
        log_z = (placed or Placed(self.points, model, x)).log_z
        if self.rows is None:
            return log_z
        result = np.full(self.lifetimes.weights.size, -np.inf)
        result[self.rows[: self.uppers.start]] = log_z[: self.uppers.start]
        result[self.windows] = np.logaddexp(result[self.windows], log_z[self.uppers]) - np.log(2)
        return result

    def _window_hazards(self, values: Floats) -> Floats:
        return np.subtract(*self.window_bounds(values))

    def _by_row(self, by_point: Floats) -> Floats:
        if self.rows is None:
            return by_point
        result = np.zeros((self.lifetimes.weights.size, *by_point.shape[1:]))
        for part in (slice(self.uppers.start), self.uppers, self.entries):
            result[self.rows[part]] += by_point[part]
        return result


@quietly
def log_likelihoods(lives: Lives, lifetimes: Lifetimes) -> Floats:
    """Each row's log-likelihood, unweighted, under the very laws that predictions use.

    This is the plain statement of what :class:`Likelihood` computes with derivatives. It is the
    one that is reported, since it stays right for rows that the model finds all but impossible.
    """
    lower, entry, exact = lifetimes.lower, lifetimes.entry, lifetimes.exact
    terms = lives.after(entry).log_survival(lower - entry, relative=False)
    terms[exact] += lives[exact].log_hazard(lower[exact])
    windows = lifetimes.ended & ~exact
    if windows.any():
        start, end = lower[windows], lifetimes.upper[windows]
        terms[windows] += np.log(-np.expm1(lives[windows].after(start).log_survival(end - start)))
    return terms
