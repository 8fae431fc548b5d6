"""Whether a life table can support the model that was fitted to it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.observations import DEATHS_PER_PHASE, Cells, max_supported_phases

#: A fitted hazard follows noise if it falls by this factor within a twentieth of the oldest age,
#: which is five years of a human table.
_STEEPEST_FALL = 4.0
_N_STEPS = 1000
_STEPS_IN_WINDOW = 50
#: The fall over this first part of the age range is real: it is childhood.
_CHILDHOOD = 0.2


def excess_phases_message(estimate: Estimate, cells: Cells) -> str | None:
    """Say that there are too many phases, if the deaths are too few or the hazard is jagged."""
    n_phases = estimate.model.n_phases
    if n_phases > (supported := max_supported_phases(cells)):
        return (
            f"The table's {cells.deaths.sum():,.0f} deaths cannot carry {n_phases} phases, which "
            f"take about {DEATHS_PER_PHASE} each: the fit follows noise, above all at single ages. "
            f"Use n_phases={supported:.0f} or fewer, or pool more years or populations."
        )
    if n_phases > 1 and (fall := _steepest_fall(estimate, cells)):
        return (
            f"The fitted hazard falls {fall[1]:.3g}-fold just before age {fall[0]:.3g}. Unless the "
            f"data truly do, the table cannot carry {n_phases} phases, and rates at single ages "
            "are not to be trusted. Use fewer phases: select_n_phases compares them."
        )
    return None


@ignore_fp_errors
def _steepest_fall(estimate: Estimate, cells: Cells) -> tuple[float, float] | None:
    """The age and the factor of the steepest fall in the mean subject's hazard, if too steep."""
    oldest = np.max(cells.age + np.where(np.isfinite(cells.width), cells.width, 0))
    ages = np.linspace(0, oldest, _N_STEPS + 1)
    ages = ages[ages >= max(cells.age.min(), _CHILDHOOD * oldest)]
    if ages.size <= _STEPS_IN_WINDOW:
        return None
    log_hazard = estimate.mean_distribution.log_hazard(ages[:, None])[:, 0]
    windows = sliding_window_view(log_hazard, _STEPS_IN_WINDOW + 1)
    falls = np.exp(windows.max(axis=1) - windows[:, -1])
    worst = np.nan_to_num(falls).argmax()
    return (ages[worst + _STEPS_IN_WINDOW], falls[worst]) if falls[worst] > _STEEPEST_FALL else None
