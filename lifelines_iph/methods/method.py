"""What every method of estimation offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, NamedTuple

import pandas as pd
from scipy import special

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.data.interface import Data, PreparedData, SummaryLines
from lifelines_iph.estimation.bayes.priors import PriorSpecification
from lifelines_iph.estimation.blocks import ByDesign, Penalties
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.observations import kish_scale
from lifelines_iph.estimation.optimize.multistart import SearchResult
from lifelines_iph.estimation.parallel import single_threaded_blas
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.problem import Criterion
from lifelines_iph.estimation.scaling import ReportedParameters
from lifelines_iph.inputs.arguments import read_initial_point
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.settings import Settings
from lifelines_iph.methods.layout import Layout


class EstimationTask(NamedTuple):
    """A model to estimate.

    Attributes
    ----------
    initial_point
        The user's only start, in place of a search.
    smaller
        The search of a fit to the same data with fewer phases, to continue from.
    progress
        Called after each start, with the number of phases in hand.
    """

    model: Model
    penalties: Penalties
    priors: PriorSpecification | None = None
    initial_point: Floats | None = None
    smaller: SearchResult | None = None
    progress: Callable[[int], object] = lambda n_phases: None


class Method(Settings, ABC):
    """A method of estimation, with the settings that a fit was made with.

    Attributes
    ----------
    summary_tables
        The tables of the printed summary, by their names in ``results.summary``.
    """

    summary_tables: ClassVar[tuple[str, ...]]

    def learn_designs(
        self, formulas: ByDesign[Any], rows: pd.DataFrame, weights: Floats, outcome: list[Hashable]
    ) -> ByDesign[Design]:
        """Learn the design of each formula. One that serves β and γ alike is learnt once."""
        repeated = formulas.shape is formulas.intensity
        distinct = formulas._replace(shape=[]) if repeated else formulas
        are_counts = not self.robust and weights.max() > 1 and not (weights % 1).any()
        counts = weights if are_counts else None
        designs = Design.for_each(
            rows, distinct, outcome, allow_constant=self.is_penalized, counts=counts
        )
        return designs._replace(shape=designs.intensity) if repeated else designs

    def weight_scale(self, weights: Floats) -> float:
        """The factor that makes sampling weights sum to Kish's effective sample size.

        A fit uses the scaled weights, so that the scale on which they were given cannot matter.
        """
        return kish_scale(weights) if self.robust else 1.0

    def estimate(self, task: EstimationTask, objective: Criterion, weight_scale: float) -> Estimate:
        """Estimate a model from an objective whose weights were scaled by ``weight_scale``."""
        with single_threaded_blas():
            return self._estimate(task, objective).reweighted(1 / weight_scale)

    @ignore_fp_errors
    def initial_point(self, layout: Layout, given: Any) -> Floats | None:
        """A user's values for ``params_`` as a parameter vector, or None if there are none."""
        if given is None:
            return None
        parameters = ReportedParameters(layout.model, layout.scaling, layout.names)
        return parameters.vector(read_initial_point(given, parameters.labels))

    def null_estimate(self, model: Model, data: Data) -> Estimate:
        """Estimate the model with the same phases, structure and clock, without covariates."""
        model = model.without_covariates()
        scale = self.weight_scale(data.weights)
        task = EstimationTask(model, Penalties(), self._null_priors(model))
        return self.estimate(task, data.null_objective(scale), scale)

    def record(self, data: PreparedData, layout: Layout, estimate: Estimate) -> Data:
        """What the fit keeps of its data."""
        return data.record(estimate, layout.covariates)

    def critical_value(self, alpha: float, estimate: Estimate, data: Data) -> float:
        """The multiple of a prediction's standard error that its interval reaches."""
        return normal_quantile(alpha)

    def check_covariates(
        self, estimate: Estimate, covariates: Covariates, df: pd.DataFrame
    ) -> None:
        """Warn of rows for which the method's predictions are unreliable."""

    def _null_priors(self, model: Model) -> PriorSpecification | None:
        return None

    @property
    @abstractmethod
    def is_penalized(self) -> bool:
        """Whether a penalty or a prior can hold a coefficient that the data do not determine."""

    @abstractmethod
    def lay_out(self, data: PreparedData) -> Layout:
        """Choose the clock and the penalties or priors, and build the model."""

    @abstractmethod
    def n_starts_in_all(self, task: EstimationTask, data: PreparedData) -> int:
        """The length of a progress bar."""

    @abstractmethod
    def _estimate(self, task: EstimationTask, objective: Any) -> Estimate: ...

    @abstractmethod
    def convergence_remedies(self, model: Model) -> list[str]:
        """What a user can try if the fit does not converge, besides fewer phases."""

    @abstractmethod
    def likelihood_ratio_p_value(
        self, statistic: float, estimate: Estimate, null: Estimate
    ) -> tuple[float, float]:
        """The p-value of the test of all covariates, and its degrees of freedom."""

    @abstractmethod
    def summary_lines(self, penalties: Penalties, model: Model) -> SummaryLines:
        """The settings to show in the header of the printed summary."""

    @abstractmethod
    def describe_size(self, estimate: Estimate) -> tuple[str, str]:
        """The summary's line on the number of parameters."""

    @abstractmethod
    def notes(self, estimate: Estimate, data: Any) -> Iterator[str]:
        """Sentences for the summary, on what its reader could otherwise miss."""


def normal_quantile(alpha: float) -> float:
    """The critical value of a two-sided normal test at the level ``alpha``."""
    return float(-special.ndtri(alpha / 2))
