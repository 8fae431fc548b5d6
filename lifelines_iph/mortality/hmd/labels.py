"""What the HMD's labels mean: titles, file names, columns, years and ages."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lifelines_iph.inputs.life_tables.age_bands import Label, read_label
from lifelines_iph.mortality.hmd.cells import column_name, first_cell

SEXES = ["female", "male", "total"]
_LIFE_TABLE_COLUMNS = ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
_OPEN_AGE = 110

# A group's name is the column that the values go to.
_TITLE = re.compile(
    r"\b(?:(?P<rate>death rates)|(?P<deaths>deaths)|(?P<exposure>exposures?)"
    r"|(?P<population>population size)|(?P<life_table>life tables?))\b"
)
_FILE_NAME = re.compile(
    r"\b(?:(?P<rate>c?mx|rates?)|(?P<deaths>deaths)|(?P<exposure>c?exposures?)"
    r"|(?P<population>population))\b"
)
_BASIS = re.compile("(?P<period>period)|(?P<cohort>cohort)")
_COHORT_FILE = re.compile(r"\b(?:cmx|cexposures?|[fmb]ltcoh)\b")
_SEX = re.compile(
    r"\b(?:(?P<female>females?|fltper|fltcoh)|(?P<male>males?|mltper|mltcoh)"
    r"|(?P<total>total|both sexes|bltper|bltcoh))\b"
)


@dataclass(frozen=True)
class Description:
    """What a file says about itself. A field is empty where it says nothing."""

    quantity: str
    sex: str
    country: str = ""
    country_code: str = ""
    basis: str = ""  # "period" or "cohort"
    has_five_year_bands: bool = False
    has_single_ages: bool = False


def describe(title_lines: list[str], file_name: str) -> Description:
    """Read the title, or failing that the file's name."""
    code = re.match(r"([A-Z][A-Z_]{2,6})\.\w+\.", file_name)
    country_code = code[1] if code else ""
    for title in map(_words, reversed(title_lines)):
        if match := _TITLE.search(title):
            # The country may have words such as "Total Population" in it, so look past it.
            country, rest = title[: match.start()], title[match.end() :]
            return Description(
                quantity=_named(_TITLE, match[0]),
                sex=_named(_SEX, rest),
                country=country.strip(" 0123456789").title(),
                country_code=country_code,
                basis=_named(_BASIS, rest),
                has_five_year_bands=" 5 x " in rest,
                has_single_ages=" 1 x " in rest,
            )
    name = _words(file_name)
    return Description(
        quantity=_named(_FILE_NAME, name),
        sex=_named(_SEX, name),
        country_code=country_code,
        basis="cohort" if _COHORT_FILE.search(name) else "",
        has_single_ages=" 1 x " in name,
    )


def _words(text: str) -> str:
    """Drop case and punctuation, so that a title split over cells reads as it did before."""
    return " ".join(re.findall("[a-z]+|[0-9]+", text.lower()))


def _named(pattern: re.Pattern[str], text: str) -> str:
    """Return the name of the one group that occurs in the text, or nothing if several do."""
    names = {match.lastgroup or "" for match in pattern.finditer(text)}
    return names.pop() if len(names) == 1 else ""


def known_columns(cells: pd.DataFrame) -> pd.DataFrame:
    """Return any year, the age and the columns of values, in the usual spelling and order."""
    names = [column_name(name) for name in cells.columns]
    if "year" not in names:
        names = ["year" if name == "cohort" else name for name in names]
    # Case alone tells lx from Lx, so where it is lost only their order can.
    if "Lx" in cells.columns and "lx" in cells.columns:
        names[list(cells.columns).index("Lx")] = "Lx"
    elif names.count("lx") == 2 or "Lx" in cells.columns:
        names[len(names) - 1 - names[::-1].index("lx")] = "Lx"
    names = ["Tx" if name == "tx" else name for name in names]

    expected = SEXES if set(SEXES) & set(names) else _LIFE_TABLE_COLUMNS
    wanted = [name for name in ("year", "age", *expected) if name in names]
    if wanted[-1] == "age" or any(names.count(name) > 1 for name in wanted):
        raise ValueError(
            f"its columns are {list(cells.columns)}. Expected any Year, Age, and once each some of "
            f"Female, Male and Total, or of a life table's {', '.join(_LIFE_TABLE_COLUMNS)}."
        )
    return cells.set_axis(names, axis="columns")[wanted]


def read_years(labels: pd.Series) -> pd.DataFrame:
    """Return ``year`` and ``year_end``, and ``territory`` if a year is marked with - or +."""
    years = {label: _year(label) for label in labels.unique()}
    table = _expand(
        labels, years, ["year", "year_end", "territory"], "a year such as 1959, 1959+ or 1950-1959."
    )
    return table.dropna(axis="columns", how="all")


def _year(label: str) -> tuple[int, int, str | None] | None:
    # Excel's import takes 1959- for a negative number.
    if match := re.fullmatch(r"(\d{4})([-+])|(-)(\d{4})", label):
        year = int(match[1] or match[4])
        return year, year, "after" if match[2] == "+" else "before"
    match = re.fullmatch(r"(\d{4})(?:[.,]0{1,2}| ?[-–] ?(\d{4}))?", label)
    if not match:
        return None
    first, last = int(match[1]), int(match[2] or match[1])
    return (first, last, None) if first <= last else None


def read_ages(labels: pd.Series) -> pd.DataFrame:
    """Return what each line's label says of its band, as the fields of a ``Label``."""
    bands = {label: _band(label) for label in labels.unique()}
    # Spreadsheets turn 1-4, 5-9 and 10-14 into dates, in a spelling that depends on the locale.
    # Their place between 0 and 15-19 says which is which.
    first = list(bands)[:5]
    ends = [bands[label] for label in first[::4]]
    if len(first) == 5 and ends[0] and ends[1] and (ends[0].age, *ends[1][::2]) == (0, 15, 19):
        for label, (age, upper) in zip(first[1:4], [(1, 4), (5, 9), (10, 14)], strict=True):
            if bands[label] is None and re.search(r"\d", label):
                bands[label] = Label(age, upper=upper)
    table = _expand(
        labels,
        bands,
        list(Label._fields),
        "an age such as 7, 1-4 or 110+. If a spreadsheet made a date of it, import Age as text.",
    )
    # The HMD's last band is open even if its plus sign was removed to make it a number.
    if table["age"].max() == _OPEN_AGE:
        table.loc[(table["age"] == _OPEN_AGE) & table["upper"].isna(), "width"] = np.inf
    return table


def _band(label: str) -> Label | None:
    band = read_label(re.sub(r"[.,]0{1,2}$", "", label))
    # Longer numbers are dates, as a spreadsheet stores them.
    return band if band and band.age % 1 == 0 and not max(band[::2]) >= 1000 else None


def _expand(labels: pd.Series, meanings: dict, columns: list[str], expected: str) -> pd.DataFrame:
    if unread := {label for label, meaning in meanings.items() if meaning is None}:
        raise ValueError(f"{first_cell(labels.to_frame(), unread)} is not {expected}")
    table = pd.DataFrame(list(meanings.values()), index=list(meanings), columns=columns)
    return table.loc[labels].set_axis(labels.index)
