"""Fewer rows that say the same: ties merged exactly, or a sample that keeps the extremes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from lifelines_iph._typing import Floats, Integers

_ALWAYS_SORTED = 50_000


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
    position: Floats, classes: Integers, weights: Floats, sizes: Iterable[int]
) -> list[tuple[Integers, Floats]]:
    """For each size, about that many rows, each weighted to stand for its neighbours.

    Neighbours are of the same class and close in ``position``. Strata shrink to single rows at
    both ends, since that is where a phase can be spent on a few lives.
    """
    members = [np.flatnonzero(classes == label) for label in range(classes.max() + 1)]
    members = [rows[np.argsort(position[rows])] for rows in members if rows.size]
    totals = [np.append(0, np.cumsum(weights[rows])) for rows in members]
    samples = []
    for size in sizes:
        chosen, chosen_weights = [], []
        for rows, total in zip(members, totals, strict=True):
            tail = np.geomspace(1, rows.size, size // 25).astype(np.intp)
            even = np.linspace(0, rows.size, size // len(members)).astype(np.intp)
            edges = np.unique(np.concatenate([tail, rows.size - tail, even]))
            middles = (total[edges[1:]] + total[edges[:-1]]) / 2
            picks = (np.searchsorted(total, middles) - 1).clip(edges[:-1], edges[1:] - 1)
            chosen.append(rows[picks])
            chosen_weights.append(np.add.reduceat(weights[rows], edges[:-1]))
        samples.append((np.concatenate(chosen), np.concatenate(chosen_weights)))
    return samples


def row_labels(rows: Floats) -> Integers:
    """The same label for equal rows."""
    if not rows.shape[1]:
        return np.zeros(len(rows), np.intp)
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
