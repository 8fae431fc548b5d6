"""Starting points: placed by the data's own hazard, or grown from a fit with fewer phases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.problem import Problem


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
        return Sketch(*np.delete(self, phase, axis=1))

    def with_phase(self, place: int, rate: float, death: float, weight: float) -> Sketch:
        return Sketch(*np.insert(self, place, [rate, death, weight], axis=1))


class Starts:
    """Draws starting vectors for one problem."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self.problem, self.model, self.random = problem, problem.model, random

    def placed(self, regression: Floats | None, vary: bool = True) -> Floats:
        """Cut the time axis into phases at random, and read each exit rate off the hazard there.

        The clock and the coefficients are redrawn around ``regression``, and rise together: that
        is how they move when phases take over some of the spread of the lifetimes.
        """
        model, random = self.model, self.random
        x = model.neutral()
        usual = x[model.log_clock].copy()
        if regression is not None:
            x[model.regression] = regression
        if vary:
            stretch = random.normal(0.1, 0.45)
            noise = random.normal(0, 0.15 if usual.size < 2 else 0.7, usual.size)
            x[model.log_clock] = x[model.log_clock].clip(usual - 1, usual + 2) + stretch + noise
            x[model.beta] *= np.exp(0.7 * stretch)
            if model.link != "exp":  # it may be flat at 0
                x[model.beta] += random.normal(0, 0.1, model.widths[0]) / (
                    1 + abs(model.link_offsets)
                )
        z, hazard = self.problem.criterion.hazard_profile(model, x)
        cuts = np.sort([self._time(z) for _ in range(model.n_phases - 1)])
        edges = np.concatenate([[0], cuts, [max(z[-1], 2 * cuts.max(initial=0))]])
        widths = np.maximum(np.diff(edges), 0.2 * edges[1:])
        deaths = np.diff(np.interp(edges, np.append(0, z), np.append(0, hazard)))
        deaths = np.maximum(deaths, 0.3 * hazard[hazard > 0][0])
        if model.n_phases > 1:
            deaths[:-1] *= np.exp(random.normal(0, 0.7, cuts.size))
            deaths[:-1] *= np.where(random.random(cuts.size) < 0.25, 0.05, 1)
        onward = np.append(np.ones(cuts.size), 0)
        weights = random.dirichlet(np.ones(model.n_phases))
        return self._vector(
            x, Sketch((deaths + onward) / widths, deaths / (deaths + onward), weights)
        )

    def grown(self, model: Model, x: Floats) -> Floats:
        """Another fit with a phase more, after one is taken out if it has too many for that."""
        sketch, start = Sketch.of(model, x), self.model.neutral()
        usual = start[model.log_clock].copy()
        start[model.regression] = x[model.regression]
        start[model.log_clock] = x[model.log_clock].clip(usual - 4, usual + 4)
        z, hazard = self.problem.criterion.hazard_profile(self.model, start)
        sketch = sketch._replace(rates=sketch.rates.clip(1e-2 / z[-1], 1e2 / z[0]))
        if model.n_phases == self.model.n_phases:
            sketch = sketch.without(self.random.integers(model.n_phases))
        sketch = (
            self._split(sketch) if self.random.random() < 0.4 else self._inserted(sketch, z, hazard)
        )
        return self._vector(start, sketch)

    def _time(self, z: Floats) -> float:
        """A point among the observed ones: anywhere, or near either end, or just beyond it."""
        random, last = self.random, z.size - 1
        side, depth = random.integers(3), np.exp(random.uniform(-1, np.log(z.size))) - 1
        rank = (random.uniform(0, last), depth, last - depth)[side]
        beyond = 2 * (rank - np.clip(rank, 0, last))
        return float(np.exp(np.interp(rank, np.arange(z.size), np.log(z)) + beyond))

    def _split(self, sketch: Sketch) -> Sketch:
        """One phase becomes two that share its time and its deaths."""
        random = self.random
        phase = random.integers(sketch.rates.size)
        rate, death, weight = (values[phase] for values in sketch)
        time_share, death_share = random.uniform(0.2, 0.5), random.beta(0.5, 0.5)
        first = death_share * min(death, 0.5)
        second = (death - first) / (1 - first)
        sketch = sketch.without(phase).with_phase(
            phase, rate / (1 - time_share), second, weight / 2
        )
        return sketch.with_phase(phase, rate / time_share, first, weight / 2)

    def _inserted(self, sketch: Sketch, z: Floats, hazard: Floats) -> Sketch:
        """A new phase on the scale of some observed time, in its place among the others."""
        random, time = self.random, self._time(z)
        place = int((sketch.rates > 1 / time).sum())
        reached = max(np.interp(time, z, hazard), hazard[hazard > 0][0])
        if place < sketch.rates.size:
            death = min(reached * np.exp(random.normal(-0.5, 1)), 0.7)
            return sketch.with_phase(place, 1 / time, death, death)
        survivors = min(np.exp(-reached + random.normal(0, 1)), 0.7)
        deaths = np.append(sketch.deaths[:-1], 1 - survivors)
        rate = np.exp(random.normal(-0.5, 1)) / time
        return sketch._replace(deaths=deaths).with_phase(place, rate, 1.0, survivors)

    def _vector(self, x: Floats, sketch: Sketch) -> Floats:
        """Share each phase's total rate among the jumps that the structure allows."""
        model = self.model
        sources, targets = model.sources, model.targets
        deaths = sketch.deaths.clip(
            1e-3 * sketch.deaths[sketch.deaths > 1e-12].min(initial=1), 0.999
        )[sources]
        others = np.exp(self.random.normal(-2.5, 1.5, sources.size))
        onward = (1 - deaths) * np.where(targets == sources + 1, 1.0, others)
        shares = np.where(targets == model.n_phases, deaths, onward)
        shares /= np.bincount(sources, shares)[sources]
        x[model.log_rates] = np.log(shares * sketch.rates[sources])
        if model.free_initial:
            x[model.logits] = np.log(sketch.weights / sketch.weights.sum() + 1e-3)
        return x
