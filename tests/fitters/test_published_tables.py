"""Fits to tables without person-years, and the check of a fit against its own table.

The expected values come from the closed form of the Gompertz–Makeham law, or from plain sums.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import exp1

from lifelines_iph import DataWarning, MatrixGompertzPIFitter, MisfitWarning
from tests.makeham import ABRIDGED, Makeham

LAW = Makeham()


def fit(df, n_phases=1, **arguments):
    return MatrixGompertzPIFitter(n_phases, n_starts=6).fit_life_table(df, **arguments)


def test_a_misfit_is_shown_and_its_remedy_works(capsys):
    knots = [0, 1, 10, 19, 45, 65, 75, 90, 100]
    values = [4e-3, 2.5e-4, 7e-5, 4.5e-4, 2.2e-3, 0.0125, 0.031, 0.165, 0.4]
    qx = np.exp(np.interp(np.arange(101), knots, np.log(values)))
    own = np.cumprod(1 - np.append(qx, np.full(25, 0.45))).sum() + 0.5
    df = pd.DataFrame({"age": range(101), "qx": qx})
    with pytest.warns(MisfitWarning, match='loss="poisson" and n_phases=6'):
        model = fit(df, 2)
    pickle.loads(pickle.dumps(model)).print_summary()
    shown = capsys.readouterr().out.split("(the table's own: ")[1][:5]
    assert float(shown) == pytest.approx(own, abs=0.04)
    assert fit(df, 6, loss="poisson").life_table()["ex"][0] == pytest.approx(own, abs=0.05)


@pytest.mark.parametrize("column", ["qx", "lx", "mx"])
def test_poisson_without_counts_has_no_sample_size(column):
    df = LAW.table()[["age", "width", column]]
    model = fit(df, loss="poisson")
    assert model.life_table()["ex"][65] == pytest.approx(LAW.expectancy(65), abs=0.01)
    assert np.isnan(model.AIC_)
    own = model._fitted.data.expectancies[0][1]
    assert own.observed == pytest.approx(LAW.expectancy(65), abs=0.02)


def test_poisson_on_rates_has_the_estimates_and_errors_of_overdispersed_counts():
    """The counts are those of the rates' own life table, whose hazard is constant by year."""
    ages = np.arange(40, 100)
    rates = 2e-5 * np.exp(0.1 * ages + np.random.default_rng(0).normal(0, 0.05, ages.size))
    deaths = 1e9 * np.exp(rates - rates.cumsum()) * -np.expm1(-rates)
    df = pd.DataFrame({"age": ages, "width": 1, "mx": rates})
    counted = MatrixGompertzPIFitter(1)
    counted.fit_life_table(df.assign(deaths=deaths, exposure=deaths / rates), loss="poisson")
    model = fit(df, loss="poisson")
    np.testing.assert_allclose(model.params_, counted.params_, rtol=1e-4)
    np.testing.assert_allclose(model.standard_errors_, counted.standard_errors_, rtol=1e-2)


@pytest.mark.parametrize("ages", [np.arange(60, 106), ABRIDGED[10:]], ids=["single", "abridged"])
def test_initial_exposure_gives_the_true_life_expectancy(ages):
    df = LAW.table(ages)[["age", "width", "deaths", "lx"]]
    arguments = {"initial_exposure_col": "lx", "loss": "poisson"}
    model = fit(df, **arguments)
    assert model.life_table()["ex"][85] == pytest.approx(LAW.expectancy(85), rel=0.004)
    with pytest.raises(ValueError, match="above the initial exposure"):
        fit(df.assign(lx=df["lx"] / 100), **arguments)
    with pytest.raises(ValueError, match="either exposure_col or initial_exposure_col"):
        fit(df, exposure_col="width", **arguments)


@pytest.mark.filterwarnings("ignore:Left out .* with no value")
@pytest.mark.parametrize("column", ["mx", "qx", "lx"])
@pytest.mark.parametrize("last", [85, 95])
def test_the_blank_rows_of_another_open_band_are_left_out(column, last):
    labels = [*(f"Y{age}" for age in range(60, 95)), "Y_GE85", "Y_GE95"]
    filled = [*(f"Y{age}" for age in range(60, last)), f"Y_GE{last}"]
    values = pd.Series(LAW.table(range(60, last + 1))[column].to_numpy(), filled, name=column)
    model = fit(values.reindex(labels).rename_axis("age").reset_index())
    assert np.exp(model.params_).tolist() == pytest.approx(
        np.exp(fit(values.rename_axis("age").reset_index()).params_).tolist()
    )


@pytest.mark.parametrize("stated", [{}, {"width": 5}], ids=["inferred", "stated"])
def test_initial_exposure_summed_over_ages_is_noticed_and_its_remedy_works(stated):
    ages = np.arange(60, 100)
    survivors = 1e6 * np.exp(-1e-4 * np.exp(0.1 * np.arange(60, 101)))
    single = pd.DataFrame({"deaths": -np.diff(survivors), "lives": survivors[:-1]})
    bands = single.groupby(pd.Index(ages // 5 * 5, name="age"))
    df = bands.sum().reset_index().assign(**stated)
    with pytest.warns(DataWarning, match="for one year each.*subtract half the deaths"):
        fit(df, initial_exposure_col="lives", loss="poisson")
    true = 10 * np.exp(1e-4 * np.exp(6.5)) * exp1(1e-4 * np.exp(6.5))
    mended = fit(df.assign(exposure=df["lives"] - df["deaths"] / 2), loss="poisson")
    entering = df.assign(lives=survivors[:-1:5])
    sound = fit(entering, initial_exposure_col="lives", loss="poisson")
    for model in (mended, sound):
        assert model.life_table()["ex"][65] == pytest.approx(true, abs=0.1)


def test_a_table_in_tens_of_years_is_compared_at_70_and_90():
    ages = np.arange(0, 111, 10)
    model = fit(LAW.table(ages, 10)[["age", "lx"]], loss="poisson")
    compared = model._fitted.data.expectancies[0]
    assert [each.age for each in compared] == [0, 70, 90]
    assert compared[1].observed == pytest.approx(LAW.expectancy(70), abs=0.1)
