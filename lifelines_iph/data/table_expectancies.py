"""A life table's own life expectancies beside a model's, and what to do if they differ."""

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph.checks.life_expectancy import (
    Expectancy,
    Survivorship,
    compare_expectancies,
    worst_misfit,
)
from lifelines_iph.data.fitted_rates import death_probabilities
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.losses import LossSetting
from lifelines_iph.estimation.observations import Cells
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.inputs.life_tables.conversions import qx_from_rates, years_lived

#: Of more populations than this, so many are compared, evenly spaced.
MAX_POPULATIONS = 4
#: This many phases follow a national table from birth on.
_ENOUGH_PHASES = 6


@ignore_fp_errors
def expectancies_of(estimate: Estimate, cells: Cells, covariates: Covariates) -> list[Expectancy]:
    """Compare one population's cells, in order of age, with the model at its ``covariates``.

    At ages that the table lacks, between its bands or after them, it is given the model's rates.
    """
    ends = cells.age + cells.width
    before_gap = (ends < np.append(cells.age[1:], np.inf) - 0.01 * cells.width) & (ends < np.inf)
    ages = np.union1d(cells.age, ends[before_gap])
    widths = np.diff(ages, append=np.inf)
    rows = covariates.take(np.zeros(ages.size, np.intp))
    at_start = estimate.model.distributions(estimate.x, rows).after(ages)
    fitted = Survivorship(death_probabilities(at_start, widths), at_start.moment(1, widths))

    qx = cells.rate if cells.probabilities else qx_from_rates(cells.age, cells.width, cells.rate)
    lived = years_lived(cells.age, cells.width, -np.log1p(-qx))
    lived = np.where(cells.width < np.inf, lived, 1 / cells.rate)
    positions = np.searchsorted(ages, cells.age)
    cell_at = np.full(ages.size, -1)
    cell_at[positions] = np.where(np.isfinite(lived), np.arange(positions.size), -1)
    observed = Survivorship(
        np.where(cell_at >= 0, qx[cell_at], fitted.qx),
        np.where(cell_at >= 0, lived[cell_at], fitted.years_lived),
    )
    fitted_rates = (fitted.qx / fitted.years_lived)[positions]
    expected_deaths = np.maximum(fitted_rates * cells.exposure, cells.deaths)
    return compare_expectancies(ages, observed, fitted, cell_at, expected_deaths)


def misfit_message(
    populations: list[list[Expectancy]], n_phases: int, loss: LossSetting, rate_at: str
) -> str | None:
    """Say that the fit misses a life expectancy by enough to matter, and how to mend that."""
    worst = worst_misfit([expectancy for population in populations for expectancy in population])
    if worst is None:
        return None
    changes = [] if loss == "poisson" else ['loss="poisson"']
    changes += [] if rate_at == "band" else ['rate_at="band"']
    if n_phases < _ENOUGH_PHASES:
        changes.append(f"n_phases={_ENOUGH_PHASES}")
    remedy = " and ".join(changes) or f"more phases, such as n_phases={n_phases + 4}"
    problem = f"fitted {worst}, so annuities and other values will be off too."
    if len(populations) == 1:
        return f"The {problem} Fit with {remedy}."
    return (
        f"In one population the {problem} Fit each population alone, with {remedy}, or let the "
        "covariates change the curve's shape with ancillary."
    )
