"""Comparisons of subjects and of treatments, with confidence intervals."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.rows import distinct_rows
from lifelines_iph.inputs.arguments import check_grid, read_list, read_times
from lifelines_iph.inputs.columns import as_frame, listing, numbers, show
from lifelines_iph.inputs.limits import check_design_size
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.intervals import ENDS, laws_of, long_frame
from lifelines_iph.results.predictions import read_origin
from lifelines_iph.results.tables.extrapolation import warn_if_future, warn_if_past

_DIFFERENCES = ["difference", "difference_lower", "difference_upper"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Arms(NamedTuple):
    """One population, with a covariate set to each of some values in turn."""

    values: list[Any]
    #: For each value, one of each set of subjects that the models cannot tell apart.
    frames: list[pd.DataFrame]
    shares: Floats

    @classmethod
    def of(cls, fits: Sequence[Fit], df: Any, covariate: Hashable, values: Any) -> Arms:
        df, values = as_frame(df), read_list(values)
        known = list(dict.fromkeys(name for fit in fits for name in fit.columns))
        if covariate not in known:
            raise ValueError(f"{show(covariate)} is not among the covariates: {listing(known)}.")
        if not values:
            raise ValueError("values must hold at least one value.")
        weights = population_shares(fits[0], df)
        check_design_size(len(df) * len(values), max(fits[0].model.widths))
        frames = [df.copy(deep=False) for _ in values]
        for frame, value in zip(frames, values, strict=True):
            frame[covariate] = value
        matrices = (matrix for fit in fits for frame in frames for matrix in fit.covariates(frame))
        first, places = distinct_rows(*matrices)
        return cls(
            values,
            [frame.iloc[first] for frame in frames],
            np.bincount(places, weights).astype(float),
        )

    def covariates(self, fit: Fit, times: Floats) -> list[Covariates]:
        """Checked for a result that depends on all times up to these."""
        check_grid(self.shares.size, times.size, values_each=4)
        check_grid(len(self.values), times.size, values_each=fit.estimate.x.size + 10)
        read_origin(fit, self.frames[0], None)
        warn_if_future(fit, *self.frames)
        warn_if_past(fit, np.append(0, times))
        return [fit.covariates(frame) for frame in self.frames]

    def frame(self, times: Floats, means: Floats, differences: Floats) -> pd.DataFrame:
        """Both arrays are by end of the interval, then by value and by time."""
        values = pd.Index(self.values).repeat(times.size)
        result = long_frame({"value": values, "time": np.tile(times, len(self.values))}, means)
        result[_DIFFERENCES] = differences.reshape(3, -1).T
        return result


def population_shares(fit: Fit, df: pd.DataFrame) -> Floats:
    """Each row's share of a mean over subjects: by the fit's weights column, if ``df`` has it."""
    columns, weights = fit.data.columns, np.ones(len(df))
    if columns.weights_col is not None and columns.weights_col in df.columns:
        weights = numbers(df, columns.weights_col, allow_negative=False)
    if not weights.any():
        raise ValueError("A mean over subjects needs at least one subject.")
    id_col = getattr(columns, "id_col", None)
    if id_col is not None and id_col in df.columns and df[id_col].duplicated().any():
        raise ValueError(
            f"A mean over subjects takes one row for each, but {show(id_col)} repeats. Pass each "
            "subject's first row. Its covariates are then held for life."
        )
    return weights / weights.sum()


@ignore_fp_errors
def hazard_ratio(fit: Fit, a: Any, b: Any, times: Any, alpha: float) -> pd.DataFrame:
    at, rows = fit.times(times), [fit.one_subject(row) for row in (a, b)]
    check_grid(1, at.size, values_each=fit.estimate.x.size + 10)
    read_origin(fit, rows[0], None, at.min(initial=np.inf))
    warn_if_future(fit, *rows)
    warn_if_past(fit, at)
    ends = hazard_ratios(fit, fit.covariates(rows[0]), fit.covariates(rows[1]), at, alpha)
    return pd.DataFrame(ends[..., 0].T, pd.Index(at, name="time"), list(ENDS))


@ignore_fp_errors
def hazard_ratios(fit: Fit, a: Covariates, b: Covariates, times: Floats, alpha: float) -> Floats:
    """By end of the interval, by time, and by pair of subjects."""
    first, second = (laws_of(fit, covariates, 0.0) for covariates in (a, b))
    # Both hazards can be 0 or infinite at time 0, where the ratio is its limit.
    inside = np.where(times > 0, times, 1e-12 * fit.model.reference_time)[:, None]
    return np.exp(
        fit.limits(lambda x: first(x).log_hazard(inside) - second(x).log_hazard(inside), alpha)
    )


@ignore_fp_errors
def standardized_survival(
    fit: Fit, df: Any, covariate: Hashable, values: Any, times: Any, alpha: float
) -> pd.DataFrame:
    arms, at = Arms.of([fit], df, covariate, values), fit.times(times)
    everyone, shares = arms.covariates(fit, at), arms.shares

    def scales(x: Floats) -> Floats:
        logs = (fit.distributions(own, x).log_survival(at[:, None]) for own in everyone)
        means = np.array([(np.exp(v) @ shares, -np.expm1(v) @ shares) for v in logs])
        alive, dead = means.swapaxes(0, 1)
        hazard = np.where(dead < 0.5, -np.log1p(-dead), -np.log(alive))
        return np.array([np.log(hazard), np.arctanh(alive - alive[0])])

    ends = fit.limits(scales, alpha)
    return arms.frame(at, np.exp(-np.exp(ends[[0, 2, 1], 0])), np.tanh(ends[:, 1]))


@ignore_fp_errors
def standardized_rmst(
    fit: Fit, df: Any, covariate: Hashable, values: Any, t: Any, alpha: float
) -> pd.DataFrame:
    arms, at = Arms.of([fit], df, covariate, values), read_times(t, "t")
    everyone, bounded = arms.covariates(fit, at), np.isfinite(at)
    each = [[_mean_life(fit, own, arms.shares, limit) for limit in at] for own in everyone]
    span = np.where(bounded & (at > 0), at, 1.0)

    def scales(x: Floats) -> Floats:
        means = np.array([[mean(x) for mean in arm] for arm in each]) / span
        lost, differences = np.where(bounded, np.maximum(1 - means, 1e-12), 1), means - means[0]
        return np.array(
            [np.log(means / lost), np.where(bounded, np.arctanh(differences), differences)]
        )

    means, differences = fit.limits(scales, alpha).swapaxes(0, 1)
    return arms.frame(
        at,
        span * np.where(bounded, expit(means), np.exp(means)),
        span * np.where(bounded, np.tanh(differences), differences),
    )


def _mean_life(
    fit: Fit, covariates: Covariates, shares: Floats, limit: float
) -> Callable[[Floats], float]:
    """Some subjects' mean restricted lifetime, as a function of the parameter vector.

    It is exact at the estimate. Its change from there, which only the interval needs, is by a
    fixed rule that is ten times cheaper.
    """

    def exact(x: Floats) -> float:
        return float(fit.distributions(covariates, x).moment(1, limit) @ shares)

    if not 0 < limit < np.inf:
        return exact
    nodes, weights = _rule(fit.distributions(covariates), shares, limit)

    def rough(x: Floats) -> float:
        alive = np.exp(
            fit.distributions(covariates, x).log_survival(nodes[:, None], relative=False)
        )
        return float(weights @ alive @ shares)

    error = exact(fit.estimate.x) - rough(fit.estimate.x)
    return lambda x: rough(x) + error


def _rule(
    distributions: ConditionalDistributions, shares: Floats, limit: float
) -> tuple[Floats, Floats]:
    """Gauss's, on panels that share out the fall of the mean survival curve, and the time."""
    grid = limit * np.geomspace(1e-8, 1, 80)
    dead = -np.expm1(distributions.log_survival(grid[:, None])) @ shares
    falls = np.interp(dead[-1] * np.array([0.02, 0.1, 0.3, 0.55, 0.8, 0.95, 0.995]), dead, grid)
    edges = np.unique(np.append(falls, limit * np.array([0, 0.1, 0.4, 1])))
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (_NODES + 1) / 2).ravel(), (widths * _WEIGHTS / 2).ravel()
