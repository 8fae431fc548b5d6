"""One population's table over the years, read into arrays by year and age."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import check_roles, listing, numbers, to_pandas
from lifelines_iph.inputs.life_tables.calendar_years import warn_if_dated_at_start
from lifelines_iph.inputs.life_tables.table_columns import TableColumns

_ROLES = ("age_col", "deaths_col", "exposure_col", "rate_col", "width_col")


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a frame holds the table, and the bands and years that had a usable cell."""

    columns: TableColumns
    year_col: Hashable
    #: By age. It is NaN for an age that had no usable cell.
    widths: dict[float, float]
    ages: Floats
    years: Floats

    @property
    def band_widths(self) -> Floats:
        return np.array([self.widths[age] for age in self.ages])

    def describe(self) -> str:
        return ", ".join(
            f"{len(values)} {name} from {values[0]:g} to {values[-1]:g}"
            for name, values in (("ages", self.ages), ("years", self.years))
        )

    def to_state(self) -> dict[str, Any]:
        return {
            "columns": {role: getattr(self.columns, role) for role in _ROLES},
            "year_col": self.year_col,
            "widths": self.widths,
            "ages": self.ages,
            "years": self.years,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Layout:
        columns = TableColumns(**state["columns"])
        return cls(columns, state["year_col"], state["widths"], state["ages"], state["years"])


@dataclass(frozen=True, eq=False)
class History:
    """The layout's years down and its ages across, with NaN for what is not known."""

    layout: Layout
    rate: Floats
    exposure: Floats


def read_history(
    df: Any, columns: TableColumns, year_col: Hashable, keep_zero_deaths: bool
) -> History:
    df = to_pandas(df)
    columns = columns.resolve(df)
    check_roles({**vars(columns), "year_col": year_col})
    year = numbers(df, year_col)
    cells, used, _ = columns.read(
        df,
        pd.factorize(year)[0],
        keep_zero_deaths=keep_zero_deaths,
        suggest_poisson=False,
        suggest_formula=False,
    )
    widths = pd.Series(cells.width).groupby(cells.age).agg(["min", "max"])
    if (changing := widths.index[~np.isclose(widths["min"], widths["max"])]).size:
        raise ValueError(
            f"The bands at ages {listing(changing)} change width from year to year. "
            "Pool the deaths and exposures into bands that all years share."
        )
    warn_if_dated_at_start(df, year_col)

    ages, column = np.unique(cells.age, return_inverse=True)
    years, row = np.unique(year[used], return_inverse=True)
    rate, exposure = np.full((2, years.size, ages.size), np.nan)
    rate[row, column], exposure[row, column] = cells.rate, cells.exposure
    by_age = dict.fromkeys(columns.ages(df).tolist(), np.nan) | widths["min"].to_dict()
    return History(Layout(columns, year_col, by_age, ages, years), rate, exposure)
