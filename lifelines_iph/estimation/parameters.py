"""The vector that the optimisers move, and the model that it stands for.

Covariates are standardised, and operational time is 1 at the reference time and the mean
covariates, so no entry depends on the user's units. The methods that an objective calls also take
several vectors at once, as the rows of a matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.engine.evaluation import Chain
from lifelines_iph.estimation.blocks import (
    Block,
    ByDesign,
    Coefficients,
    LogClock,
    Logits,
    LogRates,
    PhaseEffects,
)
from lifelines_iph.estimation.rows import distinct_rows
from lifelines_iph.model.clocks import Clock, ClockTerms
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.links import Link, log_link
from lifelines_iph.model.phase_type import PhaseType
from lifelines_iph.model.structures import STRUCTURES

#: The log that stands for a rate or a probability of exactly 0.
LOG_ZERO = -200.0


class Covariates(NamedTuple):
    """Standardised design matrices: for the intensity, for θ, for the exits and for the moves."""

    intensity: Floats
    shape: Floats
    exits: Floats
    moves: Floats

    def take(self, rows: Numeric) -> Covariates:
        if isinstance(rows, slice):  # views, since the parts of large data are kept
            return Covariates(*(matrix[rows] for matrix in self))
        return Covariates(*(np.asfortranarray(matrix[rows]) for matrix in self))

    def stacked(self, other: Covariates) -> Covariates:
        return Covariates(*(np.vstack(pair) for pair in zip(self, other, strict=True)))

    def phase_patterns(self) -> tuple[Floats, Integers]:
        """The distinct rows of the per-phase covariates, and which of them each row has."""
        by_phase = np.hstack([self.exits, self.moves])
        first, groups = distinct_rows(by_phase)
        return by_phase[first], groups


@dataclass(frozen=True, eq=False)
class Model:
    """Everything about a model but the values of its parameters."""

    clock: Clock
    clock_start: dict[str, float]
    reference_time: float
    link: Link
    structure: str
    n_phases: int
    #: The number of columns in each matrix of the covariates.
    widths: ByDesign[int]
    #: The mean of each intensity covariate over its spread. Only a link other than exp needs it.
    link_offsets: Floats
    #: Rows of coefficients, for the exit and then the move covariates, whose effect on all the
    #: rates together β could have had as well.
    shared_effects: Floats

    # The vector's blocks, in order.
    beta = Coefficients("beta_", "intensity")
    log_clock = LogClock()
    gamma = Coefficients("theta_", "shape")
    log_rates = LogRates()
    logits = Logits()
    effects = PhaseEffects()

    @property
    def blocks(self) -> list[Block]:
        return [block for block in vars(Model).values() if isinstance(block, Block)]

    @cached_property
    def places(self) -> dict[str, slice]:
        spans = pairwise(accumulate((block.size(self) for block in self.blocks), initial=0))
        return {block.name: slice(*span) for block, span in zip(self.blocks, spans, strict=True)}

    @cached_property
    def size(self) -> int:
        return max(place.stop for place in self.places.values())

    @cached_property
    def sources(self) -> Integers:
        return STRUCTURES[self.structure].jumps(self.n_phases)[0]

    @cached_property
    def targets(self) -> Integers:
        return STRUCTURES[self.structure].jumps(self.n_phases)[1]

    @cached_property
    def leaves(self) -> Flags:
        """Which jumps (across) leave which phase (down)."""
        return self.sources == np.arange(self.n_phases)[:, None]

    @cached_property
    def regression(self) -> slice:
        """β, the clock and γ."""
        return slice(0, self.gamma.stop)

    @cached_property
    def baseline(self) -> slice:
        """The log rates and the logits."""
        return slice(self.log_rates.start, self.logits.stop)

    @cached_property
    def free_initial(self) -> bool:
        return STRUCTURES[self.structure].free_initial and self.n_phases > 1

    @cached_property
    def proportional(self) -> bool:
        return self.effects.start == self.size

    @cached_property
    def acts_on(self) -> Flags:
        """Which per-phase covariates (across) act on which jumps (down)."""
        on_exits = np.repeat([True, False], [self.widths.exits, self.widths.moves])
        return (self.targets == self.n_phases)[:, None] == on_exits

    @cached_property
    def effect_basis(self) -> Floats:
        """From the vector's effects to the coefficients of ``acts_on``, row by row.

        It is orthonormal, and leaves out the shared effects, so that β carries their mean.
        """
        if not self.acts_on.any():
            return np.zeros((0, 0))
        if not len(self.shared_effects):
            return np.eye(self.acts_on.sum())
        # Gram-Schmidt has one answer, where an SVD's may differ between machines, and saved
        # vectors must keep their meaning.
        basis = orth(self.shared_effects[:, np.nonzero(self.acts_on)[1]].T)
        n_shared = basis.shape[1]
        for axis in np.eye(len(basis)):
            rest = axis - basis @ (axis @ basis)
            if rest @ rest > 1e-6:
                basis = np.column_stack([basis, rest / np.sqrt(rest @ rest)])
        return basis[:, n_shared:]

    def neutral(self) -> Floats:
        """No effect of any covariate, and the clock's own starting values."""
        x = np.zeros(self.size)
        x[self.log_clock] = np.log(list(self.clock_start.values()))
        return x

    def without_effects(self) -> Model:
        widths = self.widths._replace(exits=0, moves=0)
        return replace(self, widths=widths, shared_effects=np.zeros((0, 0)))

    def without_covariates(self) -> Model:
        bare = replace(self, widths=ByDesign(0, 0, 0, 0), link_offsets=np.zeros(0), link="exp")
        return bare.without_effects()

    def phase_coefficients(self, x: Floats) -> Floats:
        """Shaped like ``acts_on``."""
        coefficients = np.zeros((*x.shape[:-1], *self.acts_on.shape))
        coefficients[..., self.acts_on] = x[..., self.effects] @ self.effect_basis.T
        return coefficients

    def initial(self, x: Floats) -> Floats:
        if not self.free_initial:
            first = np.zeros((*x.shape[:-1], self.n_phases))
            first[..., 0] = 1
            return first
        logits = x[..., self.logits]
        weights = np.exp(_with_zeros(logits) - logits.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def chain(self, x: Floats, patterns: Floats | None = None) -> Chain:
        """With a row of rates for each pattern of per-phase covariates, or one for their mean."""
        log_rates = _with_zeros(x[..., None, self.log_rates])
        if patterns is not None:
            log_rates = log_rates + patterns @ self.phase_coefficients(x).swapaxes(-1, -2)
        return Chain(self.initial(x), self.sources, self.targets, np.exp(log_rates))

    def total_rates(self, x: Floats) -> Floats:
        """The rate at which each phase is left."""
        rates = np.exp(x[..., self.log_rates])
        return np.where(self.leaves, rates[..., None, :], 0.0).sum(axis=-1)

    def clock_parameters(self, x: Floats, shape: Floats | None = None) -> dict[str, Numeric]:
        """For each row of the covariates on θ, or at their mean. Several vectors give columns."""
        values = np.exp(x[..., self.log_clock])
        each = values if x.ndim == 1 else values.T[..., None]
        parameters = dict(zip(self.clock_start, each, strict=True))
        if shape is not None and self.widths.shape:
            parameters["theta"] = parameters["theta"] * np.exp(x[..., self.gamma] @ shape.T)
        return parameters

    @property
    def mean_subject(self) -> Covariates:
        return Covariates(*(np.zeros((1, width)) for width in self.widths))

    def log_link(self, x: Floats, intensity: Floats) -> tuple[Numeric, Floats]:
        """log m against the mean subject's, and its derivatives by β."""
        if not self.widths.intensity:
            return np.zeros((*x.shape[:-1], 1)) if x.ndim > 1 else 0.0, intensity
        if isinstance(self.link, str):
            return x[..., self.beta] @ intensity.T, intensity
        uncentred = np.vstack([intensity + self.link_offsets, self.link_offsets])
        values, slopes = log_link(self.link, x[..., self.beta] @ uncentred.T)
        by_beta = slopes[..., None] * uncentred
        return values[..., :-1] - values[..., -1:], by_beta[..., :-1, :] - by_beta[..., -1:, :]

    def reference_terms(self, parameters: dict[str, Numeric]) -> ClockTerms:
        time = np.array([self.reference_time])
        return self.clock._terms(time, np.log(time), **parameters)

    def log_reference(self, x: Floats) -> float:
        """log G at the reference time, for the mean subject."""
        return float(self.clock._log_time(self.reference_time, **self.clock_parameters(x)))

    def distributions(self, x: Floats, covariates: Covariates) -> ConditionalDistributions:
        """The laws of some subjects."""
        patterns, groups = (None, None) if self.proportional else covariates.phase_patterns()
        offset = np.full(len(covariates.intensity), -self.log_reference(x))
        return ConditionalDistributions(
            PhaseType(self.chain(x, patterns)),
            self.clock,
            self.clock_parameters(x, covariates.shape),
            offset + self.log_link(x, covariates.intensity)[0],
            groups,
        )

    def embed(self, other: Model, x: Floats) -> Floats:
        """The law of ``other``'s vector, in this model with as many phases or more."""
        result = np.zeros(self.size)
        result[self.regression] = x[other.regression]
        p, extra = other.n_phases, self.n_phases - other.n_phases
        # A phase that must be passed through is made instant; any other is never reached.
        shift = extra if STRUCTURES[self.structure].only_last_exits else 0
        flows = np.full((self.n_phases, self.n_phases + 1), LOG_ZERO)
        targets = np.where(other.targets == p, self.n_phases, other.targets + shift)
        flows[other.sources + shift, targets] = x[other.log_rates]
        flows[range(shift), range(1, shift + 1)] = max(x[other.log_rates].max(), 0) + 40
        flows[p + shift :, -1] = x[other.log_rates].max()
        result[self.log_rates] = flows[self.sources, self.targets]
        if self.free_initial:
            result[self.logits] = LOG_ZERO
            result[self.logits][: p if other.free_initial else 1] = (
                x[other.logits] if other.free_initial else 0.0
            )
        return result


def _with_zeros(logs: Floats) -> Floats:
    """Even e^LOG_ZERO would matter, given survival to an age that almost no one reaches."""
    return np.where(logs > LOG_ZERO, logs, -np.inf)
