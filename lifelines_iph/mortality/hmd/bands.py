"""The age bands of a file's lines."""

import numpy as np
import pandas as pd

from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import listing
from lifelines_iph.inputs.life_tables.age_bands import labelled_widths, steps
from lifelines_iph.mortality.hmd.labels import Description, read_ages


def read_bands(
    ages: pd.Series, years: pd.Series, closes: pd.Series, description: Description
) -> pd.DataFrame:
    """Return ``age`` and ``width``. ``closes`` marks the lines with a death probability of 1.

    A plain number is a single age, as in the HMD's own files. But where such numbers lie years
    apart, and nothing says that they are single ages, they are the starts of bands.
    """
    age, width, upper = read_ages(ages).to_numpy(float).T
    step = steps(age, pd.factorize(years)[0])
    width = labelled_widths(age, width, upper, step)
    plain, is_last = np.isnan(width), np.isnan(step)
    width[plain & is_last & closes.to_numpy() & (not description.has_single_ages)] = np.inf
    grid = np.unique(age)
    apart = grid.size > 2 and np.median(np.diff(grid)) > 1
    if apart and np.isnan(upper).all() and not description.has_single_ages:
        gaps, unsaid = np.diff(grid), np.isnan(width)
        width[unsaid] = np.append(gaps, gaps[-1])[np.searchsorted(grid, age[unsaid])]
        abridged = description.has_five_year_bands or list(grid[:3]) == [0, 1, 5]
        if unsaid[age == grid[-1]].any():
            last = f", and the last as {gaps[-1]:g} years wide. If it is open, write {grid[-1]:g}+"
            _warn_of_starts(grid, last)
        elif not abridged:
            _warn_of_starts(grid, "")
    return pd.DataFrame(
        {"age": age.astype(int), "width": np.nan_to_num(width, nan=1, posinf=np.inf)}, ages.index
    )


def _warn_of_starts(grid: np.ndarray, of_the_last: str) -> None:
    warn(
        f"The ages {listing(grid, 4)} are read as the starts of bands that run to the next age"
        f"{of_the_last}. If they are single ages, set the column 'width' to 1."
    )
