"""The plots of effects draw the numbers that the fitted model gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lifelines_iph import MatrixSplinePIFitter, plot_covariate_curve, plot_standardized_survival


@pytest.fixture(scope="module")
def model(trial):
    return MatrixSplinePIFitter().fit(trial, "time", "status", curved="karno")


def reach(band):
    return np.quantile(band.get_paths()[0].vertices[:, 1], [0, 1])


def test_a_covariates_curve_is_its_hazard_ratio_against_the_median(model, trial):
    ax, typical = plot_covariate_curve(model, "karno", time=30), trial.median().to_dict()
    values, ratios = ax.lines[0].get_data()
    expected = model.hazard_ratio(typical | {"karno": values[0]}, typical, [30]).iloc[0]
    assert_allclose([ratios[0], reach(ax.collections[0])[1]], expected[["estimate", "upper"]])
    with pytest.raises(ValueError, match="not among the numeric covariates"):
        plot_covariate_curve(model, "age")


@pytest.mark.parametrize("difference", [False, True])
def test_standardised_curves(model, trial, difference):
    ax = plot_standardized_survival(model, trial, "trt", [1, 2], [50, 100], difference=difference)
    expected = model.standardized_survival(trial, "trt", [1, 2], [50, 100])[2:]
    middle, lower, upper = expected.to_numpy()[:, 5 if difference else 2 :][:, :3].T
    assert_allclose(ax.lines[1 - difference].get_ydata(), middle)
    assert_allclose(reach(ax.collections[-1]), [lower.min(), upper.max()])


def test_partial_effects_have_their_bands(model, trial):
    ax = model.plot_partial_effects_on_outcome("karno", [30, 90], times=[50, 100])
    subject = trial.median().to_dict() | {"karno": 90}
    expected = model.predict_interval(subject, "survival_function", times=[50, 100])
    assert_allclose(reach(ax.collections[1]), [expected["lower"].min(), expected["upper"].max()])
    ax.clear()
    assert not model.plot_partial_effects_on_outcome("karno", [30], ci_show=False).collections
