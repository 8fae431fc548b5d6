"""The matrix exponential of a chain at any operational time z, by scaling and squaring.

The *ladder* is the sequence of matrices exp(T h 2^i), and each of them is a *rung*. The lowest rung
comes from a short series, and each higher one from squaring the last. A time z then takes one rung
for each set bit of z / h. No product has terms of opposite sign, so small probabilities keep their
relative accuracy however stiff the rates are.

The series is uniformization (Jensen's method). Poisson events occur at ``max_rate``, the largest
total rate out of any phase, and each event is either one of the chain's jumps or no jump at all.

A *state* is an array of shape (phases + 1, channels). Its last row is the probability of having
left the chain. The other rows are the probabilities of the phases, divided by a common factor whose
log is passed beside the state as ``log_scale``. Channel 0 holds the values, and the others hold
their derivatives (see ``channels.py``).

The *kind* of a point says which quantity it asks for:

    SURVIVAL   log S
    DENSITY    log f
    HAZARD     log(f / S)
    CDF      log(1 - S)

The argument ``derivatives`` says what the other channels differentiate by, in their order:

    VALUES              nothing
    RATES               the log rates
    RATES_AND_INITIAL   the log rates, and the logits of the initial probabilities
    STATISTICS          the log rates with the diagonal of T held fixed, the log initial
                        probabilities, and the diagonal of T. These derivatives are the E-step's
                        expected numbers of jumps, numbers of starts and times in each phase.

As in ``Chain``, jump e leads from phase ``sources[e]`` to ``targets[e]``. ``dense`` says that some
jump leads backwards, and ``work`` is scratch space for four states.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine.channels import add, add_product, assign, clear, dot
from lifelines_iph.engine.compilation import inner_loop, kernel

SURVIVAL, DENSITY, HAZARD, CDF = range(4)

VALUES, RATES, RATES_AND_INITIAL, STATISTICS = range(4)

_RESCALE_BELOW = 1e-3
_NORMALIZE_EVERY = 4
_MAX_SERIES_EVENTS = 24.0
_MAX_TERMS = 100


@inner_loop
def has_backward_jump(sources: Integers, targets: Integers) -> bool:
    """Whether any jump leads to an earlier phase. If none does, every rung is triangular."""
    backward = False
    for e in range(sources.size):
        backward |= targets[e] < sources[e]
    return backward


@inner_loop
def uniformize(
    sources: Integers,
    targets: Integers,
    rates: Floats,
    derivatives: int,
    steps: Floats,
    readout: Floats,
) -> float:
    """Fill ``steps`` and ``readout``, and return the uniformization rate.

    ``steps`` has shape (jumps + phases, channels). It receives the probability that a Poisson event
    is each of the jumps, and then for each phase the probability that it is no jump. ``readout``
    has shape (phases, 2, channels). Its two columns, ones and the exit rates, take a state to its
    survival probability and its density.
    """
    jumps = rates.size
    phases = steps.shape[0] - jumps
    clear(steps)
    clear(readout)
    max_rate = 1e-300
    for e in range(jumps):
        steps[jumps + sources[e], 0] += rates[e]
        if steps[jumps + sources[e], 0] > max_rate:
            max_rate = steps[jumps + sources[e], 0]
    for i in range(phases):
        steps[jumps + i, 0] = 1 - steps[jumps + i, 0] / max_rate
        readout[i, SURVIVAL, 0] = 1.0
        if derivatives == STATISTICS:
            steps[jumps + i, 1 + jumps + phases + i] = 1 / max_rate
    for e in range(jumps):
        steps[e, 0] = probability = rates[e] / max_rate
        if derivatives != VALUES:
            steps[e, 1 + e] = probability
            steps[jumps + sources[e], 1 + e] = 0.0 if derivatives == STATISTICS else -probability
        if targets[e] == phases:
            add(readout[sources[e], DENSITY], max_rate, steps[e])
    return max_rate


@inner_loop
def _series(
    state: Floats,
    first: int,
    events: float,
    sources: Integers,
    targets: Integers,
    steps: Floats,
    precision: float,
    work: Floats,
) -> None:
    """Advance an unscaled state in place, by the time in which ``events`` events are expected.

    The uniformization series is summed by Horner's rule. It is cut where the Poisson probabilities
    fall below ``precision``, plus one more term for each phase, since the last phase may be reached
    only by a jump through every other. The phases before ``first`` must be empty and unreachable.
    """
    phases, jumps = state.shape[0] - 1, sources.size
    p_no_event = probability = math.exp(-events)
    terms = 0
    while (probability > precision or terms < events) and terms < _MAX_TERMS:
        terms += 1
        probability *= events / terms
    terms += phases - first
    assign(work[0], 1.0, state)
    for done in range(terms):
        inner, outer = work[done & 1], work[~done & 1]
        factor = events / (terms - done)
        assign(outer, 1.0, state)
        add(outer[phases], factor, inner[phases])
        for i in range(first, phases):
            add_product(outer[i], factor, inner[i], steps[jumps + i])
        for e in range(jumps):
            if sources[e] >= first:
                j = targets[e] if targets[e] < phases else phases
                add_product(outer[j], factor, inner[sources[e]], steps[e])
    assign(state, p_no_event, work[terms & 1])


@inner_loop
def _multiply(
    state: Floats, first: int, weight: float, rung: Floats, dense: bool, out: Floats
) -> float:
    """Set ``out`` to ``state`` times a rung, and return the sum over its phases, unscaled.

    ``weight`` is the state's scale factor, which the newly absorbed probability needs because the
    last row is not scaled. The phases before ``first`` must be empty, and are left alone.
    """
    phases = state.shape[0] - 1
    alive = 0.0
    for j in range(first, phases + 1):
        dot(out[j], state, rung, j, first, phases if dense or j == phases else j + 1)
        alive += out[j, 0] if j < phases else 0.0
    assign(out[phases], weight, out[phases])
    add(out[phases], 1.0, state[phases])
    return alive


@inner_loop
def step(
    work: Floats, current: int, log_scale: float, rung: Floats, rung_scale: float, dense: bool
) -> float:
    """Advance ``work[current]`` by one rung into ``work[current ^ 1]``. Return its log scale."""
    weight = 1.0 if log_scale == 0.0 else math.exp(log_scale)
    out = work[current ^ 1]
    alive = _multiply(work[current], 0, weight, rung, dense, out)
    log_scale += rung_scale
    if not _RESCALE_BELOW < alive < 1 / _RESCALE_BELOW:
        assign(out[:-1], 1 / alive, out)
        log_scale += math.log(alive)
    return log_scale


@inner_loop
def lowest_rung(max_rate: float) -> int:
    """The exponent k for which at most a quarter of an event is expected in a time of 2^k."""
    return -2 - math.frexp(max_rate)[1]


@inner_loop
def build(
    events: float,
    sources: Integers,
    targets: Integers,
    steps: Floats,
    derivatives: int,
    precision: float,
    rungs: Floats,
    log_scales: Floats,
    work: Floats,
) -> None:
    """Fill ``rungs``, of shape (rungs, phases, phases + 1, channels), and their ``log_scales``.

    The lowest rung spans the time in which ``events`` Poisson events are expected.

    Each squaring doubles the rounding error of an entry near 1, which would swamp the slow rates.
    The absorbed probability stays accurate, so every few squarings it is used to make each row sum
    to 1 again. The row's derivatives are likewise made to sum to 0, except for STATISTICS, where
    they are expected counts.
    """
    phases = rungs.shape[1]
    dense = has_backward_jump(sources, targets)
    clear(rungs[0])
    log_scales[0] = 0.0
    for i in range(phases):
        rungs[0, i, i, 0] = 1.0
        _series(rungs[0, i], 0 if dense else i, events, sources, targets, steps, precision, work)
    row_sum = work[0, 0]
    for r in range(rungs.shape[0] - 1):
        rung = rungs[r]
        squared = rungs[r + 1]
        weight = math.exp(log_scales[r])
        largest = 0.0
        for i in range(phases):
            row = squared[i]
            first = 0 if dense else i
            alive = _multiply(rung[i], first, weight, rung, dense, row)
            largest = alive if alive > largest else largest
            unabsorbed = 1 - row[phases, 0]
            if r % _NORMALIZE_EVERY == 0 and weight == 1.0 and unabsorbed > 0.5:
                assign(row_sum, 1.0, row[phases])
                for j in range(first, phases):
                    assign(row[j], unabsorbed / alive, row[j])
                    add(row_sum, 1.0, row[j])
                row_sum[0] = 0.0
                for j in range(first, 0 if derivatives == STATISTICS else phases):
                    add(row[j], -row[j, 0] / unabsorbed, row_sum)
        log_scales[r + 1] = 2 * log_scales[r]
        if not _RESCALE_BELOW < largest < 1 / _RESCALE_BELOW:
            log_scales[r + 1] += math.log(largest)
            for i in range(phases):
                phase_rows = squared[i][0 if dense else i : -1]
                assign(phase_rows, 1 / largest, phase_rows)


@inner_loop
def read(state: Floats, log_scale: float, readout: Floats, out: Floats) -> float:
    """Write log S, log f and the log hazard, with their derivatives, into the rows of ``out``.

    Returns the sum of the state over the phases, without its scale factor.
    """
    phases = state.shape[0] - 1
    survival, density, hazard = out[SURVIVAL], out[DENSITY], out[HAZARD]
    for kind in range(readout.shape[1]):
        dot(out[kind], state, readout, kind, 0, phases)
    alive = survival[0]
    flux = density[0]
    absorbed = state[phases, 0]
    assign(survival, 1 / alive, survival)
    assign(density, 1 / flux, density)
    assign(hazard, 1.0, density)
    add(hazard, -1.0, survival)
    survival[0] = math.log1p(-absorbed) if absorbed < 0.5 else math.log(alive) + log_scale
    hazard[0] = math.log(flux / alive)
    density[0] = hazard[0] + survival[0]
    return alive


@kernel
def climb(
    starts: Floats,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    derivatives: int,
    precision: float,
    groups: Integers,
    spans: Floats,
    kinds: NDArray[np.int8],
    out: Floats,
    occupancy: Floats,
    results: Floats,
    steps: Floats,
    readout: Floats,
    rungs: Floats,
    log_scales: Floats,
    work: Floats,
) -> bool:
    """Evaluate each point exactly into ``out``. Return False if ``rungs`` is too short for that.

    Point n uses row ``groups[n]`` of ``rates``. It has survived to ``spans[n, 0]``, and is
    evaluated ``spans[n, 1]`` later. Its value is conditional on that survival, while its
    derivatives are those of the joint probability. Unless ``occupancy`` has no columns, it receives
    the probability of each phase given survival.

    ``starts`` holds each chain's state at time 0, and the groups are divided evenly among the
    chains. One ladder is built for each run of equal ``groups``. For a point or two the series
    alone is cheaper, up to ``_MAX_SERIES_EVENTS`` expected events. The arguments from ``results``
    on are scratch space.
    """
    phases = starts.shape[1] - 1
    dense = has_backward_jump(sources, targets)
    first = 0
    while first < groups.size:
        group = groups[first]
        stop = first
        longest = 1e-300
        while stop < groups.size and groups[stop] == group:
            for leg in range(2):
                longest = spans[stop, leg] if spans[stop, leg] > longest else longest
            stop += 1
        max_rate = uniformize(sources, targets, rates[group], derivatives, steps, readout)
        lowest = lowest_rung(max_rate)
        n_rungs = math.frexp(longest)[1] - lowest
        if n_rungs <= 0 or max_rate * longest * (stop - first) ** 2 < _MAX_SERIES_EVENTS:
            n_rungs = 0
            spacing = math.inf
        elif n_rungs > rungs.shape[0]:
            return False
        else:
            spacing = math.ldexp(1.0, lowest)
            events = max_rate * spacing
            used = rungs[:n_rungs]
            build(events, sources, targets, steps, derivatives, precision, used, log_scales, work)
        for n in range(first, stop):
            current = 2
            log_scale = 0.0
            assign(work[current], 1.0, starts[group * starts.shape[0] // rates.shape[0]])
            for leg in range(2):
                z = spans[n, leg]
                if leg == 0 and z == 0.0:
                    continue
                remainder = z % spacing
                events = max_rate * remainder
                _series(work[current], 0, events, sources, targets, steps, precision, work)
                z -= remainder
                log_scale = 0.0
                while z > 0.0:
                    power = math.frexp(z)[1] - 1
                    r = power - lowest
                    log_scale = step(work, current, log_scale, rungs[r], log_scales[r], dense)
                    current ^= 1
                    z -= math.ldexp(1.0, power)
                state = work[current]
                alive = read(state, log_scale, readout, results)
                if leg == 0:
                    assign(state, 1 / alive, state)
                    clear(state[phases])
            if kinds[n] == CDF:
                assign(out[n], 1 / state[phases, 0], state[phases])
                out[n, 0] = math.log(state[phases, 0])
            else:
                assign(out[n], 1.0, results[kinds[n]])
            for j in range(occupancy.shape[1]):
                occupancy[n, j] = state[j, 0] / alive
        first = stop
    return True
