"""The EM. The engine's tests compare the E-step with the paper's integrals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lifelines_iph import MatrixGompertzPIFitter, MatrixWeibullPIFitter
from lifelines_iph.datasets import load_veterans
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.optimize.descent import Descent
from lifelines_iph.estimation.optimize.em import EM, expectations
from lifelines_iph.model.structures import STRUCTURES
from tests import DATA

ALONE = {"fit_options": {"method": "em"}}


@pytest.mark.parametrize("widths", [(2, 0, 0, 0), (1, 0, 1, 1)])
def test_the_e_step_gives_the_score(problem, widths):
    """Fisher's identity, with intervals and delayed entry: jumps less rate times exposure."""
    problem, x = problem(structure="general", widths=widths)
    model = problem.model
    jumps, times, starts = expectations(problem.criterion, model, x, EXACT)
    score = np.append(
        jumps - np.exp(x[model.log_rates]) * times, starts - starts.sum() * model.initial(x)
    )
    np.testing.assert_allclose(-problem(x).gradient[model.baseline], score, atol=1e-8)
    assert min(jumps.min(), times.min(), starts.min()) > 0


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_likelihood_rises_at_every_iteration(problem, structure):
    @settings(max_examples=5)
    @given(st.integers(0, 10**6), st.sampled_from([(0, 0, 0, 0), (2, 1, 0, 0), (1, 0, 1, 0)]))
    def check(seed, widths):
        drawn, x = problem("weibull" if any(widths) else "identity", structure, widths, seed=seed)
        run = Descent(x)
        EM(drawn).run([run], 6)
        # A step that failed to rise would have ended the trace.
        assert len(run.em_trace) == 6
        assert (np.diff([-drawn(x).value, *run.em_trace]) > 0).all()

    check()


def test_alone_it_reaches_the_papers_optimum():
    df = load_veterans().eval("time = time / 100")
    model = MatrixWeibullPIFitter(n_starts=8)
    model.fit(df, "time", "status", formula="trt + prior + karno", **ALONE)
    assert model.log_likelihood_ == pytest.approx(-127.7443, abs=1e-4)  # the paper has -127.74
    assert model.em_trace_[-1] == pytest.approx(model.log_likelihood_, abs=1e-6)
    assert len(model.em_trace_) > 10


def test_alone_it_agrees_with_the_search_on_intervals_and_delayed_entry():
    windows = pd.read_csv(DATA / "bcdeter.csv")
    model = MatrixWeibullPIFitter(1).fit_interval_censoring(windows, "lower", "upper", **ALONE)
    assert model.log_likelihood_ == pytest.approx(-149.757, abs=1e-3)  # an independent program
    late = pd.read_csv(DATA / "channing.csv").query("exit > entry")
    model = MatrixGompertzPIFitter(1)
    model.fit(late, "exit", "cens", entry_col="entry", formula="sex", **ALONE)
    assert model.log_likelihood_ == pytest.approx(-1077.281, abs=1e-3)


def test_it_initialises_a_default_fit():
    model = MatrixWeibullPIFitter(n_starts=4).fit(
        load_veterans(), "time", "status", formula="karno"
    )
    assert 0 < len(model.em_trace_) < 5
    assert model.em_trace_[-1] < model.log_likelihood_
