"""Reducing the number of rows: by merging equal ones, or by stratified sampling.

A covariate's value is rare if it lies over ``_RARE`` standard deviations from the mean, as an
indicator does that marks less than one row in 65.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from lifelines_iph._typing import Floats, Integers, Numeric

_ALWAYS_SORTED = 50_000
_RARE = 8.0


def merged_rows(columns: Sequence[Floats], weights: Floats) -> tuple[Integers, Floats] | None:
    """One of each set of equal rows, with their total weight, in an order set by their values.

    None for large data with few ties, where sorting would cost more than it saves. The rows are
    sorted by a hash, which only brings equal ones together: their values decide what is merged.
    """
    keys = np.zeros(weights.size, np.uint64)
    for column in columns:
        keys += column.view(np.uint64)
        keys ^= keys >> np.uint64(29)
        keys *= np.uint64(0x9E3779B97F4A7C15)
    if keys.size > _ALWAYS_SORTED and np.count_nonzero(np.diff(np.sort(keys))) > 0.7 * keys.size:
        return None
    order = np.argsort(keys)
    first = np.zeros(keys.size, bool)
    first[0] = True
    for column in columns:
        ordered = column[order]
        first[1:] |= ordered[1:] != ordered[:-1]
    return order[first], np.add.reduceat(weights[order], np.flatnonzero(first))


def stratified_rows(
    log_z: Floats,
    classes: Integers,
    weights: Floats,
    sizes: Sequence[int],
    covariates: Iterable[Floats] = (),
) -> list[tuple[Integers, Floats]]:
    """For each size, a sample of about that many rows, and their weights.

    A stratum holds rows of one class that are adjacent in ``log_z``. Its weighted median row is
    taken, with the stratum's total weight. Rows with a rare value of a covariate, in the
    standardised matrices, are sampled separately, because they alone determine its effect.
    """
    is_common = np.ones(classes.size, bool)
    rare = []
    for column in chain.from_iterable(map(_contrasts, covariates)):
        far = np.flatnonzero(np.abs(column) > _RARE)
        far = far[is_common[far]]
        is_common[far] = False
        rare += [far[classes[far] == label] for label in np.unique(classes[far])]
    common = [np.flatnonzero(is_common & (classes == label)) for label in range(classes.max() + 1)]
    common = [rows for rows in common if rows.size]
    divisors = [len(common)] * len(common) + [max(100, len(rare))] * len(rare)
    by_group = [
        list(_sample_group(_in_order(rows, log_z), weights, sizes, divisor))
        for rows, divisor in zip(common + rare, divisors, strict=True)
    ]
    by_size = (zip(*samples, strict=True) for samples in zip(*by_group, strict=True))
    return [(np.concatenate(rows), np.concatenate(totals)) for rows, totals in by_size]


def _sample_group(
    rows: Integers, weights: Floats, sizes: Sequence[int], divisor: int
) -> Iterator[tuple[Integers, Floats]]:
    """For each size, about ``size / divisor`` of some ordered rows, and their strata's weights.

    Strata shrink to single rows at both ends, where a phase can be spent on a few subjects.
    """
    weights = weights[rows]
    cumulative = np.append(0, np.cumsum(weights))
    for size in sizes:
        tail = np.geomspace(1, rows.size, size // max(25, 4 * divisor)).astype(np.intp)
        even = np.linspace(0, rows.size, max(size // divisor, 2)).astype(np.intp)
        edges = np.unique(np.concatenate([tail, rows.size - tail, even]))
        middles = (cumulative[edges[1:]] + cumulative[edges[:-1]]) / 2
        medians = (np.searchsorted(cumulative, middles) - 1).clip(edges[:-1], edges[1:] - 1)
        yield rows[medians], np.add.reduceat(weights, edges[:-1])


def _in_order(rows: Integers, log_z: Floats) -> Integers:
    """The rows in order of ``log_z``, to within 1e-6.

    Sorting keys that hold the rows in their low bits is far faster than ``argsort``.
    """
    keys = (log_z[rows].clip(-1000, 1000) * 2**20).astype(np.int64) << 32
    keys |= rows
    keys.sort()
    return keys & 0xFFFFFFFF


def _contrasts(matrix: Floats) -> Iterator[Floats]:
    """The columns, and their standardised principal components of small variance.

    A rare reference level has no column, and shows only in such a component.
    """
    yield from matrix.T
    variances, axes = np.linalg.eigh(matrix.T @ matrix / len(matrix))
    for i in np.flatnonzero((variances > 1e-10) & (variances < 0.05)):
        yield matrix @ (axes[:, i] / np.sqrt(variances[i]))


def distinct_rows(*matrices: Numeric) -> tuple[Integers, Integers]:
    """The first row of each set of equal rows, and each row's set, over all the matrices."""
    rows = np.column_stack(matrices)
    if not rows.shape[1]:
        return np.zeros(min(len(rows), 1), np.intp), np.zeros(len(rows), np.intp)
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(rows), np.intp)
    labels[order] = np.cumsum(is_new) - 1
    return order[is_new], labels


def row_labels(*matrices: Numeric) -> Integers:
    """The same label for rows that are equal in all the matrices."""
    return distinct_rows(*matrices)[1]
