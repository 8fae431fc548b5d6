"""Whether a table can carry the model that was fitted to it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.observations import DEATHS_PER_PHASE, Cells, max_supported_phases

#: The hazard is a comb if it falls so many times over within a twentieth of the oldest age, which
#: is five years of a human table. The fall in childhood, the first fifth, is real.
_STEEPEST_FALL, _STEPS, _WINDOW, _CHILDHOOD = 4.0, 1000, 50, 0.2


def excess_phases_message(estimate: Estimate, cells: Cells) -> str | None:
    """A sentence that says so, if the deaths are too few or the fitted hazard shows it."""
    n_phases = estimate.model.n_phases
    if n_phases > (carried := max_supported_phases(cells)):
        return (
            f"The table's {cells.deaths.sum():,.0f} deaths cannot carry {n_phases} phases, which "
            f"take about {DEATHS_PER_PHASE} each: the fit follows noise, above all at single ages. "
            f"Use n_phases={carried:.0f} or fewer, or pool more years or populations."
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
    """Its age and factor, for the mean subject, if it is too steep."""
    model = estimate.model
    oldest = np.max(cells.age + np.where(np.isfinite(cells.width), cells.width, 0))
    ages = np.linspace(0, oldest, _STEPS + 1)
    ages = ages[ages >= max(cells.age.min(), _CHILDHOOD * oldest)]
    if ages.size <= _WINDOW:
        return None
    subject = model.distributions(estimate.x, model.mean_subject)
    windows = sliding_window_view(subject.log_hazard(ages[:, None])[:, 0], _WINDOW + 1)
    falls = np.exp(windows.max(axis=1) - windows[:, -1])
    worst = np.nan_to_num(falls).argmax()
    return (ages[worst + _WINDOW], falls[worst]) if falls[worst] > _STEEPEST_FALL else None
