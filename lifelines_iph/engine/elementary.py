"""exp, expm1 and log of long arrays, to within two units in the last place.

NumPy takes these one number at a time unless the processor has AVX-512, and they would then be a
quarter of a fit. The loops here have no branch and no table, so any vector unit can run them.
"""

import math
from collections.abc import Callable

import numpy as np

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.compilation import inner_loop, kernel

#: For fewer numbers than this, NumPy's cheaper call makes up for its slower loop.
_FEW = 1000
_BIAS, _MANTISSA = 1023, 52  # of a float64
#: Adding this rounds a float to a whole number, which is then in its lowest bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA
#: log 2, in two parts. The first has so few bits that its multiples are exact.
_LOG_TWO, _LOG_TWO_REST = 2977044471 / 2**32, 1.9082149292705877e-10
_HALF_ROOT = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Taylor's series for (e^r - 1 - r) / r², and for 2 (atanh(s) - s) / s³ in s². Highest power first.
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 1, -2))


def exp(x: Numeric) -> Floats:
    return np.exp(x) if np.size(x) < _FEW else _applied(_exp_less, x, 0.0)


def expm1(x: Numeric) -> Floats:
    return np.expm1(x) if np.size(x) < _FEW else _applied(_exp_less, x, 1.0)


def log(x: Numeric) -> Floats:
    return np.log(x) if np.size(x) < _FEW else _applied(_log, x)


def _applied(loop: Callable[..., None], x: Floats, *arguments: float) -> Floats:
    out = np.empty(x.shape)
    loop(np.require(x.ravel(), float, "W"), out.ravel(), *arguments)
    return out


@inner_loop
def _power_of_two(k: float) -> float:
    return np.int64(np.float64(k + (_ROUNDER + _BIAS)).view(np.int64) << _MANTISSA).view(np.float64)


@kernel
def _exp_less(x: Floats, out: Floats, offset: float) -> None:
    """e^x - offset, from x = k log 2 + r. 2^k is taken in halves, since it may not be a float."""
    for n in range(x.size):
        inside = -750.0 if x[n] < -750.0 else 750.0 if x[n] > 750.0 else x[n]
        k = inside * (1 / math.log(2)) + _ROUNDER - _ROUNDER
        r = inside - k * _LOG_TWO - k * _LOG_TWO_REST
        odd, even, squared = _EXP_SERIES[0], _EXP_SERIES[1], r * r
        for i in range(2, len(_EXP_SERIES), 2):
            odd, even = odd * squared + _EXP_SERIES[i], even * squared + _EXP_SERIES[i + 1]
        half = 0.5 * k + _ROUNDER - _ROUNDER
        rest, rise = _power_of_two(k - half), r + squared * (even + r * odd)
        out[n] = _power_of_two(half) * (rest * rise + (rest - offset * _power_of_two(-half)))


@kernel
def _log(x: Floats, out: Floats) -> None:
    """From x = 2^k (1 + f), where log(1 + f) is 2 atanh(s) for s = f / (2 + f)."""
    for n in range(x.size):
        lift = 64.0 if x[n] < 1e-300 else 0.0  # the least floats have no exponent of their own
        bits = np.float64(x[n] * _power_of_two(lift)).view(np.int64)
        exponent = (bits - _HALF_ROOT) >> _MANTISSA
        k = np.int32(exponent) - lift
        f = np.int64(bits - (exponent << _MANTISSA)).view(np.float64) - 1
        s = f / (2 + f)
        series, squared = 0.0, s * s
        for i in range(len(_LOG_SERIES)):
            series = series * squared + _LOG_SERIES[i]
        found = k * _LOG_TWO + (f - (s * (f - squared * series) - k * _LOG_TWO_REST))
        special = -math.inf if x[n] == 0 else math.nan if x[n] < 0 else x[n]
        out[n] = found if (x[n] > 0) & (x[n] < math.inf) else special
