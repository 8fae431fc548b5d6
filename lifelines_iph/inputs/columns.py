"""Single columns as arrays, and the wording that every complaint about a frame shares."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.exceptions import UnknownColumnError

ROWS_SHOWN = 3
TEXT_FIX = (
    "Remove stray marks, and write decimal commas as points: "
    "pd.read_csv does so with na_values=[...], thousands= and decimal=','."
)
_DATES = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}
_NUMBERS = {"boolean", "decimal", "floating", "integer", "mixed-integer-float"}
# Stricter than float(), which takes "1_2" for 12.
_CLEAN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def show(value: Any) -> str:
    """Write a label or a value as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    return repr(str(value)) if isinstance(value, str) else str(value)


def listing(values: Iterable[Any], limit: int = 10) -> str:
    """Write the first few of some labels or values."""
    values = list(values)
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(map(show, values[:limit])) + more


def describe_rows(df: pd.DataFrame, rows: Flags, *names: Hashable) -> str:
    """Count the flagged rows, and give the first by index label with their values in `names`."""
    positions = np.flatnonzero(rows)
    first = []
    for position in positions[:ROWS_SHOWN]:
        values = ", ".join(f"{name}={show(df[name].iloc[position])}" for name in names)
        first.append(f"row {show(df.index[position])}" + (f": {values}" if names else ""))
    if len(positions) > ROWS_SHOWN:
        first.append("...")
    return f"{len(positions):,} row{'s' * (len(positions) != 1)} ({'; '.join(first)})"


def refuse(df: pd.DataFrame, rows: Flags, names: list[Hashable], problem: str, fix: str) -> None:
    """Raise "Column <first name> <problem> in <rows>. <fix>" if any row is flagged."""
    if rows.any():
        where = describe_rows(df, rows, *names)
        raise ValueError(f"Column {show(names[0])} {problem} in {where}. {fix}")


def refuse_missing(df: pd.DataFrame, rows: Flags, name: Hashable) -> None:
    refuse(df, rows, [name], "has missing values (NaN)", "Drop these rows or fill them in.")


def is_frame(value: Any) -> bool:
    known = isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)
    return known or (hasattr(value, "__arrow_c_stream__") and hasattr(value, "schema"))


def to_pandas(df: Any) -> pd.DataFrame:
    """Take a pandas frame as it is, and convert any other: polars, eager or lazy, or Arrow."""
    if isinstance(df, pd.DataFrame):
        return df
    if not is_frame(df):
        raise TypeError(
            "Expected a DataFrame of pandas or polars, or an Arrow table, but got "
            f"{type(df).__name__}."
        )
    frame = nw.from_native(df, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        frame = nw.from_arrow(df, backend="pyarrow")  # record batches
    if not frame.implementation.is_polars():
        return frame.to_pandas()
    # polars' own conversion needs pyarrow, which its users need not have.
    columns = {series.name: _from_polars(series) for series in frame.iter_columns()}
    return pd.DataFrame(columns, pd.RangeIndex(len(frame)), copy=False)


def _from_polars(series: Any) -> Any:
    if isinstance(series.dtype, nw.Enum):
        return pd.Categorical(series.to_numpy(), series.dtype.categories, ordered=True)
    if series.dtype == nw.Categorical:
        return pd.Categorical(series.to_numpy())
    if series.dtype.is_nested() or series.dtype in (nw.Int128, nw.UInt128, nw.Unknown):
        return pd.Series(series.to_list())
    return series.to_numpy()


def check_frame(df: Any) -> None:
    if not isinstance(df, pd.DataFrame):
        raise TypeError(f"Expected a pandas DataFrame, but got {type(df).__name__}.")


def as_frame(subjects: Any) -> pd.DataFrame:
    """Take any frame, and a Series or a dict as one subject."""
    if isinstance(subjects, pd.Series | Mapping):
        for name, value in subjects.items():
            if pd.api.types.is_list_like(value):
                raise ValueError(
                    f"A Series or a dict is one subject, but {show(name)} holds a "
                    f"{type(value).__name__}. Pass a DataFrame for several subjects."
                )
        label = getattr(subjects, "name", None)
        row = [value for _, value in subjects.items()]
        index = [0 if label is None else label]
        return pd.DataFrame([row], index=index, columns=list(subjects.keys()))
    return to_pandas(subjects)


def check_roles(roles: Mapping[str, Hashable]) -> None:
    """Check that arguments such as ``duration_col`` are labels, and name different columns."""
    taken: dict[Hashable, str] = {}
    for role, name in roles.items():
        if not pd.api.types.is_hashable(name):
            raise TypeError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        if name is not None and taken.setdefault(name, role) != role:
            raise ValueError(
                f"Column {show(name)} is given as both {taken[name]} and {role}. "
                "Each needs a column of its own."
            )


def unknown_column(df: pd.DataFrame, name: Hashable) -> UnknownColumnError:
    labels = {str(label).casefold(): label for label in df.columns}
    near = [labels[text] for text in difflib.get_close_matches(str(name).casefold(), labels, n=2)]
    guess = f" Did you mean {' or '.join(map(show, near))}?" if near else ""
    if name in df.index.names:
        guess = " It is in the index: call reset_index() first."
    return UnknownColumnError(
        f"There is no column {show(name)}.{guess} The columns are: {listing(df.columns, 20)}."
    )


def column(df: pd.DataFrame, name: Hashable) -> pd.Series:
    """Look up the one column called `name`."""
    check_frame(df)
    if name not in df.columns:
        raise unknown_column(df, name)
    series = df[name]
    if series.ndim > 1:
        raise ValueError(
            f"The name {show(name)} stands for {series.shape[1]} columns. "
            "Rename or drop the duplicates, so that each column has a name of its own."
        )
    return series


def is_numeric(series: pd.Series) -> bool:
    return series.dtype.kind in "biuf"


def holds_numbers(series: pd.Series) -> bool:
    return is_numeric(series) or pd.api.types.infer_dtype(series) in _NUMBERS


def refuse_dates(df: pd.DataFrame, name: Hashable) -> None:
    series = df[name]
    if series.dtype.kind in "mM" or pd.api.types.infer_dtype(series) in _DATES:
        fix = (
            "Convert them to numbers in a unit of your choice: (end - start).dt.days for dates, "
            "or column / pd.Timedelta(days=1) for timedeltas."
        )
        refuse(df, series.notna().to_numpy(), [name], "holds dates or timedeltas", fix)


def distinct_text(series: pd.Series) -> tuple[Integers, list[str]]:
    """Give a column's distinct values as stripped text, and each row's place among them.

    A missing value is the empty text, which comes last.
    """
    try:
        codes, distinct = series.factorize()
    except TypeError:  # cells that hold lists or the like
        codes, distinct = series.astype(str).factorize()
    return codes, [*(str(value).strip() for value in distinct.tolist()), ""]


def is_empty(texts: list[str]) -> Flags:
    return np.array([not text for text in texts])


def text_to_numbers(texts: list[str]) -> Floats:
    """Read cleanly written numbers, and give NaN for any other text."""
    texts = [{"True": "1", "False": "0"}.get(text, text) for text in texts]
    return np.array([float(text) if _CLEAN_NUMBER.fullmatch(text) else np.nan for text in texts])


def numbers(
    df: pd.DataFrame,
    name: Hashable,
    *,
    allow_missing: bool = False,
    allow_infinite: bool = False,
    allow_negative: bool = True,
    text_fix: str = TEXT_FIX,
) -> Floats:
    """Read a column as float64. The result may be a view of the frame: never write to it."""
    series = column(df, name)
    if isinstance(series.dtype, np.dtype) and is_numeric(series):
        values = np.asarray(series.to_numpy(), dtype=float)
    elif is_numeric(series):
        values = series.to_numpy(dtype=float, na_value=np.nan)
    else:
        refuse_dates(df, name)
        values = _objects_to_numbers(df, name, text_fix)
    if not np.isfinite(values).all():
        if not allow_missing:
            refuse_missing(df, np.isnan(values), name)
        if not allow_infinite:
            refuse(df, np.isinf(values), [name], "has infinite values", "Correct or drop them.")
    if not allow_negative:
        refuse(df, values < 0, [name], "has negative values", "Correct or drop them.")
    return values


def _objects_to_numbers(df: pd.DataFrame, name: Hashable, fix: str) -> Floats:
    series = df[name]
    if holds_numbers(series):
        return series.to_numpy(dtype=object, na_value=np.nan).astype(float)
    codes, texts = distinct_text(series)
    values = text_to_numbers(texts)
    unreadable = np.isnan(values) & ~is_empty(texts)
    refuse(df, unreadable[codes], [name], "has text that is not a number", fix)
    return values[codes]


def events(df: pd.DataFrame, name: Hashable) -> Flags:
    """Read a column of bools, of 0 and 1, or of true/false/yes/no in any letter case."""
    series = column(df, name)
    if is_numeric(series):
        values = numbers(df, name)
    else:
        codes, texts = distinct_text(series)
        refuse_missing(df, is_empty(texts)[codes], name)
        values = text_to_numbers([_TRUTH.get(text.lower(), text) for text in texts])[codes]
    happened = values == 1
    other = ~happened & (values != 0)
    if other.any():
        # As the frame holds them, so that the comparison below finds them.
        cells = series[~pd.Index(distinct_text(series)[0]).duplicated()]
        found = sorted(
            cells, key=lambda cell: (0, cell) if isinstance(cell, Real) else (1, str(cell))
        )
        several = (
            " If the codes are competing causes, with 0 for censored, CompetingRisksFitter takes "
            "the column as it is."
        )
        fix = (
            f"Its codes are {listing(found)}, but an event must be 1 and a censored row 0 (or "
            "true/false, yes/no). Say which code is the event, as in "
            f"df[{show(name)}] = df[{show(name)}] == {show(found[-1])}."
        )
        refuse(df, other, [name], "is neither 0 nor 1", fix + several * (len(found) > 2))
    return happened
