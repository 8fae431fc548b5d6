"""The ladder of squarings: the exact state of a chain at any operational time.

Rung ``i`` is exp(T h 2^i). The lowest comes from a short series, each next one by squaring, and
a time z takes one rung for each set bit of z / h. No product has terms of opposite sign, so small
probabilities keep their relative accuracy however stiff the rates are.

A *state* is an array of shape (phases + 1, channels). Its last row is the mass that has left the
chain, and the other rows share a log scale that travels beside it. Channel 0 holds values and the
rest their derivatives, carried forward: one for each log rate, then whatever the caller seeds.
For STATISTICS, a rate's channel leaves out its effect on the diagonal of T, and the channels after
the initial vector's differentiate by that diagonal. These are the E-step's jumps and times.

The series is uniformization. Events come at a constant *pace*, no slower than any phase is left,
and ``moves`` holds the chance that an event is each of the jumps, and then that it is no jump.
``readers`` has two columns, which take a state to its living mass and to its density.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine.channels import add, add_product, assign, clear, dot
from lifelines_iph.engine.compilation import inner_loop, kernel

#: What a point asks for: log S, log f, log(f / S) or log(1 - S).
SURVIVAL, DENSITY, HAZARD, ENDED = range(4)

#: What is differentiated by, in the order of the derivatives:
#: nothing; the log rates; those and the logits of the initial vector; or, for the E-step, each
#: log rate with the diagonal of T held, each log initial probability and each diagonal entry.
VALUES, RATES, RATES_AND_INITIAL, STATISTICS = range(4)

_RESCALE_BELOW = 1e-3
#: The rows of a rung are made to add up to 1 again after so many squarings.
_MENDED_EVERY = 4
#: For a point or two, the series alone is cheaper than a ladder up to this many expected events.
_FEW_EVENTS = 24.0
_MOST_EVENTS = 100


@inner_loop
def goes_back(sources: Integers, targets: Integers) -> bool:
    """If no jump does, every rung is triangular."""
    found = False
    for e in range(sources.size):
        found |= targets[e] < sources[e]
    return found


@inner_loop
def uniformize(
    sources: Integers,
    targets: Integers,
    rates: Floats,
    derivatives: int,
    moves: Floats,
    readers: Floats,
) -> float:
    """Fill ``moves`` and ``readers``, and return the pace."""
    jumps = rates.size
    phases = moves.shape[0] - jumps
    clear(moves)
    clear(readers)
    pace = 1e-300
    for e in range(jumps):
        moves[jumps + sources[e], 0] += rates[e]
        if moves[jumps + sources[e], 0] > pace:
            pace = moves[jumps + sources[e], 0]
    for i in range(phases):
        moves[jumps + i, 0] = 1 - moves[jumps + i, 0] / pace
        readers[i, SURVIVAL, 0] = 1.0
        if derivatives == STATISTICS:
            moves[jumps + i, 1 + jumps + phases + i] = 1 / pace
    for e in range(jumps):
        moves[e, 0] = chance = rates[e] / pace
        if derivatives != VALUES:
            moves[e, 1 + e] = chance
            moves[jumps + sources[e], 1 + e] = 0.0 if derivatives == STATISTICS else -chance
        if targets[e] == phases:
            add(readers[sources[e], DENSITY], pace, moves[e])
    return pace


@inner_loop
def _series(
    state: Floats,
    first: int,
    events: float,
    sources: Integers,
    targets: Integers,
    moves: Floats,
    precision: float,
    work: Floats,
) -> None:
    """Advance an unscaled state in place, by the time in which so many events are expected.

    The phases before the ``first`` are empty, and cannot be reached.
    """
    phases, jumps = state.shape[0] - 1, sources.size
    # The last phase may be reached only after a jump through each other, so count on from there.
    none = chance = math.exp(-events)
    terms = 0
    while (chance > precision or terms < events) and terms < _MOST_EVENTS:
        terms += 1
        chance *= events / terms
    terms += phases - first
    assign(work[0], 1.0, state)
    for done in range(terms):
        inner, outer = work[done & 1], work[~done & 1]
        factor = events / (terms - done)
        assign(outer, 1.0, state)
        add(outer[phases], factor, inner[phases])
        for i in range(first, phases):
            add_product(outer[i], factor, inner[i], moves[jumps + i])
        for e in range(jumps):
            if sources[e] >= first:
                j = targets[e] if targets[e] < phases else phases
                add_product(outer[j], factor, inner[sources[e]], moves[e])
    assign(state, none, work[terms & 1])


@inner_loop
def _multiply(
    state: Floats, first: int, weight: float, rung: Floats, dense: bool, out: Floats
) -> float:
    """Put ``state`` (times ``weight``) through a rung, and return the living mass, unscaled.

    The phases before the ``first`` are empty, and are left alone.
    """
    phases, living = state.shape[0] - 1, 0.0
    for j in range(first, phases + 1):
        dot(out[j], state, rung, j, first, phases if dense or j == phases else j + 1)
        living += out[j, 0] if j < phases else 0.0
    assign(out[phases], weight, out[phases])
    add(out[phases], 1.0, state[phases])
    return living


@inner_loop
def step(
    state: Floats, log_scale: float, rung: Floats, rung_scale: float, dense: bool, out: Floats
) -> float:
    """Advance a state by one rung into ``out``, and return the log scale of the result."""
    weight = 1.0 if log_scale == 0.0 else math.exp(log_scale)
    living = _multiply(state, 0, weight, rung, dense, out)
    log_scale += rung_scale
    if not _RESCALE_BELOW < living < 1 / _RESCALE_BELOW:
        assign(out[:-1], 1 / living, out)
        log_scale += math.log(living)
    return log_scale


@inner_loop
def lowest_rung(pace: float) -> int:
    """The power of two in which at most a quarter of an event is expected."""
    return -2 - math.frexp(pace)[1]


@inner_loop
def build(
    events: float,
    sources: Integers,
    targets: Integers,
    moves: Floats,
    derivatives: int,
    precision: float,
    rungs: Floats,
    log_scales: Floats,
    work: Floats,
) -> None:
    """Fill the rungs and their log scales. The lowest is the time for so many ``events``."""
    phases, dense = rungs.shape[1], goes_back(sources, targets)
    clear(rungs[0])
    log_scales[0] = 0.0
    for i in range(phases):
        rungs[0, i, i, 0] = 1.0
        _series(rungs[0, i], 0 if dense else i, events, sources, targets, moves, precision, work)
    drift = work[0, 0]
    for r in range(rungs.shape[0] - 1):
        rung, squared = rungs[r], rungs[r + 1]
        weight, largest = math.exp(log_scales[r]), 0.0
        for i in range(phases):
            row, first = squared[i], 0 if dense else i
            living = _multiply(rung[i], first, weight, rung, dense, row)
            largest = living if living > largest else largest
            # Squaring doubles the rounding error of an entry near 1, and would swamp the slow
            # rates. The mass that has left is accurate, so make the row add up to 1 again.
            staying = 1 - row[phases, 0]
            if r % _MENDED_EVERY == 0 and weight == 1.0 and staying > 0.5:
                assign(drift, 1.0, row[phases])
                for j in range(first, phases):
                    assign(row[j], staying / living, row[j])
                    add(drift, 1.0, row[j])
                # Likewise its derivatives add up to 0, unless they are counts.
                drift[0] = 0.0
                for j in range(first, 0 if derivatives == STATISTICS else phases):
                    add(row[j], -row[j, 0] / staying, drift)
        log_scales[r + 1] = 2 * log_scales[r]
        if not _RESCALE_BELOW < largest < 1 / _RESCALE_BELOW:
            log_scales[r + 1] += math.log(largest)
            for i in range(phases):
                living_rows = squared[i][0 if dense else i : -1]
                assign(living_rows, 1 / largest, living_rows)


@inner_loop
def read(state: Floats, log_scale: float, readers: Floats, out: Floats) -> float:
    """Write log S, log f and the log hazard into three rows of ``out``. Returns the living mass."""
    phases = state.shape[0] - 1
    survival, density, hazard = out[SURVIVAL], out[DENSITY], out[HAZARD]
    for kind in range(readers.shape[1]):
        dot(out[kind], state, readers, kind, 0, phases)
    living, dying, left = survival[0], density[0], state[phases, 0]
    assign(survival, 1 / living, survival)
    assign(density, 1 / dying, density)
    assign(hazard, 1.0, density)
    add(hazard, -1.0, survival)
    survival[0] = math.log1p(-left) if left < 0.5 else math.log(living) + log_scale
    hazard[0] = math.log(dying / living)
    density[0] = hazard[0] + survival[0]
    return living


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
    shares: Floats,
    results: Floats,
    moves: Floats,
    readers: Floats,
    rungs: Floats,
    log_scales: Floats,
    work: Floats,
) -> bool:
    """Evaluate each point exactly, on its group's row of ``rates``. False if rungs ran out.

    Point n has survived ``spans[n, 0]`` and is evaluated ``spans[n, 1]`` later. Values are
    conditional on that survival, and derivatives are those of the joint probability. ``shares``,
    unless it has no columns, receives the distribution of the living over the phases. A ladder is
    built for each run of equal ``groups``, and the groups are shared evenly among the ``starts``.
    """
    phases, dense = starts.shape[1] - 1, goes_back(sources, targets)
    first = 0
    while first < groups.size:
        group, last, longest = groups[first], first, 1e-300
        while last < groups.size and groups[last] == group:
            for leg in range(2):
                longest = spans[last, leg] if spans[last, leg] > longest else longest
            last += 1
        pace = uniformize(sources, targets, rates[group], derivatives, moves, readers)
        lowest = lowest_rung(pace)
        count = math.frexp(longest)[1] - lowest
        if count <= 0 or pace * longest * (last - first) ** 2 < _FEW_EVENTS:
            count, spacing = 0, math.inf
        elif count > rungs.shape[0]:
            return False
        else:
            spacing = math.ldexp(1.0, lowest)
            own = rungs[:count]
            build(
                pace * spacing,
                sources,
                targets,
                moves,
                derivatives,
                precision,
                own,
                log_scales,
                work,
            )
        for n in range(first, last):
            here, log_scale = 2, 0.0
            assign(work[here], 1.0, starts[group * starts.shape[0] // rates.shape[0]])
            for leg in range(2):
                z = spans[n, leg]
                if leg == 0 and z == 0.0:
                    continue
                remainder = z % spacing
                _series(work[here], 0, pace * remainder, sources, targets, moves, precision, work)
                z, log_scale = z - remainder, 0.0
                while z > 0.0:
                    power = math.frexp(z)[1] - 1
                    r = power - lowest
                    log_scale = step(
                        work[here], log_scale, rungs[r], log_scales[r], dense, work[here ^ 1]
                    )
                    here, z = here ^ 1, z - math.ldexp(1.0, power)
                state = work[here]
                living = read(state, log_scale, readers, results)
                if leg == 0:
                    assign(state, 1 / living, state)
                    clear(state[phases])
            if kinds[n] == ENDED:
                assign(out[n], 1 / state[phases, 0], state[phases])
                out[n, 0] = math.log(state[phases, 0])
            else:
                assign(out[n], 1.0, results[kinds[n]])
            for j in range(shares.shape[1]):
                shares[n, j] = state[j, 0] / living
        first = last
    return True
