"""What was seen: individual lifetimes, or the cells of a life table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Flags, Floats


@dataclass(frozen=True)
class Lifetimes:
    """Lives known to have ended between ``lower`` and ``upper``, watched from ``entry`` on.

    Every kind of censoring is such a window. An exact time has ``lower == upper``, a
    right-censored one an infinite ``upper``, and a left-censored one ``lower == entry``.
    Always ``0 <= entry <= lower <= upper``.
    """

    lower: Floats
    upper: Floats
    entry: Floats
    weights: Floats

    @property
    def exact(self) -> Flags:
        return self.lower == self.upper

    @property
    def ended(self) -> Flags:
        return np.isfinite(self.upper)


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
