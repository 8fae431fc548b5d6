"""Least squares for level[age] + slope[age] * index[year], on a matrix with empty cells."""

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats

_EMPTY_WEIGHTS = (0.0, 0.001, 0.01, 0.1, 1.0)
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
    """Fit the cells that are not NaN, in an array of shape (ages, years).

    Every row and column must have such a cell. With empty cells the minimum need not exist: the
    loss can keep falling while the fit diverges where nothing is observed. Those cells are
    therefore filled with their row's mean. An observed cell has the weight 1, and an empty one has
    the first of ``_EMPTY_WEIGHTS`` at which the fit converges and stays within ``_MARGIN`` of the
    observed range of log rates. The first weight, 0, gives ordinary least squares.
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
        intercept, slope, index, converged = _alternating_least_squares(centred, weights, start)
        fitted = (means + intercept)[:, None] + np.outer(slope, index)
        if converged and lowest <= fitted.min() and fitted.max() <= highest:
            break
    return RankOne(means + intercept, slope, index, empty_weight)


def _alternating_least_squares(
    centred: Floats, weights: Floats, index: Floats
) -> tuple[Floats, Floats, Floats, bool]:
    """Regress the rows on the index, and the columns on the slopes, in turn.

    Return the rows' intercepts and slopes, the index, and whether the iteration converged.

    Empty cells are 0 in `centred`, so their weights drop out of every product with it. On a full
    matrix the SVD's index is already the fixed point.
    """
    row_weights = weights.sum(axis=1)
    updated = index
    for _ in range(_MAX_ITERATIONS):
        index = updated
        mean_index = weights @ index / row_weights
        sum_of_squares = weights @ index**2 - row_weights * mean_index**2
        slope = _regression_slope(centred @ index, sum_of_squares)
        intercept = -slope * mean_index
        cross_product = slope @ centred - (slope * intercept) @ weights
        updated = _regression_slope(cross_product, slope**2 @ weights)
        updated -= updated.mean()
        updated /= np.linalg.norm(updated)
        if np.abs(updated - index).max() < _TOLERANCE:
            return intercept, slope, index, True
    return intercept, slope, index, False


def _regression_slope(covariance: Floats, variance: Floats) -> Floats:
    """Return a regression's slope, or 0 where it is not identified, as with a single cell."""
    known = variance > 1e-14 * variance.max()
    return np.divide(covariance, variance, out=np.zeros_like(variance), where=known)
