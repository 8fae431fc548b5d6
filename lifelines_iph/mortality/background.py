"""A population's hazard at each patient's exit, for relative survival."""

from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.inputs.columns import column, listing, numbers, refuse, refuse_missing, to_pandas
from lifelines_iph.inputs.life_tables.table_columns import TableColumns

#: An open band takes any age, but one above this is in another unit than years.
_OLDEST = 130


def background_hazard(table: pd.DataFrame, age: Any, year: Any, sex: Any = None) -> Any:
    """Look up the population's death rate, per year, for ``background_col``.

    Parameters
    ----------
    table : DataFrame
        Like those of ``read_hmd``: ``year``, ``age`` and perhaps ``sex``, with ``deaths`` and
        ``exposure``, or ``rate``, ``mx`` or ``qx``. Ages may be bands, and years ranges.
    age, year : numbers or arrays
        Each patient's age and the calendar year **at exit**, not at diagnosis. 2003.7 is in 2003.
    sex : label or array, optional
        As the table spells it. It is needed unless the table has one sex, or a ``"total"``.

    Returns
    -------
    Series
        On the index of ``age``, if it has one. For durations in days, divide by 365.25.

    Examples
    --------
    >>> from lifelines_iph.datasets import load_danish_mortality
    >>> background_hazard(load_danish_mortality(), [70.4, 85.0], 2003.7, "female").round(2).tolist()
    [0.02, 0.1]
    """
    table, patients = to_pandas(table), _patients(age=age, year=year, sex=sex)
    if "territory" in table.columns:
        table = table[table["territory"] != "before"]
    ages, years = numbers(patients, "age", allow_negative=False), numbers(patients, "year")
    refuse(patients, ages > _OLDEST, ["age"], f"is over {_OLDEST}", "Give ages in years.")
    result = np.empty(len(patients))
    for own, rows in _by_sex(table, patients):
        result[rows] = _looked_up(own, patients.iloc[rows], ages[rows], years[rows])
    return pd.Series(result, patients.index, name="background")


def _patients(**given: Any) -> pd.DataFrame:
    """The arguments side by side, by position, so that errors can name them and their rows."""
    arrays = {name: np.asarray(values) for name, values in given.items() if values is not None}
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("age, year and sex are Series with different indexes. Take one frame's.")
    sizes = {name: values.size for name, values in arrays.items() if values.ndim}
    if len(set(sizes.values())) > 1 or any(values.ndim > 1 for values in arrays.values()):
        raise ValueError(f"age, year and sex take one value each, or one per patient: got {sizes}.")
    index = indexes[0] if indexes else pd.RangeIndex(max(sizes.values(), default=1))
    return pd.DataFrame({name: np.resize(own, len(index)) for name, own in arrays.items()}, index)


def _by_sex(table: pd.DataFrame, patients: pd.DataFrame) -> list[tuple[pd.DataFrame, Integers]]:
    """Each sex's part of the table, and the positions of its patients."""
    known = list(table["sex"].unique()) if "sex" in table.columns else []
    if "sex" not in patients:
        if len(known) > 1 and "total" not in known:
            raise ValueError(f"The table has the sexes {listing(known)}. Give each patient's sex.")
        return [(table[table["sex"] == "total"] if known[1:] else table, np.arange(len(patients)))]
    if not known:
        raise ValueError("The table has no column 'sex'. Add one, or leave sex out.")
    sexes = column(patients, "sex")
    refuse_missing(patients, sexes.isna().to_numpy(), "sex")
    fix = f"The table has {listing(known)}. Recode the column to those."
    refuse(patients, ~sexes.isin(known).to_numpy(), ["sex"], "is not in the table", fix)
    return [(table[table["sex"] == own], np.flatnonzero(sexes == own)) for own in sexes.unique()]


def _looked_up(table: pd.DataFrame, patients: pd.DataFrame, ages: Floats, years: Floats) -> Floats:
    columns = TableColumns().resolve(table, take_probabilities=True)
    firsts, rows, periods = np.unique(
        numbers(table, "year"), return_index=True, return_inverse=True
    )
    ends = numbers(table, "year_end" if "year_end" in table.columns else "year")[rows] + 1
    if pd.DataFrame({"age": columns.ages(table), "year": periods}).duplicated().any():
        raise ValueError("The table has an age twice in one year and sex. Pass one population.")
    bands = columns.table_bands(table, periods)
    rates = columns.observed(table, bands, periods)[0]
    if columns.probabilities:  # an open band's says nothing of its rate
        usable = np.where((rates < 1) & (bands.width < np.inf), rates, np.nan)
        rates = -np.log1p(-usable) / bands.width
    period = np.searchsorted(firsts, years, "right") - 1
    fix = f"It runs from {firsts[0]:g} to {ends[-1] - 1:g}. Clip the years, to use the nearest."
    refuse(patients, (period < 0) | (years >= ends[period]), ["year"], "is outside the table", fix)
    keys = periods * (2.0 * _OLDEST) + bands.age
    order = np.argsort(keys)
    cell = order[np.searchsorted(keys[order], period * (2.0 * _OLDEST) + ages, "right") - 1]
    inside = (periods[cell] == period) & (bands.age[cell] <= ages)
    inside &= ages < (bands.age + bands.width)[cell]
    fix = f"Its bands start at {bands.age.min():g} to {bands.age.max():g}. Clip the ages to those."
    refuse(patients, ~inside, ["age", "year"], "is outside the table", fix)
    fix = "Clip the ages to those that have rates."
    refuse(patients, np.isnan(rates[cell]), ["age", "year"], "has no rate in the table", fix)
    return rates[cell]
