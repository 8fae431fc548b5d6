"""A known hazard beside the model's, against the twin and a simulated registry."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose

from lifelines_iph import (
    DataWarning,
    MatrixSplinePIFitter,
    MatrixWeibullPIFitter,
    PhaseTypePIFitter,
    background_hazard,
    compare_models,
    cox_snell_residuals,
)
from lifelines_iph.datasets import load_danish_mortality
from tests import twin
from tests.simulation import registry
from tests.twin import Twin

OPTIONS = {"formula": "late", "background_col": "background"}


@pytest.fixture(scope="module")
def df():
    df = registry(np.random.default_rng(0), 6000, load_danish_mortality())
    exits = df.age + df.time, df.year + df.time
    return df.assign(background=background_hazard(load_danish_mortality(), *exits, df.sex))


@pytest.mark.parametrize("n_phases", [1, 2])
@pytest.mark.parametrize("method", ["search", "em"])
def test_the_likelihood_by_hand(df, n_phases, method):
    df = df[:300].assign(
        entry=lambda d: d.time * np.resize([0, 0.2], 300), w=np.resize([1, 1, 2], 300)
    )
    options = {"entry_col": "entry", "weights_col": "w", "fit_options": {"method": method}}
    model = MatrixWeibullPIFitter(n_phases, n_starts=3).fit(
        df, "time", "event", **OPTIONS, **options
    )

    def rows(params):
        law = Twin(params, df, "weibull")
        hazard = law.density(df.time) / law.survival(df.time) + df.background
        return np.asarray(
            df.event * np.log(hazard) + np.log(law.survival(df.time) / law.survival(df.entry))
        )

    twin.assert_is_maximum(rows, model, df.w)
    assert model.score(df) == pytest.approx(model.log_likelihood_ / df.w.sum())


@pytest.mark.parametrize("make", [MatrixWeibullPIFitter, MatrixSplinePIFitter])
def test_a_background_of_0_changes_nothing(make, trial):
    plain = make().fit(trial, "time", "status")
    same = make().fit(trial.assign(b=0), "time", "status", background_col="b")
    assert_allclose(same.summary, plain.summary, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("step", [None, 1 / 12], ids=["exact", "in months"])
@pytest.mark.parametrize("fitter", [MatrixWeibullPIFitter(1), MatrixSplinePIFitter()])
def test_net_survival_is_recovered(df, fitter, step):
    rounded = df.assign(time=(np.floor(df.time / step) + 0.5) * step) if step else df
    model, times = fitter.fit(rounded, "time", "event", **OPTIONS), np.array([1, 5, 9])
    found = model.predict_survival_function(pd.DataFrame({"late": [0, 1]}), times)
    assert_allclose(found, np.exp(-0.1 * np.outer(times**0.8, [1, np.e])), atol=0.025)


@pytest.mark.parametrize(("times", "hazards"), [(365.25, 1), (12, 1), (1, 1 / 365.25)])
def test_the_wrong_unit_is_noticed(df, times, hazards):
    wrong = df[:500].assign(time=df.time * times, background=df.background * hazards)
    with pytest.warns(Warning) as caught:
        MatrixWeibullPIFitter(1).fit(wrong, "time", "event", **OPTIONS)
    assert caught[0].category is DataWarning and "per unit of" in str(caught[0].message)


def test_what_needs_the_populations_whole_history_is_refused(df):
    model = MatrixWeibullPIFitter(1).fit(df, "time", "event", **OPTIONS)
    for use in (
        lambda: cox_snell_residuals(model, df),
        lambda: model.compute_residuals(df, "deviance"),
    ):
        with pytest.raises(ValueError, match="background_col has no residuals"):
            use()
    plain = MatrixWeibullPIFitter(1).fit(df, "time", "event", formula="late")
    with pytest.raises(ValueError, match="different backgrounds"):
        compare_models({"net": model, "all causes": plain}, df)
    with pytest.raises(ValueError, match="needs exact or right-censored"):
        model.fit_left_censoring(df, "time", "event", **OPTIONS)


def test_no_excess_gets_a_warning():
    time = np.random.default_rng(1).exponential(20, 400)
    df = pd.DataFrame({"time": time.clip(max=10), "event": time < 10, "background": 0.05})
    with pytest.warns(StatisticalWarning, match="explains nearly all the deaths"):
        PhaseTypePIFitter(1).fit(df, "time", "event", background_col="background")
