"""Harrell's concordance index, in O(n log n) steps."""

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.engine.compilation import kernel


def concordance(lower: Floats, upper: Floats, weights: Floats, predicted: Floats) -> float:
    """The weighted proportion of comparable pairs that ``predicted`` puts in the right order.

    Each event time lies between ``lower`` and ``upper``, and a pair is comparable if those bounds
    show which event came first. A larger prediction stands for a later event, and a tie in the
    predictions counts half. With no comparable pair the result is 1/2.
    """
    ranks = np.unique(predicted, return_inverse=True)[1] + 1
    exact = lower == upper
    events = np.flatnonzero(np.isfinite(upper))
    by_upper = events[np.argsort(-upper[events])]
    by_lower = np.lexsort((exact, -lower))
    rows = np.array([lower, upper, weights])
    tree = np.zeros(ranks.max(initial=0) + 1)
    concordant, comparable = _count_pairs(by_upper, by_lower, rows, exact, ranks, tree)
    return concordant / comparable if comparable else 0.5


@kernel
def _count_pairs(
    events: Integers, by_lower: Integers, rows: Floats, exact: Flags, ranks: Integers, tree: Floats
) -> tuple[float, float]:
    """The total weights of the concordant pairs and of the comparable pairs.

    ``events`` and ``by_lower`` list subjects by decreasing upper and lower bound. The sweep goes
    back in time through the events. A Fenwick tree, indexed by the rank of the prediction, holds
    the weights of the subjects who are known to have survived beyond the current event.
    """
    lower, upper, weights = rows[0], rows[1], rows[2]
    concordant = comparable = later_weight = 0.0
    n_inserted = 0
    for i in events:
        while n_inserted < by_lower.size:
            j = by_lower[n_inserted]
            if lower[j] < upper[i] or (lower[j] == upper[i] and exact[j]):
                break
            node = ranks[j]
            while node < tree.size:
                tree[node] += weights[j]
                node += node & -node
            later_weight += weights[j]
            n_inserted += 1
        twice_discordant = 0.0  # Lower predictions count twice, and ties once.
        for node in (ranks[i] - 1, ranks[i]):
            while node > 0:
                twice_discordant += tree[node]
                node -= node & -node
        concordant += weights[i] * (later_weight - twice_discordant / 2)
        comparable += weights[i] * later_weight
    return concordant, comparable
