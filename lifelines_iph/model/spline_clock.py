"""A clock that is learnt from the data: the Weibull clock, bent by a monotone spline."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.interpolate import BSpline, PPoly

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.cubics import cubics
from lifelines_iph.model.clocks import Clock, ClockTerms

#: From u to the heights and the slopes of some curves.
Curves = Callable[[Numeric], tuple[Floats, Floats]]


class Spline(Clock):
    """log G(y) = θ s(u), where u = (log y - centre) / spread and s(0) = 0.

    s' is a sum of quadratic B-splines on ``knots``, and is constant beyond them, so both tails
    are Weibull's. Its coefficients are positive, with a geometric mean of 1, and ``bend_k`` is the
    ratio of each to the one before. With every bend at 1 this is the Weibull clock.
    """

    def __init__(self, centre: float, spread: float, knots: Sequence[float] | Floats) -> None:
        self.centre, self.spread = float(centre), float(spread)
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
        u, curve = self._standardized(np.log(y)), self._curve(parameters)
        inside = np.clip(u, *self.knots[[0, -1]])
        height, slope = curve(inside)
        slope = parameters["theta"] * slope / self.spread
        at_knot = parameters["theta"] * height - self.centre - self.spread * inside
        # Written so that a clock that runs evenly in its tail has a rate at 0 and at infinity.
        tail = np.where(slope == 1, 0.0, (slope - 1) * self.spread * (u - inside))
        return np.log(slope) + at_knot + tail

    def inverse(self, z: Numeric, **parameters: Numeric) -> Numeric:
        return self._from_log_time(np.log(z), **parameters)

    def _log_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        return self._far_log_time(np.log(y), **parameters)

    def _far_log_time(self, log_y: Numeric, **parameters: Numeric) -> Numeric:
        return parameters["theta"] * self._curve(parameters)(self._standardized(log_y))[0]

    def _from_log_time(self, log_time: Numeric, **parameters: Numeric) -> Numeric:
        target, curve = np.asarray(log_time / parameters["theta"]), self._curve(parameters)
        grid = np.linspace(self.knots[0], self.knots[-1], 1000)
        heights = curve(grid)[0]
        inside = target.clip(heights[0], heights[-1])
        u = np.interp(inside, heights, grid)
        for _ in range(4):  # from so fine a grid, Newton's method is at once quadratic
            height, slope = curve(u)
            u = np.clip(u - (height - inside) / slope, grid[0], grid[-1])
        return np.exp(self.centre + self.spread * (u + (target - inside) / slope))

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        return np.inf

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        theta = parameters["theta"]
        # Each row weighs the basis: first for the curve, then for its derivative by a log bend.
        coefficients = self._coefficients(parameters)
        by_parameter = self._by_parameter if coefficients.ndim == 1 else self._by_parameter[:, None]
        time_by, rate_by = self._blend(by_parameter * coefficients)(self._standardized(log_y))
        time_by *= theta
        slope = rate_by[0].copy()
        rate_by /= slope
        rate_by += time_by
        log_rate = time_by[0] + np.log(theta / self.spread * slope) - log_y
        return ClockTerms(time_by[0], log_rate, time_by, rate_by)

    def _standardized(self, log_y: Numeric) -> Floats:
        return np.asarray((log_y - self.centre) / self.spread)

    def _coefficients(self, parameters: dict[str, Numeric]) -> Floats:
        """A row of them for each entry, if the parameters are columns."""
        bends = np.log([parameters[name] for name in self._bends])
        return np.exp((bends if bends.ndim == 1 else bends[..., 0].T) @ self._by_parameter[1:])

    def _curve(self, parameters: dict[str, Numeric]) -> Curves:
        return self._blend(self._coefficients(parameters))

    def _blend(self, weights: Floats) -> Curves:
        pieces = weights @ self._basis.reshape(len(self._basis), -1)
        return partial(cubics, self.knots, pieces.reshape(*weights.shape[:-1], -1, 4))

    @cached_property
    def _bends(self) -> list[str]:
        return [f"bend_{k + 1}" for k in range(self.knots.size)]

    @cached_property
    def _by_parameter(self) -> Floats:
        """The derivative of each log coefficient (across) by log θ and each log bend (down)."""
        steps = np.triu(np.ones((self.knots.size + 1,) * 2))
        steps[1:] -= steps[1:].mean(axis=1, keepdims=True)
        return steps

    @cached_property
    def _basis(self) -> Floats:
        """The integral from 0 of each B-spline, by piece and power."""
        splines = BSpline(np.pad(self.knots, 2, "edge"), np.eye(self.knots.size + 1), 2)
        powers = [splines(self.knots[:-1], 2) / 2, *(splines(self.knots[:-1], n) for n in (1, 0))]
        basis = PPoly(np.array(powers), self.knots).antiderivative()
        basis.c[-1] -= basis(0.0)
        return basis.c[::-1].T.copy()
