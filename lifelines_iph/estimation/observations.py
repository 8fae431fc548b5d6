"""What was seen: individual lifetimes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Flags, Floats, Numeric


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

    @property
    def exact(self) -> Flags:
        return self.lower == self.upper

    @property
    def ended(self) -> Flags:
        return np.isfinite(self.upper)

    def take(self, rows: Numeric) -> Lifetimes:
        return Lifetimes(self.lower[rows], self.upper[rows], self.entry[rows], self.weights[rows])

    def typical_durations(self) -> Floats:
        """Evenly spaced quantiles of the positive times, for a clock to take its start from."""
        times = np.where(self.ended, (self.lower + self.upper) / 2, self.lower)
        weights = self.weights * (times > 0)
        shares = (np.arange(200) + 0.5 + 1e-7) / 200  # off the ties that whole weights would make
        if np.ptp(weights) == 0:  # sorting is several times quicker than finding the order
            return np.sort(times)[(shares * times.size).astype(np.intp)]
        order = np.argsort(times)
        reached = np.cumsum(weights[order])
        return times[order[np.searchsorted(reached, shares * reached[-1])]]
