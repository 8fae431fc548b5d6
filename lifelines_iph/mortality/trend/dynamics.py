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
LEVEL = Motion(0.006, 0.026, 40, 0.4, np.inf)
#: Bumps at some ages, such as a wave of road deaths.
BUMP = Motion(0.0, 0.016, 8, 0.4, 20)
#: What a generation carries with it, such as smoking. It moves up one age a year.
COHORT = Motion(0.0, 0.013, 16, 1.0, 30)
#: One year's own weather and epidemics.
SHOCK = Motion(0.008, 0.007, 30, 1.0, 0)
#: The long-run yearly change of the level, and a faster or slower spell on top of it.
PACE = Motion(0.0005, 0.0004, 100, 0.4, np.inf)
SPELL = Motion(0.003, 0.003, 40, 0.4, 6)
MOTIONS = (LEVEL, BUMP, COHORT, SHOCK, PACE, SPELL)

#: What is believed before any data: little of the level, and that the pace is smooth.
_FIRST_LEVEL = Motion(1.0, 0.5, 40, 1.0, np.inf)
_FIRST_PACE = Motion(0.0, 0.004, 100, 0.4, np.inf)
#: Besides, the pace has a part that is even, and one that is fastest in children, of this size.
_ANY_PACE = 0.02
_USUAL_PACE = ([0, 10, 20, 40, 80, 100], [2.0, 1.8, 1.0, 1.0, 0.8, 0.2])
#: The distance between knots, in stretched years of age.
_KNOT_STEP = 8.0


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A linear state-space model. The state holds each motion's coefficients in `basis`."""

    #: Cubic B-splines, with the bands down.
    basis: Floats
    transition: Floats
    #: The covariances of the first year's state, and of a step.
    first: Floats
    step: Floats

    @classmethod
    def at(cls, middles: Floats) -> Dynamics:
        """For bands that have these middles."""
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
            PACE: covariance(_FIRST_PACE) + _ANY_PACE**2 * (1 + np.outer(usual, usual)),
        }
        steps = [covariance(motion) for motion in MOTIONS]
        first = [
            unknown[motion] if motion in unknown else linalg.solve_discrete_lyapunov(move, step)
            for motion, move, step in zip(MOTIONS, moves, steps, strict=True)
        ]
        transition = linalg.block_diag(*moves)
        transition[: places.size] += _pick(places.size, PACE, SPELL)
        return cls(splines(middles), transition, *(linalg.block_diag(*c) for c in (first, steps)))

    def pick(self, *motions: Motion) -> Floats:
        """The matrix that takes a state to the sum of these motions' coefficients."""
        return _pick(self.basis.shape[1], *motions)

    @property
    def readout(self) -> Floats:
        """From the state to the coefficients of the log rates."""
        return self.pick(LEVEL, BUMP, COHORT, SHOCK)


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
