"""Cohorts that are cut short, and the restricted mean survival time that each model then predicts.

The folder has a CSV file for each cohort, with `time`, `event` and any numeric covariates. Each is
censored at an eighth, a quarter and half of its horizon, which is the 90th percentile of its times.
Errors are against Kaplan–Meier's area from all the follow-up, as a proportion of the horizon. If
the folder has `extrapolation.csv`, that file lists the tasks, with two peers' predictions.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

from lifelines_iph import MatrixSplinePIFitter, MatrixWeibullPIFitter

OUTCOME = ["time", "event"]
MIN_EVENTS = 20
PEERS = {"spline_by_aic": "Royston–Parmar by AIC", "aft_by_aic": "AFT model by AIC"}
WEIBULL_TAIL = partial(MatrixSplinePIFitter, tail="weibull")
#: By the name of the design, and then of the model.
MODELS: dict[str, dict[str, Callable[[], Any]]] = {
    "plain": {
        "damped tail": MatrixSplinePIFitter,
        "Weibull tail": WEIBULL_TAIL,
        "MatrixWeibullPIFitter": MatrixWeibullPIFitter,
    },
    "staggered entry": {"damped tail": MatrixSplinePIFitter, "Weibull tail": WEIBULL_TAIL},
    "covariates": {"damped tail": MatrixSplinePIFitter, "Weibull tail": WEIBULL_TAIL},
}


def make_tasks(cohorts: dict[str, pd.DataFrame]) -> Iterator[dict[str, Any]]:
    for name, df in cohorts.items():
        horizon = df["time"].quantile(0.9)
        curve = KaplanMeierFitter().fit(df["time"], df["event"])
        truth = restricted_mean_survival_time(curve, horizon) / horizon
        for cut in horizon / np.array([8, 4, 2]):
            if df["event"][df["time"] <= cut].sum() >= MIN_EVENTS:
                yield {"cohort": name, "cut": cut, "horizon": horizon, "kaplan_meier": truth}


def cut_short(cohort: pd.DataFrame, cut: float, design: str) -> pd.DataFrame:
    """Under staggered entry each subject's follow-up ends at random, so few reach ``cut``."""
    ends = np.full(len(cohort), cut)
    if design == "staggered entry":
        ends *= np.random.default_rng(0).uniform(0.2, 1, len(cohort))
    df = cohort.drop(columns="fold", errors="ignore") if design == "covariates" else cohort[OUTCOME]
    return df.assign(time=df["time"].clip(upper=ends), event=df["event"] * (df["time"] <= ends))


def predicted(make_model: Callable[[], Any], df: pd.DataFrame, horizon: float) -> np.ndarray:
    """The estimate and its limits. A mean over subjects with covariates is given no limits."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = make_model().fit(df, *OUTCOME)
        if len(df.columns) > len(OUTCOME):
            return np.array([model.predict_rmst(df, horizon).mean(), np.nan, np.nan]) / horizon
        interval = model.predict_interval({}, "rmst", t=horizon)
    return interval[["estimate", "lower", "upper"]].to_numpy()[0] / horizon


def scores(truth: pd.Series, estimate: Any, lower: Any = np.nan, upper: Any = np.nan) -> pd.Series:
    errors = np.abs(estimate - truth)
    held = 100 * np.mean((lower <= truth) & (truth <= upper))
    figures = {
        "tasks": errors.count(),
        "mean error": errors.mean(),
        "worst": errors.max(),
        "intervals hold, %": round(held) if np.isfinite(lower).any() else np.nan,
        "mean width": pd.Series(upper - lower).mean(),
    }
    return pd.Series(figures).round(3)


def run(folder: Path) -> list[pd.DataFrame]:
    cohorts = {path.stem: pd.read_csv(path) for path in sorted(folder.glob("*.csv"))}
    cohorts.pop("peers", None)
    tasks = cohorts.pop("extrapolation", None)
    tasks = pd.DataFrame(make_tasks(cohorts)) if tasks is None else tasks
    truth = tasks["kaplan_meier"]
    rows = {("plain", PEERS[peer]): scores(truth, tasks[peer]) for peer in PEERS if peer in tasks}
    for design, models in MODELS.items():
        if design == "covariates" and all(list(df) == OUTCOME for df in cohorts.values()):
            continue
        frames = [cut_short(cohorts[task.cohort], task.cut, design) for task in tasks.itertuples()]
        for name, make_model in models.items():
            results = list(map(partial(predicted, make_model), frames, tasks["horizon"]))
            rows[design, name] = scores(truth, *np.transpose(results))
    return [pd.DataFrame(rows).T.rename_axis(["design", "model"])]
