"""Warnings for results that reach beyond a fitted table."""

from __future__ import annotations

import numpy as np

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.inputs.columns import warn
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.tables.table import Table

#: A forecast this many times above or below its trend gets a warning.
_WILD = 3


def warn_if_below(fit: Fit, ages: Numeric) -> None:
    """``ages`` are the youngest that a result depends on."""
    if isinstance(fit.data, Table) and np.any(ages < (first := fit.data.cells.age.min())):
        warn(
            f"The fitted table starts at age {first:g}, and this result extrapolates below it, "
            "where the data say nothing. Ask from that age on, as with "
            f"conditional_after={first:g}."
        )


def warn_if_trend_bends(fit: Fit, covariates: Covariates, ages: Floats) -> None:
    """Compare the change beyond the fitted range with that over an equal stretch inside it.

    Effects on θ and on the rates can cancel over the fitted years and come apart after them,
    since the first is a double exponential.
    """
    if not isinstance(fit.data, Table):
        return
    ranges = fit.data.ranges
    edge = Covariates(*(m.clip(*ends) for m, ends in zip(covariates, ranges, strict=True)))
    mirrored = Covariates(*(2 * near - far for near, far in zip(edge, covariates, strict=True)))
    beyond = (np.abs(np.hstack(covariates) - np.hstack(edge)) > 1e-9).any(axis=1)
    beyond &= ages <= fit.data.cells.age.max() + 1
    if not beyond.any():
        return
    after, at, before = (
        fit.lives(own.take(beyond)).log_hazard(ages[beyond]) for own in (covariates, edge, mirrored)
    )
    bends = np.abs(after - 2 * at + before)
    if not bends.max() < np.log(_WILD):
        warn(
            f"This forecast leaves the fitted trend: at age {ages[beyond][bends.argmax()]:.0f} "
            f"the rate is off it by a factor of {np.exp(bends.max()):.3g}. Forecast less far, "
            "raise phase_penalizer, or leave the covariate out of ancillary."
        )
