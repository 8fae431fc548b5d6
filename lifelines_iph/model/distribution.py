"""The inhomogeneous phase-type distribution of one subject's event time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.evaluation import Chain
from lifelines_iph.model.clocks import Clock, as_clock, clock_name
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.phase_type import PhaseType


class IPHDistribution:
    """An inhomogeneous phase-type distribution, S(y) = π exp(T G(y)) 1. It is immutable.

    It works like a frozen ``scipy.stats`` distribution: a scalar gives a float, and an array gives
    an array of the same shape. A moment that does not exist is ``inf``.

    Parameters
    ----------
    initial : array of shape (p,)
        π, the probability of starting in each phase.
    sub_intensity : array of shape (p, p)
        T, with the rates of moves off the diagonal and minus the total rates on it.
    clock : str or Clock
        G: ``"identity"``, ``"weibull"``, ``"gompertz"``, ``"pareto"``, ``"loglogistic"``,
        ``"lognormal"`` or your own.
    exit_rates : array of shape (p,), optional
        t = -T 1. Give it when T is stiff, since a row sum loses a small exit rate to rounding
        beside a rate of 1e12.
    age : float
        The clock's time when the chain starts. All other times count from it.
    **clock_parameters
        ``theta`` and ``scale``, where the clock has them.

    References
    ----------
    Albrecher, H., Bladt, M., Bladt, M. and Yslas, J. (2022). Mortality modeling and regression with
    matrix distributions. *Insurance: Mathematics and Economics*.

    Examples
    --------
    >>> from lifelines_iph import IPHDistribution
    >>> dist = IPHDistribution([1, 0], [[-3, 2], [0, -1]], "weibull", theta=2)
    >>> round(dist.sf(1.0), 4), round(dist.mean(), 4), round(dist.residual(1.0).median(), 4)
    (0.3679, 0.8862, 0.3012)
    """

    initial: Floats
    sub_intensity: Floats
    exit_rates: Floats
    clock: str | Clock
    age: float
    _subject: ConditionalDistributions
    _unit: float

    def __init__(
        self,
        initial: ArrayLike,
        sub_intensity: ArrayLike,
        clock: str | Clock = "identity",
        *,
        exit_rates: ArrayLike | None = None,
        age: float = 0.0,
        **clock_parameters: float,
    ) -> None:
        arrays = start, matrix, exits = _checked_arrays(initial, sub_intensity, exit_rates)
        for array in arrays:
            array.flags.writeable = False
        _check_non_negative("age", age)
        parameters = _checked_parameters(as_clock(clock), clock_parameters)
        flows = np.column_stack([matrix - np.diag(np.diag(matrix)), exits])
        sources, targets = (np.ascontiguousarray(index) for index in np.nonzero(flows))
        rates = flows[sources, targets]
        # The rates may be extreme, to offset y^theta, so the chain gets them in a central unit.
        unit = 2.0 ** np.round(np.log2(rates).mean()) if rates.size else 1.0
        phase_type = PhaseType(Chain(start.copy(), sources, targets, rates[None] / unit))
        subject = ConditionalDistributions(
            phase_type, as_clock(clock), parameters, np.log([unit]), None, age or None, False
        )
        vars(self).update(initial=start, sub_intensity=matrix, exit_rates=exits, age=float(age))
        vars(self).update(clock=clock_name(clock), _subject=subject, _unit=unit)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("An IPHDistribution is immutable. Make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        """The constructor's arguments, which every release accepts."""
        names = ("initial", "sub_intensity", "clock", "exit_rates", "age")
        return {name: getattr(self, name) for name in names} | self.clock_parameters

    def __setstate__(self, state: dict[str, Any]) -> None:
        IPHDistribution.__init__(self, **state)

    def __repr__(self) -> str:
        settings = self.clock_parameters | ({"age": self.age} if self.age else {})
        listed = "".join(f", {name}={value:.6g}" for name, value in settings.items())
        return f"<IPHDistribution: {self.initial.size} phases, clock={self.clock!r}{listed}>"

    @property
    def clock_parameters(self) -> dict[str, float]:
        """The clock's parameters by name."""
        return dict(self._subject.parameters)

    def logsf(self, y: ArrayLike) -> Numeric:
        """The log of the survival function, which stays accurate where ``sf`` underflows.

        Parameters
        ----------
        y : float or array
            The times.

        Returns
        -------
        float or array
            log S(y), in the shape of ``y``.
        """
        return _shaped(self._subject.log_survival(np.maximum(_column(y), 0)), y)

    def sf(self, y: ArrayLike) -> Numeric:
        """The survival function, P(Y > y).

        Parameters
        ----------
        y : float or array
            The times.

        Returns
        -------
        float or array
            S(y), in the shape of ``y``.
        """
        return _shaped(np.exp(self.logsf(y)), y)

    def cdf(self, y: ArrayLike) -> Numeric:
        """The distribution function, P(Y ≤ y).

        Parameters
        ----------
        y : float or array
            The times.

        Returns
        -------
        float or array
            1 - S(y), in the shape of ``y``.
        """
        return _shaped(0 - np.expm1(self.logsf(y)), y)

    def cumulative_hazard(self, y: ArrayLike) -> Numeric:
        """Minus the log of the survival function.

        Parameters
        ----------
        y : float or array
            The times.

        Returns
        -------
        float or array
            -log S(y), in the shape of ``y``.
        """
        return 0 - self.logsf(y)

    @ignore_fp_errors
    def hazard(self, y: ArrayLike) -> Numeric:
        """The hazard function, f(y) / S(y).

        Parameters
        ----------
        y : float or array
            The times.

        Returns
        -------
        float or array
            h(y), in the shape of ``y``.
        """
        return _shaped(np.exp(self._log_hazard(y)), y)

    @ignore_fp_errors
    def logpdf(self, y: ArrayLike) -> Numeric:
        """The log of the density.

        Parameters
        ----------
        y : float or array
            The times.

        Returns
        -------
        float or array
            log f(y), in the shape of ``y``.
        """
        log_survival = _column(self.logsf(y))
        total = self._log_hazard(y) + log_survival
        return _shaped(np.where(log_survival == -np.inf, -np.inf, total), y)

    @ignore_fp_errors
    def pdf(self, y: ArrayLike) -> Numeric:
        """The density.

        Parameters
        ----------
        y : float or array
            The times.

        Returns
        -------
        float or array
            f(y), in the shape of ``y``.
        """
        return _shaped(np.exp(self.logpdf(y)), y)

    @ignore_fp_errors
    def isf(self, q: ArrayLike) -> Numeric:
        """The inverse survival function: the time y at which S(y) = q.

        Parameters
        ----------
        q : float or array
            Survival probabilities.

        Returns
        -------
        float or array
            The times, in the shape of ``q``. A time is inf if the cured fraction is at least ``q``,
            and NaN if ``q`` is outside [0, 1].
        """
        return self._quantile(-np.log(_column(q)), q)

    @ignore_fp_errors
    def ppf(self, q: ArrayLike) -> Numeric:
        """The quantile function: the time y at which P(Y ≤ y) = q.

        Parameters
        ----------
        q : float or array
            Cumulative probabilities.

        Returns
        -------
        float or array
            The times, in the shape of ``q``. A time is inf if ``cdf`` never reaches ``q``, and NaN
            if ``q`` is outside [0, 1].
        """
        return self._quantile(-np.log1p(-_column(q)), q)

    def median(self) -> float:
        """The median survival time.

        Returns
        -------
        float
            The time y at which S(y) = 0.5, or inf if there is none.
        """
        return self.isf(0.5)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Numeric:
        """Simulate lifetimes.

        Parameters
        ----------
        size : int or tuple of ints, optional
            The shape of the sample. By default one number is drawn.
        random_state : int, Generator or None
            Seeds the draws.

        Returns
        -------
        float or array
            The lifetimes, which are inf for the cured.
        """
        draws = as_generator(random_state).standard_exponential(size)
        return self._quantile(_column(draws), draws)

    def moment(self, order: float) -> float:
        """The raw moment E[Y^order].

        Parameters
        ----------
        order : float
            Any number from 0 up, whole or not.

        Returns
        -------
        float
            The moment, or inf if it does not exist.
        """
        _check_non_negative("order", order)
        return float(self._subject.moment(order)[0]) if order else 1.0

    def mean(self) -> float:
        """The mean survival time, or life expectancy.

        Returns
        -------
        float
            E[Y], or inf if it does not exist.
        """
        return self.moment(1)

    def var(self) -> float:
        """The variance.

        Returns
        -------
        float
            Var(Y), or inf if the second moment does not exist.
        """
        second = self.moment(2)
        return second if second == np.inf else second - self.mean() ** 2

    def std(self) -> float:
        """The standard deviation.

        Returns
        -------
        float
            The square root of ``var``.
        """
        return self.var() ** 0.5

    def rmst(self, t: ArrayLike) -> Numeric:
        """The restricted mean survival time, E[min(Y, t)].

        Parameters
        ----------
        t : float or array
            The horizons, which must not be negative.

        Returns
        -------
        float or array
            The area under S from 0 to each horizon, in the shape of ``t``.
        """
        limits = _column(t)[:, 0]
        if not (limits >= 0).all():
            raise ValueError("t must not be negative or missing.")
        return _shaped(self._subject[np.zeros(limits.size, np.intp)].moment(1, limits), t)

    def residual(self, age: float) -> IPHDistribution:
        """The distribution of the remaining lifetime, given survival to ``age``.

        Parameters
        ----------
        age : float
            The time already survived.

        Returns
        -------
        IPHDistribution
            The distribution of Y - ``age``, given that Y > ``age``.
        """
        _check_non_negative("age", age)
        return self._replace(initial=self._phase_probabilities(_column(age))[0], age=self.age + age)

    @property
    def tail_rate(self) -> float:
        """The limit of the hazard divided by the clock's rate, or 0 with a cured fraction."""
        phase_type = self._subject.phase_type
        return 0.0 if phase_type.has_cure else float(phase_type.decay[0] * self._unit)

    def occupancy(self, times: ArrayLike) -> pd.DataFrame:
        """The state occupation probabilities of the Markov process.

        Parameters
        ----------
        times : float or array
            The times, which must not be negative.

        Returns
        -------
        DataFrame
            One row for each time. The columns are the phases, numbered from 1, and ``dead``.
        """
        column = _column(times)
        if not (column >= 0).all():
            raise ValueError("times must not be negative or missing.")
        probabilities = np.hstack(
            [self._phase_probabilities(column) * self.sf(column), self.cdf(column)]
        )
        columns = [*range(1, self.initial.size + 1), "dead"]
        return pd.DataFrame(probabilities, pd.Index(column[:, 0], name="time"), columns)

    def green_matrix(self) -> Floats:
        """The expected time spent in each phase, by the starting phase.

        Returns
        -------
        array of shape (p, p)
            Entry (k, l) is the expected time in phase l after a start in phase k.
        """
        by_start = [self._replace(initial=row) for row in np.eye(self.initial.size)]
        return np.array([distribution._subject.expected_times() for distribution in by_start])

    @ignore_fp_errors
    def phase_table(self) -> pd.DataFrame:
        """Summarise the passage through each phase.

        Returns
        -------
        DataFrame
            ``reach``, the probability of visiting the phase; ``die_here``, the probability that
            the event occurs from it; ``die_if_reached``, their ratio; ``expected_time`` spent
            there, over all subjects; and ``cumulative_time``, whose last value is the mean.
        """
        sojourns = self._subject.phase_type.sojourns[0]
        visits = self.initial @ sojourns
        exits = self.exit_rates / self._unit
        reach = np.minimum(visits / np.diag(sojourns), 1)
        die_here = visits * exits
        expected = self._subject.expected_times()
        columns = {
            "reach": reach,
            "die_here": die_here,
            "die_if_reached": np.diag(sojourns) * exits,
            "expected_time": expected,
            "cumulative_time": expected.cumsum(),
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, reach.size + 1, name="phase"))

    def _replace(self, **changes: Numeric) -> IPHDistribution:
        """A copy with some of the constructor's arguments changed."""
        return IPHDistribution(**self.__getstate__() | changes)

    def _phase_probabilities(self, times: Floats) -> Floats:
        """The probability of each phase given survival, with a row for each time."""
        return self._subject.phase_type.occupancy(self._subject.elapsed(times)[:, 0])

    def _log_hazard(self, y: ArrayLike) -> Floats:
        times = _column(y)
        return np.where(times < 0, -np.inf, self._subject.log_hazard(np.maximum(times, 0)))

    def _quantile(self, cumulative_hazard: Floats, like: ArrayLike) -> Numeric:
        """The times at which the cumulative hazard reaches some values, shaped as ``like``."""
        targets = np.where(cumulative_hazard >= 0, np.abs(cumulative_hazard), np.nan)
        return _shaped(self._subject.quantile(targets), like)


def as_generator(random_state: Any) -> np.random.Generator:
    """A generator from a seed, a generator or a ``RandomState``; never NumPy's global one."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def _column(values: ArrayLike) -> Floats:
    """The values as a column, since the last axis belongs to the one subject."""
    return np.asarray(values, float).reshape(-1, 1)


def _shaped(values: Numeric, like: ArrayLike) -> Numeric:
    """The values in the shape of the user's argument, or a float if that was a scalar."""
    shaped = np.reshape(values, np.shape(like))
    return shaped if shaped.ndim else float(shaped)


def _check_non_negative(name: str, value: float) -> None:
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value}.")


def _checked_arrays(
    initial: ArrayLike, sub_intensity: ArrayLike, exit_rates: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """π, T and the exit rates as new arrays, after checking that they define a distribution."""
    start = np.array(initial, float, ndmin=1)
    matrix = np.array(sub_intensity, float, ndmin=2)
    if start.ndim != 1 or matrix.shape != (start.size, start.size):
        raise ValueError(
            f"initial must have shape (p,) and sub_intensity (p, p), not {start.shape} and "
            f"{matrix.shape}."
        )
    if not ((start >= 0).all() and abs(start.sum() - 1) < 1e-8):
        raise ValueError(f"initial must be probabilities that add up to 1, but is {start}.")
    total = -np.diag(matrix)
    moves = matrix + np.diag(total)
    if not (np.isfinite(matrix).all() and (moves >= 0).all()):
        raise ValueError("sub_intensity must be finite, and not negative off its diagonal.")
    implied = total - moves.sum(axis=1)
    if (implied < -1e-9 * np.abs(total)).any():
        raise ValueError(f"No row of sub_intensity may sum to over 0, but the sums are {-implied}.")
    if exit_rates is None:
        exits = np.where(implied > 4 * np.finfo(float).eps * total, implied, 0.0)
    else:
        exits = np.array(exit_rates, float, ndmin=1)
        if exits.shape != start.shape or not (exits >= 0).all():
            raise ValueError("exit_rates must hold one rate for each phase, none negative.")
        if (np.abs(exits - implied) > 1e-8 * total).any():
            raise ValueError(
                f"exit_rates {exits} must be minus the row sums of sub_intensity, {implied}."
            )
    return start / start.sum(), matrix, exits


def _checked_parameters(clock: Clock, given: dict[str, float]) -> dict[str, float]:
    """The clock's parameters in its own order, after checking their names and values."""
    names = list(clock.start(np.array([0.5, 1.0, 2.0])))
    if set(given) != set(names):
        raise ValueError(f"The clock {clock!r} takes the parameters {names}, not {list(given)}.")
    for name, value in given.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, but is {value}.")
    return {name: float(given[name]) for name in names}
