import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning

from lifelines_iph import MatrixGompertzPIFitter, MatrixWeibullPIFitter, select_n_phases
from lifelines_iph.datasets import load_danish_mortality, load_veterans
from tests.simulation import study

TRIAL = (load_veterans()[["time", "status", "trt", "prior", "karno"]], "time", "status")


@pytest.mark.parametrize("criterion", ["aic", "bic", "relative"])
def test_the_veterans_need_two_phases_as_in_the_paper(criterion):
    fitter = MatrixWeibullPIFitter(n_starts=10)
    selection = select_n_phases(fitter, *TRIAL, max_phases=3, criterion=criterion)
    assert selection.best.n_phases == 2
    assert list(selection.table["n_parameters"]) == [5, 7, 9]
    assert selection.best.params_.equals(fitter._with_fit(None).fit(*TRIAL).params_)
    assert not hasattr(fitter, "params_")


def test_cross_validation_prefers_the_true_size_to_a_smaller_one():
    df = study(500, [1, 0], [[0, 1.0], [0, 0]], [2.0, 0.02], np.sqrt)
    fitter = MatrixWeibullPIFitter(n_starts=8)
    selection = select_n_phases(fitter, df, "time", "event", max_phases=2, criterion="cv")
    assert selection.best.n_phases == 2
    # Held out, a fit loses about twice its parameters' worth of log-likelihood at most.
    loss = selection.table["log_likelihood"] - len(df) * selection.table["cv_log_likelihood"]
    assert loss.between(0, 3 * selection.table["n_parameters"]).all()


@pytest.mark.filterwarnings("ignore:.*the table's own is")
def test_cross_validation_of_a_life_table():
    df = load_danish_mortality().query("sex == 'male' and year == 2000")
    options = {"method": "fit_life_table", "loss": "poisson", "n_folds": 2}
    fitter = MatrixGompertzPIFitter(n_starts=4)
    assert select_n_phases(fitter, df, max_phases=2, criterion="cv", **options).best.n_phases == 2


def test_it_stops_where_the_data_run_out():
    with pytest.warns(StatisticalWarning, match="stops short of 3 phases"):
        selection = select_n_phases(
            MatrixWeibullPIFitter(n_starts=2), TRIAL[0][:5], *TRIAL[1:], formula="1"
        )
    assert list(selection.table.index) == [1, 2]


@pytest.mark.parametrize("wrong", [{"criterion": "r2"}, {"method": "predict"}, {"max_phases": 0}])
def test_bad_arguments_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        select_n_phases(MatrixWeibullPIFitter(), *TRIAL, **wrong)


def test_a_level_that_one_fold_holds_alone_is_explained():
    df = load_veterans()[["time", "status"]].assign(site=["a"] * 136 + ["b"])
    with pytest.raises(ValueError, match=r"Merge rare levels.*site"):
        select_n_phases(MatrixWeibullPIFitter(), df, "time", "status", max_phases=1, criterion="cv")
