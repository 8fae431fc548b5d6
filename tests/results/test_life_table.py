"""Published tables and actuaries' numbers, against closed forms and a Makeham law's own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from scipy import stats

from lifelines_iph import (
    MatrixGompertzPIFitter,
    PhaseTypePIFitter,
    ProportionalIntensitiesFitter,
    compare_models,
    select_n_phases,
)
from tests.makeham import ABRIDGED, Makeham, labels

GOMPERTZ = Makeham()


def gompertz(df, **options):
    return MatrixGompertzPIFitter(1).fit_life_table(df, **options)


@pytest.fixture(scope="module")
def pensioners():
    return gompertz(GOMPERTZ.table(range(60, 101))[["age", "qx"]])


@pytest.mark.parametrize("column", ["qx", "lx"])
@pytest.mark.parametrize("ages", [ABRIDGED, range(20, 111), range(50, 101, 10)], ids=len)
def test_probabilities_give_back_their_law_exactly(column, ages):
    table = GOMPERTZ.table(ages)
    model = gompertz(table[["age", column]])
    assert np.exp(model.params_.to_numpy()) == pytest.approx([0.1, 2e-5], rel=1e-6)
    np.testing.assert_allclose(model.life_table(ages=ages)["qx"], table["qx"], rtol=1e-6)
    np.testing.assert_allclose(model.predict_rate(table[["age"]]), table["mx"], rtol=1e-6)
    assert model.life_table().index[[0, -1]].tolist() == [ages[0], ages[-1]]


@pytest.mark.parametrize(("last", "n_phases"), [(85, 6), (100, 4)])
def test_an_abridged_makeham_table_as_printed(last, n_phases):
    """Where 85+ closes the table, the later ages are the model's own, and take more phases."""
    law, ages = Makeham(5e-4, 3e-5, 0.095), ABRIDGED[last >= ABRIDGED]
    printed = {"age": labels(ages, "–", "{} and over"), "qx": law.table(ages)["qx"].round(5)}
    model = MatrixGompertzPIFitter(n_phases).fit_life_table(pd.DataFrame(printed))
    table = model.life_table(interest=0.03)
    assert table["ex"][0] == pytest.approx(law.expectancy(0), rel=0.003)
    assert table["annuity_due"][65] == pytest.approx(law.annuity(65, 0.03), rel=0.003)


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_the_loss_of_a_table_of_probabilities_is_on_them():
    table = Makeham(5e-4).table().assign(age=labels(ABRIDGED))[["age", "qx"]]
    model = gompertz(table)
    errors = np.log(table["qx"].to_numpy() / model.life_table(ages=ABRIDGED)["qx"])[:-1]
    assert model.loss_ == pytest.approx(errors @ errors)
    assert model.score(table) * errors.size == pytest.approx(model.log_likelihood_)
    assert compare_models({"one": model}, table)["loss"].item() == model.loss_
    assert pickle.loads(pickle.dumps(model)).score(table) == model.score(table)
    fitter = MatrixGompertzPIFitter(n_starts=4)
    choice = select_n_phases(fitter, table, method="fit_life_table", max_phases=2, criterion="cv")
    assert choice.best.n_phases == 2


def test_probabilities_take_covariates():
    doubled = Makeham(level=4e-5).table(range(40, 91, 10)).assign(smokes=1)
    table = pd.concat([GOMPERTZ.table().assign(smokes=0), doubled])
    for column in ("qx", "lx"):
        model = gompertz(table[["age", "smokes", column]], formula="smokes")
        assert model.params_["beta_", "smokes"] == pytest.approx(np.log(2))
        # Each population has bands of its own, in any company.
        rows = table[["age", "smokes"]]
        np.testing.assert_allclose(model.predict_rate(rows), table["mx"], rtol=1e-6)
        assert model.predict_rate(rows.iloc[-3]).item() == pytest.approx(table["mx"].iloc[-3])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rate_at": "midpoint"}, "whole bands"), ({"qx_col": "qx", "lx_col": "lx"}, "not both")],
)
def test_what_probabilities_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gompertz(GOMPERTZ.table()[["age", "qx", "lx"]], **options)


@pytest.mark.parametrize("interest", [-0.01, 0, 0.03])
def test_present_values_under_a_constant_hazard_are_geometric_series(interest):
    model = PhaseTypePIFitter(1).fit_life_table(pd.DataFrame({"age": range(101), "mx": 0.04}))
    table, v, p = model.life_table(interest=interest), 1 / (1 + interest), np.exp(-0.04)
    np.testing.assert_allclose(table["annuity_due"], 1 / (1 - v * p))
    np.testing.assert_allclose(table["assurance"], v * (1 - p) / (1 - v * p))


@pytest.mark.parametrize("ages", [None, [60, 65, 80], [62.5, 100, 140]])
def test_present_values_do_not_depend_on_the_bands(pensioners, ages):
    table = pensioners.life_table(ages=ages, interest=0.04)
    expected = [GOMPERTZ.annuity(age, 0.04) for age in table.index[:2]]
    np.testing.assert_allclose(table["annuity_due"].iloc[:2], expected, rtol=1e-7)
    np.testing.assert_allclose(table["assurance"], 1 - 0.04 / 1.04 * table["annuity_due"])


@pytest.mark.parametrize("interest", [3, -1, "3%", np.nan, True])
def test_interest_is_a_share(pensioners, interest):
    with pytest.raises(ValueError, match=r"0\.03 for 3%"):
        pensioners.life_table(interest=interest)


def test_payments_that_never_end_are_refused():
    table = pd.DataFrame({"age": range(101), "mx": 0.8 / (1.5 + np.arange(101))})
    model = ProportionalIntensitiesFitter("pareto", 1).fit_life_table(table)
    assert np.isfinite(model.life_table(interest=0.03)["annuity_due"]).all()
    with pytest.raises(ValueError, match="heavy tail"):
        model.life_table(interest=0)


def test_lives_are_drawn_from_a_given_age(pensioners):
    ages = np.tile([65, 90], 2000)
    left = pensioners.sample(pd.DataFrame(index=range(ages.size)), 0, conditional_after=ages)
    shares = GOMPERTZ.survival(ages + left) / GOMPERTZ.survival(ages)
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    with pytest.warns(StatisticalWarning, match="extrapolates below"):
        pensioners.sample({})


@pytest.mark.parametrize("loss", ["poisson", "log_squared"])
def test_the_scale_of_sampling_weights_means_nothing(loss):
    random, table = np.random.default_rng(0), GOMPERTZ.table(range(50, 91))
    table["deaths"], weights = random.poisson(table["deaths"]), random.uniform(0.5, 2, len(table))
    small, large = (
        gompertz(table.assign(w=scale * weights), loss=loss, weights_col="w", robust=True)
        for scale in (1, 1000)
    )
    np.testing.assert_allclose(small.standard_errors_, large.standard_errors_, rtol=1e-6)
    assert large.loss_ == pytest.approx(1000 * small.loss_)
    intervals = (
        m.predict_interval({}, "expectation", conditional_after=65) for m in (small, large)
    )
    pd.testing.assert_frame_equal(*intervals)
