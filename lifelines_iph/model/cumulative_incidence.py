"""The chance to have died of each of several causes, from their cumulative hazards.

On each step of a grid, the fall in survival is shared among the causes as their hazards rise. So
incidences and survival add up to 1 on any grid, and no hazard is ever read where it is infinite.
"""

from collections.abc import Callable

import numpy as np

from lifelines_iph._typing import Floats, Integers

#: Takes times, and gives the cumulative hazards by cause, by time and by subject.
Hazards = Callable[[Floats], Floats]

_LATEST, _LARGEST = 1e150, 1e200
#: No step is trusted to judge its own error while more than this share dies in it.
_MOST_DYING = 0.15
_REFINEMENTS = 60


def grid(
    hazards: Hazards, times: Floats, typical: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Times from 0 on, with ``times`` among them, and the hazards there.

    Every other one is the middle of a step, and halving that step changes no incidence by more
    than ``tolerance``.
    """
    times = np.minimum(times, _LATEST)
    coarse = typical * np.exp(np.sinh(np.arange(-6.25, 6, 0.5)))
    edges = np.unique(np.concatenate([[0], times, coarse[coarse < times.max(initial=0)]]))
    nodes, values = _with_middles(hazards, edges, hazards(edges), np.arange(edges.size - 1))
    for _ in range(_REFINEMENTS):
        whole, halves = _steps(values[:, ::2]), _paired(_steps(values))
        errors = np.abs(whole - halves).max(axis=(0, 2), initial=0)
        rough = (errors > tolerance) | (whole.sum(axis=0).max(axis=1, initial=0) > _MOST_DYING)
        if not rough.any():
            break
        nodes, values = _with_middles(hazards, nodes, values, np.flatnonzero(rough.repeat(2)))
    return nodes, values


def incidences(nodes: Floats, hazards: Floats, times: Floats) -> Floats:
    """By cause, time and subject. Richardson's rule takes most of the grid's error away."""
    whole, halves = _steps(hazards[:, ::2]), _paired(_steps(hazards))
    steps = np.maximum(halves + (halves - whole) / 3, 0)
    totals = steps.sum(axis=0)
    steps *= np.divide(whole.sum(axis=0), totals, out=np.zeros(totals.shape), where=totals > 0)
    sums = np.concatenate([np.zeros_like(hazards[:, :1]), steps.cumsum(axis=1)], axis=1)
    return sums[:, np.searchsorted(nodes[::2], np.minimum(times, _LATEST))]


def _steps(hazards: Floats) -> Floats:
    hazards = np.minimum(hazards, _LARGEST)
    rises = np.maximum(np.diff(hazards, axis=1), 0)
    total = rises.sum(axis=0)
    dying = np.exp(-hazards[:, :-1].sum(axis=0)) * -np.expm1(-total)
    return rises * np.divide(dying, total, out=np.zeros(total.shape), where=total > 0)


def _paired(steps: Floats) -> Floats:
    return steps[:, ::2] + steps[:, 1::2]


def _with_middles(
    hazards: Hazards, nodes: Floats, values: Floats, steps: Integers
) -> tuple[Floats, Floats]:
    """Halve some steps on the log scale. One from 0 is cut near its start."""
    start, end = nodes[steps], nodes[steps + 1]
    middles = np.where(start > 0, np.sqrt(start) * np.sqrt(end), 1e-3 * end).clip(start, end)
    return np.insert(nodes, steps + 1, middles), np.insert(values, steps + 1, hazards(middles), 1)
