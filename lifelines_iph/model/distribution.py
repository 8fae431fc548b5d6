"""The inhomogeneous phase-type law of one life."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.evaluation import Chain
from lifelines_iph.model.clocks import Clock, as_clock, name_of
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.phase_type import PhaseType


class IPHDistribution:
    """An inhomogeneous phase-type law, S(y) = π exp(T G(y)) 1. It is immutable.

    It reads like a frozen ``scipy.stats`` law: a scalar gives a float, and an array an array of
    the same shape. A moment that does not exist is ``inf``.

    Parameters
    ----------
    initial : array of shape (p,)
        π, the chance to start in each phase.
    sub_intensity : array of shape (p, p)
        T, with the rates of moves off the diagonal and minus the total rates on it.
    clock : str or Clock
        G: ``"identity"``, ``"weibull"``, ``"gompertz"``, ``"pareto"``, ``"loglogistic"``,
        ``"lognormal"`` or your own.
    exit_rates : array of shape (p,), optional
        t = -T 1. Give it when T is stiff: beside a rate of 1e12, the row sum has lost it.
    age : float
        Where the clock stands when the life starts.
    **clock_parameters
        ``theta`` and ``scale``, where the clock has them.

    Examples
    --------
    >>> from lifelines_iph import IPHDistribution
    >>> law = IPHDistribution([1, 0], [[-3, 2], [0, -1]], "weibull", theta=2)
    >>> round(law.sf(1.0), 4), round(law.mean(), 4), round(law.residual(1.0).median(), 4)
    (0.3679, 0.8862, 0.3012)
    """

    initial: Floats
    sub_intensity: Floats
    exit_rates: Floats
    clock: str | Clock
    age: float
    _lives: ConditionalDistributions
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
        arrays = start, matrix, exits = _checked(initial, sub_intensity, exit_rates)
        for array in arrays:
            array.flags.writeable = False
        if not 0 <= age < np.inf:
            raise ValueError(f"age must be finite and not negative, but is {age}.")
        parameters = _checked_parameters(as_clock(clock), clock_parameters)
        flows = np.column_stack([matrix - np.diag(np.diag(matrix)), exits])
        sources, targets = (np.ascontiguousarray(index) for index in np.nonzero(flows))
        rates = flows[sources, targets]
        # T may be near the ends of the floats, as y^theta is. The chain runs in a unit of its own.
        unit = 2.0 ** np.round(np.log2(rates).mean()) if rates.size else 1.0
        law = PhaseType(Chain(start.copy(), sources, targets, rates[None] / unit))
        distributions = ConditionalDistributions(
            law, as_clock(clock), parameters, np.log([unit]), None, age or None, False
        )
        vars(self).update(
            initial=start,
            sub_intensity=matrix,
            exit_rates=exits,
            clock=name_of(clock),
            age=float(age),
            _lives=distributions,
            _unit=unit,
        )

    def __setattr__(self, name: str, value: Any) -> None:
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
        return dict(self._lives.parameters)

    def logsf(self, y: ArrayLike) -> Numeric:
        """The log of the survival function, right far beyond where ``sf`` underflows."""
        return _shaped(self._lives.log_survival(np.maximum(_column(y), 0)), y)

    def sf(self, y: ArrayLike) -> Numeric:
        """The chance to outlive ``y``."""
        return _shaped(np.exp(self.logsf(y)), y)

    def cdf(self, y: ArrayLike) -> Numeric:
        """The chance to have died by ``y``."""
        return _shaped(0 - np.expm1(self.logsf(y)), y)

    def cumulative_hazard(self, y: ArrayLike) -> Numeric:
        """Minus the log of the survival function."""
        return 0 - self.logsf(y)

    @ignore_fp_errors
    def hazard(self, y: ArrayLike) -> Numeric:
        """The rate of death at ``y`` among the living."""
        return _shaped(np.exp(self._log_hazard(y)), y)

    @ignore_fp_errors
    def logpdf(self, y: ArrayLike) -> Numeric:
        """The log of the density."""
        log_survival = _column(self.logsf(y))
        total = self._log_hazard(y) + log_survival
        return _shaped(np.where(log_survival == -np.inf, -np.inf, total), y)

    @ignore_fp_errors
    def pdf(self, y: ArrayLike) -> Numeric:
        """The density."""
        return _shaped(np.exp(self.logpdf(y)), y)

    @ignore_fp_errors
    def isf(self, q: ArrayLike) -> Numeric:
        """The time that a share ``q`` outlives; inf if more than that are cured."""
        return self._quantile(-np.log(_column(q)), q)

    @ignore_fp_errors
    def ppf(self, q: ArrayLike) -> Numeric:
        """The time by which a share ``q`` has died."""
        return self._quantile(-np.log1p(-_column(q)), q)

    def median(self) -> float:
        """The time by which half have died."""
        return self.isf(0.5)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Numeric:
        """Simulated lifetimes, inf for the cured. ``random_state`` is a seed or a generator."""
        draws = as_generator(random_state).standard_exponential(size)
        return self._quantile(_column(draws), draws)

    def moment(self, order: float) -> float:
        """E[Y^order], for any order from 0 up."""
        if not 0 <= order < np.inf:
            raise ValueError(f"order must be finite and not negative, but is {order}.")
        return float(self._lives.moment(order)[0]) if order else 1.0

    def mean(self) -> float:
        """The life expectancy."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        second = self.moment(2)
        return second if second == np.inf else second - self.mean() ** 2

    def std(self) -> float:
        """The standard deviation."""
        return self.var() ** 0.5

    def rmst(self, t: ArrayLike) -> Numeric:
        """The restricted mean survival time, E[min(Y, t)]."""
        limits = _column(t)[:, 0]
        if not (limits >= 0).all():
            raise ValueError("t must not be negative or missing.")
        return _shaped(self._lives[np.zeros(limits.size, np.intp)].moment(1, limits), t)

    def residual(self, age: float) -> IPHDistribution:
        """The law of the remaining lifetime, for one who has lived ``age``."""
        if not 0 <= age < np.inf:
            raise ValueError(f"age must be finite and not negative, but is {age}.")
        changes: dict[str, Any] = {"initial": self._shares(_column(age))[0], "age": self.age + age}
        return IPHDistribution(**self.__getstate__() | changes)

    @property
    def tail_rate(self) -> float:
        """The limit of the hazard over the clock's rate; 0 if some are cured."""
        law = self._lives.phase_type
        return 0.0 if law.has_cure else float(law.decay[0] * self._unit)

    def occupancy(self, times: ArrayLike) -> pd.DataFrame:
        """The share in each phase, and the share dead, with ``times`` down the rows."""
        at = _column(times)
        if not (at >= 0).all():
            raise ValueError("times must not be negative or missing.")
        shares = np.hstack([self._shares(at) * self.sf(at), self.cdf(at)])
        columns = [*range(1, self.initial.size + 1), "dead"]
        return pd.DataFrame(shares, pd.Index(at[:, 0], name="time"), columns)

    def green_matrix(self) -> Floats:
        """Entry (k, l) is the expected time in phase l of a life that starts in phase k."""
        starts: list[dict[str, Any]] = [{"initial": row} for row in np.eye(self.initial.size)]
        laws = [IPHDistribution(**self.__getstate__() | start) for start in starts]
        return np.array([law._lives.expected_times() for law in laws])

    @ignore_fp_errors
    def phase_table(self) -> pd.DataFrame:
        """The life course by phase.

        Returns
        -------
        DataFrame
            ``reach``, the chance to get there; ``die_here``, the chance that life ends there;
            ``die_if_reached``, their ratio; ``expected_time`` spent there, over all lives; and
            ``cumulative_time``, whose last value is the life expectancy.
        """
        sojourns = self._lives.phase_type.sojourns[0]
        visits, exits = self.initial @ sojourns, self.exit_rates / self._unit
        reach, die_here = np.minimum(visits / np.diag(sojourns), 1), visits * exits
        expected = self._lives.expected_times()
        columns = {
            "reach": reach,
            "die_here": die_here,
            "die_if_reached": np.diag(sojourns) * exits,
            "expected_time": expected,
            "cumulative_time": expected.cumsum(),
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, reach.size + 1, name="phase"))

    def _shares(self, times: Floats) -> Floats:
        return self._lives.phase_type.shares(self._lives.elapsed(times)[:, 0])

    def _log_hazard(self, y: ArrayLike) -> Floats:
        times = _column(y)
        return np.where(times < 0, -np.inf, self._lives.log_hazard(np.maximum(times, 0)))

    def _quantile(self, cumulative_hazard: Floats, like: ArrayLike) -> Numeric:
        targets = np.where(cumulative_hazard >= 0, np.abs(cumulative_hazard), np.nan)
        return _shaped(self._lives.quantile(targets), like)


def as_generator(random_state: Any) -> np.random.Generator:
    """A generator from a seed, a generator or a ``RandomState``; never NumPy's global one."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def _column(values: ArrayLike) -> Floats:
    return np.asarray(values, float).reshape(-1, 1)


def _shaped(values: Numeric, like: ArrayLike) -> Numeric:
    shaped = np.reshape(values, np.shape(like))
    return shaped if shaped.ndim else float(shaped)


def _checked(
    initial: ArrayLike, sub_intensity: ArrayLike, exit_rates: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    start, matrix = np.array(initial, float, ndmin=1), np.array(sub_intensity, float, ndmin=2)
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
    names = list(clock.start(np.array([0.5, 1.0, 2.0])))
    if set(given) != set(names):
        raise ValueError(f"The clock {clock!r} takes the parameters {names}, not {list(given)}.")
    for name, value in given.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, but is {value}.")
    return {name: float(given[name]) for name in names}
