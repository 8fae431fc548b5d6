"""Predictions and contrasts with confidence intervals.

All use the delta method over every free parameter, the baseline's too, on a scale that keeps the
limits inside the quantity's range.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.fitters.prediction import Prediction
from lifelines_iph.inputs.columns import as_frame, listing, numbers, show
from lifelines_iph.inputs.requests import check_grid, check_share, read_per_subject
from lifelines_iph.model.lives import Lives, quietly
from lifelines_iph.results.fit import Study

_CURVES = ("survival_function", "hazard", "cumulative_hazard")
_KINDS = (*_CURVES, "median", "percentile", "expectation", "rmst")
_ENDS = ("estimate", "lower", "upper")

Laws = Callable[[Floats], Lives]


class Intervals(Prediction):
    @quietly
    def predict_interval(
        self,
        df: Any,
        kind: str,
        *,
        times: Any = None,
        p: float = 0.5,
        t: Any = None,
        conditional_after: Any = None,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """A prediction with its pointwise confidence interval.

        Parameters
        ----------
        df : DataFrame, Series or dict
            The subjects.
        kind : str
            ``"survival_function"``, ``"hazard"`` or ``"cumulative_hazard"``, at ``times``;
            ``"median"``; ``"percentile"``, which a share ``p`` outlives; ``"expectation"``; or
            ``"rmst"``, up to ``t``.
        conditional_after : float or array, optional
            A time already survived. Other times count from there.
        alpha : float, optional
            One minus the confidence level. By default the fitter's.

        Returns
        -------
        DataFrame
            ``subject``, ``time`` for a curve, ``estimate``, ``lower`` and ``upper``. The limits
            are NaN where the data do not identify the quantity.
        """
        if kind not in _KINDS:
            raise ValueError(f"kind must be one of {listing(_KINDS)}, not {kind!r}.")
        if (kind == "rmst") != (t is not None):
            raise ValueError('kind="rmst" needs its horizon t, and no other kind takes one.')
        df, alpha = as_frame(df), check_share("alpha", self.alpha if alpha is None else alpha)
        covariates, subjects = self._fitted.covariates(df), df.index.to_flat_index()
        if kind in _CURVES:
            at = self._times(times)
            check_grid(len(df), at.size, values_each=self._fitted.estimate.x.size + 10)
            reach = at.min(initial=np.inf) if kind == "hazard" else 0.0
            laws = self._laws(covariates, self._origin(df, conditional_after, reach))
            ends = self._curve_interval(laws, kind, at[:, None], alpha).transpose(0, 2, 1)
            labels = {"subject": subjects.repeat(at.size), "time": np.tile(at, len(df))}
            return _long(labels, ends)
        laws = self._laws(covariates, self._origin(df, conditional_after))
        if kind in ("median", "percentile"):
            share = 0.5 if kind == "median" else check_share("p", p)
            return _long({"subject": subjects}, self._quantile_interval(laws, share, alpha))
        limit = np.inf if t is None else read_per_subject(t, df, "t")
        return _long({"subject": subjects}, self._mean_interval(laws, limit, alpha))

    @quietly
    def hazard_ratio(self, a: Any, b: Any, times: Any = None) -> pd.DataFrame:
        """The hazard of subject ``a`` over that of ``b``: ``estimate``, ``lower`` and ``upper``.

        Under proportional intensities it changes with time, which is the index.
        """
        at, rows = self._times(times), [self._one_subject(row) for row in (a, b)]
        self._origin(rows[0], None, at.min(initial=np.inf))
        first, second = (self._laws(self._fitted.covariates(row), 0.0) for row in rows)
        # Both hazards can be 0 or infinite at time 0, where the ratio is its limit.
        inside = np.where(at > 0, at, 1e-12 * self._fitted.estimate.model.reference_time)[:, None]
        ends = self._limits(
            lambda x: (first(x).log_hazard(inside) - second(x).log_hazard(inside))[:, 0], self.alpha
        )
        return pd.DataFrame(np.exp(ends).T, pd.Index(at, name="time"), list(_ENDS))

    @quietly
    def standardized_survival(
        self, df: pd.DataFrame, covariate: Hashable, values: Iterable[Any], times: Any = None
    ) -> pd.DataFrame:
        """The mean survival curve of ``df``, with ``covariate`` set to each of ``values`` in turn.

        Rows count by the fit's weights column, if ``df`` has it. The intervals take the other
        covariates of ``df`` as given.

        Returns
        -------
        DataFrame
            ``value``, ``time``, ``estimate``, ``lower`` and ``upper``; and against the first
            value, ``difference``, ``difference_lower`` and ``difference_upper``.
        """
        fit, df, at = self._fitted, as_frame(df), self._times(times)
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        if covariate not in fit.columns:
            raise ValueError(
                f"{show(covariate)} is not among the covariates: {listing(fit.columns)}."
            )
        weights = np.ones(len(df))
        if self.weights_col is not None and self.weights_col in df.columns:
            weights = numbers(df, self.weights_col, allow_negative=False)
        if not values or not weights.any():
            raise ValueError("standardized_survival needs at least one value and one subject.")
        check_grid(len(df), at.size, values_each=4)
        self._origin(df, None)
        arms = []
        for value in values:
            arm = df.copy(deep=False)
            arm[covariate] = value
            arms.append(self._laws(fit.covariates(arm), 0.0))
        shares = weights / weights.sum()

        def scales(x: Floats) -> Floats:
            logs = (laws(x).log_survival(at[:, None]) for laws in arms)
            alive, dead = np.array(
                [(np.exp(v) @ shares, -np.expm1(v) @ shares) for v in logs]
            ).swapaxes(0, 1)
            hazard = np.where(dead < 0.5, -np.log1p(-dead), -np.log(alive))
            return np.array([np.log(hazard), np.arctanh(alive - alive[0])])

        ends = self._limits(scales, self.alpha)
        labels = {"value": pd.Index(values).repeat(at.size), "time": np.tile(at, len(values))}
        result = _long(labels, np.exp(-np.exp(ends[[0, 2, 1], 0])))
        names = ["difference", "difference_lower", "difference_upper"]
        result[names] = np.tanh(ends[:, 1]).reshape(3, -1).T
        return result

    def _laws(self, covariates: Covariates, origin: Numeric) -> Laws:
        """Some subjects' laws as a function of the parameter vector."""
        return lambda x: self._fitted.lives(covariates, x).after(origin)

    def _curve_interval(self, laws: Laws, kind: str, at: Floats, alpha: float) -> Floats:
        if kind == "hazard":
            return np.exp(self._limits(lambda x: laws(x).log_hazard(at), alpha))
        hazard = np.exp(self._limits(lambda x: np.log(np.abs(laws(x).log_survival(at))), alpha))
        return hazard if kind == "cumulative_hazard" else np.exp(-hazard[[0, 2, 1]])

    def _quantile_interval(self, laws: Laws, share: float, alpha: float) -> Floats:
        ends = np.exp(self._limits(lambda x: np.log(laws(x).quantile(-np.log(share))), alpha))
        unreached = np.isinf(ends[0]) | np.isnan(ends[1])
        if unreached.any():
            # The curve levels off above the share, but its lower limit may still come down to it.
            at = self._fitted.estimate.model.reference_time * np.geomspace(1e-4, 1e4, 400)
            band = self._curve_interval(laws, "survival_function", at[:, None], alpha)[1]
            reached = (band <= share).any(axis=0)
            first = np.maximum((band <= share).argmax(axis=0) - 1, 0)
            lower = np.where(reached, at[first], np.inf)
            # A band that is missing where it would cross says nothing of the quantile.
            before = np.where(reached, band[first, np.arange(first.size)], band[-1])
            lower[np.isnan(before) | (lower > ends[0])] = np.nan
            upper = np.where(np.isnan(lower) & np.isfinite(ends[0]), np.nan, np.inf)
            ends[1:, unreached] = lower[unreached], upper[unreached]
        return ends

    def _mean_interval(self, laws: Laws, limit: Numeric, alpha: float) -> Floats:
        bounded = np.isfinite(limit)

        def scale(x: Floats) -> Floats:
            mean = laws(x).moment(1, limit)
            lost = np.where(bounded, np.maximum(limit - mean, 1e-9 * limit), 1.0)
            return np.where(mean == 0, -np.inf, np.log(mean / lost))

        ends = self._limits(scale, alpha)
        ends = np.where(bounded, limit * expit(ends), np.exp(ends))
        data, endless = self._fitted.data, np.isinf(ends[0]) | (~bounded & np.isnan(ends[1]))
        if endless.any() and isinstance(data, Study):
            # The data cannot rule out a finite mean. It is at least the mean within follow-up.
            within = self._mean_interval(laws, data.lifetimes.lower.max(), alpha)
            ends[1, endless], ends[2, endless] = within[1, endless], np.inf
        return ends


def _long(labels: dict[str, Any], ends: Floats) -> pd.DataFrame:
    return pd.DataFrame(labels | dict(zip(_ENDS, ends.reshape(3, -1), strict=True)))
