"""Forecast Danish women's mortality, test the method on the past, and price a cohort's annuity.

Run as ``python examples/forecasting.py [OUTPUT_FOLDER]``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lifelines_iph import LeeCarter, PhaseTypeForecaster, plot_forecast
from lifelines_iph.datasets import load_danish_mortality

ORIGIN, RETIRING, INTEREST = 1997, {"age": 65, "year": 2015}, 0.03


def main(folder: Path) -> None:
    women = load_danish_mortality().query("sex == 'female'")
    backtest(women[women["age"] >= 50])

    model = PhaseTypeForecaster().fit(women)
    print(f"\nAn annuity of 1 a year from 65 in 2015, at {INTEREST:.0%}, with its 95% interval")
    for name, cohort in {"On the rates of 2015": False, "For the cohort of 1950": True}.items():
        price = model.predict_interval(RETIRING, "annuity_due", cohort=cohort, interest=INTEREST)
        print("{}: {:.2f} [{:.2f}, {:.2f}]".format(name, *price.iloc[0]))

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_forecast(model, women, ages=[90, 75, 60, 40], until=2050, ax=left)
    plot_forecast(model, women, "ex", ages=65, until=2050, ax=right)
    figure.suptitle("Danish women, fitted to 1974–2012")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "forecasting.png", dpi=130)
    print(f"\nThe figure is in {folder}.")


def backtest(table: pd.DataFrame) -> None:
    past, future = table[table["year"] <= ORIGIN], table[table["year"] > ORIGIN]
    print(f"Ages from 50, fitted up to {ORIGIN} and tested on the years after")
    for name, model in {"Phase-type": PhaseTypeForecaster(), "Lee–Carter": LeeCarter()}.items():
        forecast = model.fit(past).predict_interval(future, alpha=0.2)
        error = np.sqrt(np.mean(np.log(forecast["estimate"] / future["rate"]) ** 2))
        inside = future["rate"].between(forecast["lower"], forecast["upper"]).mean()
        print(
            f"{name}: the rates are off by {error:.1%}, and {inside:.0%} lie in their 80% interval"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
