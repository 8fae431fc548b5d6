"""Covariates with a coefficient of their own on each exit or move."""

import numpy as np
import pandas as pd
import pytest

from lifelines_iph import MatrixGompertzPIFitter, MatrixWeibullPIFitter, PhaseTypePIFitter
from lifelines_iph.datasets import load_danish_mortality
from tests.simulation import censor, operational_times

TRUTH = {"exit_1_": -1.0, "exit_2_": 0.5, "transition_1_2_": 0.4}
BOTH = {"exit_formula": "x", "transition_formula": "x"}


def simulated(n, continuous=False):
    random = np.random.default_rng(0)
    x = random.normal(size=n) if continuous else random.integers(2, size=n)
    first, second, move = (np.exp(effect * x) for effect in TRUTH.values())
    moves = np.array([[0, 1.0], [0, 0]]) * move[:, None, None]
    times = operational_times(random, [1, 0], moves, np.column_stack([2 * first, 0.1 * second]))
    return censor(random, times, 0.25).assign(x=x)


@pytest.fixture(scope="module")
def df():
    return simulated(3000)


def fit(df, penalty, structure="coxian", **formulas):
    fitter = PhaseTypePIFitter(2, structure, phase_penalizer=penalty, n_starts=8)
    return fitter.fit(df, "time", "event", **formulas)


@pytest.mark.parametrize(("n", "continuous"), [(3000, False), (600, True)])
def test_known_effects_are_recovered_within_their_intervals(n, continuous):
    model = fit(simulated(n, continuous), 0, formula="1", **BOTH)
    model.alpha = 0.05 / 6  # so that all six intervals hold at once, 19 times in 20
    for block, effect in TRUTH.items():
        lower, upper = model.confidence_intervals_.loc[block, "x"]
        assert lower < effect < upper < lower + 1.6


def test_free_effects_of_a_binary_covariate_equal_two_separate_fits(df):
    model = fit(df, 0, formula="1", **BOTH)
    parts = [fit(part, 0, formula="1") for _, part in df.groupby("x")]
    assert model.log_likelihood_ == pytest.approx(sum(p.log_likelihood_ for p in parts), abs=1e-6)
    for x, part in enumerate(parts):
        assert model.distribution({"x": x}).mean() == pytest.approx(part.distribution().mean())
        found = model.predict_interval({"x": x}, "median").iloc[0, 1:]
        np.testing.assert_allclose(
            found, part.predict_interval({}, "median").iloc[0, 1:], rtol=1e-4
        )


def test_a_redundant_direction_is_resolved_and_not_counted(df):
    free, shared = (fit(df, 0, formula=formula, **BOTH) for formula in ("1", "x"))
    assert free.n_parameters_ == shared.n_parameters_ == 6
    assert shared.log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-6)
    effects = shared.params_.xs("x", level="covariate")
    own = free.params_.xs("x", level="covariate")
    np.testing.assert_allclose(effects.iloc[1:] + effects["beta_"], own, atol=1e-4)
    assert effects.iloc[1:].sum() == pytest.approx(0, abs=1e-12)
    assert shared.standard_errors_.notna().all()
    again = PhaseTypePIFitter(phase_penalizer=0)
    again.fit(df, "time", "event", initial_point=shared.params_, **BOTH)
    pd.testing.assert_series_equal(again.params_, shared.params_, atol=1e-5)


def test_parameters_are_counted_by_rank(df):
    """Two groups have two laws of three parameters each, however many rates describe them."""
    assert fit(df[:500], None, "general", **BOTH).n_parameters_ == 6
    one = MatrixWeibullPIFitter(1, phase_penalizer=0).fit(df, "time", "event", exit_formula="x")
    assert one.n_parameters_ == 3


def test_the_penalty_leads_back_to_the_proportional_fit(df):
    plain = fit(df, None)
    reached = [fit(df, penalty, **BOTH).log_likelihood_ for penalty in (0, None, 1, 1e8)]
    assert (np.diff(reached) < 0).all()
    assert 0 <= reached[-1] - plain.log_likelihood_ < 1e-4


def test_a_structure_without_moves_refuses_transition_formula(df):
    with pytest.raises(ValueError, match="has none"):
        fit(df, None, "hyperexponential", **BOTH)


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_a_life_table_gains_from_effects_by_phase():
    women = load_danish_mortality().query("sex == 'female' and deaths > 0 and year % 6 == 0")
    arguments = {"formula": "year", "ancillary": True, "rate_at": "midpoint"}
    plain, by_phase = (
        MatrixGompertzPIFitter(3, n_starts=6).fit_life_table(women, exit_formula=exits, **arguments)
        for exits in (None, "year")
    )
    errors = np.log(by_phase.predict_rate(women) / women["rate"])
    assert errors @ errors == pytest.approx(by_phase.loss_, rel=1e-6)
    assert by_phase.loss_ < plain.loss_
    assert by_phase.n_parameters_ == plain.n_parameters_ + 3
    assert (
        by_phase.life_table({"year": 2020})["ex"][0] > by_phase.life_table({"year": 1980})["ex"][0]
    )
