"""The veterans' lung cancer trial: two hidden phases against Weibull and Cox.

Run as ``python examples/veterans.py [OUTPUT_FOLDER]``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter, WeibullAFTFitter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lifelines_iph import MatrixWeibullPIFitter, compare_models, plot_cox_snell, plot_hazard_ratio
from lifelines_iph.datasets import load_veterans


def main(folder: Path) -> None:
    veterans = load_veterans()[["time", "status", "trt", "prior", "karno"]]

    print("The paper's table, with time in hundreds of days")
    scaled = veterans.assign(time=veterans["time"] / 100)
    paper = {
        "Weibull, one phase": MatrixWeibullPIFitter(n_phases=1).fit(scaled, "time", "status"),
        "Matrix-Weibull, two phases": MatrixWeibullPIFitter().fit(scaled, "time", "status"),
    }
    print(compare_models(paper, scaled).iloc[:, :4].round(2).to_string(), end="\n\n")

    model = MatrixWeibullPIFitter(n_phases=2).fit(veterans, "time", "status")
    model.print_summary()

    print("\nAgainst lifelines' models, in days. Cox's partial likelihood cannot be ranked.")
    weibull = WeibullAFTFitter().fit(veterans, "time", "status")
    cox = CoxPHFitter().fit(veterans, "time", "status")
    models = {"Cox": cox, "Weibull": weibull, "Matrix-Weibull": model}
    print(compare_models(models, veterans).round(3).to_string())

    folder.mkdir(parents=True, exist_ok=True)
    draw_overview(model, weibull, veterans).savefig(folder / "veterans.png", dpi=150)
    draw_residuals(models, veterans).savefig(folder / "veterans_residuals.png", dpi=150)
    print(f"\nThe figures are in {folder}.")


def draw_overview(
    model: MatrixWeibullPIFitter, weibull: WeibullAFTFitter, veterans: pd.DataFrame
) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    days = np.linspace(0.5, 400, 400)

    bands = pd.cut(veterans["karno"], [0, 40, 70, 100], labels=["10–40", "50–70", "75–99"])
    keys = []
    for band, colour in zip(bands.cat.categories, ["#D55E00", "#0072B2", "#009E73"], strict=True):
        group = veterans[bands == band]
        seen = KaplanMeierFitter().fit(group["time"], group["status"]).survival_function_
        left.step(seen.index, seen, where="post", color=colour, linewidth=1, alpha=0.6)
        for fitted, style in [(model, "-"), (weibull, ":")]:
            mean = fitted.predict_survival_function(group, times=days).mean(axis="columns")
            left.plot(mean, style, color=colour, linewidth=1.8)
        keys.append(Line2D([], [], color=colour, linewidth=6, label=f"Karnofsky score {band}"))
    keys += [
        Line2D([], [], color="k", linewidth=1, alpha=0.6, label="Kaplan–Meier"),
        Line2D([], [], color="k", linewidth=1.8, label="Matrix-Weibull, two phases"),
        Line2D([], [], color="k", linewidth=1.8, linestyle=":", label="Weibull"),
    ]
    left.legend(handles=keys, frameon=False)
    left.set(xlabel="Days", ylabel="Survival probability", xlim=(0, 400), ylim=(0, 1))
    left.set_title("Survival by performance score")

    frail, fit = (pd.Series({"trt": 1, "prior": 0, "karno": score}) for score in (40, 80))
    hazards = weibull.predict_hazard(pd.DataFrame([frail, fit]), times=days)
    right.plot(hazards[0] / hazards[1], "k:", linewidth=1.8, label="Weibull")
    plot_hazard_ratio(model, frail, fit, days, right, color="k", label="Matrix-Weibull, two phases")
    right.set(xlabel="Days", xlim=(0, 400), title="Hazard at a score of 40 against 80")
    return figure


def draw_residuals(models: dict[str, object], veterans: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    grid = figure.subplots(2, len(models))
    for (name, model), (top, bottom) in zip(models.items(), grid.T, strict=True):
        plot_cox_snell(model, veterans, ax=top).set_title(name)
        plot_cox_snell(model, veterans, kind="cumulative_hazard", ax=bottom)
    return figure


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
