"""The table: piecewise polynomials through exact values, for many points on one chain.

Each octave [2^k, 2^(k+1)) that holds a point is cut into equal cells, as many as it needs, and
each cell has nine equally spaced nodes. The spacing is a power of two, so one rung of the ladder
leads from a node to the next, and the bits of z say where a point falls. The cost of a point does
not depend on the number of phases.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine import ladder
from lifelines_iph.engine.compilation import inner_loop, kernel

Octaves = NDArray[np.int32]

_DEGREE = 8
_FINEST = 6  # an octave has at most 2^6 cells
_BIAS, _MANTISSA = 1023, 52  # of a float64
_SIGN_AND_EXPONENT = 0xFFF
_NODES = np.linspace(-1, 1, _DEGREE + 1)
_TO_POWERS = np.array(
    [
        np.poly(np.delete(_NODES, i))[::-1] / np.prod(node - np.delete(_NODES, i))
        for i, node in enumerate(_NODES)
    ]
)  # row i: the coefficients of the polynomial that is 1 at node i and 0 at the others
_DIFFERENCE = np.array([(-1.0) ** i * math.comb(_DEGREE, i) for i in range(_DEGREE + 1)])


@inner_loop
def _resolved(nodes: Floats, first: int, tolerance: float) -> bool:
    """Whether a cell's eighth differences are small. Its error is some 100 times smaller still."""
    for kind in (ladder.SURVIVAL, ladder.HAZARD):
        difference = 0.0
        for i in range(_DEGREE + 1):
            difference += _DIFFERENCE[i] * nodes[first + i, kind, 0]
        size = abs(nodes[first, kind, 0])
        # Near 0, log S is the chance of death, and has to be right relative to itself.
        allowed = tolerance * (min(size, 1.0) if kind == ladder.SURVIVAL else 1.0)
        if not abs(difference) <= allowed + 2e-12 * size < np.inf:
            return False
    return True


@inner_loop
def _fill(
    nodes: Floats,
    start: Floats,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    rungs: Floats,
    log_scales: Floats,
    r: int,
    level: int,
    tolerance: float,
    work: Floats,
) -> bool:
    """Evaluate 2^level cells in the octave that rung ``r`` opens. False if that is too few."""
    state, spare = work[0], work[1]
    log_scale = ladder.step(start, 0.0, rungs[r], log_scales[r], state)
    r -= level + 3
    for n in range((_DEGREE + 1) << level):
        if n % (_DEGREE + 1) > 0:
            log_scale = ladder.step(state, log_scale, rungs[r], log_scales[r], spare)
            state, spare = spare, state
        ladder.read(state, log_scale, sources, targets, rates, nodes[n])
        if n % (_DEGREE + 1) == _DEGREE and not _resolved(nodes, n - _DEGREE, tolerance):
            return False
    return True


@kernel
def tabulate(
    start: Floats,
    sources: Integers,
    targets: Integers,
    rates: Floats,
    split: bool,
    z: Floats,
    tolerance: float,
) -> tuple[Octaves, Floats, Floats]:
    """Evaluate the nodes that the points ``z`` need.

    Returns ``octaves`` (by exponent: the log2 of its cell count, and 1 + its first cell, or 0 for
    an octave left to the ladder), the nodes (nine to a cell), and each cell's coefficients.
    """
    phases, channels = start.shape[0] - 1, start.shape[1]
    octaves = np.zeros((_SIGN_AND_EXPONENT + 1, 2), np.int32)
    low, high = 2 * _BIAS, 0
    for bits in z.view(np.int64):
        exponent = (bits >> _MANTISSA) & _SIGN_AND_EXPONENT
        if 64 < exponent <= 2 * _BIAS:
            octaves[exponent, 1] = 1
            low, high = min(low, exponent), max(high, exponent)
    low = min(low, high) if high else _BIAS
    high = max(low, high)
    rungs, log_scales, lowest = ladder.build(
        start, sources, targets, rates, split, low - _BIAS - _FINEST - 3, high - _BIAS
    )
    coarsest = 0 if tolerance > 1e-8 else 2
    nodes = np.empty((((high - low + 4) * (_DEGREE + 1)) << (coarsest + 1), 3, channels))
    work = np.empty((2, phases + 1, channels))
    cells = 0
    for exponent in range(low, high + 1):
        if octaves[exponent, 1] == 0:
            continue
        octaves[exponent, 1] = 0
        for level in range(coarsest, _FINEST + 1):
            if (cells + (1 << level)) * (_DEGREE + 1) > len(nodes):
                nodes = _enlarged(nodes, 2 * (cells + (1 << level)) * (_DEGREE + 1))
            own = nodes[cells * (_DEGREE + 1) :]
            r = exponent - _BIAS - lowest
            if _fill(
                own, start, sources, targets, rates, rungs, log_scales, r, level, tolerance, work
            ):
                octaves[exponent, 0], octaves[exponent, 1] = level, cells + 1
                cells += 1 << level
                break
    coefficients = np.zeros((cells, 3, _DEGREE + 1))
    for cell in range(cells):
        first = cell * (_DEGREE + 1)
        for kind in range(3):
            middle = nodes[first + _DEGREE // 2, kind, 0]
            for i in range(_DEGREE + 1):
                offset = nodes[first + i, kind, 0] - middle
                for power in range(1, _DEGREE + 1):
                    coefficients[cell, kind, power] += offset * _TO_POWERS[i, power]
            coefficients[cell, kind, 0] = middle
    return octaves, nodes, coefficients


@kernel
def _enlarged(nodes: Floats, length: int) -> Floats:
    larger = np.empty((length, 3, nodes.shape[2]))
    for i in range(len(nodes)):
        ladder.copy_state(nodes[i], larger[i])
    return larger


@inner_loop
def _locate(bits: int, level: int, first: int) -> tuple[int, float, float]:
    """A point's cell, its place x in [-1, 1) there, and dx / d log z."""
    shift = _MANTISSA - level
    mantissa = bits & ((1 << _MANTISSA) - 1)
    stretched = ((mantissa << level) + 0.0) * 2.0 ** (1 - _MANTISSA)
    cell = mantissa >> shift
    return first - 1 + cell, stretched - (2 * cell + 1), stretched + (2 << level)


@inner_loop
def interpolate(
    octaves: Octaves,
    coefficients: Floats,
    z: Floats,
    kinds: NDArray[np.int8],
    values: Floats,
    slopes: Floats,
) -> int:
    """Fill ``values``, and ``slopes`` in log z unless it is empty. Counts the points left NaN."""
    missed = 0
    for n, bits in enumerate(z.view(np.int64)):
        exponent = (bits >> _MANTISSA) & _SIGN_AND_EXPONENT
        if octaves[exponent, 1] == 0:
            values[n] = np.nan
            missed += 1
            continue
        cell, x, stretch = _locate(bits, octaves[exponent, 0], octaves[exponent, 1])
        kind, value, slope = kinds[n], 0.0, 0.0
        for power in range(_DEGREE, -1, -1):
            slope = slope * x + value
            value = value * x + coefficients[cell, kind, power]
        values[n] = value
        if slopes.size:
            slopes[n] = slope * stretch
    return missed


@kernel
def pull_back(
    octaves: Octaves, nodes: Floats, z: Floats, kinds: NDArray[np.int8], weights: Floats
) -> Floats:
    """The derivatives of the weighted sum of the points, through each cell's moments."""
    moments = np.zeros((len(nodes) // (_DEGREE + 1), 3, _DEGREE + 1))
    cells = 0
    for n, bits in enumerate(z.view(np.int64)):
        exponent = (bits >> _MANTISSA) & _SIGN_AND_EXPONENT
        if octaves[exponent, 1] == 0:
            continue
        cell, x, _ = _locate(bits, octaves[exponent, 0], octaves[exponent, 1])
        cells = max(cells, cell + 1)
        kind, term = kinds[n], weights[n]
        for power in range(_DEGREE + 1):
            moments[cell, kind, power] += term
            term *= x
    gradient = np.zeros(nodes.shape[2] - 1)
    for cell in range(cells):
        for kind in range(3):
            for i in range(_DEGREE + 1):
                weight = 0.0
                for power in range(_DEGREE + 1):
                    weight += _TO_POWERS[i, power] * moments[cell, kind, power]
                if weight != 0.0:
                    for c in range(gradient.size):
                        gradient[c] += weight * nodes[cell * (_DEGREE + 1) + i, kind, c + 1]
    return gradient


@kernel
def jacobian(octaves: Octaves, nodes: Floats, z: Floats, kinds: NDArray[np.int8]) -> Floats:
    """The derivatives of each point; zeros for one that is left to the ladder."""
    out = np.zeros((z.size, nodes.shape[2] - 1))
    for n, bits in enumerate(z.view(np.int64)):
        exponent = (bits >> _MANTISSA) & _SIGN_AND_EXPONENT
        if octaves[exponent, 1] == 0:
            continue
        cell, x, _ = _locate(bits, octaves[exponent, 0], octaves[exponent, 1])
        for i in range(_DEGREE + 1):
            weight = 0.0
            for power in range(_DEGREE, -1, -1):
                weight = weight * x + _TO_POWERS[i, power]
            node = nodes[cell * (_DEGREE + 1) + i, kinds[n], 1:]
            for c in range(node.size):
                out[n, c] += weight * node[c]
    return out
