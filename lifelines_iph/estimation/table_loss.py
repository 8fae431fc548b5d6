"""The criterion for a life table: a loss on its rates, and guards on the ages it misses."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lifelines_iph._typing import Flags, Floats, Numeric
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.band_rates import Bands, Rates
from lifelines_iph.estimation.likelihood import Likelihood
from lifelines_iph.estimation.losses import Loss
from lifelines_iph.estimation.observations import Cells, Lifetimes, max_supported_phases
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.points import TaylorExpansion, dot, weighted_rows
from lifelines_iph.estimation.problem import Criterion
from lifelines_iph.estimation.rows import distinct_rows, row_labels

#: No phase may be left more slowly than this share of the hazard at the table's last age. The
#: data say nothing of later ages, and a fit could otherwise park a few lives there for ever.
_SLOWEST_PHASE = 0.2
#: Nor may the hazard before the first midpoint average more than this many times that at it. A
#: fit to midpoints could otherwise let nearly everyone die there, unseen.
_MOST_UNSEEN = 10.0
#: With as many phases as the deaths carry, or more, log z may grow by no more than this between
#: the quartiles of the age at death, where one phase takes 1.6. A faster clock lets each phase be a
#: spike on one death. The limit rises with the deaths, until it passes the second figure.
_FASTEST_CLOCK, _NO_LIMIT = 4.0, 100.0
_POOLS_PER_COVARIATE = 3


class TableLoss:
    least_squares = True
    margin = 0.3

    def __init__(
        self,
        cells: Cells,
        covariates: Covariates,
        loss: Loss,
        at_middle: Flags,
        rough: bool = False,
    ) -> None:
        self.cells, self.covariates, self.loss, self.at_middle = cells, covariates, loss, at_middle
        self.size = float(cells.weights.sum())
        self._bands = Bands(cells, covariates, at_middle, rough)
        self.n_points = self._bands.points.times.size
        self._by_age = _rates_by_age(cells, loss)
        self._carried = max_supported_phases(cells)
        lower, upper = typical_durations(cells, loss)[24::50]
        # Where a quarter die as children, the adults' pace is still what counts.
        self._quartiles = np.array([max(lower, 0.75 * upper), upper])
        # The guards are about a twentieth as stiff as the whole table near a perfect fit.
        self._stiffness = 0.1 * float(cells.weights @ loss.steepness(cells))

    def local(self, model: Model, x: Floats, tolerance: float, curvature: bool) -> TaylorExpansion:
        rates, weights = self._bands.log_rates(model, x, tolerance), self.cells.weights
        values, slopes, bends = self.loss.terms(rates.cells, self.cells)
        guards = zip(*_breaches(model, x, rates), *self._haste(model, x), strict=True)
        excess, directions = (np.concatenate(own, axis=x.ndim - 1) for own in guards)
        directions[~(excess > 0)], excess = 0.0, np.fmax(excess, 0)
        value = values @ weights + 0.5 * self._stiffness * dot(excess, excess)
        gradient = weighted_rows(weights * slopes, rates.jacobian)
        gradient += self._stiffness * weighted_rows(excess, directions)
        if not curvature:
            return TaylorExpansion(value, gradient)
        matrix = rates.jacobian.swapaxes(-1, -2) @ ((weights * bends)[..., None] * rates.jacobian)
        matrix += self._stiffness * directions.swapaxes(-1, -2) @ directions
        return TaylorExpansion(value, gradient, matrix)

    def _haste(self, model: Model, x: Floats) -> Iterator[tuple[Floats, Floats]]:
        """As :func:`_breaches`, for the guard on the clock of a table with few deaths."""
        limit = _FASTEST_CLOCK * max(self._carried / model.n_phases, 1)
        if model.n_phases == 1 or limit > _NO_LIMIT or not model.clock_start:
            return
        ages = self._quartiles
        terms = model.clock._terms(ages, np.log(ages), **model.clock_parameters(x))
        growth = np.diff(terms.log_time)
        direction = np.zeros((*growth.shape, model.size))
        for i, by in enumerate(terms.log_time_by, model.log_clock.start):
            direction[..., i] = np.diff(by) / growth
        yield np.log(growth / limit), direction

    def log_rates(self, model: Model, x: Floats) -> Floats:
        return self._bands.log_rates(model, x, EXACT).cells

    def sandwich_meat(self, model: Model, x: Floats) -> Floats:
        """The sum of the outer products of the weighted scores: the filling of a sandwich."""
        log_rates, jacobian, *_ = self._bands.log_rates(model, x, EXACT)
        slopes = self.cells.weights * self.loss.terms(log_rates, self.cells)[1]
        scores = slopes[:, None] * jacobian
        return scores.T @ scores

    def smoothed_hessian(self, model: Model, x: Floats, gauss_newton: Floats) -> Floats:
        """``gauss_newton`` with each cell's curvature replaced by its mean over nearby errors.

        A fit under a kinked loss passes through a few cells, whose kinks are all of its own
        Hessian. That says nothing of how the fit would move with other data.
        """
        log_rates, jacobian, *_ = self._bands.log_rates(model, x, EXACT)
        own = self.loss.terms(log_rates, self.cells)[2]
        change = self.cells.weights * (self.loss.mean_bends(log_rates, self.cells) - own)
        return gauss_newton + (jacobian.T * change) @ jacobian

    def unit(self, value: Numeric) -> Numeric:
        return np.maximum(2 * abs(value), 1e-9 * self._stiffness) / self.cells.rate.size

    def parts(self, n_phases: int = 1) -> list[Criterion]:
        return [self]

    def runs_away(self, model: Model, x: Floats) -> bool:
        return False

    def subsamples(self, model: Model, x: Floats) -> list[Criterion]:
        return self._stand_ins

    @cached_property
    def _stand_ins(self) -> list[Criterion]:
        """Similar populations pooled, with the hazard at the middle for bands where it is close."""
        cells, covariates = self.cells, np.hstack(self.covariates)
        coarse = np.zeros(covariates.shape)
        for j, column in enumerate(covariates.T):
            levels, ranks = np.unique(column, return_inverse=True)
            coarse[:, j] = ranks * _POOLS_PER_COVARIATE // levels.size
        populations = row_labels(coarse)
        first, pools = distinct_rows(populations, cells.age, cells.width)
        if first.size == pools.size and (self.at_middle.all() or cells.probabilities):
            return []
        pooled = Cells(cells.age[first], cells.width[first], *self.loss.pooled(cells, pools))
        pooled = replace(pooled, probabilities=cells.probabilities)
        members = populations == np.arange(populations.max() + 1)[:, None]
        shares = members / members.sum(axis=1, keepdims=True)
        means = Covariates(*((shares @ m)[populations[first]] for m in self.covariates))
        gentle = pooled.width <= np.minimum(pooled.age / 4, 0.02 * pooled.age.max())
        gentle &= (pooled.width * pooled.rate < 0.3) & (not cells.probabilities)
        stand_in = TableLoss(pooled, means, self.loss, self.at_middle[first] | gentle, rough=True)
        stand_in.size, stand_in.margin = self.size, np.inf
        stand_in._carried, stand_in._quartiles = self._carried, self._quartiles
        return [stand_in]

    def hazard_profile(self, model: Model, x: Floats) -> tuple[Floats, Floats]:
        edges, rate = self._by_age
        log_z = model.clock._log_time(edges, **model.clock_parameters(x)) - model.log_reference(x)
        z, hazard = np.exp(log_z), rate * np.diff(edges)
        return z[1:], hazard[0] * z[0] / (z[1] - z[0]) + np.cumsum(hazard)

    def for_em(self) -> Likelihood:
        return self._implied_deaths

    @cached_property
    def _implied_deaths(self) -> Likelihood:
        """Each population as a cohort of 1,000 that dies at the middles of its bands."""
        cells, populations = self.cells.as_rates(), row_labels(*self.covariates)
        width = np.where(cells.width < np.inf, cells.width, 2 / self._by_age[1][-1])
        parts = []
        for population in range(populations.max() + 1):
            rows = np.flatnonzero(populations == population)
            rows = rows[np.argsort(cells.age[rows])]
            alive = 1000 * np.exp(-np.append(0, np.cumsum(cells.rate[rows] * width[rows])))
            middles, end = cells.age[rows] + width[rows] / 2, cells.age[rows[-1]] + width[rows[-1]]
            entry = np.full(alive.size, cells.age[rows[0]])
            times = np.append(middles, end), np.append(middles, np.inf)
            parts.append([*times, entry, -np.diff(alive, append=0), np.append(rows, rows[-1])])
        table = np.hstack(parts)
        *columns, rows = np.ascontiguousarray(table[:, table[3] > 0])
        return Likelihood(Lifetimes(*columns), self.covariates.take(rows.astype(np.intp)))


def _breaches(model: Model, x: Floats, rates: Rates) -> Iterator[tuple[Floats, Floats]]:
    """By how much some guards are overstepped, on the log scale, with the gradient of each."""
    totals, (log_oldest, by_oldest), (unseen, by_unseen) = model.total_rates(x), *rates[2:]
    directions = np.repeat(by_oldest[..., None, :], model.n_phases, axis=-2)
    shares = model.leaves * np.exp(x[..., None, model.log_rates]) / totals[..., None]
    directions[..., model.log_rates] -= shares
    yield log_oldest[..., None] + np.log(_SLOWEST_PHASE / totals), directions
    yield unseen[..., None] - np.log(_MOST_UNSEEN), by_unseen[..., None, :]


def typical_durations(cells: Cells, loss: Loss) -> Floats:
    """Evenly spaced quantiles of the ages at death that a table implies."""
    edges, rate = _rates_by_age(cells, loss)
    died = -np.expm1(-np.append(0, np.cumsum(rate * np.diff(edges))))
    return np.interp(np.linspace(0.01, 0.99, 99) * died[-1], died, edges)


def _rates_by_age(cells: Cells, loss: Loss) -> tuple[Floats, Floats]:
    """The edges of the bands, and a positive rate between each two, over all populations."""
    ages, pools = np.unique(cells.age, return_inverse=True)
    rate = loss.pooled(cells.as_rates(), pools)[0]
    rate = np.interp(ages, ages[rate > 0], rate[rate > 0])
    last = cells.width[cells.age == ages[-1]].min()
    return np.append(ages, ages[-1] + (last if last < np.inf else 1 / rate[-1])), rate
