"""What a fit's printed summary holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError

from lifelines_iph.fitters.results import Results
from lifelines_iph.model.clocks import name_of
from lifelines_iph.model.lives import quietly
from lifelines_iph.results.fit import Study
from lifelines_iph.results.summary.notes import notes
from lifelines_iph.results.summary.page import Page, Pairs


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "-"
    plain = value == 0 or np.isinf(value) or 0.5 * 10.0**-decimals <= abs(value) < 1e6
    return f"{value:.{decimals}f}" if plain else f"{value:.{max(decimals - 1, 0)}e}"


def _text(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    result, least = table.map(_number, decimals=decimals), 0.5 * 10.0**-decimals
    if "p" in table:
        result.loc[table["p"].to_numpy() < least, "p"] = f"<{least:.{decimals + 1}f}"
    return result


class Summary(Results):
    def __repr__(self) -> str:
        fit = self._result
        model = self if fit is None else fit.estimate.model
        clock = name_of(model.clock)
        phases = f"{model.n_phases} phase{'s' * (model.n_phases != 1)}"
        head = f"<{self._class_name}: {phases}, {model.structure}, {clock} clock"
        if fit is None:
            return f"{head}, not fitted>"
        if not isinstance(fit.data, Study):
            return f"{head}; fitted to {fit.weights.size:,} cells, loss {self.loss_:.6g}>"
        events = fit.weights @ fit.data.lifetimes.ended
        return (
            f"{head}; fitted to {fit.weights.sum():,.10g} observations with {events:,.10g} events, "
            f"log-likelihood {self.log_likelihood_:.2f}>"
        )

    def _repr_html_(self) -> str | None:
        """In a notebook a fitted model shows its summary, less what would take another fit."""
        return None if self._result is None else self._page(2, None, {}, quick=True)._repr_html_()

    def print_summary(
        self,
        decimals: int = 2,
        style: str | None = None,
        columns: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> None:
        """Print the covariates' effects, then the clock and the phases, and any notes on the fit.

        Parameters
        ----------
        decimals : int
            The number of decimals shown.
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        columns : list, optional
            The columns of ``summary`` to show for the effects.
        **kwargs
            More lines for the header.
        """
        self._page(decimals, columns, kwargs).show(style)

    @quietly
    def _page(
        self,
        decimals: int,
        columns: Sequence[str] | None,
        extra: dict[str, Any],
        quick: bool = False,
    ) -> Page:
        fit, summary, level = self._fitted, self.summary, self._level
        report, tables, remarks = fit.report, [], list(notes(fit))
        if columns is None:
            columns = [
                "coef",
                "exp(coef)",
                "se(coef)",
                f"coef lower {level}",
                f"coef upper {level}",
                "z",
                "p",
            ]
        effects = summary.loc[report.is_effect, [name for name in summary if name in columns]]
        if report.is_effect.any():
            title = "Effects on the intensity"
            if fit.estimate.model.n_phases > 1 or fit.estimate.model.widths[1]:
                title += " (exp(coef) is not a hazard ratio)"
            tables.append((title, _text(effects, decimals)))
            if self._why_no_time_ratios is None:
                ratios = self.time_ratios_.set_axis(
                    ["time ratio", f"lower {level}", f"upper {level}"], axis=1
                )
                tables.append(("Time ratios (above 1 is a longer life)", _text(ratios, decimals)))
            interior = report.is_effect & ~report.flags(fit.estimate.boundary)
            unknown = summary.index[interior & summary["se(coef)"].isna()]
            if len(unknown):
                listed = ", ".join(f"{block} {name}" for block, name in unknown)
                remarks.append(f"The data do not identify {listed}: there is no standard error.")
        where = ", at the mean covariates" * int(report.is_effect.any())
        if fit.estimate.model.clock_start:
            tables.append(("Clock" + where * bool(fit.estimate.model.widths[1]), self._clock()))
        tables.append(("Phases" + where, self._phases()))
        headers = [*self._headers(decimals), *extra.items()]
        return Page(repr(self), headers, tables, self._footers(decimals, quick), remarks)

    def _clock(self) -> pd.DataFrame:
        model, estimate = self._fitted.estimate.model, self._fitted.estimate
        ends = np.exp(self._limits(lambda x: x[model.log_clock], self.alpha, prediction=False))
        ends[1:, estimate.boundary[model.log_clock]] = np.nan
        names = ["estimate", f"lower {self._level}", f"upper {self._level}"]
        table = pd.DataFrame(ends.T, pd.Index(list(model.clock_start), name="parameter"), names)
        return table.map(_significant)

    def _phases(self) -> pd.DataFrame:
        fit = self._fitted
        subject = fit.lives(fit.mean_subject())
        chain, n = subject.law.chain, subject.law.n_phases
        rates, exits = chain.rates[0] * np.exp(subject.log_speed), chain.targets == n
        columns = {
            "start": chain.initial,
            "exit rate": np.bincount(chain.sources, rates * exits, n),
            "move rate": np.bincount(chain.sources, rates * ~exits, n),
            "share ending here": (chain.initial @ subject.law.sojourns[0])
            * np.bincount(chain.sources, chain.rates[0] * exits, n),
        }
        if isinstance(fit.data, Study):
            columns["events"] = fit.estimate.events.round(1)
        return pd.DataFrame(columns, pd.RangeIndex(1, n + 1, name="phase")).map(_significant)

    def _headers(self, decimals: int) -> Pairs:
        fit, data, penalties = self._fitted, self._fitted.data, self._fitted.penalties
        roles = ((role, name) for role, name in vars(data.columns).items() if role.endswith("_col"))
        pairs: Pairs = [
            (role.replace("_", " "), repr(name)) for role, name in roles if name is not None
        ]
        if np.any(penalties.penalizer):
            pairs += [("penalizer", penalties.penalizer), ("l1 ratio", penalties.l1_ratio)]
        if not fit.estimate.model.proportional:
            pairs.append(("phase penalizer", penalties.phase_penalizer))
        if fit.robust:
            pairs.append(("robust variance", True))
        if isinstance(data, Study):
            pairs.append(("number of observations", f"{fit.weights.sum():.10g}"))
            pairs.append(
                ("number of events observed", f"{fit.weights @ data.lifetimes.ended:.10g}")
            )
        else:
            name = data.loss if isinstance(data.loss, str) else "user's own"
            pairs += [("number of cells", fit.weights.size), ("rate at", data.rate_at)]
            pairs.append((f"loss ({name})", _number(self.loss_, decimals)))
        pairs.append(("log-likelihood", _number(self.log_likelihood_, decimals)))
        return [*pairs, ("time fit was run", fit.time_of_fit)]

    def _footers(self, decimals: int, quick: bool) -> Pairs:
        fit = self._fitted
        pairs: Pairs = [("parameters", self.n_parameters_)]
        pairs += [("AIC", _number(self.AIC_, decimals)), ("BIC", _number(self.BIC_, decimals))]
        # A table's null model would be a second long search, for a test that is never in doubt.
        if isinstance(fit.data, Study) and fit.report.is_effect.any() and not quick:
            pairs.insert(0, ("Concordance", _number(self.concordance_index_, decimals)))
            try:
                test = self.log_likelihood_ratio_test()
            except ConvergenceError:
                return pairs
            statistic = f"{_number(test.test_statistic, decimals)} on {test.degrees_freedom} df"
            pairs.append(("log-likelihood ratio test", statistic))
            pairs.append(("-log2(p) of ll-ratio test", _number(-np.log2(test.p_value), decimals)))
        return pairs


def _significant(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.4g}"
