"""The uncertainty of a spline fit, by the Laplace (normal) approximation at the mode.

The plain approximation takes the learnt priors as known. Its intervals are too narrow where a prior
is learnt from few covariates, and miss a covariate that is far stronger than the others. So for
intervals each covariate has a prior scale of its own, which is integrated out under its block's
hyperprior. That makes its prior Student's t in place of the normal.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import orth

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.estimation.bayes.posterior_mode import PosteriorMode, inverse
from lifelines_iph.estimation.bayes.priors import PRIORS
from lifelines_iph.estimation.uncertainty import Uncertainty

#: The grid on which a covariate's prior variance is integrated, as multiples of its block's.
_VARIANCE_RATIOS = np.exp(np.arange(-5, 16, 0.25))


class Posterior(NamedTuple):
    """What a spline fit keeps of its priors.

    Attributes
    ----------
    prior_sds
        The prior standard deviation of each block, by name.
    covariance, precisions
        Only in fits saved in format 2, for the tests of ``results/released_tests.py``.
    """

    prior_sds: dict[str, float]
    covariance: Floats | None = None
    precisions: Floats | None = None


def uncertainty(
    mode: PosteriorMode, information: Floats, meat: Floats | None, groups: list[Integers]
) -> Uncertainty:
    """The posterior mean squared error of the mode, under Student's t priors on the effects.

    One step of expectation propagation replaces the t prior of each of ``groups`` by the normal one
    that gives the same posterior variance. ``meat`` is that of a sandwich, if one is wanted.
    """
    precision = mode.precision
    covariance = inverse(information + precision)
    pull = np.zeros(mode.x.size)
    for block, sd in zip(mode.block_priors, mode.prior_sds, strict=True):
        if not (block.learnt and block.is_effect):
            continue
        df = min(block.hyperprior_df, PRIORS.local_scale_df)
        is_used = np.abs(block.root.T, order="C") > 1e-9
        for entries in groups:
            root = block.root[is_used[entries].any(axis=0)]
            if not root.size:
                continue
            support = np.flatnonzero(root.any(axis=0))
            square = np.ix_(support, support)
            # Under the normal prior, these combinations are independent standard normals.
            rows = _orthonormal_columns(root[:, entries]).T @ root[:, support] / sd
            variances, axes = np.linalg.eigh(rows @ covariance[square] @ rows.T)
            rows = axes.T @ rows
            change, force = _student_site(rows @ mode.x[support], variances, df)
            precision[square] += rows.T * change @ rows
            pull[support] += force @ rows
    covariance = inverse(information + precision)
    shift = covariance @ pull
    if meat is not None:  # as a square, which rounding cannot make negative
        half = _root(meat + precision) @ covariance
        covariance = half.T @ half
    return Uncertainty(_root(covariance + np.outer(shift, shift)), np.empty((0, shift.size)))


def _root(matrix: Floats) -> Floats:
    """R with RᵀR equal to a positive semi-definite matrix, whose diagonal may vary widely."""
    with suppress(np.linalg.LinAlgError):  # the quicker way needs a matrix of full rank
        return np.asarray(np.linalg.cholesky(matrix).T, float)
    scale = np.sqrt(np.diag(matrix).clip(1e-300))
    variances, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    return (axes * np.sqrt(variances.clip(0))).T * scale


def _orthonormal_columns(matrix: Floats) -> Floats:
    """A basis of the columns' span. Wide data have a thousand of these, each of one number."""
    return np.ones((1, 1)) if len(matrix) == 1 else orth(matrix, 1e-9)


def _student_site(means: Floats, variances: Floats, df: float) -> tuple[Floats, Floats]:
    """How a multivariate t prior differs from the standard normal one, for some coefficients.

    They have independent normal posteriors with ``means`` and ``variances`` under the normal prior.
    Returns the change in each one's prior precision, and the gradient of the log posterior at its
    old mean, that match the posterior moments under the t prior.
    """
    variances = variances.clip(1e-300, 1)
    ratios = _VARIANCE_RATIOS[:, None]
    # Given a ratio, the posterior is normal with this precision. Both are by ratio (down).
    precisions = 1 / variances - 1 + 1 / ratios
    centres = means / variances / precisions
    log_evidence = (means * centres * (1 - 1 / ratios) - np.log(ratios * precisions)).sum(
        axis=1
    ) / 2
    log_hyperprior = -df / 2 * (np.log(_VARIANCE_RATIOS) + 1 / _VARIANCE_RATIOS)
    weights = special.softmax(log_evidence + log_hyperprior)
    new_means = weights @ centres
    new_variances = weights @ (1 / precisions + (centres - new_means) ** 2)
    change = np.maximum(1 / new_variances - 1 / variances, -1)  # a precision cannot be negative
    return change, (new_means - means) * (1 / variances + change)
