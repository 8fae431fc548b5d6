"""Residuals against SciPy's Poisson law, their plots, and resampled tables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from lifelines_iph import (
    LeeCarter,
    MatrixGompertzPIFitter,
    plot_mortality,
    plot_mortality_residuals,
)
from lifelines_iph.mortality.phase_type_forecaster import PhaseTypeForecaster
from tests.makeham import Makeham


@pytest.fixture(scope="module")
def table():
    df = pd.concat(
        Makeham(level=2e-5 * 0.98**i).table(range(30, 91, 2)).assign(year=2000 + i)
        for i in range(8)
    )
    df["deaths"] = np.random.default_rng(0).poisson(df["deaths"] / 20)
    return df.assign(exposure=df["exposure"] / 20)[["year", "age", "width", "deaths", "exposure"]]


@pytest.fixture(scope="module")
def model(table):
    return MatrixGompertzPIFitter(1).fit_life_table(table, formula="year", loss="poisson")


def noisy(column):
    table = Makeham().table(range(40, 101, 2))
    hazard = table["mx"] * np.exp(np.random.default_rng(0).normal(0, 0.05, len(table)))
    table["mx"], table["qx"] = hazard, -np.expm1(-hazard * table["width"])
    table["lx"] = (1 - table["qx"]).cumprod().shift(fill_value=1)
    return table[["age", "width", column]]


def new_axes():
    return Figure().subplots()


def test_deviance_residuals_are_poissons(model, table):
    residuals = model.compute_residuals(table, "deviance")
    assert list(residuals) == [
        "year",
        "age",
        "deaths",
        "exposure",
        "width",
        "expected",
        "actual_over_expected",
        "deviance",
    ]
    assert residuals.index.equals(table.index)
    assert (residuals["deviance"] ** 2).sum() == pytest.approx(model.loss_)
    assert residuals["expected"].sum() == pytest.approx(table["deaths"].sum(), rel=1e-3)

    rows = table.head(3).assign(deaths=[0, 90, 5], exposure=[1e4, 1e4, 0])
    own, expected = model.compute_residuals(rows, "deviance"), 1e4 * model.predict_rate(rows)[:2]
    gain = stats.poisson.logpmf([0, 90], [0, 90]) - stats.poisson.logpmf([0, 90], expected)
    np.testing.assert_allclose(own["deviance"], [*np.sqrt(2 * gain) * [-1, 1], np.nan])
    np.testing.assert_allclose(own["actual_over_expected"], [0, 90 / expected[1], np.nan])
    with pytest.raises(ValueError, match='only kind="deviance"'):
        model.compute_residuals(table, "martingale")


@pytest.mark.parametrize("column", ["mx", "qx", "lx"])
def test_without_counts_the_residual_is_the_log_error(column):
    model = MatrixGompertzPIFitter(1).fit_life_table(table := noisy(column))
    residuals = model.compute_residuals(table, "deviance")["deviance"]
    assert (residuals**2).sum() == pytest.approx(model.loss_, rel=1e-5)
    assert residuals.isna().sum() == (column != "mx")
    drawn = plot_mortality_residuals(model, table, ax=new_axes()).lines[0]
    np.testing.assert_array_equal(drawn.get_ydata(), residuals)
    label = plot_mortality(model, table, ax=new_axes()).get_ylabel()
    assert ("Probability" in label) == (column != "mx")


@pytest.mark.parametrize("kind", ["deviance", "actual_over_expected"])
def test_many_groups_make_a_map(model, table, kind):
    mesh = plot_mortality_residuals(model, table, kind=kind, ax=new_axes()).collections[0]
    expected = model.compute_residuals(table, "deviance").pivot(index="age", columns="year")[kind]
    np.testing.assert_allclose(mesh.get_array(), expected)


@pytest.mark.parametrize("forecaster", [LeeCarter(), PhaseTypeForecaster(2)], ids=["LC", "PH"])
def test_a_forecaster_has_residuals_too(table, forecaster):
    model, rows = forecaster.fit(table), table.query("year == 2003")
    ax = plot_mortality_residuals(model, rows, kind="actual_over_expected", ax=new_axes())
    expected = rows["deaths"] / rows["exposure"] / model.predict_rate(rows)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)


@pytest.mark.parametrize("plot", [plot_mortality, plot_mortality_residuals])
@pytest.mark.parametrize("last", [2001, 2007])
def test_dollar_signs_stay_text(model, table, plot, last):
    """Read as mathematics, these would fail to draw."""
    rows = table[table["year"] <= last]
    rows = rows.assign(**{"$_$": "$" + rows["year"].astype(str) + "_^$"})
    figure = plot(model, rows, by="$_$", ax=new_axes()).figure
    figure.draw_without_rendering()
    texts = [text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text"))]
    assert any(r"\$2000_^\$" in text for text in texts)


def test_resampled_deaths_vary_as_poissons(model, table):
    random, expected = np.random.default_rng(0), model.predict_rate(table) * table["exposure"]
    draws = np.array([draw(model, table, random)["deaths"] for _ in range(30)])
    scores = (draws - expected.to_numpy()) / np.sqrt(expected.to_numpy())
    assert scores.mean() == pytest.approx(0, abs=0.05)
    assert scores.var() == pytest.approx(model._fitted.estimate.dispersion, rel=0.07)


@pytest.mark.parametrize("column", ["mx", "qx", "lx"])
def test_resampled_rates_keep_the_size_of_their_errors(column):
    model = MatrixGompertzPIFitter(1).fit_life_table(table := noisy(column).iloc[::-1])
    drawn = draw(model, table, np.random.default_rng(0))
    before, after = (model.compute_residuals(df, "deviance")["deviance"] for df in (table, drawn))
    np.testing.assert_allclose(after.abs(), before.abs(), rtol=0.1)
    assert 5 < (before * after < 0).sum() < 25


def test_another_table_is_told_from_the_fitted_one(model, table):
    fit = model._fitted
    assert fit.data.difference(fit, table.sample(frac=1, random_state=0)) is None
    assert fit.data.difference(fit, table.iloc[1:]).startswith("number of rows")
    assert fit.data.difference(fit, table.assign(deaths=table["deaths"] + 1)) == "rates"
    assert (
        fit.data.difference(fit, table.assign(year=4007 - table["year"])) == "covariates or rates"
    )


def draw(model, table, random):
    return model._fitted.data.resampler(model._fitted, table)(random).df
