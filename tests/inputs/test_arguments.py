"""Values for each row. Expected values are the literals given, or lifelines' at one phase."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose

from lifelines_iph import MatrixWeibullPIFitter
from lifelines_iph.inputs.arguments import read_list, read_per_subject, read_times

PAIRS = pd.MultiIndex.from_product([["a", "b"], [1, 2]])


def read(rows, labels):
    return read_per_subject(pd.Series([1, 2, 3, 4], labels), pd.DataFrame(index=rows), "t").tolist()


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ([0, 1, 0, 1], range(4)),
        ([0, 1, 0, 1], [0, 1, 0, 1]),
        ([2, 2, 2, 2], range(4)),
        ([7, 2, 5, 0], range(4)),
        (range(4), [7, 2, 5, 0]),
        (list("abcd"), list("wxyz")),
        (PAIRS, range(4)),
        (range(4), PAIRS),
    ],
)
def test_a_series_goes_by_position(rows, labels):
    assert read(rows, labels) == [1, 2, 3, 4]


@pytest.mark.parametrize("labels", [pd.RangeIndex(4), pd.Index(list("abcd")), PAIRS])
def test_a_series_with_the_same_labels_goes_by_them(labels):
    assert read(labels[[2, 0, 3, 1]], labels) == [3, 1, 4, 2]


@pytest.mark.parametrize(("rows", "labels"), [("aabb", "abab"), ("abab", "bacd"), ("abcd", "dcbe")])
def test_a_series_that_could_go_either_way_is_refused(rows, labels):
    with pytest.raises(ValueError, match=r"t is a Series .*to_numpy"):
        read(list(rows), list(labels))


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pl.Series, pa.array, pd.Index])
def test_times_in_any_container(kind):
    assert read_times(kind([3, 1])).tolist() == read_list(kind([3, 1])) == [3, 1]
    assert read_per_subject(kind([3, 1]), pd.DataFrame(index=[1, 5]), "t").tolist() == [3, 1]
    with pytest.raises(ValueError, match=r"missing|must hold numbers"):
        read_times(kind([3, None]))


def test_a_masked_time_is_missing():
    with pytest.raises(ValueError, match="missing"):
        read_times(np.ma.array([1, 2], mask=[False, True]))


def test_a_share_for_each_row(trial, trial_model):
    rows, shares = trial[:3], np.array([0.2, 0.7, 0.95])
    ours = MatrixWeibullPIFitter(1).fit(trial, "time", "status")
    theirs = WeibullAFTFitter().fit(trial, "time", "status")
    expected = theirs.predict_percentile(rows, p=shares)
    assert_allclose(ours.predict_percentile(rows, p=shares), expected, rtol=1e-3)
    after = [0, 30, 100]
    times = trial_model.predict_percentile(rows, p=pd.Series(shares)[::-1], conditional_after=after)
    assert_allclose(np.diag(trial_model.predict_survival_function(rows, times, after)), shares)
    assert ours.predict_percentile(rows[:2], p=[0, 1]).tolist() == [np.inf, 0]
    for wrong in ([0.2, 0.7], [0.2, 0.7, 1.5], [0.2, 0.7, -1], [0.2, 0.7, np.nan]):
        with pytest.raises(ValueError, match=r"^p "):
            ours.predict_percentile(rows, p=wrong)
