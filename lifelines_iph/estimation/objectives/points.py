"""From the parameter vector to log S, log f or the log hazard at given times, and back.

This is the one place where the clock, the link and the engine meet. Every objective is a formula
in these values.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.engine import evaluation
from lifelines_iph.engine.evaluation import Kinds
from lifelines_iph.engine.ladder import SURVIVAL
from lifelines_iph.estimation.parameters import Covariates, Model


class Local(NamedTuple):
    """An objective near one point. ``curvature`` is Gauss-Newton's, and only there if asked for."""

    value: float
    gradient: Floats
    curvature: Any = None


class OutOfRangeError(ArithmeticError):
    """The parameters are so wild that floats cannot hold the result."""


class Points:
    """Positive times, each with its covariates and the kind of value wanted there."""

    def __init__(self, times: Floats, kinds: Kinds, covariates: Covariates) -> None:
        self.times, self.kinds, self.covariates = times, kinds, covariates
        self.log_times = np.log(times)
        #: 1 where the value is a rate per unit of time, and so includes the clock's own rate.
        self.is_rate = (kinds != SURVIVAL).astype(float)

    @cached_property
    def phase_patterns(self) -> tuple[Floats, Integers]:
        return self.covariates.phase_patterns()


class Placed:
    """Points placed in operational time."""

    def __init__(self, points: Points, model: Model, x: Floats) -> None:
        self.points, self.model = points, model
        clock, time, shape = model.clock, model.reference_time, points.covariates.shape
        parameters = model.clock_parameters(x)
        self.reference = clock._terms(time, math.log(time), **parameters)
        if model.widths.shape:
            parameters = model.clock_parameters(x, shape)
        self.terms = clock._terms(points.times, points.log_times, **parameters)
        log_link, self.by_beta = model.log_link(x, points.covariates.intensity)
        self.log_speed = log_link - self.reference.log_time
        self.log_z = self.terms.log_time + self.log_speed
        self.patterns: Floats | None = None
        self.groups: Integers | None = None
        if not model.proportional:
            self.patterns, self.groups = points.phase_patterns
        self.chain = model.chain(x, self.patterns)

    def z(self, ceiling: float | None = None) -> Floats:
        log_z = self.log_z if ceiling is None else np.minimum(self.log_z, ceiling)
        if not max(log_z.max(), -log_z.min()) + math.log1p(self.chain.rates.max()) < 650:
            raise OutOfRangeError
        return np.exp(log_z)


class Values(Placed):
    """The values at some points, with their derivatives by the parameter vector.

    A log z above ``ceiling`` is lowered to it, for points that only need to know that S is 0.
    """

    def __init__(
        self,
        points: Points,
        model: Model,
        x: Floats,
        tolerance: float,
        ceiling: float | None = None,
    ) -> None:
        super().__init__(points, model, x)
        derivatives = evaluation.RATES_AND_INITIAL if model.free_initial else evaluation.RATES
        self._engine = evaluation.evaluate(
            self.chain, self.z(ceiling), points.kinds, self.groups, derivatives, tolerance
        )
        # In place, since at a million rows a new array costs more than the sum that fills it.
        self.values = self.terms.log_rate + self.log_speed
        self.values *= points.is_rate
        self.values += self._engine.values

    def pull_back(self, weights: Floats) -> Floats:
        """The gradient of the weighted sum of the values, without forming the Jacobian."""
        model, terms = self.model, self.terms
        if not model.proportional:
            return weights @ self.jacobian()
        gradient = np.empty(model.size)
        on_time, on_rate = weights * self._engine.slopes, weights * self.points.is_rate
        on_speed = on_time + on_rate
        gradient[model.beta] = on_speed @ self.by_beta
        for i, name in enumerate(model.clock_start):
            time_by, rate_by = terms.log_time_by[i], terms.log_rate_by[i]
            total = on_time @ time_by + on_rate @ rate_by
            gradient[model.log_clock.start + i] = (
                total - on_speed.sum() * self.reference.log_time_by[i]
            )
            if model.widths.shape and name == "theta":
                by_theta = on_time * time_by + on_rate * rate_by
                gradient[model.gamma] = by_theta @ self.points.covariates.shape
        gradient[model.baseline] = self._engine.pull_back(weights)
        return gradient

    def jacobian(self) -> Floats:
        model, terms, is_rate = self.model, self.terms, self.points.is_rate
        result = np.empty((is_rate.size, model.size))
        slopes = self._engine.slopes
        by_speed: Numeric = slopes + is_rate
        result[:, model.beta] = by_speed[:, None] * self.by_beta
        for i, name in enumerate(model.clock_start):
            own = slopes * terms.log_time_by[i] + is_rate * terms.log_rate_by[i]
            result[:, model.log_clock.start + i] = own - by_speed * self.reference.log_time_by[i]
            if model.widths.shape and name == "theta":
                result[:, model.gamma] = own[:, None] * self.points.covariates.shape
        result[:, model.baseline] = self._engine.jacobian()
        if self.patterns is not None:
            jumps, columns = np.nonzero(model.acts_on)
            raw = result[:, model.log_rates][:, jumps] * self.patterns[:, columns][self.groups]
            result[:, model.effects] = (
                raw @ model.effect_basis if len(model.shared_effects) else raw
            )
        return result
