"""The covariance of the parameters, and standard errors and limits for any function of them.

Confidence limits also take in other local optima. The best of several optima leads partly by
chance, for which the chi-squared distribution does not allow. So ``_SELECTION_ALLOWANCE``, which is
what AIC charges for a phase, is taken off the likelihood-ratio statistic of each other optimum.
``_LARGEST_SHORTFALL`` keeps enough of them for 99% intervals.

A curvature below ``_NOISE`` times the least that identifies a direction is rounding error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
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
_NOISE = 0.01
_SELECTION_ALLOWANCE = 4.0
_LARGEST_SHORTFALL = 6.63 + _SELECTION_ALLOWANCE
_MOST_OPTIMA = 6


class Uncertainty(NamedTuple):
    """The covariance of the parameter vector, with parameters on the boundary held fixed.

    Attributes
    ----------
    spread
        Its rows are uncorrelated directions, each one standard error long, so the covariance is
        ``spread.T @ spread``.
    flat
        Its rows are the directions that the data do not identify. The length of each is a lower
        bound on its standard error.
    """

    spread: Floats
    flat: Floats

    @classmethod
    def at(
        cls, problem: Problem, optimum: Optimum, dispersion: float | None, meat: Floats | None
    ) -> Uncertainty:
        """The inverse Hessian on the identified subspace, times a dispersion or as a sandwich.

        Where the lasso holds a coefficient at 0, the Hessian need not be positive definite, so the
        Gauss-Newton curvature takes its place.
        """
        free = free_entries(optimum.model, optimum.x, optimum.boundary)
        curvature = optimum.hessian
        if curvature is None and problem.lasso[optimum.x == 0].any():
            curvature = problem(optimum.x, True).curvature[free][:, free]
        elif curvature is None:
            curvature = hessian(problem, optimum.x, free)
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(curvature))
        unit = problem.criterion.unit(optimum.value)
        dispersion = unit if dispersion is None else dispersion
        threshold = flat_below(eigenvalues, unit)
        directions = np.zeros((eigenvalues.size, optimum.x.size))
        directions[:, free] = vectors.T
        identified = eigenvalues > threshold
        floored = np.maximum(np.abs(eigenvalues[~identified, None]), _NOISE * threshold)
        flat = directions[~identified] * np.sqrt(dispersion / np.minimum(floored, threshold))
        directions = directions[identified]
        eigenvalues = eigenvalues[identified, None]
        if meat is None:
            return cls(directions * np.sqrt(dispersion / eigenvalues), flat)
        bread = directions / eigenvalues
        variances, axes = np.linalg.eigh(bread @ meat @ bread.T)
        return cls((axes * np.sqrt(variances.clip(0))).T @ directions, flat)

    def sensitivities(
        self, function: Callable[[Floats], Floats], x: Floats
    ) -> tuple[Floats, Flags]:
        """A function's derivative along each direction, and which of its values are identified.

        The flat directions are included, so that none makes an interval narrower by being flat. A
        value is identified if they add no more to its variance than the other directions do.
        """
        identified = list(_derivatives(function, x, self.spread)) or [0 * function(x)]
        changes = np.array([*identified, *_derivatives(function, x, self.flat)])
        known, unknown = np.split(changes**2, [len(identified)])
        return changes, _is_identified(known.sum(axis=0), unknown.sum(axis=0))

    def standard_error(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """The delta-method standard error of each value, or NaN if it is not identified.

        It takes one direction at a time, so its memory does not grow with the parameters.
        """
        identified = (
            _derivatives(function, x, self.spread) if len(self.spread) else [0 * function(x)]
        )
        known = sum(change**2 for change in identified)
        unknown = sum(change**2 for change in _derivatives(function, x, self.flat))
        return np.where(_is_identified(known, unknown), np.sqrt(known + unknown), np.nan)


def _derivatives(
    function: Callable[[Floats], Floats], x: Floats, directions: Floats
) -> Iterator[Floats]:
    """A function's derivative along each direction, by central differences."""
    steps = _STEP / np.maximum(np.abs(directions).max(axis=1, initial=0), 1e-300)
    for step, direction in zip(steps, directions, strict=True):
        yield (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def _is_identified(known_variance: Numeric, unknown_variance: Numeric) -> Flags:
    return unknown_variance <= known_variance + 1e-12


class LocalOptimum(NamedTuple):
    """A local optimum. Its ``shortfall`` is twice its log-likelihood's distance from the best."""

    x: Floats
    shortfall: float
    uncertainty: Uncertainty


def local_optima(
    problem: Problem, search: SearchResult, meat: Callable[[Floats], Floats | None], unit: float
) -> list[LocalOptimum]:
    """The search's other optima that a confidence region of any usual level would include.

    ``meat`` gives the meat of the sandwich at a vector, or None for model-based errors. ``unit`` is
    the fall in the log-likelihood that is worth 1 among independent subjects.
    """
    best = search.optimum.value
    result = []
    for other in search.others[:_MOST_OPTIMA]:
        if 2 * (other.value - best) < _LARGEST_SHORTFALL * unit:
            optimum = polish(problem, other.x, move=False)
            if optimum.value != np.inf:
                uncertainty = Uncertainty.at(problem, optimum, 1.0, meat(optimum.x))
                shortfall = 2 * (optimum.value - best) / unit
                result.append(LocalOptimum(optimum.x, shortfall, uncertainty))
    return result


def mean_design_effect(actual: Uncertainty, nominal: Uncertainty, entries: Numeric) -> float:
    """Rao and Scott's mean design effect: some entries' actual over model-based variance."""
    actual_variance = actual.spread[:, entries].T @ actual.spread[:, entries]
    variance = nominal.spread[:, entries].T @ nominal.spread[:, entries]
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
        half_width = radius * np.where(np.isinf(value), 0.0, error)
        return np.array([value, value - half_width, value + half_width])

    result = around(best, z)
    for other in others:
        squared_radius = z**2 - max(other.shortfall - _SELECTION_ALLOWANCE, 0)
        if squared_radius > 0:
            value, lower, upper = around(other, np.sqrt(squared_radius))
            result[1] = np.minimum(result[1], np.fmin(lower, np.fmin(value, result[1])))
            result[2] = np.maximum(result[2], np.fmax(upper, np.fmax(value, result[2])))
    return result
