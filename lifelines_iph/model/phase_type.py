"""A phase-type law in operational time z, safe at every z and with rates that are exactly 0."""

from __future__ import annotations

from functools import cached_property

import numpy as np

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
        self.reached: Flags = steps[:n, :n][chain.initial > 0].any(axis=0)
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
        flows[:, chain.sources, chain.targets] = chain.rates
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
        """Beyond this z the tail is plainly exponential, and z^(p - 1) would leave the floats."""
        return 10.0 ** min(15, 1 + 240 / self.n_phases) / self.decay

    def log_survival(
        self, z: Numeric, groups: Integers | None, before: Numeric = None, relative: bool = True
    ) -> Floats:
        """log S. Without ``relative``, a conditional value near 0 is only right absolutely."""
        horizon = by_group(self._horizon, groups)
        capped = z if np.max(z, initial=0) <= np.min(horizon) else np.minimum(z, horizon)
        if before is None:
            values = _evaluate(self._living, SURVIVAL, capped, groups)
        else:
            before = np.minimum(before, horizon)
            so_far = _evaluate(self._living, SURVIVAL, before, groups)
            values = _evaluate(self._living, SURVIVAL, before + capped, groups) - so_far
            cancelled = (so_far < -100) | (relative & (values > 1e-3 * so_far))
            cancelled = cancelled & (capped > 0)
            if cancelled.any():
                spans, starts, own = (
                    np.broadcast_to(0 if a is None else a, values.shape)[cancelled]
                    for a in (capped, before, groups)
                )
                kinds = np.full(spans.size, SURVIVAL, np.int8)
                values[cancelled] = Climbed(self._living, spans, kinds, own, before=starts).values
            values = np.where(capped == 0, 0.0, values)
        if capped is not z and not self.has_cure:
            values -= by_group(self.decay, groups) * (z - capped)
        return values

    def log_hazard(self, z: Numeric, groups: Integers | None) -> Floats:
        capped = np.minimum(z, by_group(self._horizon, groups))
        if not self.has_cure:
            return _evaluate(self._living, HAZARD, capped, groups)
        if not self.mortal.any():
            return np.full(np.broadcast(z, groups).shape, -np.inf)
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

    def solve(self, cumulative_hazard: Numeric, groups: Integers | None, before: Numeric) -> Floats:
        """The z at which -log S reaches a value, or inf where a cured fraction prevents that."""
        shape = np.broadcast(cumulative_hazard, groups, before).shape
        target = np.broadcast_to(cumulative_hazard, shape).ravel()
        groups, before = (
            a if a is None else np.broadcast_to(a, shape).ravel() for a in (groups, before)
        )
        horizon = np.broadcast_to(by_group(self._horizon, groups), target.shape)
        decay = by_group(self.decay, groups)
        excess = target + self.log_survival(horizon, groups, before)
        z = np.where(excess >= 0, np.inf if self.has_cure else horizon + excess / decay, target)
        todo = np.flatnonzero((target > 0) & (excess < 0))
        # Newton's method for log(-log S) in log z, kept inside a bracket.
        low = np.log(target[todo] / self.chain.rates.max(axis=0).sum()) - 1
        high = np.log(horizon[todo])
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
        groups = groups.flatten()
    flat = np.require(np.ravel(z), float, ["C", "W"])
    kinds = np.full(flat.size, kind, np.int8)
    return evaluate(chain, flat, kinds, groups).values.reshape(np.shape(z))
