"""The spline clock against its definition, with the integral taken by quadrature."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import BSpline

from lifelines_iph import IPHDistribution
from lifelines_iph.model.clocks import Clock
from lifelines_iph.model.spline_clock import Spline

CLOCK = Spline(1.0, 0.8, [-2, -0.5, 0.2, 1.7])
BENDS = {"bend_1": 0.3, "bend_2": 2.5, "bend_3": 0.7, "bend_4": 1.4}
TIMES = np.array([1e-3, 0.7, np.e, 4.0, 9.0, 500.0])


def test_it_is_the_integral_of_positive_b_splines():
    logs = np.cumsum([0, *np.log(list(BENDS.values()))])
    spline = BSpline([-2, -2, -2, -0.5, 0.2, 1.7, 1.7, 1.7], np.exp(logs - logs.mean()), 2)
    u = (np.log(TIMES) - 1) / 0.8
    areas = [
        quad(lambda v: spline(np.clip(v, -2, 1.7)), 0, end, points=CLOCK.knots)[0] for end in u
    ]
    z = np.exp(1.3 * np.array(areas))
    assert_allclose(CLOCK.operational_time(TIMES, theta=1.3, **BENDS), z, rtol=1e-9)
    rate = z * 1.3 * spline(u.clip(-2, 1.7)) / 0.8 / TIMES
    assert_allclose(CLOCK.log_rate(TIMES, theta=1.3, **BENDS), np.log(rate), atol=1e-9)
    assert_allclose(CLOCK.inverse(z, theta=1.3, **BENDS), TIMES, rtol=1e-9)


def test_its_derivatives_are_those_of_differences():
    actual = CLOCK._terms(TIMES, np.log(TIMES), theta=1.3, **BENDS)

    def at(name, factor):
        moved = {"theta": 1.3, **BENDS}
        moved[name] *= factor
        return np.array([Clock._log_time(CLOCK, TIMES, **moved), CLOCK.log_rate(TIMES, **moved)])

    assert_allclose([actual.log_time, actual.log_rate], at("theta", 1), atol=1e-12)
    for i, name in enumerate(["theta", *BENDS]):
        expected = (at(name, np.exp(1e-5)) - at(name, np.exp(-1e-5))) / 2e-5
        assert_allclose([actual.log_time_by[i], actual.log_rate_by[i]], expected, atol=1e-7)


@pytest.mark.parametrize("shape", [0.5, 1.0, 2.0])
def test_without_bends_it_is_the_weibull_clock(shape):
    dist = IPHDistribution([1], [[-1]], CLOCK, theta=0.8 * shape, **dict.fromkeys(BENDS, 1.0))
    weibull = IPHDistribution([1], [[-np.exp(-shape)]], "weibull", theta=shape)
    dist, times = pickle.loads(pickle.dumps(dist)), [0, *TIMES, np.inf]
    for name in ("sf", "hazard"):
        assert_allclose(getattr(dist, name)(times), getattr(weibull, name)(times), rtol=1e-9)
    assert_allclose(
        [dist.mean(), *dist.ppf([0, 0.3, 1])], [weibull.mean(), *weibull.ppf([0, 0.3, 1])]
    )
