"""How sure a spline fit is, by Laplace's approximation at the mode."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.bayes.posterior_mode import PosteriorMode, inverse
from lifelines_iph.estimation.bayes.priors import FIXED, joint
from lifelines_iph.estimation.uncertainty import Uncertainty

#: A standard deviation that is learnt from a few effects may well be this many times too small.
#: Intervals that took it as known would miss a lone, strong effect too often.
_DOUBT = 2.5
#: A chance effect also widens its own prior. This allows for that in a test of one covariate, and
#: the full doubt in a test of them all. With both, true nulls are rejected about 5% of the time.
_TESTS_DOUBT = 1.2
#: The precision that stands for no prior at all.
_FLAT = 1e-9
#: For tests, the priors on the chain's shape are narrowed by this factor. At 1 they lose most of
#: their power, and at 0 they reject a true null a little too often.
_KNOWN = 0.2


class Posterior(NamedTuple):
    """For tests: with the priors' standard deviations known, and the chain's shape nearly so.

    The chain's shape sets the scale of the effects. Doubt about that scale says nothing of whether
    an effect is 0, but would hide the largest ones from Wald's test.
    """

    prior_sds: dict[str, float]
    covariance: Floats
    #: The prior precision of each entry. It is the whole prior for the effects.
    precisions: Floats

    def test(self, x: Floats, contrasts: Floats) -> tuple[float, float]:
        """Wald's statistic for some combinations of the effects being 0, and its p-value.

        Shrinkage makes the statistic smaller than a chi-squared one, so it is judged as such.
        """
        estimates, variance = contrasts @ x, contrasts @ self.covariance @ contrasts.T
        statistic = float(estimates @ inverse(variance) @ estimates)
        return statistic, _tail(statistic, _widened(self.effective_df(contrasts), _TESTS_DOUBT))

    def likelihood_ratio_test(self, statistic: float, contrasts: Floats) -> float:
        """The p-value. An estimate shrunk to a share f gains 2f - f² of what a free one would."""
        shares = _widened(self.effective_df(contrasts), _DOUBT)
        return _tail(statistic, shares * (2 - shares))

    def effective_df(self, contrasts: Floats) -> Floats:
        """For independent blends of the combinations, how much the data fix and not the prior."""
        variance = contrasts @ self.covariance @ contrasts.T
        before = contrasts / np.maximum(self.precisions, _FLAT) @ contrasts.T
        return (1 - np.linalg.eigvals(variance @ inverse(before)).real).clip(0, 1)


def _widened(shares: Floats, factor: float) -> Floats:
    """The learnt shares under priors so many times as wide."""
    return factor**2 * shares / (1 + (factor**2 - 1) * shares)


def _tail(statistic: float, weights: Floats) -> float:
    """The upper tail of a weighted sum of squared normals, by Satterthwaite's approximation."""
    mean, squares = weights.sum(), weights @ weights
    if not mean > 1e-6:
        return np.nan
    return float(special.chdtrc(mean**2 / squares, max(statistic, 0) * mean / squares))


def posterior(mode: PosteriorMode, information: Floats, meat: Floats | None) -> Posterior:
    """``meat`` is that of a sandwich, if one is wanted."""
    prior_sds = {s.name: float(at) for s, at in zip(mode.block_priors, mode.prior_sds, strict=True)}
    known = np.array([_KNOWN if s.name in FIXED else 1.0 for s in mode.block_priors])
    root = joint(mode.block_priors, known * mode.prior_sds).root
    covariance = _covariance(information, root.T @ root, meat)
    return Posterior(prior_sds, covariance, np.diag(mode.precision).copy())


def uncertainty(mode: PosteriorMode, information: Floats, meat: Floats | None) -> Uncertainty:
    """The posterior's under wider priors on the effects, and the way to its mode besides."""
    doubts = np.array([_DOUBT if s.learnt and s.is_effect else 1.0 for s in mode.block_priors])
    root = joint(mode.block_priors, doubts * mode.prior_sds).root
    precision = root.T @ root
    shift = inverse(information + precision) @ (mode.precision - precision) @ mode.x
    covariance = _covariance(information, precision, meat) + np.outer(shift, shift)
    scale = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    return Uncertainty((axes * np.sqrt(variances.clip(0))).T * scale, np.empty((0, scale.size)))


def _covariance(information: Floats, precision: Floats, meat: Floats | None) -> Floats:
    bread = inverse(information + precision)
    return bread if meat is None else bread @ (meat + precision) @ bread
