"""The age bands of a life table: how wide they are, and whether they fit together.

This is the one rule for widths. A width that is stated, in a column or by a label, holds. Any other
band of a table runs to the next age. Any other row to predict for goes by the fitted table alone.
"""

import re
import unicodedata
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import (
    column,
    describe_rows,
    distinct_text,
    holds_numbers,
    is_empty,
    listing,
    numbers,
    refuse,
    refuse_dates,
    refuse_missing,
    show,
    text_to_numbers,
)

WIDTH_FIX = "Add a column 'width', or name one with width_col."
#: What tables print for the width of an open band.
_NO_WIDTH = ["∞", "+", "-", "–", "—", ".", "..", "...", "…", "ω", "open"]


class Bands(NamedTuple):
    """One for each row of a frame."""

    age: Floats
    width: Floats
    #: Where neither a column nor a label stated the width.
    guessed: Flags


def read_ages(df: pd.DataFrame, name: Hashable) -> Floats:
    """Each row's :class:`Label`, as three rows: age, width and upper."""
    series = column(df, name)
    if holds_numbers(series):
        age = numbers(df, name, allow_negative=False)
        return np.vstack([age, np.full((2, age.size), np.nan)])
    refuse_dates(df, name)
    codes, texts = distinct_text(series)
    refuse_missing(df, is_empty(texts)[codes], name)
    labels = [
        Label(number) if 0 <= number < np.inf else read_label(text) or Label(np.nan)
        for text, number in zip(texts, text_to_numbers(texts), strict=True)
    ]
    parts = np.array(labels)[codes].T
    fix = (
        "Give each band's first age, or a label such as '<1', '1-4' or '85+'. Drop totals, notes "
        "and unknown ages. If a spreadsheet made a date of a label, import the column as text."
    )
    refuse(df, np.isnan(parts[0]), [name], "has text that is not an age", fix)
    return parts


def table_bands(
    df: pd.DataFrame,
    age_col: Hashable,
    width_col: Hashable,
    groups: Integers,
    gapless: bool = False,
) -> Bands:
    """The bands of a whole table. If it is ``gapless``, any ages will do, and none is missing."""
    age, width, upper = read_ages(df, age_col)
    step = steps(age, groups)
    width = labelled_widths(age, width, upper, step)
    if width_col is not None:
        given = _stated_widths(df, width_col)
        # A range is a year narrower if it excludes its second age, which the column can settle.
        agrees = np.isclose(given, width) | (given == upper - age) | (given == upper - age + 1)
        differs = ~(agrees | np.isnan(given) | np.isnan(width))
        refuse(df, differs, [width_col, age_col], "contradicts the label", "Correct or drop it.")
        width = np.where(np.isnan(given), width, given)
        fix = "Fill them in. Only the last band's may be blank, and that band is then open (inf)."
        refuse(df, np.isnan(width) & ~np.isnan(step), [width_col], "has missing values (NaN)", fix)
        width[np.isnan(width)] = np.inf
    guessed = np.isnan(width)
    if gapless:
        width = np.where(guessed, np.nan_to_num(step, nan=np.inf), width)
    elif guessed.any():
        width = _to_next_age(df, age_col, age, width, groups)
    return Bands(age, width, guessed)


def asked_bands(
    df: pd.DataFrame, age_col: Hashable, width_col: Hashable, known: Mapping[float, float]
) -> Bands:
    """The bands of rows to predict for, each by itself. ``known`` has the fitted widths by age."""
    age, width, upper = read_ages(df, age_col)
    usual, off_grid = _on_grid(age, known)
    span = upper - age
    excludes = np.isclose(span, usual) | _is_round(age, upper)
    width = np.where(np.isnan(upper), width, span + ~excludes)
    if width_col in df.columns:
        given = _stated_widths(df, width_col)
        width = np.where(np.isnan(given), width, given)
        fix = "Fill them in, with inf for an open band."
        blank = np.isnan(width) & ~np.isin(age, list(known))
        refuse(df, blank, [width_col], "has missing values (NaN)", fix)
    guessed = np.isnan(width)
    if (off_grid := off_grid & guessed).any():
        warn(
            f"No fitted band starts at the age of {describe_rows(df, off_grid, age_col)}. Such a "
            "row is taken as one year, while a row at which a fitted band starts is that whole "
            f"band. For single years throughout, add a column {show(width_col)} of 1."
        )
    return Bands(age, np.where(guessed, usual, width), guessed)


def steps(age: Floats, groups: Integers) -> Floats:
    """How far it is to the next age of each row's population; NaN from its last."""
    bands, place = _distinct_bands(age, groups)
    return (bands["age"].groupby(bands["group"]).shift(-1) - bands["age"]).to_numpy()[place]


def labelled_widths(age: Floats, width: Floats, upper: Floats, step: Floats) -> Floats:
    """Add the widths of ranges. Where the next band starts shows if one includes its second age."""
    span = upper - age
    excludes, includes = np.isclose(span, step), np.isclose(span + 1, step)
    custom = excludes.sum() > includes.sum() if (excludes | includes).any() else None
    excludes |= ~includes & (span > 0) & (_is_round(age, upper) if custom is None else custom)
    return np.where(np.isnan(upper), width, span + ~excludes)


def _is_round(age: Floats, upper: Floats) -> Flags:
    """60-65 and 1-5 end where the next band starts. Nobody prints bands of six years."""
    return (upper > age) & (upper % 5 == 0) & ((age % 5 == 0) | (age == 1))


def _stated_widths(df: pd.DataFrame, name: Hashable) -> Floats:
    series = column(df, name)
    if not holds_numbers(series):
        df = series.astype(object).mask(series.astype(str).str.strip().isin(_NO_WIDTH)).to_frame()
    width = numbers(df, name, allow_missing=True, allow_infinite=True)
    fix = "A band needs a positive width; inf is an open one."
    refuse(df, width < 0, [name], "has negative values", fix)
    refuse(df, width == 0, [name], "is 0", fix)
    return width


def _on_grid(age: Floats, known: Mapping[float, float]) -> tuple[Floats, Flags]:
    """The widths by the fitted grid, continued at both ends; and the ages inside its wide bands."""
    starts, widths = np.array(sorted(item for item in known.items() if item[1] > 0)).T
    place = (np.searchsorted(starts, age + 1e-9) - 1).clip(0)
    closed = pd.Series(widths).replace(np.inf, np.nan).ffill().fillna(1.0).to_numpy()[place]
    count = (age - starts[place]) / closed
    in_step = np.isclose(count, count.round())
    width = np.where(in_step, closed, np.minimum(closed, 1))
    return np.where(np.isclose(count, 0), widths[place], width), ~in_step & (closed > 1 + 1e-9)


def _distinct_bands(age: Floats, groups: Integers) -> tuple[pd.DataFrame, Integers]:
    rows = pd.DataFrame({"group": groups, "age": age}).groupby(["group", "age"])
    return rows.size().index.to_frame(index=False), rows.ngroup().to_numpy()


def _to_next_age(
    df: pd.DataFrame, age_col: Hashable, age: Floats, stated: Floats, groups: Integers
) -> Floats:
    """Let each band run to its population's next age, unless a row is evidently missing."""
    bands, place = _distinct_bands(age, groups)
    group, given = bands["group"], pd.Series(stated).groupby(place).first()

    step = bands["age"].groupby(group).shift(-1) - bands["age"]
    narrowest = step.groupby(bands["age"]).transform("min")
    widest = step.groupby(bands["age"]).transform("max")
    wider = step > narrowest * (1 + 1e-9)
    # A population that is wider than the others at most ages has a grid of its own. One that is
    # so only here and there lacks rows. One with a lone age needs the others to agree.
    share_wider = wider.groupby(group).sum() / step.groupby(group).count()
    on_grid = (group.map(share_wider) <= 0.5) | np.isclose(narrowest, widest)
    width = given.fillna(narrowest.where(on_grid, step))
    width = width.fillna(width.groupby(group).shift()).to_numpy()[place]
    problem = "has a lone age, whose band has no known width,"
    refuse(df, np.isnan(width), [age_col], problem, WIDTH_FIX)

    before, after = step.groupby(group).shift(1), step.groupby(group).shift(-1)
    stands_out = np.isclose(before, after) & (step > 1.5 * before)
    closed = wider & on_grid
    for gaps, reading in [
        (closed, "These bands get the width that other populations have at that age."),
        (stands_out & ~closed, "These bands run to the next age, wider than their neighbours."),
    ]:
        if (flagged := (gaps & given.isna()).to_numpy()[place]).any():
            where = describe_rows(df, flagged, age_col)
            warn(f"An age seems to be missing after {where}. {reading} {WIDTH_FIX}")
    return width


def check_bands(
    df: pd.DataFrame,
    names: list[Hashable],
    age: Floats,
    width: Floats,
    groups: Integers,
    suggest_formula: bool,
) -> None:
    """Refuse repeated ages and overlaps; `names` are the table's own columns, the age first."""
    order = np.lexsort((age, groups))
    earlier, later = order[:-1], order[1:]
    together = groups[earlier] == groups[later]
    earlier, later = earlier[together], later[together]
    step = age[later] - age[earlier]
    flagged = np.zeros(len(df), dtype=bool)

    if (repeated := step == 0).any():
        earlier, later = earlier[repeated], later[repeated]
        flagged[earlier] = flagged[later] = True
        differing = [
            name
            for name, values in df.items()
            if name not in names
            and not (values.dtype.kind == "f" and (values % 1 > 0).any())  # a measurement
            and not np.array_equal(*(values.iloc[rows].astype(str) for rows in (earlier, later)))
        ]
        hint = f" They differ in {listing(differing)}." if differing else ""
        pool = "pool the rows by summing deaths and exposures by age"
        if suggest_formula:
            scope = "that no covariate tells apart"
            fix = f"{pool}, or name what tells them apart in formula"
        else:
            scope, fix = "in one year", f"or {pool} and year"
        raise ValueError(
            f"Column {show(names[0])} has several rows for one age {scope}, "
            f"in {describe_rows(df, flagged, names[0])}.{hint} Filter the table to one population, "
            f"{fix}."
        )

    # The slack lets through fractional ages that were rounded when the table was written.
    flagged[earlier] = width[earlier] > step * 1.001
    fix = "Each band must end by the next age of its population, so only the last can be open."
    refuse(df, flagged, names[:1], "has a band that overlaps the next one", fix)


_AGE = r"(\d+(?:\.\d+)?)"
_DASHES = str.maketrans("‐‑‒–—―−~〜_", "--------- ")
# Words that add nothing, and the Y of Eurostat's codes: Y_LT1, Y1-4, Y_GE85.
_FILLER = re.compile(r"(?<![a-z])(?:ages?|aged|years?|yrs?|y|old|of)(?![a-z])\.?|[*†‡']")
_BELOW = re.compile(rf"(?:<|under|below|less than|lt) ?{_AGE}")
_RANGE = re.compile(rf"{_AGE} ?(?:-+|to) ?{_AGE}")
_HALF_OPEN = re.compile(rf"\[{_AGE}, ?(\d+(?:\.\d+)?|inf)\)|{_AGE} ?(?:-|to) ?(?:<|under) ?{_AGE}")
_OPEN = re.compile(
    rf"{_AGE} ?(?:\+|-|plus|(?:and|or|&) (?:over|above|older|more|up))|(?:>=|≥|ge) ?{_AGE}"
)
_ABOVE = re.compile(rf"(?:>|over|above) ?{_AGE}")


class Label(NamedTuple):
    """What a label says of its band. What it leaves unsaid is NaN."""

    age: float
    #: Known for ``<1``, ``[1, 5)`` and ``85+``.
    width: float = np.nan
    #: The second age of a range. ``1-4`` includes it and ``1-5`` does not, so it is no width yet.
    upper: float = np.nan


def read_label(text: str) -> Label | None:
    """None if the text is no age label."""
    text = unicodedata.normalize("NFKC", text).lower().translate(_DASHES)
    text = " ".join(_FILLER.sub(" ", text).split())
    if re.fullmatch(_AGE, text):
        return Label(float(text))
    if below := _ages(_BELOW, text):
        return Label(0.0, below[0]) if below[0] else None
    if start := _ages(_OPEN, text):
        return Label(start[0], np.inf)
    if above := _ages(_ABOVE, text):
        # Both >84 and >85 are printed for the band that follows 80-84.
        return Label(above[0] + (above[0] % 5 == 4), np.inf)
    if ends := _ages(_HALF_OPEN, text):
        return Label(ends[0], ends[1] - ends[0]) if ends[0] < ends[1] else None
    if ends := _ages(_RANGE, text):
        return Label(ends[0], upper=ends[1]) if ends[0] <= ends[1] else None
    return None


def _ages(pattern: re.Pattern[str], text: str) -> list[float]:
    match = pattern.fullmatch(text)
    return [float(age) for age in match.groups() if age] if match else []
