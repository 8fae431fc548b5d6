"""A phase-type law in operational time z, safe at every z and with rates that are exactly 0."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.engine.evaluation import Chain, Climbed, evaluate
from lifelines_iph.engine.ladder import HAZARD, SURVIVAL

# A notional way out of the phases that have none. It keeps T invertible.
_LEAK = 1e-250


class PhaseType:
    """A chain with one row of rates for each group of subjects, and the same zeros in all.

    Array arguments broadcast against each other, and ``groups`` is None where there is one row.
    ``before`` is an operational time already survived, from which ``z`` then counts.
    """

    def __init__(self, chain: Chain) -> None:
        self.n_phases = n = chain.initial.size
        present = (chain.rates > 0).any(axis=0)
        steps = np.eye(n + 1, dtype=bool)
        steps[chain.sources[present], chain.targets[present]] = True
        for _ in range(n.bit_length()):
            steps = steps @ steps
        self.reached: Flags = (chain.initial > 0) @ steps[:n, :n]
        self.mortal: Flags = steps[:n, n] & self.reached
        self.chain, self._leads_to = chain, steps[:n, :n]
        # The ladder has one scale for all phases. One that is never reached, or never left, would
        # set that scale and let the phases that matter underflow.
        self._living = _restricted(chain, self.reached)
        self.has_cure = bool((self.reached & ~self.mortal).any())

    @cached_property
    def sojourns(self) -> Floats:
        """(-T)^-1 for each group, by an elimination without subtraction, so stiffness is safe."""
        n, chain = self.n_phases, self.chain
        flows = np.zeros((len(chain.rates), n, n + 1))
        np.add.at(flows.T, (chain.targets, chain.sources), chain.rates.T)
        flows[:, :, n] += _LEAK
        inverse = np.tile(np.eye(n), (len(flows), 1, 1))
        for k in range(n):
            flows[:, k, k] = 0
            total = flows[:, k].sum(axis=1, keepdims=True)
            flows[:, k] /= total
            inverse[:, k] /= total
            inflow = flows[:, :, k, None].copy()
            flows[:, :, k] = 0
            flows += inflow * flows[:, None, k]
            inverse += inflow * inverse[:, None, k]
        return inverse

    @cached_property
    def _leaving(self) -> Floats:
        """By group and phase, the rate at which lives leave that phase and all it can return from.

        Within such a set the leading eigenvalue is simple, and so well conditioned.
        """
        together = self._leads_to & self._leads_to.T
        rates = np.empty((len(self.chain.rates), self.n_phases))
        for members in np.unique(together, axis=0) if together.sum() > len(together) else together:
            block = self.sojourns[:, members][:, :, members]
            roots = block[:, 0] if block.shape[1] == 1 else np.linalg.eigvals(block).real
            rates[:, members] = 1 / roots.max(axis=1, keepdims=True)
        return np.where(rates < 1e10 * _LEAK, 0.0, rates)

    @cached_property
    def decay(self) -> Floats:
        """For each group, the slowest rate at which lives that are not stuck for good move on."""
        rates = self._leaving[:, self.reached]
        slowest = np.where(rates > 0, rates, np.inf).min(axis=1)
        return np.where(slowest < np.inf, slowest, 1.0)

    def decay_up_to_each_phase(self) -> Floats:
        """The rate at which each phase empties in the end, for the first group."""
        upstream = self._leads_to & self.reached[:, None]
        return np.where(upstream, self._leaving[0, :, None], np.inf).min(axis=0)

    @cached_property
    def _horizon(self) -> Floats:
        """The z up to which the ladder is safe.

        With k + 1 phases of much the same slow rate, their shares span z^k / k!, whose square
        must fit in a float. Up to a dozen such phases, that leaves room for log S = -1e14.
        """
        slow = self._leaving[:, self.reached] < 2 * self.decay[:, None]
        k = np.maximum(slow.sum(axis=1) - 1, 1)
        return np.exp(np.minimum((345 + gammaln(k + 1)) / k, 35)) / self.decay

    @cached_property
    def _approach(self) -> tuple[Floats, Floats]:
        """(k, w) such that the hazard at e beyond the horizon is decay - k / (w + e).

        That is how it nears its limit where slow rates are equal. Otherwise it has arrived.
        """
        horizon, groups = self._horizon, np.arange(self.decay.size)
        if (horizon * self.decay > 1e14).all():
            return np.zeros_like(horizon), horizon
        log_hazards = _evaluate(self._living, HAZARD, [horizon / 2, horizon], groups)
        earlier, gap = self.decay - np.exp(log_hazards)
        nearing = (gap > 1e-13 * self.decay) & (earlier > 1.5 * gap)
        width = horizon / 2 * np.divide(earlier, earlier - gap, np.ones_like(gap), where=nearing)
        return np.where(nearing, gap * width, 0.0), width

    def log_survival(
        self, z: Numeric, groups: Integers | None, before: Numeric = None, relative: bool = True
    ) -> Floats:
        """log S. Without ``relative``, a conditional value near 0 is only right absolutely."""
        horizon = by_group(self._horizon, groups)
        room = horizon if before is None else horizon - before
        inside = np.max(z, initial=0) <= np.min(room, initial=np.inf)
        capped = z if inside else np.minimum(z, np.maximum(room, 0))
        if before is None:
            values = _evaluate(self._living, SURVIVAL, capped, groups)
        else:
            values = self._conditional(capped, groups, np.minimum(before, horizon), relative)
        if inside or self.has_cure:
            return values
        power, width = (by_group(a, groups) for a in self._approach)
        stretch = np.fmin((z - capped) / (width + np.maximum(-room, 0)), 1e300)
        return values - by_group(self.decay, groups) * (z - capped) + power * np.log1p(stretch)

    def _conditional(
        self, z: Numeric, groups: Integers | None, before: Numeric, relative: bool
    ) -> Floats:
        """A difference of two values of log S, or the ladder where that would cancel."""
        so_far = _evaluate(self._living, SURVIVAL, before, groups)
        values = np.where(
            z == 0, 0.0, _evaluate(self._living, SURVIVAL, before + z, groups) - so_far
        )
        cancelled = ((so_far < -100) | (relative & (values > 1e-3 * so_far))) & (z > 0)
        if cancelled.any():
            spans, starts, own = (
                np.broadcast_to(0 if a is None else a, values.shape)[cancelled]
                for a in (z, before, groups)
            )
            kinds = np.full(spans.size, SURVIVAL, np.int8)
            values[cancelled] = Climbed(self._living, spans, kinds, own, before=starts).values
        return values

    def log_hazard(self, z: Numeric, groups: Integers | None) -> Floats:
        capped = np.minimum(z, by_group(self._horizon, groups))
        if not self.has_cure:
            values = _evaluate(self._living, HAZARD, capped, groups)
            if not self._approach[0].any():
                return values
            power, width, decay = (by_group(a, groups) for a in (*self._approach, self.decay))
            return np.where(z > capped, np.log(decay - power / (width + (z - capped))), values)
        if not self.mortal.any():
            return np.full(np.shape(capped), -np.inf)
        mortal = _restricted(self.chain, self.mortal)
        log_density = sum(_evaluate(mortal, kind, capped, groups) for kind in (SURVIVAL, HAZARD))
        log_density += np.log(self.chain.initial[self.mortal].sum())
        beyond = by_group(self.decay, groups) * (z - capped)
        return log_density - beyond - self.log_survival(z, groups)

    def shares(self, z: Floats) -> Floats:
        """How the living of the first group are spread over the phases, a row for each z."""
        z = np.minimum(z, self._horizon[0])
        result = np.zeros((z.size, self.n_phases))
        kinds = np.full(z.size, SURVIVAL, np.int8)
        result[:, self.reached] = Climbed(self._living, z, kinds, shares=True).shares
        return result

    def within(self, kept: Flags) -> PhaseType:
        """The law of the time until the kept phases are left, given a start among them."""
        chain = _restricted(self.chain, kept)
        return PhaseType(chain._replace(targets=np.minimum(chain.targets, kept.sum())))

    def solve(self, cumulative_hazard: Numeric, groups: Integers | None, before: Numeric) -> Floats:
        """The z at which -log S reaches a value, or inf where a cured fraction prevents that."""
        arguments: tuple[Numeric, ...] = cumulative_hazard, groups, before
        shape = np.broadcast(*arguments).shape
        target = np.broadcast_to(cumulative_hazard, shape).ravel()
        groups, before = (
            a if a is None else np.broadcast_to(a, shape).ravel() for a in (groups, before)
        )
        horizon = np.broadcast_to(by_group(self._horizon, groups), target.shape)
        decay = by_group(self.decay, groups)
        excess = target + self.log_survival(horizon, groups, before)
        # The cured fraction itself is never reached, whichever way it was rounded.
        never = (excess >= -1e-13 * target) if self.has_cure else (target == np.inf)
        z = np.where(np.isnan(excess), np.nan, np.where(never & (target > 0), np.inf, target))
        todo = np.flatnonzero((z > 0) & (z < np.inf))
        # Newton's method for log(-log S) in log z, kept inside a bracket.
        low = np.log(target[todo] / self.chain.rates.max(axis=0).sum()) - 1
        high = np.log((horizon + 2 * np.maximum(excess, 0) / decay)[todo])
        at = np.minimum(np.log(target / decay)[todo], high)
        moved = high - low
        for _ in range(200):
            if not todo.size:
                break
            own, start = (a if a is None else a[todo] for a in (groups, before))
            z[todo] = trial = np.exp(at)
            reached = -self.log_survival(trial, own, start)
            log_hazard = self.log_hazard(trial if start is None else start + trial, own)
            error = np.log(reached / target[todo])
            low, high = np.where(error > 0, low, at), np.where(error > 0, at, high)
            newton = at - error * reached / np.exp(at + log_hazard)
            safe = (newton > low) & (newton < high) & (np.abs(newton - at) < 0.9 * moved)
            following = np.where(safe, newton, (low + high) / 2)
            moved = np.abs(following - at)
            keep = ~((np.abs(error) < 1e-13) | (moved < 1e-14 * (1 + np.abs(at))))
            todo, at, low, high, moved = (a[keep] for a in (todo, following, low, high, moved))
        return z.reshape(shape)


def by_group(values: Floats, groups: Integers | None) -> Numeric:
    return values[0] if groups is None else values[groups]


def _restricted(chain: Chain, kept: Flags) -> Chain:
    """The chain given a start in the kept phases. A jump to any other phase is a loss."""
    n = int(kept.sum())
    renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, n + 1), n)
    jumps = kept[chain.sources]
    return Chain(
        chain.initial[kept] / chain.initial[kept].sum(),
        renumbered[chain.sources[jumps]],
        renumbered[chain.targets[jumps]],
        np.ascontiguousarray(chain.rates[:, jumps]),
    )


def _evaluate(chain: Chain, kind: int, z: Numeric, groups: Integers | None) -> Floats:
    if groups is not None:
        z, groups = np.broadcast_arrays(z, groups)
        z, groups = z.copy(), groups.flatten()
    flat = np.require(np.ravel(z), float, ["C", "W"])
    kinds = np.full(flat.size, kind, np.int8)
    return evaluate(chain, flat, kinds, groups).values.reshape(np.shape(z))
