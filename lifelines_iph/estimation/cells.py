"""What was seen: the cells of a life table."""

from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Flags, Floats


@dataclass(frozen=True)
class Cells:
    """Death rates in the age bands from ``age`` to ``age + width``; an open band is infinite.

    ``deaths`` and ``exposure`` are NaN throughout where a table gives rates alone.
    """

    age: Floats
    width: Floats
    rate: Floats
    deaths: Floats
    exposure: Floats
    weights: Floats


def midpoints(width: Floats, rate_at: str) -> Flags:
    """The bands whose rate is the hazard at their middle. An open band has none."""
    return np.isfinite(width) & (rate_at == "midpoint")
