"""Which parameters can change a model, and how many they are."""

import numpy as np
from scipy.linalg import null_space

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import EXACT
from lifelines_iph.engine.ladder import DENSITY
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.points import LogProbabilities, Points
from lifelines_iph.estimation.rows import distinct_rows
from lifelines_iph.model.structures import STRUCTURES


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
    distinct = distinct_rows(*covariates)[0]
    rows = random.choice(distinct, 40 * model.size)
    parameters = model.clock_parameters(x)
    log_times = model.log_reference(x) + random.uniform(-5, 4, rows.size)
    times = model.clock._from_log_time(log_times, **parameters)
    points = Points(times, np.full(rows.size, DENSITY, np.int8), covariates.take(rows))
    jacobian = LogProbabilities(points, model, x, EXACT).jacobian()
    return int(np.linalg.matrix_rank(jacobian, tol=1e-10 * np.linalg.norm(jacobian, 2)))
