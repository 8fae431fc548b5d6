"""From the parameter vector to log S, log f or the log hazard at given times, and back.

This is the one place where the clock, the link and the engine meet. Every objective is a formula
in these values.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.engine import evaluation
from lifelines_iph.engine.evaluation import Kinds
from lifelines_iph.engine.ladder import SURVIVAL
from lifelines_iph.estimation.parameters import LOG_ZERO, Covariates, Model
from lifelines_iph.model.clocks import Clock, ClockTerms, Reader

#: At this log z even the least rate above 0 has emptied its phase, so S is at its limit.
CEILING = 50 - LOG_ZERO
#: At this one S is 1.
FLOOR = -600.0
_LOG_LARGEST = 650


class Local(NamedTuple):
    """An objective near one point. ``curvature`` is Gauss-Newton's, and only there if asked for."""

    value: float
    gradient: Floats
    curvature: Any = None


class OutOfRangeError(ArithmeticError):
    """The parameters are so wild that floats cannot hold the result."""


class Points:
    """Positive times, each with its covariates and the kind of value wanted there."""

    def __init__(
        self, times: Floats, kinds: Kinds, covariates: Covariates, past: Past | None = None
    ) -> None:
        self.times, self.kinds, self.covariates, self.past = times, kinds, covariates, past
        self.log_times = np.log(times)
        #: 1 where the value is a rate per unit of time, and so includes the clock's own rate.
        self.is_rate = (kinds != SURVIVAL).astype(float)
        self._readers: dict[type, tuple[Clock, Reader]] = {}

    @cached_property
    def phase_patterns(self) -> tuple[Floats, Integers]:
        return self.covariates.phase_patterns()

    def reader(self, clock: Clock) -> Reader:
        known = self._readers.get(type(clock))
        if known is None or known[0] is not clock:
            known = self._readers[type(clock)] = clock, clock._reader(self.times, self.log_times)
        return known[1]


class Past(NamedTuple):
    """What earlier covariates add to the operational time of some points.

    At each change, the time so far under the old covariates replaces that under the new ones.
    """

    changes: Points
    #: Sparse, with a row for each point: 1 or -1 at the changes that it adds or takes away.
    signs: Any


class Timed:
    """The clock and the link at some points, as if their covariates had always held."""

    def __init__(self, points: Points, model: Model, x: Floats) -> None:
        self._model, self._shape = model, points.covariates.shape
        parameters = model.clock_parameters(x)
        self._reference = model.reference_reader(**parameters)
        if model.widths.shape:
            parameters = model.clock_parameters(x, self._shape)
        self.terms = points.reader(model.clock)(**parameters)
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
        gradient, on_speed = np.empty(model.regression.stop), on_time + on_rate
        gradient[model.beta], total = on_speed @ self._by_beta, on_speed.sum()
        for i, name in enumerate(model.clock_start):
            time_by, rate_by = terms.log_time_by[i], terms.log_rate_by[i]
            gradient[model.log_clock.start + i] = (
                on_time @ time_by + on_rate @ rate_by - total * self._reference.log_time_by[i]
            )
            if model.widths.shape and name == "theta":
                gradient[model.gamma] = (on_time * time_by + on_rate * rate_by) @ self._shape
        return gradient

    def jacobian(self, on_time: Floats, on_rate: Numeric, out: Floats) -> Floats:
        """The same for each point by itself, written to the first columns of ``out``."""
        model, terms, on_speed = self._model, self.terms, on_time + on_rate
        out[:, model.beta] = on_speed[:, None] * self._by_beta
        for i, name in enumerate(model.clock_start):
            own = on_time * terms.log_time_by[i] + on_rate * terms.log_rate_by[i]
            out[:, model.log_clock.start + i] = own - on_speed * self._reference.log_time_by[i]
            if model.widths.shape and name == "theta":
                out[:, model.gamma] = own[:, None] * self._shape
        return out


class Placed:
    """Points placed in operational time, and kept between ``FLOOR`` and ``ceiling``."""

    def __init__(self, points: Points, model: Model, x: Floats, ceiling: float = CEILING) -> None:
        self.points, self.model = points, model
        self.timed = Timed(points, model, x)
        self.log_z = self.timed.log_z
        #: The derivative of log z by that of the point's own term, if it is not 1 throughout.
        self._own_share: Floats | None = None
        self._lowest, self._highest = self.log_z.min(), self.log_z.max()
        if self._lowest < FLOOR or self._highest > ceiling:
            inside = (self.log_z >= FLOOR) & (self.log_z <= ceiling)
            self.timed.forget(~inside & (points.kinds == SURVIVAL))
            self.log_z, self._own_share = self.log_z.clip(FLOOR, ceiling), inside * 1.0
            self._highest = min(self._highest, ceiling)
        if points.past is not None:
            self._changes = Timed(points.past.changes, model, x)
            self._at_changes, own = np.exp(self._changes.log_z), np.exp(self.log_z)
            total = own + points.past.signs @ self._at_changes
            self._own_share = own / total * (1 if self._own_share is None else self._own_share)
            self.log_z = np.log(total)
            self._highest = self.log_z.max() if self._changes.log_z.max() < ceiling else math.inf
        self.patterns: Floats | None = None
        self.groups: Integers | None = None
        if not model.proportional:
            self.patterns, self.groups = points.phase_patterns
        self.chain = model.chain(x, self.patterns)

    def z(self) -> Floats:
        if not max(self._highest, 0) + math.log1p(self.chain.rates.max()) < _LOG_LARGEST:
            raise OutOfRangeError
        if self._lowest < FLOOR and self.points.is_rate[self.log_z <= FLOOR].any():
            raise OutOfRangeError
        return np.exp(self.log_z)

    def with_rates(self, values: Floats) -> Floats:
        """The engine's values, with its rates now per unit of real time."""
        # In place, since at a million rows a new array costs more than the sum that fills it.
        result = self.timed.terms.log_rate + self.timed.log_speed
        result *= self.points.is_rate
        result += values
        return result


class Values(Placed):
    """The values at some points, with their derivatives by the parameter vector."""

    def __init__(
        self,
        points: Points,
        model: Model,
        x: Floats,
        tolerance: float,
        ceiling: float | None = None,
    ) -> None:
        super().__init__(points, model, x, CEILING if ceiling is None else ceiling)
        derivatives = evaluation.RATES_AND_INITIAL if model.free_initial else evaluation.RATES
        self._engine = evaluation.evaluate(
            self.chain, self.z(), points.kinds, self.groups, derivatives, tolerance
        )
        self.values = self.with_rates(self._engine.values)

    def pull_back(self, weights: Floats) -> Floats:
        """The gradient of the weighted sum of the values, without forming the Jacobian."""
        model, past = self.model, self.points.past
        if not model.proportional:
            return weights @ self.jacobian()
        gradient, on_time = np.empty(model.size), weights * self._engine.slopes
        on_rate = weights * self.points.is_rate
        gradient[model.regression] = self.timed.pull_back(self._own(on_time), on_rate)
        if past is not None:
            on_changes = past.signs.T @ (on_time * np.exp(-self.log_z)) * self._at_changes
            gradient[model.regression] += self._changes.pull_back(on_changes, 0 * on_changes)
        gradient[model.baseline] = self._engine.pull_back(weights)
        return gradient

    def jacobian(self) -> Floats:
        model, past, slopes = self.model, self.points.past, self._engine.slopes
        result = np.empty((slopes.size, model.size))
        self.timed.jacobian(self._own(slopes), self.points.is_rate, result)
        if past is not None:
            by_change = np.empty((self._at_changes.size, model.regression.stop))
            added = past.signs @ self._changes.jacobian(self._at_changes, 0.0, by_change)
            result[:, model.regression] += (slopes * np.exp(-self.log_z))[:, None] * added
        result[:, model.baseline] = self._engine.jacobian()
        if self.patterns is not None:
            jumps, columns = np.nonzero(model.acts_on)
            raw = result[:, model.log_rates][:, jumps] * self.patterns[:, columns][self.groups]
            result[:, model.effects] = (
                raw @ model.effect_basis if len(model.shared_effects) else raw
            )
        return result

    def _own(self, on_time: Floats) -> Floats:
        return on_time if self._own_share is None else on_time * self._own_share
