"""Harrell's concordance in n log n steps."""

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.engine.compilation import kernel


def concordance(lower: Floats, upper: Floats, weights: Floats, predicted: Floats) -> float:
    """The weighted share of pairs, known to have ended in order, that ``predicted`` orders alike.

    Ties in the prediction count half. With no such pair it is 1/2.
    """
    ranks = np.unique(predicted, return_inverse=True)[1] + 1
    exact = lower == upper
    ended = np.flatnonzero(np.isfinite(upper))
    agreeing, total = _count_pairs(
        ended[np.argsort(-upper[ended])],
        np.lexsort((exact, -lower)),
        np.array([lower, upper, weights]),
        exact,
        ranks,
        np.zeros(ranks.max(initial=0) + 1),
    )
    return agreeing / total if total else 0.5


@kernel
def _count_pairs(
    earlier: Integers, later: Integers, rows: Floats, exact: Flags, ranks: Integers, tree: Floats
) -> tuple[float, float]:
    """Sweep back in time, keeping the outlivers' weights by rank in a Fenwick tree."""
    lower, upper, weights = rows[0], rows[1], rows[2]
    agreeing = total = outliving = 0.0
    taken = 0
    for i in earlier:
        while taken < later.size:
            j = later[taken]
            if lower[j] < upper[i] or (lower[j] == upper[i] and exact[j]):
                break
            node = ranks[j]
            while node < tree.size:
                tree[node] += weights[j]
                node += node & -node
            outliving += weights[j]
            taken += 1
        not_above = 0.0  # those predicted lower count twice, and ties once
        for node in (ranks[i] - 1, ranks[i]):
            while node > 0:
                not_above += tree[node]
                node -= node & -node
        agreeing += weights[i] * (outliving - not_above / 2)
        total += weights[i] * outliving
    return agreeing, total
