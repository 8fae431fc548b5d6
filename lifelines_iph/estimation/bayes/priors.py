"""What holds each block of a spline fit back. All of it is on standardised time and covariates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.estimation.blocks import ByDesign, Prior
from lifelines_iph.estimation.observations import Lifetimes, weighted_quantiles
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.model.spline_clock import Spline

#: The standard deviation from which each block's is learnt. For β and γ it is that of the whole
#: linear predictor, so each of many columns is expected to matter less.
LEARNT = {"beta_": 0.37, "theta_": 0.085, "bend_": 0.4}
CURVE = 0.1
#: That start counts for one parameter, or for this share of the block's if that is more. Many
#: columns could otherwise raise their own variance until they fit every death.
_FIRMNESS = {"beta_": 0.15, "theta_": 0.35}
#: The data say too little about the phases to learn these.
FIXED = {"exit_": 1.5, "transition_": 1.0}
_KNOTS = 7
#: The correlation of neighbouring bends. A clock that has begun to slow down tends to go on.
_PERSISTENCE = 0.6
#: This stands for a standard deviation of 0.
_LEAST = 1e-6


class BlockPrior(NamedTuple):
    """``root @ x - mean`` is a vector of independent normals."""

    name: str
    root: Floats
    mean: Numeric
    prior_sd: float
    #: How many parameters ``prior_sd`` counts for when it is learnt; inf if it is fixed.
    hyperprior_df: float

    @property
    def learnt(self) -> bool:
        return self.hyperprior_df < np.inf

    @property
    def is_effect(self) -> bool:
        return self.name not in {"bend_", *FIXED}


@dataclass(frozen=True, eq=False)
class PriorSpecification:
    clock: Spline
    #: The columns that a prior pulls to 0.
    shrunk: ByDesign[Flags]
    #: The sets of columns that share a covariate. Curves are not among them.
    families: ByDesign[list[Integers]]
    #: By name, each curve's intensity columns, and how much more each is held than the first.
    curves: Mapping[str, tuple[slice, Floats]]
    #: The standard deviations that the user has fixed.
    given: Mapping[str, float]

    @property
    def time(self) -> float:
        """Where the clock reads 1, whatever its parameters."""
        return float(np.exp(self.clock.centre))

    def block_priors(self, model: Model, lifetimes: Lifetimes) -> list[BlockPrior]:
        return [self._shrinkage(*own) for own in self._roots(model, lifetimes) if len(own[1])]

    def _shrinkage(self, name: str, root: Floats, mean: Numeric) -> BlockPrior:
        if (fixed := {**FIXED, **self.given}.get(name)) is not None:
            return BlockPrior(name, root, mean, max(fixed, _LEAST), np.inf)
        start = LEARNT.get(name, CURVE) / np.sqrt(len(root) if name in _FIRMNESS else 1)
        return BlockPrior(name, root, mean, start, max(len(root) * _FIRMNESS.get(name, 0), 1))

    def _roots(self, model: Model, lifetimes: Lifetimes) -> Iterator[tuple[str, Floats, Numeric]]:
        axes, straight = np.eye(model.size), self.shrunk.intensity.copy()
        for columns, _ in self.curves.values():
            straight[columns] = False
        yield "beta_", axes[model.beta][straight], 0.0
        for name, (columns, roughness) in self.curves.items():
            yield name, roughness[:, None] * axes[model.beta][columns], 0.0
        yield "theta_", axes[model.gamma][self.shrunk.shape], 0.0
        bends = axes[model.log_clock][1:]
        fresh = (bends[1:] - _PERSISTENCE * bends[:-1]) / np.sqrt(1 - _PERSISTENCE**2)
        yield "bend_", np.vstack([bends[0], fresh]), 0.0
        rates, p = axes[model.log_rates], model.n_phases
        yield "exit_", np.diff(rates[:p], axis=0), 0.0
        yield "transition_", rates[p:], usual_moves(self.clock, lifetimes, p)


def joint(block_priors: list[BlockPrior], prior_sds: Floats) -> Prior:
    pairs = list(zip(block_priors, prior_sds, strict=True))
    root = np.vstack([own.root / prior_sd for own, prior_sd in pairs])
    mean = np.concatenate([(own.mean + np.zeros(len(own.root))) / at for own, at in pairs])
    return Prior(root, mean, np.zeros(root.shape[1]))


def usual_moves(clock: Spline, lifetimes: Lifetimes, n_phases: int) -> Floats:
    """Log rates at which the moves are spread evenly among the deaths."""
    times, weights = lifetimes.event_times()
    shares = (np.arange(n_phases - 1) + 0.5) / max(n_phases - 1, 1)
    return (clock.centre - np.log(weighted_quantiles(times, weights, shares))) / clock.spread


def clock_for(lifetimes: Lifetimes) -> Spline:
    """Standardised over the deaths, with knots halfway between their quantiles and even spacing."""
    times, weights = lifetimes.event_times()
    logs, shares = np.log(times), np.linspace(0, 1, _KNOTS)
    centre = float(np.average(logs, weights=weights))
    if np.ptp(logs) < 1e-9:  # one time gives no scale
        return Spline(centre, 1.0, 4 * shares - 2)
    spread = float(np.sqrt(np.average((logs - centre) ** 2, weights=weights)))
    knots = (weighted_quantiles(logs, weights, shares) + logs.min() + np.ptp(logs) * shares) / 2
    knots[[0, -1]] = logs.min(), logs.max()
    return Spline(centre, spread, (knots - centre) / spread)
