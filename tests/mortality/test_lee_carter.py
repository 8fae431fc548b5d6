import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from scipy.optimize import least_squares

from lifelines_iph.datasets import load_danish_mortality
from lifelines_iph.mortality.lee_carter import LeeCarter

# An exact Lee–Carter law, with b summing to 1 and k to 0, over unevenly spaced years.
A = pd.Series([-5.0, -4.5, -4.0, -3.0], index=[60, 61, 62, 63])
B = pd.Series([0.4, 0.3, 0.2, 0.1], index=A.index)
K = pd.Series([2.0, 1.5, 0.0, -0.5, -3.0], index=[2000, 2001, 2002, 2006, 2010])


def long_form(log_rates, ages=A.index, years=K.index):
    rates = pd.DataFrame(
        np.exp(log_rates), pd.Index(ages, name="age"), pd.Index(years, name="year")
    )
    return rates.stack().rename("rate").reset_index().assign(width=1.0)


@pytest.fixture
def exact():
    return long_form(A.to_numpy()[:, None] + np.outer(B, K))


@pytest.fixture(scope="module")
def women():
    return load_danish_mortality().query("sex == 'female'")


@pytest.mark.parametrize("absent", [[], [0, 7, 19]])
def test_an_exact_law_is_recovered(exact, absent):
    model = LeeCarter().fit(exact.drop(absent).sample(frac=1, random_state=0))
    for found, expected in ((model.a_, A), (model.b_, B), (model.k_, K)):
        pd.testing.assert_series_equal(found, expected, check_names=False, rtol=0, atol=1e-8)
    assert model.loss_ == pytest.approx(0, abs=1e-15)
    assert model.n_parameters_ == 4 + 3 + 4
    np.testing.assert_allclose(model.predict_rate(exact), exact["rate"], rtol=1e-8)


def test_a_full_table_leaves_the_other_singular_values_as_its_loss(women):
    # The Eckart–Young theorem.
    old = women.query("age >= 40")
    log_rates = np.log(old.pivot(index="age", columns="year", values="rate").to_numpy())
    singular = np.linalg.svd(log_rates - log_rates.mean(axis=1, keepdims=True), compute_uv=False)
    model = LeeCarter().fit(old)
    assert model.loss_ == pytest.approx((singular[1:] ** 2).sum(), rel=1e-12)
    np.testing.assert_allclose(model.a_, log_rates.mean(axis=1))


def test_empty_cells_give_the_least_squares_fit_of_a_general_optimiser(women):
    young = women.query("age <= 15 and year >= 1995")
    with pytest.warns(StatisticalWarning, match="cells with zero deaths"):
        model = LeeCarter().fit(young)
    seen = young.query("deaths > 0")
    age, year, target = seen["age"], seen["year"] - 1995, np.log(seen["rate"].to_numpy())
    start = np.r_[np.full(16, -8.0), np.full(16, 0.1), np.linspace(1, -1, 18)]
    best = least_squares(lambda p: p[age] + p[16 + age] * p[32 + year] - target, start, ftol=1e-13)
    assert model.loss_ == pytest.approx(2 * best.cost, rel=1e-8)
    np.testing.assert_allclose(np.log(model.predict_rate(seen)), target + best.fun, atol=1e-4)


def test_other_years_follow_the_random_walk(exact):
    model = LeeCarter().fit(exact)
    assert model.drift_ == pytest.approx(-0.5)  # from 2 to -3 in ten years
    rows = pd.DataFrame({"age": 61, "year": [2014, 2008, 1998]}, index=["c", "b", "b"])
    expected = pd.Series(np.exp(-4.5 + 0.3 * np.array([-5, -1.75, 3])), rows.index, name="rate")
    pd.testing.assert_series_equal(model.predict_rate(rows), expected)


def test_a_fit_that_runs_off_is_held_near_the_data():
    # From 2000 to 2001 the first age moves 100 times as far as the others. A perfect fit carries
    # that into 2002, where it is unobserved, and gives it a log rate of 94.
    log_rates = [[-6, -5, np.nan], [-4, -3.99, -3], [-3, -2.99, -2]]
    table = long_form(log_rates, [60, 61, 62], K.index[:3])
    with pytest.warns(StatisticalWarning, match="too sparse"):
        model = LeeCarter().fit(table)
    assert np.exp(-6) < model.predict_rate({"age": 60, "year": 2002}).item() < 10 * np.exp(-2)
    errors = np.log(model.predict_rate(table) / table["rate"])
    assert model.loss_ == pytest.approx((errors**2).sum())
    assert model.loss_ < 0.1  # against 0.5 if the first age were given no trend


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_ages_with_one_cell_or_none(exact):
    exact.loc[(exact["age"] == 63) | ((exact["age"] == 62) & (exact["year"] != 2001)), "rate"] = 0
    with pytest.warns(StatisticalWarning, match="9 cells with zero deaths"):
        model = LeeCarter().fit(exact)
    assert model.b_.to_dict() == pytest.approx({60: 4 / 7, 61: 3 / 7, 62: 0})
    with pytest.warns(StatisticalWarning, match="NaN in 5 rows"):
        rates = model.predict_rate(exact)
    np.testing.assert_array_equal(rates.isna(), exact["age"] == 63)
    np.testing.assert_allclose(rates[exact["age"] == 62], np.exp(-4 + 0.2 * 1.5))


def test_rates_that_never_change_are_forecast_as_they_are():
    model = LeeCarter().fit(long_form(np.outer(A, np.ones(5))))
    assert model.b_.sum() == 1
    assert model.predict_rate({"age": 60, "year": 2050}).item() == pytest.approx(np.exp(-5))


def test_columns_of_other_names_and_the_frame_is_left_alone(exact):
    table = pd.DataFrame({"x": exact["age"], "t": exact["year"], "D": 50 * exact["rate"], "E": 50})
    before = table.copy()
    model = LeeCarter().fit(table, "x", "D", "E", year_col="t")
    np.testing.assert_allclose(model.predict_rate(table), exact["rate"])
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.query("year == 2000"), "two or more years"),
        (lambda table: table.query("(year == 2010) == (age == 63)"), "shares an age with 2010"),
        (lambda table: table.drop(columns="year"), "no column 'year'"),
        (lambda table: pd.concat([table, table]), "one age in one year.*by age and year.$"),
        (lambda table: table.assign(width=[*[1] * 19, np.inf]), "ages 63 change width"),
        (lambda table: long_form(np.outer([1, -1, 1, -1], K) - 5), "cannot sum to 1"),
    ],
)
def test_a_bad_table_is_refused_and_the_earlier_fit_stays(exact, spoil, message):
    model = LeeCarter().fit(exact)
    with pytest.raises(ValueError, match=message):
        model.fit(spoil(exact))
    np.testing.assert_allclose(model.k_, K, atol=1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"age": 64, "year": 2000}, "unknown age.*age=64"),
        ({"age": 60, "year": 2000, "width": 5}, "not the fitted width"),
        ({"age": 60, "year": np.nan}, "missing values"),
        ({"age": 60, "year": -20000}, "too far away"),
    ],
)
def test_rows_that_cannot_be_predicted(exact, row, message):
    with pytest.raises(ValueError, match=message):
        LeeCarter().fit(exact).predict_rate(row)


def test_an_absurd_rate_comes_with_a_warning(exact):
    with pytest.warns(StatisticalWarning, match="above 12 per person-year in 1 row .*age=60"):
        LeeCarter().fit(exact).predict_rate(pd.DataFrame({"age": [60, 63], "year": 1950}))


def test_before_fitting(exact):
    model = pickle.loads(pickle.dumps(LeeCarter()))
    assert repr(model) == "<LeeCarter: not fitted>"
    assert not hasattr(model, "k_")
    with pytest.raises(ValueError, match="Call fit"):
        model.predict_rate(exact)


def test_a_pickle_holds_plain_state_and_a_newer_one_is_refused(exact):
    model = LeeCarter().fit(exact)
    saved = pickle.dumps(model)
    assert b"pandas" not in saved
    assert b"_Fit" not in saved
    assert b"TableColumns" not in saved
    assert pickle.loads(saved).predict_rate(exact).equals(model.predict_rate(exact))
    with pytest.raises(ValueError, match="newer lifelines-iph"):
        LeeCarter().__setstate__(model.__getstate__() | {"format_version": 99})
