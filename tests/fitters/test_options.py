"""Clocks, links, structures, penalties and the other arguments, mostly against the twin."""

import copy

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.datasets import load_rossi
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from lifelines_iph import (
    Clock,
    MatrixGompertzPIFitter,
    MatrixWeibullPIFitter,
    PhaseTypePIFitter,
    ProportionalIntensitiesFitter,
)
from lifelines_iph.fitters.fitting import refit
from tests import twin
from tests.twin import Twin


class Mixed(Clock):
    """Not among the built-in clocks, and with ``theta`` as its second parameter."""

    def start(self, durations):
        return {"bend": 1 / np.median(durations), "theta": 1.0}

    def operational_time(self, y, bend, theta):
        return y**theta / anp.sqrt(1 + bend * y)


def softplus(predictor):
    return anp.log1p(anp.exp(predictor))


def fit(df, fitter=None, **options):
    return (fitter or MatrixWeibullPIFitter(n_starts=6)).fit(df, "time", "status", **options)


def rows_of(df, clock="weibull", link=np.exp):
    return lambda params: Twin(params, df, clock, link).right_censored(df.time, df.status)


def assert_is_the_twins(model, rows):
    twin.assert_is_maximum(rows, model)
    twin.assert_has_covariance(model, twin.covariance(rows, model))


@pytest.mark.parametrize("clock", ["pareto", "lognormal"])
def test_the_other_clocks(trial, clock):
    model = fit(trial, ProportionalIntensitiesFitter(clock, 1), formula="karno")
    assert_is_the_twins(model, rows_of(trial, clock))


def test_a_users_clock_with_ancillary(trial):
    model = fit(trial, ProportionalIntensitiesFitter(Mixed(), 1), formula="karno", ancillary="trt")
    assert list(model.params_.index.unique("param")) == ["beta_", "bend_", "theta_", "exit_1_"]
    assert_is_the_twins(model, rows_of(trial, Mixed().operational_time))
    laws = Twin(model.params_, trial, Mixed().operational_time)
    assert_allclose(laws.survival(model.predict_median(trial)), 0.5)


@pytest.mark.parametrize(
    ("structure", "count"),
    [("generalized_coxian", 5), ("hyperexponential", 5), ("generalized_erlang", 3), ("general", 5)],
)
def test_each_structure_reports_the_law_that_it_fitted(trial, structure, count):
    model = fit(trial, MatrixWeibullPIFitter(3, structure, n_starts=2), formula="karno")
    assert model.n_parameters_ == count + 2
    assert rows_of(trial)(model.params_).sum() == pytest.approx(model.log_likelihood_)
    assert model.standard_errors_["beta_", "karno"] < 0.02


@pytest.mark.parametrize("unit", [1, 365.25])
def test_ancillary_is_fitted_as_written_in_each_unit(trial, unit):
    df = trial.assign(time=trial.time / unit)
    model = fit(df, formula="karno", ancillary="trt")
    assert_is_the_twins(model, rows_of(df))
    medians = model.predict_median(df).round(10)  # equal rows may differ in the last digit
    assert model.concordance_index_ == pytest.approx(concordance_index(df.time, medians, df.status))


def test_ancillary_true_repeats_the_formula(trial):
    fitter = MatrixWeibullPIFitter(1)
    expected = fit(trial, fitter, formula="karno", ancillary="karno").params_
    for options in (
        {"formula": "karno", "ancillary": np.True_},
        {"regressors": {"beta_": "karno", "theta_": ["karno"]}},
    ):
        assert_series_equal(fit(trial, fitter, **options).params_, expected)
    columns = trial[["time", "status", "karno"]]
    assert_series_equal(fit(columns, fitter, ancillary=True).params_, expected)


@pytest.mark.parametrize("origin", [0, 60])
def test_a_link_is_fitted_as_written_at_each_origin(trial, origin):
    df = trial.assign(karno=trial.karno - origin)
    model = fit(df, MatrixWeibullPIFitter(link=softplus, n_starts=6), formula="karno")
    assert_is_the_twins(model, rows_of(df, link=softplus))
    laws = Twin(model.params_, df, "weibull", softplus)
    assert_allclose(laws.survival(model.predict_median(df)), 0.5)


def test_exp_as_a_function_is_the_default_link(trial, trial_model):
    model = fit(trial, MatrixWeibullPIFitter(link=anp.exp, n_starts=8))
    assert_allclose(model.params_, trial_model.params_, atol=1e-4)


def test_time_ratios_stretch_every_quantile(trial, trial_model):
    ratios = trial_model.time_ratios_
    assert list(ratios) == ["estimate", "lower", "upper"]
    for share in (0.9, 0.1):
        treated, control = (
            trial_model.predict_percentile(trial.assign(trt=v), p=share) for v in (2, 1)
        )
        assert_allclose(treated / control, ratios.loc["trt", "estimate"])
    labels = [("beta_", "trt"), ("theta_", "Intercept")]
    beta, log_theta = trial_model.params_[labels]
    slope = np.array([-1, beta]) / np.exp(log_theta)  # of -β/θ, for the delta method
    error = np.sqrt(slope @ trial_model.variance_matrix_.loc[labels, labels] @ slope)
    expected = -beta / np.exp(log_theta) + 1.959964 * error * np.array([0, -1, 1])
    assert_allclose(np.log(ratios.loc["trt"]), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("fitter", "options", "reason"),
    [
        (MatrixGompertzPIFitter(1), {}, "Weibull and identity clocks"),
        (MatrixWeibullPIFitter(1, link=softplus), {}, "exp link"),
        (MatrixWeibullPIFitter(1), {"ancillary": True}, "ancillary"),
        (PhaseTypePIFitter(n_starts=2), {"exit_formula": "trt"}, "each phase"),
    ],
)
def test_time_ratios_say_why_there_are_none(trial, fitter, options, reason):
    with pytest.raises(ValueError, match=f"no time ratios: .*{reason}"):
        _ = fit(trial, fitter, formula="karno", **options).time_ratios_


def test_the_sandwich_with_two_phases_intervals_and_entry(trial):
    df = trial[["karno"]].assign(lower=0.8 * trial.time, entry=0.1 * trial.time)
    df["upper"], df["w"] = np.where(trial.status, trial.time, np.inf), np.resize([1, 2, 0.5], 137)
    df = pd.concat([df, df[:40]])  # equal rows stay separate subjects
    model = MatrixWeibullPIFitter(n_starts=6).fit_interval_censoring(
        df, "lower", "upper", entry_col="entry", weights_col="w", robust=True
    )

    def rows(params):
        return Twin(params, df, "weibull").between(df.lower, df.upper, df.entry)

    twin.assert_has_covariance(model, twin.covariance(rows, model, df.w, robust=True))


def test_alpha_sets_the_level(trial):
    summary = fit(trial, MatrixWeibullPIFitter(1, alpha=0.1)).summary
    assert_allclose(summary["coef upper 90%"], summary["coef"] + 1.6448536 * summary["se(coef)"])


@pytest.mark.parametrize(
    ("penalizer", "l1_ratio"), [(0.1, 0), (0.05, 1), (0.2, 0.5), (np.array([1, 0, 0.1, 0.3]), 0)]
)
def test_the_elastic_net_meets_its_optimality_conditions(trial, penalizer, l1_ratio):
    """lifelines' objective: the mean loss per row, plus the net on standardised coefficients."""
    df = trial.assign(time=trial.time / 100)
    fitter = MatrixWeibullPIFitter(penalizer=penalizer, l1_ratio=l1_ratio, n_starts=6)
    model = fit(df, fitter, ancillary="karno")
    slope = twin.gradient(rows_of(df), model) / len(df)
    effects = slope.index.get_level_values("covariate") != "Intercept"
    assert_allclose(slope[~effects], 0, atol=1e-5)
    scales = df[slope.index[effects].get_level_values("covariate")].std().to_numpy()
    coefficients = model.params_[slope.index[effects]] * scales
    pull = slope[effects] / scales - penalizer * (1 - l1_ratio) * coefficients
    lasso, at_zero = penalizer * l1_ratio, coefficients == 0
    assert_allclose((pull - lasso * np.sign(coefficients))[~at_zero], 0, atol=1e-5)
    assert at_zero.any() == (l1_ratio > 0) and (abs(pull) <= lasso)[at_zero].all()


def test_a_penalizer_shrinks_as_much_as_in_coxs_model():
    df = load_rossi()
    ours, cox = (
        fitter(penalizer=0.3).fit(df, "week", "arrest").params_
        for fitter in (lambda penalizer: MatrixWeibullPIFitter(1, penalizer=penalizer), CoxPHFitter)
    )
    assert_allclose(ours["beta_"], cox, rtol=0.03)


@pytest.mark.parametrize(
    "form",
    [
        lambda params: params[::-1],
        lambda params: params.to_numpy(),
        lambda params: list(params),
        lambda params: params.to_dict(),
        lambda params: {b: params[b].to_numpy() for b in params.index.unique("param")},
        lambda params: {b: params[b][::-1] for b in params.index.unique("param")},
    ],
    ids=["Series", "array", "list", "labels", "arrays by block", "Series by block"],
)
def test_initial_point_in_every_form(trial, trial_model, form):
    start = trial_model.params_ + 0.01
    expected, model = (fit(trial, initial_point=point) for point in (start, form(start)))
    assert_series_equal(model.params_, expected.params_, check_exact=True)
    assert_allclose(model.params_, trial_model.params_, atol=1e-4)


def test_initial_point_with_covariates_in_every_block(trial):
    options = {"formula": "karno", "ancillary": "trt", "exit_formula": "karno"}
    first = fit(trial, **options)
    again = fit(trial, initial_point=first.params_, **options)
    assert_allclose(again.params_, first.params_, atol=1e-3)


def test_show_progress(trial, capsys):
    fit(trial)
    assert capsys.readouterr() == ("", "")
    fit(trial, show_progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_row_of_weight_zero_is_as_good_as_absent(trial):
    df = trial.assign(w=trial.karno > 30, arm=trial.trt.astype(str).radd("arm "))
    df.loc[~df.w, ["arm", "prior"]] = "never treated", np.nan
    options = {"formula": "arm + prior + bs(karno, df=4)", "weights_col": "w"}
    kept, dropped = (fit(rows, MatrixWeibullPIFitter(1), **options) for rows in (df, df[df.w]))
    assert_series_equal(kept.params_, dropped.params_)
    assert kept.score(df, "concordance_index") == dropped.concordance_index_
    assert kept.concordance_index_ == dropped.concordance_index_
    assert len(kept.durations) == len(df)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_sampling_weights_does_not_matter(trial, scale):
    scaled = fit(trial.assign(w=scale), weights_col="w", robust=True)
    assert_allclose(scaled.summary.iloc[:, :3], fit(trial, robust=True).summary.iloc[:, :3], 1e-3)


@pytest.mark.parametrize("options", [{"ancillary": "trt"}, {"exit_formula": "trt"}])
def test_no_subjects_give_no_predictions(trial, options):
    model, nobody = fit(trial, formula="karno", **options), trial[:0]
    assert model.predict_hazard(nobody, times=[1, 2]).shape == (2, 0)
    assert model.predict_hazard(trial, times=[]).shape == (0, 137)
    for predict in (model.predict_median, model.predict_expectation, model.sample):
        assert_series_equal(predict(nobody), pd.Series(index=nobody.index, dtype=float))
    assert model.compute_residuals(nobody, "deviance").empty


def test_labelled_times_go_by_their_labels(trial, trial_model):
    expected = trial_model.predict_median(trial, conditional_after=trial.time.to_numpy())
    for after in (trial["time"][::-1], trial[["time"]][::-1], trial[["time"]].to_numpy()):
        assert_series_equal(trial_model.predict_median(trial, conditional_after=after), expected)


def test_residuals_of_a_death_in_a_window_with_late_entry(trial):
    df = trial[["karno"]].assign(lower=trial.time, upper=2 * trial.time, entry=trial.time / 2)
    model = MatrixWeibullPIFitter(1).fit_interval_censoring(df, "lower", "upper", entry_col="entry")
    laws = Twin(model.params_, df, "weibull")
    entry, low, high = (-np.log(laws.survival(df[end])) for end in ("entry", "lower", "upper"))
    # The mean of a unit exponential between two bounds.
    mean = ((1 + low) * np.exp(-low) - (1 + high) * np.exp(-high)) / (np.exp(-low) - np.exp(-high))
    assert_allclose(model.compute_residuals(df, "cox_snell")["cox_snell"], mean)
    assert_allclose(model.compute_residuals(df, "martingale")["martingale"], 1 - mean + entry)


def test_a_refit_keeps_the_design_and_the_original(trial):
    model = fit(trial, MatrixWeibullPIFitter(1), formula="center(karno)")
    before, weights = copy.deepcopy(model), 1.0 * (trial.karno > 40)
    other = model._with_fit(refit(model._fitted, trial, weights.to_numpy()))
    part = trial.assign(karno=trial.karno - trial.karno.mean())[weights > 0]
    assert_allclose(other.params_, fit(part, model._with_fit(None), formula="karno").params_, 1e-6)
    assert_series_equal(model.params_, before.params_)


def test_one_more_phase_is_the_fit_from_scratch(trial):
    one = fit(trial, MatrixWeibullPIFitter(1, n_starts=6))
    grown = one._with_fit(refit(one._fitted, trial, smaller=one._fitted, n_phases=2))
    assert_allclose(grown.params_, fit(trial).params_, atol=1e-6)


def test_a_lasso_that_zeroes_every_effect_keeps_its_intervals(trial):
    model = fit(trial, MatrixWeibullPIFitter(penalizer=100, l1_ratio=1, n_starts=8), ancillary=True)
    assert (model.params_["beta_"] == 0).all()
    assert np.isfinite(model.standard_errors_[["beta_", "theta_"]]).all()
    median = model.predict_interval(trial[:3], "median")
    assert (median.lower < median.estimate).all() and (median.upper < 3 * median.estimate).all()
