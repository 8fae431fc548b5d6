"""Both modes of the spline fitter on cohorts as they come, against the scores of tuned peers.

The folder has a CSV file for each cohort, with `time`, `event`, `fold` and any covariates. Its
`peers.csv` has a row for each cohort, with each peer's log score under its name and its Brier score
under `brier_` and its name. Every model is set against the best peer on each cohort.
"""

import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

from lifelines_iph import MatrixSplinePIFitter

MODES = {"flexible=True": True, 'the default, with missing="impute"': False}


def held_out_survival(cohort: pd.DataFrame, times: np.ndarray, flexible: bool) -> np.ndarray:
    """Each subject's survival (across) at some times, by the fit to the other folds."""
    df = cohort.drop(columns="fold")
    predicted = np.empty((times.size, len(df)))
    for rows in (np.asarray(cohort["fold"] == fold) for fold in cohort["fold"].unique()):
        new = df[rows].copy()
        if not flexible:  # The default refuses an unseen level, so that becomes a gap.
            for name in df.select_dtypes(exclude="number"):
                new[name] = new[name].where(new[name].isin(df[name][~rows]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a fit that warns still counts
            model = MatrixSplinePIFitter(flexible=flexible)
            model.fit(df[~rows], "time", "event", missing="impute")
            predicted[:, rows] = model.predict_survival_function(new, times)
    return predicted


def log_score(cohort: pd.DataFrame, times: np.ndarray, survival: np.ndarray) -> float:
    """The log probability of each outcome, with deaths grouped into the periods between times.

    The hazard is taken as constant within a period, and follow-up ends at the last time.
    """
    ends, first = np.unique(times, return_index=True)
    starts = np.append(0, ends[:-1])[:, None]
    hazards = np.diff(-np.log(survival[first].clip(1e-300)), axis=0, prepend=0).clip(1e-12)
    elapsed = (cohort["time"].to_numpy() - starts) / (ends[:, None] - starts)
    died = (elapsed > 0) & (elapsed <= 1) & (cohort["event"].to_numpy() == 1)
    return np.where(died, np.log(-np.expm1(-hazards)), -elapsed.clip(0, 1) * hazards).sum()


def brier_score(cohort: pd.DataFrame, times: np.ndarray, survival: np.ndarray) -> float:
    """The mean over the times, weighted by the Kaplan–Meier estimate of censoring."""
    uncensored = KaplanMeierFitter().fit(cohort["time"], 1 - cohort["event"]).predict
    alive = cohort["time"].to_numpy() > times[:, None]
    of_the_dead = cohort["event"].to_numpy() / uncensored(cohort["time"] * (1 - 1e-9)).to_numpy()
    weights = np.where(alive, 1 / uncensored(times).to_numpy()[:, None], of_the_dead)
    return np.mean(weights * (alive - survival) ** 2)


def scores(path: Path, flexible: bool) -> tuple[float, float]:
    """The log score and the Brier score, at the nine deciles of the event times."""
    cohort = pd.read_csv(path)
    times = np.quantile(cohort["time"][cohort["event"] == 1], np.arange(1, 10) / 10)
    survival = held_out_survival(cohort, times, flexible)
    return log_score(cohort, times, survival), brier_score(cohort, times, survival)


def run(folder: Path) -> list[pd.DataFrame]:
    peers = pd.read_csv(folder / "peers.csv", index_col="cohort")
    names = [name for name in peers if f"brier_{name}" in peers]
    log_scores = peers[names].copy()
    briers = peers[[f"brier_{name}" for name in names]].set_axis(names, axis=1)
    for mode, flexible in MODES.items():
        tasks = (joblib.delayed(scores)(folder / f"{name}.csv", flexible) for name in peers.index)
        log_scores[mode], briers[mode] = np.transpose(joblib.Parallel(-1)(tasks))
    leads = log_scores.sub(log_scores[names].max(axis=1), axis=0)
    ratios = briers.div(briers[names].min(axis=1), axis=0)
    table = {
        "mean Brier ratio": ratios.mean().round(3),
        "worst ratio": ratios.max().round(3),
        "ratios of at most 1": (ratios <= 1).sum(),
        "mean lead": leads.mean().round(1),
        "median lead": leads.median().round(1),
        "worst lead": leads.min().round(1),
    }
    by_cohort = (
        ratios[list(MODES)]
        .round(3)
        .add_prefix("ratio, ")
        .join(leads[list(MODES)].round(1).add_prefix("lead, "))
    )
    return [pd.DataFrame(table).loc[[*MODES, *names]].rename_axis("model"), by_cohort]
