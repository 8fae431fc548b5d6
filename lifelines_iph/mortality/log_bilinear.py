"""Poisson's maximum likelihood for log rates of the form level[age] + slope[age] * index[year]."""

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.mortality.rank_one import RankOne

_EMPTY_WEIGHTS = (0.0, 0.01, 0.1, 1.0)
_MARGIN = np.log(10)
_MAX_ITERATIONS = 1000
_TOLERANCE = 1e-9


def fit_log_bilinear(deaths: Floats, exposure: Floats) -> RankOne:
    """Fit counts of shape (ages, years), in which a missing cell has no deaths and no exposure.

    The maximum need not exist: if an age has deaths only in the years at one end of the index, its
    slope runs off to infinity. Each cell is then joined by a second one at its age's mean rate,
    which flattens the slope and leaves the level. Its relative exposure is the odds of an empty
    cell at that age, times the first of ``_EMPTY_WEIGHTS`` at which the fit converges and no rate
    is further than ``_MARGIN`` from those of its age. The first weight, 0, gives the plain maximum.
    An age without any deaths is given half of one.
    """
    total = deaths.sum(axis=1, keepdims=True)
    mean = np.where(total > 0, total, 0.5) / exposure.sum(axis=1, keepdims=True)
    deaths = np.where(total > 0, deaths, mean * exposure)
    log_rates = np.log(np.divide(deaths, exposure, out=mean + 0 * deaths, where=deaths > 0))
    lowest = np.minimum(log_rates.min(axis=1), np.log(mean[:, 0])) - _MARGIN
    highest = log_rates.max(axis=1) + _MARGIN
    n_empty = np.sum(deaths == 0, axis=1, keepdims=True)
    odds_of_empty = n_empty / (deaths.shape[1] - n_empty)
    padding = odds_of_empty * np.where(exposure > 0, exposure, exposure.mean(axis=1)[:, None])
    for empty_weight in _EMPTY_WEIGHTS:
        added = empty_weight * padding
        level, slope, index, converged = _alternating_newton(
            deaths + mean * added, exposure + added
        )
        fitted = level + np.outer(index, slope)
        if converged and ((lowest <= fitted) & (fitted <= highest)).all():
            break
    return RankOne(level, slope, index, empty_weight)


def _alternating_newton(deaths: Floats, exposure: Floats) -> tuple[Floats, Floats, Floats, bool]:
    """Take Newton steps in the index, and in each age's level and slope, in turn.

    Return those three, and whether the iteration converged. It starts from equal slopes. No step
    changes a log rate by more than 1.
    """
    level = np.log(deaths.sum(axis=1) / exposure.sum(axis=1))
    slope = np.ones(level.size)
    index = np.zeros(deaths.shape[1])
    log_rates = level[:, None] + np.outer(slope, index)
    for _ in range(_MAX_ITERATIONS):
        expected = exposure * np.exp(log_rates)
        step = slope @ (deaths - expected) / (slope**2 @ expected).clip(1e-300)
        index = index + step / np.maximum(np.abs(step) * np.abs(slope).max(), 1)
        level = level + slope * index.mean()
        index -= index.mean()
        if np.abs(index).max() * np.abs(slope).max() < _TOLERANCE:
            return level, slope, np.zeros(index.size), True

        expected = exposure * np.exp(level[:, None] + np.outer(slope, index))
        centred = index - (expected @ index / expected.sum(axis=1))[:, None]
        information = np.sum(expected * centred**2, axis=1)
        score = np.sum((deaths - expected) * centred, axis=1)
        is_identified = information > 1e-12 * (expected @ index**2)
        step = np.divide(score, information, out=-slope, where=is_identified)
        slope = slope + step / np.maximum(np.abs(step) * np.abs(index).max(), 1)
        bilinear = np.outer(slope, index)
        if np.abs(bilinear).max() > 100:
            break
        level = np.log(deaths.sum(axis=1) / np.sum(exposure * np.exp(bilinear), axis=1))
        previous = log_rates
        log_rates = level[:, None] + bilinear
        if np.abs(log_rates - previous).max() < _TOLERANCE:
            return level, slope, index, True
    return level, slope, index, False
