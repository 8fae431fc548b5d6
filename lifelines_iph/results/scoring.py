"""How well a fit matches its own data, and new data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from lifelines.statistics import StatisticalResult
from scipy import special
from scipy.special import xlogy

from lifelines_iph.estimation.blocks import Penalties
from lifelines_iph.estimation.estimate import Estimate, Task
from lifelines_iph.estimation.objectives.likelihood import log_likelihoods
from lifelines_iph.estimation.search.race import NoOptimumError
from lifelines_iph.estimation.workers import numerics
from lifelines_iph.inputs.outcomes import counted_rows
from lifelines_iph.results.fit import Fit, once
from lifelines_iph.results.predictions import lives_of
from lifelines_iph.results.study import concordance_of, ranking
from lifelines_iph.results.tables import rates
from lifelines_iph.results.tables.residuals import table_residuals
from lifelines_iph.results.tables.table import Table

RESIDUALS = frozenset({"cox_snell", "martingale", "deviance"})


def aic(fit: Fit) -> float:
    return 2 * fit.estimate.n_parameters - 2 * fit.estimate.log_likelihood


def bic(fit: Fit) -> float:
    return aic(fit) + float(np.log(fit.weights.sum()) - 2) * fit.estimate.n_parameters


@once
def concordance(fit: Fit) -> float:
    return concordance_of(fit.study.lifetimes, fit.study.ranking)


@once
def null_estimate(fit: Fit) -> Estimate:
    """The same phases, structure and clock, without covariates."""
    if not fit.report.is_effect.any():
        return fit.estimate
    task = Task(fit.model.without_covariates(), Penalties(), fit.settings.effort)
    try:
        with numerics():
            return fit.data.estimate_without_covariates(task)
    except NoOptimumError:
        raise ConvergenceError("Without covariates the likelihood has no maximum.") from None


def likelihood_ratio_test(fit: Fit) -> StatisticalResult:
    statistic = 2 * (fit.estimate.log_likelihood - null_estimate(fit).log_likelihood)
    freedom = fit.estimate.n_parameters - null_estimate(fit).n_parameters
    return StatisticalResult(
        special.chdtrc(freedom, max(statistic, 0.0)) if freedom else np.nan,
        statistic,
        test_name="log-likelihood ratio test",
        degrees_freedom=freedom,
        null_distribution="chi squared",
    )


def score(fit: Fit, df: pd.DataFrame, scoring_method: str) -> float:
    if scoring_method not in ("log_likelihood", "concordance_index"):
        raise ValueError(
            f'scoring_method must be "log_likelihood" or "concordance_index", not '
            f"{scoring_method!r}."
        )
    if isinstance(fit.data, Table) and scoring_method == "log_likelihood":
        return rates.score(fit, df)
    lifetimes = fit.study.columns.read(df, fitting=False)
    df, lifetimes = counted_rows(df, lifetimes)
    if not len(df):
        raise ValueError("There is no row of positive weight to score.")
    covariates = fit.covariates(df)
    if scoring_method == "concordance_index":
        order = ranking(fit.lives(covariates), fit.study.lifetimes.lower.max())
        return concordance_of(lifetimes, order)
    terms = log_likelihoods(fit.lives(covariates), lifetimes)
    return float(np.average(terms, weights=lifetimes.weights))


def residuals(fit: Fit, df: pd.DataFrame, kind: str) -> pd.DataFrame:
    if isinstance(fit.data, Table):
        return table_residuals(fit, df, kind)
    if kind not in RESIDUALS:
        raise ValueError(f"kind must be one of {sorted(RESIDUALS)}, not {kind!r}.")
    columns = fit.study.columns
    lifetimes, lives = columns.read(df, fitting=False), lives_of(fit, df)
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
