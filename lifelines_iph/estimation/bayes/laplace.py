"""Intervals and tests for a spline fit, by the Laplace (normal) approximation at the mode.

The factors by which priors are widened or narrowed here are explained in ``PriorSettings``.
``_FLAT_PRECISION`` is the precision that represents a flat prior.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.bayes.posterior_mode import PosteriorMode, inverse
from lifelines_iph.estimation.bayes.priors import FIXED_SDS, PRIORS
from lifelines_iph.estimation.uncertainty import Uncertainty

_FLAT_PRECISION = 1e-9


class Posterior(NamedTuple):
    """The normal approximation to the posterior that tests use.

    It takes the prior standard deviations as known, and the chain's rates as nearly known. The
    rates set the scale of the effects. Uncertainty about that scale says nothing about whether an
    effect is 0, but it would hide the largest effects from a Wald test.

    In the methods, ``contrasts`` has a row for each linear combination of the effects under test,
    and a column for each entry of the parameter vector.

    Attributes
    ----------
    prior_sds
        The prior standard deviation of each block, by name.
    covariance
        The posterior covariance of the parameter vector.
    precisions
        The diagonal of the prior precision. The effects are independent a priori, so for them
        this is the whole prior.
    """

    prior_sds: dict[str, float]
    covariance: Floats
    precisions: Floats

    def test(self, x: Floats, contrasts: Floats) -> tuple[float, float]:
        """Return the Wald statistic for ``contrasts @ x = 0``, and its p-value.

        Shrinkage makes the statistic smaller than a chi-squared one. Its null distribution is taken
        to be a sum of χ²(1) variables, weighted by the effective degrees of freedom.
        """
        estimates = contrasts @ x
        variance = contrasts @ self.covariance @ contrasts.T
        statistic = float(estimates @ inverse(variance) @ estimates)
        weights = _df_under_wider_prior(self.effective_df(contrasts), PRIORS.wald_widening)
        return statistic, _weighted_chi2_tail(statistic, weights)

    def likelihood_ratio_test(self, statistic: float, contrasts: Floats) -> float:
        """Return the p-value of a likelihood-ratio statistic for the contrasts being 0.

        An estimate that is shrunk by a factor f gains 2f - f² of the log-likelihood that an
        unshrunk one would, so these are the weights of the χ²(1) variables.
        """
        shrinkage = _df_under_wider_prior(self.effective_df(contrasts), PRIORS.interval_widening)
        return _weighted_chi2_tail(statistic, shrinkage * (2 - shrinkage))

    def effective_df(self, contrasts: Floats) -> Floats:
        """Return the effective degrees of freedom of each independent direction of the contrasts.

        Each is 1 - posterior variance / prior variance. So it is 1 where the data alone determine
        the estimate, and 0 where the prior does.
        """
        variance = contrasts @ self.covariance @ contrasts.T
        prior_variance = contrasts / np.maximum(self.precisions, _FLAT_PRECISION) @ contrasts.T
        return (1 - np.linalg.eigvals(variance @ inverse(prior_variance)).real).clip(0, 1)


def _df_under_wider_prior(effective_df: Floats, factor: float) -> Floats:
    """Return the effective degrees of freedom if the prior were ``factor`` times as wide."""
    return factor**2 * effective_df / (1 + (factor**2 - 1) * effective_df)


def _weighted_chi2_tail(statistic: float, weights: Floats) -> float:
    """Return P(Σ weight χ²(1) > statistic), by Satterthwaite's approximation.

    It is NaN if the weights are all but 0, since the data then say nothing.
    """
    mean = weights.sum()
    if not mean > 1e-6:
        return np.nan
    half_variance = weights @ weights
    return float(special.chdtrc(mean**2 / half_variance, max(statistic, 0) * mean / half_variance))


def posterior(mode: PosteriorMode, information: Floats, meat: Floats | None) -> Posterior:
    """Return the approximation for tests. ``meat`` is that of the sandwich, if one is wanted."""
    names = [block.name for block in mode.block_priors]
    factors = np.array([PRIORS.chain_narrowing if name in FIXED_SDS else 1.0 for name in names])
    covariance = _covariance(information, mode.scaled_precision(factors), meat)
    prior_sds = dict(zip(names, mode.prior_sds.tolist(), strict=True))
    return Posterior(prior_sds, covariance, np.diag(mode.precision).copy())


def uncertainty(mode: PosteriorMode, information: Floats, meat: Floats | None) -> Uncertainty:
    """Return the approximation for intervals, which allows for error in the learnt priors.

    It is the mean squared error of the estimate under the posterior with wider priors on the
    effects: that posterior's covariance, plus the outer product of the shift in its mode.
    """
    widened = [block.learnt and block.is_effect for block in mode.block_priors]
    precision = mode.scaled_precision(np.where(widened, PRIORS.interval_widening, 1.0))
    shift = inverse(information + precision) @ (mode.precision - precision) @ mode.x
    covariance = _covariance(information, precision, meat) + np.outer(shift, shift)
    scale = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    return Uncertainty((axes * np.sqrt(variances.clip(0))).T * scale, np.empty((0, scale.size)))


def _covariance(information: Floats, precision: Floats, meat: Floats | None) -> Floats:
    """Return the posterior covariance, or its sandwich form if there is a ``meat``."""
    bread = inverse(information + precision)
    return bread if meat is None else bread @ (meat + precision) @ bread
