"""Whether a life table's rates can be deaths per person and unit of time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifelines_iph.estimation.cells import Cells

#: From here on, real rates above 1 are common: one death in a few months of exposure.
_OLD_AGE = 90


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
    """Say whether the rates are possible, yet just what young people have per 1,000."""
    rate = _by_age(cells)["rate"]
    of_the_young = 9 <= rate.index[-1] < 60 and (rate.index[0] >= 1 or _infant_peak(rate))
    return bool(of_the_young and rate.median() > 0.05)
