"""What a fitted regression reports: its parameters, their errors and its figures of merit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from lifelines.statistics import StatisticalResult
from scipy import special

from lifelines_iph._errors import NotFittedError
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.estimate import Estimate, fit_without_covariates
from lifelines_iph.estimation.inference.uncertainty import Rival, limits
from lifelines_iph.estimation.objectives.losses import as_loss
from lifelines_iph.estimation.objectives.table_loss import midpoints
from lifelines_iph.estimation.search.strategy import NoOptimumError
from lifelines_iph.fitters.base import FitterBase
from lifelines_iph.fitters.fitting import search_settings
from lifelines_iph.model.clocks import Identity, Weibull
from lifelines_iph.model.lives import Lives, quietly
from lifelines_iph.results.fit import Study, concordance_of


def normal_quantile(alpha: float) -> float:
    return float(-special.ndtri(alpha / 2))


def _covariate_index(names: Iterable[Hashable]) -> pd.Index:
    return pd.Index(list(names), dtype=object, name="covariate", tupleize_cols=False)


class Results(FitterBase):
    @property
    def _labels(self) -> pd.MultiIndex:
        fit = self._fitted
        if "labels" not in fit.memo:
            # Levels in their own order keep the index sorted, so that lookups by block are quiet.
            parts = [
                pd.factorize(np.array(p, object)) for p in zip(*fit.report.labels, strict=True)
            ]
            codes, levels = zip(*parts, strict=True)
            fit.memo["labels"] = pd.MultiIndex(levels, codes, names=["param", "covariate"])
        return fit.memo["labels"].copy()

    @property
    @quietly
    def params_(self) -> pd.Series:
        """The parameters by (block, covariate), in the data's units and at covariates zero."""
        fit = self._fitted
        return pd.Series(fit.report.values(fit.estimate.x), self._labels)

    @property
    @quietly
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance of ``params_``; NaN for any on a boundary or not identified."""
        fit = self._fitted
        if "covariance" not in fit.memo:
            estimate = fit.estimate
            changes, known = estimate.uncertainty.sensitivities(fit.report.values, estimate.x)
            changes[:, ~known | fit.report.flags(estimate.boundary)] = np.nan
            fit.memo["covariance"] = changes.T @ changes
        return pd.DataFrame(fit.memo["covariance"], self._labels, self._labels, copy=True)

    @property
    def standard_errors_(self) -> pd.Series:
        """The standard errors of ``params_``."""
        return pd.Series(np.sqrt(np.diag(self.variance_matrix_)), self._labels, name="se")

    @property
    @quietly
    def confidence_intervals_(self) -> pd.DataFrame:
        """Wald intervals. Those of β, γ and the clock also span any optimum nearly as good."""
        report, errors = self._fitted.report, self.standard_errors_.to_numpy()
        wald = self.params_.to_numpy() + normal_quantile(self.alpha) * errors * [[-1], [1]]
        # A phase of one optimum is not the same phase in another.
        comparable = report.is_regression & np.isfinite(errors)
        ends = np.where(
            comparable, self._limits(report.values, self.alpha, prediction=False)[1:], wald
        )
        names = [f"{self._level} {end}-bound" for end in ("lower", "upper")]
        return pd.DataFrame(ends.T, self._labels, names)

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    @quietly
    def summary(self) -> pd.DataFrame:
        """lifelines' table of ``params_``. Rates and probabilities have no z or p-value."""
        coef, error, level = self.params_.to_numpy(), self.standard_errors_.to_numpy(), self._level
        lower, upper = self.confidence_intervals_.to_numpy().T
        z = np.where(self._fitted.report.is_baseline, np.nan, coef / error)
        columns = {
            "coef": coef,
            "exp(coef)": np.exp(coef),
            "se(coef)": error,
            f"coef lower {level}": lower,
            f"coef upper {level}": upper,
            f"exp(coef) lower {level}": np.exp(lower),
            f"exp(coef) upper {level}": np.exp(upper),
            "cmp to": 0.0,
            "z": z,
            "p": 2 * special.ndtr(-np.abs(z)),
            "-log2(p)": -special.log_ndtr(-np.abs(z)) / np.log(2) - 1,
        }
        return pd.DataFrame(columns, self._labels)

    @property
    def boundary_(self) -> list[tuple[str, Hashable]]:
        """The labels in ``params_`` that ended on a boundary: at 0, or at infinity."""
        report = self._fitted.report
        return [
            report.labels[i] for i in np.flatnonzero(report.flags(self._fitted.estimate.boundary))
        ]

    @property
    def reference_point_(self) -> pd.Series:
        """The mean of each design column, where the matrices are reported."""
        fit = self._fitted
        names = (name for design in fit.designs for name in design.names)
        means = dict(zip(names, np.concatenate(fit.units.means), strict=True))
        return pd.Series(list(means.values()), _covariate_index(means), float)

    @property
    def initial_distribution_(self) -> Floats:
        """π, the chance to start in each phase."""
        return self._matrices(self._fitted.lives(self._fitted.mean_subject()))[0]

    @property
    def sub_intensity_matrix_(self) -> Floats:
        """m·T at ``reference_point_``."""
        return self._matrices(self._fitted.lives(self._fitted.mean_subject()))[1]

    @property
    def exit_rates_(self) -> Floats:
        """m·t at ``reference_point_``."""
        return self._matrices(self._fitted.lives(self._fitted.mean_subject()))[2]

    @staticmethod
    def _matrices(subject: Lives) -> tuple[Floats, Floats, Floats]:
        chain, n = subject.law.chain, subject.law.n_phases
        if abs(subject.log_speed[0]) > 600:
            raise ValueError(
                f"In this time unit the rates are about e^{subject.log_speed[0]:.0f}, which floats "
                "cannot hold. Predictions are not affected. For the matrices, refit in a unit in "
                "which the durations are near 1."
            )
        flows = np.zeros((n, n + 1))
        flows[chain.sources, chain.targets] = chain.rates[0] * np.exp(subject.log_speed[0])
        return chain.initial.copy(), flows[:, :n] - np.diag(flows.sum(axis=1)), flows[:, n]

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood reached, without any penalty."""
        return self._fitted.estimate.log_likelihood

    @property
    def loss_(self) -> float:
        """After ``fit_life_table``: the sum of squares, the deviance or the user's loss."""
        _ = self._table  # refuses any other fit
        return self._fitted.estimate.loss

    @property
    def n_parameters_(self) -> int:
        """The number of identifiable parameters, those on a boundary included."""
        return self._fitted.estimate.n_parameters

    @property
    def AIC_(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_parameters_ - 2 * self.log_likelihood_

    @property
    def BIC_(self) -> float:
        """Schwarz's criterion, with the total weight as n."""
        size = self._fitted.weights.sum()
        return float(np.log(size) * self.n_parameters_ - 2 * self.log_likelihood_)

    @property
    def search_(self) -> pd.DataFrame:
        """One row for each start: the penalised objective, its iterations and convergence."""
        columns = zip(
            ("objective", "iterations", "converged"), self._fitted.estimate.starts, strict=True
        )
        return pd.DataFrame(dict(columns), copy=True).rename_axis("start")

    @property
    def em_trace_(self) -> Floats:
        """The log-likelihood after each EM iteration of the winning start."""
        return self._fitted.estimate.em_trace.copy()

    @property
    def concordance_index_(self) -> float:
        """Harrell's concordance of the predicted medians, with weights counting subjects."""
        fit, lifetimes = self._fitted, self._study.lifetimes
        if "concordance" not in fit.memo:
            fit.memo["concordance"] = concordance_of(lifetimes, self._study.ranking)
        return fit.memo["concordance"]

    @property
    def _why_no_time_ratios(self) -> str | None:
        model = self._fitted.estimate.model
        if type(model.clock) not in (Weibull, Identity):
            return "only the Weibull and identity clocks make it an accelerated failure time model"
        if model.link != "exp":
            return "they need the exp link"
        if model.widths[1]:
            return "with ancillary, covariates change the shape of the law as well as its scale"
        if not model.proportional:
            return "with exit_formula or transition_formula, each phase has its own time scale"
        return None

    @property
    @quietly
    def time_ratios_(self) -> pd.DataFrame:
        """exp(-β / θ): the factor by which one unit of a covariate stretches every quantile."""
        fit, model = self._fitted, self._fitted.estimate.model
        if self._why_no_time_ratios:
            raise NotFittedError(
                f"This model has no time ratios: {self._why_no_time_ratios}. "
                "Use hazard_ratio or standardized_survival."
            )

        def log_ratios(x: Floats) -> Floats:
            return -x[model.beta] / fit.units.spreads[0] / np.exp(x[model.log_clock].sum())

        ends = self._limits(log_ratios, self.alpha, prediction=False)
        index = _covariate_index(fit.designs[0].names)
        return pd.DataFrame(np.exp(ends).T, index, ["estimate", "lower", "upper"])

    def _limits(
        self, function: Callable[[Floats], Floats], alpha: float, prediction: bool = True
    ) -> Floats:
        """A function of the parameter vector, stacked with its lower and upper limits."""
        estimate, quantile = self._fitted.estimate, normal_quantile(alpha)
        if prediction and estimate.model.n_phases > 1 and isinstance(self._fitted.data, Study):
            # A curve's error is itself uncertain where each rate rests on few events.
            events = max(
                estimate.events.sum(),
                np.count_nonzero(self._fitted.weights * self._study.lifetimes.ended),
            )
            freedom = max(events / estimate.n_parameters, 3.0)
            quantile = -special.stdtrit(freedom, alpha / 2)
        best = Rival(estimate.x, 0.0, estimate.uncertainty)
        return limits(function, best, estimate.rivals, quantile)

    @property
    def _null(self) -> Estimate:
        fit = self._fitted
        if not fit.report.is_effect.any():
            return fit.estimate
        if "null" not in fit.memo:
            settings, data = search_settings(self, fit.fit_options), fit.data
            observed: Any = (
                data.lifetimes
                if isinstance(data, Study)
                else (data.cells, as_loss(data.loss), midpoints(data.cells, data.rate_at))
            )
            try:
                fit.memo["null"] = fit_without_covariates(fit.estimate.model, settings, observed)
            except NoOptimumError:
                raise ConvergenceError(
                    "Without covariates the likelihood has no maximum."
                ) from None
        return fit.memo["null"]

    @property
    def _ll_null(self) -> float:
        return self._null.log_likelihood

    def log_likelihood_ratio_test(self) -> StatisticalResult:
        """Test all the covariates together, against the same phases and clock without them."""
        statistic = 2 * (self.log_likelihood_ - self._ll_null)
        freedom = self.n_parameters_ - self._null.n_parameters
        return StatisticalResult(
            special.chdtrc(freedom, max(statistic, 0.0)) if freedom else np.nan,
            statistic,
            test_name="log-likelihood ratio test",
            degrees_freedom=freedom,
            null_distribution="chi squared",
        )
