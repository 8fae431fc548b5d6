"""From one population's history to its trend."""

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import listing
from lifelines_iph.mortality.history import History, Layout
from lifelines_iph.mortality.outlook.graduation import Graduation, middles
from lifelines_iph.mortality.outlook.outlook import check_whole_years
from lifelines_iph.mortality.outlook.paths import Wandering, square_root
from lifelines_iph.mortality.trend.counts import Counts
from lifelines_iph.mortality.trend.dynamics import LEVEL, Dynamics
from lifelines_iph.mortality.trend.law import fit_law
from lifelines_iph.mortality.trend.smoother import Smoothed, smooth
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
#: A population's own volatility is judged on this many years, and the usual one counts as many.
_VOLATILITY_YEARS = 30
#: The degrees of freedom of the paths' tails.
_FREEDOM = 6.0


def fit_trend(history: History, n_phases: int, seed: int, show_progress: bool) -> Trend:
    layout = history.layout
    ages, widths = layout.ages, layout.band_widths
    check_whole_years(ages, widths)
    _check_years(layout)
    counts = Counts.of(history)
    mean, rough = counts.mean_log_rates(), counts.rough_log_rates()
    elasticities = Graduation.of(ages, widths, mean).elasticities()
    dynamics = Dynamics.at(middles(ages, widths, mean), elasticities)

    calm = ~_follow(dynamics, counts, mean, rough, rounds=1)[0].crises
    pooled = np.flatnonzero(calm & counts.exposure.any(axis=1))[-_POOLED_YEARS:]
    deaths, exposure = (values[pooled].sum(axis=0) for values in counts)
    law = fit_law(ages, widths, deaths, exposure, n_phases, seed, show_progress)

    smoothed, fitted = _follow(dynamics, counts, law.bands, rough, _ROUNDS)
    values, weights = counts.linearised(fitted)
    crises = smoothed.crises
    misfit = _misfit(values - fitted, weights * ~crises[:, None])
    scale = _volatility(smoothed)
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


def _volatility(smoothed: Smoothed) -> float:
    """The size of the latest ordinary years' surprises, drawn towards the usual size of 1."""
    surprises = smoothed.surprises[2:][~smoothed.crises[2:]]  # the first two set the trend
    squares = surprises[np.isfinite(surprises)][-_VOLATILITY_YEARS:] ** 2
    return float(np.sqrt((squares.sum() + _VOLATILITY_YEARS) / (squares.size + _VOLATILITY_YEARS)))
