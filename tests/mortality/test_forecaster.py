"""What both forecasters promise: tables, intervals and paths that agree with each other."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from scipy import stats

from lifelines_iph import LeeCarter
from lifelines_iph.datasets import load_danish_mortality

AGES = np.arange(50, 99)
RETIRING = {"age": 65, "year": 2015}


@pytest.mark.parametrize("when", [{"year": 1990}, {"year": 2040.5}, {"cohort": 1950}])
def test_a_table_has_the_predicted_rates_and_is_closed(model, when):
    table = model.life_table(**when, interest=0.03)
    rows = pd.DataFrame({"age": AGES, "year": when.get("year") or when["cohort"] + AGES})
    np.testing.assert_allclose(table["mx"][AGES], model.predict_rate(rows), rtol=1e-10)
    assert table["lx"].iloc[0] == pytest.approx(table["dx"].sum()) == 100_000
    assert (table["mx"].loc[99:].diff().iloc[1:] > 0).all() or "cohort" in when
    # The textbook identity A = 1 - d ä holds at every age only if the table outlasts everyone.
    np.testing.assert_allclose(table["assurance"], 1 - 0.03 / 1.03 * table["annuity_due"])


@pytest.mark.parametrize("years", [range(1990, 2020), range(2010, 2020)])
def test_rates_that_fall_by_two_per_cent_give_the_true_annuity(new, makeham, years):
    table = new().fit(makeham.table(years=years)).life_table(cohort=1955, interest=0.03)
    assert table["annuity_due"][65] == pytest.approx(makeham.annuity(65, 2020, 0.03), rel=0.002)


def test_an_abridged_table_gives_single_years_that_keep_its_bands(new, makeham):
    df = makeham.abridged(np.arange(40, 96, 5))
    model = new().fit(df)
    table = model.life_table(year=2030)
    ages = np.arange(42, 93)
    np.testing.assert_allclose(table["mx"][ages], makeham.rate(ages, 2030), rtol=0.03)
    pooled = table.groupby(np.minimum(table.index // 5 * 5, 95))[["dx", "Lx"]].sum()
    bands = model.predict_rate(df[df["year"] == 2000].assign(year=2030))
    np.testing.assert_allclose(pooled["dx"] / pooled["Lx"], bands, rtol=1e-6)
    interval = model.predict_interval(
        {"age": 65, "year": 2020}, "annuity_due", cohort=True, interest=0.03
    )
    assert interval["estimate"][0] == pytest.approx(makeham.annuity(65, 2020, 0.03), rel=0.005)


def test_intervals_are_quantiles_of_the_simulated_paths(model):
    paths = model.simulate(range(2015, 2049), 4000, random_state=1)
    found = model.predict_interval({"age": 80, "year": 2030}, alpha=0.2).to_numpy()[0]
    np.testing.assert_allclose(found, np.quantile(paths[:, 15, 30], [0.5, 0.1, 0.9]), rtol=0.015)

    # The survivors from 65 to 99, by hand along each path's diagonal.
    alive = np.exp(-paths[:, np.arange(34), 15 + np.arange(34)].cumsum(axis=1))
    annuity = 1 + alive @ 1.03 ** -np.arange(1.0, 35)
    table = model.life_table(cohort=1950, interest=0.03)
    annuity += alive[:, -1] * 1.03**-34 * (table["annuity_due"][99] - 1)
    found = model.predict_interval(RETIRING, "annuity_due", cohort=True, interest=0.03, alpha=0.2)
    np.testing.assert_allclose(found.iloc[0], np.quantile(annuity, [0.5, 0.1, 0.9]), atol=0.05)
    assert found["estimate"][0] == pytest.approx(table["annuity_due"][65], rel=1e-12)


@pytest.mark.parametrize("kind", ["rate", "mx", "qx", "lx", "dx", "Lx", "Tx", "ex", "assurance"])
def test_a_row_has_the_same_interval_in_any_frame(model, kind):
    df = pd.DataFrame({"age": [80, 65, 80], "year": [2016, 2014, 2014]}, index=[*"cac"])
    found = model.predict_interval(df, kind, interest=0.02)
    assert found.index.equals(df.index)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()
    np.testing.assert_allclose(found[2:], model.predict_interval(df[2:], kind, interest=0.02))
    table = model.life_table(year=2016, interest=0.02)
    assert found["estimate"].iloc[0] == pytest.approx(table["mx" if kind == "rate" else kind][80])
    assert model.predict_interval(df[:0], kind, interest=0.02).shape == (0, 3)


def test_intervals_widen_away_from_the_data_in_both_directions(model):
    found = model.predict_interval(
        pd.DataFrame({"age": 70, "year": [1950, 1970, 2000, 2020, 2040]})
    )
    assert np.sign(np.diff(found["upper"] / found["lower"])).tolist() == [-1, -1, 1, 1]


def test_a_path_does_not_depend_on_the_years_asked_for(model):
    paths = model.simulate([2030, 1960, 2013], 5, random_state=3)
    assert paths.shape == (5, 3, len(model.ages_))
    np.testing.assert_allclose(paths[:, 2:], model.simulate(2013, 5, random_state=3))
    assert not np.allclose(paths[:, 2:], model.simulate(2013, 5, random_state=4))


def test_lee_carter_has_the_prediction_interval_of_a_random_walk_with_drift(men):
    model, ahead = LeeCarter().fit(men), 25
    steps = np.diff(model.k_)
    spread = steps.std(ddof=1) * np.sqrt(ahead + ahead**2 / steps.size)
    half = stats.t.ppf(0.95, steps.size - 1) * spread * model.b_[70]
    found = model.predict_interval({"age": 70, "year": 2012 + ahead}, alpha=0.1).iloc[0]
    np.testing.assert_allclose(np.log(found / found["estimate"]), [0, -half, half], rtol=0.04)


def test_lee_carter_needs_three_years_for_an_interval(men):
    model = LeeCarter().fit(men[men["year"] > 2010])
    with pytest.raises(ValueError, match="three or more years"):
        model.predict_interval(RETIRING)


def test_a_saved_model_is_plain_data_and_gives_the_same_answers(model):
    saved = pickle.dumps(model)
    assert saved.count(b"lifelines_iph") == 1
    assert b"pandas" not in saved
    loaded = pickle.loads(saved)
    assert loaded.life_table(cohort=1950).equals(model.life_table(cohort=1950))
    assert loaded.predict_interval(RETIRING, "ex").equals(model.predict_interval(RETIRING, "ex"))
    with pytest.raises(ValueError, match="newer lifelines-iph"):
        loaded.__setstate__(model.__getstate__() | {"format_version": 99})


def test_age_labels_and_other_column_names(new, makeham):
    df = makeham.abridged(np.arange(40, 86, 5), range(2010, 2020))
    text = [f"{age}-{age + 4}" if age < 85 else "85+" for age in df["age"]]
    other = pd.DataFrame({"x": text, "t": df["year"], "D": df["deaths"], "E": df["exposure"]})
    model = new().fit(other, "x", "D", "E", year_col="t")
    np.testing.assert_allclose(model.predict_interval(other), new().fit(df).predict_interval(df))


def test_a_table_of_the_young_warns_that_it_is_mostly_extrapolated(new, makeham):
    model = new().fit(makeham.table(range(30, 60), range(2010, 2020)))
    with pytest.warns(StatisticalWarning, match="starts at age 59"):
        model.life_table(year=2020)


def test_several_populations_are_refused(new):
    with pytest.raises(ValueError, match="They differ in 'sex'"):
        new().fit(load_danish_mortality())


def test_before_fitting(new):
    with pytest.raises(ValueError, match="not fitted yet"):
        pickle.loads(pickle.dumps(new())).life_table(year=2020)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.life_table(), "either year"),
        (lambda m: m.life_table(year=2020, cohort=1950), "either year"),
        (lambda m: m.life_table(year=[2020, 2021]), "one calendar year"),
        (lambda m: m.life_table(cohort=65), "too far from the fitted years: 65"),
        (lambda m: m.life_table(year=np.nan), "too far"),
        (lambda m: m.life_table(year=2020, interest=3), "0.03 for 3%"),
        (lambda m: m.predict_interval(RETIRING, "e65"), "kind must be one of"),
        (lambda m: m.predict_interval(RETIRING, "annuity_due"), "needs interest"),
        (lambda m: m.predict_interval(RETIRING, "ex", cohort=1950), "True or False"),
        (lambda m: m.predict_interval(RETIRING, alpha=95), "alpha must be"),
        (lambda m: m.predict_interval({"age": 30, "year": 2020}), "unknown age"),
        (lambda m: m.predict_interval({"age": 65.5, "year": 2020}, "ex"), "unknown age"),
        (lambda m: m.predict_interval({"age": 65, "year": 20}), "too far"),
        (lambda m: m.simulate(20, 100), "calendar years within"),
        (lambda m: m.simulate(["2020"], 100), "as numbers"),
        (lambda m: m.simulate(range(10**10), 2), "Too many"),
        (lambda m: m.simulate(2020, 0), "n_paths must be"),
        (lambda m: m.simulate(range(2013, 2100), 10**6), "too large for memory"),
    ],
)
def test_bad_requests(model, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(model)
