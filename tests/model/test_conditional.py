"""Many subjects at once, against mpmath and closed forms for each one alone."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from lifelines_iph.model.clocks import CLOCKS
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.phase_type import PhaseType
from tests import oracles
from tests.oracles import CHAINS, OPERATIONAL_TIMES, Burr, erlang


def varied(name, clock, count):
    """Subjects who differ in everything, the first at origin 0 and the second far in the tail."""
    random, chain = np.random.default_rng(0), CHAINS[name]
    chain = chain._replace(rates=chain.rates * random.lognormal(size=(2, chain.rates.size)))
    parameters = {key: random.uniform(1, 2, count) for key in clock.start(np.ones(1))}
    origin = random.uniform(0, 2, count)
    origin[:2] = 0, 9 if clock is CLOCKS["gompertz"] else 2e4
    speeds, groups = random.normal(size=count), np.arange(count) % 2
    return ConditionalDistributions(PhaseType(chain), clock, parameters, speeds, groups).after(
        origin
    )


@oracles.precisely
def exact(distributions, clock, subject, y):
    """log S and the log hazard."""
    one = distributions[subject]
    chain = one.phase_type.chain._replace(rates=one.phase_type.chain.rates[[one.groups]])

    def time(y):
        return mp.exp(one.log_speed) * OPERATIONAL_TIMES[clock](
            mp.mpf(one.origin) + y, **one.parameters
        )

    logs = oracles.log_values(chain, time(y) - time(0), before=time(0))
    return float(logs[0]), float(logs[2] + mp.log(mp.diff(time, y)))


@pytest.mark.parametrize(
    ("name", "clock", "count"),
    [
        ("cycle", "weibull", 3),
        ("stiff", "gompertz", 300),
        ("equal rates", "identity", 300),
        ("cure", "pareto", 3),
        ("unreachable", "weibull", 300),
        ("coxian", "loglogistic", 300),
        ("closed cycle", "lognormal", 3),
    ],
)
def test_each_subject_has_a_distribution_of_their_own(name, clock, count):
    distributions, times = varied(name, CLOCKS[clock], count), np.array([[1e-9], [0.8]])
    expected = np.array(
        [[exact(distributions, clock, i, y) for i in range(3)] for y in times[:, 0]]
    )
    assert_allclose(distributions.log_survival(times)[:, :3], expected[..., 0], rtol=1e-10)
    assert_allclose(
        distributions.log_hazard(times)[:, :3], expected[..., 1], rtol=1e-10, atol=1e-10
    )
    assert_allclose(distributions[:3].quantile(-expected[..., 0]), times + np.zeros(3), rtol=1e-8)


@pytest.mark.parametrize("clock", [*CLOCKS.values(), Burr()])
def test_quantiles_invert_the_survival_function(clock):
    distributions, targets = varied("coxian", clock, 200), np.array([[1e-10], [0.7], [5.0]])
    assert_allclose(
        -distributions.log_survival(distributions.quantile(targets)), targets + np.zeros(200), 1e-9
    )


def test_the_ends_of_time():
    distributions = varied("equal rates", CLOCKS["weibull"], 3)
    ends = np.array([[0], [np.inf], [np.nan]])
    assert_array_equal(-distributions.log_survival(ends), ends + np.zeros(3))
    assert_array_equal(distributions.quantile(ends), ends + np.zeros(3))
    assert_array_equal(distributions.moment(1, ends[[0, 2, 0], 0]), [0, np.nan, 0])
    assert distributions.log_survival(ends[:0]).shape == (0, 3)
    nobody = distributions[:0]
    assert nobody.log_survival(1.0).size == nobody.quantile(1.0).size == nobody.moment().size == 0


def test_a_short_wait_on_a_steep_clock():
    distributions = ConditionalDistributions(
        PhaseType(erlang(1)), CLOCKS["weibull"], {"theta": 2000.0}, np.zeros(1)
    ).after(1.0)
    times = np.geomspace(1e-15, 1e-2, 40)[:, None]
    expected = np.expm1(2000 * np.log1p(times))
    assert_allclose(-distributions.log_survival(times), expected, rtol=1e-10)
    assert_allclose(distributions.quantile(expected), times, rtol=1e-10)


@pytest.mark.parametrize("differ", ["speed", "speed and group", "everything"])
def test_remaining_life_expectancies(differ):
    random, count = np.random.default_rng(0), 1200
    chain = erlang(1)._replace(rates=np.array([[1.0], [5.0]]))
    groups = None if differ == "speed" else np.arange(count) % 2
    theta, origin = random.uniform(0.5, 2, (2, count)) if differ == "everything" else (1.5, 0.8)
    log_speed = random.uniform(-8, 2, count)
    distributions = ConditionalDistributions(
        PhaseType(chain), CLOCKS["gompertz"], {"theta": theta}, log_speed, groups, origin
    )
    # The paper's closed form for one Gompertz phase, with the hazard at the origin as its rate.
    ratio = (
        np.exp(log_speed + theta * origin) * chain.rates[0 if groups is None else groups, 0] / theta
    )
    whole, after_two = (
        np.exp(ratio) * special.exp1(ratio * np.exp(theta * t)) / theta for t in (0, 2)
    )
    assert_allclose(distributions.moment(), whole, rtol=1e-10)
    assert_allclose(distributions.moment(1, 2.0), whole - after_two, rtol=1e-10)


def test_life_expectancy_of_those_who_survived_far_into_the_tail():
    origin = np.array([0, 1, 1e3, 1e5, 1e20])
    distributions = ConditionalDistributions(
        PhaseType(erlang(2)), CLOCKS["identity"], {}, np.zeros(5)
    ).after(origin)
    assert_allclose(
        distributions.moment(), (2 + origin) / (1 + origin), rtol=1e-10
    )  # S = (1 + y) e^-y


@pytest.mark.parametrize("origin", [0.0, 7.0])
def test_a_mean_exists_for_some_subjects_only(origin):
    speed = np.linspace(0.5, 2, 301)
    distributions = ConditionalDistributions(
        PhaseType(erlang(1)), CLOCKS["pareto"], {"theta": 3.0}, np.log(speed)
    )
    with np.errstate(divide="ignore"):
        lomax = (3 + origin) / np.maximum(speed - 1, 0)
    assert_allclose(distributions.after(origin).moment(), lomax, rtol=1e-10)


def test_the_chain_takes_scalars():
    dist = PhaseType(erlang(2))
    assert_allclose(dist.log_survival(1.0, None, 999.0), np.log(1.001) - 1, rtol=1e-12)
    assert_allclose(dist.invert(1 - np.log(1.001), None, 999.0), 1, rtol=1e-12)
