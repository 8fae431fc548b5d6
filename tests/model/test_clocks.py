"""Each clock against its definition in mpmath, and its derivatives against autograd."""

import autograd.numpy as anp
import mpmath as mp
import numpy as np
import pytest
from autograd import elementwise_grad
from numpy.testing import assert_allclose

from lifelines_iph.model.clocks import CLOCKS, Clock, as_clock, starting_values
from tests.oracles import OPERATIONAL_TIMES, Burr, Kinked, precisely

TIMES = np.array([1e-9, 0.02, 0.9, 1.0, 3.0, 40.0])
every_clock = pytest.mark.parametrize(
    ("clock", "name"), [*((clock, name) for name, clock in CLOCKS.items()), (Burr(), "loglogistic")]
)


def parameters_of(clock, theta):
    return {name: {"theta": theta, "scale": 1.7}[name] for name in clock.start(TIMES)}


@precisely
def exact(name, y, parameters):
    """log G and log G'."""
    y = mp.mpf(y)
    time, later = (OPERATIONAL_TIMES[name](at, **parameters) for at in (y, y + y / 10**25))
    return float(mp.log(time)), float(mp.log((later - time) / y * 10**25))


@every_clock
@pytest.mark.parametrize("theta", [0.1, 1.0, 2.5])
def test_time_rate_and_inverse_follow_the_definition(clock, name, theta):
    parameters = parameters_of(clock, theta)
    log_time, log_rate = np.transpose([exact(name, y, parameters) for y in TIMES])
    for chosen in (slice(None), 2):
        y, z = TIMES[chosen], np.exp(log_time[chosen])
        assert_allclose(clock.operational_time(y, **parameters), z, rtol=1e-13)
        assert_allclose(clock.log_rate(y, **parameters), log_rate[chosen], atol=1e-13)
        assert_allclose(clock.inverse(z, **parameters), y, rtol=1e-12)


@pytest.mark.parametrize("name", CLOCKS)
def test_built_in_clocks_work_where_operational_time_leaves_the_floats(name):
    clock = CLOCKS[name]
    parameters = parameters_of(clock, 2000.0)
    log_time, log_rate = np.transpose([exact(name, y, parameters) for y in TIMES])
    terms = clock._terms(TIMES, np.log(TIMES), **parameters)
    assert_allclose([terms.log_time, clock._log_time(TIMES, **parameters)], [log_time] * 2, 1e-12)
    assert_allclose(terms.log_rate, log_rate, rtol=1e-12, atol=1e-12)
    assert np.isfinite([*terms.log_time_by, *terms.log_rate_by]).all()
    with np.errstate(all="ignore"):
        assert_allclose(clock._from_log_time(log_time, **parameters), TIMES, rtol=1e-12)


@every_clock
@pytest.mark.parametrize("theta", [0.1, 2.5, np.linspace(0.5, 3, TIMES.size)])
def test_terms_agree_with_autograd(clock, name, theta):
    parameters = parameters_of(clock, theta)
    logs = [np.log(value) + 0 * TIMES for value in parameters.values()]

    def time(y, *logs):
        return clock.operational_time(y, **dict(zip(parameters, map(anp.exp, logs), strict=True)))

    terms = clock._terms(TIMES, np.log(TIMES), **parameters)
    for function, value, slopes in (
        (time, terms.log_time, terms.log_time_by),
        (elementwise_grad(time), terms.log_rate, terms.log_rate_by),
    ):
        plain = function(TIMES, *logs)
        assert_allclose(value, np.log(plain), atol=1e-12)
        by = [elementwise_grad(function, 1 + i)(TIMES, *logs) / plain for i in range(len(logs))]
        assert_allclose(slopes, by, rtol=1e-8, atol=1e-8)


def test_a_clock_without_parameters():
    clock, y = Kinked(), np.array([1.0, 2.0])
    assert_allclose(clock.inverse([0, 1, 3.4, np.inf, np.nan]), [0, 1, 2, np.inf, np.nan])
    assert (clock.inverse(1.0), clock.log_rate(2.0)) == (1.0, np.log(3))
    terms = clock._terms(y, np.log(y))
    assert_allclose(np.exp(terms[:2]), [[1, 3.4], [1, 3]])
    assert terms[2:] == ((), ())


def test_parameters_may_be_positional_or_arrays():
    theta = np.array([1.0, 2.0])
    assert_allclose(Burr().inverse(np.log(5), theta, 1.0), [4, 2])
    assert_allclose(Burr().log_rate(1.0, theta, scale=1.0), np.log(theta / 2))


def test_a_users_log_rate_may_be_a_constant():
    class Steady(Kinked):
        def operational_time(self, y):
            return 2 * y

        def log_rate(self, y):
            return np.log(2)

    assert_allclose(Steady()._terms(TIMES, np.log(TIMES)).log_rate, np.log(2))


@pytest.mark.parametrize("name", CLOCKS)
@pytest.mark.parametrize(
    "durations", [TIMES, 1e12 * TIMES, 1e-12 * TIMES, np.full(3, 7.0), 80 + 1e-3 * TIMES]
)
def test_starting_values_suit_any_durations(name, durations):
    assert all(0 < value < np.inf for value in starting_values(CLOCKS[name], durations).values())


@pytest.mark.parametrize(
    ("theta", "time", "message"),
    [
        (0.0, lambda y: y, "positive, finite"),
        (1.0, anp.exp, "0 at time 0"),
        (1.0, lambda y: y * anp.exp(-y), "increase"),
    ],
)
def test_a_clock_that_breaks_the_contract_is_refused(theta, time, message):
    class Broken(Clock):
        def start(self, durations):
            return {"theta": theta}

        def operational_time(self, y, theta):
            return time(y)

    with pytest.raises(ValueError, match=message):
        starting_values(Broken(), TIMES)


@pytest.mark.parametrize("clock", ["Weibull", Burr, None])
def test_an_unknown_clock_is_refused(clock):
    with pytest.raises(ValueError, match="clock must be one of"):
        as_clock(clock)
