"""Losses between fitted and observed death rates.

A ``LossSetting`` is "log_squared", "poisson", or a function of (fitted rate, observed rate) in
``autograd.numpy``. If a loss has a kink at the observed rate, it is smoothed where the error of the
log rate is below ``_ROUNDING``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from autograd import make_vjp
from scipy.special import gammaln, xlogy

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.estimation.observations import Cells

LossSetting = str | Callable[[Numeric, Numeric], Numeric]
_ROUNDING = 1e-3


class Loss(ABC):
    """A loss on each cell of a life table, as a function of the fitted log rate.

    Attributes
    ----------
    reported_factor
        ``loss_`` divided by the value that is minimised.
    extra_parameters
        The number of parameters of the error model, which count towards AIC.
    keeps_zero_deaths
        Whether the loss is finite for a cell without deaths.
    kinked
        Whether the slope jumps at the observed rate, as that of an absolute error does.
    """

    description: str
    reported_factor = 1.0
    extra_parameters = 0
    keeps_zero_deaths = False
    kinked = False

    @abstractmethod
    def terms(self, log_rate: Floats, cells: Cells) -> tuple[Floats, Floats, Numeric]:
        """Each cell's loss, and its slope and (positive) curvature in the fitted log rate."""

    def total(self, log_rate: Floats, cells: Cells) -> float:
        """The weighted sum of the losses."""
        return float(cells.weights @ self.terms(log_rate, cells)[0])

    def smoothed_curvature(self, log_rate: Floats, cells: Cells) -> Floats:
        """Each cell's curvature, averaged over a bandwidth that is set by the errors.

        This is Powell's kernel estimate for quantile regression: what a kink adds on average.
        """
        errors = np.abs(log_rate - np.log(cells.rate))[cells.rate > 0]
        width = max(3 * np.median(errors) * errors.size**-0.2, _ROUNDING)
        above, below = (self.terms(log_rate + step, cells)[1] for step in (width, -width))
        return (above - below) / (2 * width)

    @ignore_fp_errors
    def steepness(self, cells: Cells) -> Floats:
        """Each cell's loss near a perfect fit, as a multiple of the squared log error."""
        near = np.log(np.maximum(cells.rate, cells.rate[cells.rate > 0].min())) + 0.05
        return np.broadcast_to(self.terms(near, cells)[2] / 2, near.shape)

    def log_likelihood(self, log_rate: Floats, cells: Cells) -> float:
        """The log-likelihood of the fitted cells, or NaN if the loss has no error model."""
        return np.nan

    def held_out(self, log_rate: Floats, cells: Cells, fitted_mean: float) -> float:
        """The log-likelihood of new cells, given the fit's mean loss; or else minus the loss."""
        return -self.total(log_rate, cells)

    def dispersion(self, log_rate: Floats, cells: Cells, freedom: float) -> float | None:
        """The factor that turns the inverse Hessian into the covariance, or None for a sandwich.

        ``freedom`` is the residual degrees of freedom.
        """
        return None

    def pooled(self, cells: Cells, pools: Integers) -> tuple[Numeric, ...]:
        """The rate, deaths, exposure and weight of each pool of cells, given each cell's pool."""
        weights = np.bincount(pools, cells.weights)
        if self.keeps_zero_deaths:
            rate = np.bincount(pools, cells.weights * cells.rate) / weights
        else:
            rate = np.exp(np.bincount(pools, cells.weights * np.log(cells.rate)) / weights)
        return rate, np.full(rate.size, np.nan), np.full(rate.size, np.nan), weights


class LogSquared(Loss):
    """The squared error of the log rate, read as a normal model with one unknown variance."""

    description = "squared error of log rates"
    extra_parameters = 1

    def terms(self, log_rate: Floats, cells: Cells) -> tuple[Floats, Floats, Numeric]:
        error = log_rate - np.log(cells.rate)
        return error**2, 2 * error, 2.0

    def log_likelihood(self, log_rate: Floats, cells: Cells) -> float:
        variance = np.average(self.terms(log_rate, cells)[0], weights=cells.weights)
        return self.held_out(log_rate, cells, variance)

    def held_out(self, log_rate: Floats, cells: Cells, fitted_mean: float) -> float:
        squares = self.terms(log_rate, cells)[0]
        return -0.5 * cells.weights @ (np.log(2 * np.pi * fitted_mean) + squares / fitted_mean)

    def dispersion(self, log_rate: Floats, cells: Cells, freedom: float) -> float | None:
        return 2 * self.total(log_rate, cells) / freedom


class Poisson(Loss):
    """Half the deviance of the deaths, so that penalties weigh as they do in any likelihood."""

    description = "Poisson deviance"
    reported_factor = 2.0
    keeps_zero_deaths = True

    def terms(self, log_rate: Floats, cells: Cells) -> tuple[Floats, Floats, Numeric]:
        expected = cells.exposure * np.exp(log_rate)
        surplus = expected - cells.deaths
        return xlogy(cells.deaths, cells.deaths / expected) + surplus, surplus, expected

    def log_likelihood(self, log_rate: Floats, cells: Cells) -> float:
        expected = cells.exposure * np.exp(log_rate)
        terms = xlogy(cells.deaths, expected) - expected - gammaln(cells.deaths + 1)
        return cells.weights @ terms

    def held_out(self, log_rate: Floats, cells: Cells, fitted_mean: float) -> float:
        return self.log_likelihood(log_rate, cells)

    def dispersion(self, log_rate: Floats, cells: Cells, freedom: float) -> float | None:
        """Pearson's estimate of the overdispersion, but at least 1."""
        _, surplus, expected = self.terms(log_rate, cells)
        return max(1.0, cells.weights @ (surplus**2 / expected) / freedom)

    def pooled(self, cells: Cells, pools: Integers) -> tuple[Numeric, ...]:
        deaths = np.bincount(pools, cells.weights * cells.deaths)
        exposure = np.bincount(pools, cells.weights * cells.exposure)
        return deaths / exposure, deaths, exposure, np.ones(deaths.size)


class ImpliedPoisson(Poisson):
    """The deviance of the deaths that a table without counts implies in a cohort.

    The cohort's size is arbitrary. There is thus no likelihood, and the variance of the estimates
    comes from the scatter alone.
    """

    description = "Poisson deviance of the deaths that the table implies among 100,000 lives"

    def log_likelihood(self, log_rate: Floats, cells: Cells) -> float:
        return np.nan

    def held_out(self, log_rate: Floats, cells: Cells, fitted_mean: float) -> float:
        return -self.total(log_rate, cells)

    def dispersion(self, log_rate: Floats, cells: Cells, freedom: float) -> float | None:
        """Pearson's estimate, which cancels the cohort's size."""
        _, surplus, expected = self.terms(log_rate, cells)
        return float(cells.weights @ (surplus**2 / expected) / freedom)

    def pooled(self, cells: Cells, pools: Integers) -> tuple[Numeric, ...]:
        """The rates are averaged, since ``cells`` may hold probabilities that were made rates."""
        _, deaths, exposure, weights = super().pooled(cells, pools)
        rate = np.bincount(pools, cells.weights * cells.exposure * cells.rate) / exposure
        return rate, deaths, exposure, weights


class Custom(Loss):
    """The user's function of the fitted and observed rates, differentiated by autograd."""

    description = "user's own loss"

    def __init__(self, function: Callable[[Numeric, Numeric], Numeric]) -> None:
        self.function = function

    def terms(self, log_rate: Floats, cells: Cells) -> tuple[Floats, Floats, Numeric]:
        """The curvature is that of the parabola with this slope and its minimum at no error.

        Unlike the second derivative, it is also useful for absolute and bounded losses.
        """
        observed = cells.rate + np.zeros(log_rate.shape)
        values, slope = self.as_written(np.exp(log_rate), observed)
        error = log_rate - np.log(cells.rate)
        if self.kinked and (near := np.abs(error) < _ROUNDING).any():
            values[near], slope[near] = self._rounded(error[near] / _ROUNDING, observed[near])
        return values, slope, np.abs(slope) / np.abs(error).clip(1e-6, 3)

    def total(self, log_rate: Floats, cells: Cells) -> float:
        return float(cells.weights @ self.function(np.exp(log_rate), cells.rate))

    def as_written(self, rate: Floats, observed: Floats) -> tuple[Floats, Floats]:
        """The unsmoothed losses, and their slopes in the fitted log rate."""
        pull_back, values = make_vjp(self.function)(rate, observed)
        return values, pull_back(np.ones(np.shape(values))) * rate

    def _rounded(self, u: Floats, observed: Floats) -> tuple[Floats, Floats]:
        """The value and slope of the cubic Hermite interpolant across the kink, at -1 < u < 1."""
        left, left_slope = self.as_written(observed * np.exp(-_ROUNDING), observed)
        right, right_slope = self.as_written(observed * np.exp(_ROUNDING), observed)
        chord = (right - left) / 2
        square = (right_slope - left_slope) * _ROUNDING / 4
        cube = ((right_slope + left_slope) * _ROUNDING / 2 - chord) / 2
        values = (right + left) / 2 + chord * u + (square + cube * u) * (u**2 - 1)
        return values, (chord + 2 * square * u + cube * (3 * u**2 - 1)) / _ROUNDING


def as_loss(loss: LossSetting, has_counts: bool = True) -> Loss:
    """The loss that a setting names. A function is tried out, to check it and learn its traits.

    It has a kink if the change in its slope across the observed rate fails to shrink with the step.
    """
    if not callable(loss):
        if loss not in ("log_squared", "poisson"):
            raise ValueError(f'loss must be "log_squared", "poisson" or a function, not {loss!r}.')
        if loss == "log_squared":
            return LogSquared()
        return Poisson() if has_counts else ImpliedPoisson()
    custom = Custom(loss)
    try:
        with np.errstate(all="ignore"):
            values = custom.terms(np.log([0.1, 0.2]), Cells(*(np.full(2, 0.15),) * 6))[0]
            at_zero = loss(np.full(2, 0.1), np.zeros(2))
    except TypeError as error:
        raise ValueError(
            "loss must take (fitted rate, observed rate), and be written with autograd.numpy, "
            "not numpy or math."
        ) from error
    if np.shape(values) != (2,) or not np.isfinite(values).all():
        raise ValueError("loss must give one finite value for each cell, not their sum.")
    custom.keeps_zero_deaths = bool(np.isfinite(at_zero).all())
    slopes = custom.as_written(0.15 * np.exp([-1e-8, 1e-8, -1e-4, 1e-4]), np.full(4, 0.15))[1]
    custom.kinked = bool(slopes[1] - slopes[0] > 0.1 * (slopes[3] - slopes[2]) > 0)
    return custom
