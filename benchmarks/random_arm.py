"""How often 95% intervals of the RMST difference hold 0, for a random arm in a real trial."""

import warnings

import joblib
import numpy as np
import pandas as pd

from lifelines_iph import MatrixSplinePIFitter, treatment_effects
from lifelines_iph.datasets import load_pbc, load_veterans

STUDIES = 100


def study(df: pd.DataFrame, options: dict[str, str], seed: int) -> dict[str, bool]:
    df = df.assign(arm=np.random.default_rng([31, seed]).integers(2, size=len(df)))
    with warnings.catch_warnings(action="ignore"):
        model = MatrixSplinePIFitter().fit(df, "time", "status", unshrunk="arm", **options)
        table = treatment_effects(model, df, "arm")
        alone = model.standardized_rmst(df, "arm", [0, 1], table.attrs["t"])
    limits = {"standardized_rmst": alone.iloc[1], "treatment_effects": table.iloc[0]}
    return {name: row.filter(regex="difference_").prod() < 0 for name, row in limits.items()}


def run() -> list[pd.DataFrame]:
    veterans = load_veterans()
    pbc = load_pbc().head(312).eval("status = status == 2")
    trials = {
        "veterans": (veterans, {"formula": "arm + karno"}),
        "veterans, four strata": (veterans, {"formula": "arm + karno", "strata": "celltype"}),
        "PBC": (pbc, {"formula": "arm + age"}),
    }
    rows = {}
    for name, trial in trials.items():
        tasks = (joblib.delayed(study)(*trial, seed) for seed in range(STUDIES))
        rows[name] = 100 * pd.DataFrame(joblib.Parallel(-1)(tasks)).mean()
    return [pd.DataFrame(rows).T.rename_axis("trial").round(1)]
