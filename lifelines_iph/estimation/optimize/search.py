"""The search for the best optimum: grow the model a phase at a time, racing many starts at each.

A size draws the same starts whatever the final size is, and falls back on the size before it.
So more phases never fit worse, and likewise for a structure that contains another.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.optimize.canonical import canonical
from lifelines_iph.estimation.optimize.descent import Descent
from lifelines_iph.estimation.optimize.em import EM
from lifelines_iph.estimation.optimize.multistart import (
    Batch,
    Multistart,
    NoOptimumError,
    PartialSearch,
    SearchResult,
    Start,
    ran_away,
)
from lifelines_iph.estimation.optimize.polish import polish
from lifelines_iph.estimation.optimize.starts import Starts
from lifelines_iph.estimation.parallel import in_parallel
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.model.structures import STRUCTURES

#: A life table gains most from moving the phases of the best fit so far, so it has more rounds.
_TABLE_ROUNDS = 4
#: The most starts that share their calls to the objective, and so go to one worker.
_CHEAP_HEAT, _DEAR_HEAT = 96, 12
# The kinds of start, in the order in which they recur.
_FOR_TWO_PHASES = ("placed", "grown", "parted", "placed", "grown")
_FOR_LIFETIMES = ("placed", "grown", "moved", "placed", "grown", "moved", "parted")
_FOR_TABLES = ("placed", "grown", "moved", "grown", "moved")


@dataclass(frozen=True)
class SearchSettings:
    seed: int = 0
    n_starts: int | None = None
    n_jobs: int | None = None
    em_only: bool = False
    max_iterations: int | None = None
    #: Called after each start, with the size in hand.
    progress: Callable[[int], object] = lambda n_phases: None

    def starts_for(self, model: Model, n_phases: int, least_squares: bool) -> int:
        """Fewer for many phases, where each start costs more and growing does most of the work."""
        if n_phases == 1:
            one_optimum = (
                len(model.clock_start) < 2 and model.link == "exp" and not model.widths.shape
            )
            return 1 if one_optimum else 24
        if self.n_starts is not None:
            return self.n_starts
        if self.em_only:
            return 24
        usual = 48 if least_squares else 72 if n_phases == 2 else 96
        return max(4, min(usual, round(usual * (12 / n_phases) ** 3)))

    def total_starts(self, model: Model, least_squares: bool) -> int:
        """Over all the sizes and structures that a search passes through."""
        if self.em_only:
            return self.starts_for(model, model.n_phases, least_squares)
        inside = STRUCTURES[model.structure].contains
        total = sum(self.starts_for(model, 1 + k, least_squares) for k in range(model.n_phases))
        if inside is not None:
            total += self.total_starts(replace(model, structure=inside), least_squares)
        return total


def grow(
    problem: Problem, search_settings: SearchSettings, smaller: PartialSearch | None = None
) -> Iterator[PartialSearch]:
    """The best proportional fit of each size up to the problem's, going on from ``smaller``."""
    model = problem.model.without_effects()
    inside = STRUCTURES[model.structure].contains
    contained = inside and grow(
        problem.but(model=replace(model, structure=inside)), search_settings
    )
    for n_phases in range(1, model.n_phases + 1):
        inner = next(contained) if contained else None
        if smaller is None or n_phases > smaller.model.n_phases:
            sized = problem.but(model=replace(model, n_phases=n_phases))
            smaller = _search_one_size(sized, search_settings, smaller, inner)
            yield smaller


def from_points(
    problem: Problem,
    search_settings: SearchSettings,
    points: list[Floats],
    nested: PartialSearch | None = None,
) -> SearchResult:
    """The best fit from given starting points, and never worse than the ``nested`` one."""
    race = Multistart(problem, (problem.model, points[0]), search_settings.max_iterations)
    wants_em = nested is None and not problem.criterion.least_squares
    runs = list(_raced(race.heat, [Start(x, wants_em) for x in points], search_settings))
    return race.lead(runs, [] if nested is None else [nested]).finish()


def by_em_alone(
    problem: Problem, search_settings: SearchSettings, points: list[Floats] | None
) -> SearchResult:
    """The paper's algorithm from each start, with ever fewer starts given ever more iterations."""
    model, limit = problem.model, search_settings.max_iterations or 20_000
    if points is None:
        random = np.random.default_rng(search_settings.seed)
        single = problem.but(model=replace(model.without_effects(), n_phases=1))
        first = Descent(Starts(single, random).plain())
        EM(single).run([first], 20)
        count = search_settings.starts_for(model, model.n_phases, least_squares=False)
        points = [Starts(problem, random).placed(first.x) for _ in range(count)]
    runs = racing = [Descent(x) for x in points]
    em = EM(problem)
    for keep, iterations in ((len(runs), 25), (6, 100), (2, 400), (1, limit)):
        em.run(racing[:keep], min(iterations, limit))
        for run in racing[:keep]:
            run.iterations = len(run.em_trace)
            search_settings.progress(model.n_phases)
        racing = [run for run in racing if not ran_away(problem, run)]
        racing.sort(key=lambda run: run.value)
        if not racing:
            raise NoOptimumError
    optimum = replace(polish(problem, racing[0].x, move=False), converged=racing[0].converged)
    if optimum.value == np.inf:
        raise NoOptimumError
    return SearchResult(optimum, runs, racing[0].em_trace)


def _search_one_size(
    problem: Problem,
    search_settings: SearchSettings,
    smaller: PartialSearch | None,
    contained: PartialSearch | None,
) -> PartialSearch:
    model, least_squares = problem.model, problem.criterion.least_squares
    rough = (smaller.model, smaller.x) if smaller else (model, model.neutral())
    race = Multistart(problem, rough, search_settings.max_iterations)
    random = np.random.default_rng([search_settings.seed, model.n_phases])
    draw, runs = Starts(race.stages[0], random), list[Descent]()
    kinds: tuple[str, ...] = _FOR_TABLES if least_squares else _FOR_LIFETIMES
    if model.n_phases == 2:
        kinds = _FOR_TWO_PHASES

    def start(number: int) -> Start:
        kind = kinds[number % len(kinds)]
        if smaller is None:
            return Start(draw.placed(rough[1]) if number else draw.plain(), 3)
        if kind in ("placed", "parted"):
            x = getattr(draw, kind)(rough[1])
        elif kind == "moved" and runs:
            x = draw.grown(model, canonical(model, min(runs, key=lambda run: run.value).x))
        else:
            parent = 0 if random.random() < 0.6 else random.integers(len(smaller.finalists))
            x = draw.grown(rough[0], smaller.finalists[parent])
        # A table's implied deaths are nearly all old, so the EM on them serves one start only.
        return Start(x, 10 * (number == 0) if least_squares else 1)

    heat = race.heat
    if least_squares and model.n_phases > 4:  # where starts are dear, and most lead nowhere
        heat = replace(heat, bar=race.stages[0](model.embed(*rough)).value)
    count = search_settings.starts_for(model, model.n_phases, least_squares)
    for numbers in _rounds(count, kinds, least_squares):
        starts = [start(number) for number in numbers]
        if contained and not runs:
            starts.append(Start(model.embed(contained.model, contained.x), 0))
        if not least_squares:  # a table's best optima lie too close to lesser ones
            heat = replace(heat, known=tuple(runs))
        for run in _raced(heat, starts, search_settings):
            runs.append(run)
            search_settings.progress(model.n_phases)
    return race.lead(runs, [inner for inner in (contained, smaller) if inner])


def _rounds(count: int, kinds: tuple[str, ...], least_squares: bool) -> list[list[int]]:
    """The numbers of the starts that go out together. Those that move the best so far must wait."""
    if least_squares:
        rounds = [own.tolist() for own in np.array_split(range(count), _TABLE_ROUNDS)]
    else:
        moves = [kinds[number % len(kinds)] == "moved" for number in range(count)]
        rounds = [[n for n in range(count) if moves[n] == late] for late in (False, True)]
    return [numbers for numbers in rounds if numbers]


def _raced(heat: Batch, starts: list[Start], search_settings: SearchSettings) -> Iterator[Descent]:
    """In heats whose size does not depend on the workers, since rounding depends on it."""
    problem = heat.problem
    dear = problem.criterion.least_squares or not problem.model.proportional
    count = math.ceil(len(starts) / (_DEAR_HEAT if dear else _CHEAP_HEAT))
    edges = pairwise(len(starts) * k // count for k in range(count + 1))
    heats = [starts[first:last] for first, last in edges]
    return chain.from_iterable(in_parallel(heat, heats, search_settings.n_jobs))
