"""Death rates and life tables from a fitted law."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.objectives.losses import as_loss
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.fitters.prediction import Prediction
from lifelines_iph.inputs.columns import as_frame, warn
from lifelines_iph.inputs.requests import read_times
from lifelines_iph.model.lives import Lives, quietly
from lifelines_iph.results.fit import Table, populations

_RADIX = 100_000
#: A forecast this many times above or below its trend gets a warning.
_WILD = 3


class LifeTables(Prediction):
    @quietly
    def predict_rate(self, df: Any) -> pd.Series:
        """Death rates for rows shaped like the fitted table's, in any year.

        They are band rates or midpoint hazards, as in the fit. Deaths and exposures are not needed.
        """
        table, df = self._table, as_frame(df)
        covariates = self._fitted.covariates(df)
        known = dict(zip(table.cells.age, table.cells.width, strict=True))
        age, width = table.columns.bands(df, populations(covariates), known)
        lives = self._fitted.lives(covariates).after(self._origin(df, age))
        self._warn_if_trend_bends(covariates, age + np.minimum(width, 1) / 2)
        middle = np.isfinite(width) & (table.rate_at == "midpoint")
        rates = np.empty(len(df))
        rates[middle] = np.exp(lives[middle].log_hazard(width[middle] / 2))
        dying, lived = _bands(lives[~middle], width[~middle])
        rates[~middle] = dying / lived
        return pd.Series(rates, df.index, name="rate")

    @quietly
    def life_table(self, row: Any = None, ages: Any = None) -> pd.DataFrame:
        """The life table of one population.

        Parameters
        ----------
        row : Series, dict or one-row frame
            Its covariates. A model without any needs none.
        ages : array, optional
            The increasing ages at which the bands start; the last is open. By default, single
            years over the fitted ages.

        Returns
        -------
        DataFrame
            ``mx``, ``qx``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex`` by age, for 100,000 lives at
            the first age. All are exact for the fitted law, whatever ``rate_at`` was.
        """
        if ages is None:
            cells = self._table.cells
            last = np.max(cells.age + np.where(np.isfinite(cells.width), cells.width - 1, 0))
            ages = np.arange(cells.age.min(), max(last, cells.age.max()) + 0.5)
        ages = read_times(ages, "ages")
        if not ages.size or not (np.diff(ages) > 0).all():
            raise ValueError("ages must hold at least one age, and increase.")
        row, widths = self._one_subject(row), np.diff(ages, append=np.inf)
        first, everyone = self._lives(row, ages[0]), np.zeros(ages.size, np.intp)
        covariates = self._fitted.covariates(row).take(everyone)
        self._warn_if_trend_bends(covariates, ages + np.minimum(widths, 1) / 2)
        dying, lived = _bands(first[everyone].after(ages), widths)
        alive = _RADIX * np.exp(first.log_survival((ages - ages[0])[:, None]))[:, 0]
        expectancy = lived.copy()  # from the top down, so it is right where lx has underflowed
        for i in range(ages.size - 2, -1, -1):
            expectancy[i] += (1 - dying[i]) * expectancy[i + 1]
        columns = {
            "mx": dying / lived,
            "qx": dying,
            "lx": alive,
            "dx": alive * dying,
            "Lx": alive * lived,
            "Tx": alive * expectancy,
            "ex": expectancy,
        }
        whole = (ages % 1 == 0).all()
        return pd.DataFrame(columns, pd.Index(ages.astype(int) if whole else ages, name="age"))

    @quietly
    def score(self, df: pd.DataFrame, scoring_method: str = "log_likelihood") -> float:
        """The mean log-likelihood per subject or cell, or with ``"concordance_index"`` that index.

        For a table under the user's own loss, it is minus the mean loss.
        """
        fit, table = self._fitted, self._fitted.data
        if not isinstance(table, Table) or scoring_method != "log_likelihood":
            return super().score(df, scoring_method)
        loss, groups = as_loss(table.loss), populations(fit.covariates(df))
        cells, used, _ = table.columns.read(df, groups, keep_zero_deaths=loss.keeps_zero_deaths)
        log_rates = np.log(self.predict_rate(df).to_numpy()[used])
        total = loss.held_out(log_rates, cells, fit.estimate.loss / fit.weights.sum())
        return float(total / cells.weights.sum())

    def _warn_if_trend_bends(self, covariates: Covariates, ages: Floats) -> None:
        """Compare the change beyond the fitted range with that over an equal stretch inside it.

        Effects on θ and on the rates can cancel over the fitted years and come apart after them,
        since the first is a double exponential.
        """
        fit = self._fitted
        if not isinstance(fit.data, Table):
            return
        ranges = fit.data.ranges
        edge = Covariates(*(m.clip(*ends) for m, ends in zip(covariates, ranges, strict=True)))
        mirrored = Covariates(*(2 * near - far for near, far in zip(edge, covariates, strict=True)))
        beyond = (np.abs(np.hstack(covariates) - np.hstack(edge)) > 1e-9).any(axis=1)
        beyond &= ages <= fit.data.cells.age.max() + 1
        if not beyond.any():
            return
        after, at, before = (
            fit.lives(own.take(beyond)).log_hazard(ages[beyond])
            for own in (covariates, edge, mirrored)
        )
        bends = np.abs(after - 2 * at + before)
        if not bends.max() < np.log(_WILD):
            warn(
                f"This forecast leaves the fitted trend: at age {ages[beyond][bends.argmax()]:.0f} "
                f"the rate is off it by a factor of {np.exp(bends.max()):.3g}. Forecast less far, "
                "raise phase_penalizer, or leave the covariate out of ancillary."
            )


def _bands(lives: Lives, widths: Floats) -> tuple[Floats, Floats]:
    """For those who enter each band: the chance to die in it, and the mean time lived in it."""
    return 0 - np.expm1(lives.log_survival(widths)), lives.moment(1, widths)
