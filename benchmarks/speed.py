"""Time and memory as ratios to lifelines in the same run, beside the log-likelihood reached."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import phasedist
from lifelines import CoxPHFitter, WeibullAFTFitter

from benchmarks.reference import clinical_sets
from lifelines_iph import MatrixGompertzPIFitter, MatrixWeibullPIFitter, PhaseTypeFitter
from lifelines_iph.estimation.blocks import Penalties
from lifelines_iph.estimation.objectives.likelihood import Likelihood
from lifelines_iph.estimation.objectives.problem import Problem
from lifelines_iph.estimation.search.starts import Starts
from lifelines_iph.estimation.workers import numerics

OURS = {"Weibull": MatrixWeibullPIFitter, "Gompertz": MatrixGompertzPIFitter}
FIRST_FIT = """
import {module}, pandas
df = pandas.read_csv("lifelines_iph/datasets/veteran.csv")
{module}.{fitter}().fit(df, "time", "status", formula="trt + prior + karno")
"""


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The best wall time of a few calls, of which the first warms up, and the result."""
    best = np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - started)
    return best, result


def registry(n: int) -> tuple[pd.DataFrame, str, str]:
    """The paper's three-phase law, with five normal covariates and about a third censored."""
    random = np.random.default_rng(0)
    df = pd.DataFrame({f"x{i}": random.normal(size=n) for i in range(5)})
    rates = random.choice([10, 1, 0.1], n, p=[0.25, 0.5, 0.25])
    rates *= np.exp(0.5 * df["x0"] - 0.3 * df["x1"] + 0.2 * df["x2"] + 0.1 * df["x3"])
    times, ends = random.exponential(1 / rates) ** (1 / 1.5), random.exponential(3, n)
    df["time"], df["event"] = np.minimum(times, ends), times < ends
    return df, "time", "event"


def _fit_apart(
    make: Callable[[], Any], data: Callable[[], tuple], repeats: int
) -> tuple[float, ...]:
    arguments = data()
    make().fit(*clinical_sets()["veteran"])
    seconds, model = timed(lambda: make().fit(*arguments), repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    return seconds, model.log_likelihood_, peak


def _fit_table(
    name: str, makers: dict[str, Callable], data: Callable[[], tuple], repeats: int
) -> pd.DataFrame:
    """Each fitter in a new process, so that the peak memory is its own."""
    rows = {}
    for label, make in makers.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[name, label] = pool.submit(_fit_apart, make, data, repeats).result()
    table = pd.DataFrame(rows, ["seconds", "log-likelihood", "peak MB"]).T
    table.insert(1, "ratio", table["seconds"] / table["seconds"].iloc[0])
    return table.rename_axis(["data", "model"]).round(
        {"seconds": 2, "ratio": 2, "log-likelihood": 2, "peak MB": 0}
    )


def _clinical(name: str) -> tuple[pd.DataFrame, str, str]:
    return clinical_sets()[name]


def small_fits() -> pd.DataFrame:
    makers = {"WeibullAFTFitter": WeibullAFTFitter, "CoxPHFitter (partial)": CoxPHFitter}
    makers |= {
        f"{clock}, {p} phases": partial(own, p) for clock, own in OURS.items() for p in (2, 3)
    }
    return pd.concat(
        _fit_table(name, makers, partial(_clinical, name), 3) for name in clinical_sets()
    )


def large_fits() -> pd.DataFrame:
    ours = {f"{clock}, 3 phases": partial(own, 3) for clock, own in OURS.items()}
    million = _fit_table(
        "1,000,000", {"WeibullAFTFitter": WeibullAFTFitter} | ours, partial(registry, 10**6), 1
    )
    ten = _fit_table("10,000,000", ours, partial(registry, 10**7), 1)
    ten["ratio"] = (ten["seconds"] / million["seconds"].to_numpy()[1:]).round(2)  # to our own
    return pd.concat([million, ten])


def without_covariates() -> pd.DataFrame:
    """The veterans who died, since that is the data that both packages take alike."""
    df, duration, event = clinical_sets()["veteran"]
    times, rows = df.loc[df[event] == 1, duration].to_numpy() / 100, {}
    for p in (2, 3):
        ours, model = timed(lambda p=p: PhaseTypeFitter(p).fit(times))
        theirs, other = timed(
            lambda p=p: phasedist.fit(obs=times, nphases=p, dtype="coxian", seed=0), 1
        )
        rows[p, "PhaseTypeFitter"] = ours, model.log_likelihood_
        rows[p, "phasedist, one start"] = theirs, other.getloglik()
    return (
        pd.DataFrame(rows, ["seconds", "log-likelihood"])
        .T.rename_axis(["phases", "model"])
        .round(3)
    )


def one_gradient(fitter: type[MatrixWeibullPIFitter]) -> tuple[float, float]:
    """The seconds for one likelihood and gradient at a million rows, with 20 phases and with 2."""
    df, *columns = registry(10**6)
    fit = fitter(1).fit(df, *columns)._fitted
    criterion = Likelihood(fit.data.lifetimes, fit.covariates(df))
    seconds = []
    with numerics():
        for p in (20, 2):
            problem = Problem(criterion, replace(fit.estimate.model, n_phases=p), Penalties())
            x = Starts(problem, np.random.default_rng(0)).placed(fit.estimate.x)
            seconds.append(timed(partial(problem, x), 10)[0])
    return seconds[0], seconds[1]


def new_process(module: str, fitter: str, cache: str) -> float:
    command = [sys.executable, "-c", FIRST_FIT.format(module=module, fitter=fitter)]
    run = partial(subprocess.run, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
    return timed(partial(run, capture_output=True), 1)[0]


def other_work() -> pd.DataFrame:
    df, *columns = registry(100_000)
    theirs = WeibullAFTFitter().fit(df[:5000], *columns)
    times = np.linspace(0.01, 10, 200)
    calls = {
        "predict_survival_function, 10,000 × 200": lambda m: m.predict_survival_function(
            df[:10_000], times
        ),
        "predict_median, 100,000": lambda m: m.predict_median(df),
        "predict_expectation, 100,000": lambda m: m.predict_expectation(df),
    }
    rows = {}
    for clock, fitter in OURS.items():
        ours = fitter(3).fit(df[:5000], *columns)
        for work, call in calls.items():
            rows[work, clock] = tuple(timed(partial(call, model), 7)[0] for model in (ours, theirs))
        rows["likelihood and gradient, 1,000,000, 20 phases against 2", clock] = one_gradient(
            fitter
        )
        with tempfile.TemporaryDirectory() as cache:
            plain = min(new_process("lifelines", "WeibullAFTFitter", cache) for _ in range(3))
            first, *later = (new_process("lifelines_iph", fitter.__name__, cache) for _ in range(4))
        rows["new process, compiling", clock] = first, plain
        rows["new process, cached", clock] = min(later), plain
    table = pd.DataFrame(rows, ["seconds", "against"]).T.rename_axis(["work", "clock"]).sort_index()
    return table.assign(ratio=table["seconds"] / table["against"]).round(
        {"seconds": 4, "against": 4, "ratio": 2}
    )


def run() -> list[pd.DataFrame]:
    return [small_fits(), large_fits(), other_work(), without_covariates()]
