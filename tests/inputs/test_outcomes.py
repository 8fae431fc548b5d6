"""Expected windows follow from the definitions in the docstring of Lifetimes."""

import numpy as np
import pandas as pd
import pytest
from numpy import inf, nan

from lifelines_iph.inputs.outcomes import OutcomeColumns


def read(censoring, fitting=True, **columns):
    roles = {f"{name}_col": name for name in columns}
    return OutcomeColumns(censoring, **roles).read(pd.DataFrame(columns), fitting=fitting)


def windows(lifetimes):
    return list(zip(lifetimes.lower, lifetimes.upper, strict=True))


def test_right_censoring():
    lifetimes = read(
        "right", duration=[5, 0, 3], event=[1, 0, 0], entry=[1, 0, 3], weights=[2, 0, 1]
    )
    assert windows(lifetimes) == [(5, 5), (0, inf), (3, inf)]
    assert lifetimes.entry.tolist() == [1, 0, 3]
    assert lifetimes.weights.tolist() == [2, 0, 1]


def test_left_censoring_starts_at_entry():
    lifetimes = read("left", duration=[5, 4], event=[1, 0], entry=[1, 2])
    assert windows(lifetimes) == [(5, 5), (2, 4)]


def test_intervals():
    lifetimes = read(
        "interval",
        lower_bound=[nan, 1, 2, 3, 4, 1],
        upper_bound=[2, 5, nan, inf, 4, None],
        entry=[0, 2, 0, 0, 0, 3],
        event=[0, 0, 0, 0, 1, 0],
    )
    assert windows(lifetimes) == [(0, 2), (2, 5), (2, inf), (3, inf), (4, 4), (3, inf)]


@pytest.mark.parametrize(
    ("censoring", "columns", "message"),
    [
        ("right", {"duration": [1, 0]}, "'duration' has an event at time 0 in 1 row .row 1"),
        ("right", {"duration": [1, -1]}, "'duration' has negative"),
        ("right", {"duration": [1, inf]}, "'duration' has infinite"),
        ("right", {"duration": [1, 2], "weights": [1, -1]}, "'weights' has negative"),
        ("right", {"duration": [1, 2], "weights": [0, 0]}, "'weights' is 0 throughout"),
        ("right", {"duration": [1, 2], "entry": [0, 3]}, "after the exit.*entry=3, duration=2"),
        ("right", {"duration": [1, 2], "entry": [0, 2]}, "very time of the event"),
        ("right", {"duration": [1, 2], "event": [0, 0]}, "'event' shows no events"),
        ("right", {"duration": [1, 2], "event": [1, 0], "weights": [0, 1]}, "positive weight"),
        ("right", {"duration": []}, "no rows"),
        ("left", {"duration": [1, 2], "event": [1, 0], "entry": [0, 2]}, "very time"),
        ("left", {"duration": [1, 2], "event": [0, 0]}, "every row is left-censored"),
        ("interval", {"lower_bound": [3], "upper_bound": [2]}, "above the upper"),
        ("interval", {"lower_bound": [nan], "upper_bound": [nan]}, "empty"),
        ("interval", {"lower_bound": [0], "upper_bound": [0]}, "time 0"),
        ("interval", {"lower_bound": [1], "upper_bound": [inf]}, "no events"),
        ("interval", {"lower_bound": [1], "upper_bound": [2], "event": [1]}, "disagrees"),
        ("interval", {"lower_bound": [1], "upper_bound": [2], "entry": [2]}, "very time"),
        ("interval", {"lower_bound": [1], "upper_bound": [2], "entry": [1]}, "left-censored"),
    ],
)
def test_refusals(censoring, columns, message):
    with pytest.raises(ValueError, match=message):
        read(censoring, **columns)


def test_scoring_needs_neither_events_nor_weights():
    columns = OutcomeColumns("right", 0, event_col=1, weights_col="w")
    df = pd.DataFrame([[2.0, 0]])
    assert columns.names == [0, 1, "w"]
    assert columns.read(df, fitting=False).weights.tolist() == [1]
    with pytest.raises(KeyError, match="'w'"):
        columns.read(df)


def test_roles():
    with pytest.raises(ValueError, match="both duration_col and entry_col"):
        OutcomeColumns("right", "t", entry_col="t")
    with pytest.raises(TypeError, match="duration_col must be the name"):
        OutcomeColumns("right", pd.Series([1.0]))
    with pytest.raises(ValueError, match="upper_bound_col"):
        OutcomeColumns("interval", lower_bound_col="t")


def test_lifetimes_do_not_follow_later_changes_to_the_frame():
    table = np.array([[2.0, 1, 1], [3, 0, 2]])
    df = pd.DataFrame(table, copy=False)
    lifetimes = OutcomeColumns("right", 0, entry_col=1, weights_col=2).read(df)
    assert not any(np.shares_memory(table, values) for values in vars(lifetimes).values())
