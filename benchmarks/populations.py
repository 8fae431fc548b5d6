"""The national populations of the forecast studies, and the scores that both studies use."""

from pathlib import Path

import numpy as np
import pandas as pd

from lifelines_iph import read_hmd

FIRST, LAST = 1950, 2019
MAX_HORIZON = 20
#: The settings are chosen on these countries. All others are held out.
TRAINING = ("DNK", "FRATNP", "HUN", "ISL", "ITA", "JPN", "POL", "RUS", "SWE", "USA")
LEVELS = (0.8, 0.95)
#: An age is scored if it has this many deaths a year in the tested years. With fewer, the cells
#: without deaths have no log rate, and leaving them out rewards forecasts that are too high.
MIN_DEATHS = 5
#: A cell with this many deaths has so little noise that it can judge an interval for its rate.
MANY_DEATHS = 200


def read_populations(folder: Path) -> dict[tuple[str, str], pd.DataFrame]:
    """Each country and sex from 1950 to 2019, at all the ages that its files have.

    A country is a pair of the HMD's files, such as DNK.Deaths_1x1.txt and DNK.Exposures_1x1.txt, or
    a long table such as more/HUN.csv.gz, with the columns year, age, sex, deaths and exposure.
    """
    tables = {path.name.split(".")[0]: pd.read_csv(path) for path in folder.glob("more/*.csv.gz")}
    for deaths in folder.glob("*.Deaths_1x1.txt"):
        exposures = deaths.with_name(deaths.name.replace("Deaths", "Exposures"))
        tables[deaths.name.split(".")[0]] = read_hmd(deaths, exposures)
    if not tables:
        raise SystemExit(f"{folder} has no files such as DNK.Deaths_1x1.txt or more/HUN.csv.gz.")
    return {
        (country, sex): table[(table["sex"] == sex) & table["year"].between(FIRST, LAST)]
        for country, table in sorted(tables.items())
        for sex in ("female", "male")
    }


def interval_score(
    lower: np.ndarray, upper: np.ndarray, observed: np.ndarray, level: float
) -> np.ndarray:
    """Gneiting and Raftery's score: the width, and a penalty for the distance outside."""
    outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return upper - lower + 2 / (1 - level) * outside
