"""Mixture cure models, against a Weibull mixture that is written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize
from scipy.special import expit

from lifelines_iph import MatrixSplinePIFitter, MatrixWeibullPIFitter, MisfitWarning
from lifelines_iph.exceptions import NotFittedError, SeparationWarning

#: The cure's intercept and slope, β, log θ and the log rate.
TRUTH = np.array([-0.8, 0.8, 0.4, np.log(1.3), 0.0])
LABELS = [
    ("cure_", "Intercept"),
    ("cure_", "arm"),
    ("beta_", "x"),
    ("theta_", "Intercept"),
    ("exit_1_", "Intercept"),
]
FORMULAS = {"formula": "x", "cure": "arm"}
SUBJECTS = pd.DataFrame({"arm": [0, 1], "x": [0.5, -1.0]})


def simulate(n=500, follow_up=(4, 8), seed=0, cured=True):
    random = np.random.default_rng(seed)
    df = pd.DataFrame({"arm": np.arange(n) % 2, "x": random.normal(size=n)})
    time = (random.exponential(size=n) / np.exp(TRUTH[2] * df["x"])) ** np.exp(-TRUTH[3])
    if cured:
        time[random.random(n) < expit(TRUTH[0] + TRUTH[1] * df["arm"])] = np.inf
    end = random.uniform(*follow_up, n)
    return df.assign(time=np.minimum(time, end), event=time < end)


def survival_and_density(p, df, t):
    cured = expit(p[0] + p[1] * df["arm"].to_numpy())
    t = np.maximum(np.asarray(t, float), 1e-300)
    hazard = np.exp(p[4] + p[2] * df["x"].to_numpy()) * t ** np.exp(p[3])
    uncured = (1 - cured) * np.exp(-hazard)
    return cured + uncured, uncured * hazard * np.exp(p[3]) / t


def log_likelihood(p, df):
    at_lower, density = survival_and_density(p, df, df["lower"])
    is_open = np.isinf(df["upper"])
    at_upper = survival_and_density(p, df, df["upper"].mask(is_open, 1.0))[0] * ~is_open
    exact = density + df["background"] * at_lower
    terms = np.where(df["lower"] == df["upper"], exact, at_lower - at_upper)
    return df["weight"] @ np.log(terms / survival_and_density(p, df, df["entry"])[0])


@pytest.fixture(scope="module")
def trial():
    return simulate()


@pytest.fixture(scope="module")
def weibull(trial):
    return MatrixWeibullPIFitter(1).fit(trial, "time", "event", **FORMULAS)


@pytest.fixture(scope="module")
def spline(trial):
    return MatrixSplinePIFitter().fit(trial, "time", "event", **FORMULAS)


@pytest.mark.parametrize("design", ["windows", "background"])
def test_one_weibull_phase_is_the_mixture_written_by_hand(trial, design):
    rows = np.arange(len(trial))
    df = trial.assign(lower=trial["time"], upper=trial["time"].where(trial["event"], np.inf))
    df = df.assign(weight=1 + rows % 3, entry=0.1 * (rows % 2), background=0.0)
    df = df.query("time > entry").copy()
    options = {"entry_col": "entry", "weights_col": "weight", **FORMULAS}
    model = MatrixWeibullPIFitter(1)
    if design == "windows":  # Those in the first unit of time are left-censored.
        grouped = df["event"] & (df.index % 4 < 2)
        df.loc[grouped, "lower"] = np.maximum(np.floor(df["time"]), df["entry"])
        df.loc[grouped, "upper"] = np.ceil(df["time"])
        model.fit_interval_censoring(df, "lower", "upper", **options)
    else:
        df["background"] = 0.001 * np.exp(df["x"])
        model.fit(df, "time", "event", background_col="background", **options)
    best = optimize.minimize(lambda p: -log_likelihood(p, df) / 1000, TRUTH, tol=1e-7)
    assert model.log_likelihood_ == pytest.approx(-1000 * best.fun, abs=1e-5)
    np.testing.assert_allclose(model.params_[LABELS], best.x, atol=1e-3)
    hessian = optimize.approx_fprime(
        best.x, lambda p: optimize.approx_fprime(p, log_likelihood, 1e-4, df), 1e-4
    )
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(model.standard_errors_[LABELS], errors, rtol=0.01)


def test_every_prediction_follows_the_mixture(weibull):
    p = weibull.params_[LABELS].to_numpy()
    cured = expit(p[0] + p[1] * SUBJECTS["arm"])
    times = np.array([0.1, 1.0, 3.0])
    for origin in (0.0, 0.7):
        given = {"conditional_after": origin}
        start = survival_and_density(p, SUBJECTS, origin)[0]
        survival, density = survival_and_density(p, SUBJECTS, origin + times[:, None])
        predicted = weibull.predict_survival_function(SUBJECTS, times, **given)
        np.testing.assert_allclose(predicted, survival / start)
        predicted = weibull.predict_hazard(SUBJECTS, times=times, **given)
        np.testing.assert_allclose(predicted, density / survival)
        np.testing.assert_allclose(weibull.predict_cure(SUBJECTS, **given), cured / start)
        area, _ = integrate.quad_vec(
            lambda t: survival_and_density(p, SUBJECTS, t)[0], origin, origin + 3
        )
        np.testing.assert_allclose(weibull.predict_rmst(SUBJECTS, 3, **given), area / start)
        percentiles = weibull.predict_percentile(SUBJECTS, p=0.9, **given)
        reached = survival_and_density(p, SUBJECTS, origin + percentiles)[0]
        np.testing.assert_allclose(reached / start, 0.9)


@pytest.mark.filterwarnings("ignore:Follow-up ends")
def test_the_cured_never_have_the_event(weibull):
    assert np.isinf(weibull.predict_percentile(SUBJECTS, p=0.1)).all()
    assert np.isinf(weibull.predict_expectation(SUBJECTS)).all()
    draws = weibull.sample(SUBJECTS.iloc[[1] * 4000], random_state=0)
    assert np.isinf(draws).mean() == pytest.approx(weibull.predict_cure(SUBJECTS)[1], abs=0.035)


@pytest.mark.filterwarnings("ignore:Follow-up ends")
def test_a_distribution_has_the_cure_as_a_phase_with_no_exit(spline):
    distribution = spline.distribution(SUBJECTS.iloc[1])
    assert distribution.initial[-1] == pytest.approx(spline.predict_cure(SUBJECTS)[1])
    assert not distribution.sub_intensity[-1].any()
    times = [0.5, 2.0, 12.0]
    predicted = spline.predict_survival_function(SUBJECTS, times)[1]
    np.testing.assert_allclose(distribution.sf(times), predicted)


@pytest.mark.parametrize("name", ["weibull", "spline"])
def test_the_fractions_are_recovered_reported_and_saved(name, request, capsys):
    model = request.getfixturevalue(name)
    limits = model.predict_interval(SUBJECTS, "cure")
    # The binomial standard error in each arm is about 0.03.
    np.testing.assert_allclose(limits["estimate"], expit([-0.8, 0.0]), atol=0.1)
    np.testing.assert_allclose(limits["upper"] - limits["lower"], 0.12, atol=0.03)
    loaded = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(loaded.predict_interval(SUBJECTS, "cure"), limits)
    loaded.print_summary()
    assert "Cured fraction, at the mean covariates" in capsys.readouterr().out


def test_a_covariate_of_cure_alone_is_in_the_effects_and_the_joint_test(spline):
    effects = spline.effects_.loc["arm"]
    assert (effects["estimate"] < 1).all()
    assert (effects["p"] < 0.2).all()
    assert spline.log_likelihood_ratio_test().degrees_freedom >= 2


def test_only_a_regular_fit_tests_the_cure_apart_from_the_uncured(trial, weibull):
    slope = weibull.summary.loc["cure_", "arm"]
    assert slope["z"] == pytest.approx(slope["coef"] / slope["se(coef)"])
    assert np.isnan(weibull.summary.loc[("cure_", "Intercept"), "p"])
    both = MatrixSplinePIFitter().fit(trial, "time", "event", formula="arm + x", cure="arm")
    assert list(both.summary["p"].dropna().index) == [("beta_", "x"), ("theta_", "x")]


def test_true_takes_the_formula_and_one_is_a_constant(trial):
    def names(cure):
        model = MatrixWeibullPIFitter(1).fit(trial, "time", "event", cure=cure)
        return list(model.params_["cure_"].index)

    assert names(True) == ["Intercept", "arm", "x"]
    assert names("1") == ["Intercept"]


def test_a_penalizer_reaches_the_slopes_but_not_the_intercept(trial):
    model = MatrixWeibullPIFitter(1, penalizer=[0, 10], l1_ratio=1)
    constant = MatrixWeibullPIFitter(1).fit(trial, "time", "event", formula="x", cure="1")
    model.fit(trial, "time", "event", **FORMULAS)
    assert model.params_["cure_", "arm"] == 0
    np.testing.assert_allclose(model.predict_cure(SUBJECTS), constant.predict_cure(SUBJECTS), 1e-4)


@pytest.mark.parametrize("fitter", [MatrixWeibullPIFitter(1), MatrixSplinePIFitter()])
def test_without_a_plateau_the_fraction_is_only_bounded(fitter):
    df = simulate(follow_up=(0.4, 0.8), cured=False)
    with pytest.warns(MisfitWarning, match="no clear plateau.*not identified"):
        fitter.fit(df, "time", "event", formula="x", cure="1")
    limits = fitter.predict_interval({"x": 0.0}, "cure").iloc[0]
    assert limits["lower"] == 0
    assert limits["upper"] == pytest.approx(np.exp(-(0.8**1.3)), abs=0.2)  # The true survival.


@pytest.mark.parametrize("cure", ["arm", "1"])
def test_an_arm_whose_events_go_on_has_no_plateau_whatever_the_fitted_shape(cure):
    random = np.random.default_rng(0)
    arm = (random.random(600) < 0.5).astype(int)
    half_cured = np.where(random.random(600) < 0.5, np.inf, random.weibull(1.5, 600))
    time = np.where(arm, random.lognormal(0.7, 1.3, 600), half_cured)
    end = np.where(arm, 2.0, 6.0)
    df = pd.DataFrame({"arm": arm, "time": np.minimum(time, end), "event": time < end})
    df = df if cure == "arm" else df.query("arm == 1")
    with pytest.warns(MisfitWarning, match="no clear plateau"):
        model = MatrixWeibullPIFitter(1).fit(df, "time", "event", formula=cure, cure=cure)
    assert model.predict_interval({"arm": 1}, "cure")["lower"].item() == 0  # No one is cured.


def test_late_deaths_from_the_background_leave_a_plateau():
    df = simulate(2000).assign(background=0.2)
    other = np.random.default_rng(1).exponential(1 / 0.2, len(df))
    df = df.assign(time=df["time"].clip(upper=other), event=df["event"] | (other < df["time"]))
    fitter = MatrixWeibullPIFitter(1)
    model = fitter.fit(df, "time", "event", background_col="background", **FORMULAS)
    assert (model.predict_interval(SUBJECTS, "cure")["lower"] > 0.15).all()  # Truly 0.31 and 0.5.


def test_a_group_in_which_no_one_is_cured_gets_a_warning(trial):
    df = pd.concat([trial.query("arm == 1"), simulate(cured=False).query("arm == 0 and event")])
    with pytest.warns(SeparationWarning, match="separation in cure"):
        model = MatrixWeibullPIFitter(1).fit(df, "time", "event", **FORMULAS)
    assert model.predict_cure(SUBJECTS)[0] < 1e-3


def test_covariates_can_vary_in_time_but_not_those_of_cure(trial):
    df = trial.assign(id=trial.index, start=0.0, stop=trial["time"])
    late = df.query("time > 0.5").assign(start=0.5, x=lambda d: d["x"] + 1)
    early = df.assign(stop=df["time"].clip(upper=0.5), event=df["event"] & (df["time"] <= 0.5))
    spells = pd.concat([early, late], ignore_index=True)
    model = MatrixWeibullPIFitter(1).fit_time_varying(spells, "event", id_col="id", **FORMULAS)

    p = model.params_[LABELS].to_numpy()
    rates = np.exp(p[4] + p[2] * spells["x"])
    theta = np.exp(p[3])
    by_spell = rates * (spells["stop"] ** theta - spells["start"] ** theta)
    cured = expit(p[0] + p[1] * df["arm"])
    uncured = (1 - cured) * np.exp(-by_spell.groupby(spells["id"]).sum())
    hazard = rates.groupby(spells["id"]).last() * theta * df["time"] ** (theta - 1)
    expected = np.log(np.where(df["event"], uncured * hazard, cured + uncured)).sum()
    assert model.log_likelihood_ == pytest.approx(expected)
    with pytest.raises(ValueError, match="settled at time 0"):
        model.fit_time_varying(spells, "event", id_col="id", formula="x", cure=True)


def test_what_has_no_meaning_is_refused_by_name(trial, weibull):
    plain = MatrixWeibullPIFitter(1).fit(trial, "time", "event")
    with pytest.raises(NotFittedError, match="needs a cure model"):
        plain.predict_cure(SUBJECTS)
    with pytest.raises(ValueError, match="cure takes a formula"):
        plain.fit(trial, "time", "event", cure=0.3)
    with pytest.raises(ValueError, match="fit_life_table does not take cure"):
        plain.fit_life_table(trial, cure="1")
    with pytest.raises(NotFittedError, match="with cure"):
        _ = weibull.time_ratios_
