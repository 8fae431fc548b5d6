"""Danish women in 2000–2019: one law for the whole lifespan, and its phases as stages of ageing.

Run as ``python examples/denmark.py HMD_FOLDER [OUTPUT_FOLDER]``. It takes a minute or two,
mostly for the paper's fifteen generalized Coxian phases.
"""

from pathlib import Path

import pandas as pd
from hmd_studies import folder_parser, pool_years, read_countries
from matplotlib.figure import Figure

from lifelines_iph import MatrixGompertzPIFitter, plot_mortality, plot_phases


def main(hmd: Path, folder: Path) -> None:
    women = pool_years(read_countries(hmd, ["DNK"], 2000, 2019)).query("sex == 'female'")
    gompertz, coxian, generalized = (
        MatrixGompertzPIFitter(n_phases, structure).fit_life_table(women, rate_at="midpoint")
        for n_phases, structure in [(1, "coxian"), (10, "coxian"), (15, "generalized_coxian")]
    )
    models = {"Gompertz": gompertz, "Coxian": coxian, "Generalized Coxian": generalized}
    fits = pd.DataFrame([describe(model) for model in models.values()], index=list(models))
    print(fits.round(3).to_string())

    print("\nThe Coxian phases, which every life enters in order")
    phases = coxian.distribution().phase_table()
    print(phases.round(3).to_string())
    deadliest, last = phases["die_here"].idxmax(), phases.iloc[-1]
    print(
        f"\nMore lives end in phase {deadliest} than in any other, and {last['reach']:.1%} reach "
        "the last.\nThe expected times add up to the life expectancy, "
        f"{last['cumulative_time']:.2f} years.\nA very short phase is no stage of life: it only "
        "puts deaths at a certain age.\nThe same law can be written with other "
        "phases, so these are only one reading of it."
    )

    fitted, observed = coxian.distribution().cdf(1), women.eval("deaths / exposure").iloc[0]
    print(
        f"\nUnder this law {fitted:.2%} die in their first year, but the rate was {observed:.2%}:\n"
        "the paper's midpoint rates see only the hazard at six months.\n"
        "For a life table, keep the default band rates."
    )

    folder.mkdir(parents=True, exist_ok=True)
    draw_fits(gompertz, coxian, generalized, women).savefig(folder / "denmark.png", dpi=150)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    plot_phases(coxian, ax=figure.subplots()).set_title("Danish women, 2000–2019: Coxian phases")
    figure.savefig(folder / "denmark_phases.png", dpi=150)
    print(f"\nThe figures are in {folder}.")


def describe(model: MatrixGompertzPIFitter) -> dict[str, float]:
    law = model.distribution()
    return {
        "phases": model.n_phases,
        "squared log error": model.loss_,
        "θ per century": 100 * law.clock_parameters["theta"],  # the paper's β
        "life expectancy": law.mean(),
    }


def draw_fits(
    gompertz: MatrixGompertzPIFitter,
    coxian: MatrixGompertzPIFitter,
    generalized: MatrixGompertzPIFitter,
    women: pd.DataFrame,
) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    left.plot(women["age"] + 0.5, gompertz.predict_rate(women), "k--", lw=1, label="Gompertz")
    plot_mortality(generalized, women, ax=left)
    plot_mortality(coxian, women, phases=True, ax=right)
    # Both titles stand at one height, clear of the phases' numbers.
    left.set_title(f"Generalized Coxian, {generalized.n_phases} phases", y=1.12)
    right.set_title(f"Coxian, {coxian.n_phases} phases", y=1.12)
    right.set_ylabel("")
    figure.suptitle("Danish women, 2000–2019")
    return figure


if __name__ == "__main__":
    main(**vars(folder_parser(__doc__).parse_args()))
