"""A regression fitter's settings, its saved state, and the attributes that lifelines reads."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from lifelines_iph._errors import NotFittedError, check_format
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.search.strategy import Found
from lifelines_iph.inputs.requests import check_share
from lifelines_iph.model.clocks import Clock, as_clock
from lifelines_iph.model.distribution import as_generator
from lifelines_iph.model.links import Link, check_link
from lifelines_iph.model.structures import STRUCTURES
from lifelines_iph.results import saving
from lifelines_iph.results.fit import Fit, Study, Table

MAX_PHASES = 100
#: The "general" structure has p^2 rates, and the ladder a derivative for each in every entry.
MAX_GENERAL_PHASES = 25


def _column_name(role: str) -> Any:
    return property(lambda self: getattr(self._fitted.data.columns, role, None))


class FitterBase(ParametricRegressionFitter):
    _KNOWN_MODEL = True
    _ALLOWED_RESIDUALS = frozenset({"cox_snell", "martingale", "deviance"})

    _result: Fit | None = None
    #: The search of the last fit, and one that the next fit may go on from.
    _searched: Found | None = None
    _resumed: Found | None = None

    def __init__(
        self,
        clock: str | Clock,
        n_phases: int = 2,
        structure: str = "coxian",
        *,
        alpha: float = 0.05,
        penalizer: float | ArrayLike = 0.0,
        l1_ratio: float = 0.0,
        phase_penalizer: float | None = None,
        link: Link = "exp",
        n_starts: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(alpha=alpha, penalizer=penalizer, l1_ratio=l1_ratio)
        self.clock, self.n_phases, self.structure = clock, n_phases, structure
        self.phase_penalizer, self.link = phase_penalizer, link
        self.n_starts, self.n_jobs, self.random_state = n_starts, n_jobs, random_state
        self._check_settings()

    def _check_settings(self) -> None:
        """Called by every fit too, since the settings are plain attributes."""
        as_clock(self.clock)
        check_link(self.link)
        if self.structure not in tuple(STRUCTURES):
            raise ValueError(
                f"structure must be one of {list(STRUCTURES)}, not {self.structure!r}."
            )
        check_count("n_phases", self.n_phases, MAX_PHASES)
        if self.structure == "general":
            check_count('With structure="general", n_phases', self.n_phases, MAX_GENERAL_PHASES)
        if self.n_starts is not None:
            check_count("n_starts", self.n_starts)
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ValueError(f"n_jobs must be None or a whole number but 0, not {self.n_jobs!r}.")
        if isinstance(self.penalizer, pd.Series):
            raise ValueError(
                "penalizer goes by position, so a Series' labels would be ignored. Pass a list or "
                "an array, in the order of the coefficients in params_."
            )
        _check_penalty("penalizer", self.penalizer, most_dimensions=1)
        if self.phase_penalizer is not None:
            _check_penalty("phase_penalizer", self.phase_penalizer, most_dimensions=0)
        check_share("l1_ratio", self.l1_ratio, closed=True)
        check_share("alpha", self.alpha)
        try:
            as_generator(copy.deepcopy(self.random_state))  # a copy, so that nothing is drawn
        except (TypeError, ValueError):
            raise ValueError(
                "random_state must be a whole number of at least 0, a NumPy generator or None, "
                f"not {self.random_state!r}."
            ) from None

    def _unfitted(self, **settings: Any) -> Self:
        """A new fitter with the same settings, apart from those given."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), _result=None, _searched=None, _resumed=None, **settings)
        return twin

    def _with_one_more_phase(self) -> Self:
        """A new fitter that, on the same data and arguments, goes on from this one's search."""
        twin = self._unfitted(n_phases=self.n_phases + 1)
        twin._resumed = self._searched
        return twin

    def _adopt(self, fit: Fit) -> None:
        self._result = fit
        study = isinstance(fit.data, Study)
        self._censoring_type = CensoringType(self._study.columns.censoring if study else "right")

    def __getstate__(self) -> dict[str, Any]:
        transient = ("_result", "_searched", "_resumed", "_censoring_type")
        return {
            "format_version": saving.FORMAT_VERSION,
            "settings": {name: v for name, v in vars(self).items() if name not in transient},
            "fit": self._result and saving.to_state(self._result),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(self, state, saving.FORMAT_VERSION)
        self.__dict__.update(state["settings"], _censoring_type=None)
        if state["fit"]:
            self._adopt(saving.from_state(state["fit"]))

    @property
    def _fitted(self) -> Fit:
        if self._result is None:
            raise NotFittedError(f"This {self._class_name} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _study(self) -> Study:
        data = self._fitted.data
        if not isinstance(data, Study):
            raise NotFittedError("This needs individual lifetimes, but a life table was fitted.")
        return data

    @property
    def _table(self) -> Table:
        data = self._fitted.data
        if not isinstance(data, Table):
            raise NotFittedError("This needs a model fitted with fit_life_table.")
        return data

    duration_col = _column_name("duration_col")
    event_col = _column_name("event_col")
    entry_col = _column_name("entry_col")
    weights_col = _column_name("weights_col")
    lower_bound_col = _column_name("lower_bound_col")
    upper_bound_col = _column_name("upper_bound_col")

    def _by_row(self, values: Numeric, name: Hashable) -> pd.Series:
        return pd.Series(values, self._study.index, name=name, copy=True)

    @property
    def durations(self) -> pd.Series:
        lifetimes, left = self._study.lifetimes, self._study.columns.censoring == "left"
        return self._by_row(lifetimes.upper if left else lifetimes.lower, self.duration_col)

    @property
    def lower_bound(self) -> pd.Series:
        return self._by_row(self._study.lifetimes.lower, self.lower_bound_col)

    @property
    def upper_bound(self) -> pd.Series:
        return self._by_row(self._study.lifetimes.upper, self.upper_bound_col)

    @property
    def event_observed(self) -> pd.Series:
        return self._by_row(self._study.lifetimes.exact, self.event_col)

    @property
    def entry(self) -> pd.Series:
        return self._by_row(self._study.lifetimes.entry, self.entry_col)

    @property
    def weights(self) -> pd.Series:
        return self._by_row(self._study.lifetimes.weights, self.weights_col)

    @property
    def robust(self) -> bool:
        return self._fitted.robust

    @property
    def timeline(self) -> Floats:
        """The default times of predictions: as given to the fit, or all that were observed."""
        fit = self._fitted
        if fit.timeline is not None:
            return fit.timeline.copy()
        if isinstance(fit.data, Table):
            return np.unique(fit.data.cells.age)
        if fit.data.columns.censoring != "interval":
            return np.unique(self.durations)
        bounds = np.append(fit.data.lifetimes.lower, fit.data.lifetimes.upper)
        return np.unique(bounds[np.isfinite(bounds)])

    @property
    def regressors(self) -> dict[str, list[Hashable]]:
        """The design columns of each block of parameters."""
        blocks: dict[str, list[Hashable]] = {}
        for block, name in self._fitted.report.labels:
            blocks.setdefault(block, []).append(name)
        return blocks

    @property
    def _fitted_parameter_names(self) -> list[str]:
        return list(self.regressors)

    @property
    def _central_values(self) -> pd.DataFrame:
        return self._fitted.central_values.copy()

    @property
    def _n_examples(self) -> int:
        return self._fitted.weights.size


def _check_penalty(name: str, value: Any, most_dimensions: int) -> None:
    values = np.asarray(value)
    is_number = values.dtype.kind in "iuf" and values.ndim <= most_dimensions
    if not (is_number and ((values >= 0) & (values < np.inf)).all()):
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")


def check_count(name: str, value: Any, most: float = np.inf, least: int = 1) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limits = f"from {least} to {most}" if most < np.inf else f"of at least {least}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")
