"""What is drawn is what the models compute."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from lifelines import CoxPHFitter
from matplotlib import pyplot

from lifelines_iph import (
    IPHDistribution,
    LeeCarter,
    MatrixGompertzPIFitter,
    MatrixWeibullFitter,
    MatrixWeibullPIFitter,
    PhaseTypePIFitter,
    compare_models,
    plot_cox_snell,
    plot_hazard_ratio,
    plot_mortality,
    plot_phase_effects,
    plot_phases,
)
from lifelines_iph.datasets import load_danish_mortality, load_veterans

#: The small models that are plotted here are too coarse for their life tables.
pytestmark = pytest.mark.filterwarnings("ignore:.*the table's own is")
VETERANS = load_veterans()
OLD = load_danish_mortality().query("age >= 60")
MEN = OLD.query("sex == 'male'")
FRAIL, FIT = {"karno": 40, "trt": 1}, {"karno": 80, "trt": 1}


@pytest.fixture(scope="module")
def trial():
    formulas = {"formula": "karno", "exit_formula": "trt", "transition_formula": "trt"}
    return MatrixWeibullPIFitter().fit(VETERANS, "time", "status", **formulas)


@pytest.fixture(scope="module")
def by_sex():
    return MatrixGompertzPIFitter(2, n_starts=2).fit_life_table(
        OLD.query("year == 2010"), formula="sex"
    )


def test_each_plot_uses_the_given_axes_and_labels_them(trial, by_sex, monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    for plot, *arguments in [
        (plot_cox_snell, trial, VETERANS),
        (plot_hazard_ratio, trial, FRAIL, FIT),
        (plot_phases, trial),
        (plot_phase_effects, trial),
        (plot_mortality, by_sex, OLD),
    ]:
        figure, (ax, other) = pyplot.subplots(1, 2)
        assert plot(*arguments, ax=ax) is ax
        assert ax.get_xlabel() and ax.get_ylabel() and not other.has_data()
        figure.canvas.draw()


def test_the_hazard_ratio_and_its_band(trial):
    ax = plot_hazard_ratio(trial, FRAIL, FIT, [100, 10, 50], color="red", label="frail")
    ratio = trial.hazard_ratio(FRAIL, FIT, [10, 50, 100])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ratio["estimate"])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(heights), np.unique(ratio[["lower", "upper"]]))
    assert (ax.get_yscale(), ax.lines[0].get_color()) == ("log", "red")


def test_phases_stack_up_to_one():
    """Erlang's two phases hold exp(-t) and t exp(-t)."""
    ax = plot_phases(IPHDistribution([1, 0], [[-1, 1], [0, -1]]), times=[0, 1, 2])
    corners = [area.get_paths()[0].vertices for area in ax.collections]
    tops = [xy[xy[:, 0] == 1, 1].max() for xy in corners]
    np.testing.assert_allclose(tops, [1 / np.e, 2 / np.e, 1])
    assert [text.get_text() for text in ax.get_legend().texts] == ["Dead", "2", "1"]


def test_phases_choose_their_times(by_sex):
    cured = IPHDistribution([0.5, 0.5], [[-1, 0], [0, 0]])
    assert plot_phases(cured).get_xlim() == pytest.approx((0, np.log(100)))
    assert plot_phases(by_sex, {"sex": "male"}).get_xlim() == (60, 99)
    model = MatrixWeibullFitter(1).fit(VETERANS["time"])
    assert plot_phases(model).get_xlim()[1] == pytest.approx(model.distribution_.ppf(0.99))


def test_phase_effects_are_the_coefficients(trial):
    ax = plot_phase_effects(trial, "trt")
    labels = [(block, "trt") for block in ("exit_1_", "exit_2_", "transition_1_2_")]
    bars = np.array([s for bars in ax.containers for s in bars.lines[2][0].get_segments()])
    np.testing.assert_allclose(bars[:, :, 1], trial.confidence_intervals_.loc[labels])
    assert bars[0, 0, 0] < bars[1, 0, 0]


def test_a_rate_of_zero_has_no_effect_to_show():
    df = VETERANS.assign(time=np.random.default_rng(0).gamma(6, size=len(VETERANS)))
    model = PhaseTypePIFitter(3).fit(df, "time", formula="1", exit_formula="trt")
    in_use = [str(k + 1) for k in np.flatnonzero(model.exit_rates_)]
    assert len(in_use) < 3
    assert [text.get_text() for text in plot_phase_effects(model).texts] == in_use


def test_mortality_by_group(by_sex):
    df = OLD.query("year == 2010")
    ax = plot_mortality(by_sex, df.sample(frac=1, random_state=0))
    women = df.query("sex == 'female'")
    observed, closed, open_band = ax.lines[:3]
    np.testing.assert_allclose(observed.get_ydata(), women["rate"])
    np.testing.assert_allclose(closed.get_xdata(), women["age"][:-1] + 0.5)
    fitted = np.append(closed.get_ydata(), open_band.get_ydata())
    np.testing.assert_allclose(fitted, by_sex.predict_rate(women))
    assert [text.get_text() for text in ax.get_legend().texts][2:] == ["sex = female", "sex = male"]


def test_limits_from_a_linear_axis_give_way_on_a_log_one(by_sex):
    pyplot.ylim(0, 1)
    df = OLD.query("year == 2010")
    assert 0 < plot_mortality(by_sex, df).get_ylim()[0] < df["rate"].min()


def test_the_last_phase_line_is_the_mean_age_at_death(by_sex):
    ax = plot_mortality(by_sex, MEN.query("year == 2010"), phases=True)
    expectancy = by_sex.life_table({"sex": "male"})["ex"][60]
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(60 + expectancy)
    ax.clear()
    assert len(plot_mortality(by_sex, OLD.query("year == 2010"), phases=True).collections) == 2


def test_many_groups_get_a_colour_bar(by_sex):
    assert plot_mortality(LeeCarter().fit(MEN), MEN).figure.axes[1].get_ylabel() == "year"
    ax = plot_mortality(by_sex, OLD, by=["sex", "year"], ax=pyplot.subplots()[1])
    assert ax.figure.axes[1].get_yticklabels()[0].get_text() == "female, 1974"


def test_lee_carter_remembers_its_columns():
    """A column that happens to be called ``rate`` must not be taken for the observed rates."""
    names = {"age": "x", "deaths": "D", "exposure": "E", "width": "n", "year": "t"}
    df = MEN.rename(columns=names).assign(rate=0.03)
    model = LeeCarter().fit(df, "x", "D", "E", width_col="n", year_col="t")
    model = pickle.loads(pickle.dumps(model))
    observed = plot_mortality(model, df.query("t == 2010")).lines[0].get_ydata()
    np.testing.assert_allclose(observed, MEN.query("year == 2010")["rate"])
    assert compare_models({"": model}, df).equals(compare_models({"": LeeCarter().fit(MEN)}, MEN))


def test_a_line_drawn_before_stays_in_the_legend(by_sex):
    pyplot.plot([60, 99], [0.01, 0.5], label="Standard")
    legend = plot_mortality(by_sex, MEN.query("year == 2010")).get_legend()
    assert legend.texts[-1].get_text() == "Standard"


def test_bad_requests_are_refused(trial, by_sex):
    for error, message, plot, *arguments in [
        (ValueError, "kind must be", plot_cox_snell, trial, VETERANS, "hazard"),
        (TypeError, "CoxPHFitter", plot_hazard_ratio, CoxPHFitter(), FRAIL, FIT),
        (TypeError, "CoxPHFitter", plot_phases, CoxPHFitter()),
        (ValueError, "not fitted", plot_phases, MatrixWeibullPIFitter()),
        (ValueError, "no covariates", plot_phases, IPHDistribution([1], [[-1]]), FIT),
        (ValueError, "no per-phase effects", plot_phase_effects, by_sex),
        (ValueError, "one of 'trt'", plot_phase_effects, trial, "karno"),
        (TypeError, "fit_life_table", plot_mortality, trial, VETERANS),
        (ValueError, "no column 'country'", plot_mortality, by_sex, OLD, "country"),
        (ValueError, "no phases", plot_mortality, LeeCarter().fit(MEN), MEN, None, True),
    ]:
        with pytest.raises(error, match=message):
            plot(*arguments)


def test_importing_the_package_leaves_pyplot_alone():
    code = "import sys, lifelines_iph; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
