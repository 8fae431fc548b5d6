"""The law of future rates, from which every table, interval and path is read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import listing
from lifelines_iph.mortality.history import Layout
from lifelines_iph.mortality.outlook.graduation import (
    LOG_LIMIT,
    Graduation,
    band_log_rates,
    single_years,
)
from lifelines_iph.mortality.outlook.paths import Wandering
from lifelines_iph.results import actuarial

COLUMNS = ("mx", "qx", "lx", "dx", "Lx", "Tx", "ex")
PRICES = {"annuity_due": actuarial.annuity_due, "assurance": actuarial.assurance}
#: Deaths per person-year at which life would last a month. No human population comes near it.
ABSURD_RATE = 12
ABSURD_FIX = (
    "A trend from a few cells does not carry far: drop the oldest ages, or pool them into an open "
    "band."
)
#: An interval takes this many paths and their mirror images. A 95% limit is then within about 2%
#: of its distance from the estimate.
_PAIRS, _SEED = 3000, 0
#: The open band is priced as this many single years.
_OPEN_YEARS = 60
#: A table that ends before this age leaves most deaths to the curve that closes it.
_OLD_AGE = 75


class Outlook(ABC):
    """A fitted forecast. The central log rates are the median of the paths at each age and year."""

    layout: Layout

    @abstractmethod
    def log_rates(self, years: Floats) -> Floats:
        """The central log rates, with years down and the fitted bands across."""

    @property
    @abstractmethod
    def wandering(self) -> Wandering:
        """How the paths stray from those."""

    def shape(self) -> Floats | None:
        """Log rates by single years of age, if the model knows more than its bands."""
        return None

    @cached_property
    def graduation(self) -> Graduation:
        ages, widths = self.layout.ages, self.layout.band_widths
        check_whole_years(ages, widths)
        return Graduation.of(ages, widths, self.log_rates(self.layout.years[-1:])[0], self.shape())

    def offsets(self, years: Floats) -> Floats:
        """How far each year lies after the fitted ones, or before them if it is negative."""
        return years - np.clip(years, self.layout.years[0], self.layout.years[-1])

    def rates(self, age: Floats, width: Floats, year: Floats) -> Floats:
        """The central rate of each band in its year."""
        years, row = np.unique(year, return_inverse=True)
        fitted, band = self.log_rates(years), self._fitted_band(age, width)
        result = fitted[row, band]
        if (other := band < 0).any():
            bands, column = np.unique([age[other], width[other]], axis=1, return_inverse=True)
            singles = self.graduation.log_rates(fitted)
            graduated = band_log_rates(singles, bands[0] - self.layout.ages[0], bands[1])
            result[other] = graduated[row[other], column.ravel()]
        return _exp(result)

    def rate_factors(self, age: Floats, width: Floats, year: Floats, shares: Floats) -> Floats:
        """Quantiles of the paths' rates over the central one, with a row for each share."""
        band = self._fitted_band(age, width)
        loadings = self.wandering.loadings[band]
        if (other := band < 0).any():
            following = self.graduation.following(age[other], width[other])
            loadings[other] = following @ self.wandering.loadings
        years, groups = _groups(year)
        factors = self.wandering.factors(self.offsets(years), _PAIRS, _SEED)
        result = np.empty((shares.size, age.size))
        for place, rows in enumerate(groups):
            distinct, which = np.unique(loadings[rows], axis=0, return_inverse=True)
            strays = np.abs(distinct @ factors[:, place].T)  # with the mirror images, symmetric
            sizes = np.quantile(strays, np.abs(2 * shares - 1), axis=1)[:, which.ravel()]
            result[:, rows] = np.sign(shares - 0.5)[:, None] * sizes
        return _exp(result)

    def simulate(self, years: Floats, n_paths: int, seed: int) -> Floats:
        strays = self.wandering.factors(self.offsets(years), n_paths, seed)
        return _exp(self.log_rates(years) + strays @ self.wandering.loadings.T)

    def table(self, when: float, cohort: bool, interest: float | None) -> pd.DataFrame:
        """The central life table of a year, or of those born in it."""
        ages = self.graduation.ages
        rates = _exp(self._central(when + cohort * ages))
        self._warn_of_tail(rates)
        names = [*COLUMNS, *(PRICES if interest is not None else ())]
        columns = {name: column_of(rates, name, interest) for name in names}
        return pd.DataFrame(columns, pd.Index(ages.astype(int), name="age"))

    def table_quantiles(
        self,
        name: str,
        age: Floats,
        year: Floats,
        cohort: bool,
        interest: float | None,
        shares: Floats,
    ) -> Floats:
        """A life table's column at each age and year: the central value, and then its quantiles."""
        ages, result = self.graduation.ages, np.empty((1 + shares.size, age.size))
        origins, groups = _groups(year - cohort * age)
        if not origins.size:
            return result
        calendars = origins[:, None] + cohort * ages
        offsets, places = np.unique(self.offsets(calendars), return_inverse=True)
        factors = self.wandering.factors(offsets, _PAIRS, _SEED)
        loadings = self.graduation.spread @ self.wandering.loadings
        for years, place, rows in zip(
            calendars, places.reshape(calendars.shape), groups, strict=True
        ):
            central, wanted = self._central(years), (age[rows] - ages[0]).astype(int)
            strays = np.array([factors[:, p] @ own for p, own in zip(place, loadings, strict=True)])
            # Only the survivors' columns look back to younger ages.
            first = 0 if name in ("lx", "dx", "Lx", "Tx") else wanted.min()
            paths = np.vstack([central, central + strays.T, central - strays.T])[:, first:]
            values = column_of(_exp(paths), name, interest)[:, wanted - first]
            result[:, rows] = np.vstack([values[0], np.quantile(values[1:], shares, axis=0)])
        self._warn_of_tail(_exp(np.array([self._central(years) for years in calendars[[0, -1]]])))
        return result

    def _central(self, years: Floats) -> Floats:
        """The log rate at each single age, in that age's own year."""
        distinct, row = np.unique(years, return_inverse=True)
        return self.graduation.log_rates(self.log_rates(distinct))[row, np.arange(years.size)]

    def _fitted_band(self, age: Floats, width: Floats) -> Integers:
        """Each band's place among the fitted ones, or -1."""
        place = pd.Index(self.layout.ages).get_indexer(age)
        return np.where(np.isclose(self.layout.band_widths[place], width), place, -1)

    def _warn_of_tail(self, rates: Floats) -> None:
        ages, last = self.graduation.ages, self.layout.ages[-1]
        if last < _OLD_AGE:
            warn(
                f"The last fitted band starts at age {last:g}, so this life table rests mostly on "
                "the curve that continues the rates to older ages. Fit older ages too."
            )
        if (absurd := np.atleast_2d(rates > ABSURD_RATE).any(axis=0)).any():
            where = listing(ages[absurd], 3)
            warn(f"The rate is above {ABSURD_RATE} per person-year at ages {where}. {ABSURD_FIX}")


def column_of(rates: Floats, name: str, interest: float | None = None) -> Floats:
    """One column of the life tables whose single-year rates run along the last axis."""
    if name in PRICES and interest is not None:
        padded = np.concatenate([rates, np.repeat(rates[..., -1:], _OPEN_YEARS, axis=-1)], axis=-1)
        return PRICES[name](single_years(padded)[0], interest)[..., :-_OPEN_YEARS]
    return actuarial.columns(*single_years(rates))[name]


def check_whole_years(ages: Floats, widths: Floats) -> None:
    closed = widths < np.inf
    if (partial := (ages % 1 != 0) | (np.where(closed, widths, 1) % 1 != 0)).any():
        raise ValueError(
            "This needs bands of whole years of age, unlike those at ages "
            f"{listing(ages[partial])}. Pool the deaths and exposures into whole years."
        )
    if not closed.any():
        raise ValueError("This needs rates by age, but the table has one open band and no other.")
    if (overlaps := ages[:-1] + widths[:-1] > ages[1:]).any():
        raise ValueError(
            f"The bands at ages {listing(ages[:-1][overlaps])} overlap later bands of other years. "
            "Pool the deaths and exposures into bands that all years share."
        )


def _groups(values: Floats) -> tuple[Floats, Iterator[Integers]]:
    """The distinct values, and the rows that have each."""
    distinct, labels = np.unique(values, return_inverse=True)
    return distinct, (np.flatnonzero(labels == label) for label in range(distinct.size))


def _exp(log_rates: Floats) -> Floats:
    return np.exp(log_rates.clip(-LOG_LIMIT, LOG_LIMIT))
