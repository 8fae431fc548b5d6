"""The life-table criterion's guards and gradient."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize._numdiff import approx_derivative

from lifelines_iph.estimation.losses import as_loss
from lifelines_iph.estimation.observations import Cells, midpoints
from lifelines_iph.estimation.parameters import LOG_ZERO
from lifelines_iph.estimation.table_loss import TableLoss


@pytest.fixture
def table(problem):
    """Makes a table whose rates are all 1, with three phases on the identity clock."""

    def make(rate_at, loss="log_squared", first=0.0, widths=(0, 0, 0, 0)):
        base, x = problem("identity", widths=widths, n=4)
        ones = np.ones(4)
        cells = Cells(first + np.arange(4), np.array([1, 1, 1, np.inf]), ones, ones, ones, ones)
        at_middle = midpoints(cells.width, rate_at)
        criterion = TableLoss(cells, base.criterion.covariates, as_loss(loss), at_middle)
        return replace(base, criterion=criterion), x

    return make


@pytest.mark.parametrize("rate_at", ["band", "midpoint"])
@pytest.mark.parametrize("first", [0.0, 0.1])
@pytest.mark.parametrize(
    "rates", [(1, 2, 3, 1, 1), (20, 0.01, 1e-4, 1, 0.01)], ids=["free", "guarded"]
)
def test_the_gradient_is_that_of_the_value(table, rate_at, first, rates):
    problem, x = table(rate_at, "poisson", first, widths=(1, 0, 1, 0))
    x[problem.model.log_rates] = np.log(rates)
    differences = approx_derivative(lambda x: problem(x).value, x, abs_step=1e-5)
    np.testing.assert_allclose(problem(x).gradient, differences, rtol=1e-6, atol=1e-7)


def test_deaths_hidden_before_the_first_midpoint_are_charged_for(table):
    """All but e^-30 die at once. The rest have the hazard 1, and so fit every midpoint."""
    problem, x = table("midpoint")
    x[:] = np.log(500), 0, 0, np.log(500) - 30, LOG_ZERO
    np.testing.assert_allclose(problem.criterion.log_rates(problem.model, x), 0, atol=1e-6)
    mean_hazard = (30 + 0.5) / 0.5
    assert problem(x).value == pytest.approx(0.2 * np.log(mean_hazard / 10) ** 2, rel=1e-3)


def test_a_rate_of_zero_lets_no_one_through_however_few_are_left(table):
    problem, x = table("midpoint")
    x[:] = np.log(500), 0, 0, LOG_ZERO, 0
    fitted = problem.criterion.log_rates(problem.model, x)
    assert fitted[0] == pytest.approx(np.log(500))
