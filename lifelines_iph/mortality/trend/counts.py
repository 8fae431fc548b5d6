"""Deaths and exposures for every year and band, and what they say of the log rates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.mortality.history import History

#: The scatter of a cell's log rate that is left however many deaths it has.
_SCATTER = 0.012
#: Rates without any noise count as if they came from this many deaths.
_MOST_DEATHS = 1e6
#: The noise of rates is judged over this many neighbouring bands, and the latest years.
_NEIGHBOURS, _NOISE_YEARS = 5, 30


class Counts(NamedTuple):
    """A row for each year from the first to the last. A missing cell has no exposure."""

    deaths: Floats
    exposure: Floats

    @classmethod
    def of(cls, history: History) -> Counts:
        rate, years = history.rate, history.layout.years
        given = history.layout.columns.rate_col is None
        exposure = history.exposure if given else _implied_exposure(rate)
        both = np.zeros((2, round(years[-1] - years[0]) + 1, rate.shape[1]))
        rows = np.round(years - years[0]).astype(int)
        both[:, rows] = np.nan_to_num([rate * exposure, np.where(rate >= 0, exposure, 0)])
        return cls(*both)

    def mean_log_rates(self) -> Floats:
        """By band, over all the years. Half a death keeps each finite."""
        return np.log((self.deaths.sum(axis=0) + 0.5) / self.exposure.sum(axis=0))

    def rough_log_rates(self) -> Floats:
        """Each cell's own, drawn to its band's mean by as much as half a death would."""
        return np.log((self.deaths + 0.5) / (self.exposure + 0.5 / np.exp(self.mean_log_rates())))

    def linearised(self, log_rates: Floats) -> tuple[Floats, Floats]:
        """Poisson's working log rates near `log_rates`, and their weights. Zero deaths count."""
        expected = self.exposure * np.exp(log_rates)
        ratio = np.divide(self.deaths, expected, out=np.ones(expected.shape), where=expected > 0)
        return log_rates + ratio - 1, expected / (1 + _SCATTER**2 * expected)


def _implied_exposure(rate: Floats) -> Floats:
    """The exposure by band at which Poisson's noise would be as large as that of the rates.

    The square root of a rate has the variance 1 / (4 exposure), and its second difference over the
    years six times that. The largest tenth are cut down, which keeps a war out of it.
    """
    bends = pd.DataFrame(np.diff(np.sqrt(rate[-_NOISE_YEARS:]), 2, axis=0) ** 2)
    variance = bends.clip(upper=bends.quantile(0.9), axis=1).mean() / 6 / 0.82
    variance = variance.rolling(_NEIGHBOURS, center=True, min_periods=1).median()
    variance = variance.interpolate(limit_direction="both").fillna(0).to_numpy()
    return 1 / np.maximum(4 * variance, np.nanmean(rate, axis=0).clip(1e-6) / _MOST_DEATHS)
