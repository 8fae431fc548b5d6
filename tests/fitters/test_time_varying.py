"""Covariates that change. Expected values are lifelines', the twin's or the simulation's own."""

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter
from lifelines.datasets import load_stanford_heart_transplants
from numpy.testing import assert_allclose

from lifelines_iph import (
    MatrixSplinePIFitter,
    MatrixWeibullPIFitter,
    bootstrap,
    compare_models,
    cox_snell_residuals,
    select_n_phases,
)
from tests import twin
from tests.simulation import switching
from tests.twin import Twin

HEART = load_stanford_heart_transplants()


def fit(fitter, df, **options):
    return fitter.fit_time_varying(df, "event", id_col="id", **options)


def by_hand(params, df):
    """Each subject's log-likelihood, from a product of matrix exponentials."""
    first, last = df.drop_duplicates("id"), df.drop_duplicates("id", keep="last")
    states = Twin(params, df, "weibull").along(*(df[c].to_numpy() for c in ("id", "start", "stop")))
    at_exit = Twin(params, last, "weibull")
    density = at_exit.rate(last.stop) * (states * at_exit.exits).sum(axis=1)
    chance = np.where(last.event, density, states.sum(axis=1))
    return np.log(chance / Twin(params, first, "weibull").survival(first.start))


def test_one_phase_is_lifelines_fit_to_the_split_rows():
    ours = fit(MatrixWeibullPIFitter(1), HEART)
    theirs = WeibullAFTFitter().fit(HEART.drop(columns="id"), "stop", "event", entry_col="start")
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-4)
    assert_allclose(ours.predict_median(HEART), theirs.predict_median(HEART), rtol=5e-3)
    assert pytest.approx(6 * np.log(103) - 2 * ours.log_likelihood_) == ours.BIC_


@pytest.mark.parametrize("robust", [False, True])
def test_two_phases_match_the_likelihood_by_hand(robust):
    df = switching(150)
    df["start"] = np.where((df.start == 0) & (df.id % 3 == 0), df.stop / 4, df.start)
    df["w"] = 1 + df.id % 2
    options = {"ancillary": True, "weights_col": "w", "robust": robust}
    model, weights = fit(MatrixWeibullPIFitter(n_starts=8), df, **options), 1 + np.arange(150) % 2
    twin.assert_is_maximum(lambda params: by_hand(params, df), model, weights)
    expected = twin.covariance(lambda params: by_hand(params, df), model, weights, robust)
    twin.assert_has_covariance(model, expected)
    assert model.score(df) == pytest.approx(model.log_likelihood_ / weights.sum())


def test_the_em_alone_reaches_the_same_fit():
    df, fitter = switching(150), MatrixWeibullPIFitter(n_starts=8)
    searched = fit(fitter, df).log_likelihood_
    assert fit(fitter, df, fit_options={"method": "em"}).log_likelihood_ == pytest.approx(
        searched, abs=1e-3
    )


@pytest.mark.parametrize("fitter", [MatrixWeibullPIFitter(n_starts=8), MatrixSplinePIFitter()])
def test_a_switch_of_treatment_is_recovered(fitter):
    model, times = fit(fitter, switching(12_000)), np.array([0.3, 1.0, 4.0])
    path = pd.DataFrame({"id": "a", "start": [0.5, 0], "stop": [2, 0.5], "treated": [1, 0]})
    z = np.minimum(times, 0.5) ** 1.5 + np.exp(-0.8) * np.maximum(times**1.5 - 0.5**1.5, 0)
    truth = twin.expm(np.multiply.outer(z, [[-3, 1.0], [0, -0.2]]))[:, 0].sum(axis=1)
    assert_allclose(model.predict_survival_along(path, times)["a"], truth, atol=0.015)


@pytest.mark.parametrize("fitter", [MatrixWeibullPIFitter(penalizer=0.05), MatrixSplinePIFitter()])
def test_splitting_and_shuffling_rows_changes_nothing(fitter):
    middle = (HEART.start + HEART.stop) / 2
    split = pd.concat(
        [HEART.assign(stop=middle, event=0)[::2], HEART[1::2], HEART.assign(start=middle)[::2]]
    )
    split, formula = split.sample(frac=1, random_state=0), "bs(age, df=4) + transplant"
    expected = fit(fitter, HEART, formula=formula).summary[["coef", "se(coef)"]]
    assert_allclose(
        fit(fitter, split, formula=formula).summary[["coef", "se(coef)"]], expected, 1e-4
    )


def test_paths_and_residuals_are_by_subject():
    df = switching(60)
    model = fit(MatrixWeibullPIFitter(n_starts=4), df)
    states = Twin(model.params_, df, "weibull").along(*df[["id", "start", "stop"]].to_numpy().T)
    hazards, ends = -np.log(states.sum(axis=1)), df.groupby("id").stop.max()
    assert_allclose(cox_snell_residuals(model, df[::-1])["residual"].sort_index(), hazards)
    assert_allclose(model.compute_residuals(df, "cox_snell")["cox_snell"], hazards)
    curves = model.predict_survival_along(df.drop(columns="event"), ends)
    assert_allclose(np.diag(curves), np.exp(-hazards))
    assert np.isnan(compare_models({"ours": model}, df).loc["ours", "concordance"])
    with pytest.raises(ValueError, match="no concordance"):
        model.score(df, "concordance_index")


def test_resamples_and_folds_take_whole_subjects():
    df = switching(200)
    model = fit(MatrixWeibullPIFitter(1), df)
    result = bootstrap(model, df, 20, show_progress=False)
    assert set(result.interval(lambda own: own.weights.sum()).iloc[0]) == {200}
    options = {"id_col": "id", "method": "fit_time_varying", "criterion": "cv", "n_folds": 2}
    chosen = select_n_phases(
        MatrixWeibullPIFitter(n_starts=4), df, "event", max_phases=2, **options
    )
    assert chosen.best.n_phases == 2


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (3, "start", 0.5, "'id' 3 have rows that overlap"),
        (3, "start", 2.0, "'id' 3 have a gap"),
        (2, "event", 1, "'id' 3 have a row after their event"),
        (3, "stop", 0.5, "'id' 3 have a row that stops before it starts"),
        (3, "w", 2.0, "'id' 3 change their weight"),
        (3, "site", 9.0, "'id' 3 change their cluster"),
        (3, "id", np.nan, "'id' has missing values"),
    ],
)
def test_faulty_rows_are_refused_by_subject(row, column, value, message):
    df = HEART.assign(w=1.0, site=HEART.id * 1.0)
    df[column] = df[column].mask(df.index == row, value)
    with pytest.raises(ValueError, match=message):
        fit(MatrixWeibullPIFitter(1), df, weights_col="w", cluster_col="site")


def test_effects_by_phase_and_means_over_spells_are_refused():
    with pytest.raises(ValueError, match="does not take exit_formula"):
        fit(MatrixWeibullPIFitter(), HEART, exit_formula="age")
    with pytest.raises(ValueError, match="'id' repeats"):
        fit(MatrixWeibullPIFitter(1), HEART).standardized_survival(HEART, "surgery", [0, 1], [9])
