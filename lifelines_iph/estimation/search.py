"""The search for the best optimum: grow the model a phase at a time, racing many starts at each.

A size draws the same starts whatever the final size is, and falls back on the size before it.
So more phases never fit worse, and likewise for a structure that contains another.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import ROUGH
from lifelines_iph.estimation.canonical import canonical
from lifelines_iph.estimation.descent import Descent
from lifelines_iph.estimation.em import EM
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.estimation.settling import Optimum, settle
from lifelines_iph.estimation.starts import Starts
from lifelines_iph.estimation.workers import in_parallel
from lifelines_iph.model.structures import STRUCTURES

_ROUNDS = 4
_FINALISTS = 4
# The gain per iteration, in units of log-likelihood, at which a start, a finalist and the winner stop.
_RACING, _FINAL, _WINNING = 1e-3, 1e-5, 1e-8


class NoOptimumError(ArithmeticError):
    """Every start failed, or ran off to an infinite likelihood."""


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    n_starts: int | None = None
    n_jobs: int | None = None
    em_only: bool = False
    max_iterations: int | None = None
    #: Called with the size in hand after each start.
    progress: Callable[[int], object] = lambda n_phases: None

    def starts_for(self, model: Model, n_phases: int, least_squares: bool) -> int:
        """Fewer for many phases, where each start costs more and growing does most of the work."""
        if n_phases == 1:
            return 1 if len(model.clock_start) < 2 and model.link == "exp" else 4
        if self.n_starts is not None:
            return self.n_starts
        if self.em_only:
            return 24
        usual = 48 if least_squares else min(32 * n_phases, 96)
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


@dataclass(frozen=True, eq=False)
class Found:
    """The outcome of a search. The winner is the first of ``finalists``."""

    optimum: Optimum
    starts: list[Descent]
    em_trace: list[float]
    finalists: list[Floats] = field(default_factory=list)


def grow(problem: Problem, settings: Settings, smaller: Found | None = None) -> Iterator[Found]:
    """The best proportional fit of each size up to the problem's, going on from ``smaller``."""
    model = problem.model.without_effects()
    inside = STRUCTURES[model.structure].contains
    contained = None
    if inside is not None:
        contained = grow(problem.but(model=replace(model, structure=inside)), settings)
    for n_phases in range(1, model.n_phases + 1):
        known = [] if contained is None else [next(contained)]
        if smaller is None or n_phases > smaller.optimum.model.n_phases:
            sized = problem.but(model=replace(model, n_phases=n_phases))
            smaller = _search_one_size(sized, settings, smaller, known)
            yield smaller


def from_points(
    problem: Problem, settings: Settings, points: list[Floats], nested: Optimum | None = None
) -> Found:
    """The best fit from given starting points, and never worse than the ``nested`` one."""
    stages = _stages(problem, problem.model, points[0])
    run = partial(_run, stages[0], settings.max_iterations, int(nested is None))
    starts = list(in_parallel(run, points, settings.n_jobs))
    return _finish(problem, stages, settings, starts, [] if nested is None else [nested])


def by_em_alone(problem: Problem, settings: Settings, points: list[Floats] | None) -> Found:
    """The paper's algorithm from each start, with ever fewer starts given ever more iterations."""
    model, limit = problem.model, settings.max_iterations or 20_000
    if points is None:
        single = problem.but(model=replace(model.without_effects(), n_phases=1))
        first = EM(single, Starts(single, np.random.default_rng(0)).placed(None, vary=False), 50)
        first.run(20)
        draw = Starts(problem, np.random.default_rng([settings.seed, model.n_phases]))
        count = settings.starts_for(model, model.n_phases, least_squares=False)
        points = [draw.placed(first.x[model.regression]) for _ in range(count)]
    runs = racing = [EM(problem, x, 50) for x in points]
    for keep, iterations in ((len(runs), 25), (6, 100), (2, 400), (1, limit)):
        racing = racing[:keep]
        for em in racing:
            em.run(min(iterations, limit) - len(em.trace))
            settings.progress(model.n_phases)
        usable = [em for em in racing if not _ran_away(problem, em.x, em.value, em.converged)]
        racing = sorted(usable, key=lambda em: em.value)
        if not racing:
            raise NoOptimumError
    optimum = replace(settle(problem, racing[0].x, move=False), converged=racing[0].converged)
    starts = [Descent(em.x, em.value, len(em.trace), em.converged) for em in runs]
    return Found(optimum, starts, racing[0].trace)


def _search_one_size(
    problem: Problem, settings: Settings, smaller: Found | None, contained: list[Found]
) -> Found:
    model = problem.model
    random = np.random.default_rng([settings.seed, model.n_phases])
    if smaller is None:
        regression, parents = None, []
        stages = _stages(problem, model, model.neutral())
    else:
        parent = smaller.optimum
        regression, parents = parent.x[model.regression], smaller.finalists
        stages = _stages(problem, parent.model, parent.x)
    draw, starts = Starts(stages[0], random), list[Descent]()
    least_squares = problem.criterion.least_squares

    def next_point(number: int) -> tuple[Floats, int]:
        """A start, and the number of EM iterations that it gets."""
        kind = ("placed", "grown", "moved")[number % 3]
        if smaller is None:
            x = draw.placed(None, vary=number > 0)
            return x, 3
        if kind == "moved" and starts and model.n_phases > 2:
            best = min(starts, key=lambda start: start.value)
            x = draw.grown(model, canonical(model, best.x))
        elif kind == "placed" or (kind == "moved" and number % 2):
            x = draw.placed(regression)
        else:
            chosen = 0 if random.random() < 0.6 else random.integers(len(parents))
            x = draw.grown(smaller.optimum.model, parents[chosen])
        # A life table's implied deaths are nearly all old, so the EM serves one of its starts.
        return x, (10 * (number == 0) if least_squares else 1)

    run = partial(_run_pair, stages[0], settings.max_iterations)
    count = settings.starts_for(model, model.n_phases, least_squares)
    for numbers in np.array_split(np.arange(count), _ROUNDS):
        points = [next_point(number) for number in numbers]
        if contained and not starts:
            points.append((model.embed(contained[0].optimum.model, contained[0].optimum.x), 0))
        for start in in_parallel(run, points, settings.n_jobs, batch=4):
            starts.append(start)
            settings.progress(model.n_phases)
    nested = [found.optimum for found in (*contained, smaller) if found is not None]
    return _finish(problem, stages, settings, starts, nested)


def _stages(problem: Problem, model: Model, x: Floats) -> list[Problem]:
    """Ever more faithful versions of the problem, all at the table's rough tolerance."""
    criteria = [*problem.criterion.stand_ins(model, x), problem.criterion]
    return [problem.but(criterion=criterion, tolerance=ROUGH) for criterion in criteria]


def _run_pair(problem: Problem, limit: int | None, point: tuple[Floats, int]) -> Descent:
    return _run(problem, limit, point[1], point[0])


def _run(problem: Problem, limit: int | None, em_iterations: int, x: Floats) -> Descent:
    start = Descent(x)
    if em_iterations:
        em = EM(problem, x, regression_steps=1)
        em.run(em_iterations)
        start = Descent(em.x, em_trace=em.trace)
    start.descend(problem, _RACING, min(limit or 150, 150))
    if _ran_away(problem, start.x, start.value, start.converged):
        start.value = math.inf
    return start


def _ran_away(problem: Problem, x: Floats, value: float, converged: bool) -> bool:
    return value == math.inf or (not converged and problem.criterion.runs_away(problem.model, x))


def _distinct(problem: Problem, starts: list[Descent], count: int, margin: float) -> list[Descent]:
    """The best few starts that ended in different places, within a margin of the very best."""
    kept: list[Descent] = []
    for start in sorted(starts, key=lambda start: start.value):
        unit = problem.criterion.unit(start.value)
        if start.value < math.inf and (
            not kept or kept[-1].value + 5e-3 * unit < start.value < kept[0].value + margin * unit
        ):
            kept.append(start)
    return kept[:count]


def _finish(
    problem: Problem,
    stages: list[Problem],
    settings: Settings,
    starts: list[Descent],
    nested: list[Optimum],
) -> Found:
    """Take the best starts through the stages, and settle the winner."""
    model, limit = problem.model, settings.max_iterations or 2000
    leaders = _distinct(stages[0], starts, _FINALISTS, math.inf)
    finalists = leaders if len(stages) > 1 else _distinct(stages[0], leaders, _FINALISTS, 0.3)
    raced = [start.value for start in leaders]
    for number, stage in enumerate(stages[1:] or stages):
        finalists = _distinct(stage, finalists, _FINALISTS - number, math.inf)
        for start in finalists:
            start.x = canonical(model, start.x)
            start.descend(stage, _FINAL, limit, curvature_from=stages[0])
    candidates: list[tuple[Optimum, Descent]] = []
    for start in [*sorted(finalists, key=lambda start: start.value), *leaders[len(finalists) :]]:
        start.descend(problem, _WINNING, limit, curvature_from=stages[0])
        optimum = settle(problem, start.x, move=start.iterations < limit)
        if not _ran_away(problem, optimum.x, optimum.value, optimum.converged):
            candidates.append((optimum, start))
            break
        start.value = math.inf
    for inner in nested:
        if not any(optimum.value <= inner.value + 1e-9 for optimum, _ in candidates):
            x = model.embed(inner.model, inner.x)
            optimum = settle(problem, x, move=settings.max_iterations is None)
            candidates.append((optimum, Descent(x)))
    if not candidates or (not leaders and any(start.value == math.inf for start in starts)):
        raise NoOptimumError
    optimum, winner = min(candidates, key=lambda pair: pair[0].value)
    if len(stages) > 1 and raced:  # put the stand-in's values on the scale of the whole
        for start in starts:
            if not any(start is leader for leader in leaders):
                start.value += optimum.value - raced[0]
    if not any(start is winner for start in starts):
        starts.append(winner)
    for start in starts:
        start.value = max(start.value, optimum.value)
    winner.value, winner.converged = optimum.value, optimum.converged
    others = [canonical(model, start.x) for start in leaders if start is not winner]
    trace = winner.em_trace or starts[0].em_trace
    return Found(optimum, starts, trace, [optimum.x, *others])
