"""The two plots draw the numbers that the model reports."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from lifelines_iph import MatrixWeibullPIFitter
from lifelines_iph.datasets import load_veterans


@pytest.fixture(scope="module")
def model():
    fitter = MatrixWeibullPIFitter(1)
    return fitter.fit(
        load_veterans(), "time", "status", formula="celltype + karno", ancillary="trt"
    )


def labels(ax):
    return [tuple(label.get_text().split(": ")[::-1]) for label in ax.get_yticklabels()]


def test_each_coefficient_stands_by_its_label_with_its_interval(model):
    _, (given, _) = pyplot.subplots(2)
    assert model.plot(ax=given) is given and len(labels(given)) == 5
    points, _, (bars,) = given.containers[0]
    assert_allclose(points.get_xdata().astype(float), model.params_[labels(given)])
    assert_allclose(
        np.array(bars.get_segments())[..., 0], model.confidence_intervals_.loc[labels(given)]
    )


@pytest.mark.parametrize(
    ("picked", "expected"),
    [
        ({"columns": ["karno"]}, {("beta_", "karno")}),
        ({"parameter": "theta_"}, {("theta_", "Intercept"), ("theta_", "trt")}),
    ],
)
def test_picking_coefficients(model, picked, expected):
    assert set(labels(model.plot(**picked))) == expected


@pytest.mark.parametrize(
    "style", [{"c": "r", "marker": "o", "mfc": "b"}, {"color": "r", "fmt": "o"}]
)
def test_the_users_style_wins(model, style):
    points = model.plot(**style).containers[0][0]
    assert (points.get_color(), points.get_marker(), points.get_linestyle()) == ("r", "o", "None")


def test_without_covariates_the_baseline_is_drawn_but_for_its_zero_rates(trial):
    model = MatrixWeibullPIFitter().fit(trial, "time", "status", formula="1")
    assert model.boundary_
    assert set(labels(model.plot())) == set(model.params_.index) - set(model.boundary_)


@pytest.mark.parametrize("y", ["survival_function", "hazard", "cumulative_hazard"])
def test_partial_effects_hold_the_rest_at_the_median_or_mode(model, y):
    ax = model.plot_partial_effects_on_outcome(["celltype", "trt"], [["large", 2]], y=y)
    typical = {"celltype": "smallcell", "karno": 60, "trt": 1}
    subjects = [typical | {"celltype": "large", "trt": 2}, typical]
    for line, subject in zip(ax.lines, subjects, strict=True):
        expected = getattr(model, f"predict_{y}")(subject, times=line.get_xdata())
        assert_allclose(line.get_ydata(), expected[0])
    assert ax.lines[0].get_label() == "celltype=large, trt=2"


def test_partial_effects_options(model):
    ax = model.plot_partial_effects_on_outcome("karno", np.array([30, 60]), False, times=[1, 2])
    assert [list(line.get_xdata()) for line in ax.lines] == [[1, 2]] * 2
    ax = model.plot_partial_effects_on_outcome("trt", [1], ax=pyplot.subplots()[1], legend=False)
    assert ax.get_legend() is None


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda m: m.plot(columns="age"), "has no 'age'"),
        (lambda m: m.plot(columns="karno", parameter="theta_"), "No parameter has both"),
        (lambda m: m.plot_partial_effects_on_outcome("age", [1]), "has no 'age'"),
        (lambda m: m.plot_partial_effects_on_outcome("trt", []), "one or more settings"),
        (lambda m: m.plot_partial_effects_on_outcome(["trt", "karno"], [1, 2]), "'trt', 'karno'"),
        (lambda m: m.plot_partial_effects_on_outcome("trt", [1], y="density"), "y must be"),
    ],
)
def test_refusals(model, plot, message):
    with pytest.raises(ValueError, match=message):
        plot(model)
