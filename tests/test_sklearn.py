"""The estimator in the real scikit-learn and scikit-survival. Expected values are the fitter's own,
fitted directly, or come from scikit-survival's metrics."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from sksurv import metrics
from sksurv.util import Surv

from lifelines_iph import MatrixSplinePIFitter, MatrixWeibullPIFitter, ProportionalIntensitiesFitter
from lifelines_iph.datasets import load_veterans
from lifelines_iph.sklearn import SurvivalRegressor

DF = load_veterans()[["time", "status", "karno", "age", "celltype"]]
X, NUMBERS = DF[["karno", "age", "celltype"]], DF[["karno", "age"]]
Y = Surv.from_dataframe("status", "time", DF)
WEIGHTS = np.arange(len(DF)) % 3
FOLDS = KFold(3, shuffle=True, random_state=0)


def weibull(**fit_params):
    return SurvivalRegressor(MatrixWeibullPIFitter(1), fit_params or None)


def direct(df=DF, **options):
    return MatrixWeibullPIFitter(1).fit(df, "time", "status", **options)


def test_it_is_the_fitter(trial, trial_model):
    covariates = trial.drop(columns=["time", "status"])
    model = SurvivalRegressor(MatrixWeibullPIFitter()).fit(covariates, Y)
    assert model.score(covariates, Y) == pytest.approx(trial_model.log_likelihood_ / len(Y))
    assert_allclose(model.predict(covariates), -trial_model.predict_rmst(trial, 999), rtol=1e-6)
    concordance = metrics.concordance_index_censored(
        Y["status"], Y["time"], model.predict(covariates)
    )
    assert concordance[0] == pytest.approx(trial_model.concordance_index_)
    assert not hasattr(model.fitter, "params_")
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(covariates), model.predict(covariates)
    )


def test_the_default_is_the_spline_fitter():
    options = {"curved": ["karno"], "unshrunk": ["age"]}
    model = SurvivalRegressor(fit_params=options).fit(X, Y)
    expected = MatrixSplinePIFitter().fit(DF, "time", "status", **options)
    assert model.fitter is None
    assert model.score(X, Y) == pytest.approx(expected.score(DF))
    assert_allclose(model.predict(X), -expected.predict_rmst(DF, 999), rtol=1e-6)
    survival = [function([10, 100]) for function in model.predict_survival_function(X[:5])]
    assert_allclose(survival, expected.predict_survival_function(X[:5], [10, 100]).T, rtol=1e-6)


def test_the_default_takes_every_indicator_and_a_column_that_a_fold_makes_constant():
    encode = make_column_transformer((OneHotEncoder(), ["celltype"]), remainder="passthrough")
    pipeline = make_pipeline(encode, SurvivalRegressor())
    scores = cross_val_score(pipeline, X.assign(rare=DF.index == 0), Y, cv=FOLDS)
    assert scores.mean() > cross_val_score(weibull(formula="1"), X, Y, cv=FOLDS).mean()


@pytest.mark.parametrize("kind", ["survival_function", "cumulative_hazard"])
def test_curves(kind):
    model, name = weibull(ancillary="karno").fit(X, Y), kind.removesuffix("_function")
    predict = getattr(model, f"predict_{name}_function")
    expected = getattr(direct(ancillary="karno"), f"predict_{kind}")
    assert_allclose(predict(X[:4], return_array=True), expected(X[:4]).T, rtol=1e-6)
    functions, times = predict(X[:4]), [0, 12.5, 5000]
    assert_allclose([f(times) for f in functions], expected(X[:4], times=times).T, rtol=1e-6)
    assert functions[3](functions[3].x[5]) == pytest.approx(functions[3].y[5])


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        sparse.csr_array,
        lambda X: X.to_numpy().tolist(),
        lambda X: X.set_axis([5, 3], axis=1).set_axis([0] * len(X)),
        lambda X: X.set_axis(["time", "event"], axis=1),
        pl.from_pandas,
        lambda X: pl.from_pandas(X).lazy(),
        lambda X: pl.from_pandas(X).to_arrow(),
    ],
)
def test_arrays_and_frames(convert):
    model, expected = weibull().fit(convert(NUMBERS), Y), direct(formula="karno + age")
    assert model.n_features_in_ == 2
    assert model.score(convert(NUMBERS), Y) == pytest.approx(expected.score(DF))
    assert_allclose(model.predict(convert(NUMBERS)), -expected.predict_rmst(DF, 999), rtol=1e-6)


@pytest.mark.parametrize(
    "y",
    [
        np.rec.fromarrays([DF["status"], DF["time"]]),
        np.rec.fromarrays([DF["time"], DF["status"] == 1]),
        DF[["status", "time"]].set_axis(DF.index[::-1]),
    ],
)
def test_other_forms_of_y(y):
    before = X.copy()
    assert weibull().fit(X, y).score(X, y) == pytest.approx(direct().score(DF))
    pd.testing.assert_frame_equal(X, before)


def test_weights_count_subjects():
    rows = np.repeat(np.arange(len(Y)), WEIGHTS)
    repeated = weibull().fit(X.iloc[rows], Y[rows])
    weighted = weibull().fit(X, Y, sample_weight=pd.Series(WEIGHTS, DF.index[::-1]))
    by_column = weibull(weights_col="w").fit(X.assign(w=WEIGHTS), Y)
    assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-6)
    expected = pytest.approx(repeated.score(X.iloc[rows], Y[rows]))
    assert weighted.score(X, Y, WEIGHTS) == expected
    assert repeated.score(X, Y, WEIGHTS) == expected
    assert by_column.score(X.assign(w=WEIGHTS), Y) == expected
    assert weighted.score(X, Y) == pytest.approx(repeated.score(X, Y))


def test_fit_params_name_columns_of_x():
    options = {"formula": "np.log(karno) + celltype", "entry_col": "entry"}
    late = DF.assign(entry=DF["time"] / 4)
    covariates = late.drop(columns=["time", "status"])
    score = weibull(**options).fit(covariates, Y).score(covariates, Y)
    assert score == pytest.approx(direct(late, **options).score(late))


def test_parameters_and_clones():
    model = SurvivalRegressor(ProportionalIntensitiesFitter("pareto", 1), {"formula": "karno"})
    twin = clone(model.fit(X, Y)).set_params(fitter__clock="weibull", fitter__penalizer=0.1)
    assert not hasattr(twin, "fitter_")
    assert model.get_params()["fitter__clock"] == "pareto"
    expected = MatrixWeibullPIFitter(1, penalizer=0.1).fit(DF, "time", "status", formula="karno")
    assert_allclose(twin.fit(X, Y).fitter_.params_, expected.params_, rtol=1e-6)
    assert clone(SurvivalRegressor().set_params(fitter__n_phases=3)).fitter.n_phases == 3
    assert (
        weibull().set_params(fitter__n_phases=3, fitter=MatrixWeibullPIFitter()).fitter.n_phases
        == 3
    )
    with pytest.raises(ValueError, match="Invalid parameter 'phases'"):
        model.set_params(fitter__phases=2)
    assert "ProportionalIntensitiesFitter" in model._repr_html_()


def test_a_pipeline_in_cross_validation():
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["celltype"]), remainder=StandardScaler(), sparse_threshold=1
    )
    scores = cross_val_score(make_pipeline(encode, weibull()), X, Y, cv=FOLDS)
    expected = [direct(DF.iloc[fit]).score(DF.iloc[test]) for fit, test in FOLDS.split(X)]
    assert_allclose(scores, expected, rtol=1e-6)


def test_a_grid_search_with_two_jobs_and_routed_weights():
    with sklearn.config_context(enable_metadata_routing=True):
        model = weibull().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        search = GridSearchCV(model, {"fitter__penalizer": [10.0, 0.0]}, cv=FOLDS, n_jobs=2)
        search.fit(X, Y, sample_weight=WEIGHTS + 1)
    df = DF.assign(w=WEIGHTS + 1)
    scores = [direct(df.iloc[a], weights_col="w").score(df.iloc[b]) for a, b in FOLDS.split(X)]
    assert search.best_params_ == {"fitter__penalizer": 0.0}
    assert search.best_score_ == pytest.approx(np.mean(scores))


def test_inspection():
    model = weibull(formula="karno + celltype").fit(X, Y)
    karno, age, cell = permutation_importance(model, X, Y, random_state=0).importances_mean
    assert karno > cell > age == 0
    dependence = partial_dependence(model, X.astype({"karno": float}), ["karno"])["average"]
    assert (np.diff(dependence) < 0).all()


def test_the_scorers_of_scikit_survival():
    times, fitter = [30, 90, 200], direct()
    risk, survival = -fitter.predict_median(X), fitter.predict_survival_function(X, times).T
    for scorer, expected in [
        (
            metrics.as_integrated_brier_score_scorer(weibull(), times),
            -metrics.integrated_brier_score(Y, Y, survival, times),
        ),
        (
            metrics.as_concordance_index_ipcw_scorer(weibull(), tau=300),
            metrics.concordance_index_ipcw(Y, Y, risk, tau=300)[0],
        ),
        (
            metrics.as_cumulative_dynamic_auc_scorer(weibull(), times),
            metrics.cumulative_dynamic_auc(Y, Y, risk, times)[1],
        ),
    ]:
        scorer = clone(scorer).set_params(estimator__fitter__n_phases=1)
        assert scorer.fit(X, Y).score(X, Y) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (weibull(), (X, DF["time"]), "y must be a structured array"),
        (weibull(), (X, Y[1:]), "y must hold one value for each of the 137 rows"),
        (weibull(), (X, Y, [1, 2]), "sample_weight must hold one value"),
        (weibull(), (X, Y, -WEIGHTS), "'sample_weight' has negative values"),
        (weibull(weights_col="age"), (X, Y, WEIGHTS), "Give weights once"),
        (weibull(event_col="age"), (X, Y), "cannot hold 'event_col'"),
        (weibull().set_params(fitter__n_phases=0), (X, Y), "n_phases must be"),
        (SurvivalRegressor(WeibullAFTFitter()), (X, Y), "fitter must be a regression fitter of"),
    ],
)
def test_bad_input_leaves_it_unfitted(model, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(*arguments)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_failed_fit_leaves_the_earlier_one():
    model = weibull().fit(X, Y)
    before = model.predict(X)
    with pytest.raises(ValueError, match="one value for each"):
        model.fit(NUMBERS.to_numpy(), Y[1:])
    assert_allclose(model.predict(X), before)
    with pytest.raises(ValueError, match="same order"):
        model.predict(X.iloc[:, ::-1])


class OnNumbers(SurvivalRegressor):
    """scikit-learn's checks pass plain numbers as y. Here a larger one is an earlier death."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self.lifetimes(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self.lifetimes(y), sample_weight)

    @staticmethod
    def lifetimes(y):
        if y is None:
            return None
        times = 2 - np.arctan(np.asarray(y).real.astype(float))
        return np.rec.fromarrays([np.ones(times.shape, bool), times])


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks():
    model = OnNumbers(ProportionalIntensitiesFitter("identity", 1, penalizer=0.1))
    results = check_estimator(model, on_fail=None, on_skip=None)
    failed = {own["check_name"]: own["exception"] for own in results if own["status"] == "failed"}
    # These need y to be a number that predict estimates.
    inapplicable = {"check_regressors_train", "check_supervised_y_2d", "check_supervised_y_no_nan"}
    assert {name: error for name, error in failed.items() if name not in inapplicable} == {}
    assert sum(own["status"] == "passed" for own in results) > 40


def test_without_scikit_learn_only_this_import_fails():
    code = "import sys; sys.modules['sklearn'] = None; import lifelines_iph; print('fine'); "
    command = [sys.executable, "-c", code + "import lifelines_iph.sklearn"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout == "fine\n"
    assert "ImportError" in result.stderr and "lifelines-iph[sklearn]" in result.stderr
