"""Held-out figures in compare_models, against scikit-survival and a known risk."""

import numpy as np
import pytest
from lifelines import CoxPHFitter, WeibullAFTFitter

from lifelines_iph import MatrixSplinePIFitter, PhaseTypePIFitter, compare_models
from tests.simulation import study

TRAIN, TEST = (study(301, [1], [[0]], [1.0], seed=seed) for seed in (0, 1))


def deciles(df):
    return np.quantile(df.time[df.event], np.arange(1, 10) / 10 + 1e-9, method="inverted_cdf")


def test_the_brier_score_is_scikit_survivals():
    metrics = pytest.importorskip("sksurv.metrics")
    test = TEST.assign(time=TEST.time + 1e-9 * TEST.index)  # it breaks ties another way
    fitters = {"Cox": CoxPHFitter(), "AFT": WeibullAFTFitter(), "ours": MatrixSplinePIFitter()}
    models = {name: fitter.fit(TRAIN, "time", "event") for name, fitter in fitters.items()}
    table, y = (
        compare_models(models, TRAIN, held_out=test),
        test[["event", "time"]].to_records(False),
    )
    for name, model in models.items():
        curves = model.predict_survival_function(test, times=deciles(test)).T
        expected = metrics.brier_score(y, y, curves, deciles(test))[1].mean()
        assert table.loc[name, "brier_score"] == pytest.approx(expected, rel=1e-9)
    totals = [len(test) * models[name].score(test) for name in ("AFT", "ours")]
    np.testing.assert_allclose(table["held_out_log_likelihood"], [np.nan, *totals])


def test_late_entry_and_weights_leave_the_true_risk():
    """With the right law, the mean squared error is the mean of S (1 - S)."""
    df = study(30_000, [1], [[0]], [1.0])
    df = df.assign(entry=np.resize([0, 0.3], len(df)), w=np.resize([1, 1, 3], len(df)))
    df = df[df.time > df.entry]
    model = PhaseTypePIFitter(1).fit(df, "time", "event", entry_col="entry", weights_col="w")
    lasted = deciles(df)[:, None] - df.entry.to_numpy()
    survival = np.where(lasted > 0, np.exp(-lasted * np.exp(0.7 * df.x.to_numpy())), np.nan)
    expected = np.nanmean(survival * (1 - survival), axis=1).mean()
    found = compare_models({"": model}, df, held_out=df)["brier_score"].iloc[0]
    assert found == pytest.approx(expected, rel=0.015)
