"""Warnings for where a table's own numbers speak against the usual reading of its rows."""

import numpy as np
import pandas as pd
from scipy.special import exp1

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.estimation.observations import Cells
from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import listing
from lifelines_iph.inputs.life_tables.age_bands import WIDTH_FIX

#: The trend into the last band is that of the bands in so many years before it, and at least three.
_TREND_YEARS = 10
#: The least width of an abridged table's bands.
_ABRIDGED = 5
#: A last rate must exceed its trend by this share, and by so many standard errors, to look open.
_LEAST_EXCESS, _STANDARD_ERRORS = 0.08, 3.0


def warn_of_guessed_widths(cells: Cells, guessed: Flags, last_guessed: Flags) -> None:
    """``last_guessed`` marks the last bands that were taken to be as wide as those before."""
    if not guessed.any():
        return
    if _are_middles(np.unique(cells.age[guessed])):
        warn(
            f"The ages {listing(np.unique(cells.age), 3)} look like the middles of bands, but are "
            f"read as their starts. Give each band's first age. If they are starts, say so: "
            f"{WIDTH_FIX}"
        )
    if cells.probabilities:
        if _are_for_one_year(cells.as_rates(), guessed):
            warn(
                "Each probability is read as that of dying before the table's next age, but if "
                "ages are people's years, they are low enough to be for one year each. If so, add "
                "a column 'width' of 1, and otherwise one with the bands' widths."
            )
        return
    for age in np.unique(cells.age[last_guessed]):
        last = last_guessed & (cells.age == age)
        if _looks_open(cells, last):
            warn(
                f"The last band is read as ages {age:g} to {age + cells.width[last][0]:g}, but it "
                f"looks like an open one, of all ages from {age:g}. If so, label it '{age:g}+' or "
                "give it a width of inf. If not, say so in a column 'width'."
            )
            return


def _are_middles(ages: Floats) -> bool:
    """As 0.5, 1.5, 2.5 and 0.5, 3, 7.5, 12.5 are."""
    return bool(ages.size > 2 and np.count_nonzero(ages % 1 != 0.5) <= ages.size // 8)


def _are_for_one_year(cells: Cells, guessed: Flags) -> bool:
    """Whether the old die at under half the lowest rates on record, which are Japanese women's."""
    old = guessed & (cells.width >= _ABRIDGED) & (cells.age >= 80) & (cells.age <= 100)
    floor = 0.015 * np.exp(0.12 * (cells.age[old] - 80))
    return bool(old.any() and np.median(cells.rate[old] / floor) < 1)


def _looks_open(cells: Cells, last: Flags) -> bool:
    """Whether the last rate is nearer to what the trend gives an open band than a closed one."""
    age, width = cells.age[last][0], cells.width[last][0]
    rows = ((cells.age < age) & np.isfinite(cells.width)) | last
    counted = not np.isnan(cells.deaths).any()
    exposure = cells.exposure if counted else np.ones(cells.age.size)
    table = pd.DataFrame({"deaths": cells.rate * exposure, "exposure": exposure, "rows": 1})
    table = table[rows].groupby((cells.age + cells.width / 2)[rows]).sum().query("deaths > 0")
    table = table.tail(1 + max(3, int(sum(table.index[:-1] > age - _TREND_YEARS))))
    if len(table) < 4 or table.index[-1] != age + width / 2:
        return False
    deaths, exposure, count = table.to_numpy().T
    log_rate, design = np.log(deaths / exposure), np.vander(table.index - age, 2)
    solver = np.linalg.pinv(design[:-1])
    slope, level = line = solver @ log_rate[:-1]
    errors = log_rate - design @ line
    variances = np.maximum(errors[:-1] @ errors[:-1] / (len(table) - 3), counted / deaths)
    noise = np.sqrt(np.append(design[-1] @ solver, 1) ** 2 @ variances)
    if slope <= 0 or (scaled := np.exp(level) / slope) > 100:
        return bool(errors[-1] > _STANDARD_ERRORS * noise + np.log(2))
    # The rate of an open band is one over the life expectancy, here under Gompertz's law.
    gap = np.log(slope / exp1(scaled)) - scaled - design[-1] @ line
    # An open band also holds more people than the fall from band to band leads one to expect.
    crowding = np.diff(np.log(exposure / count)[-3:], 2)[0]
    if width >= _ABRIDGED and age >= 60:
        # Nearly all such tables end in an open band, so less evidence will do.
        return bool(errors[-1] > max(_LEAST_EXCESS / 2, gap / 4) or crowding > _LEAST_EXCESS)
    if crowding > np.log(2):
        return bool(errors[-1] > max(_LEAST_EXCESS, gap / 3) - noise)
    return bool(errors[-1] > max(_LEAST_EXCESS, gap / 3, _STANDARD_ERRORS * noise))
