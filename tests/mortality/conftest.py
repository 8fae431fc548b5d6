"""A made-up population whose rates fall by exactly 2% a year, and forecasters fitted once."""

import numpy as np
import pandas as pd
import pytest

from lifelines_iph import LeeCarter, PhaseTypeForecaster
from lifelines_iph.datasets import load_danish_mortality


class Makeham:
    """The hazard is constant within each year of age, so every expected value is a plain sum."""

    def rate(self, age, year):
        return (5e-4 + 2e-5 * np.exp(0.1 * (age + 0.5))) * 0.98 ** (year - 2000)

    def table(self, ages=range(40, 101), years=range(1990, 2020), exposure=1e5, seed=None):
        df = pd.MultiIndex.from_product([years, ages], names=["year", "age"]).to_frame(index=False)
        deaths = exposure * self.rate(df["age"], df["year"])
        if seed is not None:
            deaths = np.random.default_rng(seed).poisson(deaths)
        return df.assign(width=1.0, deaths=deaths, exposure=exposure)

    def abridged(self, starts, years=range(1990, 2020)):
        """The deaths and years lived of each year's stationary population. The last is open."""
        df = self.table(range(starts[0], 140), years)
        rate = df["deaths"] / df["exposure"]
        df["deaths"] = 1e6 * np.exp(rate - rate.groupby(df["year"]).cumsum()) * -np.expm1(-rate)
        df["exposure"] = df["deaths"] / rate
        df["age"] = np.take(starts, np.searchsorted(starts, df["age"], "right") - 1)
        df = df.groupby(["year", "age"], as_index=False).sum()
        return df.assign(width=df["width"].mask(df["age"] == starts[-1], np.inf))

    def annuity(self, age, year, interest):
        ahead = np.arange(80)
        alive = np.exp(-np.append(0, np.cumsum(self.rate(age + ahead, year + ahead))))
        return np.sum(alive / (1 + interest) ** np.arange(81))


@pytest.fixture(scope="session")
def makeham():
    return Makeham()


@pytest.fixture(scope="session")
def men():
    return load_danish_mortality().query("sex == 'male' and age >= 50")


@pytest.fixture(scope="session", params=["PhaseTypeForecaster", "LeeCarter"])
def new(request):
    return LeeCarter if request.param == "LeeCarter" else lambda: PhaseTypeForecaster(2)


@pytest.fixture(scope="session")
def model(new, men):
    return new().fit(men)
