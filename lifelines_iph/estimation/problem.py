"""What is minimised: a criterion for the data, on a model, plus penalties."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, Protocol

import numpy as np

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.blocks import Penalties, Prior
from lifelines_iph.estimation.likelihood import Likelihood
from lifelines_iph.estimation.parallel import in_threads
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.points import TaylorExpansion, dot

#: Vectors share a call until its arrays hold about this many numbers, and outgrow the cache.
_NUMBERS_AT_ONCE = 80_000
#: In those terms, the engine's table for one parameter, and a point's derivative by it.
_TABLE_SIZE, _DERIVATIVE_SIZE = 40, 0.25


class Criterion(Protocol):
    """How badly a model fits some data: minus a log-likelihood, or a loss on rates."""

    #: The number of subjects or cells. Penalties are per one of these.
    size: float
    #: Whether the Gauss-Newton curvature is close enough to the Hessian to steer every step.
    least_squares: bool
    #: A start that trails by more than this many units here will not win on the data itself.
    margin: float
    #: The number of times at which the model is evaluated.
    n_points: int

    def local(self, model: Model, x: Floats, tolerance: float, curvature: bool) -> TaylorExpansion:
        """At one vector, or at each row of a matrix. NaN where floats cannot hold the value."""

    def unit(self, value: Numeric) -> Numeric:
        """The change in value that is worth about one unit of log-likelihood."""

    def subsamples(self, model: Model, x: Floats) -> Sequence[Criterion]:
        """Cheaper versions of large data to search on, the cheapest first."""

    def parts(self, n_phases: int = 1) -> Sequence[Criterion]:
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

    def __call__(self, x: Floats, curvature: bool = False) -> TaylorExpansion:
        """The objective at one vector, or at each row of a matrix; inf if it cannot be computed."""
        explicit = curvature or self.criterion.least_squares or not self.model.proportional
        parts = self.criterion.parts(1 if explicit else self.model.n_phases)
        found = in_threads(partial(self._on_part, x, curvature, explicit), parts)
        value, gradient, matrix = _joined(found, partial(reduce, np.add))
        root, mean, lasso = self.prior
        if root.size:
            size, prior_residual = np.hypot(x, self.rounding), x @ root.T - mean
            signs = np.divide(x, size, out=np.zeros(x.shape), where=size > 0)
            value = (
                value + 0.5 * dot(prior_residual, prior_residual) + (size - self.rounding) @ lasso
            )
            gradient = gradient + prior_residual @ root + lasso * signs
            matrix = matrix + root.T @ root if curvature else None
        failed = ~np.isfinite(value + gradient.sum(axis=-1))
        if failed.any():
            value, gradient[failed] = np.where(failed, math.inf, value), 0.0
            if curvature:
                matrix[failed] = np.eye(self.model.size)
        return TaylorExpansion(value if x.ndim > 1 else float(value), gradient, matrix)

    def _on_part(
        self, x: Floats, curvature: bool, explicit: bool, part: Criterion
    ) -> TaylorExpansion:
        found = [
            part.local(self.model, own, self.tolerance, curvature)
            for own in batches(x, part.n_points, explicit)
        ]
        return _joined(found, np.concatenate)


def batches(x: Floats, n_points: int, with_jacobian: bool = False) -> list[Floats]:
    """The vectors, in as few runs as may be evaluated at once at so many points."""
    if x.ndim == 1:
        return [x]
    each = n_points + x.shape[1] * (_TABLE_SIZE + with_jacobian * _DERIVATIVE_SIZE * n_points)
    count = min(math.ceil(len(x) * each / _NUMBERS_AT_ONCE), len(x))
    return [x] if count == 1 else np.array_split(x, count)


def _joined(found: Sequence[TaylorExpansion], join: Callable[[Any], Floats]) -> TaylorExpansion:
    if len(found) == 1:
        return found[0]
    return TaylorExpansion(*(join(own) for own in zip(*found, strict=True) if own[0] is not None))
