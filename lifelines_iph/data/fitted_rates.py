"""A model's rates and probabilities in the age bands of a life table."""

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.observations import midpoints
from lifelines_iph.model.conditional import ConditionalDistributions


class FittedRows(NamedTuple):
    """The rows of a table. Observed and fitted values are both rates, or both probabilities."""

    age: Floats
    width: Floats
    observed: Floats
    fitted: Floats
    exposure: Floats


def death_probabilities(at_start: ConditionalDistributions, widths: Floats) -> Floats:
    """The probability of death in each band, for those who are alive at its start."""
    return 0 - np.expm1(at_start.log_survival(widths))


def death_rates(at_start: ConditionalDistributions, widths: Floats, rate_at: str) -> Floats:
    """The central death rate of each band, or the hazard at its midpoint."""
    at_middle = midpoints(widths, rate_at)
    rates = np.empty(widths.size)
    rates[at_middle] = np.exp(at_start[at_middle].log_hazard(widths[at_middle] / 2))
    others = at_start[~at_middle]
    widths = widths[~at_middle]
    rates[~at_middle] = death_probabilities(others, widths) / others.moment(1, widths)
    return rates
