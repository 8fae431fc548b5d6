"""Labels from the data are drawn as written. matplotlib says what it takes for mathematics."""

import pytest
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

from lifelines_iph import MatrixWeibullFitter, MatrixWeibullPIFitter, plot_phase_effects

LABEL = "$0-$20k"


def assert_as_written(ax):
    ax.figure.canvas.draw()
    texts = [text.get_text() for text in ax.figure.findobj(Text)]
    assert any(LABEL in text.replace(r"\$", "$") for text in texts)
    assert [text for text in texts if is_math_text(text)] == []


@pytest.fixture(scope="module")
def model(trial):
    df = trial.rename(columns={"trt": LABEL})
    return MatrixWeibullPIFitter(n_starts=4).fit(
        df, "time", "status", formula="karno", exit_formula=f"`{LABEL}`"
    )


@pytest.mark.parametrize(
    "plot",
    [
        plot_phase_effects,
        lambda m: m.plot(),
        lambda m: m.plot_partial_effects_on_outcome(LABEL, [1, 2]),
    ],
)
def test_a_covariate(model, plot):
    assert_as_written(plot(model))


@pytest.mark.parametrize("name", ["plot_survival_function", "plot_hazard", "plot_density"])
def test_the_label_of_a_univariate_fitter(trial, name):
    model = MatrixWeibullFitter(1).fit(trial["time"], trial["status"], label=LABEL)
    assert_as_written(getattr(model, name)())
