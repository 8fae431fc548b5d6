"""Least squares for level[age] + slope[age] * index[year], on a matrix with empty cells."""

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats

# The weights tried for an empty cell, where an observed one has 1. The first is least squares.
_EMPTY_WEIGHTS = (0.0, 0.001, 0.01, 0.1, 1.0)
# A fitted rate may lie this far, on the log scale, beyond all those observed.
_MARGIN = np.log(10)
_MAX_ITERATIONS = 2000
_TOLERANCE = 1e-11


class RankOne(NamedTuple):
    """A fit whose index sums to 0, with the weight that empty cells needed."""

    level: Floats
    slope: Floats
    period_index: Floats
    empty_weight: float


def fit_rank_one(log_rates: Floats) -> RankOne:
    """Fit the cells that are not NaN. Every row and column must have one.

    With empty cells the minimum need not exist: the loss can fall for ever while the fit runs off
    to infinity where nothing is observed. Then those cells are filled with their row's mean, and
    given the least weight that holds the fit near the data.
    """
    observed = ~np.isnan(log_rates)
    means = np.nanmean(log_rates, axis=1)
    centred = np.where(observed, log_rates - means[:, None], 0.0)
    if np.abs(centred).max() < _TOLERANCE:
        return RankOne(means, np.ones(len(means)), np.zeros(log_rates.shape[1]), 0.0)

    start = np.linalg.svd(centred, full_matrices=False).Vh[0]
    lowest, highest = np.nanmin(log_rates) - _MARGIN, np.nanmax(log_rates) + _MARGIN
    for empty_weight in _EMPTY_WEIGHTS:
        weights = np.where(observed, 1.0, empty_weight)
        shift, slope, index, converged = _alternate(centred, weights, start)
        fitted = (means + shift)[:, None] + np.outer(slope, index)
        if converged and lowest <= fitted.min() and fitted.max() <= highest:
            break
    return RankOne(means + shift, slope, index, empty_weight)


def _alternate(
    centred: Floats, weights: Floats, index: Floats
) -> tuple[Floats, Floats, Floats, bool]:
    """Regress the rows on the index, and the columns on the slopes, in turn.

    Empty cells are 0 in `centred`, so their weights drop out of every product with it. On a full
    matrix the SVD's index is already the fixed point.
    """
    row_weights = weights.sum(axis=1)
    updated = index
    for _ in range(_MAX_ITERATIONS):
        index = updated
        mean_index = weights @ index / row_weights
        slope = _ratio(centred @ index, weights @ index**2 - row_weights * mean_index**2)
        shift = -slope * mean_index
        updated = _ratio(slope @ centred - (slope * shift) @ weights, slope**2 @ weights)
        updated -= updated.mean()
        updated /= np.linalg.norm(updated)
        if np.abs(updated - index).max() < _TOLERANCE:
            return shift, slope, index, True
    return shift, slope, index, False


def _ratio(covariance: Floats, variance: Floats) -> Floats:
    """Give a regression's slope, or 0 where the data say nothing of it, as with a single cell."""
    known = variance > 1e-14 * variance.max()
    return np.divide(covariance, variance, out=np.zeros_like(variance), where=known)
