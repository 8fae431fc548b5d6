"""Losses between fitted and observed death rates."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from autograd import make_vjp
from scipy.special import gammaln, xlogy

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.estimation.observations import Cells

#: "log_squared", "poisson", or a function of (fitted rate, observed rate) in ``autograd.numpy``.
LossSetting = str | Callable[[Numeric, Numeric], Numeric]
#: A loss with a kink at the observed rate is rounded within this error of the log rate.
_ROUNDING = 1e-3


class Loss(ABC):
    description: str
    #: ``loss_`` over the value that is minimised.
    reported_factor = 1.0
    #: Parameters of the error model, which count towards AIC.
    extra_parameters = 0
    keeps_zero_deaths = False
    #: Whether the slope jumps at the observed rate, as that of an absolute error does.
    kinked = False

    @abstractmethod
    def terms(self, log_rate: Floats, cells: Cells) -> tuple[Floats, Floats, Numeric]:
        """Each cell's loss, and its slope and (positive) curvature in the log of the fit."""

    def total(self, log_rate: Floats, cells: Cells) -> float:
        """The weighted sum of the losses."""
        return float(cells.weights @ self.terms(log_rate, cells)[0])

    def mean_bends(self, log_rate: Floats, cells: Cells) -> Floats:
        """Each cell's curvature, averaged over a window as wide as the errors call for.

        This is Powell's estimate for quantile regression. It is what a kink adds on average.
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
        return np.nan

    def held_out(self, log_rate: Floats, cells: Cells, fitted_mean: float) -> float:
        """The log-likelihood of new cells, given the fit's mean loss; or else minus the loss."""
        return -self.total(log_rate, cells)

    def dispersion(self, log_rate: Floats, cells: Cells, freedom: float) -> float | None:
        """The covariance over the inverse Hessian, or None where it takes a sandwich."""
        return None

    def pooled(self, cells: Cells, pools: Integers) -> tuple[Numeric, ...]:
        """The rate, deaths, exposure and weight of cells that stand for several."""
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
        return cells.weights @ (
            xlogy(cells.deaths, expected) - expected - gammaln(cells.deaths + 1)
        )

    def held_out(self, log_rate: Floats, cells: Cells, fitted_mean: float) -> float:
        return self.log_likelihood(log_rate, cells)

    def dispersion(self, log_rate: Floats, cells: Cells, freedom: float) -> float | None:
        _, surplus, expected = self.terms(log_rate, cells)
        return max(1.0, cells.weights @ (surplus**2 / expected) / freedom)

    def pooled(self, cells: Cells, pools: Integers) -> tuple[Numeric, ...]:
        deaths = np.bincount(pools, cells.weights * cells.deaths)
        exposure = np.bincount(pools, cells.weights * cells.exposure)
        return deaths / exposure, deaths, exposure, np.ones(deaths.size)


class Custom(Loss):
    description = "user's own loss"

    def __init__(self, function: Callable[[Numeric, Numeric], Numeric]) -> None:
        self.function = function

    def terms(self, log_rate: Floats, cells: Cells) -> tuple[Floats, Floats, Numeric]:
        observed = cells.rate + np.zeros(log_rate.shape)
        values, slope = self.as_written(np.exp(log_rate), observed)
        error = log_rate - np.log(cells.rate)
        if self.kinked and (near := np.abs(error) < _ROUNDING).any():
            values[near], slope[near] = self._rounded(error[near] / _ROUNDING, observed[near])
        # The parabola through this point with its bottom at the observed rate. Unlike the second
        # derivative, it also serves for absolute and bounded losses.
        return values, slope, np.abs(slope) / np.abs(error).clip(1e-6, 3)

    def total(self, log_rate: Floats, cells: Cells) -> float:
        return float(cells.weights @ self.function(np.exp(log_rate), cells.rate))

    def as_written(self, rate: Floats, observed: Floats) -> tuple[Floats, Floats]:
        """The losses, and their slopes in the log of the fit."""
        pull_back, values = make_vjp(self.function)(rate, observed)
        return values, pull_back(np.ones(np.shape(values))) * rate

    def _rounded(self, place: Floats, observed: Floats) -> tuple[Floats, Floats]:
        """The cubic that joins the loss smoothly at either side of the kink, at -1 and 1."""
        (low, fall), (high, rise) = (
            self.as_written(observed * np.exp(step), observed) for step in (-_ROUNDING, _ROUNDING)
        )
        chord, square = (high - low) / 2, (rise - fall) * _ROUNDING / 4
        cube = ((rise + fall) * _ROUNDING / 2 - chord) / 2
        values = (high + low) / 2 + chord * place + (square + cube * place) * (place**2 - 1)
        return values, (chord + 2 * square * place + cube * (3 * place**2 - 1)) / _ROUNDING


def as_loss(loss: LossSetting) -> Loss:
    if callable(loss):
        custom = Custom(loss)
        try:
            with np.errstate(all="ignore"):
                ones = np.ones(2)
                values = custom.terms(np.log([0.1, 0.2]), Cells(*(0.15 * ones,) * 6))[0]
                at_zero = loss(0.1 * ones, 0 * ones)
        except TypeError as error:
            raise ValueError(
                "loss must take (fitted rate, observed rate), and be written with autograd.numpy, "
                "not numpy or math."
            ) from error
        if np.shape(values) != (2,) or not np.isfinite(values).all():
            raise ValueError("loss must give one finite value for each cell, not their sum.")
        custom.keeps_zero_deaths = bool(np.isfinite(at_zero).all())
        # Away from a kink, the slope's change across the observed rate shrinks with the distance.
        slopes = custom.as_written(0.15 * np.exp([-1e-8, 1e-8, -1e-4, 1e-4]), np.full(4, 0.15))[1]
        custom.kinked = bool(slopes[1] - slopes[0] > 0.1 * (slopes[3] - slopes[2]) > 0)
        return custom
    if loss not in ("log_squared", "poisson"):
        raise ValueError(f'loss must be "log_squared", "poisson" or a function, not {loss!r}.')
    return Poisson() if loss == "poisson" else LogSquared()
