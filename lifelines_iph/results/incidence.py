"""Cumulative incidence functions from one fit for each cause-specific hazard, with intervals."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.inputs.arguments import check_grid
from lifelines_iph.inputs.columns import as_frame
from lifelines_iph.model import cumulative_incidence as integration
from lifelines_iph.results.fit import Fit, interval_frame
from lifelines_iph.results.predictions import read_origin
from lifelines_iph.results.standardization import Arms, population_proportions

Fits = Mapping[Any, Fit]
#: The integration's tolerance for an estimate, and for the changes in it that give its interval.
_FINE_TOLERANCE = 1e-7
_COARSE_TOLERANCE = 1e-4
_SUBJECTS_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class _Incidences:
    """The incidences of some subjects by cause, time and subject, or with ``proportions`` the mean.

    ``covariates`` holds the subjects' design matrices for each fit.
    """

    fits: list[Fit]
    covariates: Sequence[Covariates]
    times: Floats
    origin: Numeric = 0.0
    proportions: Floats | None = None

    @classmethod
    def of(cls, fits: Fits, df: pd.DataFrame, times: Floats, **options: Any) -> Self:
        return cls(
            [*fits.values()], [fit.covariates(df) for fit in fits.values()], times, **options
        )

    def estimate(self) -> Floats:
        return self._integrate(*self._grid(_FINE_TOLERANCE))

    def as_function(self) -> Callable[[int, Floats], Floats]:
        """The incidences on a coarse grid, as a function of one cause and its parameter vector."""
        nodes, hazards = self._grid(_COARSE_TOLERANCE)

        def incidences(cause: int, x: Floats) -> Floats:
            changed = hazards.copy()
            changed[cause] = self._cumulative_hazard(cause, nodes, x)
            return self._integrate(nodes, changed)

        return incidences

    def _integrate(self, nodes: Floats, hazards: Floats) -> Floats:
        values = integration.incidences(nodes, hazards, self.times)
        return values if self.proportions is None else values @ self.proportions[:, None]

    def _grid(self, tolerance: float) -> tuple[Floats, Floats]:
        def hazards(times: Floats) -> Floats:
            return np.array([self._cumulative_hazard(k, times) for k in range(len(self.fits))])

        return integration.grid(hazards, self.times, self.fits[0].model.reference_time, tolerance)

    def _cumulative_hazard(self, cause: int, times: Floats, x: Floats | None = None) -> Floats:
        subjects = self.fits[cause].distributions(self.covariates[cause], x).after(self.origin)
        return 0 - subjects.log_survival(times[:, None], relative=False)


@ignore_fp_errors
def cumulative_incidence(
    fits: Fits, df: Any, times: Any, conditional_after: Any, alpha: float
) -> pd.DataFrame:
    """Each subject's incidences, as a long frame."""
    first = next(iter(fits.values()))
    df = as_frame(df)
    times = first.times(times)
    origin = np.broadcast_to(read_origin(first, df, conditional_after), len(df))
    check_grid(len(df), times.size, values_each=20 * len(fits))
    limits = np.empty((3, len(fits), times.size, len(df)))
    for block in _blocks(len(df)):
        subjects = _Incidences.of(fits, df.iloc[block], times, origin=origin[block])
        limits[..., block] = _inverse_cloglog(_limits(fits, [subjects], _cloglog, alpha))
    labels = {
        "subject": df.index.to_flat_index().repeat(times.size * len(fits)),
        "time": np.tile(times.repeat(len(fits)), len(df)),
        "cause": _causes(fits, times.size * len(df)),
    }
    return interval_frame(labels, limits.transpose(0, 3, 2, 1))


@ignore_fp_errors
def mean_incidence(fits: Fits, df: Any, times: Floats) -> pd.DataFrame:
    """The weighted mean over subjects, with times down and causes across."""
    df = as_frame(df)
    proportions = population_proportions(next(iter(fits.values())), df)
    sums = [
        _Incidences.of(fits, df.iloc[block], times, proportions=proportions[block]).estimate()
        for block in _blocks(len(df))
    ]
    return pd.DataFrame(np.sum(sums, axis=0)[..., 0].T, times, list(fits))


@ignore_fp_errors
def standardized_incidence(
    fits: Fits, df: Any, covariate: Hashable, values: Any, times: Any, alpha: float
) -> pd.DataFrame:
    """The mean incidences with a covariate set to each value, and their differences."""
    by_cause = [*fits.values()]
    arms = Arms.of(by_cause, as_frame(df), covariate, values)
    times = by_cause[0].times(times)
    check_grid(arms.proportions.size, 2 * times.size + 500, len(fits) * len(arms.values))
    by_value = zip(*arms.covariates, strict=True)
    groups = [_Incidences(by_cause, rows, times, 0.0, arms.proportions) for rows in by_value]

    def on_scales(means: Floats) -> Floats:
        return np.array([_cloglog(means), np.arctanh(means - means[..., :1])])

    means, differences = _limits(fits, groups, on_scales, alpha).transpose(1, 0, 4, 3, 2)
    result = arms.frame(times.repeat(len(fits)), _inverse_cloglog(means), np.tanh(differences))
    result.insert(2, "cause", _causes(fits, times.size * len(arms.values)))
    return result


def _limits(
    fits: Fits, groups: list[_Incidences], scale: Callable[[Floats], Floats], alpha: float
) -> Floats:
    """The ``scale`` of the groups' incidences side by side, stacked with its confidence limits.

    With independent subjects the causes' estimates are uncorrelated, so their margins of error add
    as squares. With clusters they may be correlated, and the plain sum is a conservative bound.
    """
    functions = [group.as_function() for group in groups]

    def scaled(cause: int, x: Floats) -> Floats:
        return scale(np.concatenate([function(cause, x) for function in functions], axis=-1))

    value = scale(np.concatenate([group.estimate() for group in groups], axis=-1))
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


def _blocks(size: int) -> list[slice]:
    return [slice(first, first + _SUBJECTS_AT_ONCE) for first in range(0, size, _SUBJECTS_AT_ONCE)]


def _causes(fits: Fits, repeats: int) -> pd.Index:
    return pd.Index(list(fits), tupleize_cols=False)[np.tile(np.arange(len(fits)), repeats)]
