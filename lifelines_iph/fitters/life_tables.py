"""A regression fitter's methods for life tables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from lifelines_iph.estimation.objectives.losses import LossSetting
from lifelines_iph.fitters.base import FitterBase
from lifelines_iph.fitters.pipeline.steps import Request
from lifelines_iph.inputs.requests import (
    read_blocks,
)
from lifelines_iph.inputs.tables.columns import TableColumns
from lifelines_iph.results.tables import rates
from lifelines_iph.results.tables.table import TableSource


class LifeTables(FitterBase):
    def fit_life_table(
        self,
        df: pd.DataFrame,
        age_col: Hashable = "age",
        deaths_col: Hashable = None,
        exposure_col: Hashable = None,
        *,
        rate_col: Hashable = None,
        width_col: Hashable = None,
        formula: str | None = None,
        ancillary: str | bool | None = None,
        weights_col: Hashable = None,
        loss: LossSetting = "log_squared",
        rate_at: str = "band",
        show_progress: bool = False,
        exit_formula: str | None = None,
        transition_formula: str | None = None,
        robust: bool = False,
        initial_point: Any = None,
        timeline: ArrayLike | None = None,
        fit_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit to death rates by age, with one row for each age band of each population.

        Parameters
        ----------
        df : DataFrame
            Ages and years go in as they are.
        age_col, width_col : column names
            Where a band starts, and how wide it is; infinite for an open band. Without
            ``width_col``, a column ``width`` is used, or else a band runs to the next age.
        deaths_col, exposure_col, rate_col : column names
            Deaths and person-years, or else rates. By default ``deaths`` and ``exposure``, or
            ``rate`` or ``mx``.
        formula, ancillary : str, optional
            As for ``fit``, but by default there are no covariates.
        weights_col : column name, optional
            Multiplies a cell's loss.
        loss : "log_squared", "poisson" or callable
            A callable takes (fitted rate, observed rate) and works elementwise in
            ``autograd.numpy``.
        rate_at : "band" or "midpoint"
            Fit the central death rate over each band, or the hazard at its middle.
        show_progress, exit_formula, transition_formula, robust, initial_point, timeline
            As for ``fit``.

        Examples
        --------
        >>> from lifelines_iph import MatrixGompertzPIFitter
        >>> from lifelines_iph.datasets import load_danish_mortality
        >>> women = load_danish_mortality().query("sex == 'female' and year == 2010")
        >>> model = MatrixGompertzPIFitter(n_phases=3).fit_life_table(women, loss="poisson")
        >>> round(float(model.life_table()["ex"][0]))
        81
        """
        columns = TableColumns(age_col, deaths_col, exposure_col, rate_col, width_col, weights_col)
        blocks = read_blocks(formula or "1", ancillary, exit_formula, transition_formula)
        request = Request(blocks, initial_point, timeline, show_progress)
        return self._fit_frame(
            df, TableSource(columns, loss, rate_at), request, robust, fit_options
        )

    @property
    def loss_(self) -> float:
        """After ``fit_life_table``: the sum of squares, the deviance or the user's loss."""
        _ = self._fitted.table  # refuses any other fit
        return self._fitted.estimate.loss

    def predict_rate(self, df: Any) -> pd.Series:
        """Death rates for rows shaped like the fitted table's, in any year.

        They are band rates or midpoint hazards, as in the fit. Deaths and exposures are not needed.
        """
        return rates.predict_rate(self._fitted, df)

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
        return rates.life_table(self._fitted, row, ages)
