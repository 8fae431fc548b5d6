"""Held-out performance of the ridge on per-phase effects, using no year after 2000."""

import warnings
from pathlib import Path
from typing import TypeVar

import joblib
import numpy as np
import pandas as pd

from benchmarks.reference import clinical_sets
from lifelines_iph import LeeCarter, MatrixGompertzPIFitter, MatrixWeibullPIFitter, read_hmd
from lifelines_iph.fitters.fitting import refit

Model = TypeVar("Model", MatrixGompertzPIFitter, MatrixWeibullPIFitter)

FOR_TABLES = (0.0, 0.001, 0.003, 0.01)
FOR_TRIALS = (0.0, 0.003, 0.01, 0.1)
FOLDS = 5
# Every fifth year, and a short search, keep the study to a few minutes.
FITTED_YEARS, STARTS = range(1950, 1986, 5), 8


def penalised(model: Model, df: pd.DataFrame, penalty: float) -> Model:
    """The same fit under another penalty. It goes on from the model's proportional search."""
    fit = model._fitted
    if penalty == fit.penalties.phase_penalizer:
        return model
    return model._with_fit(refit(fit, df, smaller=fit, phase_penalizer=penalty))


def forecasts(folder: Path, country: str, sex: str) -> dict[float, tuple[float, int]]:
    """Fit 1950-1985. By penalty: the error on 1986-2000 over Lee-Carter's, and the ages gone wild.

    An age has gone wild if its yearly change in 1995-2005 is 2 points off that of the fitted years.
    """
    table = read_hmd(*(folder / f"{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")))
    table = table[(table["sex"] == sex) & (table["age"] <= 100) & (table["deaths"] > 0)]
    past, future = table[table["year"].isin(FITTED_YEARS)], table.query("1986 <= year <= 2000")
    grid = pd.MultiIndex.from_product([[1950, 1985, 1995, 2005], range(101)]).to_frame()
    grid = grid.set_axis(["year", "age"], axis=1).assign(width=1)

    def error(model: LeeCarter | MatrixGompertzPIFitter) -> float:
        squares = np.log(model.predict_rate(future) / future["rate"]) ** 2
        return squares.fillna(np.inf).sum()  # a rate that ran off must not be skipped

    results = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        benchmark = error(LeeCarter().fit(past))
        searched = MatrixGompertzPIFitter(10, n_starts=STARTS).fit_life_table(
            past, formula="year", ancillary=True, exit_formula="year", rate_at="midpoint"
        )
        for penalty in FOR_TABLES:
            model = penalised(searched, past, penalty)
            first, last, soon, late = np.log(model.predict_rate(grid)).to_numpy().reshape(4, -1)
            drift = np.abs((late - soon) / 10 - (last - first) / 35)
            results[penalty] = error(model) / benchmark, int((~(drift <= 0.02)).sum())
    return results


def trial(df: pd.DataFrame, duration: str, event: str) -> pd.Series:
    """By penalty: the held-out log-likelihood less the proportional model's, with two phases."""
    formula = " + ".join(df.columns.drop([duration, event]))
    folds = np.random.default_rng(0).permutation(len(df)) % FOLDS
    gains = pd.Series(0.0, FOR_TRIALS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for fold in range(FOLDS):
            seen, unseen = df[folds != fold], df[folds == fold]
            plain = MatrixWeibullPIFitter().fit(seen, duration, event)
            searched = MatrixWeibullPIFitter().fit(seen, duration, event, exit_formula=formula)
            for penalty in FOR_TRIALS:
                model = penalised(searched, seen, penalty)
                gains[penalty] += len(unseen) * (model.score(unseen) - plain.score(unseen))
    return gains


def run(hmd: Path) -> list[pd.DataFrame]:
    countries = sorted(path.name.split(".")[0] for path in hmd.glob("*.Deaths_1x1.txt"))
    keys = [(country, sex) for country in countries for sex in ("female", "male")]
    found = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(forecasts)(hmd, *key) for key in keys))
    ratios = found.map(lambda pair: pair[0]).set_axis([" ".join(key) for key in keys])
    summary = {
        "geometric mean": np.exp(np.log(ratios).mean()),
        "worst": ratios.max(),
        "ages gone wild, in all": found.map(lambda pair: pair[1]).sum(),
    }
    sets = clinical_sets()
    gains = joblib.Parallel(-1)(joblib.delayed(trial)(*arguments) for arguments in sets.values())
    trials = pd.DataFrame(gains, list(sets))
    trials.loc["total"] = trials.sum()
    return [pd.concat([ratios, pd.DataFrame(summary).T]).round(2), trials.round(1)]
