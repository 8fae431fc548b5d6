"""Whether a life table's rates can be deaths per person and unit of time."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from lifelines_iph.estimation.observations import Cells

#: From here on, real rates above 1 are common: one death in a few months of exposure.
_OLD_AGE = 90
_PROBABILITY = re.compile(r"^q$|(?<![a-z])n?q[_(]?x(?![a-z])|(?<![a-z])prob", re.IGNORECASE)


def _by_age(cells: Cells) -> pd.DataFrame:
    """The typical rate at each age, with the time it holds for. Medians ignore tiny cells."""
    table = pd.DataFrame({"rate": cells.rate, "width": cells.width}).groupby(cells.age).median()
    table["width"] = np.minimum(table["width"], np.diff(table.index, append=table.index[-1] + 1))
    return table


def _infant_peak(rate: pd.Series) -> bool:
    return rate.index[0] == 0 and len(rate) > 2 and rate.iloc[0] > 4 * rate.iloc[1:6].median()


def impossible(cells: Cells) -> bool:
    """Say whether the rates are far too high for any table that had survivors to observe."""
    table = _by_age(cells)
    rate, young = table["rate"], table[table.index < _OLD_AGE]
    # Capped, so that one cell with next to no exposure cannot decide.
    cumulative_hazard = young["rate"].clip(upper=5) @ young["width"]
    return bool(
        rate.median() > 10
        or (cumulative_hazard > 25 and young["rate"].max() > 1)
        or (_infant_peak(rate) and rate.iloc[0] > 1.5 and table["width"].iloc[0] >= 1)
    )


def swapped(cells: Cells) -> bool:
    """Say whether deaths outnumber the time at risk by more than even the oldest ages explain."""
    deaths, exposure = cells.deaths.sum(), cells.exposure.sum()
    return bool(deaths > 100 and deaths * min(1, np.median(cells.width)) > 2 * exposure)


def doubtful(cells: Cells) -> bool:
    """Say whether the rates are possible, yet just what people have per 100 or per 1,000."""
    rate = _by_age(cells)["rate"]
    of_people = 9 <= rate.index[-1] < _OLD_AGE and (rate.index[0] >= 1 or _infant_peak(rate))
    # Above the rates of any population at peace, be it of the eighteenth century.
    ceiling = np.maximum(0.05, 0.001 * np.exp(0.08 * np.minimum(rate.index, _OLD_AGE)))
    return bool(of_people and (rate / ceiling).median() > 1)


def like_probabilities(cells: Cells, name: Hashable) -> bool:
    """Say whether a column of rates has the name or the values of a table's qx."""
    if _PROBABILITY.search(str(name)):
        return True
    if cells.rate.max() > 1:
        return False
    rate, oldest = _by_age(cells)["rate"], cells.age == cells.age.max()
    # A raw rate can be 1 by chance, as one death in one person-year, but not after a smooth rise.
    closes = (cells.rate[oldest] == 1).all() and rate.tail(6).is_monotonic_increasing
    # Over five years, the chance to die at these ages is above any yearly rate.
    old = (cells.width >= 5) & (cells.width < np.inf) & (cells.age >= 85) & (cells.age < 100)
    ceiling = 0.42 + 0.026 * (cells.age[old] - 85)
    too_high = old.sum() > 1 and np.median(cells.rate[old] / ceiling) > 1
    return bool(too_high or (closes and len(rate) > 2 and rate.iloc[-2] < 1))
