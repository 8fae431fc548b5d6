"""Kalman's filter and smoother for log rates, with room for a year that is out of line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.mortality.trend.dynamics import SHOCK, Dynamics

#: The sizes that a year's shock may have, against the usual one, with the log odds against each.
#: They make its tails heavy. Only a rise of mortality can be a crisis.
_ORDINARY = {1.0: 0.0, 2.5: 2.0}
_CRISES = {10.0: 7.0, 30.0: 8.0, 100.0: 9.0}
CRISIS = min(_CRISES)
#: A rise that lasts more years than the Second World War did is taken as the new level.
_LONGEST_CRISIS = 6


class Smoothed(NamedTuple):
    #: Each year's state, given all the years.
    states: Floats
    #: The covariance of the last.
    covariance: Floats
    #: The size of each year's shock, against the usual one.
    shocks: Floats
    #: Up to a term that depends on the data alone.
    log_likelihood: float


class _Update(NamedTuple):
    """With S the covariance of a year's innovation and Z its design: Z'S⁻¹v and Z'S⁻¹Z."""

    pull: Floats
    information: Floats
    log_likelihood: float


def smooth(dynamics: Dynamics, values: Floats, weights: Floats, volatility: float = 1) -> Smoothed:
    """Follow `values`, which have a row for every year, and the inverse variances `weights`.

    A cell that is missing has the weight 0. `volatility` multiplies every step's size.
    """
    basis, transition, readout = dynamics.basis, dynamics.transition, dynamics.readout
    step, shock = volatility**2 * dynamics.step, dynamics.pick(SHOCK)
    usual = shock @ step @ shock.T
    state, covariance = np.zeros(len(transition)), dynamics.first
    passed: list[tuple[Floats, Floats, Floats, _Update]] = []
    shocks: list[float] = []
    total = 0.0
    for value, weight in zip(values, weights, strict=True):
        if passed:
            state, covariance = transition @ state, transition @ covariance @ transition.T + step
        surprise = value - basis @ (readout @ state)
        score, curvature = (weight * surprise) @ basis, (basis.T * weight) @ basis
        expected = readout @ covariance @ readout.T
        lasting = sum(size >= CRISIS for size in shocks[-_LONGEST_CRISIS:]) == _LONGEST_CRISIS
        rises = weight @ (surprise * np.abs(surprise)) > 0
        odds = _ORDINARY | (_CRISES if rises and not lasting else {})
        updates = {
            size: _update(expected + (size**2 - 1) * usual, score, curvature) for size in odds
        }
        size = max(odds, key=lambda size: updates[size].log_likelihood - odds[size])
        update = updates[size]
        total += update.log_likelihood - odds[size] - 0.5 * weight @ surprise**2
        covariance = covariance + (size**2 - 1) * shock.T @ usual @ shock
        gain = covariance @ readout.T
        passed.append((state, covariance, gain, update))
        shocks.append(size)
        state = state + gain @ update.pull
        covariance = covariance - gain @ update.information @ gain.T
        covariance = (covariance + covariance.T) / 2

    # Durbin and Koopman's backward pass, which inverts nothing.
    states, later = [], np.zeros(len(transition))
    for predicted, spread, gain, update in reversed(passed):
        later = transition.T @ later
        later = later + readout.T @ (update.pull - update.information @ (gain.T @ later))
        states.append(predicted + spread @ later)
    return Smoothed(np.array(states[::-1]), covariance, np.array(shocks), float(total))


def _update(expected: Floats, score: Floats, curvature: Floats) -> _Update:
    """Work among the few coefficients, and not the many ages."""
    system = np.eye(score.size) + curvature @ expected
    solved = np.linalg.solve(system, np.column_stack([score, curvature])).astype(float)
    pull = solved[:, 0]
    return _Update(
        pull, solved[:, 1:], 0.5 * (score @ expected @ pull - np.linalg.slogdet(system)[1])
    )
