"""The table: piecewise polynomials through exact values, for many points on one chain.

Each octave [2^k, 2^(k+1)) that holds a point is cut into equal cells, as many as it needs, and
each cell has nine equally spaced nodes. The spacing is a power of two, so one rung of the ladder
leads from a node to the next, and the bits of z say where a point falls. The cost of a point does
not depend on the number of phases.

The kernels take several chains at once, each with its own row of points. ``octaves`` has a row for
each chain, by exponent: 0 for an octave that is left to the ladder, and otherwise its first cell,
above a set bit and three more for the log2 of its number of cells. A point's *place* is three
times its cell plus its kind. The place after the last is for the points left to the ladder.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine import ladder
from lifelines_iph.engine.channels import add, add_powers, assign, clear, combine, two_polynomials
from lifelines_iph.engine.compilation import inner_loop, kernel

Octaves = NDArray[np.uint32]
Places = NDArray[np.uint32]

DEGREE = 8
_FINEST = 6  # an octave has at most 2^6 cells
_BIAS, _MANTISSA = 1023, 52  # of a float64
EXPONENTS = 4096  # with the sign
_FRACTION = (1 << _MANTISSA) - 1
_PER_HALF_CELL = 2.0 ** (1 - _MANTISSA)
_NEEDED = 7  # marks an octave that holds a point, until it is filled
_NODES = np.linspace(-1, 1, DEGREE + 1)
_TO_POWERS = np.array(
    [
        np.poly(np.delete(_NODES, i))[::-1] / np.prod(node - np.delete(_NODES, i))
        for i, node in enumerate(_NODES)
    ]
)  # row i: the coefficients of the polynomial that is 1 at node i and 0 at the others
# Row i: the coefficients of that polynomial's rise from the middle over x, and of its slope.
_TO_RISE_AND_SLOPE = (_TO_POWERS[:, 1:, None] * np.c_[np.ones(DEGREE), 1 : DEGREE + 1]).reshape(
    DEGREE + 1, -1
)
# Row k: the coefficient of x^k in each of those polynomials.
_TO_NODES = np.pad(_TO_POWERS.T, [(0, 0), (0, DEGREE - 1)]).copy()
_DIFFERENCE = np.array([(-1.0) ** i * math.comb(DEGREE, i) for i in range(DEGREE + 1)])
#: With this many points to an octave, it is quicker to fill them all than to see which hold any.
_CROWDED = 50


@inner_loop
def _excess(cell: Floats, tolerance: float) -> float:
    """A cell's eighth differences, over what is allowed. Its error is some 100 times smaller."""
    worst = 1e-300
    for kind in range(ladder.SURVIVAL, ladder.HAZARD + 1, ladder.HAZARD):
        difference = 0.0
        for i in range(DEGREE + 1):
            difference += _DIFFERENCE[i] * cell[i, kind, 0]
        size = math.fabs(cell[0, kind, 0])
        # Near 0, log S is the chance of death, and has to be right relative to itself.
        allowed = tolerance * size if kind == ladder.SURVIVAL and size < 1 else tolerance
        excess = math.fabs(difference) / (allowed + 2e-12 * size) if difference else 0.0
        if not excess <= worst:
            worst = excess if excess < 1e300 else 1e300
    return worst


@inner_loop
def _halvings(excess: float) -> int:
    """How often a cell with this excess must be halved, or if negative, may be doubled."""
    return (math.frexp(excess)[1] + DEGREE - 1) // DEGREE


@inner_loop
def _exponent(bits: int) -> int:
    return (bits >> _MANTISSA) & (EXPONENTS - 1)


@inner_loop
def _mark(bits: Integers, octaves: Octaves) -> tuple[int, int]:
    """Mark the octaves to fill. Returns the exponents of the lowest and the highest, or zeros."""
    least, greatest = EXPONENTS, 0
    for n in range(bits.size):
        exponent = _exponent(bits[n])
        least = exponent if exponent < least else least
        greatest = exponent if exponent > greatest else greatest
    crowded = bits.size > _CROWDED * (greatest - least) and greatest - least < _CROWDED
    for n in range(0 if crowded else bits.size):
        octaves[_exponent(bits[n])] = _NEEDED
    low, high = 0, 0
    for exponent in range(least, greatest + 1):
        if not 64 < exponent <= 2 * _BIAS:
            octaves[exponent] = 0
        elif crowded or octaves[exponent]:
            octaves[exponent] = _NEEDED
            low, high = low if low else exponent, exponent
    return low, high


@kernel
def tabulate(
    starts: Floats,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    derivatives: int,
    precision: float,
    tolerance: float,
    bits: Integers,
    octaves: Octaves,
    nodes: Floats,
    moves: Floats,
    readers: Floats,
    rungs: Floats,
    log_scales: Floats,
    work: Floats,
) -> int:
    """Evaluate the nodes that the points need. Returns the number of cells, or -1 for lack of room.

    ``nodes`` is by cell, node, kind and channel.
    """
    cells, dense = 0, ladder.goes_back(sources, targets)
    for chain in range(bits.shape[0]):
        low, high = _mark(bits[chain], octaves[chain])
        if not low:
            continue
        pace = ladder.uniformize(sources, targets, rates[chain], derivatives, moves, readers)
        # The rungs reach down to the spacing of the finest cells that the lowest octave may need.
        lowest = low - _BIAS - 3 - (1 if tolerance > 1e-8 else _FINEST)
        if lowest > ladder.lowest_rung(pace):
            lowest = ladder.lowest_rung(pace)
        if high - _BIAS - lowest >= rungs.shape[0]:
            return -1
        events, own = pace * math.ldexp(1.0, lowest), rungs[: high - _BIAS - lowest + 1]
        ladder.build(events, sources, targets, moves, derivatives, precision, own, log_scales, work)
        # A cell begins where the last one ended, if that is ``joined`` to it.
        level, joined, here, log_scale = 0, False, 0, 0.0
        for exponent in range(low, high + 1):
            opening = exponent - _BIAS - lowest
            finest = _FINEST if opening - 3 > _FINEST else opening - 3
            needed, octaves[chain, exponent] = octaves[chain, exponent], 0
            joined &= needed > 0
            while needed:
                if cells + (1 << level) > nodes.shape[0]:
                    return -1
                worst = 0.0
                for cell in range(cells, cells + (1 << level)):
                    if joined:
                        assign(nodes[cell, 0], 1.0, nodes[cell - 1, DEGREE])
                    else:
                        log_scale = 0.0
                        assign(work[here], 1.0, starts[chain])
                    # One rung leads to the start of the octave, and a lower one from node to node.
                    for node in range(1 if joined else 0, DEGREE + 1):
                        r = opening - level - 3 if node else opening
                        log_scale = ladder.step(
                            work[here], log_scale, rungs[r], log_scales[r], dense, work[here ^ 1]
                        )
                        here ^= 1
                        ladder.read(work[here], log_scale, readers, nodes[cell, node])
                    excess = _excess(nodes[cell], tolerance)
                    worst, joined = excess if excess > worst else worst, excess < 1
                    if not joined:
                        break
                if joined:
                    octaves[chain, exponent] = cells << 4 | 8 | level
                    cells += 1 << level
                needed = not joined and level < finest
                level += _halvings(worst)
                level = 0 if level < 0 else level if level < finest else finest
    return cells


@inner_loop
def _locate(
    octaves: Octaves,
    bits: Integers,
    kinds: NDArray[np.int8],
    nowhere: int,
    places: Places,
    x: Floats,
    stretches: Floats,
) -> int:
    """Each point's place, its x in [-1, 1) there, and dx / d log z. Counts those ``nowhere``."""
    missed = 0
    for n in range(bits.size):
        places[n] = octaves[_exponent(bits[n])]
    for n in range(bits.size):
        octave = np.int64(places[n])
        level = octave & 7
        stretched = ((bits[n] & _FRACTION) | (_FRACTION + 1)) << level
        cell = (octave >> 4) + (stretched >> _MANTISSA) - (1 << level)
        places[n] = 3 * cell + kinds[n] if octave else nowhere
        x[n] = (stretched & _FRACTION) * _PER_HALF_CELL - 1
        stretches[n] = stretched * _PER_HALF_CELL
        missed += octave == 0
    return missed


@kernel
def interpolate(
    octaves: Octaves,
    bits: Integers,
    kinds: NDArray[np.int8],
    nodes: Floats,
    places: Places,
    x: Floats,
    powers: Floats,
    rises: Floats,
    values: Floats,
    slopes: Floats,
) -> int:
    """Fill ``places``, ``x``, ``values``, and ``slopes`` in log z. Counts the points left NaN.

    ``powers`` receives the coefficients for each place, and ``rises`` is room for one.
    """
    nowhere = 3 * nodes.shape[0]
    for place in range(nowhere):
        own, cell, kind = powers[place], place // 3, place % 3
        own[2 * DEGREE] = middle = nodes[cell, DEGREE // 2, kind, 0]
        for i in range(DEGREE + 1):
            rises[i] = nodes[cell, i, kind, 0] - middle
        combine(own[: 2 * DEGREE], rises, _TO_RISE_AND_SLOPE)
    clear(powers[nowhere])
    powers[nowhere, 2 * DEGREE] = math.nan
    missed = 0
    for chain in range(bits.shape[0]):
        own_places, own_x, own_values, own_slopes = (
            places[chain],
            x[chain],
            values[chain],
            slopes[chain],
        )
        missed += _locate(
            octaves[chain], bits[chain], kinds, nowhere, own_places, own_x, own_slopes
        )
        for n in range(bits.shape[1]):
            own = powers[own_places[n]]
            rise, slope = two_polynomials(own, own_x[n])
            own_values[n] = own[2 * DEGREE] + own_x[n] * rise
            own_slopes[n] *= slope
    return missed


@kernel
def pull_back(
    nodes: Floats,
    places: Places,
    x: Floats,
    weights: Floats,
    moments: Floats,
    by_node: Floats,
    out: Floats,
) -> None:
    """Add up each chain's weighted points, through the ``moments`` of their places.

    ``weights`` has a row for each chain, or one for all.
    """
    nowhere, first = 3 * nodes.shape[0], 0
    clear(moments)
    for chain in range(places.shape[0]):
        own_places, own_x, own_weights = places[chain], x[chain], weights[chain % weights.shape[0]]
        stop = first
        for n in range(places.shape[1]):
            place = own_places[n]
            add_powers(moments[place], own_weights[n], own_x[n])
            stop = place + 1 if stop <= place < nowhere else stop
        clear(out[chain])
        for place in range(first, stop):
            combine(by_node, moments[place], _TO_NODES)
            for i in range(DEGREE + 1):
                if by_node[i] != 0.0:
                    add(out[chain], by_node[i], nodes[place // 3, i, place % 3])
        first = stop


@kernel
def jacobian(nodes: Floats, places: Places, x: Floats, by_node: Floats, out: Floats) -> None:
    """Interpolate every channel of each point; zeros for one that is left to the ladder."""
    for chain in range(places.shape[0]):
        for n in range(places.shape[1]):
            place = places[chain, n]
            if place == 3 * nodes.shape[0]:
                clear(out[chain, n])
            else:
                combine(by_node, x[chain, n], _TO_NODES)
                combine(out[chain, n], by_node, nodes[place // 3, :, place % 3])
