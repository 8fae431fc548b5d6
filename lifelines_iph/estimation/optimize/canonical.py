"""A canonical form of the chain, so that a reported fit does not depend on the seed.

Phase-type representations are not unique: chains with their phases in different orders can have
the same distribution.
"""

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.parameters import LOG_ZERO, Model


def canonical(model: Model, x: Floats) -> Floats:
    """Return a vector for the same distribution, with total rates that fall from phase to phase.

    The largest logit of π becomes 0. The phases keep their order if the structure has no such
    form, or if covariates act on single phases.
    """
    x = x.copy()
    log_rates = x[model.log_rates]
    logits = x[model.logits]
    if model.free_initial:
        logits[:] = np.where(logits > LOG_ZERO, logits - logits.max(), LOG_ZERO)
    if not model.proportional or model.n_phases == 1:
        return x
    if model.structure == "hyperexponential":
        order = np.argsort(-log_rates, kind="stable")
        log_rates[:] = log_rates[order]
        logits[:] = logits[order]
    elif model.structure == "generalized_erlang":
        log_rates[np.argsort(model.sources)] = np.sort(log_rates)[::-1]
    elif model.structure == "coxian":
        rates = np.where(log_rates > LOG_ZERO, np.exp(log_rates), 0.0)
        sorted_rates = _sorted_coxian([*rates[: model.n_phases]], [*rates[model.n_phases :], 0.0])
        log_rates[:] = np.log(sorted_rates).clip(LOG_ZERO)
    return x


def _sorted_coxian(exits: list[float], forward: list[float]) -> list[float]:
    """Bubble-sort the reachable phases by total rate, with a swap that keeps the distribution.

    Both arguments have a rate for each phase, and the last phase's forward rate is 0. The result
    is in the parameter vector's order: the exit rates, and then the p - 1 forward rates.
    """
    for last in range(forward.index(0.0), 0, -1):
        for k in range(last):
            rise = exits[k + 1] + forward[k + 1] - exits[k] - forward[k]
            if rise > 0:
                onward = rise + forward[k]
                exits[k + 1] = (exits[k] * rise + forward[k] * exits[k + 1]) / onward
                forward[k + 1] = forward[k] * forward[k + 1] / onward
                forward[k] = onward
    return [*exits, *forward[:-1]]
