"""The table: piecewise polynomials through exact values, for many points on one chain.

Each octave [2^k, 2^(k+1)) that holds a point is cut into equal cells, as many as it needs, and
each cell has nine equally spaced nodes. The spacing is a power of two, so one rung of the ladder
leads from a node to the next, and the bits of z say where a point falls. The cost of a point does
not depend on the number of phases.

The kernels take several chains at once, each with its own row of points. ``octaves`` has a row for
each chain, by exponent: 0 for an octave that is left to the ladder, and otherwise its first cell,
above a set bit and three more for the log2 of its number of cells.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.engine import ladder
from lifelines_iph.engine.channels import add, add_powers, assign, clear, two_polynomials
from lifelines_iph.engine.compilation import inner_loop, kernel

Octaves = NDArray[np.uint32]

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
_DIFFERENCE = np.array([(-1.0) ** i * math.comb(DEGREE, i) for i in range(DEGREE + 1)])


@inner_loop
def _resolved(cell: Floats, tolerance: float) -> bool:
    """Whether a cell's eighth differences are small. Its error is some 100 times smaller still."""
    for kind in range(ladder.SURVIVAL, ladder.HAZARD + 1, ladder.HAZARD):
        difference = 0.0
        for i in range(DEGREE + 1):
            difference += _DIFFERENCE[i] * cell[i, kind, 0]
        size = math.fabs(cell[0, kind, 0])
        # Near 0, log S is the chance of death, and has to be right relative to itself.
        allowed = tolerance * size if kind == ladder.SURVIVAL and size < 1 else tolerance
        if not math.fabs(difference) <= allowed + 2e-12 * size < math.inf:
            return False
    return True


@inner_loop
def _exponent(bits: int) -> int:
    return (bits >> _MANTISSA) & (EXPONENTS - 1)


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
    rungs: Floats,
    log_scales: Floats,
    work: Floats,
) -> int:
    """Evaluate the nodes that the points need. Returns the number of cells, or -1 for lack of room.

    ``nodes`` is by cell, node, kind and channel.
    """
    cells = 0
    for chain in range(bits.shape[0]):
        least, greatest = EXPONENTS, 0
        for n in range(bits.shape[1]):
            exponent = _exponent(bits[chain, n])
            octaves[chain, exponent] = _NEEDED
            least = exponent if exponent < least else least
            greatest = exponent if exponent > greatest else greatest
        low, high = 0, 0
        for exponent in range(least, greatest + 1):
            if not 64 < exponent <= 2 * _BIAS:
                octaves[chain, exponent] = 0
            elif octaves[chain, exponent]:
                low, high = low if low else exponent, exponent
        if not low:
            continue
        pace = ladder.uniformize(sources, rates[chain], derivatives, moves)
        lowest = ladder.lowest_rung(pace)
        if lowest > low - _BIAS - _FINEST - 3:
            lowest = low - _BIAS - _FINEST - 3
        if high - _BIAS - lowest >= rungs.shape[0]:
            return -1
        events, own = pace * math.ldexp(1.0, lowest), rungs[: high - _BIAS - lowest + 1]
        ladder.build(events, sources, targets, moves, derivatives, precision, own, log_scales, work)
        for exponent in range(low, high + 1):
            if not octaves[chain, exponent]:
                continue
            octaves[chain, exponent] = 0
            for level in range(0 if tolerance > 1e-8 else 2, _FINEST + 1):
                if cells + (1 << level) > nodes.shape[0]:
                    return -1
                # One rung leads to the start of the octave, and a lower one from node to node.
                opening, here, log_scale = exponent - _BIAS - lowest, 0, 0.0
                assign(work[here], 1.0, starts[chain])
                for n in range((DEGREE + 1) << level):
                    cell, node = nodes[cells + n // (DEGREE + 1)], n % (DEGREE + 1)
                    if node or not n:
                        r = opening - level - 3 if n else opening
                        log_scale = ladder.step(
                            work[here], log_scale, rungs[r], log_scales[r], work[here ^ 1]
                        )
                        here ^= 1
                    ladder.read(work[here], log_scale, sources, targets, moves, pace, cell[node])
                    if node == DEGREE and not _resolved(cell, tolerance):
                        break
                else:
                    octaves[chain, exponent] = cells << 4 | 8 | level
                    cells += 1 << level
                    break
    return cells


@inner_loop
def _locate(bits: int, octave: int) -> tuple[Numeric, Numeric, Numeric]:
    """A point's cell, its place x in [-1, 1) there, and dx / d log z."""
    level = np.int64(octave) & 7
    stretched = ((bits & _FRACTION) | (_FRACTION + 1)) << level
    cell = ((stretched >> _MANTISSA) - (1 << level)) & ((1 << _FINEST) - 1)
    x = (stretched & _FRACTION) * _PER_HALF_CELL - 1
    return (np.int64(octave) >> 4) + cell, x, stretched * _PER_HALF_CELL


@kernel
def interpolate(
    octaves: Octaves,
    nodes: Floats,
    bits: Integers,
    kinds: NDArray[np.int8],
    powers: Floats,
    values: Floats,
    slopes: Floats,
) -> int:
    """Fill ``values``, and ``slopes`` in log z. Counts the points left NaN.

    ``powers`` is zeros, and receives the coefficients of each cell and kind.
    """
    for cell in range(nodes.shape[0]):
        for kind in range(3):
            own = powers[cell, kind]
            own[2 * DEGREE] = middle = nodes[cell, DEGREE // 2, kind, 0]
            for i in range(DEGREE + 1):
                add(own[: 2 * DEGREE], nodes[cell, i, kind, 0] - middle, _TO_RISE_AND_SLOPE[i])
    missed = 0
    for chain in range(bits.shape[0]):
        own_octaves, own_values, own_slopes = octaves[chain], values[chain], slopes[chain]
        own_bits = bits[chain]
        for n in range(bits.shape[1]):
            octave = own_octaves[_exponent(own_bits[n])]
            if not octave:
                own_values[n] = math.nan
                missed += 1
                continue
            cell, x, stretch = _locate(own_bits[n], octave)
            own = powers[cell, kinds[n] & 3]
            rise, slope = two_polynomials(own, x)
            own_values[n] = own[2 * DEGREE] + x * rise
            own_slopes[n] = slope * stretch
    return missed


@kernel
def pull_back(
    octaves: Octaves,
    nodes: Floats,
    bits: Integers,
    kinds: NDArray[np.int8],
    weights: Floats,
    moments: Floats,
    out: Floats,
) -> None:
    """Add up each chain's weighted points, through the ``moments`` of the cells, which start at 0.

    ``weights`` has a row for each chain, or one for all.
    """
    first = 0
    for chain in range(bits.shape[0]):
        own_octaves, own_bits, last = octaves[chain], bits[chain], first - 1
        own_weights = weights[chain % weights.shape[0]]
        for n in range(bits.shape[1]):
            octave = own_octaves[_exponent(own_bits[n])]
            if octave:
                cell, x, _ = _locate(own_bits[n], octave)
                last = cell if cell > last else last
                add_powers(moments[cell, kinds[n] & 3], own_weights[n], x)
        clear(out[chain])
        for cell in range(first, last + 1):
            for kind in range(3):
                for i in range(DEGREE + 1):
                    weight = 0.0
                    for power in range(DEGREE + 1):
                        weight += _TO_POWERS[i, power] * moments[cell, kind, power]
                    if weight != 0.0:
                        add(out[chain], weight, nodes[cell, i, kind])
        first = last + 1


@kernel
def jacobian(
    octaves: Octaves, nodes: Floats, bits: Integers, kinds: NDArray[np.int8], out: Floats
) -> None:
    """Interpolate every channel of each point; zeros for one that is left to the ladder."""
    for chain in range(bits.shape[0]):
        for n in range(bits.shape[1]):
            clear(out[chain, n])
            octave = octaves[chain, _exponent(bits[chain, n])]
            if octave:
                cell, x, _ = _locate(bits[chain, n], octave)
                for i in range(DEGREE + 1):
                    weight = 0.0
                    for power in range(DEGREE + 1):
                        weight = weight * x + _TO_POWERS[i, DEGREE - power]
                    add(out[chain, n], weight, nodes[cell, i, kinds[n]])
