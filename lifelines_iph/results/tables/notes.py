"""Plain sentences about a fit to a life table, for its summary."""

from collections.abc import Iterator

import numpy as np

from lifelines_iph.estimation.losses import as_loss
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.tables.extrapolation import is_whole
from lifelines_iph.results.tables.plausibility import excess_phases_message
from lifelines_iph.results.tables.table import Table


def table_notes(fit: Fit, table: Table) -> Iterator[str]:
    if doubt := excess_phases_message(fit.estimate, table.cells):
        yield doubt
    basis = f"These figures rest on the {as_loss(table.loss).description}"
    if np.isnan(fit.estimate.dispersion):
        yield f"{basis}, with sandwich standard errors."
    elif table.loss == "poisson":
        yield f"{basis}. Variances allow for an overdispersion of {fit.estimate.dispersion:.3g}."
    else:
        yield f"{basis}, taken as independent normal errors with one variance."
    if table.cells.probabilities:
        yield "What was fitted is the probability of death in each band, in place of its rate."
    if table.last_age < np.inf and not is_whole(fit):
        yield (
            f"The data end at age {table.last_age:g}, which many outlive. Later ages follow the "
            "model alone, and so in part do life expectancies and annuities."
        )
    if not fit.settings.robust and (fit.weights != 1).any():
        yield "A weight of 2 counts as two cells. If weights are mere emphasis, pass robust=True."
    if table.rate_at == "midpoint" and table.cells.age.min() == 0:
        yield (
            "Only the hazard at the middle of each band was fitted, so infant mortality and life "
            'expectancy at birth can be well off. For those, use rate_at="band".'
        )
    for reason, count in table.left_out.items():
        yield f"{count:,} cell{'s' * (count != 1)} left out: {reason}."
