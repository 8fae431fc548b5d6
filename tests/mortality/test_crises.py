"""Crises, level shifts and bad cells, put into a population whose true rates are known."""

import pickle

import numpy as np
import pandas as pd
import pytest

from lifelines_iph import ExtrapolationWarning, PhaseTypeForecaster
from lifelines_iph.inputs.life_tables.table_columns import TableColumns
from lifelines_iph.mortality.rate_surface import read_surface
from lifelines_iph.mortality.trend.crises import find_crises

PERIODS = range(1952, 2020, 5)


def raised(df, factors):
    return df.assign(deaths=df["deaths"] * df["year"].map(factors).fillna(1))


def fit(df, **settings):
    return PhaseTypeForecaster(1, **settings).fit(df)


@pytest.mark.parametrize(
    ("years", "factors", "crises", "shifts"),
    [
        (range(1990, 2020), {2005: 1.09, 2019: 1.06}, [], []),
        (range(1990, 2020), {y: 1.05 ** (y - 2012) for y in range(2013, 2020)}, [], []),
        (range(1990, 2020), {2005: 1.2, 2006: 1.25}, [2005, 2006], []),
        (range(1990, 2020), {1990: 2, 1991: 2}, [1990, 1991], []),
        (range(1990, 2020), dict.fromkeys(range(2010, 2020), 1.2), [], [2010]),
        (PERIODS, {1992: 3, 1997: 2}, [1992, 1997], []),
        (PERIODS, {2012: 1.5, 2017: 1.5}, [], [2012]),
        (PERIODS, {2017: 1.15}, [], []),
    ],
    ids=["winters", "slow", "pandemic", "first", "shift", "war", "ten years", "slow period"],
)
def test_only_a_sudden_and_brief_rise_is_a_crisis(makeham, years, factors, crises, shifts):
    df = raised(makeham.table(years=years, seed=0), factors)
    found = find_crises(read_surface(df, TableColumns(), "year", True), None)
    assert np.array(years)[found.is_crisis].tolist() == crises
    assert np.array(years)[found.is_level_shift].tolist() == shifts


def test_the_paths_allow_for_a_last_crisis_both_to_end_and_to_go_on(makeham):
    with pytest.warns(ExtrapolationWarning, match="ends inside a crisis, in 2019"):
        model = fit(raised(makeham.table(seed=1), {2019: 1.2}))
    row = {"age": 75, "year": 2020}
    calm = makeham.rate(**row)
    estimate, lower, upper = pickle.loads(pickle.dumps(model)).predict_interval(row).iloc[0]
    assert 0.9 * calm < lower < calm < 1.2 * calm < upper
    assert estimate == pytest.approx(calm, rel=0.03)
    paths = model.simulate(2020, 4000, random_state=0)[:, 0, 75 - 40]
    np.testing.assert_allclose(np.quantile(paths, [0.025, 0.975]), [lower, upper], rtol=0.02)
    from_table = model.predict_interval(row, "mx").iloc[0]
    np.testing.assert_allclose(from_table, [estimate, lower, upper], rtol=1e-6)


def test_named_years_replace_the_detected_ones(makeham):
    df = raised(makeham.table(seed=2), {2018: 1.2, 2019: 1.2})
    model = fit(df, crisis_years=[2001, 2030])
    assert model.crisis_years_ == [2001]
    soon = {"age": 75, "year": 2022}
    assert model.predict_rate(soon)[0] == pytest.approx(1.2 * makeham.rate(**soon), rel=0.05)
    assert fit(makeham.table(years=PERIODS), crisis_years=[1994]).crisis_years_ == [1992]
    with pytest.raises(ValueError, match="list of calendar years"):
        PhaseTypeForecaster(crisis_years=["1918"])
    with pytest.raises(ValueError, match="calm years"):
        fit(df, crisis_years=range(1990, 2019))


def test_a_catastrophe_does_not_blur_rates_without_counts(makeham):
    df = makeham.table(years=PERIODS)[["year", "age"]]
    df["mx"] = makeham.rate(**df) * np.exp(-0.02 * (df["year"] - 2000).clip(0))
    model = fit(df.assign(mx=df["mx"] + 0.06 * (df["year"] == 1992)))
    last = df[df["year"] == 2017]
    np.testing.assert_allclose(model.predict_rate(last), last["mx"], rtol=0.03)


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_centenarians_and_misprints_do_not_steer_a_forecast(makeham):
    df = makeham.table(range(60, 111), exposure=1e4, seed=3)
    later = pd.DataFrame({"age": range(60, 101, 5), "year": 2050})
    expected = fit(df[df["age"] <= 100]).predict_rate(later)
    rising = np.exp(0.004 * (df["age"] - 100).clip(0) * (df["year"] - 2019))
    model = fit(df.assign(deaths=df["deaths"] * rising))
    np.testing.assert_allclose(model.predict_rate(later), expected, rtol=1e-6)
    oldest = {"age": 108, "year": 2015}
    truth = makeham.rate(**oldest) * np.exp(0.004 * 8 * -4)
    assert model.predict_rate(oldest)[0] == pytest.approx(truth, rel=0.1)

    misprint = np.where((df["age"] == 95) & (df["year"] == 2019), 3, 1)
    model = fit(df.assign(deaths=df["deaths"] * misprint))
    np.testing.assert_allclose(model.predict_rate(later), expected, rtol=0.02)


def pooled(df, beyond=0):
    """Sum yearly tables into five-year periods, whose labels end ``beyond`` their last year."""
    years = df.groupby(df["year"] // 5)["year"]
    labels = (
        years.transform("min").astype(str) + "-" + (years.transform("max") + beyond).astype(str)
    )
    return df.groupby([labels, "age"])[["deaths", "exposure"]].sum().reset_index()


def crises_in(df, named=None):
    data = read_surface(df, TableColumns(), "year", True)
    found = find_crises(data, None if named is None else np.array(named, float))
    return data.grid.years[found.is_crisis].tolist()


def test_a_named_year_marks_the_period_that_holds_it(makeham):
    df = makeham.table(years=range(1980, 2022))
    assert crises_in(pooled(df, beyond=1), [1995, 2004]) == [1997.5, 2002.5]
    assert crises_in(pooled(df), [2019]) == [2017]
    assert crises_in(pooled(df), [2020]) == [2020.5]
    assert crises_in(pooled(df[df["year"] < 2020], beyond=1), [2020, 2021]) == []
    apart = df[df["year"] % 5 == 4]
    assert crises_in(apart, [2020, 2021]) == []
    assert crises_in(apart.assign(year_end=apart["year"]), [2009, 2018]) == [2009]
    middles = df[df["year"] % 5 == 2]
    assert crises_in(middles.assign(year_end=middles["year"] + 2), [2019, 2020]) == [2017]


def test_a_pandemic_is_found_in_a_short_last_period_and_after_missing_years(makeham):
    calm = makeham.table(years=range(1980, 2022), seed=4)
    df = raised(calm, {2020: 1.22, 2021: 1.22})
    assert crises_in(pooled(df)) == [2020.5]
    assert crises_in(df[~df["year"].isin([2018, 2019])]) == [2020, 2021]
    assert crises_in(pooled(calm)) == []
    assert crises_in(calm[~calm["year"].isin([2018, 2019])]) == []


def test_a_crisis_dated_between_two_years_is_fitted_in_full(makeham):
    df = raised(makeham.table(years=range(1980, 2022)), {2020: 1.22, 2021: 1.22})
    with pytest.warns(ExtrapolationWarning, match="ends inside a crisis"):
        model = fit(pooled(df), crisis_years=[2020, 2021])
    rows = pd.DataFrame({"age": 75, "year": [2020.5, 2023]})
    np.testing.assert_allclose(
        model.predict_rate(rows), [1.22, 1] * makeham.rate(**rows), rtol=0.02
    )
