"""The ladder of squarings: the exact state of a chain at any operational time.

Rung ``i`` is exp(T h 2^i). The lowest comes from a short series, each next one by squaring, and
a time z takes one rung for each set bit of z / h. No product has terms of opposite sign, so small
probabilities keep their relative accuracy however stiff the rates are.

A *state* is an array of shape (phases + 1, channels). Its last row is the mass that has left the
chain, and the other rows share a log scale that travels beside it. Channel 0 holds values and the
rest their derivatives, carried forward: one for each log rate, then whatever the caller seeds.
With ``split``, a rate's channel leaves out its effect on the diagonal of T, and the last channels
differentiate by that diagonal. These are the E-step's expected jumps and times.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine.compilation import inner_loop, kernel

#: What a point asks for: log S, log f, log(f / S) or log(1 - S).
SURVIVAL, DENSITY, HAZARD, ENDED = range(4)

_RESCALE_BELOW = 1e-3


@inner_loop
def copy_state(state: Floats, out: Floats) -> None:
    for j in range(state.shape[0]):
        for c in range(state.shape[1]):
            out[j, c] = state[j, c]


@inner_loop
def _series(
    state: Floats,
    z: float,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    split: bool,
    work: Floats,
) -> None:
    """Advance an unscaled state in place by Taylor's series, for z times any rate up to 1/4."""
    phases, channels = state.shape[0] - 1, state.shape[1]
    term, following = work[0], work[1]
    copy_state(state, term)
    for order in range(1, phases + 20):
        following.fill(0.0)
        dt = z / order
        for e in range(rates.size):
            i, j, share = sources[e], min(targets[e], phases), rates[e] * dt
            flow = share * term[i, 0]
            for c in range(channels):
                following[j, c] += share * term[i, c]
                following[i, c] -= share * term[i, c]
            if channels > 1:
                following[j, 1 + e] += flow
                if not split:
                    following[i, 1 + e] -= flow
        if split:
            for i in range(phases):
                following[i, channels - phases + i] += dt * term[i, 0]
        settled = order > phases
        for j in range(phases + 1):
            for c in range(channels):
                state[j, c] += following[j, c]
            if abs(following[j, 0]) > 1e-17 * state[j, 0]:
                settled = False
        if settled:
            break
        term, following = following, term


@inner_loop
def multiply(state: Floats, weight: float, rung: Floats, out: Floats) -> float:
    """Put ``state`` (times ``weight``) through a rung, and return the living mass, unscaled."""
    phases, channels = state.shape[0] - 1, state.shape[1]
    for c in range(channels):
        for j in range(phases):
            out[j, c] = 0.0
        out[phases, c] = state[phases, c]
    for i in range(phases):
        if state[i, 0] == 0.0:
            continue
        for j in range(phases + 1):
            if rung[i, j, 0] == 0.0:
                continue
            factor = weight if j == phases else 1.0
            a, b = factor * state[i, 0], factor * rung[i, j, 0]
            out[j, 0] += a * rung[i, j, 0]
            for c in range(1, channels):
                out[j, c] += a * rung[i, j, c] + b * state[i, c]
    living = 0.0
    for j in range(phases):
        living += out[j, 0]
    return living


@inner_loop
def _scale_living(state: Floats, factor: float) -> None:
    for j in range(state.shape[0] - 1):
        for c in range(state.shape[1]):
            state[j, c] *= factor


@inner_loop
def step(state: Floats, log_scale: float, rung: Floats, rung_scale: float, out: Floats) -> float:
    """Advance a state by one rung into ``out``, and return the log scale of the result."""
    living = multiply(state, 1.0 if log_scale == 0.0 else math.exp(log_scale), rung, out)
    log_scale += rung_scale
    if not _RESCALE_BELOW < living < 1 / _RESCALE_BELOW:
        _scale_living(out, 1 / living)
        log_scale += math.log(living)
    return log_scale


@kernel
def build(
    start: Floats,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    split: bool,
    lowest: int,
    highest: int,
) -> tuple[Floats, Floats, int]:
    """Rungs for the times 2^lowest, or less, to 2^highest; their log scales; the first power."""
    phases, channels = start.shape[0] - 1, start.shape[1]
    total = 1e-300
    for rate in rates:
        total += rate
    lowest = min(lowest, highest, -4 - math.frexp(total)[1])
    rungs = np.zeros((highest - lowest + 1, phases, phases + 1, channels))
    log_scales = np.zeros(highest - lowest + 1)
    work = np.empty((2, phases + 1, channels))
    for i in range(phases):
        rungs[0, i, i, 0] = 1.0
        _series(rungs[0, i], math.ldexp(1.0, lowest), sources, targets, rates, split, work)
    for r in range(highest - lowest):
        weight, largest = math.exp(log_scales[r]), 0.0
        for i in range(phases):
            row = rungs[r + 1, i]
            living = multiply(rungs[r, i], weight, rungs[r], row)
            largest = max(largest, living)
            # Squaring doubles the rounding error of an entry near 1, and would swamp the slow
            # rates. The mass that has left is accurate, so make the row add up to 1 again.
            if weight == 1.0 and row[phases, 0] < 0.5:
                _scale_living(row, (1 - row[phases, 0]) / living)
                # Likewise its derivatives add up to 0, unless they are counts.
                for c in range(1, 1 if split else channels):
                    drift = 0.0
                    for j in range(phases + 1):
                        drift += row[j, c]
                    drift /= 1 - row[phases, 0]
                    for j in range(phases):
                        row[j, c] -= drift * row[j, 0]
        log_scales[r + 1] = 2 * log_scales[r]
        if not _RESCALE_BELOW < largest < 1 / _RESCALE_BELOW:
            log_scales[r + 1] += math.log(largest)
            for i in range(phases):
                _scale_living(rungs[r + 1, i], 1 / largest)
    return rungs, log_scales, lowest


@inner_loop
def read(
    state: Floats,
    log_scale: float,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    out: Floats,
) -> None:
    """Write log S, log f and the log hazard, with their derivatives, into three rows of ``out``."""
    phases, channels = state.shape[0] - 1, state.shape[1]
    for c in range(channels):
        out[SURVIVAL, c] = out[DENSITY, c] = 0.0
    for j in range(phases):
        for c in range(channels):
            out[SURVIVAL, c] += state[j, c]
    for e in range(rates.size):
        if targets[e] == phases:
            i, rate = sources[e], rates[e]
            for c in range(channels):
                out[DENSITY, c] += rate * state[i, c]
            if channels > 1:
                out[DENSITY, 1 + e] += rate * state[i, 0]
    living, dying, left = out[SURVIVAL, 0], out[DENSITY, 0], state[phases, 0]
    per_living, per_dying = 1 / living, 1 / dying
    for c in range(1, channels):
        out[SURVIVAL, c] *= per_living
        out[DENSITY, c] *= per_dying
        out[HAZARD, c] = out[DENSITY, c] - out[SURVIVAL, c]
    out[SURVIVAL, 0] = math.log1p(-left) if left < 0.5 else math.log(living) + log_scale
    out[HAZARD, 0] = math.log(dying * per_living)
    out[DENSITY, 0] = out[HAZARD, 0] + out[SURVIVAL, 0]


@kernel
def climb(
    start: Floats,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    split: bool,
    groups: Integers,
    spans: Floats,
    kinds: NDArray[np.int8],
    out: Floats,
    shares: Floats,
) -> None:
    """Evaluate each point exactly, on its group's row of ``rates``.

    Point n has survived ``spans[n, 0]`` and is evaluated ``spans[n, 1]`` later. Values are
    conditional on that survival, and derivatives are those of the joint probability. ``shares``,
    unless empty, receives the distribution of the living over the phases. A ladder is built
    for each run of equal ``groups``.
    """
    phases, channels = start.shape[0] - 1, start.shape[1]
    work = np.empty((2, phases + 1, channels))
    state, spare = np.empty((phases + 1, channels)), np.empty((phases + 1, channels))
    results = np.empty((4, channels))
    first = 0
    while first < groups.size:
        last, longest = first, 1e-300
        while last < groups.size and groups[last] == groups[first]:
            longest = max(longest, spans[last, 0], spans[last, 1])
            last += 1
        own, highest = rates[groups[first]], math.frexp(longest)[1] - 1
        rungs, log_scales, lowest = build(start, sources, targets, own, split, highest, highest)
        for n in range(first, last):
            copy_state(start, state)
            log_scale = 0.0
            for leg in range(2):
                z = spans[n, leg]
                if z == 0.0:
                    continue
                log_scale = 0.0
                remainder = np.fmod(z, math.ldexp(1.0, lowest))
                _series(state, remainder, sources, targets, own, split, work)
                z -= remainder
                while z > 0.0:
                    power = math.frexp(z)[1] - 1
                    r = power - lowest
                    log_scale = step(state, log_scale, rungs[r], log_scales[r], spare)
                    state, spare = spare, state
                    z -= math.ldexp(1.0, power)
                if leg == 0:
                    _scale_living(state, 1 / _living(state))
                    state[phases].fill(0.0)
            read(state, log_scale, sources, targets, own, results)
            results[ENDED, 0] = math.log(state[phases, 0])
            for c in range(1, channels):
                results[ENDED, c] = state[phases, c] / state[phases, 0]
            for c in range(channels):
                out[n, c] = results[kinds[n], c]
            for j in range(shares.shape[1]):
                shares[n, j] = state[j, 0] / _living(state)
        first = last


@inner_loop
def _living(state: Floats) -> float:
    total = 0.0
    for j in range(state.shape[0] - 1):
        total += state[j, 0]
    return total
