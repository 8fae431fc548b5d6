"""Tied times, read as rounded ones.

A density can rise without limit on a time at which many die, and a flexible clock would spend
itself on such spikes. The chance to die by that time cannot exceed 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lifelines_iph.estimation.history import History
from lifelines_iph.estimation.observations import Lifetimes

#: A time is tied if it holds this share of the deaths, and over this many. Fewer make no spike.
_SHARE, _COUNT = 0.01, 3.5
#: A window is centred on its time. But if most deaths are tied, and two share a time with over
#: this chance, the times are periods. A window then ends at its time, where survival comes out as
#: Kaplan and Meier's, and the first one opens at 0 like any other.
_COARSE = 0.05


def as_rounded(lifetimes: Lifetimes, history: History | None) -> Lifetimes:
    """Each tied death gets a window, as wide as the gap to the nearest other time of death."""
    rows = np.flatnonzero(lifetimes.exact)
    times, places = np.unique(lifetimes.lower[rows], return_inverse=True)
    deaths, clusters = np.bincount(places, lifetimes.weights[rows]), lifetimes.clusters
    together = 1 if clusters is None else clusters.size / np.unique(clusters).size
    shares = deaths / (lifetimes.weights @ lifetimes.ended)
    tied = (shares > _SHARE * (1 + 1e-9)) & (deaths > _COUNT * together)
    if not tied.any():
        return lifetimes
    gaps = np.minimum(np.diff(times, prepend=0), np.diff(times, append=np.inf))
    reach, earliest = np.zeros(lifetimes.lower.size), lifetimes.entry.copy()
    reach[rows] = (tied * gaps)[places]
    if history is not None:  # the window must lie within the last spell
        np.maximum.at(earliest, history.subjects, history.stops)
    periods = shares @ tied > 0.5 and shares @ shares > _COARSE
    upper = lifetimes.upper + reach * (0.0 if periods else 0.5)
    lower = np.where(reach > 0, np.maximum(upper - reach, earliest), lifetimes.lower)
    return replace(lifetimes, lower=lower, upper=upper)
