"""The covariance of the parameters, and the standard error and limits of any function of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats, Numeric
from lifelines_iph.estimation.optimize.multistart import SearchResult
from lifelines_iph.estimation.optimize.polish import (
    Optimum,
    flat_below,
    free_entries,
    hessian,
    polish,
)
from lifelines_iph.estimation.problem import Problem

_STEP = 1e-4
#: A curvature below this share of the least that identifies a direction is rounding error.
_NOISE = 0.01
#: The best of several optima leads partly by luck, which the chi-squared law knows nothing of.
#: So this much of a rival's shortfall is forgiven: what AIC charges for a phase.
_LUCK = 4.0
_MOST_RIVALS, _RIVALS_WITHIN = 6, 6.63 + _LUCK  # enough for 99% intervals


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
        sandwich_meat: Floats | None,
    ) -> Uncertainty:
        """The inverse Hessian on the identified subspace, scaled or made into a sandwich."""
        free = free_entries(optimum.model, optimum.x, optimum.boundary)
        measured = optimum.hessian
        if measured is None and problem.lasso[optimum.x == 0].any():
            # The lasso holds the fit on a slope, where the Hessian need not be positive.
            measured = problem(optimum.x, True).curvature[free][:, free]
        elif measured is None:
            measured = hessian(problem, optimum.x, free)
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(measured))
        unit = problem.criterion.unit(optimum.value)
        dispersion = unit if dispersion is None else dispersion
        threshold = flat_below(eigenvalues, unit)
        directions = np.zeros((eigenvalues.size, optimum.x.size))
        directions[:, free] = vectors.T
        known = eigenvalues > threshold
        least = np.maximum(np.abs(eigenvalues[~known, None]), _NOISE * threshold)
        flat = directions[~known] * np.sqrt(dispersion / np.minimum(least, threshold))
        directions, eigenvalues = directions[known], eigenvalues[known, None]
        if sandwich_meat is None:
            return cls(directions * np.sqrt(dispersion / eigenvalues), flat)
        bread = directions / eigenvalues
        variances, axes = np.linalg.eigh(bread @ sandwich_meat @ bread.T)
        return cls((axes * np.sqrt(variances.clip(0))).T @ directions, flat)

    def sensitivities(
        self, function: Callable[[Floats], Floats], x: Floats
    ) -> tuple[Floats, Flags]:
        """The change in a function along each direction, and where it is identified.

        The flat directions count too, so that none makes an interval narrower by being flat.
        """

        def along(directions: Floats) -> list[Floats]:
            steps = _STEP / np.maximum(np.abs(directions).max(axis=1, initial=0), 1e-300)
            return [
                (function(x + step * direction) - function(x - step * direction)) / (2 * step)
                for step, direction in zip(steps, directions, strict=True)
            ]

        known, loose = along(self.spread) or [0 * function(x)], along(self.flat)
        changes = np.array(known + loose)
        squares = changes**2
        return changes, squares[len(known) :].sum(axis=0) <= squares[: len(known)].sum(0) + 1e-12

    def standard_error(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """By the delta method; NaN for a value that moves along a flat direction."""
        changes, identified = self.sensitivities(function, x)
        return np.where(identified, np.sqrt((changes**2).sum(axis=0)), np.nan)


class LocalOptimum(NamedTuple):
    """Another local optimum that fits nearly as well as the best."""

    x: Floats
    #: Twice the log-likelihood by which it falls short.
    shortfall: float
    uncertainty: Uncertainty


#: The filling of a sandwich at a parameter vector, or None for errors from the model alone.
Meat = Callable[[Floats], Floats | None]


def local_optima(
    problem: Problem, found: SearchResult, meat: Meat, unit: float
) -> list[LocalOptimum]:
    """Those among the ends of the search that an interval of any usual level would take in.

    ``unit`` is the fall in the log-likelihood that is worth 1 among independent subjects.
    """
    result = []
    for end in found.others[:_MOST_RIVALS]:
        if 2 * (end.value - found.optimum.value) < _RIVALS_WITHIN * unit:
            there = polish(problem, end.x, move=False)
            if there.value == np.inf:
                continue
            shortfall = 2 * (there.value - found.optimum.value) / unit
            own = Uncertainty.at(problem, there, 1.0, meat(there.x))
            result.append(LocalOptimum(there.x, shortfall, own))
    return result


def mean_design_effect(actual: Uncertainty, nominal: Uncertainty, entries: Numeric) -> float:
    """The mean factor by which some entries' variance exceeds the model's own (Rao and Scott)."""
    actual_variance, variance = (
        u.spread[:, entries].T @ u.spread[:, entries] for u in (actual, nominal)
    )
    rank = np.linalg.matrix_rank(variance, hermitian=True) if variance.size else 0
    if not rank:
        return 1.0
    return float(np.trace(np.linalg.pinv(variance, hermitian=True) @ actual_variance) / rank) or 1.0


def limits(
    function: Callable[[Floats], Floats],
    best: LocalOptimum,
    others: Sequence[LocalOptimum],
    z: float,
) -> Floats:
    """A function's value, stacked with its lower and upper confidence limits.

    With one optimum these are Wald's. Phase-type likelihoods often have several, and an interval
    around the highest alone can miss the truth half of the time. So the limits span the region
    that a likelihood-ratio test would not reject, taken as an ellipsoid around each optimum.
    """

    def around(centre: LocalOptimum, radius: float) -> Floats:
        value = function(centre.x)
        error = centre.uncertainty.standard_error(function, centre.x)
        reach = radius * np.where(np.isinf(value), 0.0, error)
        return np.array([value, value - reach, value + reach])

    ends = around(best, z)
    for rival in others:
        room = z**2 - max(rival.shortfall - _LUCK, 0)
        if room > 0:
            value, lower, upper = around(rival, np.sqrt(room))
            ends[1] = np.minimum(ends[1], np.fmin(lower, np.fmin(value, ends[1])))
            ends[2] = np.maximum(ends[2], np.fmax(upper, np.fmax(value, ends[2])))
    return ends
