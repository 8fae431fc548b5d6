"""The likelihood of lifetimes, for every kind of censoring, with late entry and weights."""

from __future__ import annotations

import math
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy.sparse import csr_array

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.engine.evaluation import EXACT, ROUGH
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.parallel import in_threads
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.points import (
    FLOOR,
    CovariateChanges,
    LogProbabilities,
    OperationalTimes,
    Points,
    TaylorExpansion,
)
from lifelines_iph.estimation.rows import merged_rows, stratified_rows
from lifelines_iph.estimation.time_varying import CovariateHistory
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.covariate_paths import PathDistributions

# A window narrower than this, relative to its time, counts as density times width. The error of
# that is of the order of its square, where a difference would lose as many digits.
_NARROW = 1e-6
_SEARCHED_WHOLE = 10_000
_STAND_IN_SIZES = (3_000, 40_000, 400_000)
#: Larger data are evaluated in parts, whose temporary arrays stay in the processor's cache.
_ROWS_AT_ONCE = 65_536
_FEW_PHASES = 7


class Likelihood:
    """Minus the log-likelihood. A row adds log f, log S or the log of a window's probability,
    less log S at its entry. Beside a background hazard b, a death adds log(f + b S).

    The points are the rows' positive lower bounds, then the deaths again that a background could
    explain, then the windows' upper bounds, and then the positive entry times.
    """

    least_squares = False
    margin = 0.3

    def __init__(
        self, lifetimes: Lifetimes, covariates: Covariates, history: CovariateHistory | None = None
    ) -> None:
        self.lifetimes, self.covariates, self.history = lifetimes, covariates, history
        lower, upper, weights = lifetimes.lower, lifetimes.upper, lifetimes.weights
        self.size = float(weights.sum())
        windows = np.flatnonzero(lifetimes.has_event & ~lifetimes.exact)
        is_narrow = upper[windows] - lower[windows] < _NARROW * lower[windows]
        narrow, self.windows = windows[is_narrow], windows[~is_narrow]
        self._constant = float(weights[narrow] @ np.log(upper[narrow] - lower[narrow]))
        times, exact = lower, lifetimes.exact
        if narrow.size:
            times = lower.copy()
            times[narrow] = (lower[narrow] + upper[narrow]) / 2
            exact[narrow] = True
        self._mixed, self._log_background = np.empty(0, np.intp), np.empty(0)
        #: The background's cumulative hazard over each window.
        self._in_windows: Numeric = 0.0
        if lifetimes.background is not None:
            windows = self.windows
            self._in_windows = lifetimes.background[windows] * (upper[windows] - lower[windows])
            self._mixed = np.flatnonzero(exact & (lifetimes.background > 0))
            self._log_background = np.log(lifetimes.background[self._mixed])
        started, entered = np.flatnonzero(lower), np.flatnonzero(lifetimes.entry)
        runs = started, self._mixed, self.windows, entered
        self._runs = [slice(*ends) for ends in pairwise(accumulate(map(len, runs), initial=0))]
        self.firsts, self._seconds, self.uppers, self.entries = self._runs
        #: The row of each point, or None where they are one and the same.
        self.rows: Integers | None = None
        self.weights = weights
        if not self.entries.stop == started.size == lower.size:
            self.rows = np.concatenate(runs)
            sources = zip((times, times, upper, lifetimes.entry), runs, strict=True)
            times = np.concatenate([source[run] for source, run in sources])
            exact = np.append(exact[started], np.zeros(times.size - started.size, bool))
            self.weights = weights[self.rows]
            self.weights[self._seconds.start : self.uppers.stop] = 0
            self.weights[self.entries] *= -1
        self._times, self._kinds, self.n_points = times, exact.view(np.int8), times.size
        #: The windows that open after time 0, and the points at which they do.
        self.late = lower[self.windows] > 0
        self.lowers = np.searchsorted(started, self.windows[self.late])
        self._densities = np.searchsorted(started, self._mixed)
        self._parts: dict[int, list[Likelihood]] = {}

    @cached_property
    def points(self) -> Points:
        return Points(self._times, self._kinds, self._at_points(), self._past())

    def local(self, model: Model, x: Floats, tolerance: float, curvature: bool) -> TaylorExpansion:
        at, total, weights = self._evaluated(model, x, tolerance)
        if not curvature:
            return TaylorExpansion(-total, -at.pull_back(weights))
        roots = np.sqrt(self.lifetimes.weights)
        scaled = self._by_row(at, weights / (roots if self.rows is None else roots[self.rows]))
        return TaylorExpansion(-total, -(scaled @ roots), scaled @ scaled.swapaxes(-1, -2))

    def attributed(self, values: Floats) -> tuple[Numeric, Floats]:
        """What the background adds to the total, and the weights with each death shared out."""
        if not self._mixed.size:
            return 0.0, self.weights
        own, weights = self.weights[self._densities], self.weights + np.zeros(values.shape)
        odds = self._log_background + values[..., self._seconds] - values[..., self._densities]
        gain = np.logaddexp(0, odds)
        weights[..., self._densities] = own * np.exp(-gain)
        weights[..., self._seconds] = -own * np.expm1(-gain)
        return gain @ own, weights

    def sandwich_meat(self, model: Model, x: Floats, by_cluster: bool = True) -> Floats:
        """The filling of a sandwich: the outer products of the weighted scores, summed."""
        clusters = self.lifetimes.clusters if by_cluster else None
        if clusters is None:
            return reduce(np.add, in_threads(lambda part: part._spread(model, x), self.parts()))
        sums = np.zeros((clusters.max() + 1, model.size))
        for part in self.parts():
            np.add.at(sums, np.asarray(part.lifetimes.clusters), part._scores(model, x))
        return sums.T @ sums

    def parts(self, n_phases: int = 1) -> list[Likelihood]:
        """Each part builds its own table, so where many phases make that dear they are larger."""
        weights = self.lifetimes.weights
        count = math.ceil(weights.size / _ROWS_AT_ONCE / 4 ** min(n_phases // _FEW_PHASES, 2))
        if count == 1:
            return [self]
        if count not in self._parts:
            edges = np.linspace(0, weights.size, 1 + count + count % 2, dtype=int)  # for two cores
            runs = [slice(*ends) for ends in pairwise(edges)]
            self._parts[count] = [self.take(rows, weights[rows]) for rows in runs]
        return self._parts[count]

    def take(self, rows: Integers | slice, weights: Floats) -> Likelihood:
        history = self.history and self.history.take(rows, self.lifetimes.weights.size)
        return Likelihood(
            self.lifetimes.take(rows).weighted(weights), self.covariates.take(rows), history
        )

    def merged(self) -> Likelihood:
        """The same, with equal rows as one and in an order of their own. It has no sandwich."""
        lifetimes = self.lifetimes
        columns = [lifetimes.lower, lifetimes.upper, lifetimes.entry]
        columns += [column for matrix in self.covariates for column in matrix.T]
        if lifetimes.background is not None:
            columns.append(lifetimes.background)
        merged = None if self.history else merged_rows(columns, lifetimes.weights)
        return self if merged is None else self.take(*merged)

    def window_bounds(self, at_points: Floats) -> tuple[Floats, Floats]:
        """A quantity that is 0 at time 0, at the two ends of each window."""
        lower = np.zeros((*at_points.shape[:-1], self.windows.size))
        lower[..., self.late] = at_points[..., self.lowers]
        return lower, at_points[..., self.uppers]

    def unit(self, value: Numeric) -> float:
        return min(1.0, self.size / self.lifetimes.weights.size)

    def for_em(self) -> Likelihood:
        return self

    def subsamples(self, model: Model, x: Floats) -> list[Likelihood]:
        lifetimes = self.lifetimes
        if lifetimes.weights.size <= _SEARCHED_WHOLE:
            return []
        log_z = np.concatenate(in_threads(lambda part: part._row_log_z(model, x), self.parts()))
        classes = lifetimes.exact.astype(np.intp) + lifetimes.has_event
        sizes = [_STAND_IN_SIZES[0], *(n for n in _STAND_IN_SIZES[1:] if 5 * n <= log_z.size)]
        samples = stratified_rows(log_z, classes, lifetimes.weights, sizes, self.covariates)
        subsamples: list[Likelihood] = []
        for rows, weights in samples:
            subsamples.append(self.take(rows, weights))
            # A sample misjudges a gap of d by about the root of 2 d times its weights.
            subsamples[-1].margin = 20 * max(self.size, log_z.size) / rows.size
        return subsamples

    def hazard_profile(self, model: Model, x: Floats) -> tuple[Floats, Floats]:
        """The Nelson-Aalen estimate, with a death in a window put at its middle."""
        placed = OperationalTimes(self.points, model, x)
        z, weights = np.exp(self._row_log_z(model, x, placed)), self.lifetimes.weights
        order = np.argsort(z)
        z, weights, ended = z[order], weights[order], self.lifetimes.has_event_time[order]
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
        values = LogProbabilities(self.points, model, x, ROUGH).values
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

    def _row_log_z(self, model: Model, x: Floats, placed: OperationalTimes | None = None) -> Floats:
        log_z = (placed or OperationalTimes(self.points, model, x)).log_z
        if self.rows is None:
            return log_z
        result = np.full(self.lifetimes.weights.size, -np.inf)
        result[self.rows[self.firsts]] = log_z[self.firsts]
        middles = np.logaddexp(result[self.windows], log_z[self.uppers]) - np.log(2)
        vague = ~self.lifetimes.has_event_time[self.windows] & self.late
        result[self.windows] = np.where(vague, result[self.windows], middles)
        return result

    def _evaluated(
        self, model: Model, x: Floats, tolerance: float
    ) -> tuple[LogProbabilities, Numeric, Floats]:
        """The values at the points, the log-likelihood, and its derivative by each value."""
        at = LogProbabilities(self.points, model, x, tolerance)
        total, weights = self.attributed(at.values)
        total += at.values @ self.weights + self._constant
        if self.entries.start < self.entries.stop:
            # So far out, the conditional likelihood would be rounding error.
            total += np.where(at.values[..., self.entries].min(axis=-1) < -1e7, np.nan, 0)
        if self.windows.size:
            total += np.where(at.log_z[..., self.uppers].min(axis=-1) <= FLOOR, np.nan, 0)
            hazards = np.subtract(*self.window_bounds(at.values)) + self._in_windows
            own = self.lifetimes.weights[self.windows]
            total += np.log(-np.expm1(-hazards)) @ own
            weights, odds = weights + np.zeros(at.values.shape), own / np.expm1(hazards)
            weights[..., self.uppers] = -odds
            weights[..., self.lowers] += odds[..., self.late]
        return at, total, weights

    def _scores(self, model: Model, x: Floats) -> Floats:
        at, _, weights = self._evaluated(model, x, EXACT)
        return self._by_row(at, weights).T

    def _spread(self, model: Model, x: Floats) -> Floats:
        scores = self._scores(model, x)
        return scores.T @ scores

    def _by_row(self, at: LogProbabilities, weights: Floats) -> Floats:
        """The derivatives of the weighted values, with a column for each row of the data."""
        by_point = at.jacobian().swapaxes(-1, -2)
        by_point *= weights[..., None, :]
        if self.rows is None:
            return by_point
        result = np.zeros((*by_point.shape[:-1], self.lifetimes.weights.size))
        for run in self._runs:
            whole = run.stop - run.start == result.shape[-1]
            result[..., slice(None) if whole else self.rows[run]] += by_point[..., run]
        return result

    def _at_points(self) -> Covariates:
        own, rows = self.covariates, self.rows
        if rows is None or self.history is None:
            return own if rows is None else own.take(rows)
        at_entry = self.history.at_the_start(own).take(rows[self.entries])
        return own.take(rows[: self.entries.start]).stacked(at_entry)

    def _past(self) -> CovariateChanges | None:
        if self.history is None:
            return None
        subjects, stops, before = self.history
        size, n_rows = 2 * stops.size, self.lifetimes.weights.size
        covariates = before.stacked(self.history.following(self.covariates))
        places = np.tile(subjects, 2), np.arange(size)
        # The extra row is empty. It is for the entries, which come before any change.
        signs = csr_array((np.repeat([1.0, -1.0], stops.size), places), (n_rows + 1, size))
        rows = np.arange(n_rows) if self.rows is None else self.rows.copy()
        rows[self.entries] = n_rows
        return CovariateChanges(
            Points(np.tile(stops, 2), np.zeros(size, np.int8), covariates), signs[rows]
        )


@ignore_fp_errors
def log_likelihoods(
    distributions: ConditionalDistributions | PathDistributions, lifetimes: Lifetimes
) -> Floats:
    """Each row's log-likelihood, unweighted, under the very laws that predictions use.

    This is the plain statement of what :class:`Likelihood` computes with derivatives. It is the
    one that is reported, since it stays right for rows that the model finds all but impossible.
    """
    lower, entry, exact = lifetimes.lower, lifetimes.entry, lifetimes.exact
    terms = distributions.after(entry).log_survival(lower - entry, relative=False)
    if exact.any():
        log_hazard = distributions[exact].log_hazard(lower[exact])
        if lifetimes.background is not None:
            log_hazard = np.logaddexp(log_hazard, np.log(lifetimes.background[exact]))
        terms[exact] += log_hazard
    windows = lifetimes.has_event & ~exact
    if windows.any():
        start, end = lower[windows], lifetimes.upper[windows]
        terms[windows] += np.log(
            -np.expm1(distributions[windows].after(start).log_survival(end - start))
        )
    return terms
