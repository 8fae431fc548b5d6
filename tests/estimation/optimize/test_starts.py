"""However long the survivors are followed, the search finds a start that suits the deaths."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullFitter

from lifelines_iph import Clock, ProportionalIntensitiesFitter


class Hyperbolic(Clock):
    def start(self, durations):
        return {"theta": 1 / np.median(durations)}

    def operational_time(self, y, theta):
        return anp.sinh(theta * y) / theta


CASES = [("gompertz", 3), ("gompertz", 25), ("weibull", 25), (Hyperbolic(), 3)]
NAMES = ["gompertz", "steep gompertz", "steep weibull", "custom"]


def fortnight(shape):
    """Deaths within two weeks, and 30% who never die."""
    random = np.random.default_rng(0)
    return 7 * random.weibull(shape, 150), random.random(150) < 0.3


def followed(shape, days):
    times, never = fortnight(shape)
    return pd.DataFrame({"T": np.where(never, days, times), "E": ~never}), "T", "E"


@pytest.mark.parametrize(("clock", "shape"), CASES, ids=NAMES)
def test_following_the_cured_for_longer_changes_nothing(clock, shape):
    fits = [
        ProportionalIntensitiesFitter(clock, 2, n_starts=12)
        .fit(*followed(shape, days))
        .log_likelihood_
        for days in (30, 100, 300, 1825, 1e6, np.geomspace(30, 1e6, 150))
    ]
    np.testing.assert_allclose(fits, fits[0], atol=1e-4)


@pytest.mark.parametrize("days", [1825, 1e6])
@pytest.mark.parametrize(("clock", "shape"), CASES, ids=NAMES)
@pytest.mark.parametrize("size", [(1,), (2, "generalized_erlang")], ids=str)
def test_a_model_that_cures_no_one_slows_its_clock(size, clock, shape, days):
    """One Weibull phase is lifelines' Weibull model. The other clocks end as the exponential."""
    df, *columns = followed(shape, days)
    expected = df["E"].sum() * (np.log(df["E"].sum() / df["T"].sum()) - 1)
    if clock == "weibull":
        expected = WeibullFitter().fit(df["T"], df["E"]).log_likelihood_
    found = (
        ProportionalIntensitiesFitter(clock, *size, n_starts=4).fit(df, *columns).log_likelihood_
    )
    assert expected - 1e-3 < found < expected + (1e-3 if size == (1,) else np.inf)


@pytest.mark.parametrize(("clock", "shape"), CASES, ids=NAMES)
def test_a_far_upper_bound_is_as_good_as_none(clock, shape):
    times, never = fortnight(shape)
    lower = np.where(never, 5, np.floor(2 * times) / 2)
    fits = []
    for far in (np.inf, 1e4, 1e9, 1e300):
        df = pd.DataFrame({"L": lower, "U": np.where(never, far, lower + 0.5)})
        model = ProportionalIntensitiesFitter(clock, 2, n_starts=12).fit_interval_censoring(
            df, "L", "U"
        )
        fits.append(model.log_likelihood_)
    np.testing.assert_allclose(fits, fits[0], atol=1e-3)
