"""A model's death rates in age bands, with derivatives, on fixed quadrature nodes."""

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats, Numeric
from lifelines_iph.engine.ladder import HAZARD, SURVIVAL
from lifelines_iph.estimation.observations import Cells
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.points import LogProbabilities, Points
from lifelines_iph.estimation.rows import distinct_rows

_PROBES = [SURVIVAL, SURVIVAL, HAZARD, HAZARD]


class Rates(NamedTuple):
    """Log rates, each beside its derivatives. The last two are the mean subject's."""

    cells: Floats
    jacobian: Floats
    #: The hazard at the table's oldest age, in operational time.
    oldest: tuple[Numeric, Floats]
    #: The mean hazard over the first half of the first band, over that at its middle.
    unseen: tuple[Numeric, Floats]


class Bands:
    """The hazard at the middle of some cells, and (S(a) - S(b)) / ∫ S over the others.

    For a table of probabilities it is 1 - S(b) / S(a), which needs no nodes.

    The points are the middles; then each other band's start, end and nodes; and last four probes
    of the mean subject, at the start and middle of the first band and at the oldest age.
    """

    def __init__(self, cells: Cells, covariates: Covariates, at_middle: Flags, rough: bool) -> None:
        self._middles, self._integrated = np.flatnonzero(at_middle), np.flatnonzero(~at_middle)
        oldest = float(np.max(cells.age + np.where(cells.width < np.inf, cells.width, 0)))
        age, width, rate = (a[self._integrated] for a in (cells.age, cells.width, cells.rate))
        bands, which = distinct_rows(age, width)
        self._probabilities = cells.probabilities
        rules = [
            _ends(age[row], width[row])
            if cells.probabilities
            else _rule(age[row], width[row], np.quantile(rate[which == i], 0.75), oldest, rough)
            for i, row in enumerate(bands)
        ]
        own = [rules[i] for i in which]
        self._counts = np.array([rule.shape[1] for rule in own], np.intp)
        self._firsts = np.cumsum(self._counts) - self._counts
        self._started, self._closed = age > 0, width < np.inf
        times, self._weights = np.hstack([np.empty((2, 0)), *own])
        middles = (cells.age + cells.width / 2)[self._middles]
        kinds = np.append(np.repeat([HAZARD, SURVIVAL], [middles.size, times.size]), _PROBES)
        rows = np.concatenate([self._middles, np.repeat(self._integrated, self._counts)])
        covariates = Covariates(
            *(np.vstack([m[rows], np.zeros((4, m.shape[1]))]) for m in covariates)
        )
        first, oldest = cells.age.argmin(), oldest or times[0]
        self._youngest = cells.age[first]
        self._half = cells.width[first] / 2 if at_middle[first] else None
        middle = self._youngest + self._half if self._half else oldest
        times = np.concatenate([middles, times, [self._youngest or middle, middle, middle, oldest]])
        self.points = Points(times, kinds.astype(np.int8), covariates)
        self.points.is_rate[-1] = 0

    def log_rates(self, model: Model, x: Floats, tolerance: float) -> Rates:
        # An open band's nodes reach far past the last death, where the clock may overflow.
        # Lives that can cycle outlast their slowest phase by far.
        lasting = 1e8 if (model.targets < model.sources).any() else 50 + 5 * model.n_phases
        ceiling = None if self._closed.all() else np.log(lasting / model.total_rates(x).min(-1))
        at = LogProbabilities(self.points, model, x, tolerance, ceiling)
        values, jacobian = at.values, at.jacobian()
        unseen = np.full(x.shape[:-1], -np.inf), jacobian[..., -1, :]
        if self._half:
            signs = np.array([self._youngest > 0, -1.0])
            hazard = values[..., -4:-2] @ signs
            unseen = (
                np.log(hazard / self._half) - values[..., -2],
                signs @ jacobian[..., -4:-2, :] / hazard[..., None] - jacobian[..., -2, :],
            )
        cells = self._by_cell(values[..., :-4], jacobian[..., :-4, :])
        return Rates(*cells, (values[..., -1], jacobian[..., -1, :]), unseen)

    def _by_cell(self, at_points: Floats, by_point: Floats) -> tuple[Floats, Floats]:
        if not self._integrated.size:
            return at_points, by_point
        split, firsts, counts = self._middles.size, self._firsts, self._counts
        log_survival = at_points[..., split:]
        at_start = self._started * log_survival[..., firsts]
        lived = self._weights * np.exp(log_survival - np.repeat(at_start, counts, -1))
        exposure = (
            np.ones(firsts.size) if self._probabilities else np.add.reduceat(lived, firsts, -1)
        )
        hazard = np.where(self._closed, at_start - log_survival[..., firsts + 1], np.inf)
        odds, by_start = 1 / np.expm1(hazard), 0.0 if self._probabilities else 1.0
        shares = -lived / np.repeat(exposure, counts, -1)
        shares[..., firsts], shares[..., firsts + 1] = self._started * (by_start + odds), -odds
        values = np.empty((*at_points.shape[:-1], split + firsts.size))
        jacobian = np.empty((*values.shape, by_point.shape[-1]))
        values[..., self._middles] = at_points[..., :split]
        jacobian[..., self._middles, :] = by_point[..., :split, :]
        values[..., self._integrated] = np.log(-np.expm1(-hazard) / exposure)
        weighted = shares[..., None] * by_point[..., split:, :]
        jacobian[..., self._integrated, :] = np.add.reduceat(weighted, firsts, -2)
        return values, jacobian


def _ends(age: float, width: float) -> Floats:
    """A rule without nodes. S(0) is 1, so any positive time can hold the place of age 0."""
    return np.array([[age or width, age + width], [0, 0]])


def _rule(age: float, width: float, rate: float, oldest: float, rough: bool) -> Floats:
    """Times above weights: the band's two ends, with no weight, and then Gauss-Legendre nodes."""
    panel = min(0.03 * oldest or np.inf, 1 / max(rate, 1e-300))
    if width == np.inf:
        edges = age + np.append(0, np.cumsum(panel * 1.15 ** np.arange(36)))
    else:
        edges = np.linspace(age, age + width, 1 + min(int(np.ceil(width / panel)), 40))
    if edges[1] > 1.5 * age:  # the youngest ages can hold a phase on any scale
        graded = edges[1] * (4.0 if rough else 2.0) ** -np.arange(1, 6 if rough else 24)
        edges = np.union1d(edges, graded[graded > age])
    places, weights = np.polynomial.legendre.leggauss(2 if rough else 4)
    halves = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + halves * (1 + places)).ravel()
    ends = [age or nodes[0], age + width if width < np.inf else nodes[0]]
    return np.array([np.append(ends, nodes), np.append([0, 0], halves * weights)])
