"""Warnings have classes, and keep them when they are held and issued again."""

import numpy as np
import pytest
from lifelines.exceptions import ConvergenceWarning, StatisticalWarning

from lifelines_iph import (
    CompetingRisksFitter,
    DataWarning,
    ExtrapolationWarning,
    MatrixWeibullPIFitter,
    MisfitWarning,
    SeparationWarning,
    select_n_phases,
)


def test_filters_on_the_classes_of_lifelines_catch_ours():
    for category in (DataWarning, ExtrapolationWarning, MisfitWarning):
        assert issubclass(category, StatisticalWarning)
    assert issubclass(SeparationWarning, ConvergenceWarning)


def test_a_warning_keeps_its_class_through_competing_risks(trial):
    df = trial.assign(status=trial.status * (1 + trial.index % 2))
    df["marker"] = (df.status != 2) & (np.arange(len(df)) % 3 == 0)
    with pytest.warns(SeparationWarning, match="For cause 2: Complete separation"):
        CompetingRisksFitter(MatrixWeibullPIFitter(1)).fit(df, "time", "status", formula="marker")


def test_a_size_that_did_not_converge_says_so_in_a_selection(trial):
    fitter = MatrixWeibullPIFitter(n_starts=2)
    with pytest.warns(ConvergenceWarning) as caught:
        select_n_phases(fitter, trial, "time", "status", max_phases=2, fit_options={"maxiter": 1})
    assert {warning.category for warning in caught} == {ConvergenceWarning}
