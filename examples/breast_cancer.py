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

from lifelines_iph import MatrixWeibullPIFitter, compare_models, plot_cox_snell, plot_hazard_ratio

FORMULA = "therapy + age + menostat + tsize + tgrade + log_nodes + log_progesterone"


def main(folder: Path) -> None:
    trial = load_gbsg2()
    trial = trial.assign(
        years=trial["time"] / 365.25,
        event=trial["cens"],  # despite its name, 1 is a recurrence or a death
        therapy=(trial["horTh"] == "yes").astype(int),
        log_nodes=np.log(trial["pnodes"]),
        log_progesterone=np.log1p(trial["progrec"]),
    )

    print("Which model fits?")
    model = MatrixWeibullPIFitter(n_phases=3)
    models = {
        "Cox": CoxPHFitter(),
        "Weibull": WeibullAFTFitter(),
        "Log-normal": LogNormalAFTFitter(),
        "Two phases": MatrixWeibullPIFitter(n_phases=2),
        "Three phases": model,
    }
    for fitter in models.values():
        fitter.fit(trial, "years", "event", formula=FORMULA)
    print(compare_models(models, trial).round(3).to_string(), end="\n\n")
    model.print_summary()

    # exp(coef) is not a hazard ratio here. These two can be reported as they are.
    ratio, lower, upper = model.time_ratios_.loc["therapy"]
    print(
        f"\nHormone therapy multiplies the time to recurrence or death by {ratio:.2f} "
        f"(95% CI {lower:.2f} to {upper:.2f})."
    )
    curves = model.standardized_survival(trial, "therapy", [0, 1], np.linspace(0, 7, 141))
    without, treated = curves[np.isclose(curves["time"], 5)].itertuples()
    print(
        f"Standardised to the trial's patients, {treated.estimate:.1%} are free of recurrence at "
        f"five years with it and {without.estimate:.1%} without: a difference of "
        f"{100 * treated.difference:.1f} points (95% CI {100 * treated.difference_lower:.1f} to "
        f"{100 * treated.difference_upper:.1f})."
    )

    folder.mkdir(parents=True, exist_ok=True)
    draw(model, trial, curves).savefig(folder / "breast_cancer.png", dpi=150)
    print(f"The figure is in {folder}.")


def draw(model: MatrixWeibullPIFitter, trial: pd.DataFrame, curves: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12.5, 4), layout="constrained")
    check, survival, ratio = figure.subplots(1, 3)
    plot_cox_snell(model, trial, ax=check).set_title("Fit of the three-phase model")

    for value, name, colour, dashes in [
        (1, "With", "#0072B2", "-"),
        (0, "Without", "#D55E00", "--"),
    ]:
        arm = curves[curves["value"] == value]
        survival.plot("time", "estimate", dashes, data=arm, color=colour, label=f"{name} therapy")
        survival.fill_between("time", "lower", "upper", data=arm, color=colour, alpha=0.2, lw=0)
    survival.set(xlabel="Years", ylabel="Recurrence-free survival (95% CI)")
    survival.set(xlim=(0, 7), ylim=(0, 1), title="Standardised to the trial's patients")
    survival.legend(frameon=False)

    typical = {**trial.median(numeric_only=True), "menostat": "Post", "tgrade": "II"}
    years = np.linspace(0.1, 7, 200)
    plot_hazard_ratio(model, typical | {"therapy": 1}, typical | {"therapy": 0}, years, ratio)
    ratio.set(xlabel="Years", xlim=(0, 7), title="Therapy against none, typical patient")
    return figure


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
