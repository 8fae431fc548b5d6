"""The table: piecewise polynomials through exact values, for many points on one chain.

Each octave [2^k, 2^(k+1)) that holds a point is cut into equal cells, as many as it needs, and
each cell has nine equally spaced nodes. The spacing is a power of two, so one rung of the ladder
leads from a node to the next, and the bits of z say where a point falls. The cost of a point does
not depend on the number of phases.

The kernels take several chains at once, each with its own row of points. ``octaves`` has a row for
each chain, by exponent: 0 for an octave that is left to the ladder, and otherwise 1 + its first
cell, above three bits for the log2 of its number of cells.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine import ladder
from lifelines_iph.engine.channels import add, assign, clear
from lifelines_iph.engine.compilation import inner_loop, kernel

Octaves = NDArray[np.int32]

DEGREE = 8
_FINEST = 6  # an octave has at most 2^6 cells
_BIAS, _MANTISSA = 1023, 52  # of a float64
EXPONENTS = 2048
_PER_HALF_CELL = 2.0 ** (1 - _MANTISSA)
_NEEDED = 7  # marks an octave that holds a point, until it is filled
_NODES = np.linspace(-1, 1, DEGREE + 1)
_TO_POWERS = np.array(
    [
        np.poly(np.delete(_NODES, i))[::-1] / np.prod(node - np.delete(_NODES, i))
        for i, node in enumerate(_NODES)
    ]
)  # row i: the coefficients of the polynomial that is 1 at node i and 0 at the others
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
    return (bits >> _MANTISSA) & (EXPONENTS - 1) if bits > 0 else 0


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
        for n in range(bits.shape[1]):
            octaves[chain, _exponent(bits[chain, n])] = _NEEDED
        low, high = 0, 0
        for exponent in range(EXPONENTS):
            if octaves[chain, exponent]:
                if 64 < exponent <= 2 * _BIAS:
                    low, high = low if low else exponent, exponent
                else:
                    octaves[chain, exponent] = 0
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
                    octaves[chain, exponent] = (cells + 1) << 3 | level
                    cells += 1 << level
                    break
    return cells


@inner_loop
def _locate(bits: int, octave: int) -> tuple[int, float, float]:
    """A point's cell, its place x in [-1, 1) there, and dx / d log z."""
    level, mantissa = octave & 7, bits & ((1 << _MANTISSA) - 1)
    stretched = (mantissa << level) * _PER_HALF_CELL
    cell = mantissa >> (_MANTISSA - level)
    return (octave >> 3) - 1 + cell, stretched - (2 * cell + 1), stretched + (2 << level)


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
    """Fill ``values``, and ``slopes`` in log z unless it is empty. Counts the points left NaN.

    ``powers`` is zeros, and receives the coefficients of each cell and kind.
    """
    for cell in range(nodes.shape[0]):
        for kind in range(3):
            powers[cell, kind, 0] = middle = nodes[cell, DEGREE // 2, kind, 0]
            for i in range(DEGREE + 1):
                offset = nodes[cell, i, kind, 0] - middle
                add(powers[cell, kind][1:], offset, _TO_POWERS[i][1:])
    missed = 0
    for chain in range(bits.shape[0]):
        for n in range(bits.shape[1]):
            octave = octaves[chain, _exponent(bits[chain, n])]
            if not octave:
                values[chain, n] = math.nan
                missed += 1
                continue
            cell, x, stretch = _locate(bits[chain, n], octave)
            own, value, slope = powers[cell, kinds[n]], 0.0, 0.0
            for power in range(DEGREE + 1):
                slope = slope * x + value
                value = value * x + own[DEGREE - power]
            values[chain, n] = value
            if slopes.size:
                slopes[chain, n] = slope * stretch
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
    for chain in range(bits.shape[0]):
        own, first, last = weights[chain % weights.shape[0]], nodes.shape[0], -1
        for n in range(bits.shape[1]):
            octave = octaves[chain, _exponent(bits[chain, n])]
            if octave:
                cell, x, _ = _locate(bits[chain, n], octave)
                first, last = cell if cell < first else first, cell if cell > last else last
                sums, term = moments[cell, kinds[n]], own[n]
                for power in range(DEGREE + 1):
                    sums[power] += term
                    term *= x
        clear(out[chain])
        for cell in range(first, last + 1):
            for kind in range(3):
                for i in range(DEGREE + 1):
                    weight = 0.0
                    for power in range(DEGREE + 1):
                        weight += _TO_POWERS[i, power] * moments[cell, kind, power]
                    if weight != 0.0:
                        add(out[chain], weight, nodes[cell, i, kind])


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
