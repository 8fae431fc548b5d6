"""A whole fit to a life table."""

from dataclasses import replace

import numpy as np

from lifelines_iph.estimation.estimate import Estimate, EstimationTask, best_fit
from lifelines_iph.estimation.losses import Loss
from lifelines_iph.estimation.observations import Cells, kish_scale, midpoints
from lifelines_iph.estimation.optimize.polish import free_entries
from lifelines_iph.estimation.parameter_count import count_parameters
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.estimation.table_loss import TableLoss
from lifelines_iph.estimation.uncertainty import Uncertainty


def fit_table(
    task: EstimationTask, cells: Cells, covariates: Covariates, loss: Loss, rate_at: str
) -> Estimate:
    """Sampling weights are put on Kish's scale for the fit, so that their own cannot matter."""
    scale = kish_scale(cells.weights) if task.robust else 1.0
    cells = replace(cells, weights=scale * cells.weights)
    table = TableLoss(cells, covariates, loss, midpoints(cells.width, rate_at))
    return _searched(task, table).reweighted(1 / scale)


def _searched(task: EstimationTask, table: TableLoss) -> Estimate:
    problem = Problem(table, task.model, task.penalties)
    found = best_fit(task, problem)
    optimum, model, loss, cells = found.optimum, task.model, table.loss, table.cells
    log_rates, count = table.log_rates(model, optimum.x), count_parameters(model, table.covariates)
    are_counts = not task.robust and (cells.weights % 1 == 0).all()
    freedom = max(table.size if are_counts else log_rates.size, count + 1) - count
    dispersion = None if task.robust else loss.dispersion(log_rates, cells, freedom)
    spread = None
    if dispersion is None:
        spread = table.sandwich_meat(model, optimum.x) * (1 + count / freedom)
    if loss.kinked:
        free = free_entries(model, optimum.x, optimum.boundary)
        smoothed = table.smoothed_hessian(model, optimum.x, problem(optimum.x, True).curvature)
        optimum = replace(optimum, hessian=smoothed[free][:, free])
    return Estimate.of(
        found,
        uncertainty=Uncertainty.at(problem, optimum, dispersion, spread),
        n_parameters=count + loss.extra_parameters,
        log_likelihood=float(loss.log_likelihood(log_rates, cells)),
        events=np.full(model.n_phases, np.nan),
        loss=loss.reported_factor * loss.total(log_rates, cells),
        dispersion=np.nan if dispersion is None else float(dispersion),
    )
