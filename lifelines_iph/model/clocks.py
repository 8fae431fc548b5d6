"""Clocks: the transformations G that turn real time y into operational time G(y).

The Markov chain runs at constant rates in operational time, so S(y) = π exp(T G(y)) 1.

The package itself calls a clock's underscored methods. They work on the log scale, since a term
such as y^θ can overflow where the distribution is perfectly ordinary. No clock is evaluated beyond
log y = ``LOG_FURTHEST``, from where ``_far_log_time`` continues it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd import elementwise_grad

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine import elementary

LOG_FURTHEST = 345.0


class ClockTerms(NamedTuple):
    """What the likelihood needs from a clock at some times.

    Attributes
    ----------
    log_time, log_rate : array
        log G(y) and log G'(y).
    log_time_by, log_rate_by : sequence of arrays
        Their derivatives by the log of each of the clock's parameters in turn.
    """

    log_time: Numeric
    log_rate: Numeric
    log_time_by: tuple[Numeric, ...] | Floats
    log_rate_by: tuple[Numeric, ...] | Floats


class Clock(ABC):
    """The base class for a clock of your own.

    Write ``start`` and ``operational_time``. The latter must be 0 at time 0 and increase without
    bound. ``log_rate`` and ``inverse`` then follow by autograd and by root finding; closed forms
    only make them quicker. ``ancillary`` acts on the parameter named ``theta``.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> from lifelines_iph import Clock, IPHDistribution
    >>> class Quadratic(Clock):
    ...     def start(self, durations):
    ...         return {"theta": 1 / anp.median(durations)}
    ...     def operational_time(self, y, theta):
    ...         return y + theta * y**2
    >>> round(IPHDistribution([1.0], [[-1.0]], Quadratic(), theta=2.0).cumulative_hazard(3.0), 6)
    21.0
    """

    @abstractmethod
    def start(self, durations: Floats) -> Mapping[str, float]:
        """Name the clock's parameters, and give their starting values.

        Parameters
        ----------
        durations : array
            Times from the data, whose scale the starting values should suit.

        Returns
        -------
        dict
            A positive starting value for each parameter, by name.
        """

    @abstractmethod
    def operational_time(self, y: Numeric, *args: Any, **parameters: Any) -> Numeric:
        """Compute G(y). Write it elementwise, in ``autograd.numpy``.

        Parameters
        ----------
        y : float or array
            The times.
        *args, **parameters
            The clock's parameters, as named by ``start``. They broadcast against the first
            argument.

        Returns
        -------
        float or array
            The operational time G(y).
        """

    def log_rate(self, y: Numeric, *args: Any, **parameters: Any) -> Numeric:
        """Compute the log of the clock's rate. The default differentiates G with autograd.

        Parameters
        ----------
        y : float or array
            The times.
        *args, **parameters
            The clock's parameters, as named by ``start``. They broadcast against the first
            argument.

        Returns
        -------
        float or array
            log G'(y).
        """
        y = np.asarray(y, float) + np.zeros(np.broadcast(0, *args, *parameters.values()).shape)
        with np.errstate(all="ignore"):
            return np.log(elementwise_grad(self.operational_time)(y, *args, **parameters))

    def inverse(self, z: Numeric, *args: Any, **parameters: Any) -> Numeric:
        """The time y at which G(y) = z.

        The default is bisection. Positive floats are ordered as their bit patterns are, so 63
        halvings find the nearest one.

        Parameters
        ----------
        z : float or array
            Operational times.
        *args, **parameters
            The clock's parameters, as named by ``start``. They broadcast against the first
            argument.

        Returns
        -------
        float or array
            The times y.
        """
        shape = np.broadcast(z, *args, *parameters.values()).shape
        z = np.asarray(z, float)
        low, high = np.zeros(shape, np.int64), np.full(shape, np.inf).view(np.int64)
        with np.errstate(all="ignore"):
            for _ in range(63):
                middle = np.asarray(low + (high - low) // 2)
                below = self.operational_time(middle.view(float), *args, **parameters) < z
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.select([z == 0, z == np.inf, z > 0], [0.0, np.inf, high.view(float)], np.nan)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _log_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        """log G(y)."""
        return np.log(self.operational_time(y, **parameters))

    def _from_log_time(self, log_time: Numeric, **parameters: Numeric) -> Numeric:
        """The time y at which log G(y) equals ``log_time``."""
        return self.inverse(np.exp(log_time), **parameters)

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        """log G and log G' at ``y``, with their derivatives by the log parameters.

        The default takes central differences, which are accurate to 1e-10. Nested calls of autograd
        would make the search ten times slower.
        """
        step = 1e-5
        n = len(parameters)
        shape = np.broadcast(y, *parameters.values()).shape
        factors = np.exp(step * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]))
        factors = factors.reshape(factors.shape + (1,) * len(shape))
        varied = {name: value * factors[:, i] for i, (name, value) in enumerate(parameters.items())}
        y = y + np.zeros((len(factors), *shape))
        time = self._log_time(y, **varied)
        rate = np.broadcast_to(self.log_rate(y, **varied), y.shape)
        time_by, rate_by = ((v[1 : n + 1] - v[n + 1 :]) / (2 * step) for v in (time, rate))
        return ClockTerms(time[0], rate[0], tuple(time_by), tuple(rate_by))

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        """The limit of G(y) / log y as y grows, which decides what moments exist."""
        _, _, slope, slope_ratio = self._tangent(**parameters)
        return np.select([slope_ratio < 1 - 1e-9, slope_ratio <= 1 + 1e-9], [0.0, slope], np.inf)

    def _far_log_time(self, log_y: Numeric, **parameters: Numeric) -> Numeric:
        """log G at times so large that y, or an intermediate result, would overflow.

        The default extrapolates G linearly in log y, or gives inf if G overflowed while its slope
        was still growing.
        """
        last_log_y, time, slope, slope_ratio = self._tangent(**parameters)
        diverged = (last_log_y < LOG_FURTHEST) & ~(slope_ratio <= 1 + 1e-9)
        return np.where(diverged, np.inf, np.log(time + slope * (log_y - last_log_y)))

    def _tangent(self, **parameters: Numeric) -> tuple[Numeric, Numeric, Numeric, Numeric]:
        """The tangent to G against log y, at the last point of a grid where G is finite.

        Returns that log y, G there, its slope, and the ratio of the slope to that at the previous
        point of the grid.
        """
        log_y = np.arange(LOG_FURTHEST, -60, -5)
        y = np.add.outer(np.exp(log_y), np.zeros(np.broadcast(0, *parameters.values()).shape))
        time = self.operational_time(y, **parameters)
        slope = np.exp(self.log_rate(y, **parameters)) * y
        last = np.argmax((np.isfinite(time + slope) & (slope > 0))[:-1], axis=0)
        curves = time, slope, slope[:-1] / slope[1:]
        time, slope, slope_ratio = (np.take_along_axis(curve, last[None], 0)[0] for curve in curves)
        return log_y[last], time, slope, slope_ratio


class Identity(Clock):
    """G(y) = y, which gives the ordinary phase-type distribution."""

    def start(self, durations: Floats) -> dict[str, float]:
        return {}

    def operational_time(self, y: Numeric) -> Numeric:
        return y

    def log_rate(self, y: Numeric) -> Numeric:
        return np.zeros(np.shape(y))

    def inverse(self, z: Numeric) -> Numeric:
        return z

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        return ClockTerms(log_y, 0.0, (), ())


class Weibull(Clock):
    """G(y) = y^θ."""

    def start(self, durations: Floats) -> dict[str, float]:
        """Match the standard deviation of log y, which is 1.28 / θ in a Weibull distribution."""
        sd = float(np.std(np.log(durations)))
        return {"theta": 1.28 / sd if sd > 1e-9 else 1.0}

    def operational_time(self, y: Numeric, theta: Numeric) -> Numeric:
        return y**theta

    def log_rate(self, y: Numeric, theta: Numeric) -> Numeric:
        return np.log(theta) + np.where(theta == 1, 0.0, (theta - 1) * np.log(y))

    def inverse(self, z: Numeric, theta: Numeric) -> Numeric:
        return z ** (1 / theta)

    def _log_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        return parameters["theta"] * np.log(y)

    def _from_log_time(self, log_time: Numeric, **parameters: Numeric) -> Numeric:
        return np.exp(log_time / parameters["theta"])

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        theta = parameters["theta"]
        log_time = theta * log_y
        log_rate = log_time - log_y
        log_rate += np.log(theta)
        return ClockTerms(log_time, log_rate, (log_time,), (log_time + 1,))

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        return np.inf

    def _far_log_time(self, log_y: Numeric, **parameters: Numeric) -> Numeric:
        return parameters["theta"] * log_y


class Gompertz(Clock):
    """G(y) = (exp(θ y) - 1) / θ."""

    def start(self, durations: Floats) -> dict[str, float]:
        mean = float(np.mean(durations))
        sd = float(np.std(durations))
        return {"theta": min(1 / max(sd, 1e-4 * mean), 10 / np.ptp(np.append(durations, 0)))}

    def operational_time(self, y: Numeric, theta: Numeric) -> Numeric:
        return anp.expm1(theta * y) / theta

    def log_rate(self, y: Numeric, theta: Numeric) -> Numeric:
        return theta * y

    def inverse(self, z: Numeric, theta: Numeric) -> Numeric:
        return np.log1p(theta * z) / theta

    def _log_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        theta = parameters["theta"]
        return theta * y + np.log(-np.expm1(-theta * y) / theta)

    def _from_log_time(self, log_time: Numeric, **parameters: Numeric) -> Numeric:
        theta = parameters["theta"]
        return np.logaddexp(0, log_time + np.log(theta)) / theta

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        exponent = parameters["theta"] * y
        negated = -exponent
        ratio = negated / elementary.expm1(negated)
        log_time = exponent - elementary.log(ratio)
        log_time += log_y
        ratio -= 1
        return ClockTerms(log_time, exponent, (ratio,), (exponent,))

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        return np.inf


class Pareto(Clock):
    """G(y) = log(1 + y / θ)."""

    def start(self, durations: Floats) -> dict[str, float]:
        return {"theta": 2 * float(np.median(durations))}

    def operational_time(self, y: Numeric, theta: Numeric) -> Numeric:
        return anp.log1p(y / theta)

    def log_rate(self, y: Numeric, theta: Numeric) -> Numeric:
        return -np.log(theta + y)

    def inverse(self, z: Numeric, theta: Numeric) -> Numeric:
        return theta * np.expm1(z)

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        theta = parameters["theta"]
        time = np.log1p(y / theta)
        fraction = y / (theta + y)
        return ClockTerms(np.log(time), -np.log(theta + y), (-fraction / time,), (fraction - 1,))

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        return 1.0


class LogLogistic(Clock):
    """G(y) = log(1 + (y / scale)^θ).

    Where log G is below -40, G equals (y / scale)^θ to the last digit. That form is used there,
    since G itself may underflow.
    """

    def start(self, durations: Floats) -> dict[str, float]:
        return {**Weibull().start(durations), "scale": float(np.median(durations))}

    def operational_time(self, y: Numeric, theta: Numeric, scale: Numeric) -> Numeric:
        return anp.logaddexp(0.0, theta * anp.log(y / scale))

    def log_rate(self, y: Numeric, theta: Numeric, scale: Numeric) -> Numeric:
        inner = Weibull().log_rate(y / scale, theta) - np.log(scale)
        return inner - self.operational_time(y, theta, scale)

    def inverse(self, z: Numeric, theta: Numeric, scale: Numeric) -> Numeric:
        return scale * np.exp((z + np.log(-np.expm1(-z))) / theta)

    def _log_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        return self._far_log_time(np.log(y), **parameters)

    def _from_log_time(self, log_time: Numeric, **parameters: Numeric) -> Numeric:
        early = parameters["scale"] * np.exp(log_time / parameters["theta"])
        return np.where(log_time < -40, early, self.inverse(np.exp(log_time), **parameters))

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        theta = parameters["theta"]
        power = theta * (log_y - np.log(parameters["scale"]))
        log_time = self._far_log_time(log_y, **parameters)
        log_logistic = -np.logaddexp(0, -power)
        by_power = np.exp(log_logistic - log_time)
        complement = -np.expm1(log_logistic)
        time_by = by_power * power, -by_power * theta
        rate_by = 1 + complement * power, -complement * theta
        return ClockTerms(log_time, log_logistic + np.log(theta) - log_y, time_by, rate_by)

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        return parameters["theta"]

    def _far_log_time(self, log_y: Numeric, **parameters: Numeric) -> Numeric:
        power = parameters["theta"] * (log_y - np.log(parameters["scale"]))
        return np.log(np.logaddexp(0, np.maximum(power, -40))) + np.minimum(power + 40, 0)


class LogNormal(Clock):
    """G(y) = log(1 + y / scale)^θ."""

    def start(self, durations: Floats) -> dict[str, float]:
        return {"theta": 1.5 * Weibull().start(durations)["theta"], "scale": np.median(durations)}

    def operational_time(self, y: Numeric, theta: Numeric, scale: Numeric) -> Numeric:
        return anp.log1p(y / scale) ** theta

    def log_rate(self, y: Numeric, theta: Numeric, scale: Numeric) -> Numeric:
        return Weibull().log_rate(np.log1p(y / scale), theta) - np.log(scale + y)

    def inverse(self, z: Numeric, theta: Numeric, scale: Numeric) -> Numeric:
        return scale * np.expm1(z ** (1 / theta))

    def _log_time(self, y: Numeric, **parameters: Numeric) -> Numeric:
        return parameters["theta"] * np.log(np.log1p(y / parameters["scale"]))

    def _from_log_time(self, log_time: Numeric, **parameters: Numeric) -> Numeric:
        return parameters["scale"] * np.expm1(np.exp(log_time / parameters["theta"]))

    def _terms(self, y: Numeric, log_y: Numeric, **parameters: Numeric) -> ClockTerms:
        theta = parameters["theta"]
        inner = Pareto()._terms(y, log_y, theta=parameters["scale"])
        log_time = theta * inner.log_time
        by_scale = inner.log_time_by[0]
        log_rate = np.log(theta) + log_time - inner.log_time + inner.log_rate
        rate_by = log_time + 1, (theta - 1) * by_scale + inner.log_rate_by[0]
        return ClockTerms(log_time, log_rate, (log_time, theta * by_scale), rate_by)

    def _tail_index(self, **parameters: Numeric) -> Numeric:
        return np.inf ** np.subtract(parameters["theta"], 1)

    def _far_log_time(self, log_y: Numeric, **parameters: Numeric) -> Numeric:
        return parameters["theta"] * np.log(np.logaddexp(0, log_y - np.log(parameters["scale"])))


CLOCKS: dict[str, Clock] = {
    "weibull": Weibull(),
    "gompertz": Gompertz(),
    "identity": Identity(),
    "pareto": Pareto(),
    "loglogistic": LogLogistic(),
    "lognormal": LogNormal(),
}


def as_clock(clock: str | Clock) -> Clock:
    """The built-in clock of that name, or the given instance."""
    if isinstance(clock, Clock):
        return clock
    if isinstance(clock, str) and clock in CLOCKS:
        return CLOCKS[clock]
    raise ValueError(f"clock must be one of {list(CLOCKS)} or a Clock instance, not {clock!r}.")


def clock_name(clock: str | Clock) -> str | Clock:
    """The name under which a built-in clock is saved. A user's clock is returned as it is."""
    return next((name for name, known in CLOCKS.items() if type(clock) is type(known)), clock)


def starting_values(clock: Clock, durations: Floats) -> dict[str, float]:
    """The clock's starting parameters, after checking that G is 0 at time 0 and increases."""
    values = {name: float(value) for name, value in clock.start(durations).items()}
    if not all(0 < value < math.inf for value in values.values()):
        raise ValueError(f"{clock!r}.start must give positive, finite values, but gave {values}.")
    with np.errstate(all="ignore"):
        times = np.unique(np.append(np.quantile(durations, [0, 0.5, 1]), 0.0))
        log_times = clock._log_time(times, **values)
    if log_times[0] != -np.inf or not (np.diff(log_times) >= 0).all() or log_times[1] == -np.inf:
        raise ValueError(
            f"{clock!r}.operational_time must be 0 at time 0 and increase, but with {values} "
            f"it is {np.exp(log_times)} at the times {times}."
        )
    return values
