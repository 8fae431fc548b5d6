"""Life-table arithmetic. Ages run along the last axis, and the last band is open."""

from numbers import Real
from typing import Any

import numpy as np

from lifelines_iph._typing import Floats

RADIX = 100_000


def columns(qx: Floats, years_lived: Floats) -> dict[str, Floats]:
    """The life table from each band's qx, and the mean years lived in it by those who enter it."""
    lx = np.full(qx.shape, float(RADIX))
    lx[..., 1:] *= np.cumprod(1 - qx[..., :-1], axis=-1)
    expectancy = _backward_recursion(years_lived, 1 - qx)
    return {
        "mx": qx / years_lived,
        "qx": qx,
        "lx": lx,
        "dx": lx * qx,
        "Lx": lx * years_lived,
        "Tx": lx * expectancy,
        "ex": expectancy,
    }


def annuity_due(qx: Floats, interest: float) -> Floats:
    """The value of 1 at the start of each year lived. Ages are single years, to the end."""
    return _backward_recursion(np.ones(qx.shape), (1 - qx) / (1 + interest))


def assurance(qx: Floats, interest: float) -> Floats:
    """The value of 1 at the end of the year of death. Ages are single years, to the end."""
    return _backward_recursion(qx / (1 + interest), (1 - qx) / (1 + interest))


def check_interest(interest: Any) -> float:
    if isinstance(interest, bool) or not isinstance(interest, Real) or not -1 < float(interest) < 1:
        raise ValueError(f"interest must be a yearly rate such as 0.03 for 3%, not {interest!r}.")
    return float(interest)


def _backward_recursion(this_age: Floats, factor: Floats) -> Floats:
    """Solve total[x] = this_age[x] + factor[x] * total[x + 1], which is safe if lx underflows."""
    total = np.array(this_age, float)
    for i in range(total.shape[-1] - 2, -1, -1):
        total[..., i] += factor[..., i] * total[..., i + 1]
    return total
