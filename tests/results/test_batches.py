"""A prediction's work grows with the size of its answer, and its values ignore the batches."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lifelines_iph import CompetingRisksFitter, MatrixSplinePIFitter, MatrixWeibullPIFitter
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.results import batches, mean_curves

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up ends")
ARMS = ("trt", [0, 1])


def subjects(n):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.normal(size=n), "trt": rng.integers(0, 2, n)})
    life = np.where(rng.random(n) < 0.4, np.inf, rng.weibull(1.3, n) * np.exp(-0.3 * df["x"]))
    return df.assign(time=np.minimum(life, 12), cause=(life < 12) * rng.integers(1, 3, n))


@pytest.fixture(scope="module")
def cured():
    df = subjects(600).eval("cause = cause > 0")
    model = MatrixWeibullPIFitter(2, n_starts=10).fit(df, "time", "cause")
    assert np.isinf(model.predict_percentile(df[:1], p=0.1)).all()
    return model


@pytest.fixture(scope="module")
def competing():
    return CompetingRisksFitter(MatrixWeibullPIFitter(1)).fit(subjects(300), "time", "cause")


@pytest.fixture
def evaluations(monkeypatch):
    """The number of values in each evaluation of a survival function."""
    sizes = []
    original = ConditionalDistributions.log_survival

    def counted(*arguments, **options):
        values = original(*arguments, **options)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(ConditionalDistributions, "log_survival", counted)
    return sizes


def test_batches_change_no_result(cured, competing, monkeypatch):
    """The reference is the same call in one batch. Each batch of incidences has its own grid."""
    df = subjects(7)
    by_row = np.linspace(0.1, 0.9, 7)
    paths = df.assign(id=[0, 0, 1, 1, 1, 2, 3], start=[0, 1, 0, 1, 2, 0, 0]).eval(
        "stop = start + 1"
    )

    def results():
        return [
            cured.predict_hazard(df, times=[1, 2], conditional_after=by_row),
            cured.predict_interval(df, "survival_function", times=[1, 2], conditional_after=by_row),
            cured.predict_interval(df, "percentile", p=by_row),
            cured.predict_interval(df, "rmst", t=np.where(by_row < 0.7, by_row, np.inf)),
            cured.predict_survival_along(paths, np.linspace(0, 4, 9)),
            cured.standardized_survival(df, *ARMS, [1, 2]),
            cured.standardized_rmst(df, *ARMS, 2),
            competing.predict_cumulative_incidence(df, [1, 2], conditional_after=by_row),
            competing.standardized_incidence(df, *ARMS, [1, 2]),
        ]

    expected = results()
    monkeypatch.setattr(batches, "_VALUES_AT_ONCE", 30)
    for found, whole in zip(results(), expected, strict=True):
        assert_frame_equal(found, whole, rtol=1e-5, atol=1e-5)


def test_only_an_unreached_percentile_needs_a_band(cured, evaluations):
    p = np.append(0.1, np.full(1999, 0.8))
    found = cured.predict_interval(subjects(2000), "percentile", p=p)
    assert max(evaluations) <= 2000
    assert_frame_equal(found[:1], cured.predict_interval(subjects(2000)[:1], "percentile", p=0.1))


def test_a_mean_does_not_hold_every_subject_at_every_time(cured, competing, monkeypatch):
    monkeypatch.setattr(batches, "_VALUES_AT_ONCE", 30_000)
    df = subjects(1200)
    for call in (
        lambda: cured.standardized_survival(df, "trt", [0], np.linspace(0, 3, 150)),
        lambda: competing.standardized_incidence(df[:600], "trt", [0], [1.0]),
    ):
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 15 * 8 * 30_000


def test_a_mean_curve_at_many_times_is_interpolated(competing, evaluations):
    """The reference is direct evaluation at a few of the times."""
    df = subjects(300).eval("cause = cause > 0")
    spline = MatrixSplinePIFitter().fit(df, "time", "cause")
    times = np.concatenate([[0, 12], np.random.default_rng(1).uniform(0, 12, 20_000)])
    for method, rows in (
        (spline.standardized_survival, 40),
        (competing.standardized_incidence, 20),
    ):
        evaluations.clear()
        found = method(df[:rows], *ARMS, times)
        assert max(evaluations) < rows * times.size / 10
        few = found["time"].unique()[:40]
        expected = method(df[:rows], *ARMS, few)
        found = found[found["time"].isin(few)]
        assert_allclose(found, expected, atol=2e-5)
        assert_allclose(found["estimate"], expected["estimate"], atol=1e-7)


@pytest.mark.parametrize("beyond", [np.nan, np.inf, 7.0])
def test_interpolation_locates_a_jump(beyond):
    def curve(times):
        return np.where(times < 2, np.sin(times), beyond)

    times = np.linspace(5, 0, 3001)
    with np.errstate(all="ignore"):
        assert_allclose(mean_curves.interpolate(curve, times, 0.0), curve(times), atol=1e-8)
