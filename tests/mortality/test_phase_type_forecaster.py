import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from lifelines_iph import ExtrapolationWarning, LeeCarter, PhaseTypeForecaster
from lifelines_iph.datasets import load_danish_mortality
from lifelines_iph.mortality.trend.dynamics import Dynamics
from lifelines_iph.mortality.trend.kalman import run_filter, smooth

LATER = pd.DataFrame({"age": range(40, 101, 5), "year": 2035})


def fit(df, **arguments):
    return PhaseTypeForecaster(2).fit(df, **arguments)


def test_the_smoother_is_the_conditional_distribution_of_one_large_normal_vector():
    dynamics, n_years = Dynamics.for_bands(np.arange(5.0, 100, 10), np.ones(10)), 5
    random, size = np.random.default_rng(0), len(dynamics.transition)
    values = 0.005 * random.normal(size=(n_years, 10)) - 0.02 * np.arange(n_years)[:, None]
    weights = random.uniform(100, 1000, values.shape)
    weights[2], weights[4, 3] = 0, 0
    steps = run_filter(dynamics, values, weights, [dynamics.calm[:1]] * n_years)

    powers = [np.linalg.matrix_power(dynamics.transition, k) for k in range(n_years)]
    carried = np.block([[powers[t - s] * (t >= s) for s in range(n_years)] for t in range(n_years)])
    noises = [dynamics.noise_covariance] * 4
    prior = carried @ linalg.block_diag(dynamics.initial_covariance, *noises) @ carried.T
    seen = weights.ravel() > 0
    design = np.kron(np.eye(n_years), dynamics.basis @ dynamics.readout)[seen]
    noise = np.diag(1 / weights.ravel()[seen])
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + noise)
    np.testing.assert_allclose(
        smooth(dynamics, steps).ravel(), gain @ values.ravel()[seen], atol=1e-9
    )
    posterior = prior - gain @ design @ prior
    np.testing.assert_allclose(steps[-1].covariance, posterior[-size:, -size:], atol=1e-9)


@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_a_danish_forecast_beats_lee_carter_and_stays_plausible(sex):
    df = load_danish_mortality().query(f"sex == '{sex}' and deaths > 0")
    past, future = df[df["year"] <= 1997], df[df["year"] > 1997]
    model = PhaseTypeForecaster(4).fit(past)
    ours, theirs = (
        (np.log(m.predict_rate(future) / future["rate"]) ** 2).sum()
        for m in (model, LeeCarter().fit(past))
    )
    assert ours < 0.9 * theirs
    rises = np.diff(np.log(model.life_table(year=2067)["mx"].loc[30:]))
    assert rises.min() > 0
    assert np.abs(np.diff(rises[:65])).max() < 0.03


@pytest.mark.parametrize(
    "spoil",
    [
        lambda df: df.assign(rate=df["deaths"] / df["exposure"])[["age", "year", "rate"]],
        lambda df: df[df["year"] % 3 == 0],
        lambda df: df[~df["year"].between(2005, 2017)],
        lambda df: df[df["year"] >= 2010],
        lambda df: df.sample(frac=0.7, random_state=0),
    ],
    ids=["rates alone", "every third year", "a long gap", "ten years", "missing cells"],
)
def test_a_partial_table_still_finds_the_trend(makeham, spoil):
    model = fit(spoil(makeham.table(exposure=1e6, seed=0)))
    # Without the trend the rates would be 38% too high.
    np.testing.assert_allclose(model.predict_rate(LATER), makeham.rate(**LATER), rtol=0.1)
    assert model.crisis_years_ == []


@pytest.mark.parametrize("counts", [True, False])
def test_cells_without_deaths_leave_the_rates_unbiased(makeham, counts):
    df = makeham.table(range(20, 91), exposure=500.0, seed=1)
    young = df[df["age"] < 40]
    assert (young["deaths"] == 0).mean() > 0.6  # without them the rates would treble
    model = fit(df if counts else df.eval("rate = deaths / exposure")[["age", "year", "rate"]])
    expected = model.predict_rate(young) @ young["exposure"]
    assert expected == pytest.approx(young["deaths"].sum(), rel=0.08)


@pytest.mark.parametrize(
    ("years", "ages", "factor"),
    [([2019], (20, 45), 5), ([2019], (60, 100), 1.15), ([2017, 2018, 2019], (50, 100), 1.2)],
    ids=["war", "pandemic", "long pandemic"],
)
def test_a_crisis_at_the_end_does_not_set_the_trend(makeham, years, ages, factor):
    df = makeham.table(range(15, 101), seed=2)
    calm = fit(df[~df["year"].isin(years)])
    struck = df["year"].isin(years) & df["age"].between(*ages)
    with pytest.warns(ExtrapolationWarning, match="ends inside a crisis"):
        model = fit(df.assign(deaths=df["deaths"] * np.where(struck, factor, 1)))
    assert model.crisis_years_ == years
    np.testing.assert_allclose(model.predict_rate(LATER), calm.predict_rate(LATER), rtol=0.08)


def test_a_rise_that_lasts_becomes_the_level(makeham):
    df = makeham.table(seed=3)
    model = fit(df.assign(deaths=df["deaths"] * np.where(df["year"] >= 2003, 1.3, 1)))
    soon = LATER.assign(year=2020)
    np.testing.assert_allclose(model.predict_rate(soon), 1.3 * makeham.rate(**soon), rtol=0.07)


def test_a_rough_past_widens_the_intervals(makeham):
    df, row = makeham.table(), {"age": 70, "year": 2030}
    walk = np.cumsum(np.random.default_rng(0).normal(0, 0.05, 30))
    rough = df.assign(deaths=df["deaths"] * np.exp(walk[df["year"] - 1990]))
    calm, wide = (
        np.log(fit(t).predict_interval(row)).eval("upper - lower")[0] for t in (df, rough)
    )
    assert wide > 1.5 * calm


def test_any_band_can_be_asked_for(makeham):
    model = fit(makeham.abridged(np.arange(40, 86, 5)))
    table = model.life_table(year=2030)
    rows = pd.DataFrame({"age": [62, 60, 70, 105], "width": [1, 10, np.inf, 1], "year": 2030})
    sixties = table.loc[60:69].sum()
    expected = [
        table["mx"][62],
        sixties["dx"] / sixties["Lx"],
        1 / table["ex"][70],
        table["mx"][105],
    ]
    found = model.predict_interval(rows)
    np.testing.assert_allclose(found["estimate"], expected)
    np.testing.assert_allclose(found[:1], model.predict_interval(rows[:1], "mx"), rtol=0.002)
    with pytest.raises(ValueError, match="part of a year"):
        model.predict_rate(rows.assign(width=0.5))


def test_few_bands_get_few_phases_and_the_bar_is_shown(makeham, capsys):
    df = makeham.abridged(np.arange(60, 86, 5), range(2010, 2020))
    assert PhaseTypeForecaster().fit(df, show_progress=True).n_phases_ == 2
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda df: df[df["year"] > 2014], "at least 6 years, but the table has 5"),
        (lambda df: df.assign(year=df["year"] / 2), "whole years apart"),
        (lambda df: df.assign(year=df["year"] * 10_000 + 101), "span at most"),
        (lambda df: df.assign(age=df["age"] + 0.5), "whole years of age"),
        (lambda df: df[df["age"] < 42], "3 or more age bands"),
    ],
)
def test_a_bad_table_is_refused(makeham, spoil, message):
    with pytest.raises(ValueError, match=message):
        fit(spoil(makeham.table()))
