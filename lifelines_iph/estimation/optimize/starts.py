"""Starting points: placed by the data's own hazard, or grown from a fit with fewer phases."""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.points import CEILING
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.model.structures import STRUCTURES

# These laws are wide, to cover the kinds of optimum that clinical data and life tables show.
#: The mean and spread of the log factor on a start's clock, and the share of it that β follows.
_STRETCH, _BETA_FOLLOWS = (0.1, 0.45), 0.7
#: The spread of the noise on the logs of a lone clock parameter, and of each of several.
_LONE_NOISE, _JOINT_NOISE = 0.15, 0.7
#: The same for γ, for β under the user's link, and for a phase's cumulative hazard.
_GAMMA_NOISE, _LINK_NOISE, _HAZARD_NOISE = 0.5, 0.1, 0.7
#: The range of a standardised effect that parts the subjects, and of the ranks of its cuts.
_PARTING, _CENTRAL = (0.7, 2.5), (0.1, 0.95)
#: This share of placed phases keeps only this share of its deaths, and so is mostly a delay.
_QUIET_PHASES, _QUIET_DEATHS = 0.25, 0.05
#: This share of grown starts splits a phase, and gives the first part so much of its time.
_SPLITS, _FIRST_PART = 0.4, (0.2, 0.5)
#: An inserted phase takes at most this share of the lives.
_MOST_TAKEN = 0.7
#: The mean and spread of the log weight of a move to any phase but the next.
_OTHER_MOVES = (-2.5, 1.5)
#: The most by which log z may leap from the last death to the end of follow-up, unless lives can
#: be cured; and how far, on the log scale, a clock is slowed to bring that about.
_LONGEST_LEAP, _MOST_SLOWING = 20.0, 700


class Sketch(NamedTuple):
    """A chain in terms that suit every structure. Each array has an entry for each phase."""

    #: The total rate of leaving.
    rates: Floats
    #: The chance that leaving is dying.
    deaths: Floats
    #: The chance to start there, up to a factor.
    weights: Floats

    @classmethod
    def of(cls, model: Model, x: Floats) -> Sketch:
        rates, exits = model.total_rates(x), model.targets == model.n_phases
        dying = np.bincount(model.sources[exits], np.exp(x[model.log_rates][exits]), rates.size)
        return cls(rates, dying / rates, model.initial(x))

    def without(self, phase: int) -> Sketch:
        return Sketch(*(np.concatenate([own[:phase], own[phase + 1 :]]) for own in self))

    def with_phase(self, place: int, rate: float, death: float, weight: float) -> Sketch:
        pairs = zip(self, (rate, death, weight), strict=True)
        return Sketch(*(np.concatenate([own[:place], [new], own[place:]]) for own, new in pairs))


class Starts:
    """Draws starting vectors for one problem. ``near`` is a vector whose coefficients fit."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self.criterion, self.model, self.random = problem.criterion, problem.model, random
        self._profiles: dict[bytes, tuple[Floats, Floats]] = {}

    def plain(self) -> Floats:
        """The clock's own start, and no effects."""
        x = self.model.neutral()
        x[self.model.log_clock] = self._usual_clock
        return self._read_off(x)

    def placed(self, near: Floats) -> Floats:
        """Phases cut at random times, with the clock and the coefficients redrawn.

        These two rise together, which is how they move when phases take over some of the spread
        of the lifetimes.
        """
        model, random = self.model, self.random
        stretch = random.normal(*_STRETCH)
        x = self._regression(near, below=1, above=2)
        count = len(model.clock_start)
        noise = _LONE_NOISE if count < 2 else _JOINT_NOISE
        x[model.log_clock] += stretch + random.normal(0, noise, count)
        x[model.beta] *= np.exp(_BETA_FOLLOWS * stretch)
        if model.n_phases == 1:  # with more, γ starts from this fit's
            x[model.gamma] += random.normal(0, _GAMMA_NOISE, model.widths.shape)
        if model.link != "exp":  # it may be flat at 0
            x[model.beta] += random.normal(0, _LINK_NOISE / (1 + abs(model.link_offsets)))
        return self._read_off(x)

    def parted(self, near: Floats) -> Floats:
        """One effect so large that it puts some subjects in a phase of their own."""
        model, random = self.model, self.random
        if not model.widths.intensity:
            return self.placed(near)
        x, chosen = (
            self._regression(near, below=1, above=2),
            random.integers(model.widths.intensity),
        )
        x[chosen] = np.sign(x[chosen]) * random.choice([1, 1, 1, -1]) * random.uniform(*_PARTING)
        return self._read_off(x, central=True)

    def grown(self, model: Model, near: Floats) -> Floats:
        """A fit with a phase added, after one is taken out if it has too many for that."""
        sketch, x = Sketch.of(model, near), self._regression(near, 4, 4, or_slow=True)
        z, hazard = self._profile(x)
        sketch = sketch._replace(rates=sketch.rates.clip(1e-2 / z[-1], 1e2 / z[0]))
        if model.n_phases == self.model.n_phases:
            sketch = sketch.without(int(self.random.integers(model.n_phases)))
        if self.random.random() < _SPLITS:
            return self._vector(x, self._split(sketch))
        return self._vector(x, self._inserted(sketch, z, hazard))

    def _regression(
        self, near: Floats, below: float, above: float, or_slow: bool = False
    ) -> Floats:
        """The coefficients of ``near``, with its clock brought back from any boundary."""
        model, x = self.model, np.zeros(self.model.size)
        clocks = self._usual_clock, self._slow_clock if or_slow else self._usual_clock
        x[model.regression] = near[model.regression]
        lowest, highest = np.minimum(*clocks) - below, np.maximum(*clocks) + above
        x[model.log_clock] = x[model.log_clock].clip(lowest, highest)
        return x

    @cached_property
    def _usual_clock(self) -> Floats:
        """The one that suits the deaths, if a phase is free to hold those who outlast them."""
        model = self.model
        if model.n_phases > 1 and not STRUCTURES[model.structure].only_last_exits:
            return model.neutral()[model.log_clock]
        return self._slow_clock

    @cached_property
    def _slow_clock(self) -> Floats:
        """The nearest to the clock's own start under which the longest lives are not absurd."""
        model = self.model
        axes = np.eye(model.size)[model.log_clock]
        for distance, sign, axis in product(range(_MOST_SLOWING), (-1, 1), axes):
            x = model.neutral() + distance * sign * axis
            log_z = np.log(self.criterion.hazard_profile(model, x)[0][-2:])
            if log_z[-1] < min(log_z[0] + _LONGEST_LEAP, CEILING - 1):
                return x[model.log_clock]
        return model.neutral()[model.log_clock]

    def _profile(self, x: Floats) -> tuple[Floats, Floats]:
        """The criterion's, remembered: the starts grown from one fit all share theirs."""
        if (key := x.tobytes()) not in self._profiles:
            self._profiles[key] = self.criterion.hazard_profile(self.model, x)
        return self._profiles[key]

    def _read_off(self, x: Floats, central: bool = False) -> Floats:
        """Cut operational time into phases, and read each exit rate off the hazard there."""
        random, n_cuts = self.random, self.model.n_phases - 1
        z, hazard = self.criterion.hazard_profile(self.model, x)
        if central:
            cuts = np.sort(z[(z.size * random.uniform(*_CENTRAL, n_cuts)).astype(int)])
        else:
            cuts = np.sort([self._time(z) for _ in range(n_cuts)])
        edges = np.concatenate([[0], cuts, [max(z[-1], 2 * cuts.max(initial=0))]])
        widths = np.maximum(np.diff(edges), 0.2 * edges[1:])
        deaths = np.diff(np.interp(edges, np.append(0, z), np.append(0, hazard)))
        deaths = np.maximum(deaths, 0.3 * hazard[hazard > 0][0])
        if not central:
            deaths[:-1] *= np.exp(random.normal(0, _HAZARD_NOISE, n_cuts))
            deaths[:-1] *= np.where(random.random(n_cuts) < _QUIET_PHASES, _QUIET_DEATHS, 1)
        # At this rate, those who have moved on become the majority of the living near the cut.
        leaving = deaths + np.append(deaths[:-1] / np.expm1(deaths[:-1].clip(max=30)), 0)
        weights = random.dirichlet(np.ones(n_cuts + 1))
        return self._vector(x, Sketch(leaving / widths, deaths / leaving, weights))

    def _time(self, z: Floats) -> float:
        """A point among the observed ones: anywhere, or near either end, or just beyond it."""
        random, last = self.random, z.size - 1
        side, depth = random.integers(3), np.exp(random.uniform(-1, np.log(z.size))) - 1
        rank = (random.uniform(0, last), depth, last - depth)[side]
        beyond = 2 * (rank - min(max(rank, 0), last))
        below, share = divmod(min(max(rank, 0), last), 1)
        first, second = z[int(below)], z[min(int(below) + 1, last)]
        return float(first * (second / first) ** share * np.exp(beyond))

    def _split(self, sketch: Sketch) -> Sketch:
        """One phase becomes two that share its time and its deaths."""
        phase = int(self.random.integers(sketch.rates.size))
        rate, death, weight = (values[phase] for values in sketch)
        share = self.random.uniform(*_FIRST_PART)
        first = self.random.beta(0.5, 0.5) * min(death, 0.5)
        second = (death - first) / (1 - first)
        sketch = sketch.without(phase).with_phase(phase, rate / (1 - share), second, weight / 2)
        return sketch.with_phase(phase, rate / share, first, weight / 2)

    def _inserted(self, sketch: Sketch, z: Floats, hazard: Floats) -> Sketch:
        """A new phase on the scale of some observed time, in its place among the others."""
        random, time = self.random, self._time(z)
        place = int((sketch.rates > 1 / time).sum())
        reached = max(np.interp(time, z, hazard), hazard[hazard > 0][0])
        if place < sketch.rates.size:
            death = min(reached * np.exp(random.normal(-0.5, 1)), _MOST_TAKEN)
            return sketch.with_phase(place, 1 / time, death, death)
        survivors = min(np.exp(-reached + random.normal(0, 1)), _MOST_TAKEN)
        deaths = np.append(sketch.deaths[:-1], 1 - survivors)
        rate = np.exp(random.normal(-0.5, 1)) / time
        return sketch._replace(deaths=deaths).with_phase(place, rate, 1.0, survivors)

    def _vector(self, x: Floats, sketch: Sketch) -> Floats:
        """Share each phase's total rate among the jumps that the structure allows."""
        model, sources, targets = self.model, self.model.sources, self.model.targets
        least = 1e-3 * sketch.deaths[sketch.deaths > 1e-12].min(initial=1)
        deaths = sketch.deaths.clip(least, 1 - 1e-6)[sources]
        others = np.exp(self.random.normal(*_OTHER_MOVES, sources.size))
        onward = (1 - deaths) * np.where(targets == sources + 1, 1.0, others)
        shares = np.where(targets == model.n_phases, deaths, onward)
        shares /= np.bincount(sources, shares)[sources]
        x[model.log_rates] = np.log(shares * sketch.rates[sources])
        if model.free_initial:
            x[model.logits] = np.log(sketch.weights / sketch.weights.sum() + 1e-3)
        return x
