"""Descents that meet go on as one, since most starts fall into the same few optima."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.parameters import Model

#: Descents meet within this distance in folded logs, where a coefficient counts so many times.
_NEAR, _COEFFICIENTS = 0.45, 3.0


class Pack:
    """Which descent follows which. Those that have ended are among them, and can only lead.

    ``log_scales`` has a row for each descent: the size below which a rate or a chance is as good
    as 0, or NaN for an entry that is no such thing.
    """

    def __init__(self, model: Model, log_scales: Floats, x: Floats, values: Floats) -> None:
        self._log_scales = np.median(log_scales, axis=0)
        self._weights = np.ones(model.size)
        self._weights[model.regression] = self._weights[model.effects] = _COEFFICIENTS
        self._places, self._values = self._placed(x), values.copy()
        self._leaders = np.arange(len(x))

    def meet(self, rows: Integers, x: Floats, values: Floats) -> Flags:
        """Move some descents, and say which of them have come near a better one."""
        self._places[rows], self._values[rows] = self._placed(x), values
        near = cdist(self._places[rows], self._places, "sqeuclidean") < _NEAR**2
        ahead = np.where(near, self._values, np.inf)
        best = ahead.argmin(axis=1)
        follows = ahead[np.arange(rows.size), best] < values
        self._leaders[rows[follows]], self._values[rows[follows]] = best[follows], np.inf
        return follows

    def leaders(self) -> Integers:
        """For each descent, the one that went on for it, which may be itself."""
        leaders = self._leaders
        while (leaders[leaders] != leaders).any():
            leaders = leaders[leaders]
        return leaders

    def _placed(self, x: Floats) -> Floats:
        return self._weights * fold(x, self._log_scales)


def fold(x: Floats, log_scales: Floats) -> Floats:
    """A rate's log where it is well above its scale, and its square root below."""
    return np.where(np.isnan(log_scales), x, 2 * np.arcsinh(np.exp((x - log_scales) / 2) / 2))
