"""What is minimised: a criterion for the data, on a model, plus penalties."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.blocks import Penalties, Prior
from lifelines_iph.estimation.objectives.likelihood import Likelihood
from lifelines_iph.estimation.objectives.points import Local, OutOfRangeError
from lifelines_iph.estimation.parameters import Model


class Criterion(Protocol):
    """How badly a model fits some data: minus a log-likelihood, or a loss on rates."""

    #: The number of subjects or cells. Penalties are per one of these.
    size: float
    #: Whether the Gauss-Newton curvature is close enough to the Hessian to steer every step.
    least_squares: bool
    #: A start that trails by more than this many units here will not win on the data itself.
    margin: float

    def local(self, model: Model, x: Floats, tolerance: float, curvature: bool) -> Local: ...

    def unit(self, value: float) -> float:
        """The change in value that is worth about one unit of log-likelihood."""

    def stand_ins(self, model: Model, x: Floats) -> Sequence[Criterion]:
        """Cheaper versions of large data to search on, the cheapest first."""

    def parts(self) -> Iterator[Criterion]:
        """Criteria that add up to this one, each small enough to stay in the processor's cache."""

    def hazard_profile(self, model: Model, x: Floats) -> tuple[Floats, Floats]:
        """Increasing operational times, with the cumulative hazard that the data show there."""

    def runs_away(self, model: Model, x: Floats) -> bool:
        """Whether ``x`` is on its way to an infinite likelihood."""

    def for_em(self) -> Likelihood:
        """The lifetimes that the EM works on."""


@dataclass(frozen=True, eq=False)
class Problem:
    criterion: Criterion
    model: Model
    penalties: Penalties
    tolerance: float = EXACT
    #: The lasso's kink is rounded over this width, until coefficients are snapped to 0.
    rounding: float = 1e-4
    #: A prior over the whole vector, in place of those that the penalties give the blocks.
    given_prior: Prior | None = None

    def but(self, **changes: Any) -> Problem:
        return replace(self, **changes)

    @cached_property
    def prior(self) -> Prior:
        """The priors of all the blocks, as one over the whole vector."""
        if self.given_prior is not None:
            return self.given_prior
        model = self.model
        roots, means, lasso = [np.empty((0, model.size))], [np.empty(0)], np.zeros(model.size)
        for block, place in zip(model.blocks, model.places.values(), strict=True):
            for own in block.priors(model, self.penalties, self.criterion.size):
                roots.append(own.root @ np.eye(model.size)[place])
                means.append(np.broadcast_to(own.mean, len(own.root)))
                lasso[place] += own.lasso
        return Prior(np.vstack(roots), np.concatenate(means), lasso)

    @property
    def lasso(self) -> Floats:
        return self.prior.lasso

    def __call__(self, x: Floats, curvature: bool = False) -> Local:
        """The objective at ``x``; its value is inf where it cannot be computed."""
        try:
            local = self.criterion.local(self.model, x, self.tolerance, curvature)
        except OutOfRangeError:
            local = Local(math.inf, x)
        if not math.isfinite(local.value + local.gradient.sum()):
            return Local(math.inf, np.zeros(x.size), np.eye(x.size))
        root, mean, lasso = self.prior
        if not root.size:
            return local
        size, strain = np.hypot(x, self.rounding), root @ x - mean
        signs = np.divide(x, size, out=np.zeros(x.size), where=size > 0)
        return Local(
            local.value + float(0.5 * strain @ strain + lasso @ (size - self.rounding)),
            local.gradient + strain @ root + lasso * signs,
            local.curvature + root.T @ root if curvature else None,
        )
