"""What a fit is asked to do, and the immutable estimate that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.blocks import Penalties
from lifelines_iph.estimation.inference.uncertainty import Rival, Uncertainty
from lifelines_iph.estimation.objectives.problem import Problem
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.search import strategy as search
from lifelines_iph.estimation.search.race import Found
from lifelines_iph.estimation.search.strategy import Effort


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Model
    x: Floats
    boundary: Flags
    converged: bool
    uncertainty: Uncertainty
    n_parameters: int
    log_likelihood: float
    #: The expected number of observed deaths in each phase.
    events: Floats
    em_trace: Floats
    #: By start: the objective that it reached, its iterations, and whether it converged.
    starts: tuple[Floats, Integers, Flags]
    rivals: Sequence[Rival] = ()
    #: For a life table: the loss, and the factor by which the variances were scaled.
    loss: float = np.nan
    dispersion: float = np.nan
    #: The best proportional fit. A search for more phases may go on from it. It is not saved.
    grown: Found | None = None

    @classmethod
    def of(cls, found: Found, **figures: Any) -> Estimate:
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
            **figures,
        )


@dataclass(frozen=True, eq=False)
class Task:
    """A model to fit, and how."""

    model: Model
    penalties: Penalties
    effort: Effort
    robust: bool = False
    initial_point: Floats | None = None
    #: The ``grown`` of a fit to the same data with fewer phases. It spares the smaller sizes.
    smaller: Found | None = None


def best_fit(task: Task, problem: Problem) -> Found:
    model, effort = task.model, task.effort
    given = None if task.initial_point is None else [task.initial_point]
    if effort.em_only:
        return search.by_em_alone(problem, effort, given)
    if given:
        return search.from_points(problem, effort, given)
    *_, found = task.smaller, *search.grow(problem, effort, task.smaller)
    assert found is not None
    if model.proportional:
        return replace(found, optimum=replace(found.optimum, model=model), proportional=found)
    points = [model.embed(found.optimum.model, x) for x in found.finalists]
    extended = search.from_points(problem, effort, points, found.optimum)
    return replace(extended, em_trace=found.em_trace, proportional=found)
