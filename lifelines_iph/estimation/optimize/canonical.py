"""One form for each law, so that a reported fit does not depend on the seed."""

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.parameters import LOG_ZERO, Model


def canonical(model: Model, x: Floats) -> Floats:
    """The same law with total rates falling from phase to phase, where the structure has one."""
    x, p = x.copy(), model.n_phases
    log_rates, logits = x[model.log_rates], x[model.logits]
    if model.free_initial:
        logits[:] = np.where(logits > LOG_ZERO, logits - logits.max(), LOG_ZERO)
    if not model.proportional or p == 1:
        return x
    if model.structure == "hyperexponential":
        order = np.argsort(-log_rates, kind="stable")
        log_rates[:], logits[:] = log_rates[order], logits[order]
    elif model.structure == "generalized_erlang":
        log_rates[np.argsort(model.sources)] = np.sort(log_rates)[::-1]
    elif model.structure == "coxian":
        rates = np.where(log_rates > LOG_ZERO, np.exp(log_rates), 0.0)
        exits, forward = _sorted_coxian(list(rates[:p]), [*rates[p:], 0.0])
        log_rates[:] = np.log([*exits, *forward[:-1]]).clip(LOG_ZERO)
    return x


def _sorted_coxian(exits: list[float], forward: list[float]) -> tuple[list[float], list[float]]:
    """A bubble sort of the phases that are reached, by a swap that keeps the law."""
    reached = forward.index(0.0) + 1
    for last in range(reached - 1, 0, -1):
        for k in range(last):
            rise = exits[k + 1] + forward[k + 1] - exits[k] - forward[k]
            if rise > 0:
                onward = rise + forward[k]
                exits[k + 1] = (exits[k] * rise + forward[k] * exits[k + 1]) / onward
                forward[k], forward[k + 1] = onward, forward[k] * forward[k + 1] / onward
    return exits, forward
