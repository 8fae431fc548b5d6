"""A Kalman filter and smoother for log rates, made robust to crisis years.

Each year the filter picks the shock regime with the highest posterior probability, and goes on as
if that regime were known. A war or an epidemic is thereby put down to that year's shock, and leaves
the trend alone.
"""

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.mortality.trend.dynamics import SHOCK, Dynamics

_MIN_CRISIS_RISE = 0.05
_CRISIS_LOG_ODDS_BY_RUN = (0.0, 4.0, 4.0, -3.0, -3.0, -3.0, -np.inf)


class Smoothed(NamedTuple):
    """The result of `smooth`.

    Attributes
    ----------
    states
        The mean of each year's state given all the years, with shape (years, state).
    covariance
        The covariance matrix of the last year's state.
    is_crisis
        Whether each year was taken for a crisis.
    innovations
        Each year's one-step prediction error, averaged over the bands and divided by its standard
        deviation. It is NaN in a year without data.
    """

    states: Floats
    covariance: Floats
    is_crisis: Flags
    innovations: Floats


class _Update(NamedTuple):
    """What one year's data say about the spline coefficients of its log rates.

    With v the innovation, S its covariance and Z the basis, ``score`` is Z'S⁻¹v and ``information``
    is Z'S⁻¹Z. The log-likelihood omits a term that is the same for every regime.
    """

    score: Floats
    information: Floats
    log_likelihood: float


class _FilterStep(NamedTuple):
    """A year's state as predicted from the earlier years, and the update from its data."""

    state: Floats
    covariance: Floats
    update: _Update
    is_crisis: bool
    innovation: float


def smooth(dynamics: Dynamics, values: Floats, weights: Floats) -> Smoothed:
    """Estimate the states from ``values``, which have the inverse variances ``weights``.

    Both have shape (years, bands), with a row for every year. A missing cell has the weight 0. The
    backward pass is Durbin and Koopman's state smoother, which inverts no matrix.
    """
    transition = dynamics.transition
    readout = dynamics.readout
    state = np.zeros(len(transition))
    covariance = dynamics.initial_covariance
    steps: list[_FilterStep] = []
    for value, weight in zip(values, weights, strict=True):
        if steps:
            state = transition @ state
            covariance = transition @ covariance @ transition.T + dynamics.noise_covariance
        step = _filter_step(dynamics, state, covariance, value, weight, _crisis_log_odds(steps))
        steps.append(step)
        cross_covariance = step.covariance @ readout.T
        state = state + cross_covariance @ step.update.score
        explained = cross_covariance @ step.update.information @ cross_covariance.T
        covariance = step.covariance - explained
        covariance = (covariance + covariance.T) / 2

    states = []
    later_score = np.zeros(len(transition))
    for step in reversed(steps):
        later_score = transition.T @ later_score
        correction = readout @ (step.covariance @ later_score)
        later_score += readout.T @ (step.update.score - step.update.information @ correction)
        states.append(step.state + step.covariance @ later_score)
    is_crisis = np.array([step.is_crisis for step in steps])
    innovations = np.array([step.innovation for step in steps])
    return Smoothed(np.array(states[::-1]), covariance, is_crisis, innovations)


def _crisis_log_odds(steps: list[_FilterStep]) -> float:
    """Return what the current run of crisis years adds to the prior log odds of another.

    The first two years cannot be crises, because they set the trend. A pandemic often has a second
    and a third year. Only a war is strong enough for more, and none lasts a seventh: a rise that
    does is the new level.
    """
    if len(steps) < 2:
        return -np.inf
    run_length = [step.is_crisis for step in reversed(steps)].index(False)
    return _CRISIS_LOG_ODDS_BY_RUN[run_length]


def _filter_step(
    dynamics: Dynamics,
    state: Floats,
    covariance: Floats,
    value: Floats,
    weight: Floats,
    crisis_log_odds: float,
) -> _FilterStep:
    """Compare one year's data with its predicted state, under the most probable shock regime.

    A crisis is considered only if the log rates rose by ``_MIN_CRISIS_RISE``, as a signed and
    weighted root mean square over the bands.
    """
    basis = dynamics.basis
    readout = dynamics.readout
    innovation = value - basis @ (readout @ state)
    score = (weight * innovation) @ basis
    information = (basis.T * weight) @ basis
    predicted = readout @ covariance @ readout.T
    has_risen = weight @ (innovation * np.abs(innovation)) > _MIN_CRISIS_RISE**2 * weight.sum()
    regimes = [regime for regime in dynamics.regimes if has_risen or not regime.is_crisis]
    updates = [_update(predicted + r.extra_covariance, score, information) for r in regimes]
    log_priors = [(crisis_log_odds if r.is_crisis else 0) - r.log_odds_against for r in regimes]
    best = np.argmax(np.add(log_priors, [update.log_likelihood for update in updates]))
    shock = dynamics.selector(SHOCK)
    covariance = covariance + shock.T @ regimes[best].extra_covariance @ shock
    variance = weight.sum() + (weight @ basis) @ predicted @ (weight @ basis)
    standardised = weight @ innovation / np.sqrt(variance) if variance else np.nan
    return _FilterStep(state, covariance, updates[best], regimes[best].is_crisis, standardised)


def _update(covariance: Floats, score: Floats, information: Floats) -> _Update:
    """Combine the coefficients' predicted ``covariance`` with the data's Z'Wv and Z'WZ.

    By the Woodbury identity, this solves a system in the few coefficients and not the many bands.
    """
    system = np.eye(score.size) + information @ covariance
    solved = np.linalg.solve(system, np.column_stack([score, information])).astype(float)
    log_likelihood = 0.5 * (score @ covariance @ solved[:, 0] - np.linalg.slogdet(system)[1])
    return _Update(solved[:, 0], solved[:, 1:], log_likelihood)
