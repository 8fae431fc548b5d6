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

Registries record times on a grid, such as whole months, and the first three times show how they
were rounded. The windows must then cover the time from 0 without gaps, because the fitted hazard
would dip in any gap. In steps of the grid:

==================  ==========================================  ===============
first times         reading                                     second window
==================  ==========================================  ===============
1, 2, 3             rounded up                                  from 1 to 2
0.5, 1.5, 2.5       completed steps, plus a half                from 1 to 2
under 1, 1, 2       completed steps, with 0 made positive       from 1 to 2
the same            nearest step, if the first has few events   from 0.5 to 1.5
==================  ==========================================  ===============

These three times each need ``_GRID_PROPORTION`` of the events, and must be within ``_OFF_GRID``
steps of the pattern. Rounding is coarsest on the log scale at the start, so that proportion also
makes a time tied in the first ``_EARLY_STEPS`` steps.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.time_varying import CovariateHistory

_TIED_PROPORTION = 0.01
_TIED_COUNT = 3.5
_COARSE = 0.05
_NEIGHBOURS = 0.2
_EQUAL = 1e-9
_GRID_PROPORTION = 0.002
_OFF_GRID = 0.2
_EARLY_STEPS = 12.25


class Ties(NamedTuple):
    """The windows of the tied events.

    Attributes
    ----------
    widths
        The width of each subject's window, or 0 if its time is not tied.
    overhangs
        How far each window reaches past its time.
    """

    widths: Floats
    overhangs: Floats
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
        repeated = (masses > _GRID_PROPORTION) & (events > _TIED_COUNT * cluster_size)
        tied = repeated & (masses > _TIED_PROPORTION * (1 + _EQUAL))
        are_periods = bool(masses @ tied > 0.5 and masses @ masses > _COARSE)
        grid = _find_grid(times, masses, repeated)
        if grid is not None:
            tied |= repeated & (times < _EARLY_STEPS * grid.step)
        ties = cls(np.zeros(lifetimes.lower.size), np.zeros(lifetimes.lower.size), are_periods)
        if not tied.any():
            return ties
        cdf = np.cumsum(masses)
        needed = _NEIGHBOURS * (1 + _EQUAL) * masses
        before = np.append(0, times)[np.searchsorted(np.append(0, cdf), cdf - masses - needed)]
        after = np.append(times, np.inf)[np.searchsorted(cdf, cdf + needed)]
        widths = tied * np.minimum(times - before, after - times)
        if grid is None:
            overhangs = widths * (0.0 if are_periods else 0.5)
            if widths[0] == times[0]:  # A gap before the first events would call for a spike.
                widths[0] += overhangs[0]
        else:
            widths[grid.second] = grid.step
            overhangs = widths * grid.overhang
            if grid.overhang:
                widths[grid.first] = times[grid.second] + overhangs[grid.second] - grid.step
                overhangs[grid.first] = widths[grid.first] - times[grid.first]
        ties.widths[rows] = widths[time_index]
        ties.overhangs[rows] = overhangs[time_index]
        return ties


class _Grid(NamedTuple):
    """The positions of a grid's first two times, its step, and the part of a step past a time."""

    first: int
    second: int
    step: float
    overhang: float


def _find_grid(times: Floats, masses: Floats, repeated: Flags) -> _Grid | None:
    """Recognise a grid that starts at time 0 by its first three times, ignoring stray events."""
    if np.count_nonzero(repeated) < 3:
        return None
    first, second, third = np.flatnonzero(repeated)[:3]
    if masses[:third] @ ~repeated[:third] > _NEIGHBOURS * masses[[first, second]].min():
        return None
    step = times[third] - times[second]
    in_steps = times[[first, second]] / step
    for pattern, overhang in (([1, 2], 0.0), ([0.5, 1.5], 0.5)):
        if np.abs(in_steps - pattern).max() < _OFF_GRID:
            return _Grid(first, second, step, overhang)
    if abs(in_steps[1] - 1) > _OFF_GRID:
        return None
    # Rounding to the nearest step gives the first time half a step's events, and not a whole one's.
    is_nearest = in_steps[0] < 0.5 and masses[first] < 0.75 * masses[second]
    return _Grid(first, second, step, 0.5 if is_nearest else 1.0)


def as_rounded(lifetimes: Lifetimes, ties: Ties, history: CovariateHistory | None) -> Lifetimes:
    """The lifetimes with each tied event in its window.

    No window opens before the subject's entry, or before the last change of its covariates. One
    that opens within rounding error of 0 is made to open at exactly 0.

    If follow-up stops before the next tied time would come, those who outlive the last events are
    censored at the end of those events' window. Otherwise the data would end with a stretch in
    which no one, or everyone, has an event, and the hazard there would fall to 0 or soar.
    """
    widths = ties.widths
    if not widths.any():
        return lifetimes
    earliest = lifetimes.entry.copy()
    if history is not None:
        np.maximum.at(earliest, history.subjects, history.stops)
    upper = lifetimes.upper + ties.overhangs
    lower = np.where(widths > 0, np.maximum(upper - widths, earliest), lifetimes.lower)
    lower = np.where(lower < _EQUAL * widths, 0.0, lower)
    last = np.argmax(np.where(lifetimes.has_event_time, lifetimes.upper, -np.inf))
    past_last = (lifetimes.lower - lifetimes.upper[last]) / (widths[last] or np.nan)
    if past_last.max() < 1 - _EQUAL:
        survivors = ~lifetimes.has_event & (past_last > -_EQUAL)
        lower[survivors] = np.maximum(upper[last], earliest[survivors])
    return replace(lifetimes, lower=lower, upper=upper)
