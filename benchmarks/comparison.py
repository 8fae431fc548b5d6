"""AIC, then the total held-out log-likelihood over five folds, beside lifelines' AFT models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from lifelines import LogLogisticAFTFitter, LogNormalAFTFitter, WeibullAFTFitter

from benchmarks.reference import clinical_sets
from lifelines_iph import MatrixGompertzPIFitter, MatrixWeibullPIFitter

FOLDS = 5
MODELS = {
    "Weibull AFT": WeibullAFTFitter,
    "log-normal AFT": LogNormalAFTFitter,
    "log-logistic AFT": LogLogisticAFTFitter,
    "matrix-Weibull, 2": partial(MatrixWeibullPIFitter, 2),
    "matrix-Weibull, 3": partial(MatrixWeibullPIFitter, 3),
    "matrix-Gompertz, 2": partial(MatrixGompertzPIFitter, 2),
    "matrix-Gompertz, 3": partial(MatrixGompertzPIFitter, 3),
}


def figures(make: Callable[[], Any], df: pd.DataFrame, *columns: str) -> tuple[float, float]:
    folds = np.random.default_rng(0).permutation(len(df)) % FOLDS
    held_out = sum(
        (folds == fold).sum() * make().fit(df[folds != fold], *columns).score(df[folds == fold])
        for fold in range(FOLDS)
    )
    return make().fit(df, *columns).AIC_, held_out


def run() -> list[pd.DataFrame]:
    sets = clinical_sets()
    tasks = (
        joblib.delayed(figures)(make, *data) for make in MODELS.values() for data in sets.values()
    )
    values = np.reshape(joblib.Parallel(-1)(tasks), (len(MODELS), len(sets), 2)).round(1)
    return [
        pd.DataFrame(values[..., i], pd.Index(MODELS, name="model"), list(sets)) for i in (0, 1)
    ]
