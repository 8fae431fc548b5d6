"""Danish and US women in 1950–2000: the calendar year as a covariate, against Lee–Carter.

Run as ``python examples/by_year.py HMD_FOLDER [OUTPUT_FOLDER]``.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from hmd_studies import folder_parser, read_countries
from matplotlib.figure import Figure

from lifelines_iph import LeeCarter, MatrixGompertzPIFitter, compare_models, plot_mortality

COUNTRIES = {"DNK": "Danish women", "USA": "US women"}
YEARS = [1960, 1980, 2000]


def main(hmd: Path, folder: Path) -> None:
    table = read_countries(hmd, list(COUNTRIES), 1950, 2000)
    # A few Danish cells have no deaths, and so no log rate.
    table = table.query("sex == 'female' and deaths > 0")
    folder.mkdir(parents=True, exist_ok=True)
    for country, women in table.groupby("country"):
        print(f"{COUNTRIES[country]}, {len(women):,} cells")
        model = MatrixGompertzPIFitter(n_phases=12).fit_life_table(
            women, formula="year", ancillary=True, rate_at="midpoint"
        )
        models = {"Matrix-Gompertz": model, "Lee–Carter": LeeCarter().fit(women)}
        print(compare_models(models, women)[["n_parameters", "loss"]].round(2).to_string())
        describe(model)
        draw(models, women, COUNTRIES[country]).savefig(folder / f"by_year_{country}.png", dpi=150)
    print(
        "One factor for all rates cannot follow child mortality, which fell much the fastest.\n"
        "exit_formula gives each phase a trend of its own. For the future, see forecasting.py.\n"
    )
    print(f"The figures are in {folder}.")


def describe(model: MatrixGompertzPIFitter) -> None:
    beta, gamma = model.params_["beta_", "year"], model.params_["theta_", "year"]
    print(
        f"\nEach year changes every rate of moving on and of dying by {np.expm1(beta):+.2%},\n"
        f"and θ, the pace at which those rates grow with age, by {np.expm1(gamma):+.2%}."
    )
    log_theta = np.log(100) + model.params_["theta_", "Intercept"] + 1950 * gamma
    print(
        "In the paper's units, age / 100 and (year − 1950) / 1000: "
        f"β = {1000 * beta:.2f}, θ = ({log_theta:.2f}, {1000 * gamma:.2f})."
    )
    distributions = (f"{model.distribution({'year': year}).mean():.2f} in {year}" for year in YEARS)
    print(f"Life expectancy at birth: {', '.join(distributions)}.\n")


def draw(models: dict[str, object], women: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    for (name, model), ax in zip(models.items(), figure.subplots(1, 2, sharey=True), strict=True):
        plot_mortality(model, women[women["year"].isin(YEARS)], ax=ax).set_title(name)
        ax.label_outer()
    figure.suptitle(f"{title}, fitted to 1950–2000")
    return figure


if __name__ == "__main__":
    main(**vars(folder_parser(__doc__).parse_args()))
