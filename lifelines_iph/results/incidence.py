"""Cumulative incidences under one fit for each cause's hazard, with their intervals."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.inputs.arguments import check_grid
from lifelines_iph.inputs.columns import as_frame
from lifelines_iph.model import cumulative_incidence as incidence
from lifelines_iph.results.contrasts import Arms, population_shares
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.intervals import long_frame
from lifelines_iph.results.predictions import read_origin

Fits = Mapping[Any, Fit]

#: The grid's tolerance for an estimate, and for the changes in it that give its interval.
_FINE, _COARSE = 1e-7, 1e-4
_SUBJECTS_AT_ONCE = 500


class _Subjects:
    """Some subjects' incidences as one cause's parameters move, or their mean by ``shares``."""

    def __init__(
        self,
        fits: Fits,
        df: pd.DataFrame,
        times: Floats,
        origin: Numeric = 0.0,
        shares: Floats | None = None,
    ) -> None:
        self._fits, self._times, self._origin, self._shares = (
            [*fits.values()],
            times,
            origin,
            shares,
        )
        self._covariates = [fit.covariates(df) for fit in self._fits]

    def estimate(self) -> Floats:
        """By cause, time and subject."""
        return self._incidences(*self._grid(_FINE))

    def mover(self) -> Callable[[int, Floats], Floats]:
        """The same on a coarse grid, as a function of one cause and its parameter vector."""
        nodes, hazards = self._grid(_COARSE)

        def moved(cause: int, x: Floats) -> Floats:
            changed = hazards.copy()
            changed[cause] = self._hazard(self._fits[cause], self._covariates[cause], nodes, x)
            return self._incidences(nodes, changed)

        return moved

    def _incidences(self, nodes: Floats, hazards: Floats) -> Floats:
        found = incidence.incidences(nodes, hazards, self._times)
        return found if self._shares is None else found @ self._shares[:, None]

    def _grid(self, tolerance: float) -> tuple[Floats, Floats]:
        def hazards(at: Floats) -> Floats:
            pairs = zip(self._fits, self._covariates, strict=True)
            return np.array([self._hazard(fit, own, at, None) for fit, own in pairs])

        return incidence.grid(hazards, self._times, self._fits[0].model.reference_time, tolerance)

    def _hazard(self, fit: Fit, covariates: Covariates, at: Floats, x: Floats | None) -> Floats:
        distributions = fit.distributions(covariates, x).after(self._origin)
        return 0 - distributions.log_survival(at[:, None], relative=False)


@ignore_fp_errors
def cumulative_incidence(
    fits: Fits, df: Any, times: Any, conditional_after: Any, alpha: float
) -> pd.DataFrame:
    first, df = next(iter(fits.values())), as_frame(df)
    at, origin = first.times(times), read_origin(first, df, conditional_after)
    check_grid(len(df), at.size, values_each=20 * len(fits))
    ends = np.empty((3, len(fits), at.size, len(df)))
    for part in _parts(len(df)):
        own = _Subjects(fits, df.iloc[part], at, origin[part] if np.ndim(origin) else origin)
        ends[..., part] = _chance(_limits(fits, [own], _log_hazard, alpha))
    labels = {
        "subject": df.index.to_flat_index().repeat(at.size * len(fits)),
        "time": np.tile(at.repeat(len(fits)), len(df)),
        "cause": _causes(fits, at.size * len(df)),
    }
    return long_frame(labels, ends.transpose(0, 3, 2, 1))


@ignore_fp_errors
def mean_incidence(fits: Fits, df: Any, times: Floats) -> pd.DataFrame:
    """With times down and causes across. Rows count by the fits' weights, if they have them."""
    first, df = next(iter(fits.values())), as_frame(df)
    shares = population_shares(first, df)
    parts = (_Subjects(fits, df.iloc[part], times, shares=shares[part]) for part in _parts(len(df)))
    return pd.DataFrame(
        np.sum([part.estimate() for part in parts], axis=0)[..., 0].T, times, list(fits)
    )


@ignore_fp_errors
def standardized_incidence(
    fits: Fits, df: Any, covariate: Hashable, values: Any, times: Any, alpha: float
) -> pd.DataFrame:
    first = next(iter(fits.values()))
    arms, at = Arms.of([*fits.values()], df, covariate, values), first.times(times)
    check_grid(arms.shares.size, 2 * at.size + 500, values_each=len(fits) * len(arms.values))
    everyone = [_Subjects(fits, frame, at, shares=arms.shares) for frame in arms.frames]

    def scales(means: Floats) -> Floats:
        return np.array([_log_hazard(means), np.arctanh(means - means[..., :1])])

    means, differences = _limits(fits, everyone, scales, alpha).transpose(1, 0, 4, 3, 2)
    result = arms.frame(at.repeat(len(fits)), _chance(means), np.tanh(differences))
    result.insert(2, "cause", _causes(fits, at.size * len(arms.values)))
    return result


def _limits(
    fits: Fits, groups: list[_Subjects], scale: Callable[[Floats], Floats], alpha: float
) -> Floats:
    """``scale`` of the groups' incidences side by side, stacked with its limits.

    The causes' estimates are uncorrelated among independent subjects, so their margins add as
    squares. Within clusters they need not be, and the margins add as they are, which is safe.
    """
    movers = [group.mover() for group in groups]

    def scaled(cause: int, x: Floats) -> Floats:
        return scale(np.concatenate([moved(cause, x) for moved in movers], axis=-1))

    value = scale(np.concatenate([group.estimate() for group in groups], axis=-1))
    ends = np.array([fit.limits(partial(scaled, k), alpha) for k, fit in enumerate(fits.values())])
    clustered = next(iter(fits.values())).study.columns.cluster_col is not None
    margins = np.linalg.norm(ends[:, 1:] - ends[:, :1], 1 if clustered else 2, axis=0)
    lower, upper = np.where(np.isinf(value), 0.0, margins)
    return np.array([value, value - lower, value + upper])


def _log_hazard(chance: Floats) -> Floats:
    return np.log(-np.log1p(-np.minimum(chance, 1 - 1e-16)))


def _chance(log_hazard: Floats) -> Floats:
    return 0 - np.expm1(-np.exp(log_hazard))


def _parts(size: int) -> list[slice]:
    return [slice(first, first + _SUBJECTS_AT_ONCE) for first in range(0, size, _SUBJECTS_AT_ONCE)]


def _causes(fits: Fits, repeats: int) -> pd.Index:
    return pd.Index(list(fits), tupleize_cols=False)[np.tile(np.arange(len(fits)), repeats)]
