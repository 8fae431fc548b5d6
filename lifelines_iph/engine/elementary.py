"""exp, expm1 and log of long arrays, to within two units in the last place.

NumPy evaluates these one number at a time unless the processor has AVX-512, and they would then
take a quarter of a fit's time. The loops here have no branch and no lookup table, so any vector
unit can run them. Arrays shorter than ``_MIN_SIZE`` go to NumPy, whose call is cheaper.

``_BIAS`` and ``_MANTISSA`` are the exponent bias and the fraction bits of a float64. Adding
``_ROUNDER`` rounds a float to an integer, which is then held in its lowest bits. log 2 is split in
two parts, of which the first has so few bits that its multiples are exact.
"""

import math
from collections.abc import Callable

import numpy as np

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.compilation import inner_loop, kernel

_MIN_SIZE = 1000
_BIAS = 1023
_MANTISSA = 52
_ROUNDER = 1.5 * 2.0**_MANTISSA
_LOG_TWO = 2977044471 / 2**32
_LOG_TWO_REST = 1.9082149292705877e-10
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 1, -2))


def exp(x: Numeric) -> Floats:
    return np.exp(x) if np.size(x) < _MIN_SIZE else _apply(_exp_minus, x, 0.0)


def expm1(x: Numeric) -> Floats:
    return np.expm1(x) if np.size(x) < _MIN_SIZE else _apply(_exp_minus, x, 1.0)


def log(x: Numeric) -> Floats:
    return np.log(x) if np.size(x) < _MIN_SIZE else _apply(_log, x)


def _apply(loop: Callable[..., None], x: Floats, *arguments: float) -> Floats:
    """Run an elementwise kernel over an array of any shape."""
    out = np.empty(x.shape)
    loop(np.require(x.ravel(), float, "W"), out.ravel(), *arguments)
    return out


@inner_loop
def _power_of_two(k: float) -> float:
    """2^k for an integer-valued k, written straight into the exponent's bits."""
    return np.int64(np.float64(k + (_ROUNDER + _BIAS)).view(np.int64) << _MANTISSA).view(np.float64)


@kernel
def _exp_minus(x: Floats, out: Floats, offset: float) -> None:
    """Fill ``out`` with e^x - offset, after reducing the argument to x = k log 2 + r.

    ``_EXP_SERIES`` is the Taylor series of (e^r - 1 - r) / r², highest power first. 2^k is applied
    as two factors, since it may itself overflow or underflow.
    """
    for n in range(x.size):
        clipped = -750.0 if x[n] < -750.0 else 750.0 if x[n] > 750.0 else x[n]
        k = clipped * (1 / math.log(2)) + _ROUNDER - _ROUNDER
        r = clipped - k * _LOG_TWO - k * _LOG_TWO_REST
        odd = _EXP_SERIES[0]
        even = _EXP_SERIES[1]
        squared = r * r
        for i in range(2, len(_EXP_SERIES), 2):
            odd = odd * squared + _EXP_SERIES[i]
            even = even * squared + _EXP_SERIES[i + 1]
        half = 0.5 * k + _ROUNDER - _ROUNDER
        rest = _power_of_two(k - half)
        expm1_r = r + squared * (even + r * odd)
        out[n] = _power_of_two(half) * (rest * expm1_r + (rest - offset * _power_of_two(-half)))


@kernel
def _log(x: Floats, out: Floats) -> None:
    """Fill ``out`` with log x, after reducing the argument to x = 2^k (1 + f).

    log(1 + f) = 2 atanh(s), where s = f / (2 + f). ``_LOG_SERIES`` is the Taylor series of 2
    (atanh(s) - s) / s³ in s², highest power first.
    """
    for n in range(x.size):
        shift = 64.0 if x[n] < 1e-300 else 0.0  # Scale subnormal numbers up first.
        bits = np.float64(x[n] * _power_of_two(shift)).view(np.int64)
        exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA
        k = np.int32(exponent) - shift
        f = np.int64(bits - (exponent << _MANTISSA)).view(np.float64) - 1
        s = f / (2 + f)
        series = 0.0
        squared = s * s
        for i in range(len(_LOG_SERIES)):
            series = series * squared + _LOG_SERIES[i]
        regular = k * _LOG_TWO + (f - (s * (f - squared * series) - k * _LOG_TWO_REST))
        special = -math.inf if x[n] == 0 else math.nan if x[n] < 0 else x[n]
        out[n] = regular if (x[n] > 0) & (x[n] < math.inf) else special
