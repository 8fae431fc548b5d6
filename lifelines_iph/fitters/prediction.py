"""Predictions for subjects, and how well they match new data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.objectives.likelihood import log_likelihoods
from lifelines_iph.fitters.fitting import counted_rows
from lifelines_iph.fitters.results import Results
from lifelines_iph.inputs.columns import as_frame, listing, warn
from lifelines_iph.inputs.requests import (
    check_grid,
    check_share,
    read_per_subject,
    read_times,
)
from lifelines_iph.model.clocks import name_of
from lifelines_iph.model.distribution import IPHDistribution, as_generator
from lifelines_iph.model.lives import Lives, quietly
from lifelines_iph.results.fit import Table, concordance_of, ranking

_VALUES_AT_ONCE = 4_000_000


class Prediction(Results):
    """In every method, ``df`` may also be one subject as a Series or a dict. ``conditional_after``
    is a time already survived, one for all or one for each row; other times count from there.
    """

    def predict_survival_function(
        self, df: Any, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The chance to outlive each time, with times down and subjects across."""

        def survival(lives: Lives, at: Floats) -> Floats:
            values = lives.log_survival(at, relative=False)
            return np.exp(values, out=values)

        return self._curves(survival, df, times, conditional_after)

    def predict_cumulative_hazard(
        self, df: Any, *, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """Minus the log of the survival function, right however far out in the tail."""
        return self._curves(
            lambda lives, at: 0 - lives.log_survival(at), df, times, conditional_after
        )

    def predict_hazard(
        self, df: Any, *, conditional_after: Any = None, times: Any = None
    ) -> pd.DataFrame:
        """The hazard, with times down and subjects across."""
        return self._curves(
            lambda lives, at: np.exp(lives.log_hazard(at)), df, times, conditional_after, local=True
        )

    def predict_median(self, df: Any, *, conditional_after: Any = None) -> pd.Series:
        """The time that half outlive; inf if more than half are cured."""
        return self.predict_percentile(df, p=0.5, conditional_after=conditional_after)

    @quietly
    def predict_percentile(
        self, df: Any, *, p: float = 0.5, conditional_after: Any = None
    ) -> pd.Series:
        """The time that a share ``p`` outlives."""
        df, hazard = as_frame(df), np.abs(np.log(check_share("p", p, closed=True)))
        return pd.Series(self._lives(df, conditional_after).quantile(hazard), df.index)

    def predict_expectation(self, df: Any, conditional_after: Any = None) -> pd.Series:
        """The mean lifetime; inf where a cured fraction or a heavy tail leaves none."""
        return self.predict_rmst(df, np.inf, conditional_after=conditional_after)

    def predict_rmst(self, df: Any, t: Any, conditional_after: Any = None) -> pd.Series:
        """The restricted mean survival time: the mean time lived up to ``t``."""
        df = as_frame(df)
        limit = read_per_subject(t, df, "t")
        return pd.Series(self._lives(df, conditional_after).moment(1, limit), df.index)

    def sample(self, df: Any, random_state: Any = None) -> pd.Series:
        """One simulated lifetime for each row; inf for one who is cured."""
        df = as_frame(df)
        draws = as_generator(random_state).standard_exponential(len(df))
        return pd.Series(self._lives(df).quantile(draws), df.index)

    def distribution(self, row: Any = None) -> IPHDistribution:
        """The law of one subject: a Series, a dict or a one-row frame.

        A model without covariates needs none.
        """
        return self._distribution(self._lives(self._one_subject(row)))

    def score(self, df: pd.DataFrame, scoring_method: str = "log_likelihood") -> float:
        """The mean log-likelihood per subject, or with ``"concordance_index"`` that index."""
        if scoring_method not in ("log_likelihood", "concordance_index"):
            raise ValueError(
                f'scoring_method must be "log_likelihood" or "concordance_index", not '
                f"{scoring_method!r}."
            )
        fit, lifetimes = self._fitted, self._study.columns.read(df, fitting=False)
        df, lifetimes = counted_rows(df, lifetimes)
        if not len(df):
            raise ValueError("There is no row of positive weight to score.")
        covariates = fit.covariates(df)
        if scoring_method == "concordance_index":
            order = ranking(fit.lives(covariates), self._study.lifetimes.lower.max())
            return concordance_of(lifetimes, order)
        terms = log_likelihoods(fit.lives(covariates), lifetimes)
        return float(np.average(terms, weights=lifetimes.weights))

    def compute_residuals(self, training_dataframe: pd.DataFrame, kind: str) -> pd.DataFrame:
        """The outcome's columns, and a residual for each row in a column named ``kind``.

        ``"cox_snell"`` is the cumulative hazard at the row's own time, ``"martingale"`` the event
        less the hazard while at risk, and ``"deviance"`` the usual symmetrised form of that. For
        a death inside a window, the cumulative hazard is its expected value there.
        """
        if kind not in self._ALLOWED_RESIDUALS:
            raise ValueError(
                f"kind must be one of {sorted(self._ALLOWED_RESIDUALS)}, not {kind!r}."
            )
        df, columns = training_dataframe, self._study.columns
        lifetimes, lives = columns.read(df, fitting=False), self._lives(df)
        with np.errstate(all="ignore"):
            residual = 0 - lives.log_survival(lifetimes.lower)
            width = -lives.log_survival(np.where(lifetimes.ended, lifetimes.upper, 0)) - residual
            residual += np.where(width > 1e-12, 1 - width / np.expm1(width), 0)
            if kind != "cox_snell":
                exposed = residual + lives.log_survival(lifetimes.entry)
                residual = lifetimes.ended - exposed
            if kind == "deviance":
                deviance = -2 * (residual + xlogy(lifetimes.ended, exposed))
                residual = np.sign(residual) * np.sqrt(deviance.clip(0))
        result = df[[name for name in columns.names if name in df.columns]].copy()
        result[kind] = residual
        return result

    def _one_subject(self, row: Any) -> pd.DataFrame:
        if row is None and self._fitted.columns:
            raise ValueError(f"This needs a subject, with {listing(self._fitted.columns)}.")
        df = as_frame({} if row is None else row)
        if len(df) != 1:
            raise ValueError(f"This takes one subject, but got {len(df)} rows.")
        return df

    def _distribution(self, subject: Lives) -> IPHDistribution:
        initial, matrix, exits = self._matrices(subject)
        parameters = {name: float(np.squeeze(v)) for name, v in subject.parameters.items()}
        clock = name_of(subject.clock)
        return IPHDistribution(initial, matrix, clock, exit_rates=exits, **parameters)

    def _origin(self, df: pd.DataFrame, conditional_after: Any, reach: float = 0.0) -> Numeric:
        """``conditional_after``, checked. The result depends on no age below it plus ``reach``."""
        origin = 0.0
        if conditional_after is not None:
            origin = read_per_subject(conditional_after, df, "conditional_after")
        if np.isinf(origin).any():
            raise ValueError("conditional_after must be finite.")
        data = self._fitted.data
        if isinstance(data, Table) and np.any(origin + reach < data.cells.age.min()):
            first = data.cells.age.min()
            warn(
                f"The fitted table starts at age {first:g}, and this result extrapolates below it, "
                "where the data say nothing. Ask from that age on, as with "
                f"conditional_after={first:g}."
            )
        return origin

    def _lives(self, df: pd.DataFrame, conditional_after: Any = None, reach: float = 0.0) -> Lives:
        fit = self._fitted
        return fit.lives(fit.covariates(df)).after(self._origin(df, conditional_after, reach))

    def _times(self, times: Any) -> Floats:
        return self.timeline if times is None else read_times(times)

    @quietly
    def _curves(
        self,
        function: Callable[[Lives, Floats], Floats],
        df: Any,
        times: Any,
        conditional_after: Any,
        local: bool = False,
    ) -> pd.DataFrame:
        """A ``local`` quantity depends only on the ages at which it is asked for."""
        df, times = as_frame(df), self._times(times)
        check_grid(len(df), times.size)
        lives = self._lives(df, conditional_after, times.min(initial=np.inf) if local else 0.0)
        step = max(_VALUES_AT_ONCE // max(times.size, 1), 1)
        if 0 < len(df) <= step:
            values = function(lives, times[:, None])
        else:
            values = np.empty((times.size, len(df)))
            for first in range(0, len(df), step):
                values[:, first : first + step] = function(
                    lives[first : first + step], times[:, None]
                )
        return pd.DataFrame(values, times, df.index, copy=False)
