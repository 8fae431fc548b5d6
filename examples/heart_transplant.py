"""The Stanford heart transplant study, where a patient's treatment begins when a heart is found.

Run as ``python examples/heart_transplant.py [OUTPUT_FOLDER]``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import CoxTimeVaryingFitter
from lifelines.datasets import load_stanford_heart_transplants
from matplotlib.figure import Figure

from lifelines_iph import MatrixSplinePIFitter


def main(folder: Path) -> None:
    heart = load_stanford_heart_transplants()
    model = MatrixSplinePIFitter()
    model.fit_time_varying(heart, "event", id_col="id", unshrunk=["transplant"])
    model.print_summary()

    cox = CoxTimeVaryingFitter().fit(heart, "event", "start", "stop", id_col="id")
    ratio, lower, upper = cox.summary.loc["transplant"].filter(like="exp(coef)")
    print(
        f"\nCox's hazard ratio of a transplant is {ratio:.2f} (95% CI {lower:.2f} to {upper:.2f})."
    )

    # Age is in years from 48, and year in years since the programme began.
    paths = pd.DataFrame(
        {
            "id": ["Never", "On day 30", "On day 30"],
            "start": [0, 0, 30],
            "stop": [1000, 30, 1000],
            "transplant": [0, 0, 1],
        }
    ).assign(age=0.0, year=3.5, surgery=0)
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = model.predict_survival_along(paths, np.linspace(0, 1000, 400)).plot(ax=figure.subplots())
    ax.set(xlabel="Days since acceptance", ylabel="Survival probability", ylim=(0, 1))
    ax.legend(title="Transplant", frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "heart_transplant.png", dpi=150)
    print(f"The figure is in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
