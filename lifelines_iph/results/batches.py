"""Dividing a prediction's work into batches, so that it needs little memory beyond its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.results.fit import Fit

#: The size of one working array, which is 4 MB. A calculation holds about twenty at a time.
_VALUES_AT_ONCE = 500_000


def batches(count: int, values_each: int) -> list[slice]:
    """Slices that cover ``count`` items of ``values_each`` numbers. There is always one or more."""
    size = max(_VALUES_AT_ONCE // max(values_each, 1), 1)
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]


def select(values: Numeric, subjects: slice | Integers) -> Numeric:
    """Some subjects' part of an argument. A number, or a column of times, applies to them all."""
    return values[subjects] if np.ndim(values) == 1 else values


@dataclass(frozen=True, eq=False)
class DistributionsAt:
    """Some subjects' distributions from ``origin`` on, as a function of the parameter vector."""

    fit: Fit
    covariates: Covariates
    origin: Numeric = 0.0

    def __call__(self, x: Floats) -> ConditionalDistributions:
        return self.fit.distributions(self.covariates, x).after(self.origin)

    def __len__(self) -> int:
        return len(self.covariates.intensity)

    def __getitem__(self, subjects: slice | Integers) -> Self:
        covariates = self.covariates.take(subjects)
        return replace(self, covariates=covariates, origin=select(self.origin, subjects))

    def mean(
        self,
        function: Callable[[ConditionalDistributions, Floats], Floats],
        x: Floats,
        times: Floats,
        proportions: Floats,
    ) -> Floats:
        """The weighted mean over subjects of a ``function`` of their distributions at ``times``."""
        parts = batches(len(self), times.size)
        terms = (function(self[part](x), times[:, None]) @ proportions[part] for part in parts)
        return sum(terms, np.zeros(times.size))
