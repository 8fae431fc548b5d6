"""The ladder and interpolation against mpmath, and the E-step against the paper's integrals."""

from functools import cache

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lifelines_iph.engine.evaluation import EXACT, ROUGH, ExactEvaluation, Interpolated, evaluate
from lifelines_iph.engine.ladder import (
    CDF,
    DENSITY,
    HAZARD,
    RATES,
    RATES_AND_INITIAL,
    STATISTICS,
    SURVIVAL,
    VALUES,
)
from tests import oracles
from tests.oracles import CHAINS, chains, erlang

KINDS = np.array([SURVIVAL, DENSITY, HAZARD], np.int8)


def climbed(chain, z, kinds, derivatives=VALUES):
    return ExactEvaluation(chain, z, kinds, None, derivatives)


def interpolated(chain, z, kinds, derivatives=VALUES):
    return Interpolated(chain, z, kinds, derivatives, EXACT)


both_paths = pytest.mark.parametrize("path", [climbed, interpolated])


def every_kind(z):
    return np.repeat(np.asarray(z, float), 3), np.tile(KINDS, np.size(z))


def assert_values(chain, z):
    expected = np.array([oracles.log_values(chain, at)[:3] for at in z], float)
    for path in (climbed, interpolated):
        values = path(chain, *every_kind(z)).values.reshape(-1, 3)
        assert_allclose(values[:, SURVIVAL], expected[:, SURVIVAL], rtol=1e-10)
        assert_allclose(values, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", CHAINS)
def test_values_agree_with_mpmath(name):
    assert_values(CHAINS[name], [3e-14, 1.1e-7, 0.013, 0.9, 7.7, 130.0])


@pytest.mark.parametrize(
    "name", [n for n in CHAINS if n not in ("unreachable", "cure", "closed cycle")]
)
def test_values_agree_with_mpmath_down_to_a_log_survival_of_minus_1e5(name):
    chain = CHAINS[name]
    far = 1e20 / -float(oracles.log_values(chain, 1e20)[SURVIVAL])
    assert_values(chain, [0.3 * far, 800 * far, 1.01e5 * far])


@given(chains(), st.floats(-8, 5))
def test_values_agree_with_mpmath_on_any_chain(chain, power):
    mean = oracles.generator(chain)[:-1, :-1]
    with mp.workdps(100):
        mean = float(mp.norm(mean**-1, mp.inf))
    assert_values(chain, [mean * 10**power])


@both_paths
@pytest.mark.parametrize("phases", [30, 100])
def test_many_equal_phases_are_a_gamma_law(path, phases):
    z = phases * np.array([0.1, 0.77, 1.0, 1.9, 50.0])
    values = path(erlang(phases), *every_kind(z)).values.reshape(-1, 3)
    log_survival = [float(mp.log(mp.gammainc(phases, at, regularized=True))) for at in z]
    log_density = (phases - 1) * np.log(z) - z - float(mp.loggamma(phases))
    assert_allclose(values[:, :2].T, [log_survival, log_density], rtol=1e-10, atol=1e-10)


@cache
def exact_derivatives(name, z):
    return oracles.derivatives(CHAINS[name], z)[:, :3].T


def assert_derivatives(result, expected):
    columns = result.jacobian().shape[1]
    scale = 1 + np.abs(expected).max()
    assert_allclose(result.jacobian(), expected[:, :columns], rtol=0, atol=1e-10 * scale)
    assert_allclose(result.slopes, expected[:, -1], rtol=0, atol=1e-9 * scale)
    weights = np.array([0.3, -2.0, 1.1])
    assert_allclose(result.pull_back(weights), weights @ result.jacobian(), atol=1e-12 * scale)


@both_paths
@pytest.mark.parametrize("derivatives", [RATES, RATES_AND_INITIAL])
@pytest.mark.parametrize(
    ("name", "z"),
    [
        *((name, 1.37) for name in CHAINS),
        ("stiff", 2.9e6),
        ("fast cycle, slow leak", 2.9e6),
        ("cycle", 3e5),
        ("equal rates", 1e-9),
    ],
)
def test_derivatives_agree_with_differences_in_mpmath(path, derivatives, name, z):
    assert_derivatives(path(CHAINS[name], *every_kind(z), derivatives), exact_derivatives(name, z))


@given(chains(max_phases=3), st.floats(-6, 2))
def test_derivatives_agree_with_differences_in_mpmath_on_any_chain(chain, power):
    expected = oracles.derivatives(chain, 10**power)[:, :3].T
    for path in (climbed, interpolated):
        assert_derivatives(path(chain, *every_kind(10**power), RATES_AND_INITIAL), expected)


@both_paths
@pytest.mark.parametrize("name", ["coxian", "equal rates", "cycle", "unreachable", "cure"])
def test_statistics_are_the_e_step_of_the_paper(path, name):
    chain, z = CHAINS[name], 1.7
    result = path(chain, np.array([z, z]), KINDS[:2], STATISTICS).jacobian()
    assert_allclose(result[SURVIVAL], oracles.expected_statistics(chain, z, None), atol=1e-10)
    assert_allclose(result[DENSITY], oracles.expected_statistics(chain, z, z), atol=1e-10)


@pytest.mark.parametrize("name", ["coxian", "cycle", "cure"])
@pytest.mark.parametrize("lower", [0.0, 1.2])
def test_statistics_of_a_death_within_an_interval(name, lower):
    chain, kinds = CHAINS[name], np.array([CDF], np.int8)
    result = ExactEvaluation(
        chain, np.array([0.6]), kinds, None, STATISTICS, before=lower
    ).jacobian()
    assert_allclose(result[0], oracles.expected_statistics(chain, lower, lower + 0.6), atol=1e-10)


@given(chains(), st.floats(-12, 6))
def test_statistics_of_a_death_account_for_the_whole_life(chain, power):
    z, phases = 10**power, chain.initial.size
    for path in (climbed, interpolated):
        result = path(chain, np.array([z]), KINDS[1:2], STATISTICS).jacobian()[0]
        jumps, starts, times = np.split(result, [-2 * phases, -phases])
        totals = [jumps[chain.targets == phases].sum(), starts.sum(), times.sum()]
        assert_allclose(totals, [1, 1, z], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "before"), [("cycle", 3e5), ("equal rates", 5e4), ("stiff", 1e10), ("cure", 40.0)]
)
@pytest.mark.parametrize("z", [1e-13, 2.0])
def test_a_narrow_interval_in_the_far_tail_does_not_cancel(name, before, z):
    chain, kinds = CHAINS[name], np.arange(4, dtype=np.int8)
    result = ExactEvaluation(chain, np.full(4, z), kinds, before=before, occupancy=True)
    assert_allclose(result.values, oracles.log_values(chain, z, before).astype(float), rtol=1e-10)
    living = np.array(oracles.occupancy(chain, z, before)[:-1])
    assert_allclose(result.occupancy[0], (living / living.sum()).astype(float), rtol=1e-10)


def test_derivatives_of_the_probability_of_an_event():
    chain, kinds = CHAINS["cycle"], np.array([CDF], np.int8)
    result = ExactEvaluation(chain, np.array([0.6]), kinds, None, RATES_AND_INITIAL).jacobian()
    assert_allclose(result[0], oracles.derivatives(chain, 0.6)[:-1, CDF], rtol=1e-10)


@pytest.mark.parametrize("size", [30, 3000])
@pytest.mark.parametrize(("tolerance", "error"), [(EXACT, 1e-10), (ROUGH, 1e-4)])
def test_groups_are_evaluated_on_their_own_rates(size, tolerance, error):
    random, chain = np.random.default_rng(0), CHAINS["cycle"]
    chain = chain._replace(rates=chain.rates * random.lognormal(size=(4, chain.rates.size)))
    z, kinds = random.lognormal(0, 3, size), random.choice(KINDS, size)
    groups = random.choice([0, 1, 3], size)
    result = evaluate(chain, z, kinds, groups, RATES, tolerance)
    for group in (0, 1, 3):
        rows, single = groups == group, chain._replace(rates=chain.rates[[group]])
        alone = climbed(single, z[rows], kinds[rows], RATES)
        assert_allclose(result.values[rows], alone.values, rtol=error, atol=error)
        assert_allclose(result.jacobian()[rows], alone.jacobian(), rtol=error, atol=error)


@both_paths
def test_the_ends_of_the_range_and_no_points_at_all(path):
    chain, z = CHAINS["coxian"], np.array([0.0, 5e-324, 1e-300, np.inf, np.nan])
    result = path(chain, z, np.full(5, SURVIVAL, np.int8), RATES)
    assert_allclose(result.values, [0, 0, -1e-300, np.nan, np.nan], rtol=1e-10, atol=1e-320)
    assert path(chain, z[:0], KINDS[:0], RATES).jacobian().shape == (0, 5)


@pytest.mark.parametrize(("size", "n_groups"), [(50, 1), (50, 3), (900, 3), (50, 50)])
def test_several_chains_at_once_are_each_as_alone(size, n_groups):
    random, chain = np.random.default_rng(0), CHAINS["cycle"]
    rates = chain.rates * random.lognormal(0, 3, (4, n_groups, chain.rates.size))
    several = chain._replace(initial=random.dirichlet(np.ones(chain.initial.size), 4), rates=rates)
    z, kinds = random.lognormal(0, 3, (4, size)), random.choice(KINDS, size)
    z[2, 7] = 1e-305  # which interpolation leaves to the ladder
    groups, weights = random.integers(n_groups, size=size) if n_groups > 1 else None, np.log(z)
    together = evaluate(several, z, kinds, groups, RATES_AND_INITIAL)
    for i in range(4):
        single = chain._replace(initial=several.initial[i], rates=rates[i])
        alone = ExactEvaluation(single, z[i], kinds, groups, RATES_AND_INITIAL)
        assert_allclose(together.values[i], alone.values, rtol=1e-10)
        scale = 1 + np.abs(alone.jacobian()).max(axis=1)
        assert_allclose(together.slopes[i] / scale, alone.slopes / scale, atol=1e-8)
        gap = (together.jacobian()[i] - alone.jacobian()) / scale[:, None]
        assert_allclose(gap, 0, atol=1e-8)
        assert_allclose(together.pull_back(weights)[i], alone.pull_back(weights[i]), rtol=1e-7)


@pytest.mark.parametrize("events", [0.2, 3.0, 23.9, 24.1])
@pytest.mark.parametrize("name", CHAINS)
def test_a_lone_point_agrees_with_mpmath_with_or_without_a_ladder(name, events):
    chain = CHAINS[name]
    z = events / np.bincount(chain.sources, chain.rates[0]).max()
    actual = [climbed(chain, np.array([z]), KINDS[[kind]]).values[0] for kind in KINDS]
    assert_allclose(actual, oracles.log_values(chain, z)[:3].astype(float), rtol=1e-11, atol=1e-13)
