"""The likelihood against a twin with one scipy matrix exponential for each row."""

import autograd.numpy as anp
import numba
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize._numdiff import approx_derivative

from lifelines_iph.estimation import likelihood
from lifelines_iph.estimation.blocks import Penalties
from lifelines_iph.estimation.likelihood import Likelihood, log_likelihoods
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.model.clocks import CLOCKS
from lifelines_iph.model.structures import STRUCTURES


def softplus(predictor):
    return anp.log1p(anp.exp(predictor))


CASES = [
    *({"clock": clock} for clock in CLOCKS),
    *({"structure": structure} for structure in STRUCTURES),
    {"widths": (2, 1, 0, 0), "clock": "gompertz"},
    {"widths": (1, 1, 2, 1), "structure": "general"},
    {"widths": (1, 1, 1, 0), "n": 400},
    {"link": softplus},
    {"n": 400},
]


def twin(problem, x):
    model = problem.model
    data = problem.criterion.lifetimes
    p = model.n_phases
    link = np.exp if model.link == "exp" else model.link
    base = dict(zip(model.clock_start, np.exp(x[model.log_clock]), strict=True))
    total = 0.0
    for i, (row, shape, *by_phase) in enumerate(zip(*problem.criterion.covariates, strict=True)):
        flows = np.zeros((p, p + 1))
        effects = model.phase_coefficients(x) @ np.concatenate(by_phase)
        flows[model.sources, model.targets] = np.exp(x[model.log_rates] + effects)
        matrix = flows[:, :p] - np.diag(flows.sum(axis=1))
        speed = link((row + model.link_offsets) @ x[model.beta])
        speed /= link(model.link_offsets @ x[model.beta])
        speed /= model.clock.operational_time(model.reference_time, **base)
        clock = base | ({"theta": base["theta"] * np.exp(shape @ x[model.gamma])} if base else {})
        lower, upper, entry = (
            model.initial(x) @ expm(matrix * speed * model.clock.operational_time(y, **clock))
            if y < np.inf
            else np.zeros(p)
            for y in (data.lower[i], data.upper[i], data.entry[i])
        )
        if data.exact[i]:
            likelihood_i = (
                lower @ flows[:, p] * speed * np.exp(model.clock.log_rate(data.lower[i], **clock))
            )
        else:
            likelihood_i = lower.sum() - upper.sum()
        total -= data.weights[i] * np.log(likelihood_i / entry.sum())
    return total


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_value_and_gradient(problem, case):
    problem, x = problem(**case)
    local = problem(x)
    data = problem.criterion
    assert local.value == pytest.approx(twin(problem, x), rel=1e-11)
    rows = log_likelihoods(problem.model.distributions(x, data.covariates), data.lifetimes)
    assert -data.lifetimes.weights @ rows == pytest.approx(local.value, rel=1e-11)
    differences = approx_derivative(lambda x: problem(x).value, x, abs_step=1e-5)
    np.testing.assert_allclose(local.gradient, differences, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(problem(x, True).gradient, local.gradient, atol=1e-9)


def test_penalties_are_per_subject(problem):
    plain, x = problem(widths=(2, 1, 1, 0))
    model = plain.model
    penalized = plain.replace(penalties=Penalties(0.3, 0.25, 2.0), rounding=0.0)
    net = x[np.r_[model.beta, model.gamma]]
    expected = 0.3 * (0.25 * abs(net).sum() + 0.375 * net @ net) + (x[model.effects] ** 2).sum()
    assert penalized(x).value - plain(x).value == pytest.approx(plain.criterion.size * expected)


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("time", [0.5, 300.0])
def test_a_narrow_window_is_density_times_width(problem, time, width):
    problem, x = problem(clock="identity")
    one = np.ones(1)
    covariates = problem.criterion.covariates.take([0])
    upper = time + width * one
    middle = (time + upper) / 2
    exact, window = (
        Lifetimes(*bounds, 0 * one, one) for bounds in ((middle, middle), (time * one, upper))
    )
    expected = problem.replace(criterion=Likelihood(exact, covariates))(x).value
    expected -= np.log(upper[0] - time)
    assert problem.replace(criterion=Likelihood(window, covariates))(x).value == pytest.approx(
        expected, abs=1e-6
    )
    distributions = problem.model.distributions(x, covariates)
    assert -log_likelihoods(distributions, window)[0] == pytest.approx(expected, abs=1e-6)


def test_wild_parameters_are_refused_not_misjudged(problem):
    problem, x = problem()
    x[problem.model.log_clock] = 12
    assert problem(x).value == np.inf


@pytest.mark.parametrize(
    "settings",
    [
        *({"clock": clock} for clock in CLOCKS),
        {"widths": (0, 0, 0, 0), "structure": "general"},
        {"widths": (1, 1, 1, 1), "structure": "generalized_coxian"},
        {"link": lambda x: anp.logaddexp(0, x)},
    ],
)
def test_several_vectors_at_once_are_each_as_alone(problem, settings):
    problem, x = problem(**settings)
    problem = problem.replace(penalties=Penalties(0.1, 0.5, 0.2))
    rows = x + np.random.default_rng(0).normal(0, 0.3, (4, x.size))
    rows[2, problem.model.log_rates] = 700  # a wild one must not spoil the others
    for curvature in (False, True):
        together = problem(rows, curvature)
        assert np.isinf(together.value).tolist() == [False, False, True, False]
        for i, row in enumerate(rows):
            for batched, alone in zip(together[: 2 + curvature], problem(row, True), strict=False):
                np.testing.assert_allclose(batched[i], alone, rtol=1e-9, atol=1e-9)


def test_parts_add_up_to_the_whole_on_any_number_of_threads(problem, monkeypatch):
    whole, x = problem(n=500)
    expected = whole(x, True)
    results = []
    monkeypatch.setattr(likelihood, "_ROWS_AT_ONCE", 70)
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append(problem(n=500)[0](x, True))
    for one, three, in_one_piece in zip(*results, expected, strict=True):
        np.testing.assert_allclose(one, three, rtol=1e-11)
        np.testing.assert_allclose(one, in_one_piece, rtol=1e-11)
