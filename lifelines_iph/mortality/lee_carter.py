"""The Lee–Carter model, the usual benchmark for mortality by age and year."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._errors import NotFittedError, check_format
from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import (
    as_frame,
    check_roles,
    describe_rows,
    listing,
    numbers,
    refuse,
    warn,
)
from lifelines_iph.inputs.tables.columns import TableColumns
from lifelines_iph.mortality.rank_one import fit_rank_one

_FORMAT_VERSION = 1
# Deaths per person-year at which life would last a month. No human population comes near it.
_ABSURD_RATE = 12


@dataclass(frozen=True)
class _Fit:
    columns: TableColumns
    year_col: Hashable
    widths: dict[float, float]  # by age, including ages with no usable cell
    ages: Floats
    years: Floats
    a: Floats
    b: Floats
    k: Floats
    loss: float


class LeeCarter:
    """The Lee–Carter model: the log death rate at age x in year t is a(x) + b(x) k(t).

    It is fitted by least squares on the log rates, which for a full table is a singular value
    decomposition. k is not adjusted afterwards to match total deaths. Forecasts continue the
    fitted k as a random walk with drift.

    Examples
    --------
    >>> from lifelines_iph.datasets import load_danish_mortality
    >>> women = load_danish_mortality().query("sex == 'female' and age >= 50")
    >>> model = LeeCarter().fit(women)
    >>> model
    <LeeCarter: 50 ages from 50 to 99, 39 years from 1974 to 2012, loss 9.279>
    >>> model.predict_rate(pd.DataFrame({"age": 80, "year": [2012, 2030]})).round(3).tolist()
    [0.048, 0.041]
    """

    _fit: _Fit | None = None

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
    ) -> LeeCarter:
        """Fit one population's rates over two or more years.

        Parameters
        ----------
        df : pandas.DataFrame
            One row for each age band and year, such as one sex of `read_hmd`'s result.
        age_col : str
            The first age of each band.
        deaths_col, exposure_col : str, optional
            Deaths and person-years. By default the columns ``deaths`` and ``exposure``.
        rate_col : str, optional
            Deaths per person-year, in their place. By default ``rate`` or ``mx``.
        width_col : str, optional
            The bands' widths, which must be the same in every year. By default ``width``.
        year_col : str
            The year. Years need not be evenly spaced.

        Returns
        -------
        LeeCarter
            This model, fitted.

        Notes
        -----
        Cells with no deaths, exposure or value are left out with a warning, and the rest are
        fitted by alternating least squares. An age with one usable cell gets b = 0.

        In a sparse table, least squares can run off to absurd rates in the empty cells. If it
        does not converge, or goes ten times beyond every observed rate, those cells are pulled
        gently towards their age's mean, and a warning says so.
        """
        columns = TableColumns(age_col, deaths_col, exposure_col, rate_col, width_col).resolve(df)
        check_roles({**vars(columns), "year_col": year_col})
        year = numbers(df, year_col)
        groups = pd.factorize(year)[0]
        cells, used, _ = columns.read(
            df, groups, keep_zero_deaths=False, suggest_poisson=False, suggest_formula=False
        )
        widths = pd.Series(cells.width).groupby(cells.age).agg(["min", "max"])
        if (changing := widths.index[~np.isclose(widths["min"], widths["max"])]).size:
            raise ValueError(
                f"The bands at ages {listing(changing)} change width from year to year. "
                "Pool the deaths and exposures into bands that all years share."
            )

        log_rates = pd.Series(np.log(cells.rate), index=[cells.age, year[used]]).unstack()
        a, b, k = _estimate(log_rates)
        self._fit = _Fit(
            columns=columns,
            year_col=year_col,
            widths=dict.fromkeys(numbers(df, age_col).tolist(), np.nan) | widths["min"].to_dict(),
            ages=log_rates.index.to_numpy(),
            years=log_rates.columns.to_numpy(),
            a=a,
            b=b,
            k=k,
            loss=float(np.nansum((log_rates.to_numpy() - a[:, None] - np.outer(b, k)) ** 2)),
        )
        return self

    def predict_rate(self, df: pd.DataFrame) -> pd.Series:
        """Give the fitted or forecast death rates.

        Parameters
        ----------
        df : pandas.DataFrame
            Rows with the age and year columns of the fit. Each age must be one of the fitted
            table's. Beyond the fitted years k moves by `drift_` a year, and between two of them
            it follows a straight line: both are the random walk's mean.

        Returns
        -------
        pandas.Series
            Deaths per person-year, on the index of `df`. An age that had no usable cell in any
            year gets NaN, with a warning.
        """
        fit, df = self._fitted, as_frame(df)
        age_col, width_col = fit.columns.age_col, fit.columns.width_col
        age, year = numbers(df, age_col), numbers(df, fit.year_col)
        fix = f"Lee–Carter has rates only for the fitted bands, at ages {listing(fit.widths)}."
        refuse(df, ~np.isin(age, list(fit.widths)), [age_col], "has an unknown age", fix)

        position = pd.Index(fit.ages).get_indexer(age)
        known = position >= 0
        if width_col is not None and width_col in df.columns:
            width = numbers(df, width_col, allow_infinite=True)
            differs = known & ~np.isclose(width, pd.Series(age).map(fit.widths).astype(float))
            refuse(df, differs, [width_col, age_col], "is not the fitted width", fix)
        if not known.all():
            where = describe_rows(df, ~known, age_col)
            warn(f"The rate is NaN in {where}: no year had a usable cell at that age.")

        years_beyond = year - np.clip(year, fit.years[0], fit.years[-1])
        k = np.interp(year, fit.years, fit.k) + self.drift_ * years_beyond
        log_rate = np.where(known, fit.a[position] + fit.b[position] * k, np.nan)
        fix = f"The fitted years run from {fit.years[0]:g} to {fit.years[-1]:g}."
        overflows = log_rate > np.log(np.finfo(float).max)
        refuse(df, overflows, [fit.year_col], "is too far away to give a finite rate", fix)
        if (absurd := log_rate > np.log(_ABSURD_RATE)).any():
            where = describe_rows(df, absurd, age_col, fit.year_col)
            warn(
                f"The rate is above {_ABSURD_RATE} per person-year in {where}. A trend from a few "
                "cells does not carry far: drop the oldest ages, or pool them into an open band."
            )
        return pd.Series(np.exp(log_rate), index=df.index, name="rate")

    @property
    def a_(self) -> pd.Series:
        """The mean over the years of the fitted log rate, by age."""
        return _labelled(self._fitted.a, "a", self._fitted.ages, self._fitted.columns.age_col)

    @property
    def b_(self) -> pd.Series:
        """How strongly each age follows k. It sums to 1."""
        return _labelled(self._fitted.b, "b", self._fitted.ages, self._fitted.columns.age_col)

    @property
    def k_(self) -> pd.Series:
        """The level of mortality, by year. It sums to 0."""
        return _labelled(self._fitted.k, "k", self._fitted.years, self._fitted.year_col)

    @property
    def drift_(self) -> float:
        """The mean change of k in a year, from the first fitted year to the last."""
        fit = self._fitted
        return float((fit.k[-1] - fit.k[0]) / (fit.years[-1] - fit.years[0]))

    @property
    def loss_(self) -> float:
        """The sum of squared errors of the log rates, over the usable cells."""
        return self._fitted.loss

    @property
    def n_parameters_(self) -> int:
        """Two for each age and one for each year, less the two sums that are fixed."""
        return 2 * len(self._fitted.ages) + len(self._fitted.years) - 2

    @property
    def _fitted(self) -> _Fit:
        if self._fit is None:
            raise NotFittedError("This LeeCarter is not fitted yet. Call fit(df) first.")
        return self._fit

    def __repr__(self) -> str:
        if self._fit is None:
            return "<LeeCarter: not fitted>"
        ages, years = self._fit.ages, self._fit.years
        return (
            f"<LeeCarter: {len(ages)} ages from {ages[0]:g} to {ages[-1]:g}, "
            f"{len(years)} years from {years[0]:g} to {years[-1]:g}, loss {self.loss_:.4g}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        fit = self._fit and vars(self._fit) | {"columns": vars(self._fit.columns)}
        return {"format_version": _FORMAT_VERSION, "fit": fit}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(self, state, _FORMAT_VERSION)
        fit = state["fit"]
        self._fit = fit and _Fit(**fit | {"columns": TableColumns(**fit["columns"])})


def _estimate(log_rates: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Give a, b and k for log rates with ages down and years across."""
    observed = log_rates.notna()
    comparable = observed[observed.sum(axis="columns") > 1].any()
    if not comparable.all():
        raise ValueError(
            "Lee–Carter needs two or more years with deaths at the same ages, but no other year "
            f"shares an age with {listing(log_rates.columns[~comparable])}. Add or drop years."
        )
    level, slope, index, empty_weight = fit_rank_one(log_rates.to_numpy())
    total = slope.sum()
    if abs(total) < 1e-8 * np.abs(slope).sum():
        raise ValueError(
            "The rates rise at some ages exactly as they fall at others, so b cannot sum to 1. "
            "Fit another range of ages."
        )
    if empty_weight:
        warn(
            "The table is too sparse for plain least squares, which runs off in the empty cells. "
            f"They were pulled towards their age's mean, with weight {empty_weight:g}. Drop the "
            "oldest ages, or use wider bands or more years, before relying on a forecast."
        )
    return level, slope / total, index * total


def _labelled(values: Floats, name: str, labels: Floats, label_name: Hashable) -> pd.Series:
    index = pd.Index(labels, name=label_name)
    whole = (labels % 1 == 0).all()
    return pd.Series(values, index=index.astype(int) if whole else index, name=name, copy=True)
