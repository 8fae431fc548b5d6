"""Totals over risk sets, for the Kaplan–Meier and Nelson–Aalen estimators and their relatives."""

import numpy as np

from lifelines_iph._typing import Floats, Integers


def risk_set_totals(first: Integers, last: Integers, values: Floats, n_times: int) -> Floats:
    """At each of ``n_times`` ordered times, the sum of ``values`` over the subjects at risk.

    A subject is at risk from the time with index ``first`` to that with index ``last``, both
    included, and never if ``first`` is ``last + 1``. The sums run backwards in time, so that the
    small risk sets at the end of follow-up are free of rounding error.
    """
    changes = np.bincount(last + 1, values, n_times + 1) - np.bincount(first, values, n_times + 1)
    return np.cumsum(changes[::-1])[::-1][1:]
