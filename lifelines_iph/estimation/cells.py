"""What was seen: the cells of a life table."""

from dataclasses import dataclass, replace

import numpy as np

from lifelines_iph._typing import Flags, Floats

#: A phase has two rates, and the usual rule asks ten events for each parameter.
DEATHS_PER_PHASE = 20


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
    #: Whether ``rate`` holds the chance to die in the band, of those who enter it. It is below 1.
    probabilities: bool = False

    def as_rates(self) -> "Cells":
        """With each probability turned into its band's mean hazard, for checks and for starts."""
        if not self.probabilities:
            return self
        return replace(self, rate=-np.log1p(-self.rate) / self.width, probabilities=False)


def phases_carried(cells: Cells) -> float:
    """The most phases that the deaths allow. There is no limit where they are not counts."""
    deaths = cells.deaths[cells.deaths > 0]
    if not deaths.size or np.mean(deaths % 1 == 0) < 0.5:
        return np.inf
    total = max(float(deaths.sum()), float(cells.weights @ cells.deaths))
    return max(total // DEATHS_PER_PHASE, 1)


def midpoints(width: Floats, rate_at: str) -> Flags:
    """The bands whose rate is the hazard at their middle. An open band has none."""
    return np.isfinite(width) & (rate_at == "midpoint")
