"""Death rates and life tables from a fitted law."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.losses import as_loss
from lifelines_iph.estimation.observations import Cells, midpoints
from lifelines_iph.estimation.rows import distinct_rows, row_labels
from lifelines_iph.inputs.arguments import check_grid, read_times
from lifelines_iph.inputs.columns import as_frame, to_pandas
from lifelines_iph.inputs.life_tables.age_bands import Bands
from lifelines_iph.inputs.life_tables.probabilities import closing_rows
from lifelines_iph.inputs.limits import MAX_AGES
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.results import actuarial
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.tables.extrapolation import (
    warn_if_below,
    warn_if_mean_is_past,
    warn_if_past,
    warn_if_trend_bends,
)

#: Payments are added up over these numbers of years in turn, until what is left is negligible.
_HORIZONS, _NEGLIGIBLE = (128, 512, 2048, 16_384), 1e-14


class Rows(NamedTuple):
    """The rows of a table. Observed and fitted values are both rates, or both probabilities."""

    age: Floats
    width: Floats
    observed: Floats
    fitted: Floats
    exposure: Floats


def predict_rate(fit: Fit, df: Any) -> pd.Series:
    df = as_frame(df)
    return pd.Series(_fitted(fit, df, _asked_bands(fit, df), False), df.index, name="rate")


def read_rows(fit: Fit, df: pd.DataFrame) -> Rows:
    """Rows that only close a table of probabilities have no observed value."""
    columns, bands = fit.table.columns, _asked_bands(fit, df)
    groups = row_labels(*fit.covariates(df))
    observed, _, exposure = columns.observed(df, bands, groups)
    if columns.probabilities:
        closing = closing_rows(observed, bands, groups, columns.lx_col is not None)
        observed = np.where(closing, np.nan, observed)
    fitted = _fitted(fit, df, bands, columns.probabilities)
    return Rows(bands.age, bands.width, observed, fitted, exposure)


@ignore_fp_errors
def life_table(fit: Fit, row: Any, ages: Any, interest: Any = None) -> pd.DataFrame:
    if interest is not None:
        interest = actuarial.check_interest(interest)
    ages = read_times(fit.table.single_ages() if ages is None else ages, "ages")
    if not ages.size or not (np.diff(ages) > 0).all() or np.isinf(ages[-1]):
        raise ValueError("ages must hold at least one age, be finite, and increase.")
    if ages.size > MAX_AGES:
        raise ValueError(f"A life table of {ages.size:,} ages is over the limit of {MAX_AGES:,}.")
    row, widths = fit.one_subject(row), np.diff(ages, append=np.inf)
    covariates = fit.covariates(row).take(np.zeros(ages.size, np.intp))
    distributions = fit.distributions(covariates).after(ages)
    warn_if_below(fit, ages[0])
    if not warn_if_past(fit, ages):
        warn_if_mean_is_past(fit, distributions[:1])
    warn_if_trend_bends(fit, covariates, ages + np.minimum(widths, 1) / 2)
    columns = actuarial.columns(_dying(distributions, widths), distributions.moment(1, widths))
    if interest is not None:
        columns |= _present_values(distributions, interest)
    whole = (ages % 1 == 0).all()
    return pd.DataFrame(columns, pd.Index(ages.astype(int) if whole else ages, name="age"))


@ignore_fp_errors
def read_cells(fit: Fit, df: pd.DataFrame) -> tuple[Cells, Floats]:
    """The cells of ``df`` that the fit's loss can use, and the log of their fitted values."""
    columns, keep = fit.table.columns, as_loss(fit.table.loss).keeps_zero_deaths
    groups, bands = row_labels(*fit.covariates(df)), _asked_bands(fit, df)
    stated = bands._replace(guessed=np.zeros(len(df), bool))  # the fit has settled them
    cells, used, _ = columns.read(df, groups, keep_zero_deaths=keep, bands=stated)
    return cells, np.log(_fitted(fit, df, bands, columns.probabilities)[used])


@ignore_fp_errors
def score(fit: Fit, df: Any) -> float:
    cells, log_fitted = read_cells(fit, to_pandas(df))
    mean_loss = fit.estimate.loss / fit.weights.sum()
    return float(
        as_loss(fit.table.loss).held_out(log_fitted, cells, mean_loss) / cells.weights.sum()
    )


def _asked_bands(fit: Fit, df: pd.DataFrame) -> Bands:
    table = fit.table
    if not table.has_several_grids or not len(df):
        return table.columns.asked(df, table.widths())
    design = np.hstack([design.matrix(df) for design in fit.designs])
    first, populations = distinct_rows(design)
    bands = Bands(np.empty(len(df)), np.empty(len(df)), np.empty(len(df), bool))
    for population, row in enumerate(first):
        own = populations == population
        parts = table.columns.asked(df[own], table.widths(design[row]))
        for whole, part in zip(bands, parts, strict=True):
            whole[own] = part
    return bands


@ignore_fp_errors
def _fitted(fit: Fit, df: pd.DataFrame, bands: Bands, probabilities: bool) -> Floats:
    covariates, (age, width, _) = fit.covariates(df), bands
    distributions = fit.distributions(covariates).after(age)
    warn_if_below(fit, age)
    warn_if_past(fit, age)
    warn_if_trend_bends(fit, covariates, age + np.minimum(width, 1) / 2)
    if probabilities:
        return _dying(distributions, width)
    middle = midpoints(width, fit.table.rate_at)
    rates = np.empty(len(df))
    rates[middle] = np.exp(distributions[middle].log_hazard(width[middle] / 2))
    distributions, width = distributions[~middle], width[~middle]
    rates[~middle] = _dying(distributions, width) / distributions.moment(1, width)
    return rates


def _dying(distributions: ConditionalDistributions, widths: Floats) -> Floats:
    """The chance to die in each band, for those who enter it."""
    return 0 - np.expm1(distributions.log_survival(widths))


def _present_values(distributions: ConditionalDistributions, interest: float) -> dict[str, Floats]:
    """From the law's own single years after each age, whatever the table's bands are."""
    for horizon in _HORIZONS:
        left = distributions.log_survival(np.full(len(distributions), float(horizon)))
        if (left - horizon * np.log1p(interest) < np.log(_NEGLIGIBLE)).all():
            break
    else:
        raise ValueError(
            f"At interest={interest:g}, payments after {horizon:,} years still count: the fitted "
            "law has a heavy tail or a cured fraction. Use a higher rate, or the Gompertz clock."
        )
    check_grid(len(distributions), horizon, values_each=8)
    log_survival = distributions.log_survival(np.arange(horizon + 1.0)[:, None]).T
    dying = np.nan_to_num(-np.expm1(np.diff(log_survival)), nan=1.0)
    return {
        "annuity_due": actuarial.annuity_due(dying, interest)[:, 0],
        "assurance": actuarial.assurance(dying, interest)[:, 0],
    }
