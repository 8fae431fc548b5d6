"""How near a fit to an abridged table of qx alone comes to the law that made the table."""

import warnings

import numpy as np
import pandas as pd
from lifelines.exceptions import StatisticalWarning

from lifelines_iph import MatrixGompertzPIFitter

#: The constant, level and slope of Makeham's hazard, for life expectancies of 77 to 86 years.
LAWS = [(5e-4, 3e-5, 0.095), (2e-4, 8e-6, 0.105), (2.2e-4, 2.7e-6, 0.1169)]
INTEREST = 0.03


def errors(law: tuple[float, float, float], last: int, n_phases: int) -> tuple[float, float]:
    """Of the life expectancy at birth and of the annuity at 65, in per cent."""
    constant, level, slope = law

    def survival(age: np.ndarray) -> np.ndarray:
        return np.exp(-constant * age - level / slope * np.expm1(slope * age))

    ages, years = np.r_[0, 1, 5 : last + 1 : 5], np.arange(80)
    qx = np.append(1 - survival(ages[1:]) / survival(ages[:-1]), 1).round(6)
    model = MatrixGompertzPIFitter(n_phases).fit_life_table(pd.DataFrame({"age": ages, "qx": qx}))
    table = model.life_table(interest=INTEREST)
    expectancy = survival(np.arange(0.005, 150, 0.01)).sum() * 0.01
    annuity = (survival(65 + years) / (1 + INTEREST) ** years).sum() / survival(np.array(65))
    return 100 * (table["ex"][0] / expectancy - 1), 100 * (table["annuity_due"][65] / annuity - 1)


def run() -> list[pd.DataFrame]:
    """The largest errors over the laws."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatisticalWarning)  # a table to 85 extrapolates
        rows = {
            (f"{last}+", n_phases): np.abs([errors(law, last, n_phases) for law in LAWS]).max(
                axis=0
            )
            for last in (100, 85)
            for n_phases in (2, 3, 4, 6)
        }
    table = pd.DataFrame(rows, ["e0, %", "annuity at 65, %"]).T
    return [table.rename_axis(["last band", "phases"]).round(2)]
