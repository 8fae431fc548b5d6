"""A life table's columns, checked and turned into cells."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.cells import Cells
from lifelines_iph.inputs.columns import (
    check_frame,
    check_roles,
    describe_rows,
    listing,
    numbers,
    refuse,
    show,
    warn,
)
from lifelines_iph.inputs.tables import rate_scale
from lifelines_iph.inputs.tables.bands import check_bands, infer_widths

_AGE_FIX = (
    "Give each band's first age as a number. For a file of the Human Mortality Database, "
    "read_hmd turns ages such as '110+' and '1-4' into an age and a width."
)


@dataclass(frozen=True)
class TableColumns:
    """Which columns of a frame hold a life table: deaths and exposures, or else rates."""

    age_col: Hashable = "age"
    deaths_col: Hashable = None
    exposure_col: Hashable = None
    rate_col: Hashable = None
    width_col: Hashable = None
    weights_col: Hashable = None

    def __post_init__(self) -> None:
        check_roles(vars(self))

    @property
    def names(self) -> list[Hashable]:
        """The columns in use."""
        return [name for name in vars(self).values() if name is not None]

    def resolve(self, df: pd.DataFrame) -> TableColumns:
        """Fill in the columns that were not named, from those that `df` has."""
        check_frame(df)
        free = set(df.columns).difference(self.names)
        table = self
        if self.width_col is None and "width" in free:
            table = replace(self, width_col="width")
        counts = (self.deaths_col is not None) + (self.exposure_col is not None)
        if counts and self.rate_col is not None:
            raise ValueError("Give either deaths_col and exposure_col, or rate_col, but not both.")
        if counts == 1:
            raise ValueError(
                "deaths_col and exposure_col go together. Give both, or give rate_col alone."
            )
        if counts or self.rate_col is not None:
            return table
        if {"deaths", "exposure"} <= free:
            return replace(table, deaths_col="deaths", exposure_col="exposure")
        for name in ("rate", "mx"):
            if name in free:
                return replace(table, rate_col=name)
        raise ValueError(
            "Found neither columns 'deaths' and 'exposure' nor a column 'rate' or 'mx'. Name them "
            f"with deaths_col and exposure_col, or rate_col. The columns are: {listing(df, 20)}."
        )

    def bands(
        self, df: pd.DataFrame, groups: Integers, known_bands: Mapping[float, float] | None = None
    ) -> tuple[Floats, Floats]:
        """Give each row's age and width; `groups` labels its population.

        Rows to predict for may lack the width column. Then `known_bands`, the fitted table's
        widths by age, decides for the ages that it holds.
        """
        age = numbers(df, self.age_col, allow_negative=False, text_fix=_AGE_FIX)
        name = "width" if self.width_col is None else self.width_col
        if name not in df.columns and (self.width_col is None or known_bands is not None):
            return age, infer_widths(df, self.age_col, age, groups, known_bands or {})
        width = numbers(df, name, allow_infinite=True, allow_negative=False)
        refuse(df, width == 0, [name], "is 0", "A band needs a positive width; inf is an open one.")
        return age, width

    def read(
        self,
        df: pd.DataFrame,
        groups: Integers,
        *,
        keep_zero_deaths: bool,
        suggest_poisson: bool = True,
        suggest_formula: bool = True,
    ) -> tuple[Cells, Flags, dict[str, int]]:
        """Give the cells to fit, the rows that they are, and the others' count by reason.

        The reasons are "zero weight", "no exposure", "no value" and "zero deaths". Only those
        that occur are listed, and a row counts under the first that applies.
        """
        table = self.resolve(df)
        if len(df) == 0:
            raise ValueError("The life table has no rows.")
        age, width = table.bands(df, groups)
        check_bands(df, table.names, age, width, groups, suggest_formula)
        rate, deaths, exposure = table.rates(df)
        weights = np.ones(len(df))
        if table.weights_col is not None:
            weights = numbers(df, table.weights_col, allow_negative=False)

        used, left_out = np.ones(len(df), dtype=bool), {}
        for reason, rows in {
            "zero weight": weights == 0,
            "no exposure": exposure == 0,
            "no value": np.isnan(rate),
            "zero deaths": (rate == 0) & (not keep_zero_deaths),
        }.items():
            if count := int(np.count_nonzero(rows & used)):
                left_out[reason] = count
                used &= ~rows
        if not (rate[used] > 0).any():
            reasons = "".join(f"; {count:,} with {reason}" for reason, count in left_out.items())
            raise ValueError(
                f"Nothing is left to fit: no usable row has any deaths ({len(df):,} rows{reasons})."
            )
        cells = Cells(*(values[used] for values in (age, width, rate, deaths, exposure, weights)))
        table._check_scale(df, cells, used & (rate >= np.median(cells.rate)))
        _warn_left_out(left_out, suggest_poisson)
        return cells, used, left_out

    def rates(self, df: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
        """Give each row's rate, deaths and exposure, with NaN for what is not known."""
        unknown = np.full(len(df), np.nan)
        rate, deaths, exposure = (
            unknown if name is None else numbers(df, name, allow_missing=True, allow_negative=False)
            for name in (self.rate_col, self.deaths_col, self.exposure_col)
        )
        if self.rate_col is None:
            rate = np.divide(deaths, exposure, out=unknown, where=exposure > 0)
        return rate, deaths, exposure

    def _check_scale(self, df: pd.DataFrame, cells: Cells, high: Flags) -> None:
        if self.rate_col is None:
            if rate_scale.impossible(cells) or rate_scale.swapped(cells):
                fix = (
                    "Are deaths_col and exposure_col swapped? If the exposures are in thousands, "
                    "which gives rates per 1,000, multiply them by 1,000."
                )
                problem = f"is far too large for the exposures in {show(self.exposure_col)}"
                refuse(df, high, [self.deaths_col, self.exposure_col], problem, fix)
            return
        problem = "looks like rates per 1,000 (or per 100,000)"
        fix = "Rates must be deaths per person-year: divide such figures by 1,000 (or 100,000)."
        if rate_scale.impossible(cells):
            refuse(df, high, [self.rate_col, self.age_col], problem, fix)
        if rate_scale.doubtful(cells):
            where = describe_rows(df, high, self.rate_col, self.age_col)
            warn(f"If ages are people's years, {show(self.rate_col)} {problem} in {where}. {fix}")


def _warn_left_out(left_out: dict[str, int], suggest_poisson: bool) -> None:
    def cells(count: int) -> str:
        return f"{count:,} cell{'s' * (count != 1)}"

    empty = [f"{cells(left_out[why])} with {why}" for why in left_out if why.startswith("no ")]
    if empty:
        warn(f"Left out {' and '.join(empty)}.")
    if count := left_out.get("zero deaths"):
        hint = ' With deaths and exposures, loss="poisson" uses them.' if suggest_poisson else ""
        warn(f"Left out {cells(count)} with zero deaths, as a rate of 0 has no logarithm.{hint}")
