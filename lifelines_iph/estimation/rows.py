"""Fewer rows that say the same: ties merged exactly, or a sample that keeps the extremes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from lifelines_iph._typing import Floats, Integers, Numeric

_ALWAYS_SORTED = 50_000
#: In standard deviations from the mean, where an indicator of one row in 65 lies.
_RARE = 8.0


def merged_rows(columns: Sequence[Floats], weights: Floats) -> tuple[Integers, Floats] | None:
    """One of each set of equal rows, with their total weight, in an order set by their values.

    None for large data with few ties, where sorting would cost more than it saves.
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
    for column in columns:  # the keys only bring equal rows together; the values decide
        ordered = column[order]
        first[1:] |= ordered[1:] != ordered[:-1]
    return order[first], np.add.reduceat(weights[order], np.flatnonzero(first))


def stratified_rows(
    log_z: Floats,
    classes: Integers,
    weights: Floats,
    sizes: Iterable[int],
    covariates: Iterable[Floats] = (),
) -> list[tuple[Integers, Floats]]:
    """For each size, about that many rows, each weighted to stand for its neighbours.

    Neighbours are of the same class and close in ``log_z``. Strata shrink to single rows at both
    ends, since that is where a phase can be spent on a few lives. Rows with a rare value of
    a covariate, in the standardised matrices, are sampled apart: they alone fix its effect.
    """
    common, rare = np.ones(classes.size, bool), []
    for column in chain.from_iterable(map(_contrasts, covariates)):
        far = np.flatnonzero(np.abs(column) > _RARE)
        far = far[common[far]]
        common[far] = False
        rare += [far[classes[far] == label] for label in np.unique(classes[far])]
    members = [np.flatnonzero(common & (classes == label)) for label in range(classes.max() + 1)]
    members = [rows for rows in members if rows.size]
    # How many such sets of rows it would take to fill a sample.
    parts = [len(members)] * len(members) + [max(100, len(rare))] * len(rare)
    members = [_in_order(rows, log_z) for rows in members + rare]
    ordered = [weights[rows] for rows in members]
    totals = [np.append(0, np.cumsum(own)) for own in ordered]
    samples = []
    for size in sizes:
        chosen, chosen_weights = [], []
        for rows, own, total, part in zip(members, ordered, totals, parts, strict=True):
            tail = np.geomspace(1, rows.size, size // max(25, 4 * part)).astype(np.intp)
            even = np.linspace(0, rows.size, max(size // part, 2)).astype(np.intp)
            edges = np.unique(np.concatenate([tail, rows.size - tail, even]))
            middles = (total[edges[1:]] + total[edges[:-1]]) / 2
            picks = (np.searchsorted(total, middles) - 1).clip(edges[:-1], edges[1:] - 1)
            chosen.append(rows[picks])
            chosen_weights.append(np.add.reduceat(own, edges[:-1]))
        samples.append((np.concatenate(chosen), np.concatenate(chosen_weights)))
    return samples


def _in_order(rows: Integers, log_z: Floats) -> Integers:
    """Sorted to within 1e-6. With the rows in their low bits, keys sort far faster than argsort."""
    keys = (log_z[rows].clip(-1000, 1000) * 2**20).astype(np.int64) << 32
    keys |= rows
    keys.sort()
    return keys & 0xFFFFFFFF


def _contrasts(matrix: Floats) -> Iterator[Floats]:
    """The columns, and any nearly constant blend of them: a rare reference level shows only so."""
    yield from matrix.T
    variances, axes = np.linalg.eigh(matrix.T @ matrix / len(matrix))
    for i in np.flatnonzero((variances > 1e-10) & (variances < 0.05)):
        yield matrix @ (axes[:, i] / np.sqrt(variances[i]))


def distinct_rows(*matrices: Numeric) -> tuple[Integers, Integers]:
    """Of the matrices side by side: the first of each set of equal rows, and each row's set."""
    rows = np.column_stack(matrices)
    if not rows.shape[1]:
        return np.zeros(min(len(rows), 1), np.intp), np.zeros(len(rows), np.intp)
    order = np.lexsort(rows.T[::-1])
    ordered, is_new = rows[order], np.ones(len(rows), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(rows), np.intp)
    labels[order] = np.cumsum(is_new) - 1
    return order[is_new], labels


def row_labels(*matrices: Numeric) -> Integers:
    """The same label for rows that are equal in all the matrices."""
    return distinct_rows(*matrices)[1]
