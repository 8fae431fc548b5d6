"""Piecewise polynomial interpolation of exact values, for many points on one chain.

Each *octave* [2^k, 2^(k+1)) that holds a point is cut into 2^level equal *cells*, as many as the
tolerance needs, and each cell has nine equally spaced nodes. Their spacing is a power of two, so
one rung of the ladder leads from a node to the next, and the bits of z say where a point falls. The
cost of a point does not depend on the number of phases.

The kernels take several chains at once, each with its own row of points. They share these arrays:

    bits      (chains, points): the operational times z, viewed as integers.
    octaves   (chains, EXPONENTS): ``first_cell << 4 | 8 | level``, or 0 for an octave whose
              points are left to the ladder.
    nodes     (cells, 9, 3, channels): the exact values, by cell, node, kind and channel.
    slots     (chains, points): ``3 * cell + kind``, which identifies a point's polynomial. The
              slot after the last, ``no_slot``, is for the points that are left to the ladder.
    x         (chains, points): each point's position in its cell, in [-1, 1).

Let L_i be the Lagrange polynomial of node i. Row k of ``_TO_NODES`` holds the coefficient of x^k in
each L_i. Row i of ``_TO_RISE_AND_SLOPE`` interleaves the coefficients of (L_i(x) - L_i(0)) / x with
those of L_i'(x).
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine import ladder
from lifelines_iph.engine.channels import add, add_powers, assign, clear, combine, two_polynomials
from lifelines_iph.engine.compilation import inner_loop, kernel
from lifelines_iph.engine.ladder import HAZARD, SURVIVAL, build, has_backward_jump, read, step

Octaves = NDArray[np.uint32]
Slots = NDArray[np.uint32]

DEGREE = 8
EXPONENTS = 4096  # The number of values that a float64's sign and exponent bits can take.
_BIAS = 1023
_MANTISSA = 52
_FRACTION = (1 << _MANTISSA) - 1
_PER_HALF_CELL = 2.0 ** (1 - _MANTISSA)
_FINEST = 6  # An octave has at most 2^6 cells.
_NEEDED = 7  # This marks an octave that holds a point, until it is filled.
_CROWDED = 50


def _lagrange_polynomial(i: int) -> Floats:
    """The coefficients, lowest power first, of the polynomial that is 1 at node i, 0 at others."""
    nodes = np.linspace(-1, 1, DEGREE + 1)
    others = np.delete(nodes, i)
    return np.poly(others)[::-1] / np.prod(nodes[i] - others)


_LAGRANGE = np.array([_lagrange_polynomial(i) for i in range(DEGREE + 1)])
_POWER_FACTORS = np.c_[np.ones(DEGREE), 1 : DEGREE + 1]
_TO_RISE_AND_SLOPE = (_LAGRANGE[:, 1:, None] * _POWER_FACTORS).reshape(DEGREE + 1, -1)
_TO_NODES = np.pad(_LAGRANGE.T, [(0, 0), (0, DEGREE - 1)]).copy()
_DIFFERENCE = np.array([(-1.0) ** i * math.comb(DEGREE, i) for i in range(DEGREE + 1)])


@inner_loop
def _error_ratio(cell: Floats, tolerance: float) -> float:
    """The larger of a cell's eighth differences in log S and the log hazard, over that allowed.

    The interpolation error is about 100 times smaller than the difference. Near 0, -log S is the
    probability of an event, so its tolerance is relative.
    """
    worst = 1e-300
    for kind in (SURVIVAL, HAZARD):
        difference = 0.0
        for i in range(DEGREE + 1):
            difference += _DIFFERENCE[i] * cell[i, kind, 0]
        size = math.fabs(cell[0, kind, 0])
        allowed = tolerance * size if kind == SURVIVAL and size < 1 else tolerance
        ratio = math.fabs(difference) / (allowed + 2e-12 * size) if difference else 0.0
        if not ratio <= worst:
            worst = ratio if ratio < 1e300 else 1e300
    return worst


@inner_loop
def _halvings(ratio: float) -> int:
    """How often a cell with this error ratio must be halved, or if negative, may be doubled."""
    return (math.frexp(ratio)[1] + DEGREE - 1) // DEGREE


@inner_loop
def _exponent(bits: int) -> int:
    """The sign and the biased exponent of a float64, which index its octave."""
    return (bits >> _MANTISSA) & (EXPONENTS - 1)


@inner_loop
def _mark_octaves(bits: Integers, octaves: Octaves) -> tuple[int, int]:
    """Mark the octaves to fill. Return the lowest and the highest exponent, or two zeros.

    With more than ``_CROWDED`` points per octave, it is quicker to fill every octave in the range
    than to find which hold a point. Negative, non-finite and extremely small times are never
    marked.
    """
    least, greatest = EXPONENTS, 0
    for n in range(bits.size):
        exponent = _exponent(bits[n])
        least = exponent if exponent < least else least
        greatest = exponent if exponent > greatest else greatest
    crowded = bits.size > _CROWDED * (greatest - least) and greatest - least < _CROWDED
    for n in range(0 if crowded else bits.size):
        octaves[_exponent(bits[n])] = _NEEDED
    low = high = 0
    for exponent in range(least, greatest + 1):
        if not 64 < exponent <= 2 * _BIAS:
            octaves[exponent] = 0
        elif crowded or octaves[exponent]:
            octaves[exponent] = _NEEDED
            low = low if low else exponent
            high = exponent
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
    steps: Floats,
    readout: Floats,
    rungs: Floats,
    log_scales: Floats,
    work: Floats,
) -> int:
    """Fill ``octaves`` and ``nodes``. Return the number of cells, or -1 if an array is too short.

    The ladder reaches down to the spacing of the finest cells that the lowest octave may need. One
    rung leads from time 0 to the start of an octave, and a lower one from node to node. While
    ``joined`` holds, the last cell was accurate and the next begins at its final node. An octave
    with an inaccurate cell is begun again at a finer level, and is left to the ladder if the finest
    fails.

    The arguments that are not described in this module are those of ``ladder.climb``.
    """
    cells = 0
    dense = has_backward_jump(sources, targets)
    for chain in range(bits.shape[0]):
        low, high = _mark_octaves(bits[chain], octaves[chain])
        if not low:
            continue
        max_rate = ladder.uniformize(sources, targets, rates[chain], derivatives, steps, readout)
        lowest = low - _BIAS - 3 - (1 if tolerance > 1e-8 else _FINEST)
        if lowest > ladder.lowest_rung(max_rate):
            lowest = ladder.lowest_rung(max_rate)
        if high - _BIAS - lowest >= rungs.shape[0]:
            return -1
        events = max_rate * math.ldexp(1.0, lowest)
        used = rungs[: high - _BIAS - lowest + 1]
        build(events, sources, targets, steps, derivatives, precision, used, log_scales, work)
        level = 0
        joined = False
        current = 0
        log_scale = 0.0
        for exponent in range(low, high + 1):
            octave_rung = exponent - _BIAS - lowest
            finest = _FINEST if octave_rung - 3 > _FINEST else octave_rung - 3
            needed = octaves[chain, exponent]
            octaves[chain, exponent] = 0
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
                        assign(work[current], 1.0, starts[chain])
                    for node in range(1 if joined else 0, DEGREE + 1):
                        r = octave_rung - level - 3 if node else octave_rung
                        log_scale = step(work, current, log_scale, rungs[r], log_scales[r], dense)
                        current ^= 1
                        read(work[current], log_scale, readout, nodes[cell, node])
                    ratio = _error_ratio(nodes[cell], tolerance)
                    worst = ratio if ratio > worst else worst
                    joined = ratio < 1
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
    no_slot: int,
    slots: Slots,
    x: Floats,
    dx_dlogz: Floats,
) -> int:
    """Fill one chain's ``slots``, ``x`` and dx / d log z. Return the number with no slot."""
    missed = 0
    for n in range(bits.size):
        slots[n] = octaves[_exponent(bits[n])]
    for n in range(bits.size):
        octave = np.int64(slots[n])
        level = octave & 7
        stretched = ((bits[n] & _FRACTION) | (_FRACTION + 1)) << level
        cell = (octave >> 4) + (stretched >> _MANTISSA) - (1 << level)
        slots[n] = 3 * cell + kinds[n] if octave else no_slot
        x[n] = (stretched & _FRACTION) * _PER_HALF_CELL - 1
        dx_dlogz[n] = stretched * _PER_HALF_CELL
        missed += octave == 0
    return missed


@kernel
def interpolate(
    octaves: Octaves,
    bits: Integers,
    kinds: NDArray[np.int8],
    nodes: Floats,
    slots: Slots,
    x: Floats,
    polynomials: Floats,
    rises: Floats,
    values: Floats,
    slopes: Floats,
) -> int:
    """Fill ``slots``, ``x``, ``values``, and ``slopes``, the derivatives by log z.

    Returns the number of points that have no slot, whose values are NaN. ``polynomials`` receives
    each slot's coefficients, followed by its value at x = 0. ``rises`` is scratch space.
    """
    no_slot = 3 * nodes.shape[0]
    for slot in range(no_slot):
        polynomial = polynomials[slot]
        cell, kind = slot // 3, slot % 3
        polynomial[2 * DEGREE] = middle = nodes[cell, DEGREE // 2, kind, 0]
        for i in range(DEGREE + 1):
            rises[i] = nodes[cell, i, kind, 0] - middle
        combine(polynomial[: 2 * DEGREE], rises, _TO_RISE_AND_SLOPE)
    clear(polynomials[no_slot])
    polynomials[no_slot, 2 * DEGREE] = math.nan
    missed = 0
    for chain in range(bits.shape[0]):
        chain_slots = slots[chain]
        chain_x = x[chain]
        chain_values = values[chain]
        chain_slopes = slopes[chain]
        missed += _locate(
            octaves[chain], bits[chain], kinds, no_slot, chain_slots, chain_x, chain_slopes
        )
        for n in range(bits.shape[1]):
            polynomial = polynomials[chain_slots[n]]
            rise, derivative = two_polynomials(polynomial, chain_x[n])
            chain_values[n] = polynomial[2 * DEGREE] + chain_x[n] * rise
            chain_slopes[n] *= derivative
    return missed


@kernel
def pull_back(
    nodes: Floats,
    slots: Slots,
    x: Floats,
    weights: Floats,
    moments: Floats,
    node_weights: Floats,
    out: Floats,
) -> None:
    """Fill ``out`` with the weighted sum of each chain's points, in every channel.

    This is a vector-Jacobian product. The sums of weight * x^k are gathered in ``moments`` for each
    slot, and are then turned into weights on its nodes, so no point's derivatives are ever formed.
    ``weights`` has a row for each chain, or one row for all.
    """
    no_slot = 3 * nodes.shape[0]
    first = 0
    clear(moments)
    for chain in range(slots.shape[0]):
        chain_slots = slots[chain]
        chain_x = x[chain]
        chain_weights = weights[chain % weights.shape[0]]
        stop = first
        for n in range(slots.shape[1]):
            slot = chain_slots[n]
            add_powers(moments[slot], chain_weights[n], chain_x[n])
            stop = slot + 1 if stop <= slot < no_slot else stop
        clear(out[chain])
        for slot in range(first, stop):
            combine(node_weights, moments[slot], _TO_NODES)
            for i in range(DEGREE + 1):
                if node_weights[i] != 0.0:
                    add(out[chain], node_weights[i], nodes[slot // 3, i, slot % 3])
        first = stop


@kernel
def jacobian(nodes: Floats, slots: Slots, x: Floats, node_weights: Floats, out: Floats) -> None:
    """Interpolate every channel of each point into ``out``. A point with no slot gets zeros."""
    for chain in range(slots.shape[0]):
        for n in range(slots.shape[1]):
            slot = slots[chain, n]
            if slot == 3 * nodes.shape[0]:
                clear(out[chain, n])
            else:
                combine(node_weights, x[chain, n], _TO_NODES)
                combine(out[chain, n], node_weights, nodes[slot // 3, :, slot % 3])
