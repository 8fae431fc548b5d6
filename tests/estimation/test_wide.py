"""The shortcuts for many covariates, against the plain computations that they replace."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lifelines_iph import MatrixSplinePIFitter
from lifelines_iph.estimation.bayes import hessian, posterior_mode
from lifelines_iph.estimation.bayes.row_space import RowSpace
from lifelines_iph.estimation.optimize import polish


def wide_frame(n_rows, n_columns):
    random = np.random.default_rng(0)
    df = pd.DataFrame(random.normal(size=(n_rows, n_columns))).add_prefix("x")
    time = random.exponential(np.exp(-df["x0"]))
    return df.assign(
        time=np.minimum(time, 2), event=time < 2, entry=time.clip(0, 2) * (df["x1"] > 1) / 2
    )


@pytest.mark.parametrize("options", [{}, {"unshrunk": "x0", "curved": "x2", "robust": True}])
def test_the_row_space_gives_the_fit_of_the_whole_space(options, monkeypatch):
    df = wide_frame(45, 50)

    def intervals():
        model = MatrixSplinePIFitter(2).fit(df[:40], "time", "event", entry_col="entry", **options)
        return model.predict_interval(df[40:], "survival_function", times=[0.5])[
            ["estimate", "lower", "upper"]
        ]

    found = intervals()
    monkeypatch.setattr(RowSpace, "of", lambda *given: RowSpace(*given, given[-1]))
    assert_allclose(found, intervals(), atol=3e-3)


def test_the_hessian_by_linear_predictors_is_that_by_differences(monkeypatch):
    errors = []

    def compared(problem, x):
        found = hessian.likelihood_hessian(problem, x)
        exact = problem.replace(tolerance=hessian.EXACT)
        expected = polish.hessian(exact, x, np.ones(x.size, bool))
        errors.append(np.abs(found - expected).max() / np.abs(expected).max())
        return found

    monkeypatch.setattr(posterior_mode, "likelihood_hessian", compared)
    df = wide_frame(60, 14).assign(weight=np.resize([1, 2], 60))
    df["upper"] = np.where(df["event"], df["time"] * np.resize([1, 1, 1.5], 60), np.inf)
    df = df.drop(columns="event")
    for ancillary in (True, False):
        MatrixSplinePIFitter(2).fit_interval_censoring(
            df, "time", "upper", entry_col="entry", weights_col="weight", ancillary=ancillary
        )
    assert 0 < max(errors) < 1e-5
