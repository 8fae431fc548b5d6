"""Whether a forecaster's fitted rates give the life expectancy of the rates that it was given."""

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph.checks.life_expectancy import (
    Expectancy,
    Survivorship,
    compare_expectancies,
    worst_misfit,
)
from lifelines_iph.exceptions import MisfitWarning, warn
from lifelines_iph.mortality.graduation import qx_and_years_lived
from lifelines_iph.mortality.projection import Projection
from lifelines_iph.mortality.rate_surface import RateSurface


def check_last_year(fit: Projection, data: RateSurface, remedy: str) -> None:
    """Warn if the year from which the forecast starts misses its own life expectancy."""
    if worst := misfit_over(fit, data, slice(-1, None)):
        warn(
            f"In {data.grid.years[-1]:g}, the last year, the fitted {worst}. The forecast starts "
            f"from that misfit. {remedy}",
            MisfitWarning,
        )


@ignore_fp_errors
def misfit_over(fit: Projection, data: RateSurface, years: slice) -> Expectancy | None:
    """Compare the mean observed and fitted rates of some years, and return a misfit that matters.

    Bands that cannot be split into single years have no life table, and so are not compared.
    """
    grid = fit.grid
    try:
        graduation = fit.graduation
    except ValueError:
        return None
    bands = np.searchsorted(data.grid.ages, grid.ages)
    observed = data.rate[years, bands]
    fitted = np.exp(fit.log_rates(data.grid.years[years]))
    known = np.isfinite(observed)
    ratios = np.nansum(observed, axis=0) / np.sum(fitted * known, axis=0)
    ratios[(ratios == 0) & (grid.band_widths == np.inf)] = np.nan
    expected_deaths = np.nansum(np.fmax(fitted, observed) * data.exposure[years, bands], axis=0)
    counts = expected_deaths if data.has_counts else np.full(ratios.size, np.nan)

    ages = graduation.ages
    cells = np.searchsorted(grid.ages, ages, "right") - 1
    cells[(ages >= (grid.ages + grid.band_widths)[cells]) | np.isnan(ratios[cells])] = -1
    rates = np.exp(graduation.log_rates(np.log(fitted.mean(axis=0))))
    own = Survivorship(*qx_and_years_lived(rates * np.where(cells >= 0, ratios[cells], 1)))
    model = Survivorship(*qx_and_years_lived(rates))
    return worst_misfit(compare_expectancies(ages, own, model, cells, counts))
