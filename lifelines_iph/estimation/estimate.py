"""What a fit is asked to do, and the immutable estimate that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.bayes.laplace import Posterior
from lifelines_iph.estimation.bayes.priors import PriorSpecification
from lifelines_iph.estimation.blocks import Penalties
from lifelines_iph.estimation.optimize import search
from lifelines_iph.estimation.optimize.multistart import PartialSearch, SearchResult
from lifelines_iph.estimation.optimize.search import SearchSettings
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.estimation.uncertainty import LocalOptimum, Uncertainty

_SUMS = ("log_likelihood", "events", "em_trace", "loss")


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Model
    x: Floats
    boundary: Flags
    converged: bool
    uncertainty: Uncertainty
    #: Effective parameters, where there are priors.
    n_parameters: float
    log_likelihood: float
    #: The expected number of observed deaths in each phase.
    events: Floats
    em_trace: Floats
    #: By start: the objective that it reached, its iterations, and whether it converged.
    starts: tuple[Floats, Integers, Flags]
    local_optima: Sequence[LocalOptimum] = ()
    #: For a life table: the loss, and the factor by which the variances were scaled.
    loss: float = np.nan
    dispersion: float = np.nan
    #: By how much clusters or unequal sampling weights widen the variance of the effects.
    design_effect: float = 1.0
    #: Only where there are priors.
    posterior: Posterior | None = None
    #: Whether the search failed at this size, so that a smaller fit stands for it.
    fell_back: bool = False
    #: The best proportional fit. A search for more phases may go on from it. It is not saved.
    grown: SearchResult | None = None

    @classmethod
    def of(cls, found: SearchResult, **figures: Any) -> Estimate:
        optimum = found.optimum
        columns = zip(*((s.value, s.iterations, s.converged) for s in found.starts), strict=True)
        objectives, iterations, converged = (np.array(column) for column in columns)
        return cls(
            model=optimum.model,
            x=optimum.x,
            boundary=optimum.boundary,
            converged=bool(optimum.converged),
            em_trace=np.array(found.em_trace),
            starts=(objectives, iterations, converged),
            grown=found.proportional,
            fell_back=found.fell_back or bool(found.proportional and found.proportional.fell_back),
            **figures,
        )

    def reweighted(self, factor: float) -> Estimate:
        """With the sums that it would have had, were every weight so many times as large."""
        objectives, *rest = self.starts
        sums = {name: factor * getattr(self, name) for name in _SUMS}
        return replace(self, starts=(factor * objectives, *rest), **sums)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class EstimationTask:
    """A model to fit, and how."""

    model: Model
    penalties: Penalties
    search_settings: SearchSettings
    robust: bool = False
    initial_point: Floats | None = None
    #: The ``grown`` of a fit to the same data with fewer phases. It spares the smaller sizes.
    smaller: SearchResult | None = None
    #: Priors to learn, from one start, in place of a search.
    smoothing: PriorSpecification | None = None


def best_fit(task: EstimationTask, problem: Problem) -> SearchResult:
    model, search_settings = task.model, task.search_settings
    given = None if task.initial_point is None else [task.initial_point]
    if search_settings.em_only:
        return search.by_em_alone(problem, search_settings, given)
    if given:
        return search.from_points(problem, search_settings, given)
    smaller = PartialSearch.of(task.smaller) if task.smaller else None
    *_, lead = smaller, *search.grow(problem, search_settings, smaller)
    assert lead is not None
    found = lead.finish()
    if model.proportional:
        return replace(found, optimum=replace(found.optimum, model=model), proportional=found)
    points = [model.embed(found.optimum.model, x) for x in found.finalists]
    extended = search.from_points(problem, search_settings, points, lead)
    return replace(extended, em_trace=found.em_trace, proportional=found)
