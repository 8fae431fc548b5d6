"""Labels from the data are drawn as written. matplotlib says what it takes for mathematics."""

import pytest
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

from lifelines_iph import (
    CompetingRisksFitter,
    MatrixGompertzPIFitter,
    MatrixWeibullFitter,
    MatrixWeibullPIFitter,
    plot_hazard_ratio,
    plot_mortality,
    plot_mortality_residuals,
    plot_phase_effects,
    plot_standardized_survival,
)
from lifelines_iph.datasets import load_danish_mortality

LABEL = "$0-$20k"


def assert_as_written(ax):
    ax.figure.canvas.draw()
    texts = [text.get_text() for text in ax.figure.findobj(Text)]
    assert any(LABEL in text.replace(r"\$", "$") for text in texts)
    assert [text for text in texts if is_math_text(text)] == []


@pytest.fixture(scope="module")
def model(trial):
    df = trial.rename(columns={"trt": LABEL})
    return MatrixWeibullPIFitter(n_starts=4).fit(
        df, "time", "status", formula="karno", exit_formula=f"`{LABEL}`"
    )


@pytest.mark.parametrize(
    "plot",
    [
        plot_phase_effects,
        lambda m: m.plot(),
        lambda m: m.plot_partial_effects_on_outcome(LABEL, [1, 2]),
    ],
)
def test_a_covariate(model, plot):
    assert_as_written(plot(model))


@pytest.mark.parametrize("name", ["plot_survival_function", "plot_hazard", "plot_density"])
def test_the_label_of_a_univariate_fitter(trial, name):
    model = MatrixWeibullFitter(1).fit(trial["time"], trial["status"], label=LABEL)
    assert_as_written(getattr(model, name)())


def legend(ax):
    """The entries of the legend. The axes are then cleared for the next plot."""
    entries = [text.get_text() for text in ax.get_legend().get_texts()]
    ax.clear()
    return entries


def test_a_leading_underscore_keeps_its_entry_in_the_legend(trial):
    df = trial[["time", "status"]].assign(_arm=trial["trt"])
    model = MatrixWeibullPIFitter(1).fit(df, "time", "status")
    assert legend(plot_standardized_survival(model, df, "_arm", [1, 2])) == ["_arm=1", "_arm=2"]
    assert legend(model.plot_partial_effects_on_outcome("_arm", [2])) == ["_arm=2", "baseline"]
    assert legend(plot_hazard_ratio(model, df[:1], df[-1:], label="_a")) == ["_a"]

    alone = MatrixWeibullFitter(1).fit(df["time"], df["status"], label="_a")
    for plot in ("plot_survival_function", "plot_hazard", "plot_cumulative_density"):
        assert legend(getattr(alone, plot)()) == ["_a"]
    assert legend(alone.plot_density(label="_b")) == ["_b"]

    df["status"] = (df["status"] * (1 + df.index % 2)).map({0: "none", 1: "_x", 2: "_y"})
    causes = CompetingRisksFitter(model).fit(df, "time", "status", censored="none")
    assert legend(causes.plot(df[:1])) == ["_y", "_x"]


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_a_population_with_a_leading_underscore():
    table = load_danish_mortality().query("year == 2010 and 40 <= age < 90")
    table = table.rename(columns={"sex": "_sex"})
    model = MatrixGompertzPIFitter(1).fit_life_table(table, formula="_sex")
    for plot in (plot_mortality, plot_mortality_residuals):
        assert {"_sex = female", "_sex = male"} <= set(legend(plot(model, table)))
