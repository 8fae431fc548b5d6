"""The mixture cure model, S = c + (1 - c) S_uncured, for subjects who each have their own c.

In phase-type terms, the cured start in an extra phase that has no exit. Surviving to a time t
multiplies the odds of cure by 1 / S_uncured(t), so the remaining lifetime is again such a mixture.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import expit, log_expit

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.covariate_paths import PathDistributions


@dataclass(frozen=True, kw_only=True)
class CureMixture(ConditionalDistributions):
    """Distributions with a cured fraction. The inherited attributes describe the uncured.

    Attributes
    ----------
    logits : array of shape (subjects,)
        The log odds of cure at time 0.
    """

    logits: Floats

    @classmethod
    def of(cls, uncured: ConditionalDistributions, logits: Floats) -> CureMixture:
        return cls(**vars(uncured), logits=logits)

    @property
    def uncured(self) -> ConditionalDistributions:
        names = (field.name for field in fields(ConditionalDistributions))
        return ConditionalDistributions(**{name: getattr(self, name) for name in names})

    @property
    def cure_logits(self) -> Floats:
        return _logits_after(self.uncured.after(0.0), self.logits, self.origin)

    def __getitem__(self, subjects: slice | Integers | Flags) -> CureMixture:
        return self.of(self.uncured[subjects], self.logits[subjects])

    @ignore_fp_errors
    def log_survival(self, times: Numeric, relative: bool = True) -> Floats:
        return _log_survival(self.cure_logits, self.uncured.log_survival(times, relative))

    @ignore_fp_errors
    def log_hazard(self, times: Numeric) -> Floats:
        return _log_hazard(self.uncured, self.cure_logits, times)

    @ignore_fp_errors
    def hazard_increments(self, times: Floats) -> Floats:
        """They are differences of log(S / c), which keeps its digits on the plateau."""
        log_survival = self.uncured.log_survival_on_grid(times)
        return np.maximum(np.diff(log_expit(self.cure_logits - log_survival), axis=0), 0)

    @ignore_fp_errors
    def quantile(self, cumulative_hazard: Numeric) -> Floats:
        uncured_events = -np.expm1(-cumulative_hazard) / expit(-self.cure_logits)
        never = uncured_events >= 1
        times = self.uncured.quantile(-np.log1p(-np.where(never, 0.5, uncured_events)))
        return np.where(never, np.inf, times)

    @ignore_fp_errors
    def moment(self, order: float = 1, limit: Numeric = np.inf) -> Floats:
        if np.all(limit == np.inf):
            return np.full(len(self), np.inf)
        logits = self.cure_logits
        return expit(logits) * limit**order + expit(-logits) * self.uncured.moment(order, limit)


@dataclass(frozen=True, kw_only=True)
class CuredPaths(PathDistributions):
    """The same mixture under time-varying covariates, with one of ``logits`` for each subject."""

    logits: Floats

    @property
    def uncured(self) -> PathDistributions:
        return PathDistributions(self.spells, self.subjects, self.stops, self.origin)

    @property
    def cure_logits(self) -> Floats:
        return _logits_after(replace(self.uncured, origin=0.0), self.logits, self.origin)

    def __getitem__(self, chosen: Flags) -> CuredPaths:
        return CuredPaths(**vars(self.uncured[chosen]), logits=self.logits[chosen])

    @ignore_fp_errors
    def log_survival(self, times: Numeric, relative: bool = True) -> Floats:
        return _log_survival(self.cure_logits, self.uncured.log_survival(times, relative))

    @ignore_fp_errors
    def log_hazard(self, times: Numeric) -> Floats:
        return _log_hazard(self.uncured, self.cure_logits, times)


Uncured = ConditionalDistributions | PathDistributions


def _logits_after(uncured: Uncured, logits: Floats, origin: Numeric) -> Floats:
    """The log odds of cure among those who survive to ``origin``, by Bayes' rule."""
    if origin is None or not np.any(origin):
        return logits
    return logits - uncured.log_survival(origin, relative=False)


def _log_survival(logits: Floats, log_uncured_survival: Floats) -> Floats:
    """log S, from 1 - S where that is small, and from S itself elsewhere."""
    events = expit(-logits) * -np.expm1(log_uncured_survival)
    direct = np.logaddexp(log_expit(logits), log_expit(-logits) + log_uncured_survival)
    return np.where(events < 0.5, np.log1p(-events), direct)


def _log_hazard(uncured: Uncured, logits: Floats, times: Numeric) -> Floats:
    """The hazard of the uncured, times the proportion of the survivors who are uncured."""
    log_proportion = log_expit(uncured.log_survival(times, relative=False) - logits)
    return np.where(log_proportion == -np.inf, -np.inf, uncured.log_hazard(times) + log_proportion)
