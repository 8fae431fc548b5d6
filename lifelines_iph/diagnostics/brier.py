"""The Brier score: the squared error of predicted survival, with weights for censoring."""

from typing import Literal

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.diagnostics.subjects import Subjects
from lifelines_iph.estimation.observations import Lifetimes, weighted_quantiles

_DECILES = np.arange(1, 10) / 10


@ignore_fp_errors
def brier_score(subjects: Subjects) -> float:
    """The mean over the deciles of the event times; NaN where the score is not defined."""
    lifetimes, columns = subjects.lifetimes, subjects.columns
    plain = (
        columns.censoring == "right" and columns.id_col is None and columns.background_col is None
    )
    if not (plain and lifetimes.weights[lifetimes.has_event].any()):
        return np.nan
    knots, log_kept = _censoring(lifetimes)

    def kept(times: Floats, side: Literal["left", "right"]) -> Floats:
        """The chance to stay uncensored from entry to a time: until just before it, on the left."""
        at = log_kept[np.searchsorted(knots, times, side)]
        return np.exp(at - log_kept[np.searchsorted(knots, lifetimes.entry, "right")])

    at_entry, scores = subjects.cumulative_hazard(lifetimes.entry), []
    of_the_dead = lifetimes.has_event / kept(lifetimes.lower, "left")
    for time in weighted_quantiles(*lifetimes.event_times(), _DECILES):
        times, alive = np.full(at_entry.size, time), lifetimes.lower > time
        errors = (alive - np.exp(at_entry - subjects.cumulative_hazard(times)).clip(max=1)) ** 2
        weights = np.where(alive, 1 / kept(times, "right"), of_the_dead)
        entered = (lifetimes.entry < time) & (lifetimes.weights > 0)
        scores.append(np.average((weights * errors)[entered], weights=lifetimes.weights[entered]))
    return float(np.mean(scores))


def _censoring(lifetimes: Lifetimes) -> tuple[Floats, Floats]:
    """The exit times, and the log of Kaplan and Meier's chance to be uncensored, from 0 on.

    A death comes before a censoring at the same time.
    """
    weights = lifetimes.weights * (lifetimes.lower > lifetimes.entry)
    knots, places = np.unique(lifetimes.lower, return_inverse=True)
    entering = np.bincount(
        np.searchsorted(knots, lifetimes.entry, "right"), weights, knots.size + 1
    )
    staying = np.cumsum(entering[:-1] - np.bincount(places, weights))
    censored = np.bincount(places, weights * ~lifetimes.has_event)
    # Where no one stays, no one's weight spans the step.
    odds = np.where(staying > 1e-12 * weights.sum(), censored / staying, 0.0)
    return knots, np.append(0, np.cumsum(-np.log1p(odds)))
