"""A table that is easily misread gets a message, and its sound twin gets none."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning

from lifelines_iph.inputs.life_tables.calendar_years import warn_if_dated_at_start
from lifelines_iph.inputs.life_tables.table_columns import CLOSING, TableColumns
from tests.makeham import Makeham

LAW = Makeham(2e-4)


def read(df, **roles):
    columns = TableColumns(**roles).resolve(df)
    return columns.read(df, np.zeros(len(df), int), keep_zero_deaths=True)


@pytest.mark.parametrize("values", [["deaths", "exposure"], ["mx"]])
@pytest.mark.parametrize(("step", "last"), [(1, 65), (1, 90), (5, 65), (5, 85), (5, 90), (10, 80)])
def test_an_open_last_band_is_noticed(values, step, last):
    ages = np.arange(last % step + 30, last + 1, step)
    with pytest.warns(StatisticalWarning, match=f"looks like an open one.*'{last}\\+'"):
        assert read(LAW.table(ages)[["age", *values]])[0].width[-1] == step
    read(LAW.table(ages, step)[["age", *values]])
    read(LAW.table(ages)[["age", *values]].assign(width=step))


def test_middles_of_bands_are_noticed():
    table = LAW.table(range(60, 91, 5), 5)[["age", "mx"]]
    with pytest.warns(StatisticalWarning, match="middles"):
        read(table.assign(age=table["age"] + 2.5))


def test_yearly_probabilities_at_every_fifth_age_are_noticed():
    table = LAW.table(range(101), 1)[["age", "qx"]].iloc[::5]
    with pytest.warns(StatisticalWarning, match="for one year each"):
        read(table)
    assert (read(table.assign(width=1))[0].width == 1).all()


@pytest.mark.parametrize(
    ("name", "ages", "last_width"),
    [
        ("qx", range(60, 80), 1),
        ("nqx", range(0, 50, 5), 5),
        ("Death probability", range(60, 80), 1),
        ("rate", range(101), np.inf),
        ("rate", range(0, 100, 5), 5),
    ],
)
def test_probabilities_passed_as_rates(name, ages, last_width):
    table = LAW.table(ages, last_width)
    with pytest.warns(StatisticalWarning, match=r"looks like death probabilities.*qx_col"):
        read(table[["age"]].assign(**{name: table["qx"]}), rate_col=name)


@pytest.mark.parametrize("column", ["mx", "qx"])
@pytest.mark.parametrize("factor", [100, 1000])
@pytest.mark.parametrize(
    "ages", [range(101), range(20, 61), range(60, 71), range(0, 90, 5)], ids=str
)
@pytest.mark.filterwarnings("error")
def test_per_cents_and_per_milles_are_named(column, factor, ages):
    table = LAW.table(ages, ages.step)[["age", column]]
    with pytest.raises((ValueError, StatisticalWarning), match=r"per cents.*per milles"):
        read(table.assign(**{column: factor * table[column]}))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"age": ["80-84", "85+"], "qx": [0.3, 0.2]}, "below 1 for an open band"),
        ({"age": [0, 1, 5], "lx": [99_000, 396_000, 495_000]}, "cannot rise.*Lx"),
        ({"age": [0, 1], "lx": ["100,000", "99,500"]}, "thousands"),
        ({"Age": [0], " QX": [0.1]}, "case and spaces"),
        ({"age;qx": ["0;0.1"]}, "not been split"),
        ({"age": [0], "lx": [100]}, "Nothing is left"),
    ],
)
def test_tables_that_cannot_be_read(table, message):
    with pytest.raises(ValueError, match=message):
        read(pd.DataFrame(table))


def test_survivors_give_probabilities_at_any_ages_and_in_any_order():
    table = pd.DataFrame({"age": [65, 20, 80, 40, 110, 100], "lx": [800, 1000, 400, 950, 0, 20]})
    cells, used, left_out = read(table)
    assert list(zip(cells.age, cells.width, strict=True)) == [
        (65, 15),
        (20, 20),
        (80, 20),
        (40, 25),
    ]
    np.testing.assert_allclose(cells.rate, [0.5, 0.05, 0.95, 150 / 950])
    assert (used.sum(), left_out) == (4, {CLOSING: 2})


def test_survivors_that_are_mostly_rounding_are_left_out():
    table = pd.DataFrame({"age": [0, *range(105, 111)], "lx": [100_000, 30, 12, 4, 1, 1, 0]})
    assert read(table)[0].age.tolist() == [0, 105]


def test_only_a_final_probability_of_one_closes_the_table():
    table = pd.DataFrame({"age": range(100, 106), "qx": [0.4, 1, 0.5, 1, 0, np.nan]})
    with pytest.warns(StatisticalWarning, match=r"Left out 1 cell with no survivors.$"):
        assert read(table)[0].age.tolist() == [100, 102]


@pytest.mark.parametrize("span", [5, 10])
def test_ranges_of_years_must_be_dated_at_their_middles(span):
    df = pd.DataFrame({"year": np.arange(1980, 2010, span)}).eval(f"year_end = year + {span - 1}")
    with pytest.warns(StatisticalWarning, match=f"'year_end'.*{(span - 1) / 2:g} years too early"):
        warn_if_dated_at_start(df, "year")
    warn_if_dated_at_start(df.assign(year=(df.year + df.year_end) / 2), "year")
    warn_if_dated_at_start(df.assign(year_end=df.year), "year")


def test_the_suggested_dating_runs_for_a_name_with_a_space():
    df = pd.DataFrame({"first year": [1980, 1985], "first year_end": [1984, 1989]})
    with pytest.warns(StatisticalWarning, match="too early") as caught:
        warn_if_dated_at_start(df, "first year")
    exec(str(caught[0].message).split("Use the middle: ")[1].removesuffix("."), {"df": df})
    assert df.to_dict("list") == {"first year": [1982, 1987]}
