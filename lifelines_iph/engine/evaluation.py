"""The engine's interface: log probabilities of a phase-type distribution, with derivatives.

A *point* is an operational time z together with a kind, such as log S or log f. ``ladder.py``
defines the kinds and the choices of derivatives.

``EXACT`` and ``ROUGH`` are tolerances for the interpolation, which give errors near 1e-13 and 1e-6
in a log probability. The uniformization series is cut where its terms fall below ``_SERIES_FACTOR``
times the tolerance.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine import channels, interpolation, ladder
from lifelines_iph.engine.ladder import RATES, RATES_AND_INITIAL, STATISTICS, VALUES

Kinds = NDArray[np.int8]
EXACT = 2e-11
ROUGH = 3e-4
_SERIES_FACTOR = 5e-7
_WORK_PER_CALL = 20_000_000


class Chain(NamedTuple):
    """A continuous-time Markov chain with p transient phases, as a list of its jumps.

    Several chains with the same jumps can be evaluated at once. Then ``initial``, ``rates``, the
    operational times and all results have a leading axis, with an entry for each chain.

    Attributes
    ----------
    initial : array of shape (p,)
        The probability of starting in each phase.
    sources, targets : arrays of shape (jumps,)
        The phases that each jump leaves and enters. Target p is the event. Target p + 1 is a loss,
        which lowers the survival function but does not count in the density.
    rates : array of shape (groups, jumps)
        The rate of each jump, for each group of points.
    """

    initial: Floats
    sources: Integers
    targets: Integers
    rates: Floats


class Evaluation(Protocol):
    """Log probabilities at some points, and their derivatives.

    Attributes
    ----------
    values : array of shape (points,)
        The quantity that each point asked for.
    slopes : array of shape (points,)
        Its derivative by log z. This is available only for RATES and RATES_AND_INITIAL.
    """

    values: Floats
    slopes: Floats

    def jacobian(self) -> Floats:
        """The derivatives of the values, of shape (points, derivatives)."""

    def pull_back(self, weights: Floats) -> Floats:
        """The gradient of the weighted sum of the values, ``weights @ jacobian()``."""


def evaluate(
    chain: Chain,
    z: Floats,
    kinds: Kinds,
    groups: Integers | None = None,
    derivatives: int = VALUES,
    tolerance: float = EXACT,
) -> Evaluation:
    """Evaluate log S, log f or the log hazard at the operational times ``z``.

    ``groups`` gives each point's row of ``chain.rates``. Interpolation is used, unless the groups
    have so few points each that exact evaluation is cheaper.
    """
    if groups is None:
        return Interpolated(chain, z, kinds, derivatives, tolerance)
    if kinds.size < chain.rates.shape[-2] * (100 if tolerance == ROUGH else 200):
        return ExactEvaluation(chain, z, kinds, groups, derivatives, tolerance=tolerance)
    return _InterpolatedByGroup(chain, z, kinds, groups, derivatives, tolerance)


def _n_derivatives(chain: Chain, derivatives: int) -> int:
    jumps = chain.sources.size
    phases = chain.initial.shape[-1]
    per_phase = {RATES: 0, RATES_AND_INITIAL: 1, STATISTICS: 2}
    return 0 if derivatives == VALUES else jumps + per_phase[derivatives] * phases


def _initial_states(chain: Chain, derivatives: int) -> Floats:
    """Each chain's state at time 0, of shape (chains, phases + 1, channels)."""
    jumps = chain.sources.size
    phases = chain.initial.shape[-1]
    initial = chain.initial.reshape(-1, phases)
    width = channels.padded(1 + _n_derivatives(chain, derivatives))
    starts = np.zeros((len(initial), phases + 1, width))
    starts[:, :phases, 0] = initial
    if derivatives >= RATES_AND_INITIAL:
        seeds = np.eye(phases) - initial[:, None] * (derivatives == RATES_AND_INITIAL)
        starts[:, :phases, 1 + jumps : 1 + jumps + phases] = initial[:, :, None] * seeds
    return starts


def _workspaces(starts: Floats, jumps: int) -> Iterator[tuple[int, tuple[Floats, ...]]]:
    """Yield scratch space for the kernels, with twice as many rungs each time.

    Each item is the number of rungs, and the kernels' arguments ``steps``, ``readout``, ``rungs``,
    ``log_scales`` and ``work``.
    """
    _, rows, width = starts.shape
    phases = rows - 1
    for attempt in count():
        n_rungs = (128 if phases < 20 else 32) << attempt
        first_state = jumps + 3 * phases
        space = channels.empty(first_state + (4 + n_rungs * phases) * rows, width)
        steps = space[: jumps + phases]
        readout = space[jumps + phases : first_state].reshape(-1, 2, width)
        states = space[first_state:].reshape(-1, rows, width)
        rungs = states[4:].reshape(n_rungs, phases, rows, width)
        yield n_rungs, (steps, readout, rungs, np.empty(n_rungs), states[:4])


def _contiguous(array: NDArray) -> NDArray:
    """The array as contiguous and writeable, since numba would compile anew for any other."""
    return array if array.flags.carray else array.copy()


class _StoredJacobian:
    """The derivative methods of an evaluation that stores its whole Jacobian."""

    _jacobian: Floats

    def jacobian(self) -> Floats:
        return self._jacobian

    def pull_back(self, weights: Floats) -> Floats:
        return (weights[..., None, :] @ self._jacobian)[..., 0, :]


class ExactEvaluation(_StoredJacobian):
    """An exact evaluation, which takes each point through the ladder of squarings.

    Beyond what :func:`evaluate` offers, a point may be of the kind CDF. It may also be
    conditional on survival to ``before``, from which its ``z`` then counts. With ``occupancy``, the
    attribute of that name holds each point's probabilities of the phases, given survival. A
    negative or non-finite time gives NaN.

    One ladder serves a run of points of the same group, so the points are sorted if many share a
    group. A kernel cannot be interrupted, so each call gets only a fraction of a second's work.

    Multiplying z by a factor is the same as multiplying every rate by it, so the slopes come from
    the sum of the derivatives by the log rates. The direct formula, which has T in it, would lose
    all precision to cancellation on a stiff chain.
    """

    def __init__(
        self,
        chain: Chain,
        z: Floats,
        kinds: Kinds,
        groups: Integers | None = None,
        derivatives: int = VALUES,
        before: Floats | float = 0.0,
        occupancy: bool = False,
        tolerance: float = EXACT,
    ) -> None:
        starts = _initial_states(chain, derivatives)
        jumps = chain.sources.size
        n_chains, _, width = starts.shape
        phases = chain.initial.shape[-1]
        n_groups = chain.rates.shape[-2]
        rates = _contiguous(chain.rates.reshape(n_chains * n_groups, jumps))
        spans = np.empty((*z.shape, 2))
        spans[..., 0] = before
        spans[..., 1] = z
        spans = spans.reshape(-1, 2)
        invalid = ~((spans >= 0) & (spans < np.inf))
        invalid = invalid[:, 0] | invalid[:, 1]
        spans[invalid] = 0
        groups = np.zeros(kinds.size, np.intp) if groups is None else groups
        labels = (n_groups * np.arange(n_chains)[:, None] + groups).ravel()
        order = np.argsort(labels, kind="stable") if 1 < n_groups < kinds.size / 2 else slice(None)
        labels = labels[order]
        spans = spans[order]
        sorted_kinds = np.tile(kinds, n_chains)[order]
        out = channels.empty(z.size, width)
        probabilities = np.empty((z.size, phases if occupancy else 0))
        precision = tolerance * _SERIES_FACTOR
        inputs = starts, chain.sources, chain.targets, rates, derivatives, precision
        workspaces = _workspaces(starts, jumps)
        results = channels.empty(3, width)
        _, workspace = next(workspaces)
        batch_size = max(_WORK_PER_CALL // (phases * (phases + 1) * width), 50)
        for first in range(0, z.size, batch_size):
            part = slice(first, first + batch_size)
            points = labels[part], spans[part], sorted_kinds[part], out[part], probabilities[part]
            while not ladder.climb(*inputs, *points, results, *workspace):
                _, workspace = next(workspaces)
        if not isinstance(order, slice):
            out[order] = out.copy()
            probabilities[order] = probabilities.copy()
        out[invalid] = probabilities[invalid] = np.nan
        out = out.reshape(*z.shape, width)
        self.occupancy = probabilities
        self.values = out[..., 0]
        self._jacobian = out[..., 1 : 1 + _n_derivatives(chain, derivatives)]
        if derivatives:
            rate_sum = self._jacobian[..., :jumps] @ np.ones(jumps)
            self.slopes = rate_sum - ((kinds == ladder.DENSITY) | (kinds == ladder.HAZARD))


class Interpolated:
    """An evaluation of one group's points by interpolation.

    Any point that the interpolation cannot resolve is evaluated exactly. ``_unresolved`` lists
    those as (the chain's index, the points' indices, their evaluation).
    """

    def __init__(
        self, chain: Chain, z: Floats, kinds: Kinds, derivatives: int, tolerance: float
    ) -> None:
        starts = _initial_states(chain, derivatives)
        jumps = chain.sources.size
        n_chains, _, width = starts.shape
        rates = _contiguous(chain.rates[..., 0, :].reshape(n_chains, jumps))
        self._shape = z.shape
        self._n_derivatives = _n_derivatives(chain, derivatives)
        z = _contiguous(z).reshape(n_chains, kinds.size)
        kinds = _contiguous(kinds)
        precision = tolerance * _SERIES_FACTOR
        inputs = starts, chain.sources, chain.targets, rates, derivatives, precision
        bits = z.view(np.int64)
        for n_rungs, workspace in _workspaces(starts, jumps):
            octaves = np.zeros((n_chains, interpolation.EXPONENTS), np.uint32)
            max_cells = n_rungs * (n_chains + 3 if tolerance == ROUGH else 4 * n_chains + 4) // 2
            nodes = channels.empty(max_cells, interpolation.DEGREE + 1, 3, width)
            cells = interpolation.tabulate(*inputs, tolerance, bits, octaves, nodes, *workspace)
            if cells >= 0:
                break
        self._grid = nodes[:cells], np.empty(z.shape, np.uint32), np.empty(z.shape)
        values = np.empty(z.shape)
        slopes = np.empty(z.shape)
        self._unresolved: list[tuple[int, Integers, ExactEvaluation]] = []
        self._scratch = channels.empty(2 * channels.WIDTH)
        scratch = self._per_slot(3), self._scratch
        if interpolation.interpolate(octaves, bits, kinds, *self._grid, *scratch, values, slopes):
            missed = np.isnan(values)
            for i in np.flatnonzero(missed.any(axis=1)):
                one_chain = chain._replace(initial=starts[i, :-1, 0], rates=rates[i : i + 1])
                rows = np.flatnonzero(missed[i])
                exact = ExactEvaluation(one_chain, z[i, rows], kinds[rows], None, derivatives)
                self._unresolved.append((int(i), rows, exact))
                values[i, rows] = exact.values
                if derivatives:
                    slopes[i, rows] = exact.slopes
        self.values = values.reshape(self._shape)
        if derivatives:
            self.slopes = slopes.reshape(self._shape)

    def _per_slot(self, vectors: int) -> Floats:
        """Scratch space with ``vectors`` vectors for each slot, including ``no_slot``."""
        return channels.empty(3 * len(self._grid[0]) + 1, vectors * channels.WIDTH)

    def jacobian(self) -> Floats:
        nodes, slots, _ = self._grid
        out = channels.empty(*slots.shape, nodes.shape[-1])
        interpolation.jacobian(*self._grid, self._scratch, out)
        result = out[..., 1 : 1 + self._n_derivatives]
        for i, rows, exact in self._unresolved:
            result[i, rows] = exact.jacobian()
        return result.reshape(*self._shape, self._n_derivatives)

    def pull_back(self, weights: Floats) -> Floats:
        nodes, slots, _ = self._grid
        out = np.empty((len(slots), nodes.shape[-1]))
        weights = np.atleast_2d(_contiguous(weights))
        interpolation.pull_back(*self._grid, weights, self._per_slot(2), self._scratch, out)
        result = out[:, 1 : 1 + self._n_derivatives]
        for i, rows, exact in self._unresolved:
            result[i] += exact.pull_back(weights[i % len(weights), rows])
        return result.reshape(*self._shape[:-1], self._n_derivatives)


class _InterpolatedByGroup(_StoredJacobian):
    """An evaluation of a few large groups of points, each with its own interpolation."""

    def __init__(
        self,
        chain: Chain,
        z: Floats,
        kinds: Kinds,
        groups: Integers,
        derivatives: int,
        tolerance: float,
    ) -> None:
        self.values = np.empty(z.shape)
        self.slopes = np.empty(z.shape)
        self._jacobian = np.empty((*z.shape, _n_derivatives(chain, derivatives)))
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        for group, rows in enumerate(members):
            group_chain = chain._replace(rates=chain.rates[..., group : group + 1, :])
            part = evaluate(group_chain, z[..., rows], kinds[rows], None, derivatives, tolerance)
            self.values[..., rows] = part.values
            if derivatives:
                self.slopes[..., rows] = part.slopes
                self._jacobian[..., rows, :] = part.jacobian()
