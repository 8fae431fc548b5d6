"""The engine's face: a chain and some points in, log probabilities and derivatives out."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine import channels, ladder, table
from lifelines_iph.engine.ladder import RATES as RATES
from lifelines_iph.engine.ladder import RATES_AND_INITIAL as RATES_AND_INITIAL
from lifelines_iph.engine.ladder import STATISTICS as STATISTICS
from lifelines_iph.engine.ladder import VALUES as VALUES

Kinds = NDArray[np.int8]

#: Tolerances of the table. They give errors near 1e-13 and 1e-6 in a log probability.
EXACT, ROUGH = 2e-11, 3e-4

#: The series is cut where its terms fall below this share of the tolerance.
_SERIES_SHARE = 5e-7
_WORK_AT_ONCE = 20_000_000


class Chain(NamedTuple):
    """A Markov chain as a list of its jumps.

    With p phases, target p is death, and target p + 1 a loss that the density does not count.
    ``rates`` has a row for each group of points, and a column for each jump.

    Several chains with the same jumps can be evaluated at once. Then ``initial``, ``rates``, the
    operational times and all the results have a leading axis, with an entry for each chain.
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
    if groups is None:
        return Tabulated(chain, z, kinds, derivatives, tolerance)
    if kinds.size < chain.rates.shape[-2] * (100 if tolerance == ROUGH else 200):
        return Climbed(chain, z, kinds, groups, derivatives, tolerance=tolerance)
    return _TabulatedByGroup(chain, z, kinds, groups, derivatives, tolerance)


def _n_derivatives(chain: Chain, derivatives: int) -> int:
    jumps, phases = chain.sources.size, chain.initial.shape[-1]
    return (0, jumps, jumps + phases, jumps + 2 * phases)[derivatives]


def _starts(chain: Chain, derivatives: int) -> Floats:
    """Each chain's state at time 0."""
    jumps, phases = chain.sources.size, chain.initial.shape[-1]
    initial = chain.initial.reshape(-1, phases)
    width = channels.padded(1 + _n_derivatives(chain, derivatives))
    starts = np.zeros((len(initial), phases + 1, width))
    starts[:, :phases, 0] = initial
    if derivatives >= RATES_AND_INITIAL:
        seeds = np.eye(phases) - initial[:, None] * (derivatives == RATES_AND_INITIAL)
        starts[:, :phases, 1 + jumps : 1 + jumps + phases] = initial[:, :, None] * seeds
    return starts


def _workspaces(starts: Floats, jumps: int) -> Iterator[tuple[int, tuple[Floats, ...]]]:
    """Ever more room for a kernel: a number of rungs; and moves, readers, rungs, scales, states."""
    state = starts.shape[1:]
    phases, width = state[0] - 1, state[1]
    for attempt in count():
        height, small = (128 if phases < 20 else 32) << attempt, jumps + 3 * phases
        space = channels.empty(small + (4 + height * phases) * (phases + 1), width)
        moves, readers = (
            space[: jumps + phases],
            space[jumps + phases : small].reshape(-1, 2, width),
        )
        states = space[small:].reshape(-1, *state)
        rungs = states[4:].reshape(height, phases, *state)
        yield height, (moves, readers, rungs, np.empty(height), states[:4])


def _plain(array: NDArray) -> NDArray:
    """Contiguous and writeable, since a kernel would be compiled anew for any other array."""
    return array if array.flags.carray else array.copy()


class _Explicit:
    """An evaluation that holds its Jacobian."""

    _jacobian: Floats

    def jacobian(self) -> Floats:
        return self._jacobian

    def pull_back(self, weights: Floats) -> Floats:
        return (weights[..., None, :] @ self._jacobian)[..., 0, :]


class Climbed(_Explicit):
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
        tolerance: float = EXACT,
    ) -> None:
        starts, jumps = _starts(chain, derivatives), chain.sources.size
        n_chains, phases, width = len(starts), starts.shape[1] - 1, starts.shape[2]
        n_groups = chain.rates.shape[-2]
        rates = _plain(chain.rates.reshape(n_chains * n_groups, jumps))
        spans = np.empty((*z.shape, 2))
        spans[..., 0], spans[..., 1] = before, z
        spans = spans.reshape(-1, 2)
        invalid = ~((spans >= 0) & (spans < np.inf))
        invalid = invalid[:, 0] | invalid[:, 1]
        spans[invalid] = 0
        groups = np.zeros(kinds.size, np.intp) if groups is None else groups
        labels = (n_groups * np.arange(n_chains)[:, None] + groups).ravel()
        # A ladder serves a run of points of one group, so it pays to sort where groups are shared.
        order = np.argsort(labels, kind="stable") if 1 < n_groups < kinds.size / 2 else slice(None)
        labels, spans, own_kinds = labels[order], spans[order], np.tile(kinds, n_chains)[order]
        out, living = channels.empty(z.size, width), np.empty((z.size, phases * shares))
        given = starts, chain.sources, chain.targets, rates, derivatives, tolerance * _SERIES_SHARE
        rooms, results = _workspaces(starts, jumps), channels.empty(3, width)
        _, room = next(rooms)
        # A kernel cannot be interrupted, so each call gets a fraction of a second's work.
        at_once = max(_WORK_AT_ONCE // (phases * (phases + 1) * width), 50)
        for first in range(0, z.size, at_once):
            part = slice(first, first + at_once)
            points = labels[part], spans[part], own_kinds[part], out[part], living[part]
            while not ladder.climb(*given, *points, results, *room):
                _, room = next(rooms)
        if not isinstance(order, slice):
            out[order], living[order] = out.copy(), living.copy()
        out[invalid] = living[invalid] = np.nan
        out, self.shares = out.reshape(*z.shape, width), living
        self.values = out[..., 0]
        self._jacobian = out[..., 1 : 1 + _n_derivatives(chain, derivatives)]
        if derivatives:
            # Stretching z is the same as raising every rate. The direct formula, with T in it,
            # would cancel to noise on a stiff chain.
            rate_sum = self._jacobian[..., :jumps] @ np.ones(jumps)
            self.slopes = rate_sum - ((kinds == ladder.DENSITY) | (kinds == ladder.HAZARD))


class Tabulated:
    """Points of one group, read off a table. Any that it cannot resolve go up the ladder."""

    def __init__(
        self, chain: Chain, z: Floats, kinds: Kinds, derivatives: int, tolerance: float
    ) -> None:
        starts, jumps = _starts(chain, derivatives), chain.sources.size
        n_chains, width = len(starts), starts.shape[2]
        rates = _plain(chain.rates[..., 0, :].reshape(n_chains, jumps))
        self._shape, self._size = z.shape, _n_derivatives(chain, derivatives)
        z, kinds = _plain(z).reshape(n_chains, kinds.size), _plain(kinds)
        given = starts, chain.sources, chain.targets, rates, derivatives, tolerance * _SERIES_SHARE
        bits = z.view(np.int64)
        for height, room in _workspaces(starts, jumps):
            octaves = np.zeros((n_chains, table.EXPONENTS), np.uint32)
            most = height * (n_chains + 3 if tolerance == ROUGH else 4 * n_chains + 4) // 2
            nodes = channels.empty(most, table.DEGREE + 1, 3, width)
            cells = table.tabulate(*given, tolerance, bits, octaves, nodes, *room)
            if cells >= 0:
                break
        self._table = nodes[:cells], np.empty(z.shape, np.uint32), np.empty(z.shape)
        values, slopes = np.empty(z.shape), np.empty(z.shape)
        self._rest: list[tuple[int, Integers, Climbed]] = []
        self._room = channels.empty(2 * channels.WIDTH)
        if table.interpolate(
            octaves, bits, kinds, *self._table, self._by_place(3), self._room, values, slopes
        ):
            missed = np.isnan(values)
            for i in np.flatnonzero(missed.any(axis=1)):
                own = chain._replace(initial=starts[i, :-1, 0], rates=rates[i : i + 1])
                rows = np.flatnonzero(missed[i])
                rest = Climbed(own, z[i, rows], kinds[rows], None, derivatives)
                self._rest.append((int(i), rows, rest))
                values[i, rows] = rest.values
                if derivatives:
                    slopes[i, rows] = rest.slopes
        self.values = values.reshape(self._shape)
        if derivatives:
            self.slopes = slopes.reshape(self._shape)

    def _by_place(self, vectors: int) -> Floats:
        return channels.empty(3 * len(self._table[0]) + 1, vectors * channels.WIDTH)

    def jacobian(self) -> Floats:
        nodes, places, _ = self._table
        out = channels.empty(*places.shape, nodes.shape[-1])
        table.jacobian(*self._table, self._room, out)
        result = out[..., 1 : 1 + self._size]
        for i, rows, rest in self._rest:
            result[i, rows] = rest.jacobian()
        return result.reshape(*self._shape, self._size)

    def pull_back(self, weights: Floats) -> Floats:
        nodes, places, _ = self._table
        out, weights = np.empty((len(places), nodes.shape[-1])), np.atleast_2d(_plain(weights))
        table.pull_back(*self._table, weights, self._by_place(2), self._room, out)
        result = out[:, 1 : 1 + self._size]
        for i, rows, rest in self._rest:
            result[i] += rest.pull_back(weights[i % len(weights), rows])
        return result.reshape(*self._shape[:-1], self._size)


class _TabulatedByGroup(_Explicit):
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
        self.values, self.slopes = np.empty(z.shape), np.empty(z.shape)
        self._jacobian = np.empty((*z.shape, _n_derivatives(chain, derivatives)))
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        for group, rows in enumerate(members):
            own = chain._replace(rates=chain.rates[..., group : group + 1, :])
            part = evaluate(own, z[..., rows], kinds[rows], None, derivatives, tolerance)
            self.values[..., rows] = part.values
            if derivatives:
                self.slopes[..., rows], self._jacobian[..., rows, :] = part.slopes, part.jacobian()
