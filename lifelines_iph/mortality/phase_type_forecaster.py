"""The forecaster of mortality: a phase-type law whose level and pace move over the years."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._compatibility import FORMAT_VERSION, check_format
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.parallel import single_threaded_blas
from lifelines_iph.inputs.arguments import check_count
from lifelines_iph.inputs.columns import as_frame, refuse
from lifelines_iph.inputs.life_tables.table_columns import TableColumns
from lifelines_iph.inputs.settings import read_seed
from lifelines_iph.mortality.forecaster import Forecaster, labels
from lifelines_iph.mortality.history import read_history
from lifelines_iph.mortality.trend.fitting import fit_trend
from lifelines_iph.mortality.trend.trend import Trend


class PhaseTypeForecaster(Forecaster[Trend]):
    """Forecast one population's mortality, with intervals, cohort tables and simulated paths.

    A matrix-Gompertz law is fitted to the latest fifteen years. Each year's log rates differ from
    it by smooth curves over age: a level and a pace that both wander, effects that move with a
    generation, and a shock of that year alone. A Kalman filter follows them through the years. So a
    forecast starts from the present, and its pace goes over from the recent one to the long run's.

    Parameters
    ----------
    n_phases : int
        The law's phases. It gets at most one for every three bands, and for every eight years of
        age: `n_phases_` has the number.
    random_state : int, numpy.random.Generator or None
        The seed of the search for the law.

    Examples
    --------
    >>> from lifelines_iph.datasets import load_danish_mortality
    >>> women = load_danish_mortality().query("sex == 'female' and age >= 50")
    >>> model = PhaseTypeForecaster(n_phases=3).fit(women)
    >>> model
    <PhaseTypeForecaster: 3 phases, 50 ages from 50 to 99, 39 years from 1974 to 2012>
    >>> retiring = {"age": 65, "year": 2015}
    >>> model.predict_interval(retiring, "annuity_due", cohort=True, interest=0.03).round(1)
       estimate  lower  upper
    0      15.9   15.0   16.9
    """

    def __init__(self, n_phases: int = 10, *, random_state: Any = 0) -> None:
        check_count("n_phases", n_phases)
        self.n_phases, self.random_state = n_phases, random_state

    def fit(
        self,
        df: pd.DataFrame,
        age_col: Hashable = "age",
        deaths_col: Hashable = None,
        exposure_col: Hashable = None,
        *,
        rate_col: Hashable = None,
        width_col: Hashable = None,
        year_col: Hashable = "year",
        show_progress: bool = False,
    ) -> PhaseTypeForecaster:
        """Fit one population's rates over six or more years.

        Parameters
        ----------
        df : pandas.DataFrame
            One row for each age band and year, such as one sex of `read_hmd`'s result. Keep the
            rows with zero deaths: without them the lowest rates come out too high.
        age_col : str
            The first age of each band, in whole years.
        deaths_col, exposure_col : str, optional
            Deaths and person-years. By default the columns ``deaths`` and ``exposure``.
        rate_col : str, optional
            Deaths per person-year, in their place. By default ``rate`` or ``mx``. The precision of
            the rates is then judged from their scatter.
        width_col : str, optional
            The bands' widths, which must be the same in every year. By default ``width``.
        year_col : str
            The calendar year. Years and cells may be missing.
        show_progress : bool
            Show a bar for the search for the law, which takes most of the time.

        Returns
        -------
        PhaseTypeForecaster
            This model, fitted.
        """
        check_count("n_phases", self.n_phases)
        seed = read_seed(self.random_state)
        columns = TableColumns(age_col, deaths_col, exposure_col, rate_col, width_col)
        history = read_history(df, columns, year_col, keep_zero_deaths=True)
        with single_threaded_blas():
            self._fit = fit_trend(history, self.n_phases, seed, show_progress)
        return self

    def predict_rate(self, df: pd.DataFrame) -> pd.Series:
        """Give the fitted or forecast death rates.

        Parameters
        ----------
        df : pandas.DataFrame
            Rows with the age and year columns of the fit, at whole ages from the first fitted one
            to 130. A row is the fitted band that starts at its age, or else one year. A column
            ``width`` asks for other bands, such as single years from an abridged table.

        Returns
        -------
        pandas.Series
            Deaths per person-year, on the index of `df`. A forecast is the median of the paths.
        """
        df = as_frame(df)
        return pd.Series(self._rates(df, *self._bands(df), self._years(df)), df.index, name="rate")

    @property
    def n_phases_(self) -> int:
        """The number of phases that the law was given."""
        return self._fitted.n_phases

    @property
    def crisis_years_(self) -> list[float]:
        """The years whose mortality rose too far to be part of the trend, as in a war."""
        return labels(self._fitted.crisis_years, None).tolist()

    def _bands(self, df: pd.DataFrame) -> tuple[Floats, Floats]:
        layout = self._fitted.layout
        age, width, _ = layout.columns.asked(
            df, dict(zip(layout.ages, layout.band_widths, strict=True))
        )
        self._check_ages(df, age)
        partial = np.where(width < np.inf, width, 1) % 1 != 0
        fix = "The forecast has bands of whole years, and open ones."
        refuse(df, partial, [layout.columns.age_col], "starts a band with a part of a year", fix)
        return age, width

    def __repr__(self) -> str:
        if self._fit is None:
            return "<PhaseTypeForecaster: not fitted>"
        phases = f"{self.n_phases_} phase{'s' * (self.n_phases_ != 1)}"
        return f"<PhaseTypeForecaster: {phases}, {self._fit.layout.describe()}>"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "settings": {"n_phases": self.n_phases, "random_state": self.random_state},
            "fit": self._fit and self._fit.to_state(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(self, state)
        self.n_phases, self.random_state = (
            state["settings"][k] for k in ("n_phases", "random_state")
        )
        self._fit = state["fit"] and Trend.from_state(state["fit"])
