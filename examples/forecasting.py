"""Fit 1950–2000 and forecast 2001–2019: proportional, per-phase and Lee–Carter models.

Run as ``python examples/forecasting.py HMD_FOLDER [OUTPUT_FOLDER] [--countries USA DNK]``.
Each country and sex takes about half a minute of one core.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from hmd_studies import folder_parser, read_countries
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from lifelines_iph import (
    LeeCarter,
    MatrixGompertzPIFitter,
    compare_models,
    plot_mortality,
    plot_phase_effects,
)

Models = dict[str, MatrixGompertzPIFitter | LeeCarter]

FIRST, LAST_FITTED, LAST = 1950, 2000, 2019
FIT, FORECAST = f"{FIRST}–{LAST_FITTED}", f"{LAST_FITTED + 1}–{LAST}"
SEXES = ["female", "male"]
AGE_COLOURS = {0: "k", 10: "#009E73", 40: "#CC79A7", 60: "#B87A00", 80: "#5D3A9B"}


def main(hmd: Path, folder: Path, countries: list[str] | None) -> None:
    found = sorted(path.name.split(".")[0] for path in hmd.glob("*.Deaths_1x1.txt"))
    # With no file in the folder, asking for the USA's says where to get them.
    table = read_countries(hmd, countries or found or ["USA"], FIRST, LAST)
    # A cell with no deaths has no log rate, to fit or to score.
    table = table[table["sex"].isin(SEXES) & (table["deaths"] > 0)]
    populations = dict(list(table.groupby(["country", "sex"])))
    fits = Parallel(n_jobs=-1)(delayed(fit_models)(cells) for cells in populations.values())
    models = dict(zip(populations, fits, strict=True))

    scores = pd.DataFrame({key: score(models[key], populations[key]) for key in populations}).T
    print(
        "Sums of squared errors of the log rates, ages 0–100. The parameters include the variance."
    )
    print(
        scores.round(1).astype(dict.fromkeys(scores[["parameters"]], int)).to_string(), end="\n\n"
    )
    errors = scores[FORECAST]
    for rival in ("Proportional", "Lee–Carter"):
        ratio = errors["Per-phase"] / errors[rival]
        print(
            f"Per-phase against {rival}: the better forecast in {(ratio < 1).sum()} of "
            f"{len(ratio)}, with at most {ratio.max():.2f} times the error."
        )

    shown = ("USA", "female") if ("USA", "female") in models else next(iter(models))
    title = f"{shown[0]} {shown[1]}s, fitted to {FIT}"
    folder.mkdir(parents=True, exist_ok=True)
    draw(models[shown], populations[shown], title).savefig(folder / "forecasting.png", dpi=150)
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    plot_phase_effects(models[shown]["Per-phase"], ax=figure.subplots()).set_title(title)
    figure.savefig(folder / "forecasting_phase_effects.png", dpi=150)
    print(f"\nThe figures are in {folder}.")


def fit_models(cells: pd.DataFrame) -> Models:
    past = cells[cells["year"] <= LAST_FITTED]
    shared = {"formula": "year", "ancillary": "year", "rate_at": "midpoint"}
    return {
        "Proportional": MatrixGompertzPIFitter(10).fit_life_table(past, **shared),
        "Per-phase": MatrixGompertzPIFitter(10).fit_life_table(past, exit_formula="year", **shared),
        "Lee–Carter": LeeCarter().fit(past),
    }


def score(models: Models, cells: pd.DataFrame) -> pd.Series:
    rates = pd.DataFrame({name: model.predict_rate(cells) for name, model in models.items()})
    errors = np.log(rates.div(cells["rate"], axis="index")) ** 2
    past = cells["year"] <= LAST_FITTED
    counts = compare_models(models, cells[past])["n_parameters"]
    return pd.concat({FIT: errors[past].sum(), FORECAST: errors[~past].sum(), "parameters": counts})


def draw(models: Models, cells: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    grid = figure.subplots(2, len(models), sharey="row")
    for (name, model), (top, bottom) in zip(models.items(), grid.T, strict=True):
        plot_mortality(model, cells[cells["year"].isin([FIRST, LAST])], ax=top).set_title(name)
        for age, colour in AGE_COLOURS.items():
            rows = cells[cells["age"] == age]
            rates = model.predict_rate(rows)
            bottom.semilogy(rows["year"], rows["rate"], "o", color=colour, ms=2.5, alpha=0.5, mew=0)
            bottom.semilogy(rows["year"], rates, color=colour, linewidth=1.2, label=f"Age {age}")
        bottom.axvspan(LAST_FITTED + 0.5, LAST + 0.5, color="0.92", zorder=0, label="Forecast")
        bottom.set(xlabel="Year", ylabel="Deaths per person-year")
        bottom.yaxis.set_major_formatter("{x:g}")
    for ax in grid[:, 1:].flat:
        ax.set_ylabel("")
    keys = grid[1, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(title)
    return figure


if __name__ == "__main__":
    parser = folder_parser(__doc__)
    parser.add_argument("--countries", nargs="+", metavar="CODE", help="default: all in the folder")
    main(**vars(parser.parse_args()))
