"""From one population's history to its trend."""

from __future__ import annotations

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import listing
from lifelines_iph.mortality.history import History, Layout
from lifelines_iph.mortality.outlook.graduation import middles
from lifelines_iph.mortality.outlook.outlook import check_whole_years
from lifelines_iph.mortality.outlook.paths import Wandering, square_root
from lifelines_iph.mortality.trend.counts import Counts
from lifelines_iph.mortality.trend.dynamics import LEVEL, Dynamics
from lifelines_iph.mortality.trend.law import fit_law
from lifelines_iph.mortality.trend.smoother import CRISIS, Smoothed, smooth
from lifelines_iph.mortality.trend.trend import Trend

#: With fewer years than this, a trend cannot be told from one odd year.
_FEWEST_YEARS = 6
#: The longest national series is under 300 years. A longer span is a mistake, such as dates.
_LONGEST_SPAN = 500
#: The law is fitted to this many of the latest years, crises apart.
_POOLED_YEARS = 15
#: Rounds of Fisher scoring for Poisson's likelihood.
_ROUNDS = 4
#: The prior standard deviation of a band's own misfit, and the years over which it is averaged.
_MISFIT_SIZE, _MISFIT_YEARS = 0.04, 5
#: A population's steps may be this much smaller or larger than the usual ones.
_VOLATILITIES = np.geomspace(0.5, 3, 5)
#: How calm the past was says only so much of the future. The paths' steps are the usual ones, times
#: the fitted volatility to this power, times a margin for having chosen them with hindsight.
_TRUST, _MARGIN = 0.5, 1.1
#: The degrees of freedom of the paths' tails.
_FREEDOM = 6.0


def fit_trend(history: History, n_phases: int, seed: int, show_progress: bool) -> Trend:
    layout = history.layout
    ages, widths = layout.ages, layout.band_widths
    check_whole_years(ages, widths)
    _check_years(layout)
    counts = Counts.of(history)
    mean, rough = counts.mean_log_rates(), counts.rough_log_rates()
    dynamics = Dynamics.at(middles(ages, widths, mean))

    calm = _follow(dynamics, counts, mean, rough, rounds=1)[0].shocks < CRISIS
    pooled = np.flatnonzero(calm & counts.exposure.any(axis=1))[-_POOLED_YEARS:]
    deaths, exposure = (values[pooled].sum(axis=0) for values in counts)
    law = fit_law(ages, widths, deaths, exposure, n_phases, seed, show_progress)

    smoothed, fitted = _follow(dynamics, counts, law.bands, rough, _ROUNDS)
    values, weights = counts.linearised(fitted)
    crises = smoothed.shocks >= CRISIS
    misfit = _misfit(values - fitted, weights * ~crises[:, None])
    scale = _MARGIN * _volatility(dynamics, values - law.bands, weights) ** _TRUST
    paths = Wandering(
        transition=dynamics.transition,
        start=scale * square_root(smoothed.covariance),
        step=scale * square_root(dynamics.step),
        readout=dynamics.readout,
        loadings=dynamics.basis,
        freedom=_FREEDOM,
    )
    change = dynamics.basis @ dynamics.pick(LEVEL) @ (smoothed.states[-1] - smoothed.states[0])
    return Trend(
        layout=layout,
        paths=paths,
        n_phases=law.n_phases,
        law=law.bands,
        law_singles=law.singles,
        past=fitted + misfit,
        misfit=misfit[-1],
        state=smoothed.states[-1],
        past_pace=change / (len(fitted) - 1),
        crisis_years=layout.years[0] + np.flatnonzero(crises),
    )


def _check_years(layout: Layout) -> None:
    years = layout.years
    if years.size < _FEWEST_YEARS:
        raise ValueError(
            f"A trend needs at least {_FEWEST_YEARS} years, but the table has {years.size}: "
            f"{listing(years)}. For one year's table, use MatrixGompertzPIFitter.fit_life_table."
        )
    since = years - years[0]
    if since[-1] > _LONGEST_SPAN or not np.allclose(since, since.round(), rtol=0, atol=1e-6):
        raise ValueError(
            f"Column {layout.year_col!r} must hold calendar years that are whole years apart, and "
            f"span at most {_LONGEST_SPAN}, but it has {listing(years, 5)}. Round or convert them."
        )


def _follow(
    dynamics: Dynamics, counts: Counts, curve: Floats, fitted: Floats, rounds: int
) -> tuple[Smoothed, Floats]:
    """Smooth the years' distances from `curve`, starting at `fitted`. Give the log rates too."""
    for _ in range(rounds):
        values, weights = counts.linearised(fitted)
        smoothed = smooth(dynamics, values - curve, weights)
        fitted = curve + smoothed.states @ (dynamics.basis @ dynamics.readout).T
    return smoothed, fitted


def _misfit(residuals: Floats, weights: Floats) -> Floats:
    """Each band's mean residual over the nearby years, shrunk towards 0."""
    years = np.arange(len(residuals))
    nearness = np.exp(-np.abs(years[:, None] - years) / _MISFIT_YEARS)
    return nearness @ (weights * residuals) / (nearness @ weights + _MISFIT_SIZE**-2)


def _volatility(dynamics: Dynamics, values: Floats, weights: Floats) -> float:
    """The posterior mean of the steps' size in the latest years, against the usual one."""
    recent = slice(-40, None)
    logs = np.log(_VOLATILITIES)
    fits = [smooth(dynamics, values[recent], weights[recent], size) for size in _VOLATILITIES]
    fine = np.linspace(logs[0], logs[-1], 200)
    from scipy.interpolate import CubicSpline

    posterior = (
        CubicSpline(logs, [fit.log_likelihood for fit in fits])(fine) - 0.5 * (fine / 0.3) ** 2
    )
    return float(np.exp(np.average(fine, weights=np.exp(posterior - posterior.max()))))
