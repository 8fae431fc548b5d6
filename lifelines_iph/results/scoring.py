"""How well a fit matches its own data, and new data."""

from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from lifelines.statistics import StatisticalResult
from scipy import special
from scipy.special import xlogy

from lifelines_iph.estimation.bayes.priors import PriorSpecification
from lifelines_iph.estimation.blocks import ByDesign, Penalties
from lifelines_iph.estimation.estimate import Estimate, EstimationTask
from lifelines_iph.estimation.likelihood import log_likelihoods
from lifelines_iph.estimation.observations import kish_scale
from lifelines_iph.estimation.optimize.multistart import NoOptimumError
from lifelines_iph.estimation.parallel import single_threaded_blas
from lifelines_iph.exceptions import NotFittedError
from lifelines_iph.inputs.cohort import read_cohort
from lifelines_iph.inputs.columns import to_pandas
from lifelines_iph.inputs.smoothing import SplineSettings
from lifelines_iph.model.covariate_paths import PathDistributions
from lifelines_iph.model.spline_clock import Spline
from lifelines_iph.results.fit import Fit, once
from lifelines_iph.results.paths import laws_along
from lifelines_iph.results.study import Study, concordance_of, ranking
from lifelines_iph.results.tables import rates
from lifelines_iph.results.tables.residuals import table_residuals
from lifelines_iph.results.tables.table import Table

RESIDUALS = frozenset({"cox_snell", "martingale", "deviance"})
_NO_CONCORDANCE = (
    "A fit with time-varying covariates has no concordance: no one prediction stands for a "
    "subject. Compare such fits by their log-likelihoods."
)


def weight_scale(fit: Fit) -> float:
    """What puts sampling weights on Kish's scale."""
    return kish_scale(fit.weights) if fit.settings.robust else 1.0


@once
def criterion_scale(fit: Fit) -> float:
    """What makes the weights count independent subjects. It is the same for all models."""
    return weight_scale(fit) / (
        fit.data.lifetimes.design_effect() if isinstance(fit.data, Study) else 1
    )


def aic(fit: Fit) -> float:
    return 2 * fit.estimate.n_parameters - 2 * criterion_scale(fit) * fit.estimate.log_likelihood


def bic(fit: Fit) -> float:
    size = criterion_scale(fit) * fit.weights.sum()
    return aic(fit) + float(np.log(size) - 2) * fit.estimate.n_parameters


@once
def concordance(fit: Fit) -> float:
    if fit.study.ranking is None:
        raise NotFittedError(_NO_CONCORDANCE)
    return concordance_of(fit.study.lifetimes, fit.study.ranking)


@once
def null_estimate(fit: Fit) -> Estimate:
    """The same phases, structure and clock, without covariates."""
    if not fit.report.is_effect.any():
        return fit.estimate
    model, settings, smoothing = fit.model.without_covariates(), fit.settings, None
    if isinstance(settings, SplineSettings) and isinstance(model.clock, Spline):
        nothing = ByDesign(*np.empty((4, 0), bool))
        smoothing = PriorSpecification(
            model.clock, nothing, ByDesign([], [], [], []), {}, settings.smoothing or {}
        )
    task = EstimationTask(
        model, Penalties(), settings.search_settings, settings.robust, smoothing=smoothing
    )
    try:
        with single_threaded_blas():
            return fit.data.estimate_without_covariates(task)
    except NoOptimumError:
        raise ConvergenceError("Without covariates the likelihood has no maximum.") from None


def likelihood_ratio_test(fit: Fit) -> StatisticalResult:
    """Under sampling weights or clusters, with Rao and Scott's first correction."""
    gain = fit.estimate.log_likelihood - null_estimate(fit).log_likelihood
    statistic = 2 * gain * weight_scale(fit) / fit.estimate.design_effect
    freedom = fit.estimate.n_parameters - null_estimate(fit).n_parameters
    p_value = special.chdtrc(freedom, max(statistic, 0.0)) if freedom > 0 else np.nan
    if fit.estimate.posterior is not None and fit.report.is_effect.any():
        effects = np.eye(fit.model.size)[np.r_[fit.model.beta, fit.model.gamma]]
        freedom = fit.posterior.effective_df(effects).sum()
        p_value = fit.posterior.likelihood_ratio_test(statistic, effects)
    return StatisticalResult(
        p_value,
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
        return rates.score(fit, to_pandas(df))
    cohort = read_cohort(df, fit.study.columns, fitting=False).counted()
    if not len(cohort.rows):
        raise ValueError("There is no row of positive weight to score.")
    laws, lifetimes = laws_along(fit, cohort), cohort.lifetimes
    if scoring_method == "log_likelihood":
        return float(np.average(log_likelihoods(laws, lifetimes), weights=lifetimes.weights))
    if cohort.subjects is not None or isinstance(laws, PathDistributions):
        raise ValueError(_NO_CONCORDANCE)
    return concordance_of(lifetimes, ranking(laws, fit.study.lifetimes.lower.max()))


def check_residuals(fit: Fit) -> None:
    if fit.study.columns.background_col is not None:
        raise ValueError(
            "A fit with background_col has no residuals: they need the population's cumulative "
            "hazard over each follow-up, and the column holds only its hazard at exit."
        )


def residuals(fit: Fit, df: Any, kind: str) -> pd.DataFrame:
    if isinstance(fit.data, Table):
        return table_residuals(fit, to_pandas(df), kind)
    if kind not in RESIDUALS:
        raise ValueError(f"kind must be one of {sorted(RESIDUALS)}, not {kind!r}.")
    check_residuals(fit)
    columns = fit.study.columns
    cohort = read_cohort(df, columns, fitting=False)
    lifetimes, distributions = cohort.lifetimes, laws_along(fit, cohort)
    with np.errstate(all="ignore"):
        residual = 0 - distributions.log_survival(lifetimes.lower)
        width = (
            -distributions.log_survival(np.where(lifetimes.has_event, lifetimes.upper, 0))
            - residual
        )
        residual += np.where(width > 1e-12, 1 - np.nan_to_num(width / np.expm1(width)), 0)
        if kind != "cox_snell":
            exposed = residual + distributions.log_survival(lifetimes.entry)
            residual = lifetimes.has_event - exposed
        if kind == "deviance":
            deviance = -2 * (residual + xlogy(lifetimes.has_event, exposed))
            residual = np.sign(residual) * np.sqrt(deviance.clip(0))
    rows = cohort.last_rows
    result = rows[[name for name in columns.names if name in rows.columns]].copy()
    if columns.id_col is not None:
        result = result.drop(columns=columns.id_col).set_axis(cohort.index)
        result[columns.entry_col] = lifetimes.entry
    result[kind] = residual
    return result
