"""How far the default search falls short of the best known log-likelihood, over ten seeds."""

import joblib
import numpy as np
import pandas as pd

from benchmarks.reference import BEST_KNOWN, clinical_sets
from lifelines_iph import ProportionalIntensitiesFitter, select_n_phases

SEEDS = 10


def shortfalls(name: str, clock: str, seed: int) -> np.ndarray:
    fitter = ProportionalIntensitiesFitter(clock, random_state=seed)
    table = select_n_phases(fitter, *clinical_sets()[name], max_phases=3).table
    return BEST_KNOWN[name, clock] - table["log_likelihood"].to_numpy()[1:]


def run() -> list[pd.DataFrame]:
    tasks = (joblib.delayed(shortfalls)(*key, seed) for key in BEST_KNOWN for seed in range(SEEDS))
    gaps = np.array(joblib.Parallel(-1)(tasks))
    columns = {
        "fits": len(gaps),
        "within 0.01": (gaps < 0.01).sum(axis=0),
        "better by over 0.01": (gaps < -0.01).sum(axis=0),
        "largest shortfall": gaps.max(axis=0).round(4),
    }
    return [pd.DataFrame(columns, pd.Index([2, 3], name="phases"))]
