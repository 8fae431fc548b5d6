"""Expected values are the literals that each frame is built from."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from lifelines_iph.inputs.columns import as_frame, events, numbers


def frame(values, dtype=None):
    return pd.DataFrame({"x": pd.Series(values, index=list("abcde")[: len(values)], dtype=dtype)})


@pytest.mark.parametrize(
    "dtype",
    ["int8", "uint64", "float32", "Int64", "Float32", "double[pyarrow]", "object", "category"],
)
def test_numbers_of_any_dtype(dtype):
    values = numbers(frame([3, 0, 7], dtype), "x")
    assert values.dtype == np.float64
    assert values.tolist() == [3, 0, 7]


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_numbers_as_text_keep_their_last_digit(dtype):
    df = frame([" 0.30000000000000004", "-1e3", "7."], dtype)
    assert numbers(df, "x").tolist() == [0.1 + 0.2, -1000, 7]


def test_mixed_objects():
    assert numbers(frame([Decimal("1.5"), 2, "3", True]), "x").tolist() == [1.5, 2, 3, 1]


def test_a_float_column_is_not_copied():
    df = frame([1.0, 2.0])
    assert np.shares_memory(numbers(df, "x"), df["x"].to_numpy())


@pytest.mark.parametrize(
    ("values", "dtype", "message"),
    [
        ([1, None], float, "missing"),
        ([1, None], "Int64", "missing"),
        ([1, None], "double[pyarrow]", "missing"),
        ([1, pd.NA], object, "missing"),
        (["1", " "], object, "missing"),
        ([1, np.inf], float, "infinite"),
        ([1, -2], int, "negative"),
        (["1", "2,5"], object, "not a number"),
        (["1", "1_2"], object, "not a number"),
        ([1, [2]], object, "not a number"),
        ([None, "2020-01-01"], "datetime64[ns]", "dates"),
        ([None, datetime.timedelta(days=1)], object, "timedeltas"),
    ],
)
def test_bad_numbers_name_the_column_and_the_row(values, dtype, message):
    with pytest.raises(ValueError, match=f"Column 'x' .*{message}.* in 1 row \\(row 'b': x="):
        numbers(frame(values, dtype), "x", allow_negative=False)


def test_only_the_first_rows_are_listed():
    with pytest.raises(ValueError, match=r"5 rows \(row 'a'.*row 'c': x=nan; \.\.\.\)"):
        numbers(frame([np.nan] * 5), "x")


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([True, False], bool),
        ([True, False], "boolean"),
        ([True, False], "bool[pyarrow]"),
        ([True, 0], object),
        ([1.0, 0.0], float),
        (["1.0", "0"], object),
        (["TRUE", "false"], "string"),
        (["Yes", " nO"], "category"),
    ],
)
def test_events(values, dtype):
    assert events(frame(values, dtype), "x").tolist() == [True, False]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2, 1], r"codes are 1, 2,.*== 2\."),
        ([2, 0, 1], "codes are 0, 1, 2,.*CompetingRisksFitter"),
        (["dead", "alive"], "codes are 'alive', 'dead'"),
        (["yes", None], "missing"),
    ],
)
def test_bad_events(values, message):
    with pytest.raises(ValueError, match=message):
        events(frame(values), "x")


@pytest.mark.parametrize("kind", [KeyError, ValueError])
def test_an_unknown_column_suggests_a_near_name(kind):
    with pytest.raises(kind, match=r"^There is no column 'Tme'\. Did you mean 'time'\?"):
        numbers(pd.DataFrame({"time": [1], 0: [1]}), "Tme")


def test_duplicate_names_and_other_containers():
    with pytest.raises(ValueError, match="'x' stands for 2 columns"):
        numbers(pd.DataFrame([[1, 2]], columns=["x", "x"]), "x")
    with pytest.raises(TypeError, match="DataFrame"):
        as_frame(np.ones((2, 2)))
    with pytest.raises(ValueError, match="one subject"):
        as_frame({"x": [1, 2]})


def test_one_subject():
    df = pd.DataFrame({"age": [61, 70], "sex": ["f", "m"]}, index=["a", "b"])
    assert as_frame(df) is df
    pd.testing.assert_frame_equal(as_frame(df.loc["b"]), df.loc[["b"]])
    pd.testing.assert_frame_equal(as_frame({"age": 61}), pd.DataFrame({"age": [61]}))
    assert as_frame({}).shape == (1, 0)


@pytest.mark.parametrize("dtype", [None, object, "category", "string"])
@pytest.mark.parametrize("codes", [[1, 2], [1.0, 2.0], ["1", "2"], [" alive", " dead"]])
def test_the_advice_on_event_codes_can_be_followed(codes, dtype):
    df = frame(codes, dtype)
    with pytest.raises(ValueError, match="as in") as error:
        events(df, "x")
    exec(str(error.value).partition("as in ")[2].removesuffix("."), {"df": df})
    assert events(df, "x").tolist() == [False, True]
