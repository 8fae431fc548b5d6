"""Warnings for results that reach beyond a fitted table."""

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import numbers, show
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.tables.table import Table

#: A forecast this many times above or below its trend gets a warning.
_WILD = 3
#: A table is whole if under this share of its lives outlast it. At 100, that is under a tenth.
_OUTLASTING_A_WHOLE_TABLE = 0.2
#: A mean rests on later ages if they hold this share of it. The fit may make them hold anything,
#: so it also does if that share of the lives reaches them.
_SHARE_OF_YEARS, _SHARE_OF_LIVES = 0.1, 0.5


def warn_if_below(fit: Fit, ages: Numeric) -> None:
    """``ages`` are the youngest that a result depends on."""
    if isinstance(fit.data, Table) and np.any(ages < (first := fit.data.cells.age.min())):
        warn(
            f"The fitted table starts at age {first:g}, and this result extrapolates below it, "
            "where the data say nothing. Ask from that age on, as with "
            f"conditional_after={first:g}."
        )


def warn_if_past(fit: Fit, ages: Numeric) -> bool:
    """``ages`` are those that a result is for. True if it warned.

    It is ordinary to run a whole table on to 110 or 120, so that warns only if all lie past it.
    """
    if not isinstance(fit.data, Table):
        return False
    past = np.asarray(ages) > fit.data.last_age * (1 + 1e-9)
    if not past.any() or (not past.all() and is_whole(fit)):
        return False
    _warn_past(fit.data)
    return True


def warn_if_curve_is_past(fit: Fit, distributions: ConditionalDistributions, times: Floats) -> None:
    """For each of ``distributions`` at all of ``times``, which count from their origins."""
    if times.size and len(distributions):
        origin = _origin(distributions)
        warn_if_past(fit, [np.min(origin) + times.min(), np.max(origin) + times.max()])


def warn_if_quantile_is_past(
    fit: Fit, distributions: ConditionalDistributions, times: Floats
) -> None:
    """For one time for each of ``distributions``, which depends on all ages up to it."""
    if len(distributions):
        warn_if_past(fit, [np.min(_origin(distributions)), np.max(_origin(distributions) + times)])


@ignore_fp_errors
def warn_if_mean_is_past(
    fit: Fit, distributions: ConditionalDistributions, limit: Numeric = np.inf
) -> None:
    """For what depends on all ages up to ``limit``: a mean, a draw or the law itself."""
    if not isinstance(fit.data, Table) or not len(distributions):
        return
    origin = _origin(distributions)
    seen = np.broadcast_to(np.clip(fit.data.last_age - origin, 0, limit), len(distributions))
    if (seen == limit).all() or warn_if_past(fit, origin) or is_whole(fit):
        return
    years = 1 - distributions.moment(1, seen) / distributions.moment(1, limit)
    reaching = np.exp(distributions.log_survival(seen)) * np.isinf(limit)
    if (years > _SHARE_OF_YEARS).any() or (reaching > _SHARE_OF_LIVES).any():
        _warn_past(fit.data)


def warn_if_future(fit: Fit, *frames: pd.DataFrame) -> None:
    """For an interval, whose subjects are the rows of ``frames``."""
    if not isinstance(fit.data, Table):
        return
    for name, last in fit.data.last_years.items():
        if any((numbers(df, name) > last).any() for df in frames):
            warn(
                f"This interval is for a {show(name)} after the last fitted one, {last:g}. It "
                "takes the trend to go on for certain and leaves out the future's randomness, so "
                "it is far too narrow. For a forecast's interval, use PhaseTypeForecaster."
            )
            return


def _origin(distributions: ConditionalDistributions) -> Numeric:
    return 0.0 if distributions.origin is None else distributions.origin


def is_whole(fit: Fit) -> bool:
    first, last = fit.table.cells.age.min(), fit.table.last_age
    outlasting = np.exp(
        fit.distributions(fit.mean_subject()).after(first).log_survival(last - first)
    )
    return bool(outlasting[0] < _OUTLASTING_A_WHOLE_TABLE)


def _warn_past(table: Table) -> None:
    warn(
        f"The fitted table ends at age {table.last_age:g}, and this result extrapolates past it, "
        "where the data say nothing. Ask only up to that age, as with predict_rmst, or fit a table "
        "that goes further or has a rate for an open last band."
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
        fit.distributions(own.take(beyond)).log_hazard(ages[beyond])
        for own in (covariates, edge, mirrored)
    )
    bends = np.abs(after - 2 * at + before)
    if not bends.max() < np.log(_WILD):
        warn(
            f"This forecast leaves the fitted trend: at age {ages[beyond][bends.argmax()]:.0f} "
            f"the rate is off it by a factor of {np.exp(bends.max()):.3g}. Forecast less far, "
            "raise phase_penalizer, or leave the covariate out of ancillary."
        )
