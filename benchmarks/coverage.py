"""How often 95% intervals hold the truth, with default settings and 30% censored."""

import warnings
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

from lifelines_iph import MatrixWeibullPIFitter
from tests.simulation import operational_times

REPLICATES = 400
THETA = 1.5
BETA = pd.Series({"treated": -0.7, "score": 0.5})
PATIENT = {"treated": 1, "score": 0.0}


@dataclass(frozen=True)
class Setting:
    """A Coxian law on the Weibull clock, and the number of phases fitted to it."""

    forward: tuple[float, ...]
    exits: tuple[float, ...]
    fitted_phases: int

    def lifetimes(self, random: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
        df = pd.DataFrame({"treated": random.integers(2, size=n), "score": random.normal(size=n)})
        moves, exits = np.tile(np.diag(self.forward, 1), (n, 1, 1)), np.tile(self.exits, (n, 1))
        z = operational_times(random, np.eye(len(self.exits))[0], moves, exits)
        return df, (z / np.exp(df.to_numpy() @ BETA.to_numpy())) ** (1 / THETA)

    def survival(self, time: float) -> float:
        """The patient's, by SciPy's matrix exponential."""
        moves = np.diag(self.forward, 1)
        matrix = moves - np.diag(moves.sum(axis=1) + self.exits)
        return expm(matrix * np.exp(BETA @ pd.Series(PATIENT)) * time**THETA)[0].sum()

    def quantile(self, share: float) -> float:
        return brentq(lambda time: self.survival(time) - share, 0, 1e3)

    def mean_censoring_time(self) -> float:
        """That of the exponential law which censors 30%."""
        _, times = self.lifetimes(np.random.default_rng(0), 100_000)
        return brentq(lambda mean: np.exp(-times / mean).mean() - 0.7, 1e-2, 1e3)


SETTINGS = {
    "two phases": Setting((0.5,), (1.6, 0.2), 2),
    "on a boundary": Setting((3.0,), (0.0, 1.0), 2),
    "one phase, two fitted": Setting((), (1.0,), 2),
}


def replicate(setting: Setting, n: int, censoring: float, seed: int) -> MatrixWeibullPIFitter:
    random = np.random.default_rng([1, n, seed])
    df, times = setting.lifetimes(random, n)
    ends = random.exponential(censoring, n)
    df = df.assign(time=np.minimum(times, ends), event=times <= ends)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit that warns still counts
        return MatrixWeibullPIFitter(setting.fitted_phases).fit(df, "time", "event")


def truths(setting: Setting) -> tuple[list[float], list[float]]:
    """The times that 75%, 50% and 25% outlive, and the true value of each quantity."""
    times = [setting.quantile(share) for share in (0.75, 0.5, 0.25)]
    ratio = np.exp(-BETA["treated"] / THETA)
    return times, [*BETA, ratio, 0.75, 0.5, 0.25, times[1], quad(setting.survival, 0, times[2])[0]]


def covered(model: MatrixWeibullPIFitter, times: list[float], truth: list[float]) -> pd.Series:
    """An interval that is missing counts as a miss."""
    parts = [
        model.time_ratios_.loc[["treated"]],
        model.predict_interval(PATIENT, "survival_function", times=times),
        model.predict_interval(PATIENT, "median"),
        model.predict_interval(PATIENT, "rmst", t=times[2]),
    ]
    limits = [model.confidence_intervals_.loc["beta_"], *(p[["lower", "upper"]] for p in parts)]
    lower, upper = np.vstack(limits).T
    names = [
        "β binary",
        "β normal",
        "time ratio",
        "S = 0.75",
        "S = 0.5",
        "S = 0.25",
        "median",
        "RMST",
    ]
    return pd.Series((lower <= truth) & (truth <= upper), names)


def _one(setting: Setting, n: int, censoring: float, truth: tuple, seed: int) -> pd.Series:
    return covered(replicate(setting, n, censoring, seed), *truth)


def run() -> list[pd.DataFrame]:
    rows = {}
    for name, setting in SETTINGS.items():
        censoring, truth = setting.mean_censoring_time(), truths(setting)
        for n in (200, 1000):
            tasks = (
                joblib.delayed(_one)(setting, n, censoring, truth, s) for s in range(REPLICATES)
            )
            rows[name, n] = 100 * pd.DataFrame(joblib.Parallel(-1)(tasks)).mean()
    return [pd.DataFrame(rows).T.rename_axis(["setting", "n"]).round(1)]
