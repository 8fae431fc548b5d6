"""How often the spline fitter's 95% intervals hold the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.stats import norm

from lifelines_iph import MatrixSplinePIFitter

REPLICATES = 250
PATIENTS = pd.DataFrame({"treated": [0, 1], "score": [0.0, 0.5], "noise": 0.0})


def _bathtub(t: Any, treated: Any, score: Any) -> Any:
    return np.exp(-(0.3 * t**0.5 + (t / 2) ** 4) * np.exp(0.5 * score - 0.5 * treated))


def _cure(t: Any, treated: Any, score: Any) -> Any:
    cured = 1 / (1 + np.exp(0.8 - 0.7 * treated + 0.5 * score))
    return cured + (1 - cured) * np.exp(-((1.5 * t) ** 1.5))


#: Survival functions of (time, treated, score).
TRUTHS: dict[str, Callable[..., Any]] = {
    "Weibull": lambda t, x, s: np.exp(-(t**1.5) * np.exp(0.5 * s - 0.7 * x)),
    "log-normal": lambda t, x, s: norm.sf(np.log(t + 1e-300) + 0.4 * s - 0.5 * x),
    "bathtub": _bathtub,
    "crossing": lambda t, x, s: np.exp(-(t ** (1.4 - 0.6 * x)) * np.exp(0.5 * s)),
    "cure": _cure,
}


@dataclass(frozen=True)
class Study:
    """Censoring is uniform up to ``end``. The times are the quartiles of the events' times."""

    truth: str
    n: int
    end: float = 4.0

    def survival(self, times: Any, df: pd.DataFrame) -> np.ndarray:
        columns = (df[name].to_numpy() for name in ("treated", "score"))
        return TRUTHS[self.truth](np.asarray(times)[:, None], *columns)

    def draw(self, random: np.random.Generator, n: int) -> pd.DataFrame:
        df = pd.DataFrame(random.normal(size=(n, 2)), columns=["score", "noise"])
        df.insert(0, "treated", random.integers(2, size=n))
        level, low, high = random.random(n), np.full(n, -30.0), np.full(n, 10.0)
        for _ in range(40):
            middle = (low + high) / 2
            given = df["treated"].to_numpy(), df["score"].to_numpy()
            later = TRUTHS[self.truth](np.exp(middle), *given) > level
            low, high = np.where(later, middle, low), np.where(later, high, middle)
        ends = random.uniform(0, self.end, n)
        return df.assign(time=np.minimum(np.exp(low), ends), event=np.exp(low) <= ends)

    def times(self) -> np.ndarray:
        df = self.draw(np.random.default_rng(0), 20_000)
        return np.quantile(df["time"][df["event"]], [0.25, 0.5, 0.75])


def _holds(found: pd.DataFrame, truth: Any, prefix: str = "") -> float:
    return ((found[prefix + "lower"] <= truth) & (truth <= found[prefix + "upper"])).mean()


def covered(study: Study, times: np.ndarray, unshrunk: list[str], seed: int) -> dict[str, float]:
    """S is that of two patients at three times, and the difference is at the same times."""
    df = study.draw(np.random.default_rng([2, *study.truth.encode(), study.n, seed]), study.n)
    model = MatrixSplinePIFitter().fit(df, "time", "event", unshrunk=unshrunk)
    population, horizon = df.head(20), 1.5 * times[-1]

    def difference(at: np.ndarray) -> np.ndarray:
        control, treated = (study.survival(at, population.assign(treated=x)) for x in (0, 1))
        return (treated - control).mean(axis=1)

    grid = np.linspace(0, 1, 400) ** 2 * horizon
    gained = np.sum(np.diff(grid) * difference((grid[1:] + grid[:-1]) / 2))
    curves = model.predict_interval(PATIENTS, "survival_function", times=times)
    means = model.standardized_survival(population, "treated", [0, 1], times).tail(3)
    areas = model.standardized_rmst(population, "treated", [0, 1], horizon).tail(1)
    return {
        "S": _holds(curves, study.survival(times, PATIENTS).T.ravel()),
        "difference": _holds(means, difference(times), "difference_"),
        "RMST difference": _holds(areas, gained, "difference_"),
    }


def _percent(function: Callable[..., dict[str, float]], *arguments: Any) -> pd.Series:
    tasks = (joblib.delayed(function)(*arguments, seed) for seed in range(REPLICATES))
    return 100 * pd.DataFrame(joblib.Parallel(-1)(tasks)).mean()


def run() -> list[pd.DataFrame]:
    rows = {}
    for study in (Study(truth, n) for truth in TRUTHS for n in (200, 1000)):
        shrunk, free = (_percent(covered, study, study.times(), own) for own in ([], ["treated"]))
        parts = [shrunk, free.add_suffix(", unshrunk")]
        rows[study.truth, study.n] = pd.concat(parts)
    return [pd.DataFrame(rows).T.rename_axis(["truth", "n"]).round(1)]
