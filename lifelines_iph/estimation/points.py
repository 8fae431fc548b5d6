"""From the parameter vector to log S, log f or the log hazard at given times, and back.

This is the one place where the clock, the link and the engine meet. Every objective is a formula
in these values. With several vectors, as the rows of ``x``, every result gains a leading axis.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.engine import elementary, evaluation
from lifelines_iph.engine.evaluation import Evaluation, Kinds
from lifelines_iph.engine.ladder import SURVIVAL
from lifelines_iph.estimation.parameters import LOG_ZERO, Covariates, Model
from lifelines_iph.model.clocks import ClockTerms

#: At this log z even the least rate above 0 has emptied its phase, so S is at its limit.
CEILING = 50 - LOG_ZERO
#: At this one S is 1.
FLOOR = -600.0
_LOG_LARGEST = 650


class TaylorExpansion(NamedTuple):
    """An objective near one point. ``curvature`` is Gauss-Newton's, and only there if asked for."""

    value: Numeric
    gradient: Floats
    curvature: Any = None


def dot(left: Floats, right: Floats) -> Numeric:
    """Along the last axes."""
    if right.ndim == 1 or left.ndim == 1:
        return left @ right if right.ndim == 1 else right @ left
    return (left[..., None, :] @ right[..., None])[..., 0, 0]


def weighted_rows(weights: Floats, matrix: Floats) -> Floats:
    """The weighted sum of the rows of one matrix, or of one for each vector."""
    return weights @ matrix if matrix.ndim == 2 else (weights[..., None, :] @ matrix)[..., 0, :]


class Points:
    """Positive times, each with its covariates and the kind of value wanted there."""

    def __init__(
        self,
        times: Floats,
        kinds: Kinds,
        covariates: Covariates,
        past: CovariateChanges | None = None,
    ) -> None:
        self.times, self.kinds, self.covariates, self.past = times, kinds, covariates, past

    @cached_property
    def is_rate(self) -> Floats:
        """1 where the value is a rate per unit of time, and so includes the clock's own rate."""
        return (self.kinds != SURVIVAL).astype(float)

    @cached_property
    def phase_patterns(self) -> tuple[Floats, Integers]:
        return self.covariates.phase_patterns()

    @cached_property
    def log_times(self) -> Floats:
        return np.log(self.times)


class CovariateChanges(NamedTuple):
    """What earlier covariates add to the operational time of some points.

    At each change, the time so far under the old covariates replaces that under the new ones.
    """

    changes: Points
    #: Sparse, with a row for each point: 1 or -1 at the changes that it adds or takes away.
    signs: Any


class ClockValues:
    """The clock and the link at some points, as if their covariates had always held."""

    def __init__(self, points: Points, model: Model, x: Floats) -> None:
        self._model, self._shape = model, points.covariates.shape
        parameters = model.clock_parameters(x)
        self._reference = model.reference_terms(parameters)
        if model.widths.shape:
            parameters = model.clock_parameters(x, self._shape)
        self.terms = model.clock._terms(points.times, points.log_times, **parameters)
        log_link, self._by_beta = model.log_link(x, points.covariates.intensity)
        self.log_speed = log_link - self._reference.log_time
        self.log_z = self.terms.log_time + self.log_speed

    def forget(self, points: Flags) -> None:
        """Put zeros for the clock's terms at points that do not need them, where they overflow."""
        time, rate, time_by, rate_by = self.terms
        self.terms = ClockTerms(
            *(np.where(points, 0.0, own) for own in (time, rate)),
            *(tuple(np.where(points, 0.0, own) for own in by) for by in (time_by, rate_by)),
        )

    def pull_back(self, on_time: Floats, on_rate: Floats) -> Floats:
        """The gradient of a weighted sum of log z and log z', by β, the clock and γ."""
        model, terms = self._model, self.terms
        gradient = np.empty((*on_time.shape[:-1], model.regression.stop))
        # Apart, because ``on_rate`` is mostly the same for all the vectors.
        gradient[..., model.beta] = weighted_rows(on_time, self._by_beta)
        gradient[..., model.beta] += weighted_rows(on_rate, self._by_beta)
        total = np.einsum("...i->...", on_time) + on_rate.sum(axis=-1)
        for i, name in enumerate(model.clock_start):
            time_by, rate_by = terms.log_time_by[i], terms.log_rate_by[i]
            own = dot(on_time, time_by) + dot(on_rate, rate_by)
            reference = self._reference.log_time_by[i][..., 0]
            gradient[..., model.log_clock.start + i] = own - total * reference
            if model.widths.shape and name == "theta":
                gradient[..., model.gamma] = (on_time * time_by + on_rate * rate_by) @ self._shape
        return gradient

    def jacobian(self, on_time: Floats, on_rate: Numeric, out: Floats) -> Floats:
        """The same for each point by itself (across), written to the first rows of ``out``."""
        model, terms, on_speed = self._model, self.terms, on_time + on_rate
        np.multiply(on_speed[..., None, :], self._by_beta.swapaxes(-1, -2), out[..., model.beta, :])
        for i, name in enumerate(model.clock_start):
            own = on_time * terms.log_time_by[i] + on_rate * terms.log_rate_by[i]
            out[..., model.log_clock.start + i, :] = own - on_speed * self._reference.log_time_by[i]
            if model.widths.shape and name == "theta":
                np.multiply(own[..., None, :], self._shape.T, out[..., model.gamma, :])
        return out


class OperationalTimes:
    """Points placed in operational time, and kept between ``FLOOR`` and ``ceiling``."""

    def __init__(self, points: Points, model: Model, x: Floats, ceiling: Numeric = CEILING) -> None:
        self.points, self.model = points, model
        self.timed = ClockValues(points, model, x)
        self.log_z = self.timed.log_z
        #: The derivative of log z by that of the point's own term, if it is not 1 throughout.
        self._own_share: Floats | None = None
        highest, fits = self.log_z.max(axis=-1), np.True_
        if not (self.log_z.min() >= FLOOR and (highest <= ceiling).all()):
            inside = (self.log_z >= FLOOR) & (self.log_z <= np.expand_dims(ceiling, -1))
            self.timed.forget(~inside & (points.kinds == SURVIVAL))
            fits = ~((self.log_z < FLOOR) & (points.is_rate > 0)).any(axis=-1)
            self.log_z = self.log_z.clip(FLOOR, np.expand_dims(ceiling, -1))
            self._own_share, highest = inside * 1.0, np.minimum(highest, ceiling)
        if points.past is not None:
            self._changes = ClockValues(points.past.changes, model, x)
            self._at_changes, own = np.exp(self._changes.log_z), np.exp(self.log_z)
            total = own + _times_sparse(self._at_changes, points.past.signs)
            self._own_share = own / total * (1 if self._own_share is None else self._own_share)
            self.log_z = np.log(total)
            highest = self.log_z.max(axis=-1)
            fits = fits & (self._changes.log_z.max(axis=-1) < ceiling)
        self.patterns: Floats | None = None
        self.groups: Integers | None = None
        if not model.proportional:
            self.patterns, self.groups = points.phase_patterns
        self.chain = model.chain(x, self.patterns)
        fastest = np.log1p(self.chain.rates.max(axis=(-2, -1)))
        #: Whether the parameters are so wild that floats cannot hold the result. It is then NaN.
        self.wild = ~(fits & (np.maximum(highest, 0) + fastest < _LOG_LARGEST))
        self._any_wild = bool(self.wild.any())

    def evaluate(self, derivatives: int, tolerance: float) -> Evaluation:
        """The engine's values at the points."""
        chain, z = self.chain, elementary.exp(self.log_z)
        if self._any_wild:  # any tame numbers will do
            z[self.wild] = chain.rates[self.wild] = 1.0
        return evaluation.evaluate(chain, z, self.points.kinds, self.groups, derivatives, tolerance)

    def with_rates(self, values: Floats) -> Floats:
        """The engine's values, with its rates now per unit of real time."""
        # In place, since a new array costs more than the sum that fills it.
        result = np.add(self.timed.terms.log_rate, self.timed.log_speed, np.empty(values.shape))
        result *= self.points.is_rate
        result += values
        if self._any_wild:
            result[self.wild] = np.nan
        return result


class LogProbabilities(OperationalTimes):
    """The values at some points, with their derivatives by the parameter vector."""

    def __init__(
        self, points: Points, model: Model, x: Floats, tolerance: float, ceiling: Numeric = None
    ) -> None:
        super().__init__(points, model, x, CEILING if ceiling is None else ceiling)
        derivatives = evaluation.RATES_AND_INITIAL if model.free_initial else evaluation.RATES
        self._engine = self.evaluate(derivatives, tolerance)
        self.values = self.with_rates(self._engine.values)

    def pull_back(self, weights: Floats) -> Floats:
        """The gradient of the weighted sum of the values, without forming the Jacobian."""
        model, past, on_time = self.model, self.points.past, weights * self._engine.slopes
        gradient, on_rate = (
            np.empty((*on_time.shape[:-1], model.size)),
            weights * self.points.is_rate,
        )
        gradient[..., model.regression] = self.timed.pull_back(self._own(on_time), on_rate)
        if past is not None:
            on_changes = _times_sparse(on_time * np.exp(-self.log_z), past.signs.T)
            on_changes *= self._at_changes
            gradient[..., model.regression] += self._changes.pull_back(on_changes, 0 * on_changes)
        gradient[..., model.baseline] = self._engine.pull_back(weights)
        if not model.proportional:
            by_rate = self._engine.jacobian()[..., : model.sources.size].swapaxes(-1, -2)
            raw = by_rate @ (weights[..., None, :] * self._phase_columns()).swapaxes(-1, -2)
            gradient[..., model.effects] = raw[..., model.acts_on] @ model.effect_basis
        return gradient

    def jacobian(self) -> Floats:
        """A row for each point. It is stored by column, which is how it is filled."""
        model, past, slopes = self.model, self.points.past, self._engine.slopes
        result = np.empty((*slopes.shape[:-1], model.size, slopes.shape[-1]))
        self.timed.jacobian(self._own(slopes), self.points.is_rate, result)
        if past is not None:
            shape = *slopes.shape[:-1], model.regression.stop, past.changes.times.size
            by_change = self._changes.jacobian(self._at_changes, 0.0, np.empty(shape))
            added = _times_sparse(by_change, past.signs)
            result[..., model.regression, :] += (slopes * np.exp(-self.log_z))[..., None, :] * added
        result[..., model.baseline, :] = self._engine.jacobian().swapaxes(-1, -2)
        if not model.proportional:
            jumps, columns = np.nonzero(model.acts_on)
            raw = result[..., model.log_rates.start + jumps, :] * self._phase_columns()[columns]
            result[..., model.effects, :] = (
                model.effect_basis.T @ raw if len(model.shared_effects) else raw
            )
        return result.swapaxes(-1, -2)

    def _own(self, on_time: Floats) -> Floats:
        return on_time if self._own_share is None else on_time * self._own_share

    def _phase_columns(self) -> Floats:
        return np.vstack([self.points.covariates.exits.T, self.points.covariates.moves.T])


def _times_sparse(array: Floats, matrix: Any) -> Floats:
    """``array @ matrix.T``, for any number of leading axes."""
    return (matrix @ array.reshape(-1, array.shape[-1]).T).T.reshape(*array.shape[:-1], -1)
