"""Cumulative incidence functions of competing risks, from the cause-specific cumulative hazards.

On each step of a grid, the drop in overall survival is divided among the causes in proportion to
the increments of their cumulative hazards. The incidences and survival therefore sum to 1 on any
grid, and no hazard is evaluated where it might be infinite.

``Hazards`` is a function that takes times to cumulative hazards of shape (causes, times, subjects).
"""

from collections.abc import Callable

import numpy as np

from lifelines_iph._typing import Floats, Integers

Hazards = Callable[[Floats], Floats]
_MAX_TIME = 1e150
_MAX_HAZARD = 1e200
_MAX_DROP = 0.15
_MAX_REFINEMENTS = 60


def grid(
    hazards: Hazards, times: Floats, typical: float, tolerance: float
) -> tuple[Floats, Floats]:
    """An adaptive grid that starts at 0 and includes ``times``, and the cumulative hazards on it.

    The nodes at even positions bound the steps, and those between are their midpoints. Steps are
    halved until halving changes no incidence by more than ``tolerance``. That estimate of the error
    is not trusted while survival drops by more than ``_MAX_DROP`` in the step. The first grid is
    centred on the time ``typical``.
    """
    times = np.minimum(times, _MAX_TIME)
    coarse = typical * np.exp(np.sinh(np.arange(-6.25, 6, 0.5)))
    edges = np.unique(np.concatenate([[0], times, coarse[coarse < times.max(initial=0)]]))
    nodes, values = _bisect(hazards, edges, hazards(edges), np.arange(edges.size - 1))
    for _ in range(_MAX_REFINEMENTS):
        whole, halves = _two_estimates(values)
        errors = np.abs(whole - halves).max(axis=(0, 2), initial=0)
        rough = (errors > tolerance) | (whole.sum(axis=0).max(axis=1, initial=0) > _MAX_DROP)
        if not rough.any():
            break
        nodes, values = _bisect(hazards, nodes, values, np.flatnonzero(rough.repeat(2)))
    return nodes, values


def incidences(nodes: Floats, hazards: Floats, times: Floats) -> Floats:
    """The cumulative incidences, of shape (causes, times, subjects), from the result of ``grid``.

    Richardson extrapolation removes most of the grid's error. The increments are then rescaled so
    that they still sum to the drop in survival.
    """
    whole, halves = _two_estimates(hazards)
    increments = np.maximum(halves + (halves - whole) / 3, 0)
    totals = increments.sum(axis=0)
    increments *= np.divide(whole.sum(axis=0), totals, out=np.zeros(totals.shape), where=totals > 0)
    sums = np.concatenate([np.zeros_like(hazards[:, :1]), increments.cumsum(axis=1)], axis=1)
    return sums[:, np.searchsorted(nodes[::2], np.minimum(times, _MAX_TIME))]


def _increments(hazards: Floats) -> Floats:
    """The probability of an event of each cause between adjacent nodes."""
    hazards = np.minimum(hazards, _MAX_HAZARD)
    rises = np.maximum(np.diff(hazards, axis=1), 0)
    total = rises.sum(axis=0)
    drop = np.exp(-hazards[:, :-1].sum(axis=0)) * -np.expm1(-total)
    return rises * np.divide(drop, total, out=np.zeros(total.shape), where=total > 0)


def _two_estimates(hazards: Floats) -> tuple[Floats, Floats]:
    """Each step's increments of incidence: taken whole, and as the sum over its two halves."""
    halves = _increments(hazards)
    return _increments(hazards[:, ::2]), halves[:, ::2] + halves[:, 1::2]


def _bisect(
    hazards: Hazards, nodes: Floats, values: Floats, steps: Integers
) -> tuple[Floats, Floats]:
    """Insert the geometric midpoints of some steps. A step from 0 is cut near its start."""
    start, end = nodes[steps], nodes[steps + 1]
    midpoints = np.where(start > 0, np.sqrt(start) * np.sqrt(end), 1e-3 * end).clip(start, end)
    values = np.insert(values, steps + 1, hazards(midpoints), axis=1)
    return np.insert(nodes, steps + 1, midpoints), values
