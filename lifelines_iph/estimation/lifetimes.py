"""A whole fit to lifetimes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.estimate import Estimate, Task, best_fit
from lifelines_iph.estimation.inference.counting import count_parameters
from lifelines_iph.estimation.inference.uncertainty import Uncertainty, rivals
from lifelines_iph.estimation.objectives.likelihood import Likelihood, log_likelihoods
from lifelines_iph.estimation.objectives.problem import Problem
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.rows import merged_rows
from lifelines_iph.estimation.search.em import expectations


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
    found = best_fit(task, problem)
    optimum, model = found.optimum, task.model
    spread = whole.score_spread(model, optimum.x) if task.robust else None
    jumps = expectations(likelihood, model, optimum.x, EXACT, unseen=False)[0]
    exits = model.targets == model.n_phases
    terms = log_likelihoods(model.lives(optimum.x, likelihood.covariates), likelihood.lifetimes)
    if not np.isfinite(terms).all():  # beyond the floats, where no step can be judged
        found = replace(found, optimum=replace(optimum, converged=False))
    return Estimate.of(
        found,
        uncertainty=Uncertainty.at(problem, optimum, 1.0, spread),
        rivals=rivals(problem, found, whole, task.robust),
        n_parameters=count_parameters(model, covariates),
        log_likelihood=float(likelihood.lifetimes.weights @ terms),
        events=np.bincount(model.sources[exits], jumps[exits], model.n_phases),
    )
