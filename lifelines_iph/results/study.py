"""What a fit keeps of individual lifetimes."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.engine.concordance import concordance
from lifelines_iph.estimation.estimate import Estimate, EstimationTask
from lifelines_iph.estimation.lifetimes import fit_lifetimes
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.inputs.outcomes import OutcomeColumns
from lifelines_iph.model.conditional import ConditionalDistributions

SPAN = np.array([0, 0.01, 0.25, 0.75, 0.99, 1])


@dataclass(frozen=True, eq=False)
class Study:
    """The lifetimes that were fitted, one for each subject."""

    columns: OutcomeColumns
    lifetimes: Lifetimes
    index: pd.Index
    #: Higher for those predicted to live longer. The covariates themselves are not kept.
    #: None where covariates change, since no one prediction then stands for a subject.
    ranking: Floats | None
    #: For a spline fit, each numeric covariate's quantiles at ``SPAN``.
    spans: dict[Hashable, list[float]] | None = None

    @property
    def weights(self) -> Floats:
        return self.lifetimes.weights

    @property
    def durations(self) -> Floats:
        return self.lifetimes.upper if self.columns.censoring == "left" else self.lifetimes.lower

    def timeline(self) -> Floats:
        if self.columns.censoring != "interval":
            return np.unique(self.durations)
        bounds = np.append(self.lifetimes.lower, self.lifetimes.upper)
        return np.unique(bounds[np.isfinite(bounds)])

    def estimate_without_covariates(self, task: EstimationTask) -> Estimate:
        counted = self.lifetimes.take(self.weights > 0)
        return fit_lifetimes(task, counted, Covariates(*np.empty((4, counted.weights.size, 0))))


@ignore_fp_errors
def ranking(distributions: ConditionalDistributions, horizon: float) -> Floats:
    """The log median lifetime, or what orders subjects as it does, also where it is infinite."""
    if distributions.groups is None and not any(
        np.ndim(value) for value in distributions.parameters.values()
    ):
        return -distributions.log_speed
    medians = distributions.quantile(np.log([2.0]))
    if np.isfinite(medians).all():
        return np.log(medians)
    longest = np.max(medians, where=np.isfinite(medians), initial=0.0)
    beyond = (longest + 1) * (1 + np.exp(distributions.log_survival(horizon)))
    return np.log(np.where(np.isfinite(medians), medians, beyond))


@ignore_fp_errors
def concordance_of(lifetimes: Lifetimes, order: Floats) -> float:
    """Subjects whose :func:`ranking` differs by rounding alone are tied, as equal rows must be."""
    distinct, places = np.unique(order, return_inverse=True)
    tiers = np.cumsum(np.diff(distinct, prepend=distinct[0]) > 1e-11, dtype=float)
    return concordance(lifetimes.lower, lifetimes.upper, lifetimes.weights, tiers[places])
