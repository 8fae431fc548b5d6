"""Life-table arithmetic. Ages run along the last axis, and the last band is open."""

from numbers import Real
from typing import Any

import numpy as np

from lifelines_iph._typing import Floats

RADIX = 100_000


def columns(dying: Floats, lived: Floats) -> dict[str, Floats]:
    """From each band's chance of death, and the mean time that those who enter it live in it."""
    alive = np.full(dying.shape, float(RADIX))
    alive[..., 1:] *= np.cumprod(1 - dying[..., :-1], axis=-1)
    expectancy = _from_the_top(lived, 1 - dying)
    return {
        "mx": dying / lived,
        "qx": dying,
        "lx": alive,
        "dx": alive * dying,
        "Lx": alive * lived,
        "Tx": alive * expectancy,
        "ex": expectancy,
    }


def annuity_due(dying: Floats, interest: float) -> Floats:
    """The value of 1 at the start of each year lived, for single years that outlast everyone."""
    return _from_the_top(np.ones(dying.shape), (1 - dying) / (1 + interest))


def assurance(dying: Floats, interest: float) -> Floats:
    """The value of 1 at the end of the year of death, for single years that outlast everyone."""
    return _from_the_top(dying / (1 + interest), (1 - dying) / (1 + interest))


def check_interest(interest: Any) -> float:
    if isinstance(interest, bool) or not isinstance(interest, Real) or not -1 < float(interest) < 1:
        raise ValueError(f"interest must be a yearly rate such as 0.03 for 3%, not {interest!r}.")
    return float(interest)


def _from_the_top(own: Floats, carried: Floats) -> Floats:
    """Each age's own part plus a share of the next one's total. It holds where lx underflows."""
    total = np.array(own, float)
    for i in range(total.shape[-1] - 2, -1, -1):
        total[..., i] += carried[..., i] * total[..., i + 1]
    return total
