"""Which combinations of the parameters are identifiable, and how many there are."""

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
    """A basis, in rows, of the exit and move coefficients that change all rates as some β would.

    They are the solutions of X_intensity β = X_exits a = X_moves b, found as the null space of the
    mean squared differences. If the structure has no moves, the last equation is b = 0.
    """
    intensity, _, exits, moves, _ = covariates
    if not intensity.size or not exits.size or (has_moves and not moves.size):
        return np.zeros((0, exits.shape[1] + moves.shape[1]))
    joint = np.hstack([intensity, exits, moves])
    gram = joint.T @ joint / len(joint)
    design = np.repeat(range(3), [matrix.shape[1] for matrix in (intensity, exits, moves)])
    to_exits, to_moves = (np.diag((design == 0) * 1.0 - (design == other)) for other in (1, 2))
    on_moves = to_moves @ gram @ to_moves if has_moves else np.diag((design == 2) * 1.0)
    return null_space(to_exits @ gram @ to_exits + on_moves, rcond=1e-11)[design > 0].T


def count_parameters(model: Model, covariates: Covariates) -> int:
    """The number of identifiable parameters, which AIC counts.

    Per-phase effects distinguish rates that would otherwise be interchangeable. With them, the
    count is the rank of the log density's Jacobian at a generic parameter vector.
    """
    identifiable = STRUCTURES[model.structure].n_identifiable(model.n_phases)
    redundant = model.baseline.stop - model.baseline.start - identifiable
    if model.proportional or redundant <= model.free_initial:
        return model.size - redundant
    random = np.random.default_rng(0)
    x = model.neutral() + random.normal(0, 0.3, model.size)
    x[model.log_rates] += np.linspace(2, -2, model.n_phases)[model.sources]
    rows = random.choice(distinct_rows(*covariates)[0], 40 * model.size)
    log_times = model.log_reference(x) + random.uniform(-5, 4, rows.size)
    times = model.clock._from_log_time(log_times, **model.clock_parameters(x))
    points = Points(times, np.full(rows.size, DENSITY, np.int8), covariates.take(rows))
    jacobian = LogProbabilities(points, model, x, EXACT).jacobian()
    return int(np.linalg.matrix_rank(jacobian, tol=1e-10 * np.linalg.norm(jacobian, 2)))
