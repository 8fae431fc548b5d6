"""Competing risks, against closed forms, quadrature and lifelines' Aalen–Johansen estimate."""

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from scipy.integrate import quad

from lifelines_iph import CompetingRisksFitter, MatrixWeibullPIFitter, PhaseTypePIFitter
from lifelines_iph.datasets import load_pbc

PBC, FORMULA = load_pbc(), "age + sex + log(bili)"


@pytest.fixture(scope="module")
def model():
    return CompetingRisksFitter().fit(PBC, "time", "status", formula=FORMULA)


def steep_and_flat(n=400):
    """The first cause's hazard is infinite at 0, with a Weibull shape of 0.15."""
    random = np.random.default_rng(0)
    times = np.array([20 * random.weibull(0.15, n), random.weibull(3, n), random.uniform(0, 3, n)])
    cause = np.array(["relapse", "death", "0"])[times.argmin(axis=0)]
    return pd.DataFrame({"time": times.min(axis=0), "cause": cause, "x": random.normal(size=n)})


def test_exponential_causes_match_the_closed_form_and_its_delta_interval():
    model = CompetingRisksFitter(PhaseTypePIFitter(1)).fit(PBC, "time", "status", formula="1")
    counts = np.array([25, 161])

    def incidence(log_rates):
        rates = np.exp(log_rates)
        return np.log(-np.log1p(rates / rates.sum() * np.expm1(-2000 * rates.sum())))

    log_rates = np.log(counts / PBC.time.sum())
    slopes = [
        (incidence(log_rates + d) - incidence(log_rates - d)) / 2e-5 for d in 1e-5 * np.eye(2)
    ]
    margin = 1.959964 * np.sqrt(1 / counts @ np.square(slopes))
    expected = -np.expm1(-np.exp(incidence(log_rates) + np.outer([0, -1, 1], margin)))
    found = model.predict_cumulative_incidence({}, [2000])
    assert list(found) == ["subject", "time", "cause", "estimate", "lower", "upper"]
    assert_allclose(found.iloc[:, 3:].T, expected, rtol=1e-5)
    assert model.log_likelihood_ == pytest.approx(counts @ (log_rates - 1))


@pytest.mark.parametrize("fitter", [None, MatrixWeibullPIFitter(1)], ids=["spline", "weibull"])
@pytest.mark.parametrize("after", [0, 0.5])
@pytest.mark.filterwarnings("ignore:Follow-up ends")
def test_incidences_are_the_integrals_and_add_up_with_survival(fitter, after):
    df, times = steep_and_flat(), [1.5, 0, 1e-6, 0.4, np.inf]
    model = CompetingRisksFitter(fitter).fit(df, "time", "cause")
    found = model.predict_cumulative_incidence(df[:3], times, conditional_after=after)
    assert list(model.models_) == ["death", "relapse"]
    incidences = found["estimate"].to_numpy().reshape(3, 5, 2)
    free = model.predict_survival_function(df[:3], times, conditional_after=after)
    assert_allclose(incidences.sum(axis=2) + free.T, 1, atol=1e-12)
    death, relapse = (own.distribution(df[:1]).residual(after) for own in model.models_.values())
    expected = quad(
        lambda u: np.exp(u) * death.pdf(np.exp(u)) * relapse.sf(np.exp(u)), -25, np.log(1.5)
    )
    assert incidences[0, 0, 0] == pytest.approx(expected[0], abs=1e-7)


@pytest.mark.filterwarnings("ignore:Tied event times")
@pytest.mark.parametrize("cause", [1, 2])
def test_the_mean_incidence_follows_aalen_and_johansen(model, cause):
    times = [1000, 2000, 3000]
    expected = AalenJohansenFitter(False, calculate_variance=False, seed=0)
    expected.fit(PBC.time + PBC.id * 1e-4, PBC.status, cause)
    corners = [
        pd.DataFrame(area.get_paths()[0].vertices) for area in model.plot(PBC, times).collections
    ]
    mean = corners[cause - 1].groupby(0)[1].agg(np.ptp)  # the height of the cause's layer
    assert_allclose(mean, expected.cumulative_density_.asof(times).squeeze(), atol=0.03)


def test_standardised_incidence_is_the_mean_under_each_value(model):
    df = PBC[:20]
    found = model.standardized_incidence(df, "sex", ["f", "m"], [500, 3000])
    arms = [model.predict_cumulative_incidence(df.assign(sex=s), [500, 3000]) for s in "fm"]
    means = [arm.groupby(["time", "cause"])["estimate"].mean() for arm in arms]
    assert_allclose(found["estimate"], np.ravel(means), atol=1e-7)
    assert_allclose(found["difference"][4:], means[1] - means[0], atol=1e-7)
    assert (
        list(found["cause"]) == [1, 2] * 4
        and (found["difference_upper"][4:] > found["difference"][4:]).all()
    )


def test_text_causes_and_the_summary(model, capsys):
    named = PBC.assign(status=PBC.status.map({0: "alive", 1: "transplant", 2: "death"}))
    with pytest.raises(ValueError, match="Pass censored='alive'"):
        CompetingRisksFitter().fit(named, "time", "status", formula=FORMULA)
    other = CompetingRisksFitter().fit(named, "time", "status", formula=FORMULA, censored="alive")
    assert_allclose(other.summary.loc["death"], model.summary.loc[2])
    other.print_summary()
    assert capsys.readouterr().out.count("Cause-specific hazard ratios") == 2


def test_refusals(model):
    rare = PBC.assign(status=PBC.status.mask(PBC.index < 2, 3))
    with pytest.raises(ValueError, match="cause 3 has too few events"):
        CompetingRisksFitter().fit(rare, "time", "status", formula="age")
    with pytest.raises(ValueError, match="'status' has missing values"):
        CompetingRisksFitter().fit(
            rare.assign(status=rare.status.replace(3, np.nan)), "time", "status"
        )
    with pytest.raises(ValueError, match="do not take background_col"):
        CompetingRisksFitter().fit(PBC, "time", "status", background_col="bili")
    with pytest.raises(ValueError, match="not fitted"):
        CompetingRisksFitter().predict_survival_function(PBC)


def test_times_in_periods_get_a_warning():
    random = np.random.default_rng(0)
    time, cause = random.exponential(2, 300), random.integers(1, 3, 300)
    df = pd.DataFrame({"time": np.ceil(time).clip(max=6), "cause": cause * (time < 6)})
    with pytest.warns(StatisticalWarning, match="causes' order is not known"):
        CompetingRisksFitter().fit(df, "time", "cause")
