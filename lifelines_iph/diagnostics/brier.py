"""The Brier score of predicted survival, with inverse probability of censoring weights."""

from typing import Literal

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.diagnostics.subjects import Subjects
from lifelines_iph.estimation.observations import Lifetimes, weighted_quantiles
from lifelines_iph.estimation.risk_sets import risk_set_totals

_DECILES = np.arange(1, 10) / 10


@ignore_fp_errors
def brier_score(subjects: Subjects) -> float:
    """The mean over the deciles of the event times; NaN where the score is not defined."""
    lifetimes = subjects.lifetimes
    columns = subjects.columns
    is_plain = columns.censoring == "right" and columns.id_col is columns.background_col is None
    if not (is_plain and lifetimes.weights[lifetimes.has_event].any()):
        return np.nan
    exit_times, log_uncensored = _censoring_distribution(lifetimes)
    log_at_entry = log_uncensored[np.searchsorted(exit_times, lifetimes.entry, "right")]

    def uncensored(times: Numeric, side: Literal["left", "right"]) -> Floats:
        """The probability of staying uncensored from entry to a time, or (left) just before."""
        return np.exp(log_uncensored[np.searchsorted(exit_times, times, side)] - log_at_entry)

    hazard_at_entry = subjects.cumulative_hazard(lifetimes.entry)
    event_weights = lifetimes.has_event / uncensored(lifetimes.lower, "left")
    scores = []
    for time in weighted_quantiles(*lifetimes.event_times(), _DECILES):
        alive = lifetimes.lower > time
        survival = np.exp(hazard_at_entry - subjects.cumulative_hazard(np.full(alive.size, time)))
        weights = np.where(alive, 1 / uncensored(time, "right"), event_weights)
        errors = weights * (alive - survival.clip(max=1)) ** 2
        entered = (lifetimes.entry < time) & (lifetimes.weights > 0)
        scores.append(np.average(errors[entered], weights=lifetimes.weights[entered]))
    return float(np.mean(scores))


def _censoring_distribution(lifetimes: Lifetimes) -> tuple[Floats, Floats]:
    """The distinct exit times, and the log of the Kaplan–Meier probability of being uncensored.

    The probabilities start with that before the first time. An event precedes a tied censoring.
    """
    weights = lifetimes.weights * (lifetimes.lower > lifetimes.entry)
    times, exits = np.unique(lifetimes.lower, return_inverse=True)
    entries = np.searchsorted(times, lifetimes.entry, "right")
    staying = risk_set_totals(entries, exits - 1, weights, times.size)
    censored = np.bincount(exits, weights * ~lifetimes.has_event)
    # Where no one stays at risk, no subject's weight spans the step.
    odds = np.where(staying > 1e-12 * weights.sum(), censored / staying, 0.0)
    return times, np.append(0, np.cumsum(-np.log1p(odds)))
