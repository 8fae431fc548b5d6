"""Predictions for subjects whose covariates change."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph.estimation.time_varying import distributions_along
from lifelines_iph.inputs.arguments import check_grid
from lifelines_iph.inputs.cohort import Cohort, read_cohort
from lifelines_iph.inputs.columns import numbers, to_pandas
from lifelines_iph.inputs.outcomes import spell_columns
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.covariate_paths import PathDistributions
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.predictions import read_origin

#: A column of "no event", for a frame of paths, which has no outcome.
_NO_EVENT = "no event on this path"


@ignore_fp_errors
def laws_along(fit: Fit, cohort: Cohort) -> ConditionalDistributions | PathDistributions:
    covariates, history = cohort.split(fit.covariates(cohort.rows))
    if history is None:
        return fit.distributions(covariates)
    if not fit.model.proportional:
        raise ValueError(
            "Covariates cannot change under exit_formula or transition_formula: with effects by "
            "phase the spells do not share one chain, so their times do not add up."
        )
    return distributions_along(fit.model, fit.estimate.x, covariates, history)


@ignore_fp_errors
def survival_along(fit: Fit, paths: Any, times: Any, *given: Hashable) -> pd.DataFrame:
    """``given`` names the id, the start and the stop, or is None for those of the fit."""
    df, at, own = to_pandas(paths), fit.times(times), fit.data.columns
    usual: tuple[Hashable, ...] = ("id", "start", "stop")
    if getattr(own, "id_col", None) is not None:
        own = fit.study.columns
        usual = own.id_col, own.entry_col, own.duration_col
    id_col, start, stop = (a if a is not None else b for a, b in zip(given, usual, strict=True))
    df = df.copy(deep=False)
    df[_NO_EVENT], df[stop] = False, numbers(df, stop, allow_infinite=True).clip(max=1e300)
    cohort = read_cohort(df, spell_columns(id_col, stop, _NO_EVENT, start), fitting=False)
    check_grid(len(df), at.size, values_each=8)
    read_origin(fit, df, None)
    log_survival = laws_along(fit, cohort).log_survival(at[:, None], relative=False)
    return pd.DataFrame(np.exp(log_survival), at, cohort.index)
