"""Split a table by age into cells, and read its numbers in any locale's spelling."""

import csv
import re
from dataclasses import dataclass

import pandas as pd

_WEB_PAGE = re.compile(r"<!doctype|<html|<body|<form|password|\blog ?in\b", re.IGNORECASE)
# A lone comma is what the HMD's dot becomes when every dot is replaced.
_MISSING = {".", ",", "", "NA", "N/A", "n/a", "#N/A", "NaN", "nan"}
_BESIDE_AGE = {"year", "female", "male", "total", "mx", "qx", "lx"}
_GROUP_MARKS = " '’\u00a0\u202f"


@dataclass(frozen=True)
class Sheet:
    """A table as text. ``cells`` has the file's own column names, and line numbers as its index."""

    title_lines: list[str]
    cells: pd.DataFrame
    separator: str
    ends_in_mid_line: bool


def split_sheet(text: str) -> Sheet:
    """Find the header, and split the lines below it as the header itself is split."""
    lines = text.split("\n")
    start, separator = _find_header(lines)
    header, *body = _split(lines[start:], separator)
    while not header[-1]:
        header.pop()
    rows = {number: row for number, row in enumerate(body, start + 2) if any(row)}
    if not rows:
        raise ValueError("it has no rows below its header, so it may be cut off.")

    for number, row in rows.items():
        # Split at spaces, the HMD's indent gives an empty first column, but a range of years
        # is too wide to be indented.
        if not header[0] and re.fullmatch(r"\d{4}-\d{4}", row[0]):
            row.insert(0, "")
        if len(row) < len(header) and number == max(rows):
            raise ValueError(f"it is cut off in the middle of line {number}. Download it again.")
        if len(row) < len(header) or any(row[len(header) :]):
            raise ValueError(
                f"line {number} does not have one cell for each column of the header: "
                f"{lines[number - 1].strip()[:100]!r}."
            )
        del row[len(header) :]

    cells = pd.DataFrame(list(rows.values()), index=list(rows), columns=header)
    return Sheet(lines[:start], cells, separator, max(rows) == len(lines))


def _find_header(lines: list[str]) -> tuple[int, str]:
    """Return the header's position and its separator: a space stands for any white space."""
    for position, line in enumerate(lines):
        if separator := _header_separator(line.lower(), lines[position + 1 : position + 6]):
            return position, separator
    if not any(map(str.strip, lines)):
        raise ValueError("it is empty. If it is an open file, it may have been read already.")
    if any(map(_WEB_PAGE.search, lines)):
        raise ValueError(
            "it is a web page, probably the HMD's login page, and not a table. "
            "Log in at www.mortality.org, and download the file again."
        )
    raise ValueError(
        "it has no header line with Age and the names of the values, so it is cut off or is not "
        "an HMD table of deaths, exposures, rates or population, nor a life table."
    )


def _header_separator(line: str, below: list[str]) -> str | None:
    if "age" not in line:
        return None
    following = next(filter(str.strip, below), "")
    for separator in ",;|\t ":
        names = [column_name(name) for name in _split([line], separator)[0]]
        is_aligned_with_tabs = separator == "\t" and "\t\t" in line.strip()
        if "age" not in names or not _BESIDE_AGE.intersection(names) or is_aligned_with_tabs:
            continue
        # Split at spaces, a title such as "Deaths by year and age" has these words too.
        if separator != " " or {"year", "age"} <= set(names[:2]):
            return separator
        cells = _split([following], " ")[0]
        if len(cells) == len(names) and re.match(r"<?\d", cells[names.index("age")]):
            return separator
    return None


def column_name(text: str) -> str:
    """In lower case, with nqx and q(x) as qx."""
    return re.sub(r"^n?([mqaldte])[_(]?x\)?$", r"\1x", text.lower())


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        # A spreadsheet that kept each line in one cell adds quotes and trailing separators.
        return [line.replace('"', " ").rstrip(",;").split() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [[cell.strip() for cell in row] for row in reader]
    except csv.Error as error:
        raise ValueError(f"a quotation mark is never closed ({error}).") from error


def read_numbers(cells: pd.DataFrame, separator: str) -> pd.DataFrame:
    """Convert the cells to floats, with one decimal mark for the whole table."""
    spellings = set(cells.to_numpy().ravel()) - _MISSING
    by_point = _read_with(spellings, decimal=".", thousands=",")
    # Only a locale with decimal commas writes 1.234 for 1234, and it would not separate so.
    if len(by_point) == len(spellings) and separator in " ," and "," not in "".join(spellings):
        return _look_up(cells, by_point)

    by_comma = _read_with(spellings, decimal=",", thousands=".")
    numbers = max(by_point, by_comma, key=len)
    if unread := spellings - numbers.keys():
        raise ValueError(
            f"{first_cell(cells, unread)} is not a count or a rate written like the others. "
            "Correct it, or download the file again."
        )
    if len(by_point) == len(by_comma) == len(spellings) and by_point != by_comma:
        unclear = {text for text in spellings if by_point[text] != by_comma[text]}
        raise ValueError(
            f"{first_cell(cells, unclear)} could have a decimal mark or a thousands separator. "
            "Save the table without thousands separators, and with two or six decimals."
        )
    return _look_up(cells, numbers)


def _read_with(spellings: set[str], decimal: str, thousands: str) -> dict[str, float]:
    """Return the value of each spelling that is a number with these marks."""
    marks = thousands + _GROUP_MARKS
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
    number = re.compile(rf"\+?(?:{whole}|(?=[{decimal}]\d))(?:[{decimal}]\d*)?(?:[eE][-+]?\d\d?)?")
    plain = str.maketrans(decimal, ".", marks)
    return {text: float(text.translate(plain)) for text in spellings if number.fullmatch(text)}


def _look_up(cells: pd.DataFrame, numbers: dict[str, float]) -> pd.DataFrame:
    return cells.map(numbers.get).astype(float)


def first_cell(cells: pd.DataFrame, among: set[str]) -> str:
    """Say where one of these texts first occurs, for an error message."""
    line, column = cells.isin(among).stack().idxmax()
    return f"{cells.at[line, column][:40]!r} (line {line}, column {column})"
