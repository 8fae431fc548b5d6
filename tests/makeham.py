"""Life tables of a Gompertz–Makeham law, from its closed form and SciPy's quadrature."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import quad

ABRIDGED = np.r_[0, 1, 5:101:5]


@dataclass(frozen=True)
class Makeham:
    """The hazard is constant + level * exp(slope * age)."""

    constant: float = 0.0
    level: float = 2e-5
    slope: float = 0.1

    def survival(self, age):
        return np.exp(-self.constant * age - self.level / self.slope * np.expm1(self.slope * age))

    def lived(self, start, end=150):
        return quad(self.survival, start, min(end, 150), epsabs=0, epsrel=1e-11)[0]

    def expectancy(self, age):
        return self.lived(age) / self.survival(age)

    def annuity(self, age, interest):
        years = np.arange(150)
        return (self.survival(age + years) / (1 + interest) ** years).sum() / self.survival(age)

    def table(self, ages=ABRIDGED, last_width=np.inf):
        """Every column that a table may have, for a million births."""
        ages = np.asarray(ages)
        ends = np.append(ages[1:], ages[-1] + last_width)
        lx, after = self.survival(ages), self.survival(np.minimum(ends, 150))
        lived = np.array([self.lived(*band) for band in zip(ages, ends, strict=True)])
        table = pd.DataFrame({"age": ages, "width": ends - ages, "lx": 1e6 * lx})
        table["qx"] = np.where(np.isinf(ends), 1, 1 - after / lx)
        table["deaths"], table["exposure"] = 1e6 * (lx - after), 1e6 * lived
        return table.assign(mx=(lx - after) / lived)


def labels(ages, dash="-", last="{}+"):
    """As an abridged table prints them."""
    ranges = [f"{start}{dash}{end - 1}" for start, end in pairwise(ages)]
    return [*("<1" if text == f"0{dash}0" else text for text in ranges), last.format(ages[-1])]
