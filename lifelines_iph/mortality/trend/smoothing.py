"""Fit the state-space model to counts of deaths, by Fisher scoring with the Kalman smoother."""

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.mortality.trend.crises import Crises
from lifelines_iph.mortality.trend.death_counts import DeathCounts
from lifelines_iph.mortality.trend.dynamics import Dynamics, Regime
from lifelines_iph.mortality.trend.kalman import FilterStep, run_filter, smooth

SCORING_ITERATIONS = 4
#: A band's misfit has a normal prior, and is averaged over about this many years either way.
_MISFIT_PRIOR_SD = 0.04
_MISFIT_BANDWIDTH = 5
#: A cell whose deviance residual is beyond this loses weight, as the residual's inverse square.
_OUTLIER_RESIDUAL = 4.0


class Smoothed(NamedTuple):
    """The last iteration of `smooth_counts`. Each array has a row for every year.

    Attributes
    ----------
    values, weights
        What the filter was given: the working response less the offset, and its weights.
    states
        The mean of each year's state, given all the years.
    fitted, misfit
        The log rates that those states give, and each band's local mean distance from them.
    """

    values: Floats
    weights: Floats
    steps: list[FilterStep]
    states: Floats
    fitted: Floats
    misfit: Floats


def smooth_counts(
    dynamics: Dynamics, counts: DeathCounts, offset: Floats, crises: Crises
) -> Smoothed:
    """Smooth the departures of the log rates from ``offset``, starting at the crude rates.

    Each iteration runs the Kalman smoother on the working response of the Poisson likelihood. It
    then lowers the weights of outlying cells, so that a misprint does not bend the curves. A table
    that is dated between two whole years is moved to the earlier one along the drift.
    """
    regimes = yearly_regimes(dynamics, crises)
    fitted = counts.crude_log_rates()
    robustness = np.ones_like(fitted)
    moved = np.zeros_like(fitted)
    for _ in range(SCORING_ITERATIONS):
        response, weights = counts.working_response(fitted + moved)
        values = response - offset - moved
        weights *= robustness
        steps = run_filter(dynamics, values, weights, regimes)
        states = smooth(dynamics, steps)
        fitted = offset + states @ (dynamics.basis @ dynamics.readout).T
        drift = states @ (dynamics.basis @ dynamics.selector("drift", "transient_drift")).T
        moved = counts.lateness[:, None] * drift
        misfit = band_misfit(counts, fitted + moved, robustness * ~crises.is_crisis[:, None])
        residuals = counts.deviance_residuals(fitted + moved + misfit)
        robustness = (_OUTLIER_RESIDUAL / residuals.clip(_OUTLIER_RESIDUAL)) ** 2
    return Smoothed(values, weights, steps, states, fitted, misfit)


def yearly_regimes(dynamics: Dynamics, crises: Crises) -> list[tuple[Regime, ...]]:
    """Return the regimes that each year can be in."""
    return [
        dynamics.crisis if is_crisis else dynamics.level_shift if is_shift else dynamics.calm
        for is_crisis, is_shift in zip(*crises, strict=True)
    ]


def band_misfit(counts: DeathCounts, log_rates: Floats, robustness: Floats) -> Floats:
    """Return each band's mean residual over nearby years. ``robustness`` scales the weights."""
    response, weights = counts.working_response(log_rates)
    weights *= robustness
    return local_mean(weights * (response - log_rates), weights, _MISFIT_PRIOR_SD)


def local_mean(weighted_values: Floats, weights: Floats, prior_sd: float) -> Floats:
    """Return a weighted mean over nearby years, shrunk towards 0 by a normal prior."""
    years = np.arange(len(weights))
    kernel = np.exp(-np.abs(years[:, None] - years) / _MISFIT_BANDWIDTH)
    return kernel @ weighted_values / (kernel @ weights + prior_sd**-2)
