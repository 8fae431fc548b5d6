"""Residuals against each model's own predictions, and their curves against lifelines'."""

import tracemalloc
import warnings

import autograd.numpy as anp
import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, WeibullAFTFitter
from lifelines.exceptions import StatisticalWarning
from lifelines.fitters import ParametricRegressionFitter
from scipy import stats

from lifelines_iph import (
    MatrixGompertzPIFitter,
    MatrixWeibullFitter,
    MatrixWeibullPIFitter,
    compare_models,
    cox_snell_residuals,
    plot_cox_snell,
)
from lifelines_iph.datasets import load_danish_mortality, load_veterans
from lifelines_iph.diagnostics.cox_snell import residual_curves, residual_distance

FORMULA = "karno + celltype"
VETERANS = load_veterans().assign(
    time=lambda df: df["time"] / 100,
    karno=lambda df: df["karno"] / 100,
    entry=lambda df: df["time"] * (df.index % 3) / 4,
    count=lambda df: 1 + df.index % 4,
)
LATE = {"entry_col": "entry", "weights_col": "count"}


class Lomax(ParametricRegressionFitter):
    """Its blocks are not in alphabetical order."""

    _fitted_parameter_names = ("shape_", "rate_")

    def _cumulative_hazard(self, params, T, Xs):
        shape, rate = (anp.exp(Xs[name] @ params[name]) for name in ("shape_", "rate_"))
        return shape * anp.log1p(rate * T)


def spline():
    return CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=3)


def piecewise():
    return CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[0.5, 1.5])


CASES = {
    "matrix": (MatrixWeibullPIFitter, {"formula": FORMULA, "ancillary": "trt", **LATE}),
    "per phase": (MatrixWeibullPIFitter, {"formula": FORMULA, "exit_formula": "trt"}),
    "cox": (CoxPHFitter, {"formula": FORMULA, "weights_col": "count"}),
    "cox, strata": (CoxPHFitter, {"formula": "karno", "strata": "celltype"}),
    "cox, two strata": (CoxPHFitter, {"formula": "bs(karno, df=3)", "strata": ["trt", "celltype"]}),
    "spline": (spline, {"formula": FORMULA, **LATE}),
    "spline, strata": (spline, {"formula": "karno", "strata": ["trt"]}),
    "piecewise": (piecewise, {"formula": FORMULA}),
    "piecewise, strata": (piecewise, {"formula": "karno", "strata": ["trt", "prior"]}),
    "weibull": (WeibullAFTFitter, {"formula": FORMULA, "ancillary": "trt", **LATE}),
    "lognormal": (lifelines.LogNormalAFTFitter, {"formula": FORMULA}),
    "loglogistic": (lifelines.LogLogisticAFTFitter, {"formula": FORMULA}),
    "aalen": (lifelines.AalenAdditiveFitter, {"formula": "karno + trt"}),
    "gamma": (
        lifelines.GeneralizedGammaRegressionFitter,
        {"regressors": {"mu_": "karno", "sigma_": "1", "lambda_": "1"}},
    ),
    "exponential pieces": (
        lambda: lifelines.PiecewiseExponentialRegressionFitter([1.0]),
        {"regressors": {"lambda_0_": "karno", "lambda_1_": "karno"}},
    ),
    "custom": (Lomax, {"regressors": {"shape_": "1", "rate_": "karno"}}),
}


def fit(fitter, df=VETERANS, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # lifelines' advice
        return fitter.fit(df, "time", "status", **options)


def predicted(model, df, name):
    """The slow and obvious way: one prediction for each row."""
    values = []
    for position, time in enumerate(df[name]):
        row = df.iloc[[position]].reset_index(drop=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if isinstance(model, lifelines.AalenAdditiveFitter):
                values.append(model.predict_cumulative_hazard(row).loc[:time].iloc[-1, 0])
            else:
                values.append(
                    time and model.predict_cumulative_hazard(row, times=[time]).iloc[0, 0]
                )
    return values


@pytest.mark.parametrize("case", CASES)
def test_a_residual_is_the_predicted_cumulative_hazard(case):
    make, options = CASES[case]
    model = fit(make(), **options)
    df = VETERANS.sample(24, random_state=0).set_axis(list("abc") * 8)
    before = df.copy()
    result = cox_snell_residuals(model, df)
    pd.testing.assert_frame_equal(df, before)
    assert result.index.equals(df.index)
    np.testing.assert_allclose(result["residual"], predicted(model, df, "time"), rtol=1e-9)
    assert result["event"].tolist() == df["status"].tolist()
    assert ("entry" in result, "weight" in result) == tuple(name in options for name in LATE)
    if "entry" in result:
        np.testing.assert_allclose(result["entry"], predicted(model, df, "entry"), rtol=1e-9)
    if "weight" in result:
        assert result["weight"].tolist() == df["count"].tolist()
    row = compare_models({case: model}, VETERANS.sample(frac=1, random_state=1)).loc[case]
    assert row["concordance"] > 0.65
    if case not in ("aalen", "cox", "cox, strata", "cox, two strata"):
        assert row["log_likelihood"] == pytest.approx(model.log_likelihood_, rel=1e-9)


def test_cox_without_covariates_gives_nelson_aalen():
    df = VETERANS[["time", "status"]]
    expected = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(*df.to_numpy().T)
    result = cox_snell_residuals(fit(CoxPHFitter(), df), df)
    np.testing.assert_allclose(result["residual"], expected.predict(df["time"]))


def test_cox_with_late_entry_warns_of_its_baseline():
    model = fit(CoxPHFitter(), formula="karno", entry_col="entry")
    with pytest.warns(StatisticalWarning, match="ignores late entry"):
        result = cox_snell_residuals(model, VETERANS.head(20))
    np.testing.assert_allclose(result["residual"], predicted(model, VETERANS.head(20), "time"))
    np.testing.assert_allclose(result["entry"], predicted(model, VETERANS.head(20), "entry"))


@pytest.mark.parametrize("make", [WeibullAFTFitter, lambda: MatrixWeibullPIFitter(1)])
@pytest.mark.parametrize("censoring", ["left", "interval"])
def test_deaths_in_windows_are_unit_exponential(make, censoring):
    generator = np.random.default_rng(0)
    x = generator.normal(size=3000)
    time = generator.weibull(1.5, x.size) * np.exp(0.3 * x)
    if censoring == "left":
        df = pd.DataFrame({"x": x, "upper": time.clip(1), "exact": time > 1})
        model = make().fit_left_censoring(df, "upper", "exact")
    else:
        df = pd.DataFrame({"x": x, "lower": np.floor(time) + 1e-9, "upper": np.ceil(time)})
        model = make().fit_interval_censoring(df, "lower", "upper")
    result = cox_snell_residuals(model, df)
    assert result["event"].all()
    assert stats.kstest(result["residual"], "expon").pvalue > 0.05
    assert (result["residual"][:20] <= np.add(predicted(model, df[:20], "upper"), 1e-12)).all()
    assert result.equals(cox_snell_residuals(model, df))
    assert not result.equals(cox_snell_residuals(model, df, random_state=1))


@pytest.mark.parametrize("make", [CoxPHFitter, WeibullAFTFitter, MatrixWeibullPIFitter])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda df: df.assign(karno=df["karno"].mask(df.index == 5)), "'karno' has missing.*row 5"),
        (lambda df: df.assign(celltype=df["celltype"].mask(df.index == 5)), "'celltype'.*row 5"),
        (lambda df: df.assign(karno=df["karno"].mask(df.index == 5, np.inf)), "finite.*row 5"),
        (lambda df: df.replace({"adeno": "other"}), "other"),
        (lambda df: df.drop(columns="karno"), "no column 'karno'"),
        (lambda df: df.assign(status=df["status"] + 1), "neither 0 nor 1"),
        (lambda df: df.head(0), "no rows"),
    ],
)
def test_bad_rows_are_refused(make, spoil, message):
    with pytest.raises(ValueError, match=message):
        cox_snell_residuals(fit(make(), formula=FORMULA), spoil(VETERANS))


def test_an_unknown_stratum_is_refused():
    model = fit(CoxPHFitter(), formula="karno", strata="celltype")
    with pytest.raises(ValueError, match=r"no such stratum.*celltype='other'"):
        cox_snell_residuals(model, VETERANS.replace({"adeno": "other"}))


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_models_without_residuals_are_refused():
    for make in (
        CoxPHFitter,
        WeibullAFTFitter,
        lifelines.AalenAdditiveFitter,
        MatrixWeibullPIFitter,
    ):
        with pytest.raises(ValueError, match="not fitted"):
            cox_snell_residuals(make(), VETERANS)
    for fitter in (lifelines.KaplanMeierFitter(), MatrixWeibullFitter(1)):
        with pytest.raises(TypeError, match="regression"):
            cox_snell_residuals(fitter.fit(VETERANS["time"]), VETERANS)
    table = load_danish_mortality().query("sex == 'male' and year == 2000 and age > 50")
    with pytest.raises(ValueError, match="life table"):
        cox_snell_residuals(MatrixGompertzPIFitter(1).fit_life_table(table), table)


@pytest.mark.parametrize("make", [CoxPHFitter, WeibullAFTFitter, MatrixWeibullPIFitter])
def test_memory_is_linear_and_the_plot_stays_small(make):
    model = fit(make(), formula="karno")
    df = VETERANS.sample(100_000, replace=True, random_state=0)
    df["time"] *= np.random.default_rng(0).uniform(0.5, 1, len(df))
    tracemalloc.start()
    cox_snell_residuals(model, df)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * len(df)
    assert len(plot_cox_snell(model, df).lines[0].get_xdata()) < 10_000


def test_the_curves_are_lifelines_own_with_entry_and_weights():
    model = fit(WeibullAFTFitter(), formula="karno", **LATE)
    rows = cox_snell_residuals(model, VETERANS)
    data = rows["residual"], rows["event"]
    options = {"entry": rows["entry"], "weights": rows["weight"]}
    survival = lifelines.KaplanMeierFitter().fit(*data, **options)
    hazard = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(*data, **options)
    deaths = np.unique(rows["residual"][rows["event"]])[:-1]

    for kind, fitter in [("survival", survival), ("cumulative_hazard", hazard)]:
        ax = plot_cox_snell(model, VETERANS, kind)
        x, y = ax.lines[0].get_data()
        np.testing.assert_allclose(y[np.searchsorted(x, deaths - 1e-12)], fitter.predict(deaths))
        if kind == "survival":
            heights = ax.collections[0].get_paths()[0].vertices[:, 1]
            limits = fitter.confidence_interval_.loc[deaths].to_numpy().ravel()
            assert np.abs(heights - limits[:, None]).min(axis=1).max() < 1e-9
        ax.clear()


def test_the_distance_is_kolmogorovs_while_ten_are_at_risk():
    sample = np.random.default_rng(0).exponential(1.3, 500)
    curves = residual_curves(pd.DataFrame({"residual": sample, "event": True}))
    assert residual_distance(curves) == pytest.approx(stats.kstest(sample, "expon").statistic)
    few = residual_curves(pd.DataFrame({"residual": sample[:9], "event": True}))
    assert np.isnan(residual_distance(few))


@pytest.mark.parametrize(("scale", "low", "high"), [(1, 0, 0.03), (2, 0.22, 0.28)])
def test_stretches_with_few_at_risk_do_not_decide_the_distance(scale, low, high):
    """One lone early death, and everyone else from 5 on. exp(-r/2) - exp(-r) peaks at 1/4."""
    generator = np.random.default_rng(0)
    entry = np.append(0.5, 5 + generator.choice([0, 0.3], 4000))
    end = entry + np.append(0.1, generator.exponential(scale, 4000))
    curves = residual_curves(pd.DataFrame({"residual": end, "event": True, "entry": entry}))
    assert low < residual_distance(curves) < high


def test_weights_count_subjects_unless_they_are_sampling_weights():
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"residual": generator.exponential(size=60), "event": True})
    tripled = rows.assign(weight=3.0)
    pd.testing.assert_frame_equal(residual_curves(tripled), residual_curves(pd.concat([rows] * 3)))
    pd.testing.assert_frame_equal(residual_curves(tripled, True), residual_curves(rows))
