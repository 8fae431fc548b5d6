"""A table's rows beside what a model fits to them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import to_pandas
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.tables.rates import Rows, read_rows


def table_residuals(fit: Fit, df: Any, kind: str) -> pd.DataFrame:
    """The table's columns and covariates, then ``expected``, ``actual_over_expected``, ``kind``."""
    if kind != "deviance":
        raise ValueError(f'A life table has only kind="deviance", not {kind!r}.')
    df = to_pandas(df)
    names = [name for name in (*fit.columns, *fit.table.columns.names) if name in df.columns]
    return df[names].assign(**residual_columns(read_rows(fit, df)))


@ignore_fp_errors
def residual_columns(rows: Rows) -> dict[str, Floats]:
    """Poisson's residuals where there are counts, and otherwise the errors of the logs."""
    ratio = rows.observed / rows.fitted
    if np.isnan(rows.exposure).all():
        expected, deviance = rows.fitted, np.where(ratio > 0, np.log(ratio), np.nan)
    else:
        expected = rows.fitted * rows.exposure
        squares = 2 * expected * (xlogy(ratio, ratio) - ratio + 1)
        deviance = np.sign(ratio - 1) * np.sqrt(squares.clip(0))
    return {"expected": expected, "actual_over_expected": ratio, "deviance": deviance}
