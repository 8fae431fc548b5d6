"""Whether a frame is a fit's own table, and other tables that might have been seen in its place."""

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.losses import as_loss
from lifelines_iph.estimation.observations import Cells
from lifelines_iph.estimation.rows import row_labels
from lifelines_iph.exceptions import held_warnings
from lifelines_iph.inputs.columns import numbers
from lifelines_iph.inputs.life_tables.probabilities import closing_rows
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.tables.rates import Rows, read_cells, read_rows

_ASPECTS = {"age": "ages", "width": "band widths", "rate": "rates", "weights": "weights"}


@ignore_fp_errors
def table_difference(fit: Fit, df: pd.DataFrame) -> str | None:
    """The first respect in which ``df`` is not the fitted table, whatever the order of its rows.

    The covariates are not kept, so they are judged by whether they give the loss that was reached.
    """
    with held_warnings():  # the fit has given them
        cells, log_fitted = read_cells(fit, df)
    own, loss = fit.table.cells, as_loss(fit.table.loss)
    if cells.age.size != own.age.size:
        return f"number of rows ({cells.age.size:,} and {own.age.size:,})"
    for aspect, one, other in zip(_ASPECTS.values(), _sorted(cells), _sorted(own), strict=True):
        if not np.allclose(one, other, rtol=1e-9, atol=0):
            return aspect
    reached = loss.reported_factor * loss.total(log_fitted, cells)
    # The search's quadrature and the predictions' agree to about 1e-6 in each log rate.
    slack = 1e-6 * cells.weights @ np.abs(loss.terms(log_fitted, cells)[1]) + 1e-12
    slack += 1e-11 * cells.weights @ loss.steepness(cells)
    same = np.isclose(reached, fit.estimate.loss, rtol=1e-4, atol=slack)
    return None if same else "covariates or rates"


@ignore_fp_errors
def resampled_table(fit: Fit, df: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """``df`` with new deaths, rates, probabilities or survivors, drawn around the fitted ones.

    Under the Poisson loss, deaths are negative binomial with the fit's overdispersion. Under any
    other, each cell keeps the size of its log error and draws its sign (the wild bootstrap), since
    errors differ hugely by age. A probability's error is that of its mean hazard, which keeps it
    below 1. Empty cells stay as they are. A weight counts cells, unless the fit was robust.
    """
    columns = fit.table.columns
    with held_warnings():
        rows = read_rows(fit, df)
    weights = np.ones(len(df)) if columns.weights_col is None else numbers(df, columns.weights_col)
    copies = np.where(fit.settings.robust | (weights == 0), 1.0, weights)
    count = copies[(weights > 0) & ~np.isnan(rows.observed)].sum()
    count = count if (copies % 1 == 0).all() else fit.weights.size
    inflation = count / max(
        count - fit.estimate.n_parameters + (fit.table.loss == "log_squared"), 1
    )
    result = df.copy()
    if fit.table.loss == "poisson":
        result[columns.deaths_col] = _deaths(rows, copies, weights > 0, inflation / count, random)
        return result
    observed, fitted = rows.observed, rows.fitted
    if columns.probabilities:
        observed, fitted = -np.log1p(-observed), -np.log1p(-fitted)
    errors = np.log(observed / fitted) * np.sqrt(inflation / copies)
    drawn = fitted * np.exp(errors * random.choice([-1, 1], len(df)))
    drawn, redrawn = -np.expm1(-drawn) if columns.probabilities else drawn, np.isfinite(errors)
    if columns.lx_col is not None:
        change = np.where(redrawn, (1 - drawn) / (1 - rows.observed), 1.0)
        result[columns.lx_col] = _survivors(fit, df, change, row_labels(*fit.covariates(df)))
        return result
    if columns.deaths_col is not None:
        drawn = drawn * rows.exposure
    name = next(n for n in (columns.deaths_col, columns.rate_col, columns.qx_col) if n is not None)
    result[name] = np.where(redrawn, drawn, numbers(df, name, allow_missing=True))
    return result


def _deaths(
    rows: Rows, copies: Floats, counted: Flags, per_freedom: float, random: np.random.Generator
) -> Floats:
    seen = ~np.isnan(rows.observed)
    mean = np.where(seen, copies * rows.fitted * rows.exposure, 0.0)
    pearson = (mean * (rows.observed / rows.fitted - 1) ** 2)[seen & counted].sum()
    if (excess := pearson * per_freedom - 1) > 0:
        mean = random.gamma(mean / excess, excess)
    return np.where(seen, random.poisson(mean) / copies, np.nan)


def _survivors(fit: Fit, df: pd.DataFrame, change: Floats, groups: Integers) -> Floats:
    """With each band's chance of survival changed by a factor, and ending where they ended."""
    columns = fit.table.columns
    bands = columns.table_bands(df, groups)
    closing = closing_rows(columns.observed(df, bands, groups)[0], bands, groups, True)
    factors = pd.Series(np.where(closing, 0.0, change)).iloc[np.argsort(bands.age)]
    own = groups[factors.index]
    reaching = factors.groupby(own).cumprod().groupby(own).shift(fill_value=1.0).sort_index()
    return numbers(df, columns.lx_col, allow_missing=True) * reaching.to_numpy()


def _sorted(cells: Cells) -> Floats:
    rows = np.array([getattr(cells, name) for name in _ASPECTS])
    return rows[:, np.lexsort(rows[::-1])]
