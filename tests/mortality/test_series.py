"""The forms in which a series of life tables comes, and the checks of a fit against it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from lifelines_iph import (
    DataWarning,
    ExtrapolationWarning,
    LeeCarter,
    MisfitWarning,
    background_hazard,
)


@pytest.mark.parametrize("form", ["qx", "lx", "initial"])
def test_probabilities_survivors_and_lives_give_the_rates_of_the_counts(makeham, new, form):
    counts = makeham.abridged(np.arange(40, 101, 5), range(2010, 2020))
    alive = counts["deaths"][::-1].groupby(counts["year"]).cumsum()
    df = counts.assign(lx=alive, qx=counts["deaths"] / alive, initial=alive)
    names = ["year", "age", "width", form] + (["deaths"] if form == "initial" else [])
    arguments = {"initial_exposure_col": form} if form == "initial" else {}
    model = pickle.loads(pickle.dumps(new().fit(df[names], **arguments)))
    last = counts.query("year == 2019 and age < 95")
    np.testing.assert_allclose(model.predict_rate(last), last.eval("deaths / exposure"), rtol=0.01)


def test_periods_are_dated_at_their_middles_even_if_the_last_is_short(makeham, new):
    labels = {year: f"{year - 2}-{year + 2}" for year in range(1982, 2013, 5)}
    labels[2016.5] = "2015–18"
    df = makeham.table(range(40, 101, 2), list(labels)).assign(width=1)
    model = new().fit(df.assign(year=df["year"].map(labels)))
    last = df[df["year"] == 2016.5]
    found = model.predict_rate(last.assign(year="2015-2018"))
    np.testing.assert_allclose(found, makeham.rate(last["age"], 2016.5), rtol=0.005)
    with pytest.raises(ValueError, match="not a year"):
        new().fit(df.assign(year=df["year"].map(labels | {1982: "total"})))


def test_poisson_lee_carter_reaches_the_maximum_that_scipy_finds(makeham):
    df = makeham.table(range(40, 90, 10), range(1990, 2020, 5), exposure=1500.0, seed=0)
    assert (df["deaths"] == 0).any()
    deaths = df["deaths"].to_numpy().reshape(6, 5)

    def deviance(x):
        return 2 * special.kl_div(deaths, 1500 * np.exp(x[:5] + np.outer(x[10:], x[5:10]))).sum()

    start = np.r_[np.log(deaths.mean(axis=0) / 1500), np.ones(5), np.linspace(0.2, -0.2, 6)]
    model = LeeCarter(loss="poisson").fit(df)
    assert model.loss_ == pytest.approx(optimize.minimize(deviance, start).fun, rel=1e-6)
    assert pickle.loads(pickle.dumps(model)).loss == "poisson"
    with pytest.raises(ValueError, match="loss must be"):
        LeeCarter(loss="normal")


@pytest.mark.filterwarnings("ignore:The table is too sparse")
@pytest.mark.parametrize("columns", [["deaths", "exposure"], ["mx"]])
def test_least_squares_warns_of_a_small_population_and_poisson_fits_it(makeham, columns):
    df = makeham.table(range(101), exposure=200.0, seed=1).eval("mx = deaths / exposure")
    df = df[["year", "age", *columns]]
    with pytest.warns(DataWarning, match="zero deaths"), pytest.warns(MisfitWarning, match="bias"):
        LeeCarter().fit(df)
    truth = np.exp(-np.cumsum(makeham.rate(np.arange(130), 2005))).sum() + 0.5
    table = LeeCarter(loss="poisson").fit(df).life_table(year=2005)
    assert table["ex"][0] == pytest.approx(truth, abs=1.5)


def test_a_last_year_that_is_missed_gets_a_warning(makeham):
    df = makeham.table(exposure=1e6)
    turn = np.where(df["age"] >= 65, np.exp(-0.05 * (df["year"] - 2012).clip(0)), 1)
    early = np.where(df["age"] < 65, np.exp(-0.1 * (df["year"] - 2005).clip(upper=0)), 1)
    with pytest.warns(MisfitWarning, match="In 2019, the last year, the fitted life expectancy"):
        LeeCarter().fit(df.assign(deaths=df["deaths"] * turn * early))


def test_a_background_comes_from_tables_five_years_apart():
    table = pd.DataFrame(
        {"year": [2000, 2005, 2010], "age": 70, "width": 1, "mx": [0.03, 0.02, 0.01]}
    )
    found = background_hazard(table, 70.5, [2000.5, 2002.7, 2005, 2009.9])
    np.testing.assert_allclose(found, [0.03, 0.026, 0.02, 0.012])
    with pytest.warns(ExtrapolationWarning, match="The last table, of 2010"):
        assert background_hazard(table, 70, 2014)[0] == 0.01
    with pytest.raises(ValueError, match="outside the table"):
        background_hazard(table, 70, 2015)
    periods = table.assign(year=["2000-2005", "2005-2010", "2010-2015"])
    assert background_hazard(periods, 70, [2004.9, 2005, 2014]).tolist() == [0.03, 0.02, 0.01]
