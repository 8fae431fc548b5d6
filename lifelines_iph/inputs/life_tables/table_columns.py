"""A life table's columns, checked and turned into cells."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.observations import Cells
from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import (
    check_frame,
    check_roles,
    describe_rows,
    listing,
    numbers,
    refuse,
    show,
)
from lifelines_iph.inputs.life_tables import rate_scale
from lifelines_iph.inputs.life_tables.age_bands import (
    Bands,
    asked_bands,
    check_bands,
    read_ages,
    steps,
    table_bands,
)
from lifelines_iph.inputs.life_tables.probabilities import closing_rows, qx_from_lx, read_qx
from lifelines_iph.inputs.life_tables.width_checks import warn_of_guessed_widths

#: The reason for leaving out the last rows of a table of probabilities, which say nothing.
CLOSING = "the end of the table"
_SCALE_FIX = "divide such figures by 100, 1,000 or 100,000."


@dataclass(frozen=True)
class TableColumns:
    """Which columns hold a life table: deaths and exposures, rates, probabilities or survivors."""

    age_col: Hashable = "age"
    deaths_col: Hashable = None
    exposure_col: Hashable = None
    rate_col: Hashable = None
    width_col: Hashable = None
    weights_col: Hashable = None
    qx_col: Hashable = None
    lx_col: Hashable = None

    def __post_init__(self) -> None:
        check_roles(vars(self))

    @property
    def names(self) -> list[Hashable]:
        """The columns in use."""
        return [name for name in vars(self).values() if name is not None]

    @property
    def probabilities(self) -> bool:
        """Whether the table gives the chance to die in each band, and not a rate."""
        return self.qx_col is not None or self.lx_col is not None

    def resolve(self, df: pd.DataFrame, take_probabilities: bool = False) -> TableColumns:
        """Fill in the columns that were not named, from those that `df` has."""
        check_frame(df)
        free = set(df.columns).difference(self.names)
        table = self
        if self.width_col is None and "width" in free:
            table = replace(self, width_col="width")
        counts = (self.deaths_col is not None) + (self.exposure_col is not None)
        given = ["deaths_col and exposure_col"] * bool(counts)
        given += [role for role in ("rate_col", "qx_col", "lx_col") if vars(self)[role] is not None]
        if len(given) > 1:
            raise ValueError(f"Give either {given[0]}, or {given[1]}, but not both.")
        if counts == 1:
            raise ValueError(
                "deaths_col and exposure_col go together. Give both, or give rate_col alone."
            )
        if given:
            return table
        if {"deaths", "exposure"} <= free:
            return replace(table, deaths_col="deaths", exposure_col="exposure")
        for name in ("rate", "mx"):
            if name in free:
                return replace(table, rate_col=name)
        if take_probabilities and free & {"qx", "lx"}:
            return replace(table, qx_col="qx") if "qx" in free else replace(table, lx_col="lx")
        others = (
            "Name death probabilities with qx_col, and survivors with lx_col."
            if take_probabilities
            else "Death probabilities (qx) and survivors (lx) are not rates: only fit_life_table "
            "takes those."
        )
        raise ValueError(
            "Found neither columns 'deaths' and 'exposure' nor a column 'rate' or 'mx'. Name them "
            f"with deaths_col and exposure_col, or rate_col. {others} The columns are: "
            f"{listing(df, 20)}.{_header_hint(df)}"
        )

    def ages(self, df: pd.DataFrame) -> Floats:
        """Give each band's first age, be it written as a number or as a label."""
        return read_ages(df, self.age_col)[0]

    def bands(
        self, df: pd.DataFrame, groups: Integers, known_bands: Mapping[float, float] | None = None
    ) -> tuple[Floats, Floats]:
        """Give each row's age and width; `groups` labels its population.

        Rows to predict for come with `known_bands`, the fitted table's widths by age. They may
        lack the width column, and none of them depends on the others.
        """
        bands = self.table_bands(df, groups) if known_bands is None else self.asked(df, known_bands)
        return bands.age, bands.width

    def table_bands(self, df: pd.DataFrame, groups: Integers) -> Bands:
        """Give the bands of a whole table."""
        if len(df) == 0:
            raise ValueError("The life table has no rows.")
        name = "width" if self.width_col is None and "width" in df.columns else self.width_col
        bands = table_bands(df, self.age_col, name, groups, gapless=self.lx_col is not None)
        if self.qx_col is None:
            return bands
        certain = read_qx(df, self.qx_col, bands) == 1
        is_open = certain & bands.guessed & np.isnan(steps(bands.age, groups))
        return bands._replace(width=np.where(is_open, np.inf, bands.width))

    def asked(self, df: pd.DataFrame, known_bands: Mapping[float, float]) -> Bands:
        """Give the bands of rows to predict for."""
        name = "width" if self.width_col is None else self.width_col
        return asked_bands(df, self.age_col, name, known_bands)

    def read(
        self,
        df: pd.DataFrame,
        groups: Integers,
        *,
        keep_zero_deaths: bool,
        suggest_poisson: bool = True,
        suggest_formula: bool = True,
        bands: Bands | None = None,
    ) -> tuple[Cells, Flags, dict[str, int]]:
        """Give the cells to fit, the rows that they are, and the others' count by reason.

        Only the reasons that occur are listed, and a row counts under the first that applies.
        The `bands` are by default those of `df` as a whole table.
        """
        table = self.resolve(df)
        bands = table.table_bands(df, groups) if bands is None else bands
        age, width, guessed = bands
        check_bands(df, table.names, age, width, groups, suggest_formula)
        rate, deaths, exposure = table.observed(df, bands, groups)
        weights = np.ones(len(df))
        if table.weights_col is not None:
            weights = numbers(df, table.weights_col, allow_negative=False)
        closing = np.zeros(len(df), dtype=bool)
        if table.probabilities:
            closing = closing_rows(rate, bands, groups, table.lx_col is not None)

        used, left_out = np.ones(len(df), dtype=bool), {}
        for reason, rows in {
            CLOSING: closing,
            "zero weight": weights == 0,
            "no exposure": exposure == 0,
            "no value": np.isnan(rate),
            "no survivors": (rate == 1) & table.probabilities,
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
        cells = Cells(
            age[used],
            width[used],
            rate[used],
            deaths[used],
            exposure[used],
            weights[used],
            table.probabilities,
        )
        doubted = table._check_scale(df, cells, used & (rate >= np.median(cells.rate)))
        if guessed.any() and table.lx_col is None and not doubted:
            is_last = np.isnan(steps(age, groups))
            warn_of_guessed_widths(cells, guessed[used], (guessed & is_last)[used])
        _warn_left_out(left_out, suggest_poisson)
        return cells, used, left_out

    def observed(
        self, df: pd.DataFrame, bands: Bands, groups: Integers
    ) -> tuple[Floats, Floats, Floats]:
        """Give each row's rate or probability, deaths and exposure, with NaN for the unknown."""
        rate, deaths, exposure = self.rates(df)
        if self.qx_col is not None:
            rate = read_qx(df, self.qx_col, bands)
        elif self.lx_col is not None:
            rate = qx_from_lx(df, self.lx_col, bands, groups)
        return rate, deaths, exposure

    def rates(self, df: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
        """Give each row's rate, deaths and exposure, with NaN for what is not known."""
        unknown = np.full(len(df), np.nan)
        rate, deaths, exposure = (
            unknown if name is None else numbers(df, name, allow_missing=True, allow_negative=False)
            for name in (self.rate_col, self.deaths_col, self.exposure_col)
        )
        if self.rate_col is None:
            rate = np.divide(deaths, exposure, out=unknown.copy(), where=exposure > 0)
        return rate, deaths, exposure

    def _check_scale(self, df: pd.DataFrame, cells: Cells, high: Flags) -> bool:
        """Refuse values that cannot be what they are said to be. True after a warning."""
        if self.deaths_col is not None:
            if rate_scale.impossible(cells) or rate_scale.swapped(cells):
                fix = (
                    "Are deaths_col and exposure_col swapped? If the exposures are in thousands, "
                    "which gives rates per 1,000, multiply them by 1,000."
                )
                problem = f"is far too large for the exposures in {show(self.exposure_col)}"
                refuse(df, high, [self.deaths_col, self.exposure_col], problem, fix)
            return False
        problem = "looks like per cents, or figures per 1,000 (per milles) or per 100,000,"
        if self.rate_col is None:
            name, fix = self.qx_col, f"Probabilities must be shares of 1: {_SCALE_FIX}"
        else:
            name, fix = self.rate_col, f"Rates must be deaths per person-year: {_SCALE_FIX}"
            if rate_scale.impossible(cells):
                fix += " If they are probabilities (qx), fit_life_table then takes them as qx_col."
                refuse(df, high, [name, self.age_col], problem, fix)
            if rate_scale.like_probabilities(cells, name):
                warn(
                    f"Column {show(name)} looks like death probabilities (qx), but is fitted as "
                    "deaths per person-year. Over a band of five years the two differ about "
                    "fivefold. fit_life_table takes probabilities as qx_col, in place of rate_col."
                )
                return True
        if name is not None and rate_scale.doubtful(cells.as_rates()):
            where = describe_rows(df, high, name, self.age_col)
            warn(f"If ages are people's years, {show(name)} {problem} in {where}. {fix}")
            return True
        return False


def _header_hint(df: pd.DataFrame) -> str:
    names = [str(name) for name in df.columns]
    if len(names) == 1 and re.search(r"[;\t|]", names[0]):
        return " They have not been split: give pd.read_csv the file's separator, with sep=."
    usual = {"deaths", "exposure", "rate", "mx", "qx", "lx"}
    if any(name.strip().lower() in usual for name in set(names) - usual - {"Lx"}):
        return " Letter case and spaces count: try df.rename(columns=lambda c: c.strip().lower())."
    return ""


def _warn_left_out(left_out: dict[str, int], suggest_poisson: bool) -> None:
    def cells(count: int) -> str:
        return f"{count:,} cell{'s' * (count != 1)}"

    empty = [f"{cells(left_out[why])} with {why}" for why in left_out if why.startswith("no ")]
    if empty:
        warn(f"Left out {' and '.join(empty)}.")
    if count := left_out.get("zero deaths"):
        hint = ' With deaths and exposures, loss="poisson" uses them.' if suggest_poisson else ""
        warn(f"Left out {cells(count)} with zero deaths, as a rate of 0 has no logarithm.{hint}")
