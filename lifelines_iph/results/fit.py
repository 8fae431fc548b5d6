"""The result of a fit: one immutable value, from which a fitter's attributes read."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.bayes.laplace import Posterior
from lifelines_iph.estimation.blocks import ByDesign, Penalties
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.scaling import ReportedParameters, Scaling
from lifelines_iph.estimation.uncertainty import LocalOptimum, limits
from lifelines_iph.exceptions import NotFittedError, warn
from lifelines_iph.inputs.arguments import read_times
from lifelines_iph.inputs.columns import as_frame, describe_rows, listing
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.settings import Settings
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.results.study import Study
from lifelines_iph.results.tables.table import Table

Value = TypeVar("Value")
#: exp(x·γ) has no bound, and far out it crowds every life onto the middle of the spline clock.
_MOST_STRETCH = 5


@dataclass(frozen=True, eq=False)
class Fit:
    settings: Settings
    designs: ByDesign[Design]
    scaling: Scaling
    #: Those of the settings, with the defaults filled in.
    penalties: Penalties
    estimate: Estimate
    data: Study | Table
    central_values: pd.DataFrame
    given_timeline: Floats | None
    time_of_fit: str

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What :func:`once` has computed."""
        return {}

    @cached_property
    def report(self) -> ReportedParameters:
        return ReportedParameters(
            self.model, self.scaling, ByDesign(*(design.names for design in self.designs))
        )

    @property
    def model(self) -> Model:
        return self.estimate.model

    @property
    def study(self) -> Study:
        if not isinstance(self.data, Study):
            raise NotFittedError("This needs individual lifetimes, but a life table was fitted.")
        return self.data

    @property
    def table(self) -> Table:
        if not isinstance(self.data, Table):
            raise NotFittedError("This needs a model fitted with fit_life_table.")
        return self.data

    @property
    def posterior(self) -> Posterior:
        if self.estimate.posterior is None:
            raise NotFittedError("This needs a fit of MatrixSplinePIFitter.")
        return self.estimate.posterior

    @property
    def weights(self) -> Floats:
        return self.data.weights

    @property
    def timeline(self) -> Floats:
        return self.data.timeline() if self.given_timeline is None else self.given_timeline.copy()

    def times(self, times: Any) -> Floats:
        return self.timeline if times is None else read_times(times)

    @property
    def columns(self) -> list[Hashable]:
        """The frame's columns that are covariates."""
        return list(dict.fromkeys(name for design in self.designs for name in design.columns))

    def covariates(self, df: pd.DataFrame) -> Covariates:
        covariates = self.scaling.standardize([design.matrix(df) for design in self.designs])
        if self.estimate.posterior is not None and self.model.widths.shape:
            far = np.abs(covariates.shape @ self.estimate.x[self.model.gamma]) > np.log(
                _MOST_STRETCH
            )
            if far.any():
                warn(
                    f"The covariates change the clock's pace over {_MOST_STRETCH}-fold in "
                    f"{describe_rows(df, far)}, so those predictions are not to be trusted. Take "
                    "the log of a skewed covariate, or leave it out of ancillary."
                )
        return covariates

    def mean_subject(self) -> Covariates:
        return self.model.mean_subject

    @ignore_fp_errors
    def distributions(
        self, covariates: Covariates, x: Floats | None = None
    ) -> ConditionalDistributions:
        if not len(covariates.intensity):  # a law needs at least one set of rates
            return self.distributions(self.mean_subject(), x)[:0]
        return self.model.distributions(self.estimate.x if x is None else x, covariates)

    def one_subject(self, row: Any) -> pd.DataFrame:
        if row is None and self.columns:
            raise ValueError(f"This needs a subject, with {listing(self.columns)}.")
        df = as_frame({} if row is None else row)
        if len(df) != 1:
            raise ValueError(f"This takes one subject, but got {len(df)} rows.")
        return df

    def limits(
        self, function: Callable[[Floats], Floats], alpha: float, prediction: bool = True
    ) -> Floats:
        """A function of the parameter vector, stacked with its lower and upper limits."""
        estimate, quantile = self.estimate, normal_quantile(alpha)
        searched = estimate.model.n_phases > 1 and estimate.posterior is None
        if prediction and searched and isinstance(self.data, Study):
            # A curve's error is itself uncertain where each rate rests on few events.
            rows = np.count_nonzero(self.weights * self.study.lifetimes.has_event)
            events = rows if self.settings.robust else max(estimate.events.sum(), rows)
            freedom = max(events / estimate.n_parameters, 3.0)
            quantile = -special.stdtrit(freedom, alpha / 2)
        best = LocalOptimum(estimate.x, 0.0, estimate.uncertainty)
        return limits(function, best, estimate.local_optima, quantile)


def once(function: Callable[[Fit], Value]) -> Callable[[Fit], Value]:
    """Compute a result when it is first asked for, and keep it with the fit."""

    @wraps(function)
    def remembered(fit: Fit) -> Value:
        if function.__name__ not in fit.memo:
            fit.memo[function.__name__] = function(fit)
        return fit.memo[function.__name__]

    return remembered


def normal_quantile(alpha: float) -> float:
    return float(-special.ndtri(alpha / 2))


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
