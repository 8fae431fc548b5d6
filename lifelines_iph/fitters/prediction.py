"""Predictions for subjects, and how well they match new data."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph.data.residuals import RESIDUALS
from lifelines_iph.fitters.base import FitterBase
from lifelines_iph.inputs.columns import to_pandas
from lifelines_iph.model.distribution import IPHDistribution
from lifelines_iph.results import criteria, hazard_ratios, predictions
from lifelines_iph.results.predictions import choose_argument, predict, survival_along


class Prediction(FitterBase):
    """In every method, ``df`` may also be one subject as a Series or a dict. ``conditional_after``
    is a time already survived, one for all or one for each row; other times count from there.
    """

    _ALLOWED_RESIDUALS = RESIDUALS

    def predict_survival_function(
        self, df: Any, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The survival function S(t | x), with times down and subjects across."""
        return predict(self._fitted, "survival_function", df, times, conditional_after)

    def predict_survival_along(
        self,
        paths: Any,
        times: Any = None,
        *,
        id_col: Hashable = None,
        start_col: Hashable = None,
        stop_col: Hashable = None,
    ) -> pd.DataFrame:
        """Survival along paths of time-varying covariates, with times down and ids across.

        ``paths`` is a long frame as for ``fit_time_varying``, and needs no event. A subject's first
        covariates hold from time 0, and their last go on for ever. The columns are by default
        those of the fit, or else ``id``, ``start`` and ``stop``.
        """
        return survival_along(self._fitted, paths, times, id_col, start_col, stop_col)

    def predict_cumulative_hazard(
        self, df: Any, *, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The cumulative hazard -log S(t | x), which stays accurate far out in the tail."""
        return predict(self._fitted, "cumulative_hazard", df, times, conditional_after)

    def predict_hazard(
        self, df: Any, *, conditional_after: Any = None, times: Any = None
    ) -> pd.DataFrame:
        """The hazard, with times down and subjects across."""
        return predict(self._fitted, "hazard", df, times, conditional_after)

    def predict_median(self, df: Any, *, conditional_after: Any = None) -> pd.Series:
        """The median survival time; inf if more than half are cured."""
        return self.predict_percentile(df, p=0.5, conditional_after=conditional_after)

    def predict_percentile(
        self, df: Any, *, p: Any = 0.5, conditional_after: Any = None
    ) -> pd.Series:
        """The time t at which S(t | x) = ``p``, with one ``p`` for all rows or one for each."""
        return predict(self._fitted, "percentile", df, p, conditional_after)

    def predict_expectation(self, df: Any, conditional_after: Any = None) -> pd.Series:
        """The mean lifetime; inf where a cured fraction or a heavy tail leaves none."""
        return self.predict_rmst(df, np.inf, conditional_after=conditional_after)

    def predict_rmst(self, df: Any, t: Any, conditional_after: Any = None) -> pd.Series:
        """The restricted mean survival time: the mean time lived up to ``t``."""
        return predict(self._fitted, "rmst", df, t, conditional_after)

    def predict_cure(self, df: Any, *, conditional_after: Any = None) -> pd.Series:
        """The probability of being cured, after a fit with ``cure``.

        With ``conditional_after``, it is the probability for one who has had no event by then.
        """
        return predict(self._fitted, "cure", df, None, conditional_after)

    def predict_interval(
        self,
        df: Any,
        kind: str,
        *,
        times: Any = None,
        p: Any = 0.5,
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
            ``"median"``; ``"percentile"``, where survival falls to ``p``; ``"expectation"``;
            ``"rmst"``, up to ``t``; or ``"cure"``.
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
        alpha = self.alpha if alpha is None else alpha
        argument = choose_argument(kind, times, p, t)
        return predict(self._fitted, kind, df, argument, conditional_after, alpha=alpha)

    def hazard_ratio(self, a: Any, b: Any, times: Any = None) -> pd.DataFrame:
        """The hazard of subject ``a`` over that of ``b``: ``estimate``, ``lower`` and ``upper``.

        Under proportional intensities it changes with time, which is the index. A damped tail keeps
        the ratio and its interval as they were at the last follow-up. That the effect lasts is an
        assumption, for which the interval does not allow.
        """
        return hazard_ratios.hazard_ratio(self._fitted, a, b, times, self.alpha)

    def standardized_survival(
        self,
        df: pd.DataFrame,
        covariate: Hashable,
        values: Iterable[Any],
        times: Any = None,
        *,
        conditional_after: Any = None,
    ) -> pd.DataFrame:
        """The mean survival curve of ``df``, with ``covariate`` set to each of ``values`` in turn.

        Rows count by the fit's weights column, if ``df`` has it. The intervals take the other
        covariates of ``df`` as given. With ``conditional_after``, every row is taken to be alive
        at that time, and ``times`` count from it.

        Returns
        -------
        DataFrame
            ``value``, ``time``, ``estimate``, ``lower`` and ``upper``; and against the first
            value, ``difference``, ``difference_lower`` and ``difference_upper``.
        """
        options = {"alpha": self.alpha, "standardize": (covariate, values)}
        return predict(self._fitted, "survival_function", df, times, conditional_after, **options)

    def standardized_rmst(
        self,
        df: pd.DataFrame,
        covariate: Hashable,
        values: Iterable[Any],
        t: Any,
        *,
        conditional_after: Any = None,
    ) -> pd.DataFrame:
        """The mean time that ``df``'s subjects live up to ``t``, under each of ``values`` in turn.

        It is the area under ``standardized_survival``, and has the same columns.
        """
        options = {"alpha": self.alpha, "standardize": (covariate, values)}
        return predict(self._fitted, "rmst", df, t, conditional_after, **options)

    def sample(
        self, df: Any, random_state: Any = None, *, conditional_after: Any = None
    ) -> pd.Series:
        """One simulated lifetime for each row; inf for one who is cured."""
        return predictions.sample(self._fitted, df, random_state, conditional_after)

    def distribution(self, row: Any = None) -> IPHDistribution:
        """The distribution of one subject: a Series, a dict or a one-row frame.

        A model without covariates needs none.
        """
        return predictions.subject_distribution(self._fitted, row)

    def score(self, df: pd.DataFrame, scoring_method: str = "log_likelihood") -> float:
        """The mean log-likelihood per subject or cell, or with ``"concordance_index"`` that index.

        For a table under the user's own loss, it is minus the mean loss.
        """
        return criteria.score(self._fitted, df, scoring_method)

    def compute_residuals(self, training_dataframe: pd.DataFrame, kind: str) -> pd.DataFrame:
        """The outcome's columns, and a residual for each row in a column named ``kind``.

        ``"cox_snell"`` is the cumulative hazard at the row's own time, ``"martingale"`` the event
        less the hazard while at risk, and ``"deviance"`` the usual symmetrised form of that. For
        a death known only to lie in an interval, the cumulative hazard is its expected value there.

        After ``fit_life_table`` the kind is ``"deviance"``, with the columns ``expected`` and
        ``actual_over_expected`` before it.
        """
        return self._fitted.data.residuals(self._fitted, to_pandas(training_dataframe), kind)
