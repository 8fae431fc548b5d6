"""What is minimised: a criterion for the data, on a model, plus penalties."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.objectives.points import OutOfRangeError
from lifelines_iph.estimation.parameters import Model

if TYPE_CHECKING:
    from lifelines_iph.estimation.objectives.likelihood import Likelihood


class Local(NamedTuple):
    """An objective near one point. ``curvature`` is Gauss-Newton's, and only there if asked for."""

    value: float
    gradient: Floats
    curvature: Any = None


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

    def stand_ins(self, model: Model, x: Floats) -> list[Criterion]:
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
class Penalties:
    """An elastic net on β and γ, and a ridge on the per-phase effects; each per row."""

    penalizer: Floats | float = 0.0
    l1_ratio: float = 0.0
    phase_penalizer: float = 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    criterion: Criterion
    model: Model
    penalties: Penalties
    tolerance: float = EXACT
    #: The lasso's kink is rounded over this width, until coefficients are snapped to 0.
    rounding: float = 1e-4

    def but(self, **changes: Any) -> Problem:
        return replace(self, **changes)

    @cached_property
    def _weights(self) -> tuple[Floats, Floats] | None:
        model, penalties = self.model, self.penalties
        net = np.zeros(model.size)
        net[np.r_[model.beta, model.gamma]] = self.criterion.size * penalties.penalizer
        ridge = (1 - penalties.l1_ratio) * net
        ridge[model.effects] = self.criterion.size * penalties.phase_penalizer
        return (ridge, penalties.l1_ratio * net) if ridge.any() or net.any() else None

    @property
    def lasso(self) -> Floats:
        return np.zeros(self.model.size) if self._weights is None else self._weights[1]

    def __call__(self, x: Floats, curvature: bool = False) -> Local:
        """The objective at ``x``; its value is inf where it cannot be computed."""
        try:
            local = self.criterion.local(self.model, x, self.tolerance, curvature)
        except OutOfRangeError:
            local = Local(math.inf, x)
        if not math.isfinite(local.value + local.gradient.sum()):
            return Local(math.inf, np.zeros(x.size), np.eye(x.size))
        if self._weights is None:
            return local
        ridge, lasso = self._weights
        size = np.hypot(x, self.rounding)
        signs = np.divide(x, size, out=np.zeros(x.size), where=size > 0)
        return Local(
            local.value + float(0.5 * ridge @ x**2 + lasso @ (size - self.rounding)),
            local.gradient + ridge * x + lasso * signs,
            local.curvature + np.diag(ridge) if curvature else None,
        )
