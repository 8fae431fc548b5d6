"""The state-space model of how log death rates change over the years.

The state has six components. Each is a smooth curve over age, held as cubic B-spline coefficients.
The first four add up to a year's log rates less the baseline curve. The last two are added to the
level each year.

- ``LEVEL``: permanent changes, a random walk.
- ``AGE_BUMP``: slowly fading changes at a few ages, such as a wave of road deaths.
- ``COHORT``: what a generation carries with it, such as smoking. It moves up one age a year.
- ``SHOCK``: the effect of a single year, such as its weather and epidemics.
- ``DRIFT``: the long-run yearly change of the level, itself a random walk.
- ``TRANSIENT_DRIFT``: a few years of faster or slower change on top of the drift.

Their parameters were chosen on fourteen national populations at nine origins from 1965 to 2005, for
the errors and the intervals up to 20 years ahead, with the worst cases weighing most. They were
then rounded towards a longer memory.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from lifelines_iph._typing import Floats


class StateComponent(NamedTuple):
    """A curve over age that follows a first-order autoregression over the years.

    Attributes
    ----------
    common_sd, age_specific_sd
        The standard deviations, in log rate, of the two parts of a year's noise: one that all ages
        share, and one that varies with age.
    length_scale
        The distance, in stretched years of age, over which the age-specific noise is correlated.
    old_age_factor
        The proportion of ``age_specific_sd`` that remains at old ages, which change more steadily.
    memory
        The number of years in which the component decays by a factor of e.
    """

    common_sd: float
    age_specific_sd: float
    length_scale: float
    old_age_factor: float
    memory: float

    @property
    def autocorrelation(self) -> float:
        return float(np.exp(-1 / self.memory)) if self.memory else 0.0

    def covariance(self, ages: Floats, stretched_ages: Floats) -> Floats:
        """Return the covariance matrix of one year's noise, for coefficients at these ages.

        The common part shrinks at the oldest ages. The other part has a Matérn 3/2 correlation.
        """
        common = self.common_sd * (1 - 0.7 * special.expit((ages - 90) / 6))
        taper = 1 + (self.old_age_factor - 1) * special.expit((ages - 55) / 12)
        specific = self.age_specific_sd * taper
        lag = np.sqrt(3) * np.abs(stretched_ages[:, None] - stretched_ages) / self.length_scale
        return np.outer(common, common) + np.outer(specific, specific) * (1 + lag) * np.exp(-lag)


LEVEL = StateComponent(0.006, 0.032, 40, 0.25, np.inf)
AGE_BUMP = StateComponent(0.0, 0.016, 8, 0.4, 20)
COHORT = StateComponent(0.0, 0.013, 18, 1.0, 35)
SHOCK = StateComponent(0.008, 0.007, 30, 1.0, 0)
DRIFT = StateComponent(0.0004, 0.0003, 100, 0.4, np.inf)
TRANSIENT_DRIFT = StateComponent(0.003, 0.002, 60, 0.4, 5)
COMPONENTS = (LEVEL, AGE_BUMP, COHORT, SHOCK, DRIFT, TRANSIENT_DRIFT)

_LEVEL_PRIOR = StateComponent(1.0, 0.5, 30, 1.0, np.inf)
_DRIFT_PRIOR = StateComponent(0.0, 0.006, 40, 0.4, np.inf)
_UNIFORM_DRIFT_SD = 0.1
_TYPICAL_DRIFT_BY_AGE = ([0, 10, 20, 40, 80, 100], [0.04, 0.036, 0.02, 0.02, 0.016, 0.004])
_EPIDEMIC_AGE = 50
_EPIDEMIC_SD = 0.2
_KNOT_SPACING = 8.0


class ShockRegime(NamedTuple):
    """One member of the mixture of normal distributions from which a year's shock is drawn.

    ``extra_covariance`` is added to that of ``SHOCK``. ``log_odds_against`` compares the prior
    probability of an ordinary year with that of this regime.
    """

    extra_covariance: Floats
    log_odds_against: float
    is_crisis: bool


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The system matrices. The state stacks the spline coefficients of the ``COMPONENTS``.

    Attributes
    ----------
    basis
        Maps spline coefficients to the bands' log rates. Its shape is (bands, coefficients).
    initial_covariance, noise_covariance
        The covariance matrices of the first year's state, and of one year's state noise.
    regimes
        The possible distributions of a year's shock. The first is that of an ordinary year.
    """

    basis: Floats
    transition: Floats
    initial_covariance: Floats
    noise_covariance: Floats
    regimes: tuple[ShockRegime, ...]

    @classmethod
    def for_bands(cls, midpoints: Floats, elasticities: Floats) -> Self:
        """Build the model for bands with these midpoints and `Graduation.elasticities`.

        The knots are evenly spaced in stretched age. In the first year, a stationary component has
        its stationary distribution, and the two random walks have the priors of `_initial_priors`.
        """
        ages: Floats = np.arange(0.5, max(101.0, float(midpoints.max()) + 2))
        knots: Floats = _KNOT_SPACING * np.arange(-3, int(_stretch(ages)[-1] / _KNOT_SPACING) + 5.0)
        centres = knots[2:-2]
        centre_ages = np.interp(centres, _stretch(ages), ages)
        priors = _initial_priors(centre_ages, centres)
        transitions = []
        noises = []
        initials = []
        for component in COMPONENTS:
            shift = _cohort_shift(ages, knots) if component is COHORT else np.eye(centres.size)
            transitions.append(component.autocorrelation * shift)
            noises.append(component.covariance(centre_ages, centres))
            if component in priors:
                initials.append(priors[component])
            else:
                initials.append(linalg.solve_discrete_lyapunov(transitions[-1], noises[-1]))
        transition = linalg.block_diag(*transitions)
        transition[: centres.size] += _selector(centres.size, DRIFT, TRANSIENT_DRIFT)
        return cls(
            basis=elasticities[:, None] * _spline_basis(midpoints, knots),
            transition=transition,
            initial_covariance=linalg.block_diag(*initials),
            noise_covariance=linalg.block_diag(*noises),
            regimes=_shock_regimes(SHOCK.covariance(centre_ages, centres), centre_ages),
        )

    def selector(self, *components: StateComponent) -> Floats:
        """Return the matrix that maps a state to the sum of these components' coefficients."""
        return _selector(self.basis.shape[1], *components)

    @property
    def readout(self) -> Floats:
        """The matrix that maps a state to the spline coefficients of the log rates."""
        return self.selector(LEVEL, AGE_BUMP, COHORT, SHOCK)


def _initial_priors(ages: Floats, stretched_ages: Floats) -> dict[StateComponent, Floats]:
    """Return the prior covariance matrices of the first year's level and drift.

    The level's is vague. The drift is the sum of a smooth curve, a part that is the same at all
    ages, and a multiple of the typical age pattern, which is fastest in children.
    """
    typical = np.interp(ages, *_TYPICAL_DRIFT_BY_AGE)
    smooth = _DRIFT_PRIOR.covariance(ages, stretched_ages)
    drift = smooth + _UNIFORM_DRIFT_SD**2 + np.outer(typical, typical)
    return {LEVEL: _LEVEL_PRIOR.covariance(ages, stretched_ages), DRIFT: drift}


def _cohort_shift(ages: Floats, knots: Floats) -> Floats:
    """Return the matrix that moves a spline up by one year of age, fitted by ridge regression.

    Children's rates change too fast with age to be carried along, so the shift sets in gradually
    between the ages of 10 and 25.
    """
    basis = _spline_basis(ages, knots)
    younger = _spline_basis(ages - np.clip((ages - 10) / 15, 0, 1), knots)
    eye = np.eye(basis.shape[1])
    return eye + np.linalg.solve(basis.T @ basis + 1e-3 * eye, basis.T @ (younger - basis))


def _shock_regimes(ordinary: Floats, ages: Floats) -> tuple[ShockRegime, ...]:
    """Return an ordinary year, a volatile year, an epidemic and three sizes of war.

    Their mixture has heavy tails. An epidemic raises the log rates by about ``_EPIDEMIC_SD``, at
    all ages or from about ``_EPIDEMIC_AGE`` on.
    """
    old = special.expit((ages - _EPIDEMIC_AGE) / 8)
    return (
        ShockRegime(0 * ordinary, 0.0, is_crisis=False),
        ShockRegime(5 * ordinary, 2.0, is_crisis=False),
        ShockRegime(5 * ordinary + _EPIDEMIC_SD**2 * (1 + np.outer(old, old)), 1.5, is_crisis=True),
        *(ShockRegime(size**2 * ordinary, 8.0, is_crisis=True) for size in (10, 30, 100)),
    )


def _selector(size: int, *components: StateComponent) -> Floats:
    return np.hstack([np.eye(size) * (component in components) for component in COMPONENTS])


def _spline_basis(ages: Floats, knots: Floats) -> Floats:
    return BSpline.design_matrix(_stretch(ages), knots, 3).toarray()


def _stretch(ages: Floats) -> Floats:
    """Stretch childhood, where one year of age changes the rate more than a decade does later."""
    return ages + 10 * np.log(ages + 0.5)
