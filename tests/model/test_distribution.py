"""IPHDistribution against mpmath, the paper's closed forms and scipy.stats."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lifelines_iph.model.clocks import CLOCKS
from lifelines_iph.model.distribution import IPHDistribution
from tests import oracles
from tests.oracles import CHAINS, OPERATIONAL_TIMES, Burr, Kinked, chains, coxian, erlang

PARAMETERS = {
    "weibull": {"theta": 1.7},
    "gompertz": {"theta": 0.4},
    "identity": {},
    "pareto": {"theta": 2.0},
    "loglogistic": {"theta": 3.0, "scale": 1.5},
    "lognormal": {"theta": 2.0, "scale": 1.5},
}
CURED = {"cure": 2 / 7, "closed cycle": 0.4}
DISTINCT_RATES = [
    "coxian",
    "stiff",
    "stiff, slow first",
    "cycle",
    "fast cycle, slow leak",
    "unreachable",
]


def iph_of(chain, clock="identity", **settings):
    initial, matrix, exits = oracles.matrices(CHAINS[chain] if isinstance(chain, str) else chain)
    return IPHDistribution(initial, matrix, clock, exit_rates=exits, **settings)


@pytest.mark.parametrize("name", CHAINS)
def test_logs_agree_with_mpmath_however_far_out(name):
    dist, y = iph_of(name), [1e-9, 0.8, 7e4, 3e10, 1e25]
    expected = np.array([oracles.log_values(CHAINS[name], at) for at in y], float).T
    assert_allclose(dist.logsf(y), expected[0], rtol=1e-10)
    assert_allclose(dist.logpdf(y), expected[1], rtol=1e-10, atol=1e-10)
    assert_allclose([dist.hazard(y), dist.cdf(y)], np.exp(expected[2:]), rtol=1e-10)
    assert_allclose(dist.tail_rate, np.exp(expected[2, -1]), rtol=1e-10)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("age", [0.0, 2.5])
@oracles.precisely
def test_each_clock_from_any_age(clock, age):
    dist = iph_of("cycle", clock, age=age, **PARAMETERS[clock])

    def time(y):
        return OPERATIONAL_TIMES[clock](mp.mpf(age) + y, **PARAMETERS[clock])

    for y in (1e-12, 3e-6, 2e-3, 0.7, 30.0):
        logs = oracles.log_values(CHAINS["cycle"], time(y) - time(0))
        assert_allclose(dist.logsf(y), float(logs[0]), rtol=1e-11)
        assert_allclose(dist.hazard(y), float(mp.exp(logs[2]) * mp.diff(time, y)), rtol=1e-11)


@pytest.mark.parametrize(
    ("dist", "twin"),
    [
        (iph_of(erlang(30, 2.0)), stats.gamma(30, scale=0.5)),
        (iph_of(erlang(100)), stats.gamma(100)),
        (iph_of(erlang(2), "weibull", theta=0.5), stats.gengamma(2, 0.5)),
        (iph_of(erlang(3), "weibull", theta=0.1), stats.gengamma(3, 0.1)),
        (iph_of(erlang(1), "weibull", theta=2000), stats.weibull_min(2000)),
        (iph_of(erlang(1, 1e-300), "weibull", theta=30), stats.weibull_min(30, scale=1e10)),
        (iph_of(erlang(1, 1e300), "weibull", theta=30), stats.weibull_min(30, scale=1e-10)),
        (iph_of(erlang(1, 2.1), "pareto", theta=1e9), stats.lomax(2.1, scale=1e9)),
        (
            iph_of(erlang(1, 30.0), "loglogistic", theta=0.1, scale=2),
            stats.burr12(0.1, 30, scale=2),
        ),
        (iph_of(erlang(1, 0.7), Burr(), theta=3, scale=1e-9), stats.burr12(3, 0.7, scale=1e-9)),
    ],
)
def test_special_cases_agree_with_scipy(dist, twin):
    probabilities = np.array([1e-12, 0.01, 0.5, 0.99])
    y = dist.isf(
        probabilities
    )  # older SciPy's own isf is inexact for Burr's law, so its sf judges ours
    assert_allclose(
        [twin.sf(y), dist.ppf(probabilities)], [probabilities, twin.ppf(probabilities)], rtol=1e-10
    )
    assert_allclose([dist.sf(y), dist.pdf(y)], [probabilities, twin.pdf(y)], rtol=1e-10)
    assert_allclose([dist.mean(), dist.moment(2)], [twin.mean(), twin.moment(2)], rtol=1e-10)
    assert_allclose([dist.median(), dist.std()], [twin.median(), twin.std()], rtol=1e-8)


@pytest.mark.parametrize("order", [0, 0.1, 2.5, 8])
@pytest.mark.parametrize("theta", [0.1, 2000])
def test_moments_of_any_order(order, theta):
    exact = (
        mp.gamma(3 + order / theta) / 2
    )  # E[Z^(order / theta)] for a gamma distribution of shape 3
    assert_allclose(iph_of(erlang(3), "weibull", theta=theta).moment(order), float(exact), 1e-10)


@pytest.mark.parametrize(
    ("phases", "y", "error"),
    # With 100 equal rates the tail below log S = -900 is extrapolated, and less exact.
    [(13, 1e15, 1e-12), (30, 1e5, 1e-12), (30, 3e6, 1e-12), (30, 1e9, 1e-12), (100, 1e5, 1e-5)],
)
def test_the_far_tail_of_many_equal_phases(phases, y, error):
    dist, exact = iph_of(erlang(phases)), mp.gammainc(phases, y, regularized=True)
    log_survival, hazard = float(mp.log(exact)), mp.mpf(y) ** (phases - 1) * mp.exp(-y) / exact
    assert_allclose(dist.logsf(y), log_survival, rtol=error)
    assert_allclose(dist.hazard(y), float(hazard / mp.gamma(phases)), rtol=error)
    assert_allclose(dist._subject.quantile(-log_survival), y, rtol=error)


def test_the_far_tail_of_many_phases_of_which_few_are_slow():
    # Two phases of rate 1 after 98 of rate 3: the density tends to 1.5^98 (y - 49) e^-y.
    dist = iph_of(coxian([3.0] * 98 + [1.0], [0] * 99 + [1.0]))
    assert_allclose(dist.logpdf(1e5), 98 * np.log(1.5) + np.log(1e5 - 49) - 1e5, rtol=1e-12)


@given(chains(), st.sampled_from(["identity", "weibull", "gompertz"]), st.sampled_from([0, 3.0]))
def test_quantiles_invert_the_survival_function(chain, clock, age):
    dist, probabilities = (
        iph_of(chain, clock, age=age, **PARAMETERS[clock]),
        [1e-200, 1e-10, 0.3, 0.999],
    )
    assert_allclose(dist.sf(dist.isf(probabilities)), probabilities, rtol=1e-9)
    assert_allclose(dist.cdf(dist.ppf(probabilities[1:])), probabilities[1:], rtol=1e-9)


@pytest.mark.parametrize("name", DISTINCT_RATES)
@pytest.mark.parametrize(
    ("clock", "theta"),
    [("weibull", 0.1), ("weibull", 2.0), ("weibull", 2000), ("gompertz", 0.1), ("gompertz", 2000)],
)
def test_mean_and_green_matrix_agree_with_the_closed_forms_of_the_paper(name, clock, theta):
    def mean(rate):
        if clock == "weibull":
            return mp.gamma(1 + 1 / mp.mpf(theta)) * rate ** (-1 / mp.mpf(theta))
        return mp.exp(rate / theta) * mp.e1(rate / theta) / theta

    dist, green = iph_of(name, clock, theta=theta), oracles.integral_of(CHAINS[name], mean)
    assert_allclose(dist.green_matrix(), green, rtol=1e-9, atol=1e-30)
    assert_allclose(dist.mean(), dist.initial @ green.sum(axis=1), rtol=1e-10)


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize("rate", [1.0001, 1.01, 1.3, 12.0])
@pytest.mark.parametrize(
    ("clock", "parameters"),
    [
        ("pareto", {"theta": 2}),
        *((clock, {"theta": 1, "scale": 2}) for clock in ("loglogistic", "lognormal", Burr())),
    ],
)
def test_a_mean_that_only_just_exists(phases, rate, clock, parameters):
    # Y = 2 (e^Z - 1), and E[e^Z] is the gamma distribution's moment generating function.
    dist, growth = iph_of(erlang(phases, rate), clock, **parameters), rate / (rate - 1)
    assert_allclose(dist.mean(), 2 * (growth**phases - 1), rtol=1e-9)
    by_phase = 2 * growth ** np.arange(1, phases + 1) / rate
    assert_allclose(dist.phase_table()["expected_time"], by_phase, rtol=1e-9)
    assert (dist.var() == np.inf) == (rate < 2)


@pytest.mark.parametrize(
    ("rate", "clock", "parameters"),
    [
        (1.0, "pareto", {"theta": 3}),
        (0.999, "pareto", {"theta": 3}),
        (10.0, "loglogistic", {"theta": 0.1, "scale": 3}),
        (50.0, "lognormal", {"theta": 0.99, "scale": 3}),
        (1 / 3, Burr(), {"theta": 3, "scale": 3}),
        (0.049, Burr(), {"theta": 20, "scale": 1e9}),
    ],
)
def test_a_mean_that_does_not_exist_is_infinite(rate, clock, parameters):
    dist = iph_of(erlang(2, rate), clock, **parameters)
    assert dist.mean() == dist.std() == dist.green_matrix()[0, 1] == np.inf


@pytest.mark.parametrize(("theta", "rate"), [(1.01, 1.0), (1.1, 0.5), (2.0, 0.002), (2.0, 3.0)])
def test_the_mean_on_the_lognormal_clock(theta, rate):
    exact = mp.quad(
        lambda u: mp.exp(u - rate * u**theta), [0, 1, 10, *range(50, 600, 50), 1e3, 1e4]
    )
    dist = iph_of(erlang(1, rate), "lognormal", theta=theta, scale=1)
    assert_allclose(dist.mean(), float(exact), rtol=1e-9)


def test_a_phase_that_empties_has_a_finite_time_beside_one_that_does_not():
    green = iph_of(coxian([1.0], [0.01, 0]), "pareto", theta=1).green_matrix()
    assert_allclose(green, [[100, np.inf], [0, np.inf]], rtol=1e-9)


def test_restricted_means_up_to_any_time():
    t = np.array([0, 1e-20, 0.3, 50, 1e12, 1e100, 1e250, np.inf])
    assert_allclose(iph_of("exponential").rmst(t), -np.expm1(-0.7 * t) / 0.7, rtol=1e-11)
    heavy = iph_of(erlang(1, 0.1), "pareto", theta=1)
    assert_allclose(heavy.rmst(t), np.expm1(0.9 * np.log1p(t)) / 0.9, rtol=1e-11)
    half_cured = coxian([1.0], [1.0, 0])
    assert_allclose(iph_of(half_cured).rmst(t), t / 2 - np.expm1(-2 * t) / 4, rtol=1e-11)
    expected = t / 2 - np.expm1(-np.log1p(t)) / 2
    assert_allclose(iph_of(half_cured, "pareto", theta=1).rmst(t), expected, rtol=1e-11)
    assert_allclose(iph_of(half_cured, "gompertz", theta=1).rmst(t[4:]), t[4:] / 2, rtol=1e-11)


def test_a_users_clock_with_a_kink():
    dist = iph_of(erlang(1), Kinked())
    assert_allclose(dist.mean(), 1 - 2 / 3 * np.exp(-1.3), rtol=1e-7)
    assert_allclose(dist.hazard([0, 1, 2, np.inf]), [1, 1, 3, 3])
    assert_allclose(dist.residual(1.0).isf(np.exp(-3.3)), 1.3)


@pytest.mark.parametrize(("name", "cured"), CURED.items())
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_cured_fraction(name, cured, clock):
    dist = iph_of(name, clock, **PARAMETERS[clock])
    assert_allclose(dist.sf([np.inf, dist.isf(cured + 1e-6)]), [cured, cured + 1e-6], rtol=1e-10)
    assert dist.mean() == dist.var() == dist.isf(cured) == dist.isf(0.1) == np.inf
    assert dist.tail_rate == dist.hazard(np.inf) == dist.pdf(np.inf) == 0
    table = dist.phase_table()
    assert_allclose(table["die_here"].sum(), 1 - cured)
    assert_allclose(table["reach"][2], cured)
    assert table["expected_time"][1] < table["expected_time"][2] == np.inf


@pytest.mark.parametrize("matrix", [[[-1, 1], [2, -2]], [[0, 0], [0, 0]], [[0, 0], [1, -3]]])
def test_a_distribution_in_which_nobody_dies(matrix):
    dist, y = IPHDistribution([1, 0], matrix, "weibull", theta=0.5), [0, 1, np.inf]
    assert_array_equal([dist.sf(y), dist.hazard(y)], [[1, 1, 1], [0, 0, 0]])
    assert_array_equal(dist.ppf([0, 0.5]), [0, np.inf])
    assert_allclose([dist.rmst(7.0), dist.mean()], [7, np.inf])


@pytest.mark.parametrize("name", CHAINS)
def test_occupancy_and_residual_life_agree_with_mpmath(name):
    dist, chain = iph_of(name, "weibull", theta=2), CHAINS[name]
    frame = dist.occupancy([0, 1.5])
    assert list(frame.columns) == [*range(1, dist.initial.size + 1), "dead"]
    assert_allclose(frame, np.array([oracles.occupancy(chain, z) for z in (0, 2.25)], float), 1e-10)
    for age in (1.5, 300.0):
        expected = oracles.log_values(chain, age + 0.25, before=age**2)[0]
        twice = dist.residual(1.0).residual(age - 1)
        assert_allclose([dist.residual(age).logsf(0.5), twice.logsf(0.5)], float(expected), 1e-10)


def test_phase_table_of_a_coxian_distribution():
    # By hand: the total rates are 3, 0.6 and 1.5, and the forward rates 2 and 0.5.
    expected = {
        "reach": [1, 2 / 3, 5 / 9],
        "die_here": [1 / 3, 1 / 9, 5 / 9],
        "die_if_reached": [1 / 3, 1 / 6, 1],
        "expected_time": [9 / 27, 30 / 27, 10 / 27],
        "cumulative_time": [9 / 27, 39 / 27, 49 / 27],
    }
    table = iph_of("coxian").phase_table()
    assert (list(table), list(table.index)) == (list(expected), [1, 2, 3])
    assert_allclose(table.T, list(expected.values()), rtol=1e-11)


def test_phase_table_of_cycles_and_of_many_phases():
    # By hand: a life in the cycle survives phase 1 with probability 3 / 3.1, and phase 3 with 0.8.
    reach = [0.2 + 0.8 * 0.8, 0.2 * 3 / 3.1 + 0.5 + 0.3 * 0.8 * 3 / 3.1, 0.2 * 3 / 3.1 + 0.8]
    assert_allclose(iph_of("cycle").phase_table()["reach"], reach)
    assert_allclose(iph_of("fast cycle, slow leak").phase_table()["die_here"], [3 / 8, 0, 5 / 8])
    assert_allclose(iph_of("unreachable").phase_table()["expected_time"], [1 / 3, 4 / 9, 0])
    assert_allclose(iph_of(erlang(100, 4.0)).phase_table()["expected_time"], 0.25, rtol=1e-10)


@pytest.mark.parametrize(
    ("chain", "clock", "parameters", "at_zero", "at_infinity"),
    [
        ("exponential", "weibull", {"theta": 0.5}, np.inf, 0),
        ("exponential", "weibull", {"theta": 1}, 0.7, 0.7),
        ("exponential", "weibull", {"theta": 2}, 0, np.inf),
        (erlang(2), "weibull", {"theta": 0.5}, 0.5, 0),
        (erlang(2), "weibull", {"theta": 0.1}, np.inf, 0),
        (erlang(2), "weibull", {"theta": 0.6}, 0, 0),
        ("exponential", "gompertz", {"theta": 2}, 0.7, np.inf),
        ("exponential", "pareto", {"theta": 2}, 0.35, 0),
        ("exponential", "loglogistic", {"theta": 1, "scale": 2}, 0.35, 0),
        ("exponential", "lognormal", {"theta": 2, "scale": 2}, 0, 0),
        ("exponential", Burr(), {"theta": 3, "scale": 2}, 0, 0),
    ],
)
def test_the_ends_of_time(chain, clock, parameters, at_zero, at_infinity):
    dist, y = iph_of(chain, clock, **parameters), [-1, 0, np.inf, np.nan]
    assert_array_equal([dist.sf(y), dist.cdf(y)], [[1, 1, 0, np.nan], [0, 0, 1, np.nan]])
    assert_allclose(dist.hazard(y), [0, at_zero, at_infinity, np.nan])
    assert_allclose(dist.pdf(y), [0, at_zero, 0, np.nan])
    assert_array_equal(dist.ppf([0, 1, -0.1, 1.1, np.nan]), [0, np.inf, np.nan, np.nan, np.nan])
    assert_array_equal(dist.residual(1.0).sf(y), [1, 1, 0, np.nan])
    assert_array_equal(dist.residual(1.0).isf([1, 0, np.nan]), [0, np.inf, np.nan])


@pytest.mark.parametrize(
    "dist", [iph_of("cure", "weibull", theta=2), iph_of("cycle", Kinked(), age=1)]
)
def test_results_have_the_shape_of_the_argument(dist):
    functions = "pdf logpdf cdf sf logsf ppf isf hazard cumulative_hazard rmst"
    for name in functions.split():
        method = getattr(dist, name)
        assert type(method(0.5)) is float
        assert method(np.full((2, 3), 0.5)).shape == (2, 3)
        assert_allclose(method(np.full((2, 3), 0.5)), method(0.5))
        assert method([]).shape == (0,)
    assert (dist.occupancy([]).shape, dist.rvs((2, 0), 0).shape) == ((0, 4), (2, 0))


def test_samples_follow_the_distribution_and_the_seed():
    sample = iph_of(erlang(3), "weibull", theta=2).rvs(2000, random_state=0)
    assert stats.kstest(sample, stats.gengamma(3, 2).cdf).pvalue > 0.01
    dist = iph_of("cure")
    assert abs(np.isinf(dist.rvs(2000, 0)).mean() - CURED["cure"]) < 0.03
    assert_array_equal(dist.rvs(5, np.random.RandomState(1)), dist.rvs(5, np.random.RandomState(1)))


@pytest.mark.parametrize("clock", ["loglogistic", CLOCKS["loglogistic"], Burr()])
def test_a_pickle_holds_the_arguments_and_the_name_of_a_built_in_clock(clock):
    dist = iph_of("stiff", clock, theta=2, scale=3, age=1)
    saved = pickle.dumps(dist)
    assert b"model.clocks" not in saved
    assert pickle.loads(saved).logpdf(2.0) == dist.logpdf(2.0)


def test_it_is_immutable():
    matrix = np.array([[-1.0]])
    dist = IPHDistribution([1], matrix)
    matrix[0, 0] = -2
    assert dist.sub_intensity[0, 0] == -1
    with pytest.raises(AttributeError, match="immutable"):
        dist.age = 1
    with pytest.raises(ValueError, match="read-only"):
        dist.exit_rates[0] = 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": [1]}, "shape"),
        ({"initial": [0.5, 0.4]}, "add up to 1"),
        ({"sub_intensity": [[-1, -1], [0, -1]]}, "not negative off"),
        ({"sub_intensity": [[-1, 2], [0, -1]]}, "sum to over 0"),
        ({"exit_rates": [1, 2]}, "minus the row sums"),
        ({"age": -1}, "age must"),
        ({"clock": "weibull"}, "takes the parameters"),
        ({"clock": "weibull", "theta": np.nan}, "theta must"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        IPHDistribution(**{"initial": [1, 0], "sub_intensity": [[-2, 1], [0, -1]]} | changes)


@pytest.mark.parametrize("method", ["moment", "rmst", "residual", "occupancy"])
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_negative_or_missing_argument_is_refused(method, value):
    with pytest.raises(ValueError, match="negative"):
        getattr(iph_of("coxian"), method)(value)
