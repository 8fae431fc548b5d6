"""Random starting points for the search. There are four kinds.

- A *placed* start cuts operational time into phases at random, and takes each phase's exit rate
  from the observed hazard there.
- A *parted* start is a placed one with one very large effect, which parts the subjects into groups
  that have their events in different phases.
- A *grown* start adds a phase to a fit with one phase fewer, by splitting one or inserting one.
- A *moved* start removes a phase from the best fit so far, and then adds one in the same way.

Settings
--------
The distributions are wide, to cover the kinds of optimum that clinical data and life tables show.
A normal distribution is given as (mean, standard deviation), and a uniform one as its range.

_LOG_STRETCH, _BETA_STRETCH_POWER
    The normal distribution of the log of a factor on the clock's parameters, and the power of that
    factor by which β is multiplied.
_SINGLE_CLOCK_SD, _JOINT_CLOCK_SD
    The further noise on the log of a clock's only parameter, and on the log of each of several.
_GAMMA_SD, _LINK_SD, _HAZARD_SD
    The noise on γ, on β under a user's link, and on the log of a phase's cumulative hazard.
_LARGE_EFFECT, _CENTRAL_QUANTILES
    The ranges of a parted start's standardised effect, and of the quantiles at which it cuts time.
_DELAY_PROBABILITY, _DELAY_HAZARD_FACTOR
    With this probability a placed phase has its hazard multiplied by this factor, which makes it
    little more than a delay.
_SPLIT_PROBABILITY, _SPLIT_PROPORTION
    The probability that a grown start splits a phase, and the range of the proportion of its mean
    time that the first part gets.
_MAX_INSERTED_PROBABILITY
    An inserted phase accounts for at most this proportion of the subjects.
_LOG_OTHER_TRANSITIONS
    The normal distribution of the log weight of a transition to any phase but the next.
_MAX_LOG_GAP, _MAX_SLOWING
    The most by which log operational time may rise from the last event to the end of follow-up,
    unless the model allows for cure; and how far a log clock parameter is moved to achieve that.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.points import CEILING
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.model.structures import STRUCTURES

_LOG_STRETCH = (0.1, 0.45)
_BETA_STRETCH_POWER = 0.7
_SINGLE_CLOCK_SD = 0.15
_JOINT_CLOCK_SD = 0.7
_GAMMA_SD = 0.5
_LINK_SD = 0.1
_HAZARD_SD = 0.7
_LARGE_EFFECT = (0.7, 2.5)
_CENTRAL_QUANTILES = (0.1, 0.95)
_DELAY_PROBABILITY = 0.25
_DELAY_HAZARD_FACTOR = 0.05
_SPLIT_PROBABILITY = 0.4
_SPLIT_PROPORTION = (0.2, 0.5)
_MAX_INSERTED_PROBABILITY = 0.7
_LOG_OTHER_TRANSITIONS = (-2.5, 1.5)
_MAX_LOG_GAP = 20.0
_MAX_SLOWING = 700


class _Phases(NamedTuple):
    """A chain in terms that suit every structure. Each array has an entry for each phase.

    Attributes
    ----------
    rates
        The total rate of leaving the phase.
    exit_probabilities
        The probability that it is left by the event, and not by a transition.
    weights
        The probability of starting there, up to a common factor.
    """

    rates: Floats
    exit_probabilities: Floats
    weights: Floats

    @classmethod
    def of(cls, model: Model, x: Floats) -> "_Phases":
        rates = model.total_rates(x)
        exits = model.targets == model.n_phases
        exiting = np.bincount(model.sources[exits], np.exp(x[model.log_rates][exits]), rates.size)
        return cls(rates, exiting / rates, model.initial(x))

    def without(self, phase: int) -> "_Phases":
        return _Phases._make(np.concatenate([old[:phase], old[phase + 1 :]]) for old in self)

    def with_phase(self, index: int, rate: float, probability: float, weight: float) -> "_Phases":
        pairs = zip(self, (rate, probability, weight), strict=True)
        return _Phases._make(
            np.concatenate([old[:index], [new], old[index:]]) for old, new in pairs
        )


class Starts:
    """Draws starting vectors for one problem.

    In the methods, ``pilot`` is a fitted vector that supplies the coefficients and the clock. ``z``
    is an increasing array of observed operational times, and ``cumulative_hazard`` is the
    nonparametric estimate at those times.
    """

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self.criterion = problem.criterion
        self.model = problem.model
        self.random = random
        self._hazard_profiles: dict[bytes, tuple[Floats, Floats]] = {}

    def plain(self) -> Floats:
        """Return a placed start with the default clock and no effects."""
        x = self.model.neutral()
        x[self.model.log_clock] = self._default_clock
        return self._place_phases(x)

    def placed(self, pilot: Floats) -> Floats:
        """Return a placed start, with the pilot's clock and coefficients perturbed.

        The clock and β are stretched together, which is how they move when phases take over some
        of the spread of the lifetimes. γ is perturbed only for one phase, and larger models inherit
        it from that fit. A user's link may be flat at 0, so β then gets noise of its own.
        """
        model = self.model
        log_stretch = self.random.normal(*_LOG_STRETCH)
        x = self._regression_part(pilot, below=1, above=2)
        clock_sd = _SINGLE_CLOCK_SD if len(model.clock_start) < 2 else _JOINT_CLOCK_SD
        x[model.log_clock] += log_stretch + self.random.normal(0, clock_sd, len(model.clock_start))
        x[model.beta] *= np.exp(_BETA_STRETCH_POWER * log_stretch)
        if model.n_phases == 1:
            x[model.gamma] += self.random.normal(0, _GAMMA_SD, model.widths.shape)
        if model.link != "exp":
            x[model.beta] += self.random.normal(0, _LINK_SD / (1 + abs(model.link_offsets)))
        return self._place_phases(x)

    def parted(self, pilot: Floats) -> Floats:
        """Return a parted start. Its large effect keeps the pilot's sign three times in four."""
        if not self.model.widths.intensity:
            return self.placed(pilot)
        x = self._regression_part(pilot, below=1, above=2)
        column = self.random.integers(self.model.widths.intensity)
        sign = np.sign(x[column]) * self.random.choice([1, 1, 1, -1])
        x[column] = sign * self.random.uniform(*_LARGE_EFFECT)
        return self._place_phases(x, central=True)

    def grown(self, pilot_model: Model, pilot: Floats) -> Floats:
        """Return a grown start, or a moved one if the pilot already has as many phases as needed.

        The starts that are grown from one fit share its hazard profile, so that is cached.
        """
        x = self._regression_part(pilot, below=4, above=4, allow_slow=True)
        if (key := x.tobytes()) not in self._hazard_profiles:
            self._hazard_profiles[key] = self.criterion.hazard_profile(self.model, x)
        z, cumulative_hazard = self._hazard_profiles[key]
        phases = _Phases.of(pilot_model, pilot)
        phases = phases._replace(rates=phases.rates.clip(1e-2 / z[-1], 1e2 / z[0]))
        if pilot_model.n_phases == self.model.n_phases:
            phases = phases.without(int(self.random.integers(pilot_model.n_phases)))
        if self.random.random() < _SPLIT_PROBABILITY:
            return self._to_vector(x, self._split(phases))
        return self._to_vector(x, self._insert(phases, z, cumulative_hazard))

    def _regression_part(
        self, pilot: Floats, below: float, above: float, allow_slow: bool = False
    ) -> Floats:
        """Return a vector with the pilot's coefficients and clock, and zeros elsewhere.

        The clock is brought back from any boundary, to within ``below`` and ``above`` of the
        default on the log scale. With ``allow_slow``, that range extends to the slow clock.
        """
        model = self.model
        x = np.zeros(model.size)
        x[model.regression] = pilot[model.regression]
        other_clock = self._slow_clock if allow_slow else self._default_clock
        lowest = np.minimum(self._default_clock, other_clock) - below
        highest = np.maximum(self._default_clock, other_clock) + above
        x[model.log_clock] = x[model.log_clock].clip(lowest, highest)
        return x

    @cached_property
    def _default_clock(self) -> Floats:
        """The log parameters of the clock that starts are based on.

        The clock's own start suits the events. It serves if a phase is free to hold the subjects
        who outlast them, and otherwise the slow clock does.
        """
        if self.model.n_phases > 1 and not STRUCTURES[self.model.structure].only_last_exits:
            return self.model.neutral()[self.model.log_clock]
        return self._slow_clock

    @cached_property
    def _slow_clock(self) -> Floats:
        """The log parameters nearest the clock's own start that make long follow-up plausible."""
        model = self.model
        axes = np.eye(model.size)[model.log_clock]
        for distance, sign, axis in product(range(_MAX_SLOWING), (-1, 1), axes):
            x = model.neutral() + distance * sign * axis
            log_z = np.log(self.criterion.hazard_profile(model, x)[0][-2:])
            if log_z[-1] < min(log_z[0] + _MAX_LOG_GAP, CEILING - 1):
                return x[model.log_clock]
        return model.neutral()[model.log_clock]

    def _place_phases(self, x: Floats, central: bool = False) -> Floats:
        """Cut operational time into phases, and set each exit rate from the observed hazard there.

        With ``central`` the cuts avoid the tails, and the hazards get no noise. Each transition
        rate is such that those who have moved on become the majority of survivors near the cut.
        ``hazards`` and ``totals`` are the exit rates and the total rates, times the phases' widths.
        """
        random = self.random
        n_cuts = self.model.n_phases - 1
        z, cumulative_hazard = self.criterion.hazard_profile(self.model, x)
        if central:
            cuts = np.sort(z[(z.size * random.uniform(*_CENTRAL_QUANTILES, n_cuts)).astype(int)])
        else:
            cuts = np.sort([self._random_time(z) for _ in range(n_cuts)])
        edges = np.concatenate([[0], cuts, [max(z[-1], 2 * cuts.max(initial=0))]])
        widths = np.maximum(np.diff(edges), 0.2 * edges[1:])
        hazards = np.diff(np.interp(edges, np.append(0, z), np.append(0, cumulative_hazard)))
        hazards = np.maximum(hazards, 0.3 * cumulative_hazard[cumulative_hazard > 0][0])
        if not central:
            hazards[:-1] *= np.exp(random.normal(0, _HAZARD_SD, n_cuts))
            hazards[:-1][random.random(n_cuts) < _DELAY_PROBABILITY] *= _DELAY_HAZARD_FACTOR
        totals = hazards + np.append(hazards[:-1] / np.expm1(hazards[:-1].clip(max=30)), 0)
        weights = random.dirichlet(np.ones(n_cuts + 1))
        return self._to_vector(x, _Phases(totals / widths, hazards / totals, weights))

    def _random_time(self, z: Floats) -> float:
        """Draw a time by its rank in ``z``: uniformly, or near the first, or near the last.

        Times are interpolated geometrically between ranks, and may fall just beyond either end.
        """
        last = z.size - 1
        region = self.random.integers(3)
        depth = np.exp(self.random.uniform(-1, np.log(z.size))) - 1
        rank = (self.random.uniform(0, last), depth, last - depth)[region]
        clipped = min(max(rank, 0), last)
        index = int(clipped)
        ratio = z[min(index + 1, last)] / z[index]
        return float(z[index] * ratio ** (clipped - index) * np.exp(2 * (rank - clipped)))

    def _split(self, phases: _Phases) -> _Phases:
        """Split a random phase into two in series, which share its mean time and its events."""
        phase = int(self.random.integers(phases.rates.size))
        rate, exit_probability, weight = (values[phase] for values in phases)
        fraction = self.random.uniform(*_SPLIT_PROPORTION)
        first = self.random.beta(0.5, 0.5) * min(exit_probability, 0.5)
        second = (exit_probability - first) / (1 - first)
        phases = phases.without(phase).with_phase(phase, rate / (1 - fraction), second, weight / 2)
        return phases.with_phase(phase, rate / fraction, first, weight / 2)

    def _insert(self, phases: _Phases, z: Floats, cumulative_hazard: Floats) -> _Phases:
        """Insert a phase whose mean time is about a random observed time, in order of rate.

        It takes about as many subjects as have had the event by then. If it is the slowest, it
        comes last and takes about as many as have survived.
        """
        time = self._random_time(z)
        index = int((phases.rates > 1 / time).sum())
        smallest = cumulative_hazard[cumulative_hazard > 0][0]
        hazard = max(np.interp(time, z, cumulative_hazard), smallest)
        if index < phases.rates.size:
            events = min(hazard * np.exp(self.random.normal(-0.5, 1)), _MAX_INSERTED_PROBABILITY)
            return phases.with_phase(index, 1 / time, events, events)
        survivors = min(np.exp(-hazard + self.random.normal(0, 1)), _MAX_INSERTED_PROBABILITY)
        exits = np.append(phases.exit_probabilities[:-1], 1 - survivors)
        rate = np.exp(self.random.normal(-0.5, 1)) / time
        return phases._replace(exit_probabilities=exits).with_phase(index, rate, 1.0, survivors)

    def _to_vector(self, x: Floats, phases: _Phases) -> Floats:
        """Write the phases into ``x``, dividing each total rate among the structure's jumps."""
        model = self.model
        floor = 1e-3 * phases.exit_probabilities[phases.exit_probabilities > 1e-12].min(initial=1)
        exits = phases.exit_probabilities.clip(floor, 1 - 1e-6)[model.sources]
        other_weights = np.exp(self.random.normal(*_LOG_OTHER_TRANSITIONS, model.sources.size))
        transitions = (1 - exits) * np.where(model.targets == model.sources + 1, 1.0, other_weights)
        probabilities = np.where(model.targets == model.n_phases, exits, transitions)
        probabilities /= np.bincount(model.sources, probabilities)[model.sources]
        x[model.log_rates] = np.log(probabilities * phases.rates[model.sources])
        if model.free_initial:
            x[model.logits] = np.log(phases.weights / phases.weights.sum() + 1e-3)
        return x
