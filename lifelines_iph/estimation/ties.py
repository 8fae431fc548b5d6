"""Tied event times, treated as rounded and so as interval-censored.

A density can grow without limit at a time that many events share, and a flexible clock would be
spent on such spikes. The probability of an interval cannot exceed 1.

A time is tied if it has more than ``_TIED_PROPORTION`` of the events, and more than ``_TIED_COUNT``
of them (times the mean cluster size). Fewer make no spike. Times within a relative distance of
``_EQUAL`` count as one.

The window's width is the distance to the neighbouring events, on the nearer side. These must number
``_NEIGHBOURS`` times the tied ones, so that one stray event cannot close the window.

A window is centred on its time, unless the times are periods. They are if most events are tied,
and two events share a time with a probability over ``_COARSE``. A window then ends at its time, so
that survival there agrees with the Kaplan-Meier estimate, and the first window opens at 0.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.time_varying import CovariateHistory

_TIED_PROPORTION = 0.01
_TIED_COUNT = 3.5
_COARSE = 0.05
_NEIGHBOURS = 0.2
_EQUAL = 1e-9


class Ties(NamedTuple):
    """The width of each subject's window (0 if not tied), and whether the times are periods."""

    widths: Floats
    are_periods: bool

    @classmethod
    def of(cls, lifetimes: Lifetimes) -> Ties:
        rows = np.flatnonzero(lifetimes.exact)
        times, time_index = np.unique(lifetimes.lower[rows], return_inverse=True)
        is_new = np.diff(times, prepend=0) > _EQUAL * times
        times = times[is_new]
        time_index = np.cumsum(is_new)[time_index] - 1
        events = np.bincount(time_index, lifetimes.weights[rows])
        clusters = lifetimes.clusters
        cluster_size = 1 if clusters is None else clusters.size / np.unique(clusters).size
        masses = events / (lifetimes.weights @ lifetimes.has_event)
        tied = (masses > _TIED_PROPORTION * (1 + _EQUAL)) & (events > _TIED_COUNT * cluster_size)
        widths = np.zeros(lifetimes.lower.size)
        if not tied.any():
            return cls(widths, False)
        cdf = np.cumsum(masses)
        needed = _NEIGHBOURS * (1 + _EQUAL) * masses
        before = np.append(0, times)[np.searchsorted(np.append(0, cdf), cdf - masses - needed)]
        after = np.append(times, np.inf)[np.searchsorted(cdf, cdf + needed)]
        widths[rows] = (tied * np.minimum(times - before, after - times))[time_index]
        return cls(widths, bool(masses @ tied > 0.5 and masses @ masses > _COARSE))


def as_rounded(lifetimes: Lifetimes, ties: Ties, history: CovariateHistory | None) -> Lifetimes:
    """The lifetimes with each tied event in its window.

    No window opens before the subject's entry, or before the last change of its covariates. One
    that opens within rounding error of 0 is made to open at exactly 0.
    """
    widths, are_periods = ties
    if not widths.any():
        return lifetimes
    earliest = lifetimes.entry.copy()
    if history is not None:
        np.maximum.at(earliest, history.subjects, history.stops)
    upper = lifetimes.upper + widths * (0.0 if are_periods else 0.5)
    lower = np.where(widths > 0, np.maximum(upper - widths, earliest), lifetimes.lower)
    return replace(lifetimes, lower=np.where(lower < _EQUAL * widths, 0.0, lower), upper=upper)
