"""What a table cannot say is warned of, and what it can say is not."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning

from lifelines_iph import MatrixGompertzPIFitter
from tests.makeham import Makeham

LAW = Makeham()
WHOLE_LIVES = {
    "life_table": lambda model: model.life_table(),
    "longer table": lambda model: model.life_table(ages=range(121)),
    "annuity": lambda model: model.life_table(ages=[30], interest=0.03),
    "expectation": lambda model: model.predict_expectation({}),
    "rmst": lambda model: model.predict_rmst({}, 90),
    "median": lambda model: model.predict_median({}),
    "survival": lambda model: model.predict_survival_function({}, times=[10, 110]),
    "hazard": lambda model: model.predict_hazard({}, times=[60], conditional_after=30),
    "rate": lambda model: model.predict_rate({"age": 80}),
    "sample": lambda model: model.sample({}),
    "law": lambda model: model.distribution(),
    "mean interval": lambda model: model.predict_interval({}, "expectation"),
    "median interval": lambda model: model.predict_interval({}, "median"),
    "curve interval": lambda model: model.predict_interval({}, "hazard", times=[80]),
    "ratio": lambda model: model.hazard_ratio({}, {}, times=[80]),
}


def fit_up_to(last, last_width=1):
    return MatrixGompertzPIFitter(1).fit_life_table(LAW.table(range(last + 1), last_width))


@pytest.fixture(scope="module")
def models():
    return {
        "young": fit_up_to(32),
        "old": fit_up_to(69),
        "whole": fit_up_to(100),
        "open": fit_up_to(70, np.inf),
    }


@pytest.mark.parametrize("result", WHOLE_LIVES.values(), ids=WHOLE_LIVES)
def test_a_result_that_rests_on_later_ages_warns_once(models, result):
    for name, last in (("young", 33), ("old", 70)):
        with pytest.warns(StatisticalWarning, match=f"ends at age {last}.*extrapolates") as said:
            result(models[name])
        assert [warning.filename for warning in said] == [__file__]
    result(models["whole"])
    result(models["open"])


def test_results_within_a_short_table_do_not_warn(models):
    model = models["young"]
    assert model.predict_rmst({}, 33).item() == pytest.approx(LAW.lived(0, 33))
    assert model.predict_survival_function({}).iloc[-1, 0] == pytest.approx(LAW.survival(32))
    assert model.predict_percentile({}, p=LAW.survival(30)).item() == pytest.approx(30)


def test_a_result_wholly_past_a_whole_table_warns(models):
    models["whole"].predict_expectation({}, conditional_after=100)
    with pytest.warns(StatisticalWarning, match="extrapolates past"):
        models["whole"].predict_expectation({}, conditional_after=110)


@pytest.mark.parametrize(("name", "first"), [("year", 0), ("P", 2000)])
def test_an_interval_for_a_future_year_says_what_it_leaves_out(name, first):
    years = [Makeham(level=2e-5 * 0.98**i).table().assign(**{name: first + i}) for i in range(4)]
    model = MatrixGompertzPIFitter(1).fit_life_table(pd.concat(years), formula=name)
    last, future = {name: first + 3}, {name: first + 4}
    model.predict_expectation(future)
    for interval in (
        lambda row: model.predict_interval(row, "expectation"),
        lambda row: model.hazard_ratio(last, row, times=[65]),
        lambda row: model.standardized_survival(years[0].head(1), name, [row[name]], [65]),
    ):
        interval(last)
        with pytest.warns(StatisticalWarning, match="leaves out the future's randomness"):
            interval(future)


def test_a_trend_over_ranges_of_years_warns_of_their_dates():
    table = pd.concat(
        Makeham(level=2e-5 * 0.8**i).table().assign(year=1980 + 10 * i, year_end=1989 + 10 * i)
        for i in range(3)
    )
    with pytest.warns(StatisticalWarning, match="year_end"):
        MatrixGompertzPIFitter(1).fit_life_table(table, formula="year")
    MatrixGompertzPIFitter(1).fit_life_table(table, formula="C(year)")
