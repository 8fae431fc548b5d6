"""How often 95% intervals hold the truth under each study design, with default settings."""

import warnings
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm

from lifelines_iph import (
    CompetingRisksFitter,
    MatrixSplinePIFitter,
    MatrixWeibullPIFitter,
    background_hazard,
)
from lifelines_iph.datasets import load_danish_mortality
from tests.simulation import registry, switching

REPLICATES = 300
DENMARK = load_danish_mortality()
PAIR = pd.DataFrame({"x": [0, 1]})

#: Intervals, and the true values in their order.
SearchResult = tuple[pd.DataFrame, Any]


def time_varying(fitter: Any, random: np.random.Generator) -> SearchResult:
    """400 subjects with two phases, who begin a treatment at random times."""
    model, times = fitter.fit_time_varying(switching(400, random), "event", id_col="id"), [0.4, 1.5]
    chain = np.array([[-3, 1], [0, -0.2]])
    truth = [expm(chain * t**1.5 * np.exp(-0.8 * x))[0].sum() for x in (0, 1) for t in times]
    subjects = pd.DataFrame({"treated": [0, 1]})
    return model.predict_interval(subjects, "survival_function", times=times), truth


def competing_risks(fitter: Any, random: np.random.Generator) -> SearchResult:
    """400 subjects, with one Weibull hazard that falls and one that rises."""
    x, shapes, effects = random.integers(2, size=400), np.array([0.7, 1.8]), np.array([-0.6, 0.3])
    ends = (random.exponential(2, (400, 2)) / np.exp(np.outer(x, effects))) ** (1 / shapes)
    ends = np.column_stack([random.uniform(0, 4, 400), ends])
    df = pd.DataFrame({"x": x, "time": ends.min(axis=1), "cause": ends.argmin(axis=1)})

    def density(t: float, x: int, cause: int) -> float:
        hazards = t**shapes * np.exp(x * effects) / 2
        return shapes[cause] * hazards[cause] / t * np.exp(-hazards.sum())

    truth = [quad(density, 0, t, (x, k))[0] for x in (0, 1) for t in (0.6, 1.5) for k in (0, 1)]
    model = CompetingRisksFitter(fitter).fit(df, "time", "cause")
    return model.predict_cumulative_incidence(PAIR, [0.6, 1.5]), truth


def relative_survival(fitter: Any, random: np.random.Generator) -> SearchResult:
    """1,000 patients of 50 to 85, who also die at the Danish rates."""
    df, times = registry(random, 1000, DENMARK), np.array([2.0, 7.0])
    df["other"] = background_hazard(DENMARK, df.age + df.time, df.year + df.time, df.sex)
    model = fitter.fit(df, "time", "event", formula="late", background_col="other")
    found = model.predict_interval(
        PAIR.rename(columns={"x": "late"}), "survival_function", times=times
    )
    return found, np.exp(-0.1 * np.outer([1, np.e], times**0.8)).ravel()


def clusters(fitter: Any, random: np.random.Generator) -> SearchResult:
    """80 clusters of 6, each with one treatment, whose Weibull lives correlate by about ½."""
    site, times = np.arange(480) // 6, np.array([0.5, 1.2])
    scores = (random.normal(size=80)[site] + random.normal(size=480)) / np.sqrt(2)
    time, end = (
        (-norm.logsf(scores) * np.exp(0.7 * (site % 2))) ** (1 / 1.5),
        random.uniform(0, 4, 480),
    )
    df = pd.DataFrame(
        {"site": site, "x": site % 2, "time": np.minimum(time, end), "event": time < end}
    )
    model = fitter.fit(df, "time", "event", cluster_col="site")
    truth = np.exp(-np.outer([1, np.exp(-0.7)], times**1.5)).ravel()
    return model.predict_interval(PAIR, "survival_function", times=times), truth


#: Each design, and the phases that its truth has.
DESIGNS = {time_varying: 2, competing_risks: 1, relative_survival: 1, clusters: 1}


def covered(design: Callable[..., SearchResult], fitter: Any, seed: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit that warns still counts
        found, truth = design(fitter, np.random.default_rng([4, seed]))
    return ((found["lower"] <= truth) & (truth <= found["upper"])).mean()


def run() -> list[pd.DataFrame]:
    rows: dict[str, dict[str, float]] = {}
    for design, n_phases in DESIGNS.items():
        for fitter in (MatrixSplinePIFitter(), MatrixWeibullPIFitter(n_phases)):
            tasks = (joblib.delayed(covered)(design, fitter, seed) for seed in range(REPLICATES))
            row = rows.setdefault(design.__name__.replace("_", " "), {})
            row[type(fitter).__name__] = 100 * np.mean(joblib.Parallel(-1)(tasks))
    return [pd.DataFrame(rows).T.rename_axis("design").round(1)]
