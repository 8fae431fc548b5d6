"""A new quantity is one entry in the registry. All else then works for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lifelines_iph import ExtrapolationWarning, MatrixGompertzPIFitter, PhaseTypePIFitter
from lifelines_iph.datasets import load_danish_mortality
from lifelines_iph.results.predictions import predict
from lifelines_iph.results.quantities import QUANTITIES, Quantity


class Odds(Quantity):
    """The odds of an event by each time."""

    def evaluate(self, distributions, argument):
        return np.expm1(-distributions.log_survival(argument))


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(QUANTITIES, "odds", Odds())


def test_it_gets_its_values_and_its_interval(trial):
    """The closed form for an exponential model, whose log rate has the variance 1 / events."""
    model = PhaseTypePIFitter(1).fit(trial, "time", "status", formula="1")
    times = np.array([30.0, 200.0])
    hazard = times * trial.status.sum() / trial.time.sum()
    error = hazard / -np.expm1(-hazard) / np.sqrt(trial.status.sum())
    assert_allclose(predict(model._fitted, "odds", {}, times)[0], np.expm1(hazard), rtol=1e-6)
    upper = model.predict_interval({}, "odds", times=times)["upper"]
    assert_allclose(upper, np.expm1(hazard) * np.exp(stats.norm.ppf(0.975) * error), rtol=1e-5)


def test_it_is_standardised(trial, trial_model):
    arms = ("trt", [1, 2])
    table = predict(trial_model._fitted, "odds", trial, [90], alpha=0.05, standardize=arms)
    curves = [trial_model.predict_survival_function(trial.assign(trt=k), [90]) for k in (1, 2)]
    means = [np.mean(1 / curve.to_numpy() - 1) for curve in curves]
    assert_allclose(table["estimate"], means)
    assert table["difference_lower"][1] < means[1] - means[0] < table["difference_upper"][1]


def test_it_gets_the_limits_and_the_warnings(trial, trial_model):
    with pytest.raises(ValueError, match="too large for memory"):
        trial_model.predict_interval(trial.iloc[[0] * 10_000], "odds", times=np.arange(100_000))
    table = load_danish_mortality().query("sex == 'male' and year == 2010 and 40 <= age < 60")
    model = MatrixGompertzPIFitter(1).fit_life_table(table)
    with pytest.warns(ExtrapolationWarning, match="ends at age 60"):
        model.predict_interval({}, "odds", times=[40], conditional_after=40)
