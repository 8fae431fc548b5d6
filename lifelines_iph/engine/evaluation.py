"""The engine's face: a chain and some points in, log probabilities and derivatives out."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine import ladder, table

Kinds = NDArray[np.int8]

#: Tolerances of the table. They give errors near 1e-13 and 1e-6 in a log probability.
EXACT, ROUGH = 2e-11, 3e-4

#: What is differentiated by, in the order of the derivatives:
#: nothing; the log rates; those and the logits of the initial vector; or, for the E-step, each
#: log rate with the diagonal of T held, each log initial probability and each diagonal entry.
VALUES, RATES, RATES_AND_INITIAL, STATISTICS = range(4)

_WORK_AT_ONCE = 2_000_000
_NO_SLOPES, _NO_SHARES = np.empty(0), np.empty((0, 0))


class Chain(NamedTuple):
    """A Markov chain as a list of its jumps.

    With p phases, target p is death, and target p + 1 a loss that the density does not count.
    ``rates`` has a row for each group of points, and a column for each jump.
    """

    initial: Floats
    sources: Integers
    targets: Integers
    rates: Floats


class Evaluation(Protocol):
    """Values at some points, and their derivatives."""

    values: Floats
    #: By log z. Only for RATES and RATES_AND_INITIAL.
    slopes: Floats

    def jacobian(self) -> Floats:
        """A row of derivatives for each point."""

    def pull_back(self, weights: Floats) -> Floats:
        """The derivatives of the weighted sum of the values."""


def evaluate(
    chain: Chain,
    z: Floats,
    kinds: Kinds,
    groups: Integers | None = None,
    derivatives: int = VALUES,
    tolerance: float = EXACT,
) -> Evaluation:
    """log S, log f or the log hazard at the operational times ``z``, by the cheaper path."""
    if z.size < len(chain.rates) * (24 if tolerance == ROUGH else 100):
        return Climbed(chain, z, kinds, groups, derivatives)
    if groups is None:
        return Tabulated(chain, z, kinds, derivatives, tolerance)
    return _TabulatedByGroup(chain, z, kinds, groups, derivatives, tolerance)


def _start(chain: Chain, derivatives: int) -> Floats:
    """The state at time 0."""
    initial, jumps = chain.initial, chain.sources.size
    phases = initial.size
    extra = (0, jumps, jumps + phases, jumps + 2 * phases)[derivatives]
    start = np.zeros((phases + 1, 1 + extra))
    start[:phases, 0] = initial
    if derivatives >= RATES_AND_INITIAL:
        seeds = np.diag(initial)
        if derivatives == RATES_AND_INITIAL:
            seeds -= np.outer(initial, initial)
        start[:phases, 1 + jumps : 1 + jumps + phases] = seeds
    return start


class Climbed:
    """Points taken one by one up the ladder.

    Beyond what :func:`evaluate` offers, a point may be of the kind ENDED, and may be conditional
    on having survived ``before``; its ``z`` then counts from there. With ``shares``, the
    attribute of that name says how the living are spread over the phases.
    """

    def __init__(
        self,
        chain: Chain,
        z: Floats,
        kinds: Kinds,
        groups: Integers | None = None,
        derivatives: int = VALUES,
        before: Floats | float = 0.0,
        shares: bool = False,
    ) -> None:
        start = _start(chain, derivatives)
        groups = np.zeros(z.size, np.intp) if groups is None else groups
        spans = np.empty((z.size, 2))
        spans[:, 0], spans[:, 1] = before, z
        valid = np.flatnonzero(((spans >= 0) & (spans < np.inf)).all(axis=1))
        order = valid[np.argsort(groups[valid], kind="stable")]
        out = np.empty((order.size, start.shape[1]))
        living = np.empty((order.size, chain.initial.size)) if shares else _NO_SHARES
        # A kernel cannot be interrupted, so each call gets a fraction of a second's work.
        at_once = max(_WORK_AT_ONCE // (chain.initial.size * start.size), 50)
        for first in range(0, order.size, at_once):
            part = slice(first, first + at_once)
            ladder.climb(
                start,
                chain.sources,
                chain.targets,
                chain.rates,
                derivatives == STATISTICS,
                groups[order[part]],
                spans[order[part]],
                kinds[order[part]],
                out[part],
                living[part],
            )
        results = np.full((z.size, start.shape[1]), np.nan)
        results[order] = out
        self.values, self._jacobian = results[:, 0], results[:, 1:]
        # Stretching z is the same as raising every rate. The direct formula, with T in it, would
        # cancel to noise on a stiff chain.
        rate_sum = self._jacobian[:, : chain.sources.size].sum(axis=1)
        self.slopes = rate_sum - ((kinds == ladder.DENSITY) | (kinds == ladder.HAZARD))
        if shares:
            self.shares = np.full((z.size, chain.initial.size), np.nan)
            self.shares[order] = living

    def jacobian(self) -> Floats:
        return self._jacobian

    def pull_back(self, weights: Floats) -> Floats:
        return weights @ self._jacobian


class Tabulated:
    """Points of one group, read off a table. Any that it cannot resolve go up the ladder."""

    def __init__(
        self, chain: Chain, z: Floats, kinds: Kinds, derivatives: int, tolerance: float
    ) -> None:
        self._z, self._kinds = z, kinds
        self._octaves, self._nodes, coefficients = table.tabulate(
            _start(chain, derivatives),
            chain.sources,
            chain.targets,
            chain.rates[0],
            derivatives == STATISTICS,
            z,
            tolerance,
        )
        self.values = np.empty(z.size)
        self.slopes = np.empty(z.size) if derivatives else _NO_SLOPES
        self._rest: tuple[Integers, Climbed] | None = None
        if table.interpolate(self._octaves, coefficients, z, kinds, self.values, self.slopes):
            rows = np.flatnonzero(np.isnan(self.values))
            rest = Climbed(chain, z[rows], kinds[rows], None, derivatives)
            self._rest = rows, rest
            self.values[rows] = rest.values
            if derivatives:
                self.slopes[rows] = rest.slopes

    def jacobian(self) -> Floats:
        result = table.jacobian(self._octaves, self._nodes, self._z, self._kinds)
        if self._rest:
            result[self._rest[0]] = self._rest[1].jacobian()
        return result

    def pull_back(self, weights: Floats) -> Floats:
        result = table.pull_back(self._octaves, self._nodes, self._z, self._kinds, weights)
        if self._rest:
            result += self._rest[1].pull_back(weights[self._rest[0]])
        return result


class _TabulatedByGroup:
    """Points of a few large groups, with a table for each."""

    def __init__(
        self,
        chain: Chain,
        z: Floats,
        kinds: Kinds,
        groups: Integers,
        derivatives: int,
        tolerance: float,
    ) -> None:
        self.values, self.slopes = np.empty(z.size), np.empty(z.size)
        self._jacobian = np.empty((z.size, _start(chain, derivatives).shape[1] - 1))
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        for group, rows in enumerate(members):
            own = chain._replace(rates=chain.rates[group : group + 1])
            part = evaluate(own, z[rows], kinds[rows], None, derivatives, tolerance)
            self.values[rows] = part.values
            if derivatives:
                self.slopes[rows], self._jacobian[rows] = part.slopes, part.jacobian()

    def jacobian(self) -> Floats:
        return self._jacobian

    def pull_back(self, weights: Floats) -> Floats:
        return weights @ self._jacobian
