import numpy as np
import pandas as pd
import pytest

from lifelines_iph import LeeCarter, PhaseTypeForecaster, plot_forecast
from lifelines_iph.datasets import load_danish_mortality

WOMEN = load_danish_mortality().query("sex == 'female' and age >= 60 and year >= 1995")
PAST = WOMEN[WOMEN["year"] <= 2005]


@pytest.fixture(scope="module", params=[LeeCarter(), PhaseTypeForecaster(2)], ids=["LC", "PT"])
def model(request):
    return request.param.fit(PAST)


def test_the_fan_is_the_interval_and_the_points_are_the_data(model):
    ax = plot_forecast(model, WOMEN, ages=[70, 90], until=2015, levels=0.8)
    line, points = ax.lines[2:4]
    rows = pd.DataFrame({"age": 90, "year": range(1995, 2016)})
    interval = model.predict_interval(rows, alpha=0.2)
    np.testing.assert_allclose(line.get_xydata(), np.c_[rows["year"], interval["estimate"]])
    np.testing.assert_allclose(points.get_xydata(), WOMEN.query("age == 90")[["year", "rate"]])
    year, value = ax.collections[1].get_paths()[0].vertices.T
    assert year.min() == 2005
    np.testing.assert_allclose(np.unique(value[year == 2015]), interval.iloc[-1, 1:])
    assert ax.get_yscale() == "log"
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["Observed", "80% interval"]
    assert [text.get_text() for text in ax.texts] == ["Age 70", "Age 90"]


def test_observed_life_expectancy_needs_every_older_band(model):
    df = WOMEN[(WOMEN["year"] != 2000) | (WOMEN["age"] != 70)]
    ax = plot_forecast(model, df, "ex", ages=[65, 80], until=2008)
    at_65, at_80 = (pd.Series(*line.get_data()[::-1]) for line in ax.lines[1:4:2])
    assert at_65.index[at_65.isna()].tolist() == [2000]
    cells = WOMEN.query("year == 2000 and age >= 80")
    alive = np.exp(-np.append(0, np.cumsum(cells["rate"] * cells["width"])))
    assert at_80[2000] == pytest.approx(np.sum(-np.diff(alive) / cells["rate"]))


def test_a_cohort_has_a_fan_throughout_and_no_points(model):
    ax = plot_forecast(model, WOMEN, "annuity_due", ages=90, until=2007, cohort=True, interest=0.03)
    assert [line.get_marker() for line in ax.lines] == ["None", "None"]
    assert ax.collections[0].get_paths()[0].vertices[:, 0].min() == 1995


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": 2000}, "after the last fitted"),
        ({"levels": 95}, "between 0 and 1"),
        ({"ages": 30}, "unknown age"),
        ({"ages": []}, "at least one age"),
        ({"df": load_danish_mortality()}, "one population"),
    ],
)
def test_bad_arguments(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot_forecast(model, **{"until": 2006} | arguments)


def test_the_default_age_is_a_fitted_one():
    assert plot_forecast(LeeCarter().fit(PAST[PAST["age"] >= 90])).texts[0].get_text() == "Age 90"


def test_only_a_forecaster_has_a_fan():
    with pytest.raises(TypeError, match="not a DataFrame"):
        plot_forecast(WOMEN)
