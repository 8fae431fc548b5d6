"""The covariance of the parameters, and the standard error of any function of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.estimation.settling import Optimum, flat_below, free_entries, hessian

_STEP = 1e-4


class Uncertainty(NamedTuple):
    """Directions in the parameter vector, one to a row. Boundary parameters are held."""

    #: Independent directions, each one standard error long.
    spread: Floats
    #: Directions that the data do not identify, each as long as its standard error is at least.
    flat: Floats

    @classmethod
    def at(
        cls,
        problem: Problem,
        optimum: Optimum,
        dispersion: float | None,
        score_spread: Floats | None,
    ) -> Uncertainty:
        """The inverse Hessian on the identified subspace, scaled or made into a sandwich."""
        free = free_entries(optimum.model, optimum.x, optimum.boundary)
        measured = hessian(problem, optimum.x, free) if optimum.hessian is None else optimum.hessian
        eigenvalues, vectors = np.linalg.eigh(measured)
        unit = problem.criterion.unit(optimum.value)
        dispersion = unit if dispersion is None else dispersion
        threshold = flat_below(eigenvalues, unit)
        directions = np.zeros((eigenvalues.size, optimum.x.size))
        directions[:, free] = vectors.T
        known = eigenvalues > threshold
        flat = directions[~known] * np.sqrt(dispersion / threshold)
        directions, eigenvalues = directions[known], eigenvalues[known, None]
        if score_spread is None:
            return cls(directions * np.sqrt(dispersion / eigenvalues), flat)
        bread = directions / eigenvalues
        variances, axes = np.linalg.eigh(bread @ score_spread @ bread.T)
        return cls((axes * np.sqrt(variances.clip(0))).T @ directions, flat)

    def sensitivities(
        self, function: Callable[[Floats], Floats], x: Floats
    ) -> tuple[Floats, Flags]:
        """The change in a function along each direction of spread, and where it is identified."""

        def along(directions: Floats) -> list[Floats]:
            steps = _STEP / np.maximum(np.abs(directions).max(axis=1, initial=0), 1e-300)
            return [
                (function(x + step * direction) - function(x - step * direction)) / (2 * step)
                for step, direction in zip(steps, directions, strict=True)
            ]

        changes = np.array(along(self.spread) or [0 * function(x)])
        loose = sum(change**2 for change in along(self.flat))
        return changes, loose <= (changes**2).sum(axis=0) + 1e-12

    def standard_error(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """By the delta method; NaN for a value that moves along a flat direction."""
        changes, identified = self.sensitivities(function, x)
        return np.where(identified, np.sqrt((changes**2).sum(axis=0)), np.nan)
