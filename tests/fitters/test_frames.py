"""Columns as users have them, from the frame to the prediction.

An untidy frame must give the clean frame's fit, or an error that says what to do.
"""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

from lifelines_iph import MatrixWeibullPIFitter, PhaseTypePIFitter, ProportionalIntensitiesFitter


def fit(df, penalizer=0.0, **options):
    return MatrixWeibullPIFitter(1, penalizer=penalizer).fit(df, "time", "status", **options)


@pytest.fixture(scope="module")
def clean(trial):
    return fit(trial)


def events_as(censored, ended):
    return lambda df: df.assign(status=df.status.map({0: censored, 1: ended}))


UNTIDY = {
    "bool events": events_as(False, True),
    "float events": events_as(0.0, 1.0),
    "yes and no": events_as("No", "YES"),
    "true and false": events_as("FALSE", "true"),
    "nullable": lambda df: df.astype("Int64").astype({"status": "boolean", "time": "Float64"}),
    "Arrow": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda df: df.astype("float32"),
    "objects": lambda df: df.astype(object),
    "numbers as text": lambda df: df.astype(str),
    "text": lambda df: df.assign(trt=df.trt.map({1: "standard", 2: "test"})),
    "categories": lambda df: df.assign(trt=pd.Categorical(df.trt, [0, 1, 2])),
    "shuffled index": lambda df: df.set_axis(np.random.default_rng(0).permutation(len(df))),
    "duplicated index": lambda df: df.set_axis(df.index // 10),
    "two levels": lambda df: df.set_index([df.index // 10, df.index % 10]),
}
NAMES = [
    ["study arm", "sample.yr", "état"],
    ["lambda", "class", "None"],
    [0, 1, 2],
    [7, "7.0", ("a", 1)],
    [("a", 1), ("a", 2), ("b", 1)],
    ["1 / 0", "raise SystemExit", "$x_{$"],
]


def assert_as_clean(df, clean, trial):
    before, model = df.copy(), fit(df)
    assert model.log_likelihood_ == pytest.approx(clean.log_likelihood_, abs=1e-8)
    assert_allclose(model.time_ratios_, clean.time_ratios_, rtol=1e-6)
    medians = model.predict_median(df)
    assert_allclose(medians, clean.predict_median(trial), rtol=1e-6)
    for result in (medians, model.durations, model.compute_residuals(df, "martingale")):
        assert_index_equal(result.index, df.index)
    assert model.score(df) == pytest.approx(clean.score(trial))
    assert model.median_survival_time_ == pytest.approx(clean.median_survival_time_)
    assert_frame_equal(df, before)
    return model


@pytest.mark.parametrize("change", UNTIDY)
def test_untidy_columns(trial, clean, change):
    assert_as_clean(UNTIDY[change](trial), clean, trial)


@pytest.mark.parametrize("names", NAMES, ids=str)
def test_any_names(trial, clean, names, capsys):
    df = trial.set_axis(pd.Index(["time", "status", *names], tupleize_cols=False), axis=1)
    model = assert_as_clean(df, clean, trial)
    assert list(model.time_ratios_.index) == list(model.reference_point_.index) == names
    model.print_summary()
    assert "Time ratios" in capsys.readouterr().out
    model.plot_partial_effects_on_outcome(names[2:], [50], ax=model.plot()).figure.canvas.draw()


def test_awkward_names_in_a_formula_and_as_outcomes(trial, clean):
    df = trial.set_axis([0, 1, "lambda", "sample.yr", "état général"], axis=1)
    model = MatrixWeibullPIFitter(1).fit(df, 0, 1, formula="lambda + sample.yr + `état général`")
    assert_allclose(model.params_, clean.params_)


def test_rows_without_time_at_risk_add_nothing(trial, clean):
    idle = trial[:2].assign(time=[0, 50], entry=[0, 50], status=0)
    model = fit(pd.concat([trial.assign(entry=0), idle]), entry_col="entry")
    assert model.log_likelihood_ == pytest.approx(clean.log_likelihood_)
    assert_allclose(model.params_, clean.params_, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("time", np.nan, "has missing values"),
        ("time", np.inf, "has infinite values"),
        ("time", -1, "has negative values"),
        ("time", 0, "has an event at time 0"),
        ("time", "12,5", "has text that is not a number"),
        ("status", 2, "is neither 0 nor 1"),
        ("status", None, "has missing values"),
        ("karno", np.nan, "has missing values"),
        ("karno", -np.inf, "has infinite values"),
        ("karno", "60?", "looks like numbers"),
        ("entry", 1000, "has an entry after the exit"),
        ("w", -1, "has negative values"),
    ],
)
def test_a_bad_cell_is_named_with_its_column_and_row(trial, name, value, message):
    df = trial.assign(entry=0, w=1).astype(object).rename(index={3: "patient 4"})
    df.loc["patient 4", name] = value
    with pytest.raises(ValueError, match=rf"'{name}' {message}.* 1 row \(row 'patient 4'.*\)\. \w"):
        fit(df, entry_col="entry", weights_col="w")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"status": 0}, "'status' shows no events"),
        ({"time": lambda df: pd.to_timedelta(df.time, "D")}, "'time' holds dates or timedeltas"),
        ({"time": lambda df: pd.to_datetime(df.time, unit="D")}, "'time' holds dates"),
        ({"dose": lambda df: df.time.astype(str) + ",5"}, "'dose' looks like numbers.*decimal=','"),
        ({"id": lambda df: "P" + df.index.astype(str)}, "'id' looks like an id"),
        ({"site": 3}, "'site' is constant"),
        ({"both": lambda df: df.trt + df.prior}, "'trt', 'prior', 'both' are collinear"),
        ({"status": lambda df: df.index < 2}, r"than .* events \(2\)"),
    ],
)
def test_a_bad_column(trial, columns, message):
    with pytest.raises(ValueError, match=message):
        fit(trial.assign(**columns))


def test_a_penalizer_excuses_only_the_coefficients_that_it_holds(trial):
    df = trial.assign(again=trial.karno)
    effects = fit(df, penalizer=0.1).params_["beta_"]
    assert effects["again"] == pytest.approx(effects["karno"], rel=1e-4)
    assert np.isfinite(fit(trial.assign(status=trial.index < 4), penalizer=0.1).log_likelihood_)
    with pytest.raises(ValueError, match="'karno', 'again' are collinear"):
        fit(df, penalizer=[0.1, 0.1, 0, 0])
    assert fit(trial.assign(site=3), penalizer=0.1).params_["beta_", "site"] == pytest.approx(0)
    with pytest.raises(ValueError, match="'site' is constant"):
        fit(trial.assign(site=3), penalizer=[0.1, 0.1, 0.1, 0])


def test_a_natural_spline_is_told_its_constraint(trial, clean):
    with pytest.raises(ValueError, match="constraints='center'"):
        fit(trial, formula="cr(karno, df=3)")
    model = fit(trial, formula="trt + prior + cr(karno, df=3, constraints='center')")
    assert model.log_likelihood_ > clean.log_likelihood_


def test_channing_house_as_published(read_data):
    with pytest.raises(ValueError, match="'entry' has an entry after the exit in 1 row"):
        PhaseTypePIFitter().fit(read_data("channing"), "exit", "cens", entry_col="entry")


def test_bounds_the_wrong_way_round(read_data):
    with pytest.raises(ValueError, match=r"lower bound above the upper bound .*row 0.* swapped"):
        PhaseTypePIFitter().fit_interval_censoring(read_data("bcdeter"), "upper", "lower")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_phases": 0}, "n_phases .* from 1 to 100"),
        ({"n_phases": 101}, "n_phases .* from 1 to 100"),
        ({"n_phases": 2.5}, "n_phases must be a whole number"),
        ({"n_phases": 26, "structure": "general"}, "from 1 to 25"),
        ({"clock": "Weibull"}, "clock must be one of"),
        ({"structure": "erlang"}, "structure must be one of"),
        ({"link": "log"}, "link must be"),
        ({"link": math.exp}, "autograd.numpy"),
        ({"alpha": 1}, "alpha"),
        ({"penalizer": -1}, "penalizer must be"),
        ({"penalizer": None}, "penalizer must be"),
        ({"penalizer": pd.Series({"karno": 1.0})}, "by position"),
        ({"phase_penalizer": [1, 2]}, "phase_penalizer must be"),
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"n_starts": 0}, "n_starts"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_settings_are_refused_at_once_and_when_set_later(trial, settings, message):
    with pytest.raises(ValueError, match=message):
        ProportionalIntensitiesFitter(**{"clock": "weibull"} | settings)
    model = ProportionalIntensitiesFitter("weibull")
    vars(model).update(settings)
    with pytest.raises(ValueError, match=message):
        model.fit(trial, "time", "status")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "karnofsky"}, "no column 'karnofsky'. Did you mean 'karno'"),
        ({"entry_col": "start"}, "no column 'start'"),
        ({"fit_intercept": False}, "Leave the argument out"),
        ({"ancillary": pd.DataFrame()}, "write a formula such as"),
        ({"regressors": {"lambda_": "trt"}}, "not for 'lambda_'"),
        ({"regressors": {"beta_": "trt"}, "formula": "trt"}, "given twice"),
        ({"regressors": ["trt"]}, "regressors must be a dict"),
        ({"fit_options": "em"}, "fit_options must be a dict"),
        ({"fit_options": {"step_size": 1}}, "not 'step_size'"),
        ({"fit_options": {"method": "newton"}}, "not 'newton'"),
        ({"fit_options": {"maxiter": 0}}, "maxiter"),
        ({"timeline": [-1]}, "negative"),
        ({"initial_point": [0, 0]}, "must hold the 5 values"),
        ({"initial_point": {"beta_": [0]}}, "must hold 3 values"),
        ({"initial_point": {"beta_": [0, 0, 0]}}, "lacks .'theta_', 'Intercept'"),
        ({"initial_point": [0, 0, 0, 0, np.nan]}, "finite numbers"),
        ({"penalizer": [1, 2]}, "one for each of the 3 coefficients"),
    ],
)
def test_bad_arguments_to_fit(trial, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(trial, **options)


def test_covariates_with_nothing_to_act_on(trial):
    with pytest.raises(ValueError, match="ancillary acts on theta"):
        PhaseTypePIFitter().fit(trial, "time", "status", ancillary=True)
    with pytest.raises(ValueError, match="structure has none"):
        PhaseTypePIFitter(2, "hyperexponential").fit(trial, "time", transition_formula="trt")


def test_a_covariate_cannot_take_the_label_of_an_intercept(trial):
    with pytest.raises(ValueError, match="'Intercept' of its own"):
        fit(trial.rename(columns={"trt": "Intercept"}), ancillary=True)


def test_arguments_after_the_event_column_are_keywords(trial):
    with pytest.raises(TypeError, match="positional"):
        PhaseTypePIFitter().fit(trial, "time", "status", "karno")


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("predict_hazard", {"times": [1, -1]}, "times must not be negative"),
        ("predict_hazard", {"times": pd.to_timedelta([1], "D")}, "in the data's unit"),
        ("predict_hazard", {"times": np.zeros(1_500_000)}, "the limit is 200,000,000"),
        ("predict_median", {"conditional_after": [1, 2]}, "one for each of 137 rows"),
        ("predict_median", {"conditional_after": np.inf}, "must be finite"),
        ("predict_percentile", {"p": 50}, "between 0 and 1"),
        ("predict_percentile", {"p": None}, "between 0 and 1"),
        ("predict_rmst", {"t": np.nan}, "t must not be negative or missing"),
        ("distribution", {}, "one subject, but got 137"),
        ("score", {"scoring_method": "brier"}, "scoring_method must be"),
        ("compute_residuals", {"kind": "schoenfeld"}, "kind must be one of"),
    ],
)
def test_bad_arguments_to_predictions(trial, clean, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(clean, method)(trial, **options)


def test_missing_subjects(trial, clean):
    with pytest.raises(ValueError, match="needs a subject, with 'trt', 'prior', 'karno'"):
        clean.distribution()
    with pytest.raises(ValueError, match="no row"):
        clean.score(trial[:0])
    with pytest.raises(KeyError, match="no column 'karno'"):
        clean.predict_median(trial.drop(columns="karno"))
