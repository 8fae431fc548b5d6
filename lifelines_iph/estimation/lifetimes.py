"""A whole fit to lifetimes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.estimate import Estimate, Task, best_fit
from lifelines_iph.estimation.history import History, laws
from lifelines_iph.estimation.inference.counting import count_parameters
from lifelines_iph.estimation.inference.uncertainty import Uncertainty, design_effect, rivals
from lifelines_iph.estimation.objectives.likelihood import Likelihood, log_likelihoods
from lifelines_iph.estimation.objectives.problem import Problem
from lifelines_iph.estimation.observations import Lifetimes, sampling_scale
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.search.em import expectations
from lifelines_iph.estimation.smoothing import posterior as smooth
from lifelines_iph.estimation.smoothing.learning import (
    find_mode,
    information,
    inverse,
    observed_information,
)
from lifelines_iph.estimation.smoothing.priors import Smoothing
from lifelines_iph.estimation.smoothing.ties import as_rounded
from lifelines_iph.estimation.workers import in_threads


def fit_lifetimes(
    task: Task, lifetimes: Lifetimes, covariates: Covariates, history: History | None = None
) -> Estimate:
    """Sampling weights are put on Kish's scale for the fit, so that their own cannot matter."""
    scale = sampling_scale(lifetimes.weights) if task.robust else 1.0
    if scale != 1:
        lifetimes = lifetimes.weighted(scale * lifetimes.weights)
    whole = Likelihood(lifetimes, covariates, history)
    if task.smoothing is None:
        estimate = _searched(task, whole)
    else:
        estimate = _smoothed(task, task.smoothing, whole)
    # Beyond the floats no step can be judged.
    converged = estimate.converged and bool(np.isfinite(estimate.log_likelihood))
    return replace(estimate, converged=converged).reweighted(1 / scale)


def _searched(task: Task, whole: Likelihood) -> Estimate:
    problem = Problem(whole.merged(), task.model, task.penalties)
    model, found = task.model, best_fit(task, problem)

    def filling(x: Floats) -> Floats | None:
        return whole.score_spread(model, x) if task.robust else None

    uncertainty, effect = Uncertainty.at(problem, found.optimum, 1.0, filling(found.optimum.x)), 1.0
    if task.robust and (whole.lifetimes.clusters is not None or np.ptp(whole.lifetimes.weights)):
        nominal = Uncertainty.at(problem, found.optimum, 1.0, None)
        effect = design_effect(uncertainty, nominal, np.r_[model.beta, model.gamma, model.effects])
    return Estimate.of(
        found,
        uncertainty=uncertainty,
        rivals=rivals(problem, found, filling, effect),
        design_effect=effect,
        n_parameters=count_parameters(model, whole.covariates),
        **_totals(problem.criterion.for_em(), model, found.optimum.x),
    )


def _smoothed(task: Task, smoothing: Smoothing, given: Likelihood) -> Estimate:
    """Tied times are fitted as windows, but the log-likelihood is that of the times as given."""
    model, lifetimes = task.model, as_rounded(given.lifetimes, given.history)
    whole, shrinkages = given, smoothing.shrinkages(model, given.lifetimes)
    if lifetimes is not given.lifetimes:
        whole = Likelihood(lifetimes, given.covariates, given.history)
    problem = Problem(whole.merged(), model, task.penalties)
    mode = find_mode(problem, whole, shrinkages, task.effort.max_iterations)
    local = problem(mode.x, True)
    counted = information(problem, mode, local) / mode.repetition
    bread, filling = local.curvature / mode.repetition, None
    if task.robust:  # the scores stand for the Hessian only if the model is right
        bread = observed_information(problem, mode, local) / mode.repetition
        filling = whole.score_spread(model, mode.x) / mode.repetition**2
    return Estimate(
        model=model,
        x=mode.x,
        boundary=np.zeros(model.size, bool),
        converged=mode.converged,
        uncertainty=smooth.uncertainty(mode, bread, filling),
        n_parameters=float(np.sum(inverse(counted + mode.precision) * counted)),
        em_trace=np.empty(0),
        starts=(np.array([mode.value]), np.array([mode.iterations]), np.array([mode.converged])),
        design_effect=mode.repetition,
        posterior=smooth.posterior(mode, bread, filling),
        **_totals(given, model, mode.x),
    )


def _totals(likelihood: Likelihood, model: Model, x: Floats) -> dict[str, Any]:
    """The log-likelihood, and the expected number of the observed deaths in each phase."""
    jumps = expectations(likelihood, model, x, EXACT, unseen=False)[0]
    exits = model.targets == model.n_phases

    def total(part: Likelihood) -> float:
        terms = log_likelihoods(laws(model, x, part.covariates, part.history), part.lifetimes)
        return float(part.lifetimes.weights @ terms)

    return {
        "log_likelihood": sum(in_threads(total, likelihood.parts(model.n_phases))),
        "events": np.bincount(model.sources[exits], jumps[exits], model.n_phases),
    }
