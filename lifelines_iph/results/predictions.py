"""Curves, quantiles, means and draws for the rows of a frame."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.inputs.arguments import check_grid, check_probability, read_per_subject
from lifelines_iph.inputs.columns import as_frame
from lifelines_iph.model.clocks import name_of
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.distribution import IPHDistribution, as_generator
from lifelines_iph.results.coefficients import matrices
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.tables.extrapolation import (
    warn_if_below,
    warn_if_curve_is_past,
    warn_if_mean_is_past,
    warn_if_quantile_is_past,
)

_VALUES_AT_ONCE = 4_000_000


def _survival(distributions: ConditionalDistributions, at: Floats) -> Floats:
    values = distributions.log_survival(at, relative=False)
    return np.exp(values, out=values)


CURVES: dict[str, Callable[[ConditionalDistributions, Floats], Floats]] = {
    "survival_function": _survival,
    "hazard": lambda distributions, at: np.exp(distributions.log_hazard(at)),
    "cumulative_hazard": lambda distributions, at: 0 - distributions.log_survival(at),
}


@ignore_fp_errors
def curves(fit: Fit, kind: str, df: Any, times: Any, conditional_after: Any = None) -> pd.DataFrame:
    """Times down, and subjects across."""
    function, df, times = CURVES[kind], as_frame(df), fit.times(times)
    check_grid(len(df), times.size)
    distributions = lives_of(fit, df, conditional_after, reach(kind, times))
    warn_if_curve_is_past(fit, distributions, times)
    step = max(_VALUES_AT_ONCE // max(times.size, 1), 1)
    if 0 < len(df) <= step:
        values = function(distributions, times[:, None])
    else:
        values = np.empty((times.size, len(df)))
        for first in range(0, len(df), step):
            values[:, first : first + step] = function(
                distributions[first : first + step], times[:, None]
            )
    return pd.DataFrame(values, times, df.index, copy=False)


def reach(kind: str, times: Floats) -> float:
    """The first time that a curve depends on. A hazard depends on none before its own."""
    return times.min(initial=np.inf) if kind == "hazard" else 0.0


@ignore_fp_errors
def percentile(fit: Fit, df: Any, p: Any, conditional_after: Any) -> pd.Series:
    df = as_frame(df)
    hazard = np.abs(np.log(read_shares(p, df, closed=True)))
    distributions = lives_of(fit, df, conditional_after)
    times = distributions.quantile(hazard)
    warn_if_quantile_is_past(fit, distributions, times)
    return pd.Series(times, df.index)


def read_shares(p: Any, df: pd.DataFrame, closed: bool) -> Numeric:
    """One for all rows, or one for each."""
    shares = read_per_subject(p, df, "p") if np.ndim(p) else check_probability("p", p, closed)
    for extreme in (np.min(shares, initial=0.5), np.max(shares, initial=0.5)):
        check_probability("p", extreme, closed)
    return shares


def rmst(fit: Fit, df: Any, t: Any, conditional_after: Any) -> pd.Series:
    df = as_frame(df)
    limit = read_per_subject(t, df, "t")
    distributions = lives_of(fit, df, conditional_after)
    warn_if_mean_is_past(fit, distributions, limit)
    return pd.Series(distributions.moment(1, limit), df.index)


def sample(fit: Fit, df: Any, random_state: Any, conditional_after: Any) -> pd.Series:
    df = as_frame(df)
    draws = as_generator(random_state).standard_exponential(len(df))
    distributions = lives_of(fit, df, conditional_after)
    warn_if_mean_is_past(fit, distributions)
    return pd.Series(distributions.quantile(draws), df.index)


def law_of(fit: Fit, row: Any) -> IPHDistribution:
    subject = lives_of(fit, fit.one_subject(row))
    warn_if_mean_is_past(fit, subject)
    return distribution(subject)


def distribution(subject: ConditionalDistributions) -> IPHDistribution:
    initial, matrix, exits = matrices(subject)
    parameters = {name: float(np.squeeze(v)) for name, v in subject.parameters.items()}
    clock = name_of(subject.clock)
    return IPHDistribution(initial, matrix, clock, exit_rates=exits, **parameters)


def read_origin(fit: Fit, df: pd.DataFrame, conditional_after: Any, reach: float = 0.0) -> Numeric:
    """``conditional_after``, checked. The result depends on no age below it plus ``reach``."""
    origin = 0.0
    if conditional_after is not None:
        origin = read_per_subject(conditional_after, df, "conditional_after")
    if np.isinf(origin).any():
        raise ValueError("conditional_after must be finite.")
    warn_if_below(fit, origin + reach)
    return origin


def lives_of(
    fit: Fit, df: pd.DataFrame, conditional_after: Any = None, reach: float = 0.0
) -> ConditionalDistributions:
    return fit.distributions(fit.covariates(df)).after(
        read_origin(fit, df, conditional_after, reach)
    )
