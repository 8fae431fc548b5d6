"""The laws of many subjects at once: a phase-type law, read on each subject's own clock."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, legendre

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.model.clocks import LOG_FURTHEST, Clock
from lifelines_iph.model.phase_type import PhaseType, by_group

# Lobatto's rule. Its nodes include a panel's ends, so nothing steep can hide there.
_NODES = np.concatenate([[-1], legendre.Legendre.basis(10).deriv().roots().real, [1]])
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, 10))
_PLACES, _WEIGHTS = (_NODES[:, None, None] + 1) / 2, _TO_LEGENDRE[0, :, None, None]
_SUBJECTS_AT_ONCE = 1000
_WORTH_A_CURVE = 200  # subjects


@dataclass(frozen=True)
class ConditionalDistributions:
    """One law for each subject. Subjects run along the last axis of every array.

    A subject's operational time is ``exp(log_speed) * G(y; parameters)``. Times count from
    ``origin``. If ``survived``, the chain has run since time 0 and the subject is known to be
    alive at the origin; otherwise the chain starts there.
    """

    phase_type: PhaseType
    clock: Clock
    parameters: dict[str, Numeric]
    log_speed: Floats
    groups: Integers | None = None
    origin: Numeric = None
    survived: bool = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Curves that ``SurvivalRegressor`` saved in format 2 have ``phase_type`` as ``law``."""
        vars(self).update({key.replace("law", "phase_type"): state[key] for key in state})

    def __len__(self) -> int:
        return self.log_speed.size

    def __getitem__(self, subjects: Any) -> ConditionalDistributions:
        def own(values: Numeric) -> Numeric:
            return values[subjects] if np.ndim(values) else values

        return replace(
            self,
            parameters={name: own(value) for name, value in self.parameters.items()},
            log_speed=self.log_speed[subjects],
            groups=own(self.groups),
            origin=own(self.origin),
        )

    def after(self, origin: Numeric) -> ConditionalDistributions:
        """The remaining lives of those who have reached ``origin``."""
        return replace(self, origin=origin if np.any(origin) else None)

    @ignore_fp_errors
    def log_survival(self, times: Numeric, relative: bool = True) -> Floats:
        return self.phase_type.log_survival(
            self.elapsed(times), self.groups, self._before(), relative
        )

    @ignore_fp_errors
    def log_hazard(self, times: Numeric) -> Floats:
        result = self._log_hazard(times)
        for end, approach in ((0, self._earliest), (np.inf, self._latest)):
            undefined = np.isnan(result) & (times == end)
            if undefined.any():  # 0 times inf: see where the hazard is heading
                near, nearer = self._log_hazard(approach())
                steady = np.abs(nearer - near) < 1e-6
                limit = np.select([steady, nearer > near], [nearer, np.inf], -np.inf)
                result = np.where(undefined, limit, result)
        return result

    @ignore_fp_errors
    def quantile(self, cumulative_hazard: Numeric) -> Floats:
        """The time at which the cumulative hazard reaches a value."""
        return self._time_at(self.phase_type.solve(cumulative_hazard, self.groups, self._before()))

    @ignore_fp_errors
    def moment(self, order: float = 1, limit: Numeric = np.inf) -> Floats:
        """E[min(Y, limit)^order], which is inf where it does not exist."""
        if self.phase_type.has_cure and np.all(limit == np.inf):
            return np.full(len(self), np.inf)
        if self.groups is not None and len(self) >= _WORTH_A_CURVE * len(
            self.phase_type.chain.rates
        ):
            return self._moment_by_group(order, limit)
        result = self._moment_by_interpolation(order, limit)
        if result is None:
            result, limit = np.empty(len(self)), np.broadcast_to(limit, len(self))
            for first in range(0, len(self), _SUBJECTS_AT_ONCE):
                part = slice(first, first + _SUBJECTS_AT_ONCE)
                result[part] = self[part]._moment(order, limit[part])
        return result

    @ignore_fp_errors
    def expected_times(self) -> Floats:
        """The expected time in each phase, for one subject whose chain starts at the origin."""
        law = self.phase_type
        # A phase is occupied for as long as the slowest of the phases that lead to it.
        decay = law.decay_up_to_each_phase()
        finite = law.reached & _exists(self.tail_exponent() * decay / law.decay, 1)
        expected = np.where(law.reached, np.inf, 0.0)
        if finite.any():
            distributions = replace(self, phase_type=law.within(finite))
            log_times, _, terms = distributions._integrate(1, np.inf)
            shares = distributions.phase_type.shares(
                distributions._elapsed_at_log(log_times)[terms > 0]
            )
            expected[finite] = law.chain.initial[finite].sum() * terms[terms > 0] @ shares
        return expected

    @ignore_fp_errors
    def elapsed(self, times: Numeric) -> Floats:
        """The operational time that passes between the origin and ``times``."""
        if self.origin is None:
            z = self._log_time(times)
            return np.exp(z, out=z)
        start, end = self._log_time(self.origin), self._log_time(self.origin + times)
        z = np.exp(end + np.log(-np.expm1(start - end)))
        short = (times > 0) & self._is_short(times, end - start)
        if short.any():
            z = np.where(short, np.exp(self._log_mean_rate(times) + np.log(times)), z)
        return np.where(times == 0, 0.0, z)

    def log_rate(self, y: Numeric) -> Floats:
        """The log of the rate at which operational time passes, at a time that counts from 0."""
        return self.clock.log_rate(y, **self.parameters) + self.log_speed

    def tail_exponent(self) -> Floats:
        """The a for which the mortal lives' survival falls like y^-a; inf for a lighter tail."""
        with np.errstate(all="ignore"):
            index = self.clock._tail_index(**self.parameters)
            log_rate = np.log(by_group(self.phase_type.decay, self.groups)) + self.log_speed
            return np.exp(np.log(index) + log_rate)

    def _moment(self, order: float, limit: Floats) -> Floats:
        exists = (limit < np.inf) | (
            _exists(self.tail_exponent(), order) & (not self.phase_type.has_cure)
        )
        _, _, terms = self._integrate(order, np.where(exists & (limit > 0), limit, 1.0))
        result = order * terms.sum(axis=0)
        return np.select([np.isnan(limit), limit == 0, exists], [np.nan, 0.0, result], np.inf)

    def _integrate(self, order: float, limit: Numeric) -> tuple[Floats, Floats, Floats]:
        """Nodes, log weights and terms for the integral of y^order S(y) over log y.

        Each subject's roughest panels are halved until all are smooth.
        """
        edges = self._edges(order, np.log(limit))
        low, widths = edges[:-1], np.diff(edges, axis=0)
        # Before the first edge all are alive.
        log_weight = np.full_like(edges[:1], -np.log(order))
        early = np.exp(self._log_integrand(order, edges[:1]) + log_weight)
        parts: list[tuple[Floats, ...]] = [(edges[:1], log_weight, early)]
        total = early[0]
        for halvings_left in range(25, -1, -1):
            nodes, log_weights = low + _PLACES * widths, np.log(_WEIGHTS * widths)
            terms = np.exp(self._log_integrand(order, nodes) + log_weights)
            # Where the integrand is smooth, the error is about the square of this roughness.
            roughness = np.abs(np.tensordot(_TO_LEGENDRE[-2:] / _TO_LEGENDRE[0], terms, 1)).sum(0)
            rough = roughness > 1e-7 * (total + terms.sum(axis=(0, 1)))
            count = min(rough.sum(axis=0).max(), halvings_left)
            worst = np.argsort(-roughness, axis=0)[:count]
            np.put_along_axis(log_weights, worst[None], -np.inf, axis=1)
            np.put_along_axis(terms, worst[None], 0.0, axis=1)
            parts.append(tuple(a.reshape(-1, len(self)) for a in (nodes, log_weights, terms)))
            if not count:
                break
            total = total + terms.sum(axis=(0, 1))
            low, half = np.take_along_axis(low, worst, 0), np.take_along_axis(widths, worst, 0) / 2
            low, widths = np.vstack([low, low + half]), np.vstack([half, half])
        nodes, log_weights, terms = (np.concatenate(part) for part in zip(*parts, strict=True))
        return nodes, log_weights, terms

    def _edges(self, order: float, log_limit: Numeric) -> Floats:
        """Panels in log time. They are spaced by operational time, to suit any clock."""
        law = self.phase_type
        first = np.log(1e-3 / max(law.chain.rates.max(axis=0).sum(), law.decay.max()))
        last = np.log((200 + 3 * law.n_phases) / law.decay.min())
        width = min(1, 3 / np.sqrt(law.n_phases))
        log_z = np.append(
            first - np.array([30, 20, 12, 7, 4, 2]), np.arange(first, last + width, width)
        )
        edges = np.log(self._time_at(np.exp(log_z)[:, None]))
        edges = np.maximum.accumulate(np.clip(edges, -2 * LOG_FURTHEST, LOG_FURTHEST))
        if (self._log_integrand(order, edges[-1]) > order * edges[0] - 50).any():
            # A heavy tail may matter for long after time itself has overflowed.
            edges = np.vstack([edges, edges[-1] + 4.0 ** np.arange(21)[:, None]])
        edges = np.minimum(edges, log_limit)
        return edges[: 2 + np.argmax((edges[1:] == edges[-1]).all(axis=1))]

    def _log_integrand(self, order: float, log_times: Floats) -> Floats:
        z = self._elapsed_at_log(log_times)
        return order * log_times + self.phase_type.log_survival(
            z, self.groups, self._before(), False
        )

    def _elapsed_at_log(self, log_times: Floats) -> Floats:
        z = self.elapsed(np.exp(log_times))
        lost = (log_times > LOG_FURTHEST) | (z == np.inf)
        if not lost.any():
            return z
        far = np.exp(self.clock._far_log_time(log_times, **self.parameters) + self.log_speed)
        if self.origin is not None:
            far -= np.exp(self._log_time(self.origin))
        return np.where(lost & (far >= 0), far, z)

    def _moment_by_group(self, order: float, limit: Numeric) -> Floats:
        result, chain = np.empty(len(self)), self.phase_type.chain
        for group, rates in enumerate(chain.rates):
            rows = self.groups == group
            own = replace(
                self[rows], phase_type=PhaseType(chain._replace(rates=rates[None])), groups=None
            )
            result[rows] = own.moment(order, limit[rows] if np.ndim(limit) else limit)
        return result

    def _moment_by_interpolation(self, order: float, limit: Numeric) -> Floats | None:
        """For many subjects who differ in speed alone, the log moment is a smooth curve in that."""
        others: tuple[Numeric, ...] = (self.groups, self.origin, limit, *self.parameters.values())
        if len(self) < _WORTH_A_CURVE or any(np.ndim(value) for value in others):
            return None
        domain = self.log_speed.min() - 1e-3, self.log_speed.max() + 1e-3

        def log_moment(log_speed: Floats) -> Floats:
            return np.log(replace(self, log_speed=log_speed).moment(order, limit))

        for degree in (8, 32, 128):
            curve = Chebyshev.interpolate(log_moment, degree, domain)
            if np.abs(curve.coef[-3:]).max() < 1e-11:
                return np.exp(curve.trim(1e-12)(self.log_speed))
        return None

    def _log_hazard(self, times: Numeric) -> Floats:
        z, before = self.elapsed(times), self._before()
        log_hazard = self.phase_type.log_hazard(z if before is None else before + z, self.groups)
        return log_hazard + self.log_rate(times if self.origin is None else self.origin + times)

    def _earliest(self) -> Floats:
        fastest = self.phase_type.chain.rates.max(initial=self.phase_type.decay.max())
        times = self._time_at(np.array([[1e-12], [1e-14]]) / fastest)
        return np.maximum(times, [[1e-280], [1e-300]])

    def _latest(self) -> Floats:
        return np.array([[1e100], [1e150]])

    def _log_time(self, y: Numeric) -> Floats:
        return self.clock._log_time(y, **self.parameters) + self.log_speed

    def _before(self) -> Floats | None:
        if self.origin is None or not self.survived:
            return None
        return np.exp(self._log_time(self.origin))

    def _time_at(self, elapsed: Floats) -> Floats:
        """The inverse of :meth:`elapsed`."""
        log_z = np.log(elapsed)
        if self.origin is None:
            return self.clock._from_log_time(log_z - self.log_speed, **self.parameters)
        start = self._log_time(self.origin)
        total = np.logaddexp(start, log_z) - self.log_speed
        long = self.clock._from_log_time(total, **self.parameters) - self.origin
        short = self._is_short(long, np.exp(log_z - start))
        return np.where(short, np.exp(log_z - self._log_mean_rate(np.maximum(long, 0))), long)

    def _is_short(self, times: Numeric, growth: Floats) -> Flags:
        """Whether G grows so little after the origin that a difference of it would cancel."""
        return (times < 1e-3 * self.origin) & (growth < 5e-3)

    def _log_mean_rate(self, times: Numeric) -> Floats:
        """Over a short time after the origin, by Gauss's rule of two points."""
        early, late = (self.log_rate(self.origin + times * (0.5 + s / 12**0.5)) for s in (-1, 1))
        return np.logaddexp(early, late) - np.log(2)


def _exists(tail_exponent: Floats, order: float) -> Flags:
    """Whether a moment is finite. At the threshold it is not, whichever way that was rounded."""
    return tail_exponent > order * (1 + 1e-10)
