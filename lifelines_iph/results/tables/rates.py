"""Death rates and life tables from a fitted law."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.cells import midpoints
from lifelines_iph.estimation.objectives.losses import as_loss
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.rows import row_labels
from lifelines_iph.inputs.columns import as_frame
from lifelines_iph.inputs.requests import (
    read_times,
)
from lifelines_iph.model.lives import Lives, quietly
from lifelines_iph.results import actuarial
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.predictions import read_origin
from lifelines_iph.results.tables.extrapolation import warn_if_below, warn_if_trend_bends


def predict_rate(fit: Fit, df: Any) -> pd.Series:
    df = as_frame(df)
    return pd.Series(_rates(fit, df, fit.covariates(df)), df.index, name="rate")


@quietly
def life_table(fit: Fit, row: Any, ages: Any) -> pd.DataFrame:
    if ages is None:
        cells = fit.table.cells
        last = np.max(cells.age + np.where(np.isfinite(cells.width), cells.width - 1, 0))
        ages = np.arange(cells.age.min(), max(last, cells.age.max()) + 0.5)
    ages = read_times(ages, "ages")
    if not ages.size or not (np.diff(ages) > 0).all():
        raise ValueError("ages must hold at least one age, and increase.")
    row, widths = fit.one_subject(row), np.diff(ages, append=np.inf)
    covariates = fit.covariates(row).take(np.zeros(ages.size, np.intp))
    warn_if_below(fit, ages[0])
    warn_if_trend_bends(fit, covariates, ages + np.minimum(widths, 1) / 2)
    columns = actuarial.columns(*_bands(fit.lives(covariates).after(ages), widths))
    whole = (ages % 1 == 0).all()
    return pd.DataFrame(columns, pd.Index(ages.astype(int) if whole else ages, name="age"))


@quietly
def score(fit: Fit, df: pd.DataFrame) -> float:
    loss, covariates = as_loss(fit.table.loss), fit.covariates(df)
    groups = row_labels(*covariates)
    cells, used, _ = fit.table.columns.read(df, groups, keep_zero_deaths=loss.keeps_zero_deaths)
    log_rates = np.log(_rates(fit, df, covariates)[used])
    total = loss.held_out(log_rates, cells, fit.estimate.loss / fit.weights.sum())
    return float(total / cells.weights.sum())


@quietly
def _rates(fit: Fit, df: pd.DataFrame, covariates: Covariates) -> Floats:
    table = fit.table
    known = dict(zip(table.cells.age, table.cells.width, strict=True))
    age, width = table.columns.bands(df, row_labels(*covariates), known)
    lives = fit.lives(covariates).after(read_origin(fit, df, age))
    warn_if_trend_bends(fit, covariates, age + np.minimum(width, 1) / 2)
    middle = midpoints(width, table.rate_at)
    rates = np.empty(len(df))
    rates[middle] = np.exp(lives[middle].log_hazard(width[middle] / 2))
    dying, lived = _bands(lives[~middle], width[~middle])
    rates[~middle] = dying / lived
    return rates


def _bands(lives: Lives, widths: Floats) -> tuple[Floats, Floats]:
    """For those who enter each band: the chance to die in it, and the mean time lived in it."""
    return 0 - np.expm1(lives.log_survival(widths)), lives.moment(1, widths)
