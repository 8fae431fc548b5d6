"""A race among starts: each is run down, and the leaders go on to the finish."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import compress
from typing import NamedTuple

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import ROUGH
from lifelines_iph.estimation.optimize.canonical import canonical
from lifelines_iph.estimation.optimize.descent import Descent, descend
from lifelines_iph.estimation.optimize.em import EM
from lifelines_iph.estimation.optimize.polish import Optimum, polish
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.estimation.problem import Problem

_FINALISTS = 4
#: The EM's regression step adds a little to a start's chances and a tenth to its cost. That is
#: worth it for fewer starts than this.
_MANY_STARTS = 24
# The gain in an iteration, in units of log-likelihood, at which a descent stops.
_RACING, _FINAL, _WINNING = 1e-3, 1e-5, 1e-8
_RACING_ITERATIONS, _FINAL_ITERATIONS, _ALL_ITERATIONS = 150, 40, 2000


class NoOptimumError(ArithmeticError):
    """Every start failed, or ran off to an infinite likelihood."""


class Start(NamedTuple):
    x: Floats
    em_iterations: int


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The outcome of a search."""

    optimum: Optimum
    starts: list[Descent]
    em_trace: list[float]
    #: The best few optima as the race left them, the best first. The next size grows from them.
    finalists: list[Floats] = field(default_factory=list)
    #: Where other starts, and any nested model, ended on the data itself, the best first.
    others: list[Descent] = field(default_factory=list)
    #: The search without per-phase effects that led here.
    proportional: SearchResult | None = None
    #: Whether the search failed, so that a smaller model's optimum stands in for this one's.
    fell_back: bool = False


class PartialSearch(NamedTuple):
    """A search that has gone far enough for a larger model to grow from it.

    On large data that is only as far as the samples. The passes over all the rows are left to
    ``finish``, since a size on the way seldom needs them.
    """

    model: Model
    finalists: list[Floats]
    finish: Callable[[], SearchResult]

    @classmethod
    def of(cls, found: SearchResult) -> PartialSearch:
        return cls(found.optimum.model, found.finalists, lambda: found)

    @property
    def x(self) -> Floats:
        return self.finalists[0]


@dataclass(frozen=True, eq=False)
class Batch:
    """Runs some starts on the cheapest version of the problem. It is what travels to a worker."""

    problem: Problem
    limit: int
    #: A value that is known to be within reach.
    bar: float = math.inf
    #: Where earlier starts ended, if starts that meet are to go on as one.
    known: Sequence[Descent] | None = None

    def __call__(self, starts: Sequence[Start]) -> list[Descent]:
        runs = [Descent(start.x) for start in starts]
        for iterations in {start.em_iterations for start in starts}:
            chosen = compress(runs, [start.em_iterations == iterations for start in starts])
            EM(self.problem, int(len(starts) < _MANY_STARTS)).run(list(chosen), iterations)
        descend(runs, self.problem, _RACING, self.limit, bar=self.bar, known=self.known)
        for run in runs:
            if ran_away(self.problem, run):
                run.value = math.inf
        return runs


class Multistart:
    """``rough`` is a fit, of any size, by which large data are thinned."""

    def __init__(self, problem: Problem, rough: tuple[Model, Floats], limit: int | None) -> None:
        self.problem, self.limit = problem, limit or _ALL_ITERATIONS
        criteria = [*problem.criterion.subsamples(*rough), problem.criterion]
        #: Ever more faithful versions of the problem, all at the table's rough tolerance.
        self.stages = [problem.but(criterion=own, tolerance=ROUGH) for own in criteria]
        sampled = len(criteria) > 1 and not problem.criterion.least_squares
        self._guide = problem.but(criterion=criteria[-2]) if sampled else None
        self.heat = Batch(self.stages[0], min(self.limit, _RACING_ITERATIONS))

    def lead(self, runs: list[Descent], nested: list[PartialSearch]) -> PartialSearch:
        """The best of the runs, or else a ``nested`` model's optimum if that is better."""
        model, guide = self.problem.model, self._guide
        leaders = _distinct(self.stages[0], runs, _FINALISTS)
        if not leaders:
            raise NoOptimumError
        raced, finalists = leaders[0].value, leaders
        last = max(len(self.stages) - 2, 0)
        for number in range(last if guide else last + 1):
            finalists = self._promoted(finalists, number)
        if guide is None:
            return PartialSearch.of(self._finish(runs, leaders, finalists, nested, raced))
        ranked = sorted(finalists, key=lambda run: run.value)
        points = [canonical(model, run.x) for run in dict.fromkeys(ranked + leaders)]
        for inner in nested:
            if guide(x := model.embed(inner.model, inner.x)).value < guide(points[0]).value:
                points.insert(0, x)

        def finish() -> SearchResult:
            promoted = self._promoted(finalists, last)
            return replace(self._finish(runs, leaders, promoted, nested, raced), finalists=points)

        return PartialSearch(model, points, cache(finish))

    def _promoted(self, runs: list[Descent], number: int) -> list[Descent]:
        """The best runs of a stage, taken down on the next one, or further on the only one."""
        done, stage = self.stages[number], self.stages[min(number + 1, len(self.stages) - 1)]
        runs = _distinct(done, runs, _FINALISTS - number, done.criterion.margin)
        for run in runs:
            if self._guide and not number and stage(run.x).value > stage(run.origin).value:
                run.x = run.origin  # the sample misled it, for want of some decisive rows
            run.x = canonical(self.problem.model, run.x)
        limits = [min(self.limit, run.iterations + _FINAL_ITERATIONS) for run in runs]
        if runs:
            descend(runs, stage, _FINAL, limits, self._guide)
        return runs

    def _finish(
        self,
        runs: list[Descent],
        leaders: list[Descent],
        finalists: list[Descent],
        leads: list[PartialSearch],
        raced: float,
    ) -> SearchResult:
        """``raced`` is the best value on the first stage."""
        model = self.problem.model
        reserves = [run for run in leaders if run not in finalists]
        best = self._settle_best([*sorted(finalists, key=lambda run: run.value), *reserves])
        nested = [lead.finish().optimum for lead in leads if self._may_matter(lead, best)]
        fell_back = any(self._falls_short(best and best[0], inner) for inner in nested)
        for inner in nested:
            if best is None or best[0].value > inner.value + 1e-9:
                run = Descent(model.embed(inner.model, inner.x))
                best = polish(self.problem, run.x, self.limit == _ALL_ITERATIONS, self._guide), run
        if best is None or best[0].value == math.inf:
            raise NoOptimumError
        optimum, winner = best
        runs = runs if winner in runs else [*runs, winner]
        for run in runs:
            if len(self.stages) > 1 and run not in leaders:  # from a stand-in's scale to the whole
                run.value += optimum.value - raced
            run.value = max(run.value, optimum.value)
        winner.value, winner.converged = optimum.value, optimum.converged
        points = [optimum.x, *(canonical(model, run.x) for run in leaders if run is not winner)]
        ends = [Descent(model.embed(inner.model, inner.x), inner.value) for inner in nested]
        ends += leaders if len(self.stages) > 1 else runs
        others = _distinct(self.problem, [winner, *ends], len(ends) + 1)[1:]
        trace = winner.em_trace or runs[0].em_trace
        return SearchResult(optimum, runs, trace, points, others, fell_back=fell_back)

    def _may_matter(self, inner: PartialSearch, best: tuple[Optimum, Descent] | None) -> bool:
        """Whether a nested model, once finished, could come near the best."""
        if self._guide is None or best is None:
            return True
        margin = self._guide.criterion.margin * self.problem.criterion.unit(best[0].value)
        unfinished = self.stages[-1].but(model=inner.model)(inner.x).value
        return unfinished == math.inf or unfinished < best[0].value + margin

    def _falls_short(self, own: Optimum | None, inner: Optimum) -> bool:
        """A phase that adds nothing ends level with the smaller fit. Well behind it is failure."""
        if own is None:
            return True
        smaller = inner.model.n_phases < own.model.n_phases
        return smaller and own.value > inner.value + self.problem.criterion.unit(inner.value)

    def _settle_best(self, runs: list[Descent]) -> tuple[Optimum, Descent] | None:
        """The first that does not run away."""
        problem = self.problem
        for run in runs:
            if self._guide is None:  # on large data, Newton's method is the quicker from here
                run.descend(problem, _WINNING, self.limit)
            optimum = polish(problem, run.x, run.iterations < self.limit, self._guide)
            if not ran_away(problem, optimum):
                return optimum, run
            run.value = math.inf
        return None


def ran_away(problem: Problem, end: Descent | Optimum) -> bool:
    if end.value == math.inf:
        return True
    return not end.converged and problem.criterion.runs_away(problem.model, end.x)


def _distinct(
    problem: Problem, runs: list[Descent], count: int, margin: float = math.inf
) -> list[Descent]:
    """The best few runs that ended in different places, within a margin of the very best."""
    kept: list[Descent] = []
    for run in sorted(runs, key=lambda run: run.value):
        unit = problem.criterion.unit(run.value)
        if run.value < math.inf and (
            not kept or kept[-1].value + 5e-3 * unit < run.value < kept[0].value + margin * unit
        ):
            kept.append(run)
    return kept[:count]
