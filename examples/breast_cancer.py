"""Hormone therapy in the German Breast Cancer Study Group's trial, from frame to reported effect.

Run as ``python examples/breast_cancer.py [OUTPUT_FOLDER]``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, LogNormalAFTFitter, WeibullAFTFitter
from lifelines.datasets import load_gbsg2
from matplotlib.figure import Figure

import lifelines_iph as iph

FORMULA = "therapy + age + menostat + tsize + tgrade + np.log(pnodes) + np.log1p(progrec)"
CHOICES = {"formula": FORMULA, "unshrunk": ["therapy"], "curved": ["age"]}


def main(folder: Path) -> None:
    trial = load_gbsg2().rename(columns={"horTh": "therapy"})
    # Despite its name, cens is 1 for a recurrence or a death.
    trial = trial.assign(years=trial["time"] / 365.25, event=trial["cens"])

    print("Fitted to half of the patients, and judged on the other half")
    seen, unseen = trial[::2], trial[1::2]
    others = {
        "Cox": CoxPHFitter(),
        "Weibull": WeibullAFTFitter(),
        "Log-normal": LogNormalAFTFitter(),
    }
    models = {
        name: fitter.fit(seen, "years", "event", formula=FORMULA) for name, fitter in others.items()
    }
    models["Spline"] = iph.MatrixSplinePIFitter().fit(seen, "years", "event", **CHOICES)
    print(iph.compare_models(models, seen, held_out=unseen).iloc[:, -2:].round(3), end="\n\n")

    model = iph.MatrixSplinePIFitter().fit(trial, "years", "event", **CHOICES)
    model.print_summary()
    table = iph.treatment_effects(model, trial, "therapy", t=5, subgroups=["menostat", "tgrade"])
    print("\nThe trial's table", table.round(3).to_string(index=False), sep="\n")
    months = 12 * table.filter(like="rmst_difference").iloc[0]
    print(
        "\nIn the first five years, therapy adds {:.1f} months free of recurrence "
        "(95% CI {:.1f} to {:.1f}).".format(*months)
    )

    folder.mkdir(parents=True, exist_ok=True)
    draw(model, trial).savefig(folder / "breast_cancer.png", dpi=130)
    forest = Figure(figsize=(9, 3.4), layout="constrained")
    iph.plot_forest(table, forest.subplots())
    forest.savefig(folder / "breast_cancer_forest.png", dpi=130)
    print(f"The figures are in {folder}.")


def draw(model: iph.MatrixSplinePIFitter, trial: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    survival, ratio, curve = figure.subplots(1, 3)
    years = np.linspace(0, 7, 100)
    arms = trial, "therapy", ["no", "yes"]
    iph.plot_standardized_survival(model, *arms, years, kaplan_meier=True, ax=survival)
    survival.set(xlabel="Years", title="Survival free of recurrence")

    typical = {**trial.median(numeric_only=True), "menostat": "Post", "tgrade": "II"}
    pair = (typical | {"therapy": therapy} for therapy in ("yes", "no"))
    iph.plot_hazard_ratio(model, *pair, years[4:], ratio)
    ratio.set(xlabel="Years", title="Therapy against none, over time")

    iph.plot_covariate_curve(model, "age", time=2, ax=curve)
    curve.set(xlabel="Age", ylabel="Hazard ratio (95% CI)", title="Age against 53, at two years")
    return figure


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
