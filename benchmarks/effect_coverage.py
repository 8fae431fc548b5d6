"""How often the 95% intervals of effects_ hold the true hazard ratio, and their relative width."""

import warnings

import joblib
import numpy as np
import pandas as pd

from benchmarks.trial_designs import Design
from lifelines_iph import MatrixSplinePIFitter
from lifelines_iph.results.hypothesis_tests import working_design, working_tests

STUDIES = 200
DESIGNS = {
    "two arms of 40": Design(80, early=0.6, late=0.6),
    "two arms of 250": Design(500, covariates=3, early=0.6, late=0.6),
    "eight arms of 20": Design(160, arms=8),
    "age as the time scale": Design(300, kind="age"),
    "38 pairs": Design(76, treated=10 / 38, cluster_size=2),
    "confounded, 31 covariates": Design(
        600, covariates=31, prognosis=1, confounding=2.5, follow_up=0.6
    ),
}


def study(design: Design, seed: int) -> dict[str, float]:
    """The arm is unshrunk, and the one covariate that matters is shrunk among the others."""
    df = design.draw(np.random.default_rng([29, *repr(design).encode(), seed]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = design.fit(MatrixSplinePIFitter(), df, unshrunk="arm")
        table = model.effects_
    fit = model._fitted
    matrix = working_design(fit).matrix(fit.cohort.rows)
    cox, error = working_tests(fit, fit.cohort, matrix).log_hazard_ratio(np.eye(matrix.shape[1])[0])
    estimate, lower, upper = np.log(table.loc["arm", ["estimate", "lower", "upper"]]).to_numpy().T
    truth = np.log(design.early)
    found = {
        "covered": 100 * np.mean((lower < truth) & (truth < upper)),
        "bias": np.mean(estimate) - truth,
        "bias, proportional hazards": cox - truth,
        "width at the median": (upper - lower)[1] / (3.92 * error),
    }
    if design.covariates:
        quartiles = fit.subjects.covariate_quantiles["x0"][2:4]
        ratio = np.exp(design.prognosis * np.ptp(quartiles))
        rows = table.loc["x0"]
        found["covered, shrunk"] = 100 * np.mean((rows["lower"] < ratio) & (ratio < rows["upper"]))
    return found


def run() -> list[pd.DataFrame]:
    rows = {}
    for name, design in DESIGNS.items():
        tasks = (joblib.delayed(study)(design, seed) for seed in range(STUDIES))
        rows[name] = pd.DataFrame(joblib.Parallel(-1)(tasks)).mean()
    return [pd.DataFrame(rows).T.rename_axis("design").round(2)]
