"""Hormone therapy in the German Breast Cancer Study Group's trial, from seven years to forty.

The gain in years free of recurrence depends on three things that the trial cannot show: the tail of
the hazard, whether some are cured, and how long the effect lasts.

Run as ``python examples/lifetime.py [OUTPUT_FOLDER]``.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from lifelines.datasets import load_gbsg2
from matplotlib.figure import Figure

import lifelines_iph as iph
from lifelines_iph.datasets import load_danish_mortality

FORMULA = "therapy + age + tgrade + np.log(pnodes) + np.log1p(progrec)"
WANINGS = {"lasts": None, "wanes in years 5-10": (5, 10), "wanes in years 2-5": (2, 5)}


def main(folder: Path) -> None:
    trial = load_gbsg2().rename(columns={"horTh": "therapy"})
    # Despite its name, cens is 1 for a recurrence or a death.
    trial = trial.assign(years=trial["time"] / 365.25, event=trial["cens"], sex="female")

    def fit(tail: str = "damped", cure: str | None = None) -> iph.MatrixSplinePIFitter:
        options = {"formula": FORMULA, "unshrunk": ["therapy"], "cure": cure}
        return iph.MatrixSplinePIFitter(tail=tail).fit(trial, "years", "event", **options)

    models = {"Damped tail": fit(), "Weibull tail": fit(tail="weibull")}
    with warnings.catch_warnings(record=True, action="always") as caught:
        models["Cure model"] = fit(cure="therapy")
    for warning in caught:
        print(f"The cure model warns: {warning.message}\n")

    warnings.filterwarnings("ignore", "Follow-up shows no clear plateau")  # extrapolate repeats it.
    lifetime = {"horizon": 40, "population": load_danish_mortality(), "discount": 0.035}
    results = {
        (name, effect): iph.extrapolate(
            model, trial, "therapy", ["no", "yes"], waning=waning, **lifetime
        )
        for name, model in models.items()
        for effect, waning in WANINGS.items()
    }
    gains = pd.DataFrame({key: result.life_years.iloc[1, -3:] for key, result in results.items()})
    gains = gains.T.astype(float).rename_axis(["model", "the effect"])
    print("Discounted years free of recurrence that therapy adds, over forty years")
    print(gains.set_axis(["gain", "lower 95%", "upper 95%"], axis=1).round(2))

    draws = results["Damped tail", "wanes in years 5-10"].sample(10_000, random_state=0)
    over_one = (draws["yes"] - draws["no"] > 1).mean()
    print(f"\nWith the damped tail and late waning, {over_one:.0%} of the draws gain over a year.")

    figure = Figure(figsize=(13, 3.9), layout="constrained")
    for ax, name in zip(figure.subplots(1, 3), models, strict=True):
        results[name, "lasts"].plot(ax).set(title=name, ylabel="Free of recurrence (95% CI)")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "lifetime.png", dpi=130)
    print(f"The figure is in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
