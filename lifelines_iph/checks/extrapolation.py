"""Warnings for results that lie outside the range of the data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.exceptions import ExtrapolationWarning, warn
from lifelines_iph.inputs.columns import numbers, show
from lifelines_iph.model.conditional import ConditionalDistributions

#: A table is complete if under this proportion survive its last age. At 100, under a tenth do.
_SURVIVING_A_COMPLETE_TABLE = 0.2
#: A mean rests on ages past the data if they contribute this proportion of it. The fit can make
#: them contribute anything, so it also does if the second proportion of subjects reach them.
_MAX_TIME_BEYOND = 0.1
_MAX_SUBJECTS_BEYOND = 0.5
#: A forecast that is this many times above or below its fitted trend gets a warning.
_MAX_DEPARTURE = 3


@dataclass(frozen=True, eq=False)
class ObservedRange:
    """The times that a fit's data cover, with a check for each way that a result can leave them.

    Attributes
    ----------
    first, last
        The ends of the range. With the defaults, no time lies outside it.
    last_years
        The last fitted value of each covariate that is a calendar year.
    """

    estimate: Estimate
    first: float = 0.0
    last: float = np.inf
    last_years: Mapping[Hashable, float] = field(default_factory=dict)

    @cached_property
    @ignore_fp_errors
    def is_complete(self) -> bool:
        """Whether few subjects outlive the range, so that running on past it is ordinary."""
        at_risk = self.estimate.mean_distribution.after(self.first)
        surviving = np.exp(at_risk.log_survival(self.last - self.first))
        return bool(surviving[0] < _SURVIVING_A_COMPLETE_TABLE)

    def check_start(self, ages: Numeric) -> None:
        """Warn if any of ``ages``, the earliest that a result depends on, precedes the range."""
        if np.any(ages < self.first):
            warn(
                f"The fitted table starts at age {self.first:g}, and this result extrapolates "
                "below it, where the data say nothing. Ask from that age on, as with "
                f"conditional_after={self.first:g}.",
                ExtrapolationWarning,
            )

    def check_end(self, ages: Numeric) -> bool:
        """Warn if a result is for ``ages`` past the range, and return whether it did.

        It is ordinary to run a complete table on to 110 or 120, so that gets a warning only if
        all the ages lie past its end.
        """
        past = np.asarray(ages) > self.last * (1 + 1e-9)
        if not past.any() or (not past.all() and self.is_complete):
            return False
        self._warn_past_end()
        return True

    def check_span(
        self, distributions: ConditionalDistributions, low: float, high: Numeric
    ) -> None:
        """Check a result for the times from ``low`` to ``high``, counted from each origin."""
        if len(distributions):
            origin = _origin(distributions)
            self.check_end([np.min(origin) + low, np.max(origin + high)])

    @ignore_fp_errors
    def check_mean(self, distributions: ConditionalDistributions, limit: Numeric = np.inf) -> None:
        """Check a result that depends on all times up to ``limit``, such as a mean or a draw."""
        origin = _origin(distributions)
        observed = np.broadcast_to(np.clip(self.last - origin, 0, limit), len(distributions))
        if (observed == limit).all() or self.check_end(origin) or self.is_complete:
            return
        time_beyond = 1 - distributions.moment(1, observed) / distributions.moment(1, limit)
        subjects_beyond = np.exp(distributions.log_survival(observed)) * np.isinf(limit)
        if (time_beyond > _MAX_TIME_BEYOND).any() or (subjects_beyond > _MAX_SUBJECTS_BEYOND).any():
            self._warn_past_end()

    def check_years(self, *frames: pd.DataFrame) -> None:
        """Warn if a confidence interval is for rows whose calendar year lies in the future."""
        for name, last in self.last_years.items():
            if any((numbers(df, name) > last).any() for df in frames):
                warn(
                    f"This interval is for a {show(name)} after the last fitted one, {last:g}. It "
                    "takes the trend to go on for certain and leaves out the future's randomness, "
                    "so it is far too narrow. For a forecast's interval, use PhaseTypeForecaster.",
                    ExtrapolationWarning,
                )
                return

    def _warn_past_end(self) -> None:
        warn(
            f"The fitted table ends at age {self.last:g}, and this result extrapolates past it, "
            "where the data say nothing. Ask only up to that age, as with predict_rmst, or fit a "
            "table that goes further or has a rate for an open last band.",
            ExtrapolationWarning,
        )


def _origin(distributions: ConditionalDistributions) -> Numeric:
    return 0.0 if distributions.origin is None else distributions.origin


def check_trend(
    estimate: Estimate, ranges: list[Floats], covariates: Covariates, ages: Floats
) -> None:
    """Warn if log rates at covariates outside the fitted ``ranges`` leave the fitted trend.

    The change beyond the edge of the range is compared with that over an equal stretch inside it.
    Effects on θ and on the rates can cancel over the fitted years and diverge after them, since
    the first is a double exponential.
    """
    edge = Covariates(*(m.clip(*bounds) for m, bounds in zip(covariates, ranges, strict=True)))
    mirrored = Covariates(*(2 * near - far for near, far in zip(edge, covariates, strict=True)))
    outside = (np.abs(np.hstack(covariates) - np.hstack(edge)) > 1e-9).any(axis=1)
    if not outside.any():
        return
    after, at_edge, before = (
        estimate.model.distributions(estimate.x, rows.take(outside)).log_hazard(ages[outside])
        for rows in (covariates, edge, mirrored)
    )
    departures = np.abs(after - 2 * at_edge + before)
    if not departures.max() < np.log(_MAX_DEPARTURE):
        worst_age = ages[outside][departures.argmax()]
        warn(
            f"This forecast leaves the fitted trend: at age {worst_age:.0f} the rate is off it by "
            f"a factor of {np.exp(departures.max()):.3g}. Forecast less far, "
            "raise phase_penalizer, or leave the covariate out of ancillary.",
            ExtrapolationWarning,
        )
