"""Whether the data can tell the effects of a design matrix's columns."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.scaling import covariance_root, is_constant, nearly_collinear
from lifelines_iph.inputs.columns import listing, show

_CHUNK = 16_384
#: The variance of a standardised combination below which only rounding keeps it from 0.
_NO_VARIANCE = 1e-12
#: The spread of a combination, against the size of its terms, that rounding alone could give.
_ONLY_ROUNDING = 1e-13
#: The share in such a combination from which a column counts as involved.
_INVOLVED = 1e-4
#: So few censored rows may all lie at a column's extreme by chance.
_BY_CHANCE = 5


def check_variation(matrix: Floats, names: Sequence[Hashable], held: Flags) -> None:
    """Refuse a variance that a float cannot hold, and a constant column that is not ``held``."""
    if not len(names):
        return
    low, high, steady = matrix.min(axis=0), matrix.max(axis=0), is_constant(matrix)
    if (constant := steady & ~held).any():
        first = int(constant.argmax())
        others = [names[place] for place in np.flatnonzero(constant)[1:]]
        raise ValueError(
            f"Covariate {show(names[first])} is constant: it is {show(low[first])} in every row "
            "that is fitted, so it has no effect to estimate. "
            "Drop it, or leave it out of formula; the model has its own intercept."
            + (f" Also constant: {listing(others)}." if others else "")
        )
    if (extreme := np.abs(np.log10(np.where(steady, 1, high / 2 - low / 2))) > 100).any():
        first = int(extreme.argmax())
        raise ValueError(
            f"Covariate {show(names[first])} runs from {show(low[first])} to {show(high[first])}, "
            "a scale too extreme to compute with. Rescale it, and look for codes of missing values."
        )


def check_independence(
    standardized: Floats, names: Sequence[Hashable], held: Flags, offsets: Floats
) -> None:
    """Refuse collinear columns, among those that no penalty holds.

    ``offsets`` are the means over the spreads: a column far from 0 has fewer digits of its own.
    """
    free = np.flatnonzero(~held)
    if not nearly_collinear(standardized, free):
        return
    rounding = 1 + np.abs(offsets[free])
    _, lengths, axes = np.linalg.svd(covariance_root(standardized, free) / rounding)
    flat = (axes[lengths < _ONLY_ROUNDING] / rounding).T
    if flat.size:
        shares = np.linalg.norm(flat / np.linalg.norm(flat, axis=0), axis=1)
        involved = [names[place] for place in free[shares > _INVOLVED]]
        is_spline = any(str(name).startswith(("cr(", "cs(", "cc(")) for name in involved)
        raise ValueError(
            f"Covariates {listing(involved)} are collinear: a "
            "combination of them is constant, so their effects cannot be told apart. "
            f"Drop {flat.shape[1]} of them, or let a penalizer or a prior hold them."
            + " A cubic spline's columns add up to 1: give it constraints='center'."
            * is_spline
        )


def separating_covariates(
    matrix: Floats, names: Sequence[Hashable], lifetimes: Lifetimes
) -> list[Hashable]:
    """Name the columns that separate lives that ended from those that did not.

    With left censoring the mirror image counts too: lives seen to last, against the others.
    """
    ended, lasted = lifetimes.has_event_time, lifetimes.lower > lifetimes.entry
    counted = (lifetimes.weights > 0) & (ended | lasted)
    separating = np.zeros(len(names), dtype=bool)
    for flags in (ended, lasted):
        events, others = counted & flags, counted & ~flags
        if len(names) and events.any() and others.any():
            separating |= _separating(matrix, events, others)
    return [name for name, found in zip(names, separating, strict=True) if found]


def _separating(matrix: Floats, events: Flags, others: Flags) -> Flags:
    (low, high), (others_low, others_high) = _extremes(matrix, events), _extremes(matrix, others)
    span = np.maximum(high, others_high) - np.minimum(low, others_low)
    # A tie counts only if some of the others lie beyond it: a group without censoring is sound.
    split = ((high <= others_low) & (high < others_high)) | (
        (low >= others_high) & (low > others_low)
    )
    split &= (low == high) | (np.count_nonzero(others) > _BY_CHANCE)
    return split | _separating_together(matrix, events, others, np.where(span > 0, span, 1))


def _separating_together(matrix: Floats, events: Flags, others: Flags, span: Floats) -> Flags:
    """Look for a combination that is constant over the events, with all others on one side.

    A reference category without events is one: the other indicators sum to 1 at every event.
    """
    mean, covariance = _moments(matrix, events, span)
    flat = _flat_directions(covariance)
    if flat.size:
        offsets = (((matrix[others] - mean) / span) @ flat).round(9)
        offsets = pd.DataFrame(offsets).drop_duplicates().to_numpy()
        best = linprog(offsets.sum(axis=0), offsets, np.zeros(len(offsets)), bounds=(-1, 1))
        if best.success and (offsets @ best.x).min() < -_INVOLVED:
            # The shortest such direction leaves out columns that are merely collinear.
            direction = np.linalg.lstsq(offsets, offsets @ best.x, rcond=1e-7)[0]
            return np.abs(flat @ direction) > _INVOLVED
    return np.zeros(len(span), dtype=bool)


def _chunks(matrix: Floats, rows: Flags) -> Iterator[Floats]:
    """The chosen rows in pieces that fit the cache, with one covariate per row."""
    for start in range(0, len(matrix), _CHUNK):
        chunk, chosen = matrix[start : start + _CHUNK].T, rows[start : start + _CHUNK]
        if chosen.any():
            yield chunk if chosen.all() else chunk.compress(chosen, axis=1)


def _extremes(matrix: Floats, rows: Flags) -> tuple[Floats, Floats]:
    ends = np.array([(chunk.min(axis=1), chunk.max(axis=1)) for chunk in _chunks(matrix, rows)])
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def _moments(matrix: Floats, rows: Flags, span: Floats) -> tuple[Floats, Floats]:
    """The mean of the chosen rows, and their covariance in units of `span`."""
    count = np.count_nonzero(rows)
    mean = np.sum([chunk.sum(axis=1) for chunk in _chunks(matrix, rows)], axis=0) / count
    gram, drift = np.zeros((len(span), len(span))), np.zeros(len(span))
    for chunk in _chunks(matrix, rows):
        centred = (chunk - mean[:, None]) / span[:, None]
        gram += centred @ centred.T
        drift += centred.sum(axis=1) / count
    return mean, gram / count - np.outer(drift, drift)


def _flat_directions(covariance: Floats) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    return directions[:, variances < _NO_VARIANCE]
