"""A whole fit, from arrays to one immutable result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.engine.ladder import DENSITY
from lifelines_iph.estimation.inference.uncertainty import Rival, Uncertainty, rivals
from lifelines_iph.estimation.objectives.likelihood import Likelihood, log_likelihoods
from lifelines_iph.estimation.objectives.losses import Loss
from lifelines_iph.estimation.objectives.points import Points, Values
from lifelines_iph.estimation.objectives.problem import Penalties, Problem
from lifelines_iph.estimation.objectives.table_loss import TableLoss
from lifelines_iph.estimation.observations import Cells, Lifetimes
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.rows import merged_rows
from lifelines_iph.estimation.search import strategy as search
from lifelines_iph.estimation.search.em import expectations
from lifelines_iph.estimation.search.race import Found
from lifelines_iph.estimation.search.settling import free_entries
from lifelines_iph.estimation.search.strategy import Settings
from lifelines_iph.estimation.workers import numerics
from lifelines_iph.model.structures import STRUCTURES


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Model
    x: Floats
    boundary: Flags
    converged: bool
    uncertainty: Uncertainty
    n_parameters: int
    log_likelihood: float
    #: The expected number of observed deaths in each phase.
    events: Floats
    em_trace: Floats
    #: By start: the objective that it reached, its iterations, and whether it converged.
    starts: tuple[Floats, Integers, Flags]
    rivals: Sequence[Rival] = ()
    #: For a life table: the loss, and the factor by which the variances were scaled.
    loss: float = np.nan
    dispersion: float = np.nan


@dataclass
class Task:
    """A model to fit, and how."""

    model: Model
    penalties: Penalties
    settings: Settings
    robust: bool = False
    initial_point: Floats | None = None
    #: The best proportional fit so far. Handed on, it spares a larger model the smaller sizes.
    smaller: Found | None = None


def fit_lifetimes(task: Task, lifetimes: Lifetimes, covariates: Covariates) -> Estimate:
    likelihood = whole = Likelihood(lifetimes, covariates)
    columns = [
        lifetimes.lower,
        lifetimes.upper,
        lifetimes.entry,
        *(c for m in covariates for c in m.T),
    ]
    merged = merged_rows(columns, lifetimes.weights)
    if merged is not None:
        likelihood = whole.take(*merged)
    problem = Problem(likelihood, task.model, task.penalties)
    found = _search(task, problem)
    optimum, model = found.optimum, task.model
    spread = whole.score_spread(model, optimum.x) if task.robust else None
    jumps = expectations(likelihood, model, optimum.x, EXACT, unseen=False)[0]
    exits = model.targets == model.n_phases
    terms = log_likelihoods(model.lives(optimum.x, likelihood.covariates), likelihood.lifetimes)
    if not np.isfinite(terms).all():  # beyond the floats, where no step can be judged
        found = replace(found, optimum=replace(optimum, converged=False))
    return _estimate(
        found,
        uncertainty=Uncertainty.at(problem, optimum, 1.0, spread),
        rivals=rivals(problem, found, whole, task.robust),
        n_parameters=count_parameters(model, covariates),
        log_likelihood=float(likelihood.lifetimes.weights @ terms),
        events=np.bincount(model.sources[exits], jumps[exits], model.n_phases),
    )


def fit_table(task: Task, table: TableLoss) -> Estimate:
    problem = Problem(table, task.model, task.penalties)
    found = _search(task, problem)
    optimum, model, loss, cells = found.optimum, task.model, table.loss, table.cells
    log_rates, count = table.log_rates(model, optimum.x), count_parameters(model, table.covariates)
    freedom = (
        max(table.size if (cells.weights % 1 == 0).all() else log_rates.size, count + 1) - count
    )
    dispersion = None if task.robust else loss.dispersion(log_rates, cells, freedom)
    spread = None
    if dispersion is None:
        spread = table.score_spread(model, optimum.x) * (1 + count / freedom)
    if loss.kinked:
        free = free_entries(model, optimum.x, optimum.boundary)
        smoothed = table.smoothed_hessian(model, optimum.x, problem(optimum.x, True).curvature)
        optimum = replace(optimum, hessian=smoothed[free][:, free])
    return _estimate(
        found,
        uncertainty=Uncertainty.at(problem, optimum, dispersion, spread),
        n_parameters=count + loss.extra_parameters,
        log_likelihood=float(loss.log_likelihood(log_rates, cells)),
        events=np.full(model.n_phases, np.nan),
        loss=loss.reported_factor * loss.total(log_rates, cells),
        dispersion=np.nan if dispersion is None else float(dispersion),
    )


def fit_without_covariates(
    model: Model, settings: Settings, data: Lifetimes | tuple[Cells, Loss, Flags]
) -> Estimate:
    """The null model: the same phases, structure and clock, on lifetimes or on a table's cells."""
    bare = replace(
        model.without_effects(), widths=(0, 0, 0, 0), link_offsets=np.zeros(0), link="exp"
    )
    task = Task(bare, Penalties(), settings)
    with numerics():
        if isinstance(data, Lifetimes):
            counted = data.take(data.weights > 0)
            return fit_lifetimes(task, counted, Covariates(*np.empty((4, counted.weights.size, 0))))
        cells, loss, at_middle = data
        nothing = Covariates(*np.empty((4, at_middle.size, 0)))
        return fit_table(task, TableLoss(cells, nothing, loss, at_middle))


def shared_effects(covariates: Covariates, has_moves: bool) -> Floats:
    """Coefficients for the exits and the moves that change every rate as some β would."""
    intensity, _, exits, moves = covariates
    if not intensity.size or not exits.size or (has_moves and not moves.size):
        return np.zeros((0, exits.shape[1] + moves.shape[1]))
    joint = np.hstack([intensity, exits, moves])
    gram = joint.T @ joint / len(joint)
    blocks = np.repeat(range(3), [m.shape[1] for m in (intensity, exits, moves)])
    differences = [np.diag((blocks == 0) * 1.0 - (blocks == b)) for b in (1, 2)[: 1 + has_moves]]
    idle = np.diag((blocks == 2) * float(not has_moves))
    return null_space(sum(d @ gram @ d for d in differences) + idle, rcond=1e-11)[blocks > 0].T


def count_parameters(model: Model, covariates: Covariates) -> int:
    """The number of directions in which the parameters can change the model."""
    identifiable = STRUCTURES[model.structure].n_identifiable(model.n_phases)
    redundant = model.baseline.stop - model.baseline.start - identifiable
    if model.proportional or redundant <= model.free_initial:
        return model.size - redundant
    # Per-phase effects tell apart rates that would otherwise be interchangeable, so take the rank
    # of the density's derivatives at a point with no coincidences.
    random = np.random.default_rng(0)
    x = model.neutral() + random.normal(0, 0.3, model.size)
    x[model.log_rates] += np.linspace(2, -2, model.n_phases)[model.sources]
    distinct = np.unique(np.hstack(covariates), axis=0, return_index=True)[1]
    rows = random.choice(distinct, 40 * model.size)
    parameters = model.clock_parameters(x)
    log_times = model.log_reference(x) + random.uniform(-5, 4, rows.size)
    times = model.clock._from_log_time(log_times, **parameters)
    points = Points(times, np.full(rows.size, DENSITY, np.int8), covariates.take(rows))
    jacobian = Values(points, model, x, EXACT).jacobian()
    return int(np.linalg.matrix_rank(jacobian, tol=1e-10 * np.linalg.norm(jacobian, 2)))


def _search(task: Task, problem: Problem) -> Found:
    model, settings = task.model, task.settings
    given = None if task.initial_point is None else [task.initial_point]
    if settings.em_only:
        return search.by_em_alone(problem, settings, given)
    if given:
        return search.from_points(problem, settings, given)
    for grown in search.grow(problem, settings, task.smaller):
        task.smaller = grown
    found = task.smaller
    assert found is not None
    if model.proportional:
        return replace(found, optimum=replace(found.optimum, model=model))
    points = [model.embed(found.optimum.model, x) for x in found.finalists]
    extended = search.from_points(problem, settings, points, found.optimum)
    return replace(extended, em_trace=found.em_trace)


def _estimate(found: Found, **figures: Any) -> Estimate:
    optimum = found.optimum
    columns = zip(*((s.value, s.iterations, s.converged) for s in found.starts), strict=True)
    objectives, iterations, converged = (np.array(column) for column in columns)
    return Estimate(
        model=optimum.model,
        x=optimum.x,
        boundary=optimum.boundary,
        converged=bool(optimum.converged),
        em_trace=np.array(found.em_trace),
        starts=(objectives, iterations, converged),
        **figures,
    )
