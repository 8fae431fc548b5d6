"""Kalman's filter and smoother for log rates, with room for a year that is out of line."""

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.mortality.trend.dynamics import SHOCK, Dynamics

#: A crisis raises the log rates by at least this much, as a root mean square over the ages.
_LEAST_RISE = 0.05
#: What 0, 1, 2... years of crisis in a row add to the log odds of another. A pandemic often has a
#: second and a third year. Only a war is strong enough for more, and none lasts a seventh: a rise
#: that does is the new level.
_PERSISTENCE = (0.0, 4.0, 4.0, -3.0, -3.0, -3.0, -np.inf)


class Smoothed(NamedTuple):
    #: Each year's state, given all the years.
    states: Floats
    #: The covariance of the last.
    covariance: Floats
    #: Which years were crises.
    crises: Flags
    #: How far each year's general level was from its prediction, in standard deviations.
    surprises: Floats


class _Update(NamedTuple):
    """With v a year's innovation, S its covariance and Z its design: Z'S⁻¹v and Z'S⁻¹Z."""

    pull: Floats
    information: Floats
    #: Up to a term that does not depend on the shock.
    log_likelihood: float


class _Year(NamedTuple):
    """A year's state as predicted from the earlier ones, and what its own cells then said."""

    state: Floats
    covariance: Floats
    update: _Update
    crisis: bool
    surprise: float


def smooth(dynamics: Dynamics, values: Floats, weights: Floats) -> Smoothed:
    """Follow `values`, which have a row for every year and the inverse variances `weights`.

    A cell that is missing has the weight 0.
    """
    transition, readout = dynamics.transition, dynamics.readout
    state, covariance = np.zeros(len(transition)), dynamics.first
    years: list[_Year] = []
    for value, weight in zip(values, weights, strict=True):
        if years:
            state = transition @ state
            covariance = transition @ covariance @ transition.T + dynamics.step
        year = _observe(dynamics, state, covariance, value, weight, _crisis_odds(years))
        years.append(year)
        gain = year.covariance @ readout.T
        state = state + gain @ year.update.pull
        covariance = year.covariance - gain @ year.update.information @ gain.T
        covariance = (covariance + covariance.T) / 2

    # Durbin and Koopman's backward pass, which inverts nothing.
    states, later = [], np.zeros(len(transition))
    for year in reversed(years):
        later, update = transition.T @ later, year.update
        later += readout.T @ (
            update.pull - update.information @ (readout @ (year.covariance @ later))
        )
        states.append(year.state + year.covariance @ later)
    crises, surprises = np.array([y.crisis for y in years]), np.array([y.surprise for y in years])
    return Smoothed(np.array(states[::-1]), covariance, crises, surprises)


def _crisis_odds(years: list[_Year]) -> float:
    """What the earlier years add to the log odds of a crisis. Two must first set a trend."""
    if len(years) < 2:
        return -np.inf
    return _PERSISTENCE[[year.crisis for year in reversed(years)].index(False)]


def _observe(
    dynamics: Dynamics,
    state: Floats,
    covariance: Floats,
    value: Floats,
    weight: Floats,
    crisis_odds: float,
) -> _Year:
    """Take in one year, with the shock that explains it best."""
    basis, readout, own = dynamics.basis, dynamics.readout, dynamics.pick(SHOCK)
    innovation = value - basis @ (readout @ state)
    score, curvature = (weight * innovation) @ basis, (basis.T * weight) @ basis
    expected = readout @ covariance @ readout.T
    rises = weight @ (innovation * np.abs(innovation)) > _LEAST_RISE**2 * weight.sum()
    shocks = [shock for shock in dynamics.shocks if rises or not shock.crisis]
    updates = [_update(expected + shock.extra, score, curvature) for shock in shocks]
    priors = [(crisis_odds if s.crisis else 0) - s.log_odds_against for s in shocks]
    best = np.argmax(np.add(priors, [update.log_likelihood for update in updates]))
    shock, update = shocks[best], updates[best]
    variance = weight.sum() + (weight @ basis) @ expected @ (weight @ basis)
    surprise = weight @ innovation / np.sqrt(variance) if variance else np.nan
    return _Year(state, covariance + own.T @ shock.extra @ own, update, shock.crisis, surprise)


def _update(expected: Floats, score: Floats, curvature: Floats) -> _Update:
    """Work among the few coefficients, and not the many ages."""
    system = np.eye(score.size) + curvature @ expected
    solved = np.linalg.solve(system, np.column_stack([score, curvature])).astype(float)
    pull = solved[:, 0]
    return _Update(
        pull, solved[:, 1:], 0.5 * (score @ expected @ pull - np.linalg.slogdet(system)[1])
    )
