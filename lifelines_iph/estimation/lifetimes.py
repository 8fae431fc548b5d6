"""A whole fit to lifetimes."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.estimation.bayes import laplace as smooth
from lifelines_iph.estimation.bayes.posterior_mode import (
    find_mode,
    information,
    inverse,
    observed_information,
)
from lifelines_iph.estimation.bayes.priors import PriorSpecification
from lifelines_iph.estimation.estimate import Estimate, EstimationTask, best_fit
from lifelines_iph.estimation.likelihood import Likelihood, log_likelihoods
from lifelines_iph.estimation.observations import Lifetimes, kish_scale
from lifelines_iph.estimation.optimize.em import expectations
from lifelines_iph.estimation.parallel import in_threads
from lifelines_iph.estimation.parameter_count import count_parameters
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.estimation.ties import as_rounded
from lifelines_iph.estimation.time_varying import CovariateHistory, distributions_along
from lifelines_iph.estimation.uncertainty import Uncertainty, local_optima, mean_design_effect


def fit_lifetimes(
    task: EstimationTask,
    lifetimes: Lifetimes,
    covariates: Covariates,
    history: CovariateHistory | None = None,
) -> Estimate:
    """Sampling weights are put on Kish's scale for the fit, so that their own cannot matter."""
    scale = kish_scale(lifetimes.weights) if task.robust else 1.0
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


def _searched(task: EstimationTask, whole: Likelihood) -> Estimate:
    problem = Problem(whole.merged(), task.model, task.penalties)
    model, found = task.model, best_fit(task, problem)

    def meat(x: Floats) -> Floats | None:
        return whole.sandwich_meat(model, x) if task.robust else None

    uncertainty, effect = Uncertainty.at(problem, found.optimum, 1.0, meat(found.optimum.x)), 1.0
    if task.robust and (whole.lifetimes.clusters is not None or np.ptp(whole.lifetimes.weights)):
        nominal = Uncertainty.at(problem, found.optimum, 1.0, None)
        effect = mean_design_effect(
            uncertainty, nominal, np.r_[model.beta, model.gamma, model.effects]
        )
    return Estimate.of(
        found,
        uncertainty=uncertainty,
        local_optima=local_optima(problem, found, meat, effect),
        design_effect=effect,
        n_parameters=count_parameters(model, whole.covariates),
        **_totals(problem.criterion.for_em(), model, found.optimum.x),
    )


def _smoothed(task: EstimationTask, smoothing: PriorSpecification, given: Likelihood) -> Estimate:
    """Tied times are fitted as windows, but the log-likelihood is that of the times as given."""
    model, lifetimes = task.model, as_rounded(given.lifetimes, given.history)
    whole, block_priors = given, smoothing.block_priors(model, given.lifetimes)
    if lifetimes is not given.lifetimes:
        whole = Likelihood(lifetimes, given.covariates, given.history)
    problem = Problem(whole.merged(), model, task.penalties)
    mode = find_mode(problem, whole, block_priors, task.search_settings.max_iterations)
    local = problem(mode.x, True)
    counted = information(problem, mode, local) / mode.design_effect
    bread, meat = local.curvature / mode.design_effect, None
    if task.robust:  # the scores stand for the Hessian only if the model is right
        bread = observed_information(problem, mode, local) / mode.design_effect
        meat = whole.sandwich_meat(model, mode.x) / mode.design_effect**2
    return Estimate(
        model=model,
        x=mode.x,
        boundary=np.zeros(model.size, bool),
        converged=mode.converged,
        uncertainty=smooth.uncertainty(mode, bread, meat),
        n_parameters=float(np.sum(inverse(counted + mode.precision) * counted)),
        em_trace=np.empty(0),
        starts=(np.array([mode.value]), np.array([mode.iterations]), np.array([mode.converged])),
        design_effect=mode.design_effect,
        posterior=smooth.posterior(mode, bread, meat),
        **_totals(given, model, mode.x),
    )


def _totals(likelihood: Likelihood, model: Model, x: Floats) -> dict[str, Any]:
    """The log-likelihood, and the expected number of the observed deaths in each phase."""
    jumps = expectations(likelihood, model, x, EXACT, unseen=False)[0]
    exits = model.targets == model.n_phases

    def total(part: Likelihood) -> float:
        terms = log_likelihoods(
            distributions_along(model, x, part.covariates, part.history), part.lifetimes
        )
        return float(part.lifetimes.weights @ terms)

    return {
        "log_likelihood": sum(in_threads(total, likelihood.parts(model.n_phases))),
        "events": np.bincount(model.sources[exits], jumps[exits], model.n_phases),
    }
