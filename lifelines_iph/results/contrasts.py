"""Comparisons of subjects and of treatments, with confidence intervals."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import as_frame, listing, numbers, show
from lifelines_iph.inputs.requests import (
    check_grid,
)
from lifelines_iph.model.lives import quietly
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.intervals import ENDS, laws_of, long_frame
from lifelines_iph.results.predictions import read_origin


@quietly
def hazard_ratio(fit: Fit, a: Any, b: Any, times: Any, alpha: float) -> pd.DataFrame:
    at, rows = fit.times(times), [fit.one_subject(row) for row in (a, b)]
    read_origin(fit, rows[0], None, at.min(initial=np.inf))
    first, second = (laws_of(fit, fit.covariates(row), 0.0) for row in rows)
    # Both hazards can be 0 or infinite at time 0, where the ratio is its limit.
    inside = np.where(at > 0, at, 1e-12 * fit.model.reference_time)[:, None]
    ends = fit.limits(
        lambda x: (first(x).log_hazard(inside) - second(x).log_hazard(inside))[:, 0], alpha
    )
    return pd.DataFrame(np.exp(ends).T, pd.Index(at, name="time"), list(ENDS))


@quietly
def standardized_survival(
    fit: Fit, df: Any, covariate: Hashable, values: Any, times: Any, alpha: float
) -> pd.DataFrame:
    df, at = as_frame(df), fit.times(times)
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    if covariate not in fit.columns:
        raise ValueError(f"{show(covariate)} is not among the covariates: {listing(fit.columns)}.")
    weights = np.ones(len(df))
    if fit.data.columns.weights_col is not None and fit.data.columns.weights_col in df.columns:
        weights = numbers(df, fit.data.columns.weights_col, allow_negative=False)
    if not values or not weights.any():
        raise ValueError("standardized_survival needs at least one value and one subject.")
    check_grid(len(df), at.size, values_each=4)
    read_origin(fit, df, None)
    arms = []
    for value in values:
        arm = df.copy(deep=False)
        arm[covariate] = value
        arms.append(laws_of(fit, fit.covariates(arm), 0.0))
    shares = weights / weights.sum()

    def scales(x: Floats) -> Floats:
        logs = (laws(x).log_survival(at[:, None]) for laws in arms)
        alive, dead = np.array(
            [(np.exp(v) @ shares, -np.expm1(v) @ shares) for v in logs]
        ).swapaxes(0, 1)
        hazard = np.where(dead < 0.5, -np.log1p(-dead), -np.log(alive))
        return np.array([np.log(hazard), np.arctanh(alive - alive[0])])

    ends = fit.limits(scales, alpha)
    labels = {"value": pd.Index(values).repeat(at.size), "time": np.tile(at, len(values))}
    result = long_frame(labels, np.exp(-np.exp(ends[[0, 2, 1], 0])))
    names = ["difference", "difference_lower", "difference_upper"]
    result[names] = np.tanh(ends[:, 1]).reshape(3, -1).T
    return result
