"""Tied times, read as rounded ones.

A density can rise without limit on a time at which many die, and a flexible clock would spend
itself on such spikes. The chance to die by that time cannot exceed 1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.time_varying import CovariateHistory

#: A time is tied if it holds this share of the deaths, and over this many. Fewer make no spike.
_SHARE, _COUNT = 0.01, 3.5
#: A window is centred on its time. But if most deaths are tied, and two share a time with over
#: this chance, the times are periods. A window then ends at its time, where survival comes out as
#: Kaplan and Meier's, and the first one opens at 0 like any other.
_COARSE = 0.05
#: A window reaches as far as other deaths that number this share of its own. A stray one near it
#: would otherwise close it.
_NEIGHBOURS = 0.2
#: Times that differ by less than this share are equal but for rounding.
_EQUAL = 1e-9


class Ties(NamedTuple):
    #: For each life, the width of its window, or 0 if it is no tied death.
    widths: Floats
    are_periods: bool

    @classmethod
    def of(cls, lifetimes: Lifetimes) -> Ties:
        rows, widths = np.flatnonzero(lifetimes.exact), np.zeros(lifetimes.lower.size)
        times, places = np.unique(lifetimes.lower[rows], return_inverse=True)
        is_new = np.diff(times, prepend=0) > _EQUAL * times
        times, places = times[is_new], np.cumsum(is_new)[places] - 1
        deaths, clusters = np.bincount(places, lifetimes.weights[rows]), lifetimes.clusters
        together = 1 if clusters is None else clusters.size / np.unique(clusters).size
        shares = deaths / (lifetimes.weights @ lifetimes.has_event)
        tied = (shares > _SHARE * (1 + _EQUAL)) & (deaths > _COUNT * together)
        if not tied.any():
            return cls(widths, False)
        reached, enough = np.cumsum(shares), _NEIGHBOURS * (1 + _EQUAL) * shares
        before = np.append(0, times)[
            np.searchsorted(np.append(0, reached), reached - shares - enough)
        ]
        after = np.append(times, np.inf)[np.searchsorted(reached, reached + enough)]
        widths[rows] = (tied * np.minimum(times - before, after - times))[places]
        return cls(widths, bool(shares @ tied > 0.5 and shares @ shares > _COARSE))


def as_rounded(lifetimes: Lifetimes, history: CovariateHistory | None) -> Lifetimes:
    """With each tied death in a window, as wide as the gap to the nearest other deaths."""
    widths, are_periods = Ties.of(lifetimes)
    if not widths.any():
        return lifetimes
    earliest = lifetimes.entry.copy()
    if history is not None:  # the window must lie within the last spell
        np.maximum.at(earliest, history.subjects, history.stops)
    upper = lifetimes.upper + widths * (0.0 if are_periods else 0.5)
    lower = np.where(widths > 0, np.maximum(upper - widths, earliest), lifetimes.lower)
    # A window that opens at 0 must do so exactly, though its time be off by rounding.
    return replace(lifetimes, lower=np.where(lower < _EQUAL * widths, 0.0, lower), upper=upper)
