"""Losses between fitted and observed death rates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from autograd import make_vjp
from scipy.special import gammaln, xlogy

from lifelines_iph._typing import Floats, Integers, Numeric
from lifelines_iph.estimation.observations import Cells
from lifelines_iph.model.lives import quietly

#: "log_squared", "poisson", or a function of (fitted rate, observed rate) in ``autograd.numpy``.
LossSetting = str | Callable[[Numeric, Numeric], Numeric]


class Loss(ABC):
    description: str
    #: ``loss_`` over the value that is minimised.
    reported_factor = 1.0
    #: Parameters of the error model, which count towards AIC.
    extra_parameters = 0
    keeps_zero_deaths = False

    @abstractmethod
    def terms(self, log_rate: Floats, cells: Cells) -> tuple[Floats, Floats, Numeric]:
        """Each cell's loss, and its slope and (positive) curvature in the log of the fit."""

    @quietly
    def steepness(self, cells: Cells) -> Floats:
        """Each cell's loss near a perfect fit, as a multiple of the squared log error."""
        near = np.log(np.maximum(cells.rate, cells.rate[cells.rate > 0].min())) + 0.05
        return np.broadcast_to(self.terms(near, cells)[2] / 2, near.shape)

    def log_likelihood(self, log_rate: Floats, cells: Cells) -> float:
        return np.nan

    def held_out(self, log_rate: Floats, cells: Cells, fitted_mean: float) -> float:
        """The log-likelihood of new cells, given the fit's mean loss; or else minus the loss."""
        return -float(cells.weights @ self.terms(log_rate, cells)[0])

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
        return 2 * float(cells.weights @ self.terms(log_rate, cells)[0]) / freedom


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
        rate = np.exp(log_rate)
        pull_back, values = make_vjp(self.function)(rate, cells.rate)
        slope = pull_back(np.ones(np.shape(values))) * rate
        # The parabola through this point with its bottom at the observed rate. Unlike the second
        # derivative, it also serves for absolute and bounded losses.
        distance = np.abs(log_rate - np.log(cells.rate)).clip(1e-6, 3)
        return values, slope, np.abs(slope) / distance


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
        return custom
    if loss not in ("log_squared", "poisson"):
        raise ValueError(f'loss must be "log_squared", "poisson" or a function, not {loss!r}.')
    return Poisson() if loss == "poisson" else LogSquared()
