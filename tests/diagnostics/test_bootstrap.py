import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning

from lifelines_iph import (
    MatrixGompertzPIFitter,
    MatrixWeibullPIFitter,
    PhaseTypePIFitter,
    bootstrap,
)
from tests.simulation import study

DF = study(400, [1], [[0]], [1.0], np.sqrt)


def test_it_agrees_with_the_standard_errors_of_a_true_model(capsys):
    model = MatrixWeibullPIFitter(1).fit(DF, "time", "event")
    result = bootstrap(model, DF, 200)
    assert "200/200" in capsys.readouterr().err
    assert (result.n_failed, list(result.params)) == (0, [("beta_", "x"), ("theta_", "Intercept")])
    # 200 resamples know a standard deviation to 5%, and a limit to 0.02. Allow four times that.
    np.testing.assert_allclose(result.params.std(), model.standard_errors_[:2], rtol=0.2)
    np.testing.assert_allclose(
        result.interval().iloc[:, 1:], model.confidence_intervals_[:2], atol=0.08
    )
    median = result.interval(lambda fit: fit.predict_median({"x": 1}))
    np.testing.assert_allclose(median, model.predict_interval({"x": 1}, "median").iloc[:, 1:], 0.04)
    assert len(result.interval(lambda fit: fit.predict_survival_function(DF[:2], [1, 2, 3]))) == 6


def test_whole_weights_are_resampled_as_subjects():
    """The log rate of an exponential law has the standard error of 1 / root(events)."""
    df = pd.DataFrame({"time": [1.0, 1.0], "event": [1, 0], "count": [100, 9900]})
    model = PhaseTypePIFitter(1).fit(df, "time", "event", weights_col="count")
    ends = bootstrap(model, df, 150, show_progress=False).interval(
        lambda fit: np.log(fit.exit_rates_)
    )
    assert ends["upper"][0] - ends["lower"][0] == pytest.approx(3.92 * 0.1, rel=0.25)


def test_failed_refits_are_counted_and_reported():
    df = DF.assign(rare=DF.index == DF.index[DF["event"]][0])
    model = MatrixWeibullPIFitter(1).fit(df, "time", "event")
    with pytest.warns(ConvergenceWarning, match="of 20 refits failed.*rare"):
        result = bootstrap(model, df, 20, show_progress=False)
    assert 0 < result.n_failed == 20 - len(result.params)


def test_other_data_are_refused():
    model = MatrixWeibullPIFitter(1).fit(DF, "time", "event")
    with pytest.raises(ValueError, match="not the data"):
        bootstrap(model, DF[1:], 5)


@pytest.mark.parametrize("penalizer", [0, 100], ids=["with an effect", "without"])
def test_other_covariates_are_refused(penalizer):
    model = MatrixWeibullPIFitter(1, penalizer=penalizer, l1_ratio=1).fit(DF, "time", "event")
    with pytest.raises(ValueError, match="differs in its covariates"):
        bootstrap(model, DF.assign(x=DF.x + 1), 5)


def test_it_keeps_the_fit_and_the_settings_that_it_was_given():
    model = MatrixWeibullPIFitter(1).fit(DF, "time", "event")
    expected = bootstrap(model, DF, 5, show_progress=False).interval()
    model.penalizer, model.n_phases = 10.0, 3
    result = bootstrap(model, DF, 5, show_progress=False)
    model.n_phases, model.alpha = 1, 0.9
    model.fit(DF, "time", "event", formula="1")
    pd.testing.assert_frame_equal(result.interval(), expected)


def test_a_life_table_of_poisson_counts_gets_their_standard_errors():
    ages = np.arange(50, 90)
    deaths = np.random.default_rng(0).poisson(1e4 * 1e-5 * np.exp(0.1 * (ages + 0.5)))
    df = pd.DataFrame({"age": ages, "deaths": deaths, "exposure": 1e4})
    model = MatrixGompertzPIFitter(1).fit_life_table(df, loss="poisson")
    spread = bootstrap(model, df, 60, show_progress=False).params.std()
    assert spread.iloc[0] == pytest.approx(model.standard_errors_.iloc[0], rel=0.35)
    with pytest.raises(ValueError, match="differs in its rates"):
        bootstrap(model, df.assign(exposure=2e4), 5)
