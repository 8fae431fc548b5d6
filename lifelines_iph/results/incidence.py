"""Cumulative incidence functions from one fit for each cause-specific hazard, with intervals."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.checks.extrapolation import each_warning_once
from lifelines_iph.inputs.arguments import check_grid
from lifelines_iph.inputs.columns import as_frame
from lifelines_iph.model import cumulative_incidence as integration
from lifelines_iph.results.batches import DistributionsAt, batches
from lifelines_iph.results.fit import Fit, interval_frame
from lifelines_iph.results.mean_curves import mean_curve_limits
from lifelines_iph.results.predictions import VALUES_PER_ROW, read_origin
from lifelines_iph.results.standardization import Arms, population_proportions

Fits = Mapping[Any, Fit]
#: The integration's tolerance for an estimate, and for the changes in it that give its interval.
_FINE_TOLERANCE = 1e-7
_COARSE_TOLERANCE = 1e-4
#: About the most nodes that the integration adds to those that the times need.
_EXTRA_NODES = 250


@dataclass(frozen=True, eq=False)
class _Incidences:
    """The incidences of a batch of subjects, by cause, time and subject."""

    causes: Sequence[DistributionsAt]
    times: Floats

    def estimate(self) -> Floats:
        return integration.incidences(*self.grid(_FINE_TOLERANCE), self.times)

    def as_function(self) -> Callable[[int, Floats], Floats]:
        """The incidences on a coarse grid, as a function of one cause and its parameter vector."""
        nodes, hazards = self.grid(_COARSE_TOLERANCE)

        def incidences(cause: int, x: Floats) -> Floats:
            changed = hazards.copy()
            changed[cause] = _cumulative_hazard(self.causes[cause], x, nodes)
            return integration.incidences(nodes, changed, self.times)

        return incidences

    def grid(self, tolerance: float) -> tuple[Floats, Floats]:
        typical = self.causes[0].fit.model.reference_time
        return integration.grid(partial(self.hazards, {}), self.times, typical, tolerance)

    def hazards(self, vectors: Mapping[int, Floats], nodes: Floats) -> Floats:
        """Each cause's cumulative hazard, at its entry in ``vectors`` or else at its estimate."""
        return np.array(
            [
                _cumulative_hazard(at, vectors.get(cause, at.fit.estimate.x), nodes)
                for cause, at in enumerate(self.causes)
            ]
        )


class _MeanIncidences:
    """The mean incidences of each of some groups, by cause, group and time.

    A group holds the same subjects' distributions for each cause. Each batch of them has its own
    grid, of which only the nodes are kept.
    """

    def __init__(
        self, groups: Sequence[Sequence[DistributionsAt]], proportions: Floats, times: Floats
    ) -> None:
        parts = _batches(groups[0], times)
        self._proportions = [proportions[part] for part in parts]
        self._batches = [
            [_Incidences([at[part] for at in causes], times) for part in parts] for causes in groups
        ]

    def estimate(self) -> Floats:
        return self._means(_Incidences.estimate)

    def as_function(self) -> Callable[[int, Floats], Floats]:
        """The means on coarse grids, as a function of one cause and its parameter vector."""
        nodes = {batch: batch.grid(_COARSE_TOLERANCE)[0] for row in self._batches for batch in row}

        def incidences(vectors: Mapping[int, Floats], batch: _Incidences) -> Floats:
            hazards = batch.hazards(vectors, nodes[batch])
            return integration.incidences(nodes[batch], hazards, batch.times)

        return lambda cause, x: self._means(partial(incidences, {cause: x}))

    def _means(self, incidences: Callable[[_Incidences], Floats]) -> Floats:
        means = [
            sum(incidences(batch) @ p for batch, p in zip(row, self._proportions, strict=True))
            for row in self._batches
        ]
        return np.stack(means, axis=1)


@ignore_fp_errors
def cumulative_incidence(
    fits: Fits, df: Any, times: Any, conditional_after: Any, alpha: float
) -> pd.DataFrame:
    """Each subject's incidences, as a long frame."""
    first = next(iter(fits.values()))
    df = as_frame(df)
    times = first.times(times)
    origin = read_origin(df, conditional_after)
    check_grid(len(df), times.size, values_each=VALUES_PER_ROW * len(fits))
    causes = [DistributionsAt(fit, fit.covariates(df), origin) for fit in fits.values()]
    _check_range([causes], times)
    limits = np.empty((3, len(fits), times.size, len(df)))
    for batch in _batches(causes, times) if len(df) else ():
        subjects = _Incidences([at[batch] for at in causes], times)
        limits[..., batch] = _inverse_cloglog(_limits(fits, subjects, _cloglog, alpha))
    labels = {
        "subject": df.index.to_flat_index().repeat(times.size * len(fits)),
        "time": np.tile(times.repeat(len(fits)), len(df)),
        "cause": _causes(fits, times.size * len(df)),
    }
    return interval_frame(labels, limits.transpose(0, 3, 2, 1))


@ignore_fp_errors
def mean_incidence(fits: Fits, df: Any, times: Floats, conditional_after: Any) -> pd.DataFrame:
    """The weighted mean over subjects, with times down and causes across."""
    df = as_frame(df)
    proportions = population_proportions(next(iter(fits.values())), df)
    origin = read_origin(df, conditional_after)
    causes = [DistributionsAt(fit, fit.covariates(df), origin) for fit in fits.values()]
    means = _MeanIncidences([causes], proportions, times).estimate()
    return pd.DataFrame(means[:, 0].T, times, list(fits))


@ignore_fp_errors
def standardized_incidence(
    fits: Fits,
    df: Any,
    covariate: Hashable,
    values: Any,
    times: Any,
    conditional_after: Any,
    alpha: float,
) -> pd.DataFrame:
    """The mean incidences with a covariate set to each value, and their differences."""
    by_cause = [*fits.values()]
    df = as_frame(df)
    arms = Arms.of(by_cause, df, covariate, values, read_origin(df, conditional_after))
    times = by_cause[0].times(times)
    check_grid(len(arms.values), times.size, values_each=VALUES_PER_ROW * len(fits))
    by_value = zip(*arms.covariates, strict=True)
    from_origin = partial(DistributionsAt, origin=arms.origin)
    groups = [list(map(from_origin, by_cause, covariates)) for covariates in by_value]
    _check_range(groups, times)
    means_at = partial(_MeanIncidences, groups, arms.proportions)

    def on_scales(means: Floats) -> Floats:
        return np.array([_cloglog(means), np.arctanh(means - means[:, :1])])

    means, differences = mean_curve_limits(
        lambda nodes: on_scales(means_at(nodes).estimate()),
        lambda nodes: _limits(fits, means_at(nodes), on_scales, alpha),
        times,
        arms.proportions.size,
    ).transpose(1, 0, 3, 4, 2)
    result = arms.frame(times.repeat(len(fits)), _inverse_cloglog(means), np.tanh(differences))
    result.insert(2, "cause", _causes(fits, times.size * len(arms.values)))
    return result


def _check_range(groups: Sequence[Sequence[DistributionsAt]], times: Floats) -> None:
    """Warn if the incidences rest on a cause's hazard at times that the data do not cover."""
    with each_warning_once():
        for at in (at for causes in groups for at in causes if times.size):
            at.fit.observed_range.check_start(at.origin)
            at.fit.observed_range.check_span(at(at.fit.estimate.x), times.min(), times.max())


def _limits(
    fits: Fits,
    incidences: _Incidences | _MeanIncidences,
    scale: Callable[[Floats], Floats],
    alpha: float,
) -> Floats:
    """The ``scale`` of some incidences, stacked with its confidence limits.

    With independent subjects the causes' estimates are uncorrelated, so their margins of error add
    as squares. With clusters they may be correlated, and the plain sum is a conservative bound.
    """
    function = incidences.as_function()

    def scaled(cause: int, x: Floats) -> Floats:
        return scale(function(cause, x))

    value = scale(incidences.estimate())
    by_cause = np.array(
        [fit.limits(partial(scaled, k), alpha) for k, fit in enumerate(fits.values())]
    )
    clustered = next(iter(fits.values())).subjects.columns.cluster_col is not None
    margins = np.linalg.norm(by_cause[:, 1:] - by_cause[:, :1], 1 if clustered else 2, axis=0)
    below, above = np.where(np.isinf(value), 0.0, margins)
    return np.array([value, value - below, value + above])


def _cloglog(probability: Floats) -> Floats:
    return np.log(-np.log1p(-np.minimum(probability, 1 - 1e-16)))


def _inverse_cloglog(value: Floats) -> Floats:
    return 0 - np.expm1(-np.exp(value))


def _cumulative_hazard(at: DistributionsAt, x: Floats, times: Floats) -> Floats:
    return 0 - at(x).log_survival(times[:, None], relative=False)


def _batches(causes: Sequence[DistributionsAt], times: Floats) -> list[slice]:
    return batches(len(causes[0]), len(causes) * (2 * times.size + _EXTRA_NODES))


def _causes(fits: Fits, repeats: int) -> pd.Index:
    return pd.Index(list(fits), tupleize_cols=False)[np.tile(np.arange(len(fits)), repeats)]
