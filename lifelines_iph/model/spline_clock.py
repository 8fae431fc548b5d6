"""A flexible clock that is estimated from the data: a monotone spline in log time."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.interpolate import BSpline, PPoly

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.cubics import cubics
from lifelines_iph.model.clocks import Clock, ClockTerms

Curves = Callable[[Numeric], tuple[Floats, Floats]]


class Spline(Clock):
    """log G(y) = θ s(u), where u = (log y - centre) / spread and s(0) = 0.

    The derivative s' is a sum of quadratic B-splines on ``knots``. It is constant beyond them, so
    both tails are those of a Weibull clock. Its coefficients are positive, with a geometric mean of
    1, and the parameter ``bend_k`` is the ratio of each to the one before. With every bend at 1,
    this is the Weibull clock.
    """

    def __init__(self, centre: float, spread: float, knots: Sequence[float] | Floats) -> None:
        self.centre = float(centre)
        self.spread = float(spread)
        self.knots = np.array(knots, float)

    def __reduce__(self) -> tuple[type, tuple[float, float, list[float]]]:
        return Spline, (self.centre, self.spread, self.knots.tolist())

    def __repr__(self) -> str:
        return "spline"

    def start(self, durations: Floats) -> dict[str, float]:
        return dict.fromkeys(["theta", *self._bends], 1.0)

    def operational_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        return np.exp(self._log_time(y, **parameters))

    def log_rate(self, y: Numeric, **parameters: Numeric) -> Numeric:
        """log G'(y), arranged so that a tail in which G is linear has a rate at 0 and at inf."""
        u = self._standardize(np.log(y))
        curve = self._curve(parameters)
        clipped = np.clip(u, *self.knots[[0, -1]])
        height, slope = curve(clipped)
        slope = parameters["theta"] * slope / self.spread
        log_ratio = parameters["theta"] * height - self.centre - self.spread * clipped
        tail = np.where(slope == 1, 0.0, (slope - 1) * self.spread * (u - clipped))
        return np.log(slope) + log_ratio + tail

    def inverse(self, z: Numeric, **parameters: Numeric) -> Numeric:
        return self._from_log_time(np.log(z), **parameters)

    def _log_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        return self._far_log_time(np.log(y), **parameters)

    def _far_log_time(self, log_y: Numeric, **parameters: Numeric) -> Numeric:
        return parameters["theta"] * self._curve(parameters)(self._standardize(log_y))[0]

    def _from_log_time(self, log_time: Numeric, **parameters: Numeric) -> Numeric:
        """Invert s by Newton's method. From so fine a grid, it converges quadratically at once."""
        target = np.asarray(log_time / parameters["theta"])
        curve = self._curve(parameters)
        grid = np.linspace(self.knots[0], self.knots[-1], 1000)
        heights = curve(grid)[0]
        clipped = target.clip(heights[0], heights[-1])
        u = np.interp(clipped, heights, grid)
        for _ in range(4):
            height, slope = curve(u)
            u = np.clip(u - (height - clipped) / slope, grid[0], grid[-1])
        return np.exp(self.centre + self.spread * (u + (target - clipped) / slope))

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        return np.inf

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        """log G and log G' with exact derivatives.

        s is linear in its coefficients, so its derivatives are splines too. Row 0 of the weights
        gives s itself, and each other row gives its derivative by one log bend.
        """
        theta = parameters["theta"]
        coefficients = self._coefficients(parameters)
        by_parameter = self._by_parameter if coefficients.ndim == 1 else self._by_parameter[:, None]
        time_by, rate_by = self._combine_basis(by_parameter * coefficients)(
            self._standardize(log_y)
        )
        time_by *= theta
        slope = rate_by[0].copy()
        rate_by /= slope
        rate_by += time_by
        log_rate = time_by[0] + np.log(theta / self.spread * slope) - log_y
        return ClockTerms(time_by[0], log_rate, time_by, rate_by)

    def _standardize(self, log_y: Numeric) -> Floats:
        return np.asarray((log_y - self.centre) / self.spread)

    def _coefficients(self, parameters: dict[str, Numeric]) -> Floats:
        """The B-spline coefficients of s'. Parameters that are columns give a row per entry."""
        bends = np.log([parameters[name] for name in self._bends])
        return np.exp((bends if bends.ndim == 1 else bends[..., 0].T) @ self._by_parameter[1:])

    def _curve(self, parameters: dict[str, Numeric]) -> Curves:
        """The function that takes u to s(u) and s'(u)."""
        return self._combine_basis(self._coefficients(parameters))

    def _combine_basis(self, weights: Floats) -> Curves:
        """The function that takes u to the values and slopes of weighted sums of the basis."""
        pieces = weights @ self._basis.reshape(len(self._basis), -1)
        return partial(cubics, self.knots, pieces.reshape(*weights.shape[:-1], -1, 4))

    @cached_property
    def _bends(self) -> list[str]:
        """The names of the parameters other than θ."""
        return [f"bend_{k + 1}" for k in range(self.knots.size)]

    @cached_property
    def _by_parameter(self) -> Floats:
        """The derivatives of the log coefficients (columns) by log θ and the log bends (rows)."""
        steps = np.triu(np.ones((self.knots.size + 1,) * 2))
        steps[1:] -= steps[1:].mean(axis=1, keepdims=True)
        return steps

    @cached_property
    def _basis(self) -> Floats:
        """The integral from 0 of each B-spline, as cubics of shape (splines, pieces, 4)."""
        splines = BSpline(np.pad(self.knots, 2, "edge"), np.eye(self.knots.size + 1), 2)
        powers = [splines(self.knots[:-1], 2) / 2, *(splines(self.knots[:-1], n) for n in (1, 0))]
        basis = PPoly(np.array(powers), self.knots).antiderivative()
        basis.c[-1] -= basis(0.0)
        return basis.c[::-1].T.copy()
