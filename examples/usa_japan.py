"""Women in the USA and Japan in 2000–2010: one set of phases, with the country as a covariate.

Run as ``python examples/usa_japan.py HMD_FOLDER [OUTPUT_FOLDER]``.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from hmd_studies import folder_parser, pool_years, read_countries
from matplotlib.figure import Figure

from lifelines_iph import MatrixGompertzPIFitter, compare_models, plot_mortality

COUNTRIES = {"Japan": {"usa": 0}, "USA": {"usa": 1}}


def main(hmd: Path, folder: Path) -> None:
    women = pool_years(read_countries(hmd, ["JPN", "USA"], 2000, 2010)).query("sex == 'female'")
    women = women.replace({"country": {"JPN": "Japan"}})
    women["usa"] = (women["country"] == "USA").astype(int)
    gompertz, model = (
        MatrixGompertzPIFitter(n_phases).fit_life_table(
            women, formula="usa", ancillary=True, rate_at="midpoint"
        )
        for n_phases in (1, 12)
    )
    fits = compare_models({"Gompertz": gompertz, "Matrix-Gompertz": model}, women)
    print(fits[["n_parameters", "loss"]].round(3).to_string(), end="\n\n")
    print(model.summary.loc[["beta_", "theta_"], ["coef", "se(coef)"]].round(4).to_string())

    speed, slope = np.exp(model.params_.loc[[("beta_", "usa"), ("theta_", "usa")]])
    print(
        f"\nAgainst Japan, the USA has {speed:.2f} times every rate of moving on and of dying,\n"
        f"and {slope:.2f} times θ, the pace at which those rates grow with age."
    )
    for country, row in COUNTRIES.items():
        print(f"Life expectancy at birth, {country}: {model.distribution(row).mean():.2f} years")

    folder.mkdir(parents=True, exist_ok=True)
    draw(model, women).savefig(folder / "usa_japan.png", dpi=150)
    print(f"\nThe figure is in {folder}.")


def draw(model: MatrixGompertzPIFitter, women: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_mortality(model, women, by="country", ax=left).set_title("Women, 2000–2010")

    rates = women.assign(
        Observed=women["deaths"] / women["exposure"], Fitted=model.predict_rate(women)
    ).set_index(["country", women["age"] + 0.5])[["Observed", "Fitted"]]
    ratio = rates.loc["USA"] / rates.loc["Japan"]
    right.plot(ratio["Observed"], "ko", markersize=3, alpha=0.4, mew=0, label="Observed")
    right.plot(ratio["Fitted"], "k", label="Fitted")
    right.axhline(1, color="0.35", linestyle="--", linewidth=1)
    right.set(xlabel="Age", ylabel="Ratio of death rates", title="USA against Japan")
    right.legend(frameon=False, fontsize="small")
    return figure


if __name__ == "__main__":
    main(**vars(folder_parser(__doc__).parse_args()))
