"""Read life tables that give death probabilities (qx) or numbers of survivors (lx)."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.inputs.columns import numbers, refuse
from lifelines_iph.inputs.life_tables.age_bands import Bands

_FEW_SURVIVORS = 10
_MIN_RADIX = 10_000
_TEXT_FIX = (
    "Remove stray marks and separators: pd.read_csv does so with na_values=[...], thousands=',' "
    "and decimal=','."
)


def read_qx(df: pd.DataFrame, name: Hashable, bands: Bands) -> Floats:
    """Read each band's probability of death, given survival to its start. Blanks are NaN."""
    qx = numbers(df, name, allow_missing=True, allow_negative=False, text_fix=_TEXT_FIX)
    fix = (
        "A probability is at most 1. Divide per cents by 100, per milles by 1,000 and figures per "
        "100,000 by that. If these are death rates, name the column with rate_col."
    )
    refuse(df, qx > 1, [name], "is above 1", fix)
    fix = (
        "All who enter an open band die in it, so its probability is 1. If the band is closed, "
        "give its width. If these are death rates, name the column with rate_col."
    )
    refuse(df, (qx < 1) & np.isinf(bands.width), [name], "is below 1 for an open band", fix)
    return qx


def qx_from_lx(df: pd.DataFrame, name: Hashable, bands: Bands, groups: Integers) -> Floats:
    """Return qx = (l(x) - l(x + n)) / l(x), or NaN where the table does not give l(x + n).

    Printed survivors are rounded to integers, and below ``_FEW_SURVIVORS`` that changes a
    probability by over 5%. Such a band gets qx = 1, which closes the table. A table whose radix is
    below ``_MIN_RADIX`` is exempt, because it may count real subjects.
    """
    lx = numbers(df, name, allow_missing=True, allow_negative=False, text_fix=_TEXT_FIX)
    rows = pd.DataFrame({"age": bands.age, "lx": lx}).sort_values("age")
    by_population = rows.groupby(groups[rows.index])
    next_age, next_lx = by_population.shift(-1).sort_index().to_numpy().T
    fix = (
        "Survivors cannot rise with age. Is this Lx, the years lived, or a count of a population? "
        "Or has a thousands separator been read as a decimal point?"
    )
    refuse(df, next_lx > lx, [name], "is below that of the next age", fix)
    radix = by_population["lx"].transform("max").sort_index().to_numpy()
    rounded = (radix >= _MIN_RADIX) & (np.nan_to_num(lx) % 1 == 0).all()
    extinct = (lx == 0) | (rounded & (next_lx < _FEW_SURVIVORS))
    adjoins = np.isclose(next_age - bands.age, bands.width, rtol=1e-3) & (lx > 0)
    qx = np.divide(lx - next_lx, lx, out=np.full(lx.size, np.nan), where=adjoins)
    return np.where(extinct, 1.0, qx)


def closing_rows(qx: Floats, bands: Bands, groups: Integers, of_survivors: bool) -> Flags:
    """Flag the rows that only close a table, and so say nothing about mortality.

    These are an open band, the last row of a table of survivors, and every row from a final qx of 1
    onwards. A qx of 1 is final if no older band of its population has a qx strictly inside (0, 1).
    """

    def age_by_population(rows: Flags, statistic: str) -> Floats:
        """Return, for each row, the "min" or "max" age of its population's flagged rows."""
        ages = pd.Series(np.where(rows, bands.age, np.nan))
        return ages.groupby(groups).transform(statistic).to_numpy()

    is_final_one = (qx == 1) & ~(bands.age <= age_by_population((qx > 0) & (qx < 1), "max"))
    is_extinct = bands.age >= age_by_population(is_final_one, "min")
    is_last = bands.age == age_by_population(np.ones(qx.size, bool), "max")
    return is_extinct | np.isinf(bands.width) | (is_last & of_survivors)
