"""What a lifelines user expects, of every fitter without covariates."""

import copy
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from lifelines import ExponentialFitter, WeibullFitter
from lifelines.fitters import ParametricUnivariateFitter
from lifelines.plotting import add_at_risk_counts, rmst_plot
from lifelines.statistics import survival_difference_at_fixed_point_in_time_test
from lifelines.utils import find_best_parametric_model, restricted_mean_survival_time
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from lifelines_iph import IPHFitter, MatrixGompertzFitter, MatrixWeibullFitter, PhaseTypeFitter
from tests.twin import Twin

FITTERS = {
    "weibull": MatrixWeibullFitter,
    "gompertz": MatrixGompertzFitter,
    "identity": PhaseTypeFitter,
    "pareto": partial(IPHFitter, "pareto"),
}
CURVES = ["survival_function", "cumulative_hazard", "cumulative_density", "hazard", "density"]


@pytest.fixture(scope="module", params=FITTERS)
def clock(request):
    return request.param


@pytest.fixture(scope="module")
def make(clock):
    return partial(FITTERS[clock], n_starts=4)


@pytest.fixture(scope="module")
def model(make, trial):
    return make().fit(trial.time, trial.status)


def twin_of(model, clock, size):
    params = model.params_.rename(lambda block: (block, "Intercept")).to_dict()
    return Twin(params, pd.DataFrame(index=range(size)), clock)


def test_the_likelihood_and_criteria(model, clock, trial):
    assert isinstance(model, ParametricUnivariateFitter)
    expected = twin_of(model, clock, 137).right_censored(trial.time, trial.status).sum()
    count = 3 + (clock != "identity")
    assert (model.log_likelihood_, model.n_parameters_) == (pytest.approx(expected), count)
    assert_allclose([model.AIC_, model.BIC_], count * np.array([2, np.log(137)]) - 2 * expected)
    assert_allclose(model.summary["se(coef)"] ** 2, np.diag(model.variance_matrix_))
    assert model.summary.loc[model.boundary_, "se(coef)"].isna().all()


def test_curves_lie_within_their_bands(model, clock):
    times = model.timeline
    law = twin_of(model, clock, times.size)
    alive, density = law.survival(times), law.density(times)
    expected = [alive, -np.log(alive), 1 - alive, density / alive, density]
    for name, values in zip(CURVES, expected, strict=True):
        assert_allclose(getattr(model, f"{name}_")[model.label], values)
        assert_allclose(getattr(model, f"{name}_at_times")(times), values)
        lower, upper = getattr(model, f"confidence_interval_{name}_").to_numpy().T
        assert ((lower > 0) & (lower < values) & (values < upper)).all()
    assert_allclose(model.distribution_.pdf(times), density)


def test_predict(model):
    law = model.distribution_
    assert model.predict(50) == pytest.approx(law.sf(50))
    assert_allclose(model.predict([5, 5, 1e4]), law.sf([5, 5, 1e4]))


def test_quantiles_are_exact(model):
    assert model.predict(model.median_survival_time_) == pytest.approx(0.5, rel=1e-9)
    assert_allclose(model.predict(model.percentile([0.9, 1e-6])), [0.9, 1e-6], rtol=1e-9)
    remaining = model.conditional_time_to_event_.squeeze()
    assert_allclose(model.predict(remaining.index + remaining), model.predict(remaining.index) / 2)


def test_any_container_and_a_weight_of_two(make, model, trial):
    for durations, events in [
        (list(trial.time), list(trial.status == 1)),
        (trial[["time"]], trial.status.map({0: "no", 1: "yes"})),
        (trial.time.astype("Int64").set_axis([0] * 137), trial.status.to_numpy()),
    ]:
        assert_series_equal(make().fit(durations, events).params_, model.params_)
    doubled = make().fit(trial.time, trial.status, weights=np.full(137, 2))
    assert doubled.log_likelihood_ == pytest.approx(2 * model.log_likelihood_)


def test_labels_level_and_timeline(make, trial):
    model = make(1, label="all").fit(trial.time, trial.status, [10, 0], alpha=0.1)
    assert list(model.survival_function_) == ["all"]
    band = model.confidence_interval_survival_function_
    assert list(band) == ["all_lower_0.9", "all_upper_0.9"] and list(band.loc[0]) == [1, 1]
    model.fit(trial.time, label="again", ci_labels=["low", "high"])
    assert list(model.hazard_) == ["again"] and list(model.confidence_interval_) == ["low", "high"]
    assert model.timeline[-1] == trial.time.max()


def test_initial_point(make, model, trial):
    for start in (model.params_[::-1], model.params_.to_numpy(), model.params_.to_dict()):
        again = make().fit(trial.time, trial.status, initial_point=start)
        assert len(again.search_) == 1
        assert again.log_likelihood_ == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"durations": [1, np.nan]}, r"'durations' has missing values .*row 1"),
        ({"durations": [1, 2], "event_observed": [1, 2]}, "'event_observed' is neither 0 nor 1"),
        ({"durations": [1, 2], "weights": [1]}, "weights has 1 values, but there are 2"),
        ({"durations": None}, "durations must hold one value for each"),
        ({"durations": [1, 2], "ci_labels": ["low"]}, "two names"),
    ],
)
def test_a_failed_fit_leaves_the_earlier_one(model, arguments, message):
    own = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        own.fit(**arguments, label="other", alpha=0.5)
    assert_frame_equal(own.confidence_interval_, model.confidence_interval_)


def test_an_unfitted_model_says_so_in_its_own_name(make):
    model = pickle.loads(pickle.dumps(make()))
    assert repr(model).startswith(f"<{type(model).__name__}:") and model._repr_html_() is None
    with pytest.raises(ValueError, match=f"This {type(model).__name__} is not fitted"):
        model.predict(1)


@pytest.mark.parametrize("style", ["ascii", "html", "latex"])
def test_print_summary(model, style, capsys):
    model.print_summary(style=style)
    text = capsys.readouterr().out
    assert "exit rate" in text and "duration col" not in text and "Proportional" not in text


@pytest.mark.parametrize("name", ["survival_function", "hazard"])
def test_plots(model, name):
    line = getattr(model, f"plot_{name}")().lines[0]
    assert_array_equal(line.get_ydata(), getattr(model, f"{name}_").squeeze())


def test_restricted_means(model):
    expected = model.distribution_.rmst(200)
    assert restricted_mean_survival_time(model, t=200) == pytest.approx(expected)
    assert rmst_plot(model, t=200).texts[0].get_text() == f"RMST={expected:.3f}"


def test_at_risk_counts(model, trial):
    ax = model.plot_survival_function()
    add_at_risk_counts(model, ax=ax, rows_to_show=["At risk"], xticks=[0, 200])
    counts = [label.get_text().split()[-1] for label in ax.figure.axes[-1].get_xticklabels()]
    assert counts == ["137", str((trial.time > 200).sum())]


def test_the_test_at_a_fixed_time_is_lifelines_with_one_phase(make, trial):
    def test(fitter):
        arms = (fitter().fit(arm.time, arm.status) for _, arm in trial.groupby(trial.karno > 50))
        return survival_difference_at_fixed_point_in_time_test(100, *arms)

    assert test(make).p_value < 1e-4
    ours, theirs = test(partial(MatrixWeibullFitter, 1)), test(WeibullFitter)
    assert ours.test_statistic == pytest.approx(theirs.test_statistic, rel=1e-3)


def test_find_best_parametric_model():
    random = np.random.default_rng(0)
    times = random.weibull(3, 200) * random.choice([0.3, 1.5], 200)
    ours = MatrixWeibullFitter(n_starts=8)
    assert find_best_parametric_model(times, additional_models=[ours]) == (ours, ours.AIC_)


@pytest.mark.parametrize("censoring", ["right", "left", "interval"])
@pytest.mark.parametrize(
    ("fitter", "reference"),
    [(MatrixWeibullFitter, WeibullFitter), (PhaseTypeFitter, ExponentialFitter)],
)
def test_one_phase_is_lifelines_model(trial, fitter, reference, censoring):
    time = trial.time.to_numpy() / 100
    data = (time, 1.5 * time) if censoring == "interval" else (time, trial.status)
    options = {"weights": 1 + trial.prior // 10, "timeline": [0.1, 1, 3], "label": "same"}
    options["entry"] = None if censoring == "left" else time / 4
    ours, theirs = (
        getattr(model, f"fit_{censoring}_censoring")(*data, **options)
        for model in (fitter(1), reference())
    )
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-5)
    for name in CURVES:
        assert_frame_equal(getattr(ours, f"{name}_"), getattr(theirs, f"{name}_"), rtol=1e-3)
    # lifelines' band is symmetric. Ours has the same standard error, on the log scale.
    band, hazard = ours.confidence_interval_, ours.cumulative_hazard_.to_numpy()
    assert_allclose(hazard * (1 + np.log(band / hazard)), theirs.confidence_interval_, rtol=2e-3)
