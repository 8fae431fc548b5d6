"""One law of mortality from birth to 99 and over, for Danish women in 2003–2012.

Run as ``python examples/danish_mortality.py [OUTPUT_FOLDER]``. The data come with the package.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from lifelines_iph import MatrixGompertzPIFitter, plot_mortality, plot_mortality_residuals
from lifelines_iph.datasets import load_danish_mortality


def main(folder: Path) -> None:
    women = load_danish_mortality().query("sex == 'female' and year >= 2003")
    table = women.groupby(["age", "width"], as_index=False)[["deaths", "exposure"]].sum()

    # The Poisson loss weighs each age by its deaths, which is what a life expectancy needs.
    model = MatrixGompertzPIFitter(n_phases=8).fit_life_table(table, loss="poisson")
    model.print_summary()

    print("\nThe abridged life table")
    life_table = model.life_table(ages=[0, 1, *range(10, 101, 10)])
    counts = dict.fromkeys(["lx", "dx", "Lx", "Tx"], "{:,.0f}".format)
    print(life_table.round({"mx": 5, "qx": 5, "ex": 2}).to_string(formatters=counts))

    law = model.distribution()
    print(f"\nLife expectancy at birth: {law.mean():.2f} years")
    print(f"Median age at death: {law.median():.2f} years")
    print(f"Chance at 65 of reaching 90: {law.residual(65).sf(25):.1%}")
    annuity = model.life_table(interest=0.03)["annuity_due"][65]
    print(f"Value at 65 of 1 a year for life, at 3% interest: {annuity:.2f}")

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax = plot_mortality(model, table, ax=figure.subplots())
    ax.set_title("Danish women, 2003–2012: matrix-Gompertz law with eight phases")
    last = (99, table["deaths"].iloc[-1] / table["exposure"].iloc[-1])
    ax.annotate("99 and over", last, (-8, 0), textcoords="offset points", ha="right", size="small")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "danish_mortality.png", dpi=150)

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    ax = plot_mortality_residuals(model, table, ax=figure.subplots())
    ax.set_title("Danish women, 2003–2012: residuals of the law with eight phases")
    figure.savefig(folder / "danish_residuals.png", dpi=150)
    print(f"\nThe figures are in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
