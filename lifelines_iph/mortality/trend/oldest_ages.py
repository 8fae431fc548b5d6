"""The bands past age 100, which follow the trend of the younger ones and do not steer it.

Ages this high were often overstated in earlier decades. As records improve, the recorded rates
rise, and smooth curves would carry that rise down to ages with far more deaths.
"""

from dataclasses import replace

import numpy as np

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.mortality.graduation import Graduation, band_log_rates, band_midpoints
from lifelines_iph.mortality.rate_surface import AgeYearGrid
from lifelines_iph.mortality.trend.death_counts import DeathCounts
from lifelines_iph.mortality.trend.fitted_trend import FittedTrend
from lifelines_iph.mortality.trend.smoothing import SCORING_ITERATIONS, band_misfit, local_mean

_LAST_TREND_AGE = 101
#: A table of the very old keeps this many years of age, and this many bands, for its trend.
_MIN_TREND_AGES = 15
_MIN_TREND_BANDS = 3
#: The prior standard deviation of the oldest bands' slope over age, about Kannisto's curve.
_TILT_PRIOR_SD = 0.05


def count_trend_bands(midpoints: Floats) -> int:
    """Return how many bands, from the youngest on, set the trend."""
    n_bands = np.sum(midpoints <= max(_LAST_TREND_AGE, midpoints[0] + _MIN_TREND_AGES))
    return min(max(int(n_bands), _MIN_TREND_BANDS), midpoints.size)


def add_oldest_bands(
    trend: FittedTrend,
    past_misfit: Floats,
    grid: AgeYearGrid,
    counts: DeathCounts,
    is_crisis: Flags,
) -> FittedTrend:
    """Extend a fit of the younger bands to all those of ``grid`` and ``counts``.

    The baseline is continued along Kannisto's curve, and every older band changes over the years as
    the last of the younger ones does. The older bands' own deaths set their level: the curve is
    tilted to fit those of nearby years, and a forecast keeps the last year's tilt.

    ``past_misfit`` is that of the younger bands, in every year.
    """
    n_young = trend.n_trend_bands
    if n_young == grid.ages.size:
        return trend
    young = trend.grid
    graduation = Graduation.from_bands(
        young.ages, young.band_widths, trend.baseline, trend.single_year_baseline
    )
    widths = grid.band_widths
    end = int(grid.ages[-1] + (widths[-1] if widths[-1] < np.inf else 0) - grid.ages[0])
    curve = np.pad(graduation.standard, (0, max(end + 1 - graduation.ages.size, 0)), "edge")
    baseline = band_log_rates(curve, grid.ages - grid.ages[0], widths)
    baseline[:n_young] = trend.baseline
    source = np.arange(grid.ages.size).clip(max=n_young - 1)
    midpoints = band_midpoints(grid.ages, widths, baseline)
    distance = midpoints - midpoints[source]
    smooth = baseline + (trend.fitted - past_misfit - trend.baseline)[:, source]
    tilt = _fit_tilt(counts, smooth, distance, is_crisis)
    smooth += tilt[:, None] * distance
    misfit = band_misfit(counts, smooth, np.where(is_crisis, 0.0, 1.0)[:, None])
    misfit[:, :n_young] = past_misfit
    errors = trend.errors
    excess = None if errors.crisis_excess is None else errors.crisis_excess[source]
    return replace(
        trend,
        grid=grid,
        forecast_errors=replace(errors, loadings=errors.loadings[source], crisis_excess=excess),
        baseline=baseline + tilt[-1] * distance,
        single_year_baseline=curve[:end],
        fitted=smooth + misfit,
        misfit=misfit[-1],
        mean_drift=trend.mean_drift[source],
        basis=trend.basis[source],
    )


def _fit_tilt(counts: DeathCounts, log_rates: Floats, distance: Floats, is_crisis: Flags) -> Floats:
    """Return each year's slope of the residuals on ``distance``, by local Poisson regression."""
    fitted = counts.crude_log_rates()
    for _ in range(SCORING_ITERATIONS):
        response, weights = counts.working_response(fitted)
        weights[is_crisis] = 0
        score = (weights * (response - log_rates)) @ distance
        tilt = local_mean(score, weights @ distance**2, _TILT_PRIOR_SD)
        fitted = log_rates + tilt[:, None] * distance
    return tilt
