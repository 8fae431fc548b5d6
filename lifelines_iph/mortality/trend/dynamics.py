"""How log rates move over the years: six smooth curves over age, each with its own memory.

The sizes below are standard deviations of a year's step, in log rate. They were chosen on fourteen
national populations at nine origins from 1965 to 2005, for the errors and the intervals up to 20
years ahead, with the worst cases weighing most. They were then rounded towards a longer memory.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from lifelines_iph._typing import Floats


class Motion(NamedTuple):
    #: The size of the step that all ages share, and of the one that differs by age.
    common: float
    own: float
    #: How far apart two ages are before their own steps have little in common.
    reach: float
    #: The share of the own step that is left at old ages, which move more steadily.
    old: float
    #: The years in which it fades by a factor of e.
    memory: float


#: Lasting changes of level.
LEVEL = Motion(0.006, 0.032, 40, 0.25, np.inf)
#: Bumps at some ages, such as a wave of road deaths.
BUMP = Motion(0.0, 0.016, 8, 0.4, 20)
#: What a generation carries with it, such as smoking. It moves up one age a year.
COHORT = Motion(0.0, 0.013, 18, 1.0, 35)
#: One year's own weather and epidemics.
SHOCK = Motion(0.008, 0.007, 30, 1.0, 0)
#: The long-run yearly change of the level, and a faster or slower spell on top of it.
PACE = Motion(0.0004, 0.0003, 100, 0.4, np.inf)
SPELL = Motion(0.003, 0.002, 60, 0.4, 5)
MOTIONS = (LEVEL, BUMP, COHORT, SHOCK, PACE, SPELL)

#: What is believed before any data: little of the level, and that the pace is smooth.
_FIRST_LEVEL = Motion(1.0, 0.5, 30, 1.0, np.inf)
_FIRST_PACE = Motion(0.0, 0.006, 40, 0.4, np.inf)
#: Besides, the pace has a part that is the same at all ages, and one that is fastest in children.
_EVEN_PACE = 0.1
_USUAL_PACE = ([0, 10, 20, 40, 80, 100], [0.04, 0.036, 0.02, 0.02, 0.016, 0.004])
#: An epidemic lifts all ages, or those from about this one on, by about this much.
_EPIDEMIC_AGE, _EPIDEMIC = 50, 0.2
#: The distance between knots, in stretched years of age.
_KNOT_STEP = 8.0


class Shock(NamedTuple):
    #: The covariance that it adds to the usual one.
    extra: Floats
    log_odds_against: float
    crisis: bool


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A linear state-space model. The state holds each motion's coefficients in `basis`."""

    #: From coefficients of cubic B-splines (across) to the bands' log rates (down).
    basis: Floats
    transition: Floats
    #: The covariances of the first year's state, and of a step.
    first: Floats
    step: Floats
    #: What a year's shock may be. The first is the usual one.
    shocks: tuple[Shock, ...]

    @classmethod
    def at(cls, middles: Floats, elasticities: Floats) -> Dynamics:
        """For bands with these middles, whose log rates follow the log hazard by these shares."""
        ages: Floats = np.arange(0.5, max(101.0, float(middles.max()) + 2))
        knots: Floats = _KNOT_STEP * np.arange(-3, int(_stretch(ages)[-1] / _KNOT_STEP) + 5.0)
        places = knots[2:-2]
        at_knots = np.interp(places, _stretch(ages), ages)

        def splines(at: Floats) -> Floats:
            return BSpline.design_matrix(_stretch(at), knots, 3).toarray()

        def covariance(motion: Motion) -> Floats:
            return _covariance(motion, places, at_knots)

        # Children's rates change too fast with age to be carried along, so the shift sets in later.
        now, before = splines(ages), splines(ages - np.clip((ages - 10) / 15, 0, 1))
        same = np.eye(places.size)
        older = same + np.linalg.solve(now.T @ now + 1e-3 * same, now.T @ (before - now))
        moves = [_kept(motion) * (older if motion is COHORT else same) for motion in MOTIONS]
        usual = np.interp(at_knots, *_USUAL_PACE)
        unknown = {
            LEVEL: covariance(_FIRST_LEVEL),
            PACE: covariance(_FIRST_PACE) + _EVEN_PACE**2 + np.outer(usual, usual),
        }
        steps = [covariance(motion) for motion in MOTIONS]
        first = [
            unknown[motion] if motion in unknown else linalg.solve_discrete_lyapunov(move, step)
            for motion, move, step in zip(MOTIONS, moves, steps, strict=True)
        ]
        transition = linalg.block_diag(*moves)
        transition[: places.size] += _pick(places.size, PACE, SPELL)
        shocks = _shocks(covariance(SHOCK), at_knots)
        whole = linalg.block_diag(*first), linalg.block_diag(*steps)
        return cls(elasticities[:, None] * splines(middles), transition, *whole, shocks)

    def pick(self, *motions: Motion) -> Floats:
        """The matrix that takes a state to the sum of these motions' coefficients."""
        return _pick(self.basis.shape[1], *motions)

    @property
    def readout(self) -> Floats:
        """From the state to the coefficients of the log rates."""
        return self.pick(LEVEL, BUMP, COHORT, SHOCK)


def _shocks(usual: Floats, ages: Floats) -> tuple[Shock, ...]:
    """A usual year, a rough one, an epidemic and three sizes of war: together, heavy tails."""
    old = special.expit((ages - _EPIDEMIC_AGE) / 8)
    return (
        Shock(0 * usual, 0.0, crisis=False),
        Shock(5 * usual, 2.0, crisis=False),
        Shock(5 * usual + _EPIDEMIC**2 * (1 + np.outer(old, old)), 1.5, crisis=True),
        *(Shock(size**2 * usual, 8.0, crisis=True) for size in (10, 30, 100)),
    )


def _pick(size: int, *motions: Motion) -> Floats:
    return np.hstack([np.eye(size) * (motion in motions) for motion in MOTIONS])


def _stretch(ages: Floats) -> Floats:
    """Age with childhood drawn out, as one year there differs more than a decade later on."""
    return ages + 10 * np.log(ages + 0.5)


def _kept(motion: Motion) -> float:
    return float(np.exp(-1 / motion.memory)) if motion.memory else 0.0


def _covariance(motion: Motion, places: Floats, ages: Floats) -> Floats:
    """A common part that dies down in the oldest old, and a Matérn 3/2 field over age."""
    common = motion.common * (1 - 0.7 * special.expit((ages - 90) / 6))
    own = motion.own * (1 + (motion.old - 1) * special.expit((ages - 55) / 12))
    apart = np.sqrt(3) * np.abs(places[:, None] - places) / motion.reach
    return np.outer(common, common) + np.outer(own, own) * (1 + apart) * np.exp(-apart)
