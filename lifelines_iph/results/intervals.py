"""Predictions with confidence intervals.

All use the delta method over every free parameter, the baseline's too, on a scale that keeps the
limits inside the quantity's range.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.inputs.arguments import check_grid, check_probability, read_per_subject
from lifelines_iph.inputs.columns import as_frame, listing
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.predictions import CURVES, reach, read_origin, read_shares
from lifelines_iph.results.study import Study
from lifelines_iph.results.tables.extrapolation import (
    warn_if_curve_is_past,
    warn_if_future,
    warn_if_mean_is_past,
    warn_if_quantile_is_past,
)

_KINDS = (*CURVES, "median", "percentile", "expectation", "rmst")
ENDS = ("estimate", "lower", "upper")

Laws = Callable[[Floats], ConditionalDistributions]


@ignore_fp_errors
def predict(
    fit: Fit, df: Any, kind: str, times: Any, p: Any, t: Any, conditional_after: Any, alpha: float
) -> pd.DataFrame:
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {listing(_KINDS)}, not {kind!r}.")
    if (kind == "rmst") != (t is not None):
        raise ValueError('kind="rmst" needs its horizon t, and no other kind takes one.')
    df, alpha = as_frame(df), check_probability("alpha", alpha)
    covariates, subjects = fit.covariates(df), df.index.to_flat_index()
    warn_if_future(fit, df)
    if kind in CURVES:
        at = fit.times(times)
        check_grid(len(df), at.size, values_each=fit.estimate.x.size + 10)
        laws = laws_of(fit, covariates, read_origin(fit, df, conditional_after, reach(kind, at)))
        warn_if_curve_is_past(fit, laws(fit.estimate.x), at)
        ends = _curve(fit, laws, kind, at[:, None], alpha).transpose(0, 2, 1)
        labels = {"subject": subjects.repeat(at.size), "time": np.tile(at, len(df))}
        return long_frame(labels, ends)
    laws = laws_of(fit, covariates, read_origin(fit, df, conditional_after))
    if kind in ("median", "percentile"):
        share = 0.5 if kind == "median" else read_shares(p, df, closed=False)
        ends = _quantile(fit, laws, share, alpha)
        warn_if_quantile_is_past(fit, laws(fit.estimate.x), ends[0])
        return long_frame({"subject": subjects}, ends)
    limit = np.inf if t is None else read_per_subject(t, df, "t")
    warn_if_mean_is_past(fit, laws(fit.estimate.x), limit)
    return long_frame({"subject": subjects}, _mean(fit, laws, limit, alpha))


def laws_of(fit: Fit, covariates: Covariates, origin: Numeric) -> Laws:
    """Some subjects' laws as a function of the parameter vector."""
    return lambda x: fit.distributions(covariates, x).after(origin)


def _curve(fit: Fit, laws: Laws, kind: str, at: Floats, alpha: float) -> Floats:
    if kind == "hazard":
        return np.exp(fit.limits(lambda x: laws(x).log_hazard(at), alpha))
    hazard = np.exp(fit.limits(lambda x: np.log(np.abs(laws(x).log_survival(at))), alpha))
    return hazard if kind == "cumulative_hazard" else np.exp(-hazard[[0, 2, 1]])


def _quantile(fit: Fit, laws: Laws, share: Numeric, alpha: float) -> Floats:
    ends = np.exp(fit.limits(lambda x: np.log(laws(x).quantile(-np.log(share))), alpha))
    unreached = np.isinf(ends[0]) | np.isnan(ends[1])
    if unreached.any():
        # The curve levels off above the share, but its lower limit may still come down to it.
        at = fit.model.reference_time * np.geomspace(1e-4, 1e4, 400)
        band = _curve(fit, laws, "survival_function", at[:, None], alpha)[1]
        reached = (band <= share).any(axis=0)
        first = np.maximum((band <= share).argmax(axis=0) - 1, 0)
        lower = np.where(reached, at[first], np.inf)
        # A band that is missing where it would cross says nothing of the quantile.
        before = np.where(reached, band[first, np.arange(first.size)], band[-1])
        lower[np.isnan(before) | (lower > ends[0])] = np.nan
        upper = np.where(np.isnan(lower) & np.isfinite(ends[0]), np.nan, np.inf)
        ends[1:, unreached] = lower[unreached], upper[unreached]
    return ends


def _mean(fit: Fit, laws: Laws, limit: Numeric, alpha: float) -> Floats:
    bounded = np.isfinite(limit)

    def scale(x: Floats) -> Floats:
        mean = laws(x).moment(1, limit)
        lost = np.where(bounded, np.maximum(limit - mean, 1e-9 * limit), 1.0)
        return np.where(mean == 0, -np.inf, np.log(mean / lost))

    ends = fit.limits(scale, alpha)
    ends = np.where(bounded, limit * expit(ends), np.exp(ends))
    data, endless = fit.data, np.isinf(ends[0]) | (~bounded & np.isnan(ends[1]))
    if endless.any() and isinstance(data, Study):
        # The data cannot rule out a finite mean. It is at least the mean within follow-up.
        within = _mean(fit, laws, data.lifetimes.lower.max(), alpha)
        ends[1, endless], ends[2, endless] = within[1, endless], np.inf
    return ends


def long_frame(labels: dict[str, Any], ends: Floats) -> pd.DataFrame:
    return pd.DataFrame(labels | dict(zip(ENDS, ends.reshape(3, -1), strict=True)))
