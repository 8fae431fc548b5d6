"""One table over several models of the same data."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import StatisticalWarning

from lifelines_iph.diagnostics.populations import is_mortality_model, populations_of, rows_of
from lifelines_iph.diagnostics.residuals import residual_curves, residual_distance, residuals_of
from lifelines_iph.diagnostics.subjects import subjects_of
from lifelines_iph.estimation.cells import Cells
from lifelines_iph.estimation.objectives.losses import as_loss
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.inputs.columns import listing, show
from lifelines_iph.model.lives import quietly
from lifelines_iph.mortality.lee_carter import LeeCarter

_COLUMNS = ["log_likelihood", "n_parameters", "AIC", "BIC", "concordance", "residual_distance"]
_FIX = "Fit every model to the same rows and outcome columns, and pass that frame."

Rows = dict[Hashable, dict[str, float]]


def compare_models(models: Mapping[Any, Any], df: pd.DataFrame) -> pd.DataFrame:
    """Compare models that were fitted to the same data.

    Parameters
    ----------
    models : dict
        Fitted models by name. Either any that ``cox_snell_residuals`` takes, or life-table fits
        under one loss, where ``LeeCarter`` counts as ``"log_squared"``.
    df : DataFrame
        The data of the fits, in any order. Other data are refused.

    Returns
    -------
    DataFrame
        One row for each model.

        - ``log_likelihood``, ``n_parameters``, ``AIC``, ``BIC``: without any penalty, and with the
          total weight as BIC's n. A Cox model's partial likelihood cannot be ranked against a
          full one, so only its number of coefficients is given, unless its baseline is parametric.
          Aalen's model has none of the four.
        - ``concordance``: Harrell's, of the predicted medians. Every model is judged on the same
          pairs, so unlike in ``CoxPHFitter`` they reach across strata. Late entry is ignored.
        - ``residual_distance``: the largest gap between the Kaplan–Meier curve of the Cox–Snell
          residuals and exp(-r), where ten or more are at risk. Smaller is better. A baseline
          that is estimated freely, as Cox's is, keeps it small by construction.

        For life tables the last two are empty, and a column ``loss`` follows.

    Examples
    --------
    >>> from lifelines import CoxPHFitter, WeibullAFTFitter
    >>> from lifelines_iph import MatrixWeibullPIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> df = load_veterans()[["time", "status", "trt", "prior", "karno"]]
    >>> models = {"Cox": CoxPHFitter(), "AFT": WeibullAFTFitter(), "PI": MatrixWeibullPIFitter()}
    >>> models = {name: model.fit(df, "time", "status") for name, model in models.items()}
    >>> compare_models(models, df)[["n_parameters", "AIC"]].round(1)
           n_parameters     AIC
    model
    Cox               3     NaN
    AFT               5  1461.3
    PI                7  1448.4
    """
    if not isinstance(models, Mapping):
        raise TypeError('models must be a dict, as in {"Weibull": model}.')
    if not models:
        raise ValueError("models must hold at least one fitted model.")
    of_tables = [name for name, model in models.items() if is_mortality_model(model)]
    if 0 < len(of_tables) < len(models):
        raise ValueError(
            f"The models were fitted to different data: only {listing(of_tables)} to a life table."
        )
    rows = _on_cells(models, df) if of_tables else _on_lifetimes(models, df)
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="model", tupleize_cols=False))
    return table.reindex(columns=_COLUMNS + ["loss"] * bool(of_tables))


def _on_lifetimes(models: Mapping[Any, Any], df: pd.DataFrame) -> Rows:
    everyone = {name: subjects_of(model, df) for name, model in models.items()}
    kinds = {name: subjects.columns.censoring for name, subjects in everyone.items()}
    _check_alike(kinds, "different data, with different kinds of censoring", _FIX)
    _check_same_data({name: subjects.fitted_lifetimes() for name, subjects in everyone.items()})
    rows: Rows = {}
    for name, subjects in everyone.items():
        difference = _difference(subjects.lifetimes, subjects.fitted_lifetimes())
        if difference or not subjects.has_fitted_covariates():
            raise _other_frame(name, difference or "covariates")
        curves = residual_curves(residuals_of(subjects), subjects.sampling_weights)
        rows[name] = _criteria(subjects.log_likelihood(), subjects.n_parameters, subjects.lifetimes)
        rows[name]["concordance"] = subjects.concordance()
        rows[name]["residual_distance"] = residual_distance(curves)
    return rows


@quietly
def _on_cells(models: Mapping[Any, Any], df: pd.DataFrame) -> Rows:
    tables = {name: populations_of(model, df) for name, model in models.items()}
    losses = {name: table.loss for name, table in tables.items()}
    _check_alike(losses, "different losses, whose figures are not comparable", "Refit under one.")
    rows: Rows = {}
    fitted = {}
    for name, model in models.items():
        table, loss = tables[name], as_loss(losses[name])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StatisticalWarning)  # the fit has given them
            cells, used, _ = table.columns.read(
                df, table.labels, keep_zero_deaths=loss.keeps_zero_deaths
            )
            log_rates = np.log(rows_of(model, df).fitted[used])
        # Lee–Carter keeps no cells, and does not count the variance of its errors.
        benchmark = isinstance(model, LeeCarter)
        fitted[name] = cells if benchmark else model._fitted.table.cells
        difference = _difference(cells, fitted[name])
        reached = loss.reported_factor * cells.weights @ loss.terms(log_rates, cells)[0]
        if difference or not np.isclose(reached, model.loss_, rtol=1e-4):
            raise _other_frame(name, difference or "covariates or rates")
        log_likelihood = (
            loss.log_likelihood(log_rates, cells) if benchmark else model.log_likelihood_
        )
        rows[name] = _criteria(log_likelihood, model.n_parameters_ + benchmark, cells)
        rows[name]["loss"] = model.loss_
    _check_same_data(fitted)
    return rows


def _criteria(log_likelihood: float, count: float, data: Lifetimes | Cells) -> dict[str, float]:
    return {
        "log_likelihood": log_likelihood,
        "n_parameters": count,
        "AIC": 2 * count - 2 * log_likelihood,
        "BIC": np.log(data.weights.sum()) * count - 2 * log_likelihood,
    }


def _check_alike(settings: Mapping[Any, Any], problem: str, fix: str) -> None:
    first, *others = settings.values()
    if any(other != first for other in others):
        found = ", ".join(f"{show(name)} has {show(value)}" for name, value in settings.items())
        raise ValueError(f"The models were fitted with {problem}: {found}. {fix}")


def _check_same_data(fitted: Mapping[Any, Lifetimes | Cells]) -> None:
    first, *others = fitted
    for name in others:
        if difference := _difference(fitted[first], fitted[name]):
            raise ValueError(
                f"{show(first)} and {show(name)} were fitted to different data: they differ in "
                f"their {difference}. {_FIX}"
            )


def _other_frame(name: Hashable, difference: str) -> ValueError:
    return ValueError(
        f"{show(name)} was fitted to different data than df: they differ in their {difference}. "
        f"{_FIX} For held-out data, use score."
    )


def _difference(one: Lifetimes | Cells, other: Lifetimes | Cells) -> str | None:
    """The first respect in which two data sets differ, whatever the order of their rows."""
    if one.weights.size != other.weights.size:
        return f"number of rows ({one.weights.size:,} and {other.weights.size:,})"
    left, right = _sorted(one), _sorted(other)
    for aspect in left:
        if not np.allclose(left[aspect], right[aspect], rtol=1e-9, atol=0):
            return aspect
    return None


def _sorted(data: Lifetimes | Cells) -> dict[str, Any]:
    if isinstance(data, Cells):
        aspects = {"ages": data.age, "band widths": data.width, "rates": data.rate}
    else:
        end = np.where(data.ended, data.upper, data.lower)
        aspects = {"times": end, "events": data.ended, "entries": data.entry, "windows": data.lower}
    aspects["weights"] = data.weights
    order = np.lexsort(list(aspects.values())[::-1])
    return {aspect: values[order] for aspect, values in aspects.items()}
