"""Work out which calendar years each table of a series covers."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.inputs.columns import is_numeric, numbers
from lifelines_iph.inputs.life_tables.calendar_years import are_midpoints, read_year_ranges

#: A longer step between two tables is taken for missing years, and not for a period.
_MAX_PERIOD = 10


class Periods(NamedTuple):
    """The tables of a series, in order. Each holds the years from its start up to before its stop.

    ``lengths`` are in years. Where periods overlap, they count only the years that each one adds.
    """

    starts: Floats
    stops: Floats
    lengths: Floats

    def holding(self, years: Floats) -> Flags:
        """Flag the periods that hold any of ``years``."""
        is_inside = (self.starts <= years[:, None]) & (years[:, None] < self.stops)
        return is_inside.sum(axis=0) > 0


def read_periods(df: pd.DataFrame, year_col: Hashable) -> Periods:
    """Return the period of each distinct year, from labels, a column like "year_end", or spacing.

    Where one range ends in the year in which the next begins, as in 1950-1955 and 1955-1960, no
    range includes its second year.
    """
    first, last = read_year_ranges(df, year_col)
    years, rows = np.unique((first + last) / 2, return_index=True)
    first = first[rows]
    last = last[rows]
    if (last == first).all():
        end_col = f"{year_col}_end"
        if end_col not in df.columns or not is_numeric(df[end_col]):
            return _periods_around(years)
        last = numbers(df, end_col, allow_missing=True)[rows]
        if not (last >= years).all():
            return _periods_around(years)
        first = 2 * years - last if are_midpoints(years, last) else years
    excludes_last = (last[:-1] == first[1:]).any()
    stops = np.maximum(last if excludes_last else last + 1, first + 1)
    added = np.diff(stops, prepend=-np.inf)
    return Periods(first, stops, np.minimum(stops - first, added).clip(1))


def _periods_around(years: Floats) -> Periods:
    """Take bare years for the middles of periods as long as their usual step, or a shorter last.

    A whole last year may as well be a table of that year alone, so it holds no later ones.
    """
    length = min(np.median(np.diff(years)), _MAX_PERIOD) if years.size > 1 else 1.0
    stops = np.minimum(years + length / 2, np.append(years[1:] - 0.5, np.inf))
    starts = np.maximum(years - length / 2, np.append(-np.inf, stops[:-1]))
    stops[-1] = 2 * years[-1] - starts[-1]
    lengths = stops - starts
    if years[-1] % 1 == 0:
        stops[-1] = years[-1] + 0.5
    return Periods(starts, stops, lengths)
