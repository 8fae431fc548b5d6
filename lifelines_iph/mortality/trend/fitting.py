"""The steps of a `PhaseTypeForecaster`'s fit, from a table of rates to a `FittedTrend`."""

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import listing
from lifelines_iph.mortality.forecast_errors import ForecastErrors
from lifelines_iph.mortality.graduation import Graduation, band_midpoints, check_whole_years
from lifelines_iph.mortality.rate_surface import AgeYearGrid, RateSurface
from lifelines_iph.mortality.trend.baseline_curve import fit_baseline
from lifelines_iph.mortality.trend.crises import Crises, find_crises
from lifelines_iph.mortality.trend.death_counts import DeathCounts
from lifelines_iph.mortality.trend.dynamics import Dynamics
from lifelines_iph.mortality.trend.fitted_trend import FittedTrend
from lifelines_iph.mortality.trend.oldest_ages import add_oldest_bands, count_trend_bands
from lifelines_iph.mortality.trend.settings import SETTINGS
from lifelines_iph.mortality.trend.smoothing import Smoothed, smooth_counts
from lifelines_iph.mortality.trend.volatility import backtest, volatility

_MIN_YEARS = 6
_MAX_SPAN = 500


def fit_trend(
    data: RateSurface, n_phases: int, named_crises: Floats | None, seed: int, show_progress: bool
) -> FittedTrend:
    """Find the crises, fit the baseline curve, and smooth the years' departures from it."""
    grid = data.grid
    check_whole_years(grid.ages, grid.band_widths)
    _check_years(grid)
    typical = np.log(data.typical_rates())
    midpoints = band_midpoints(grid.ages, grid.band_widths, typical)
    n_bands = count_trend_bands(midpoints)
    young = data.youngest(n_bands)
    found = find_crises(young, named_crises)
    crises = Crises(*map(grid.every_year, found))
    counts = DeathCounts.from_surface(young, found.is_crisis)
    baseline = fit_baseline(young.grid, counts, crises.is_crisis, n_phases, seed, show_progress)

    bands = Graduation.from_bands(young.grid.ages, young.grid.band_widths, typical[:n_bands])
    dynamics = Dynamics.for_bands(midpoints[:n_bands], bands.elasticities())
    smoothed = smooth_counts(dynamics, counts, baseline.bands, crises)
    level = smoothed.states[:, dynamics.positions("level")]
    trend = FittedTrend(
        grid=young.grid,
        forecast_errors=_forecast_errors(dynamics, smoothed, crises, midpoints[:n_bands]),
        n_phases=baseline.n_phases,
        baseline=baseline.bands,
        single_year_baseline=baseline.single_years,
        fitted=smoothed.fitted + smoothed.misfit,
        misfit=smoothed.misfit[-1],
        state=smoothed.states[-1],
        mean_drift=dynamics.basis @ (level[-1] - level[0]) / (len(level) - 1),
        crisis_years=grid.years[found.is_crisis],
        basis=dynamics.basis,
        n_trend_bands=n_bands,
    )
    all_counts = DeathCounts.from_surface(data, found.is_crisis)
    return add_oldest_bands(trend, smoothed.misfit, grid, all_counts, crises.is_crisis)


def _check_years(grid: AgeYearGrid) -> None:
    """Refuse too few years to tell a trend from one odd year, and values that are not years.

    The longest national series is under 300 years, so a span above ``_MAX_SPAN`` is a mistake, such
    as a column of dates.
    """
    years = grid.years
    if years.size < _MIN_YEARS:
        raise ValueError(
            f"A trend needs at least {_MIN_YEARS} years, but the table has {years.size}: "
            f"{listing(years)}. For one year's table, use MatrixGompertzPIFitter.fit_life_table."
        )
    if np.ptp(years) > _MAX_SPAN or (np.diff(grid.whole_years) == 0).any():
        raise ValueError(
            f"Column {grid.year_col!r} must hold calendar years that are one or more whole years "
            f"apart, and span at most {_MAX_SPAN}, but it has {listing(years, 5)}. Round or "
            "convert them."
        )


def _forecast_errors(
    dynamics: Dynamics, smoothed: Smoothed, crises: Crises, midpoints: Floats
) -> ForecastErrors:
    """Return the model's forecast errors, scaled to this population's past ones in calm years."""
    calm_weights = smoothed.weights * ~crises.is_crisis[:, None]
    past = backtest(dynamics, smoothed.steps, smoothed.values - smoothed.misfit, calm_weights)
    last_shock = dynamics.basis @ smoothed.states[-1, dynamics.positions("shock")]
    return ForecastErrors(
        transition=dynamics.transition,
        initial_root=_symmetric_root(smoothed.steps[-1].covariance),
        noise_root=_symmetric_root(dynamics.noise_covariance),
        readout=dynamics.readout,
        loadings=volatility(past, midpoints, SETTINGS.spread)[:, None] * dynamics.basis,
        degrees_of_freedom=SETTINGS.spread.degrees_of_freedom,
        crisis_excess=last_shock if crises.is_crisis[-1] else None,
    )


def _symmetric_root(covariance: Floats) -> Floats:
    """Return the symmetric square root. Unlike the eigenvectors, it is the same on any machine."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
