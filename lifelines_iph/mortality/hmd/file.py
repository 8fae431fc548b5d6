"""Read one HMD file into a long table, and check that the file is whole."""

import re
from dataclasses import dataclass

import pandas as pd

from lifelines_iph.mortality.hmd import labels
from lifelines_iph.mortality.hmd.bands import read_bands
from lifelines_iph.mortality.hmd.cells import Sheet, read_numbers, split_sheet
from lifelines_iph.mortality.hmd.labels import SEXES, Description
from lifelines_iph.mortality.hmd.text import Source, file_name, read_text

UNKNOWN = "value"
# Female, Male and Total are each rounded to two decimals.
_ROUNDING = 0.02


@dataclass(frozen=True)
class HMDFile:
    """A file's values, indexed by any year, age band and sex. ``name`` is for messages."""

    name: str
    description: Description
    quantity: str
    values: pd.DataFrame


def read_file(source: Source, fallback_name: str) -> HMDFile:
    """Read a file. Every complaint about its content names it."""
    own_name = file_name(source)
    name = repr(own_name[:100]) if own_name else fallback_name
    try:
        sheet = split_sheet(read_text(source))
        description = labels.describe(sheet.title_lines, own_name)
        rows, numbers = _read_sheet(sheet, description)
    except ValueError as error:
        raise ValueError(f"Cannot read {name}: {error}") from None

    if numbers.columns[0] not in SEXES:
        if description.sex:
            rows["sex"] = description.sex
        return HMDFile(name, description, "life_table", numbers.set_index(_index(rows)))

    quantity = description.quantity or ("rate" if _look_like_rates(numbers) else UNKNOWN)
    rows = rows.merge(pd.DataFrame({"sex": numbers.columns}), how="cross")
    values = pd.DataFrame({quantity: numbers.to_numpy().ravel()}, index=_index(rows))
    return HMDFile(name, description, quantity, values)


def _index(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows)


def _read_sheet(sheet: Sheet, description: Description) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return what each line is about, and its numbers."""
    cells = labels.known_columns(sheet.cells)
    ages, dated = cells["age"], "year" in cells.columns
    years = cells["year"] if dated else pd.Series("", cells.index)
    rows = labels.read_years(years) if dated else pd.DataFrame(index=cells.index)
    cells = cells.iloc[:, 1 + dated :]
    numbers = read_numbers(cells, sheet.separator)
    closes = numbers["qx"] == 1 if "qx" in numbers.columns else pd.Series(False, cells.index)
    rows = rows.join(read_bands(ages, years, closes, description))

    if (repeated := rows.duplicated()).any():
        line = repeated.idxmax()
        raise ValueError(
            f"line {line} repeats {f'year {years[line]}, ' * dated}age {ages[line]}. Keep one "
            "population's table in each file, by age band and not by Lexis triangle."
        )
    if description.has_five_year_bands and (single := rows.query("age > 0 and width == 1")).size:
        line = single.index[0]
        raise ValueError(
            f"its title promises five-year bands, but line {line} has the single age "
            f"{ages[line]}. Keep labels such as 1-4 as they were."
        )
    if _last_total_is_short(numbers) or (
        sheet.ends_in_mid_line and _last_cell_is_short(cells.iloc[:, -1])
    ):
        raise ValueError(
            f"it is cut off in the last number of line {cells.index[-1]}. Download it again."
        )
    if _last_year_is_short(years, rows["age"]):
        raise ValueError(
            f"it is cut off: {years.iloc[-1]} stops at age {ages.iloc[-1]}, and the other years "
            "go further. Download it again, or remove that year."
        )
    return rows, numbers


def _last_total_is_short(numbers: pd.DataFrame) -> bool:
    """Whether Total is Female plus Male on every line but the last."""
    if list(numbers) != SEXES:
        return False
    shortfall = (numbers["female"] + numbers["male"] - numbers["total"]).to_numpy()
    before = pd.Series(shortfall[:-1]).abs().max()
    return bool(before <= _ROUNDING < shortfall[-1])


def _last_cell_is_short(column: pd.Series) -> bool:
    """Whether the last cell is empty, or has fewer decimals than all above it agree on."""
    *above, last = column
    if last == ".":
        return False
    decimals = {_count_decimals(cell) for cell in above if re.search(r"\d", cell)}
    if not last:
        return all(above)
    return len(decimals) == 1 and _count_decimals(last) < decimals.pop()


def _count_decimals(cell: str) -> int:
    match = re.search(r"[.,](\d*)$", cell)
    return len(match[1]) if match else 0


def _last_year_is_short(years: pd.Series, ages: pd.Series) -> bool:
    """Whether the last year alone stops early. A filter on age would shorten all of them."""
    *before, last = ages.groupby(years, sort=False).max()
    return len(set(before)) == 1 and last < before[0]


def _look_like_rates(numbers: pd.DataFrame) -> bool:
    """Whether Total lies between the sexes throughout, where a count would be their sum."""
    if list(numbers) != SEXES:
        return False
    positive = numbers[(numbers > 0).all(axis="columns")]
    larger = positive[["female", "male"]].max(axis="columns")
    return len(positive) > 0 and bool((positive["total"] <= larger).all())
