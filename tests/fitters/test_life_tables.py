"""Life-table fits, against tables made from a known law by SciPy's exponential and quadrature."""

import pickle
from functools import cache

import autograd.numpy as anp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import linprog

from lifelines_iph import MatrixGompertzPIFitter, PhaseTypePIFitter, select_n_phases
from lifelines_iph.datasets import load_danish_mortality

MATRIX = np.array([[-4.02, 4, 0], [0, -0.0301, 0.03], [0, 0, -2e-5]])
FIVE_YEARS = (0, 1, *range(5, 106, 5))


def survival(age):
    return expm(MATRIX * np.expm1(0.1 * age) / 0.1)[0].sum()


@cache
def known_table(ages=FIVE_YEARS):
    ends = [*ages[1:], 140]
    bands = list(zip(ages, ends, strict=True))
    exposure = np.array([quad(survival, *band, epsabs=0, epsrel=1e-11)[0] for band in bands])
    deaths = np.array([survival(start) - survival(end) for start, end in bands])
    width = np.diff(ages, append=np.inf)
    return pd.DataFrame(
        {"age": ages, "width": width, "deaths": 1e6 * deaths, "exposure": 1e6 * exposure}
    )


def fitter(n_phases=3, **settings):
    return MatrixGompertzPIFitter(n_phases, **{"n_starts": 12} | settings)


@pytest.fixture(scope="module")
def women():
    df = load_danish_mortality().query("sex == 'female' and year >= 2000")
    return df.groupby(["age", "width"], as_index=False)[["deaths", "exposure"]].sum()


@pytest.fixture(scope="module")
def poisson(women):
    return fitter(6).fit_life_table(women, loss="poisson")


@pytest.mark.parametrize(
    "loss", ["log_squared", "poisson", lambda fit, seen: (fit / seen - 1) ** 2]
)
def test_band_rates_recover_a_known_law_from_wide_bands(loss):
    model = fitter(n_starts=24).fit_life_table(known_table(), loss=loss)
    np.testing.assert_allclose(model.sub_intensity_matrix_, MATRIX, rtol=1e-3)
    assert model.life_table()["ex"][0] == pytest.approx(quad(survival, 0, 140)[0], abs=1e-3)
    assert np.isnan(model.log_likelihood_) == callable(loss)


def test_band_rates_agree_with_high_precision_quadrature(poisson, women):
    law = poisson.distribution()
    totals = [mp.mpf(float(t)) for t in -np.diag(law.sub_intensity)]
    matrix, theta = mp.matrix(law.sub_intensity.tolist()), law.clock_parameters["theta"]

    def alive(age):
        return sum(mp.expm(matrix * mp.expm1(theta * age) / theta)[0, :])

    rates = poisson.predict_rate(women)
    for age, cuts in ((0, [0, min(0.5, 1 / max(totals)), 1]), (60, [60, 61]), (99, [99, 106, 130])):
        lived = mp.quad(alive, cuts, method="gauss-legendre", maxdegree=3)
        assert rates[age] == pytest.approx(float((alive(age) - alive(cuts[-1])) / lived), rel=1e-6)


def test_poisson_figures_follow_from_the_rates(poisson, women):
    deaths, expected = women["deaths"], poisson.predict_rate(women) * women["exposure"]
    deviance = 2 * (deaths * np.log(deaths / expected) - deaths + expected).sum()
    assert poisson.loss_ == pytest.approx(deviance, rel=1e-6)
    assert poisson.log_likelihood_ == pytest.approx(stats.poisson.logpmf(deaths, expected).sum())
    assert poisson.score(women) * len(women) == pytest.approx(poisson.log_likelihood_)
    assert poisson.n_parameters_ == 12


def test_life_expectancy_is_the_tables_own(poisson, women):
    """The table's own, with a constant rate in each year of age."""
    rate = (women["deaths"] / women["exposure"]).to_numpy()
    alive = np.exp(-np.append(0, np.cumsum(rate[:-1])))
    own = (alive * -np.expm1(-rate * women["width"]) / rate).sum()
    table = poisson.life_table()
    assert table["ex"][0] == pytest.approx(own, abs=0.05)
    assert list(table) == ["mx", "qx", "lx", "dx", "Lx", "Tx", "ex"]
    assert list(table.index) == list(range(100))
    assert table["dx"].sum() == pytest.approx(100_000)
    np.testing.assert_allclose(table["Tx"], table["Lx"][::-1].cumsum()[::-1])
    np.testing.assert_allclose(table["mx"], poisson.predict_rate(women))
    assert table["ex"][65] == pytest.approx(poisson.distribution().residual(65).mean())


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_one_phase_at_midpoints_is_least_squares_with_its_standard_errors(women):
    """The log hazard is then a straight line, so NumPy's polyfit is the whole answer."""
    adults = women.query("40 <= age < 99")
    model = fitter(1).fit_life_table(adults, rate_at="midpoint")
    log_rate = np.log(adults["deaths"] / adults["exposure"])
    line, covariance = np.polyfit(adults["age"] + 0.5, log_rate, 1, cov=True)
    np.testing.assert_allclose(model.params_, [np.log(line[0]), line[1]], rtol=1e-7)
    errors = np.sqrt(np.diag(covariance)) / [line[0], 1]
    np.testing.assert_allclose(model.standard_errors_, errors, rtol=1e-5)
    residuals = log_rate - np.polyval(line, adults["age"] + 0.5)
    assert model.loss_ == pytest.approx(residuals @ residuals)
    normal = stats.norm.logpdf(residuals, scale=residuals.std(ddof=0)).sum()
    assert (model.log_likelihood_, model.n_parameters_) == (pytest.approx(normal), 3)


def test_poisson_errors_allow_for_overdispersion(women):
    """Against the quasi-Poisson covariance of a log-linear model."""
    adults = women.query("40 <= age < 99")
    model = fitter(1).fit_life_table(adults, loss="poisson", rate_at="midpoint")
    expected = (model.predict_rate(adults) * adults["exposure"]).to_numpy()
    pearson = ((adults["deaths"] - expected) ** 2 / expected).sum() / (len(adults) - 2)
    design = np.column_stack([adults["age"] + 0.5, np.ones(len(adults))])
    covariance = pearson * np.linalg.inv(design.T * expected @ design)
    assert pearson > 5
    assert model.standard_errors_.iloc[1] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-5)


def test_the_summary_says_which_loss_it_rests_on(poisson, capsys):
    poisson.print_summary()
    assert "rest on the Poisson deviance" in capsys.readouterr().out
    interval = poisson.predict_interval({}, "expectation").iloc[0]
    assert interval["upper"] - 0.3 < interval["lower"] < interval["estimate"] < interval["upper"]
    assert pickle.loads(pickle.dumps(poisson)).life_table().equals(poisson.life_table())


def test_nobody_is_immortal_even_where_the_last_rates_fall():
    ages = np.arange(60, 106)
    rate = 0.01 * np.exp(0.1 * (ages - 60)) * np.where(ages > 99, 0.75 ** (ages - 99), 1)
    model = fitter().fit_life_table(pd.DataFrame({"age": ages, "rate": rate}))
    table = model.life_table(ages=[60, 100, 110, 130, 200])
    assert (table["ex"].iloc[1:] < 20).all()
    assert table["lx"][200] < 1e-10


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_the_guard_leaves_a_poor_model_at_its_optimum(women):
    model = PhaseTypePIFitter(1).fit_life_table(women, loss="poisson")
    assert model.exit_rates_[0] == pytest.approx(women["deaths"].sum() / women["exposure"].sum())


def test_a_table_from_age_60_warns_of_anything_below(women):
    model = fitter(2).fit_life_table(women.query("age >= 60"))
    assert model.life_table()["lx"].index[0] == 60
    model.predict_hazard({}, times=[70])
    assert model.predict_expectation({}, conditional_after=60)[0] == pytest.approx(23, abs=1)
    for reaching_below in (
        lambda: model.life_table(ages=[0, 60]),
        lambda: model.predict_median({}),
    ):
        with pytest.warns(StatisticalWarning, match="extrapolates"):
            reaching_below()


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_zero_deaths_count_under_poisson_and_are_left_out_of_the_log_loss(women):
    small = women.assign(exposure=women["exposure"] / 300)
    small["deaths"] = np.random.default_rng(0).poisson(women["deaths"] / 300)
    empty = (small["deaths"] == 0).sum()
    model = fitter(2).fit_life_table(small, loss="poisson")
    expected = model.predict_rate(small) * small["exposure"]
    assert model.log_likelihood_ == pytest.approx(
        stats.poisson.logpmf(small["deaths"], expected).sum()
    )
    with pytest.warns(StatisticalWarning, match=f"{empty} cells with zero deaths.*poisson"):
        fitter(2).fit_life_table(small)


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_larger_models_never_do_worse(women):
    table = select_n_phases(fitter(n_starts=4), women, method="fit_life_table", max_phases=5).table
    assert (table["loss"].diff().dropna() <= 1e-9).all()
    general = fitter(4, structure="generalized_coxian", n_starts=4).fit_life_table(women)
    assert general.loss_ <= table["loss"][4] + 1e-9


def test_years_go_in_as_they_are_and_can_be_forecast():
    years = pd.DataFrame({"year": range(1990, 2001)}).merge(
        pd.DataFrame({"age": range(50, 90)}), "cross"
    )

    def rate(df):
        return 2e-5 * np.exp(0.1 * (df["age"] + 0.5) - 0.02 * (df["year"] - 1990))

    model = fitter(1).fit_life_table(years.assign(rate=rate), formula="year", rate_at="midpoint")
    assert model.params_["beta_", "year"] == pytest.approx(-0.02)
    future = pd.DataFrame({"year": 2030, "age": [55, 80]}, index=["a", "b"])
    pd.testing.assert_series_equal(model.predict_rate(future), rate(future).rename("rate"))


def test_a_forecast_that_leaves_the_trend_warns():
    """The two effects cancel at age 80 to first order, and then come apart."""
    df = pd.DataFrame({"year": range(11)}).merge(pd.DataFrame({"age": range(50, 90)}), "cross")
    df["rate"] = 2e-5 * np.exp(
        0.1 * np.exp(0.02 * df["year"]) * (df["age"] + 0.5) - 0.2 * df["year"]
    )
    model = fitter(1).fit_life_table(df, formula="year", ancillary=True, rate_at="midpoint")
    model.predict_rate({"year": 15, "age": 80})
    with pytest.warns(StatisticalWarning, match="leaves the fitted trend"):
        model.predict_rate({"year": 35, "age": 80})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": "absolute"}, "loss must be"),
        ({"loss": lambda fit, seen: anp.sum((fit - seen) ** 2)}, "each cell"),
        ({"loss": lambda fit, seen: np.log(fit / seen) ** 2 + float(fit[0])}, "autograd.numpy"),
        ({"rate_at": "start"}, "rate_at"),
        ({"fit_options": {"method": "em"}}, "does not apply"),
    ],
)
def test_bad_arguments_are_named(women, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitter().fit_life_table(women, **arguments)


def test_an_absolute_loss_is_median_regression():
    """One Gompertz phase at midpoints is a line in the log rates, as a linear program finds it."""
    age, noise = np.arange(40, 100, 0.1), np.random.default_rng(0).normal(0, 0.1, 600)
    df = pd.DataFrame({"age": age, "rate": 2e-5 * np.exp(0.1 * age + noise)})
    model = MatrixGompertzPIFitter(1).fit_life_table(
        df, rate_col="rate", rate_at="midpoint", loss=lambda a, b: anp.abs(anp.log(a / b))
    )
    dual = linprog(-np.log(df.rate), A_eq=[age**0, age], b_eq=[0, 0], bounds=(-1, 1))
    assert model.loss_ == pytest.approx(-dual.fun, rel=1e-4)
    # Under normal errors a median has sqrt(π / 2) times the standard error of a mean.
    of_slope = np.sqrt(np.pi / 2) * 0.1 / (np.sqrt(600) * age.std())
    assert model.standard_errors_["theta_"].item() == pytest.approx(of_slope / 0.1, rel=0.15)
