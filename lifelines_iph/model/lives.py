"""The laws of many subjects at once: a phase-type law, read on each subject's own clock."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.polynomial import Chebyshev

from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.model.clocks import Clock
from lifelines_iph.model.phase_type import PhaseType, by_group

Function = TypeVar("Function", bound=Callable[..., Any])

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_FURTHEST = 1e150  # integrals over time stop here, and a power tail is added in closed form
_SUBJECTS_AT_ONCE = 1000


def quietly(function: Function) -> Function:
    """Infinities and the log of 0 are ordinary in these formulas, and not worth a warning."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return cast(Function, wraps(function)(wrapper))


@dataclass(frozen=True)
class Lives:
    """One law for each subject. Subjects run along the last axis of every array.

    A subject's operational time is ``exp(log_speed) * G(y; parameters)``. Times count from
    ``origin``. If ``survived``, the chain has run since time 0 and the subject is known to be
    alive at the origin; otherwise the chain starts there.
    """

    law: PhaseType
    clock: Clock
    parameters: dict[str, Numeric]
    log_speed: Floats
    groups: Integers | None = None
    origin: Numeric = None
    survived: bool = True

    def __len__(self) -> int:
        return self.log_speed.size

    def __getitem__(self, subjects: Any) -> Lives:
        def own(values: Numeric) -> Numeric:
            return values[subjects] if np.ndim(values) else values

        return replace(
            self,
            parameters={name: own(value) for name, value in self.parameters.items()},
            log_speed=self.log_speed[subjects],
            groups=own(self.groups),
            origin=own(self.origin),
        )

    def after(self, origin: Numeric) -> Lives:
        """The remaining lives of those who have reached ``origin``."""
        return replace(self, origin=origin if np.any(origin) else None)

    @quietly
    def log_survival(self, times: Numeric, relative: bool = True) -> Floats:
        return self.law.log_survival(self.elapsed(times), self.groups, self._before(), relative)

    @quietly
    def log_hazard(self, times: Numeric) -> Floats:
        z, before = self.elapsed(times), self._before()
        log_hazard = self.law.log_hazard(z if before is None else before + z, self.groups)
        at = times if self.origin is None else self.origin + times
        result = log_hazard + self._log_rate(at)
        undefined = np.isnan(result) & ~np.isnan(times)
        if undefined.any():  # 0 times inf, at time 0 or at infinity: approach the limit
            inside = np.clip(times, 1e-300, 1e300)
            limit = np.where(times == 0, self._limit_at_zero(), -np.inf)
            result = np.where(undefined & (inside != times), limit, result)
        return result

    @quietly
    def quantile(self, cumulative_hazard: Numeric) -> Floats:
        """The time at which the cumulative hazard reaches a value."""
        return self._time_at(self.law.solve(cumulative_hazard, self.groups, self._before()))

    @quietly
    def moment(self, order: float = 1, limit: Numeric = np.inf) -> Floats:
        """E[min(Y, limit)^order], which is inf where it does not exist."""
        result = self._moment_by_interpolation(order, limit)
        if result is None:
            result, limit = np.empty(len(self)), np.broadcast_to(limit, len(self))
            for first in range(0, len(self), _SUBJECTS_AT_ONCE):
                part = slice(first, first + _SUBJECTS_AT_ONCE)
                result[part] = self[part]._moment(order, limit[part])
        return result

    @quietly
    def elapsed(self, times: Numeric) -> Floats:
        """The operational time that passes between the origin and ``times``."""
        if self.origin is None:
            z = self._log_time(times)
            return np.exp(z, out=z)
        start, end = self._log_time(self.origin), self._log_time(self.origin + times)
        short = np.exp(self._log_rate(self.origin + times / 2) + np.log(times))
        long = np.exp(end + np.log(-np.expm1(start - end)))
        return np.where(times == 0, 0.0, np.where(times < 1e-6 * self.origin, short, long))

    @quietly
    def quadrature(self, limit: Numeric) -> tuple[Floats, Floats, Floats]:
        """Times and log weights for integrals over a life, and the time at which they stop.

        Panels are spaced by operational time, so they follow the law on any clock. They stop at
        ``limit``, or where all who can die have died.
        """
        law = self.law
        first = 1e-4 / max(law.chain.rates.max(axis=0).sum(), law.decay.max())
        last = 4000 / law.decay.min()
        width = min(0.5, 2 / np.sqrt(law.n_phases))
        early = np.log(first) - np.array([14, 11, 8, 6, 4, 2, 1])
        log_edges = np.append(early, np.arange(np.log(first), np.log(last) + width, width))
        edges = np.minimum(self._time_at(np.exp(log_edges)[:, None]), np.minimum(limit, _FURTHEST))
        edges = np.maximum.accumulate(np.maximum(edges, 1e-300))
        edges = edges[: 1 + np.argmax((edges == edges[-1]).all(axis=1))]
        places, weights = (_ABSCISSAE[:, None, None] + 1) / 2, _WEIGHTS[:, None, None] / 2
        widths = np.log(edges[1:] / edges[:-1])
        times = edges[:-1] * np.exp(places * widths)
        log_weights = np.log(weights * widths) + np.log(times)
        # The first panel starts at 0, so it is even in time where the rest are even in log time.
        times = np.concatenate([places * edges[0], times], axis=1)
        log_weights = np.concatenate([np.log(weights * edges[0]), log_weights], axis=1)
        return times.reshape(-1, len(self)), log_weights.reshape(-1, len(self)), edges[-1]

    def tail_exponent(self) -> Floats:
        """The a for which the mortal lives' survival falls like y^-a; inf for a lighter tail."""
        with np.errstate(all="ignore"):
            index = self.clock._tail_index(**self.parameters)
            log_rate = np.log(by_group(self.law.decay, self.groups)) + self.log_speed
            return np.exp(np.log(index) + log_rate)

    def _moment(self, order: float, limit: Floats) -> Floats:
        times, log_weights, end = self.quadrature(limit)
        terms = log_weights + (order - 1) * np.log(times) + self.log_survival(times, False)
        result = order * np.exp(terms).sum(axis=0)
        log_last = self.log_survival(end, False)
        if self.law.has_cure:
            return result + np.exp(log_last) * np.maximum(limit**order - end**order, 0)
        exponent = self.tail_exponent()
        tail = np.exp(log_last + order * np.log(end)) * order / (exponent - order)
        tail = np.where(exponent > order * (1 + 1e-10), tail, np.inf)
        # A light tail that is still heavy this far out has a moment beyond any practical number.
        tail[(end == _FURTHEST) & (exponent == np.inf) & (log_last > -order * 380)] = np.inf
        return np.where(limit == 0, 0.0, result + np.where(limit == np.inf, tail, 0.0))

    def _moment_by_interpolation(self, order: float, limit: Numeric) -> Floats | None:
        """For many subjects who differ in speed alone, the log moment is a smooth curve in that."""
        others = (self.groups, self.origin, limit, *self.parameters.values())
        if len(self) < 200 or any(np.ndim(value) for value in others):
            return None
        domain = self.log_speed.min() - 1e-3, self.log_speed.max() + 1e-3

        def log_moment(log_speed: Floats) -> Floats:
            return np.log(replace(self, log_speed=log_speed).moment(order, limit))

        for degree in (8, 32, 128):
            curve = Chebyshev.interpolate(log_moment, degree, domain)
            if np.abs(curve.coef[-3:]).max() < 1e-11:
                return np.exp(curve.trim(1e-12)(self.log_speed))
        return None

    def _limit_at_zero(self) -> Floats:
        """The log hazard at time 0 where it starts as a power of time: -inf, finite or inf."""
        near, nearer = self._time_at(np.array([[1e-12], [1e-14]]) / self.law.chain.rates.max())
        first, second = (
            self.law.log_hazard(self.elapsed(y), self.groups) + self._log_rate(y)
            for y in (near, nearer)
        )
        return np.select([second > first + 1e-6, second > first - 1e-6], [np.inf, second], -np.inf)

    def _log_time(self, y: Numeric) -> Floats:
        return self.clock._log_time(y, **self.parameters) + self.log_speed

    def _log_rate(self, y: Numeric) -> Floats:
        return self.clock.log_rate(y, **self.parameters) + self.log_speed

    def _before(self) -> Floats | None:
        if self.origin is None or not self.survived:
            return None
        return np.exp(self._log_time(self.origin))

    def _time_at(self, elapsed: Floats) -> Floats:
        """The inverse of :meth:`elapsed`."""
        log_z = np.log(elapsed)
        if self.origin is None:
            return self.clock._from_log_time(log_z - self.log_speed, **self.parameters)
        total = np.logaddexp(self._log_time(self.origin), log_z) - self.log_speed
        long = self.clock._from_log_time(total, **self.parameters) - self.origin
        short = np.exp(log_z - self._log_rate(self.origin + np.maximum(long, 0) / 2))
        return np.where(long < 1e-6 * self.origin, short, long)
