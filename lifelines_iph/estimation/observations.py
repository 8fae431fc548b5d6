"""What was seen: individual lifetimes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers, Numeric

#: An upper bound this many times the latest time that anyone reached stands for "never seen".
_FAR = 3.0


@dataclass(frozen=True)
class Lifetimes:
    """Lives known to have ended between ``lower`` and ``upper``, watched from ``entry`` on.

    Every kind of censoring is such a window. An exact time has ``lower == upper``, a
    right-censored one an infinite ``upper``, and a left-censored one ``lower == entry``.
    Always ``0 <= entry <= lower <= upper``.
    """

    lower: Floats
    upper: Floats
    entry: Floats
    weights: Floats
    #: The population's hazard at each exit, where the model is of the excess over it.
    background: Floats | None = None
    #: The same number for lives that may depend on each other.
    clusters: Integers | None = None

    @property
    def exact(self) -> Flags:
        return self.lower == self.upper

    @property
    def has_event(self) -> Flags:
        return np.isfinite(self.upper)

    @property
    def has_event_time(self) -> Flags:
        """Those that ended, and whose bounds say something of when."""
        near = self.upper <= _FAR * self.lower.max()
        return near if near.any() else self.has_event

    def take(self, rows: Numeric) -> Lifetimes:
        return replace(self, **{name: a[rows] for name, a in vars(self).items() if a is not None})

    def weighted(self, weights: Floats) -> Lifetimes:
        return replace(self, weights=weights)

    def event_times(self) -> tuple[Floats, Floats]:
        """The times of the deaths, a window's being its middle, and their weights."""
        rows = self.has_event_time & (self.weights > 0)
        return (self.lower[rows] + self.upper[rows]) / 2, self.weights[rows]

    def design_effect(self) -> float:
        """By how much clusters widen the variance of the level of risk, under no model.

        It is taken from the martingale residuals about Nelson and Aalen's estimate.
        """
        if self.clusters is None:
            return 1.0
        knots, exits = np.unique(self.lower, return_inverse=True)
        entries, weights = np.searchsorted(knots, self.entry, "right"), self.weights
        entries = np.minimum(entries, exits)
        leaving = np.bincount(exits, weights)
        at_risk = np.cumsum(np.bincount(entries, weights, knots.size) - leaving) + leaving
        steps = np.bincount(exits, weights * self.has_event) / np.maximum(at_risk, 1e-300)
        hazard = np.append(0, np.cumsum(steps))
        residuals = weights * (self.has_event - hazard[exits + 1] + hazard[entries])
        sums = np.bincount(self.clusters, residuals)
        return max(float(sums @ sums / max(residuals @ residuals, 1e-300)), 1.0)

    def typical_durations(self) -> Floats:
        """Evenly spaced quantiles of the positive times, for a clock to take its start from.

        Follow-up after the last death says nothing of the clock's pace, and is cut off.
        """
        has_event_time = self.has_event_time
        times = np.where(has_event_time, (self.lower + self.upper) / 2, self.lower)
        np.minimum(times, times.max(where=has_event_time, initial=0), out=times)
        return weighted_quantiles(times, self.weights * (times > 0), (np.arange(200) + 0.5) / 200)


def weighted_quantiles(values: Floats, weights: Floats, shares: Floats) -> Floats:
    """The least values with these shares of the weight at or below them."""
    shares = np.minimum(shares + 5e-10, 1 - 1e-12)  # off the ties that whole weights would make
    if np.ptp(weights) == 0:  # sorting is several times quicker than finding the order
        return np.sort(values)[(shares * values.size).astype(np.intp)]
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return values[order[np.searchsorted(reached, shares * reached[-1])]]


def kish_scale(weights: Floats) -> float:
    """The factor that makes sampling weights add up to Kish's effective number of subjects."""
    shares = weights / weights.max()
    return float(shares.sum() / (shares @ shares) / weights.max())


#: A phase has two rates, and the usual rule asks ten events for each parameter.
DEATHS_PER_PHASE = 20


@dataclass(frozen=True)
class Cells:
    """Death rates in the age bands from ``age`` to ``age + width``; an open band is infinite.

    ``deaths`` and ``exposure`` are NaN throughout where a table gives rates alone.
    """

    age: Floats
    width: Floats
    rate: Floats
    deaths: Floats
    exposure: Floats
    weights: Floats
    #: Whether ``rate`` holds the chance to die in the band, of those who enter it. It is below 1.
    probabilities: bool = False

    def as_rates(self) -> Cells:
        """With each probability turned into its band's mean hazard, for checks and for starts."""
        if not self.probabilities:
            return self
        return replace(self, rate=-np.log1p(-self.rate) / self.width, probabilities=False)


def max_supported_phases(cells: Cells) -> float:
    """The most phases that the deaths allow. There is no limit where they are not counts."""
    deaths = cells.deaths[cells.deaths > 0]
    if not deaths.size or np.mean(deaths % 1 == 0) < 0.5:
        return np.inf
    total = max(float(deaths.sum()), float(cells.weights @ cells.deaths))
    return max(total // DEATHS_PER_PHASE, 1)


def midpoints(width: Floats, rate_at: str) -> Flags:
    """The bands whose rate is the hazard at their middle. An open band has none."""
    return np.isfinite(width) & (rate_at == "midpoint")
