"""What a fit's printed summary holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError

from lifelines_iph.model.clocks import name_of
from lifelines_iph.model.lives import quietly
from lifelines_iph.results import parameters, scoring
from lifelines_iph.results.fit import Fit, level
from lifelines_iph.results.parameters import why_no_time_ratios
from lifelines_iph.results.study import Study
from lifelines_iph.results.summary.notes import notes
from lifelines_iph.results.summary.page import Page, Pairs


def headline(name: str, model: Any, fit: Fit | None) -> str:
    """One line on a fit, or on the clock, phases and structure that one would have."""
    clock = name_of(model.clock)
    phases = f"{model.n_phases} phase{'s' * (model.n_phases != 1)}"
    head = f"<{name}: {phases}, {model.structure}, {clock} clock"
    if fit is None:
        return f"{head}, not fitted>"
    if not isinstance(fit.data, Study):
        return f"{head}; fitted to {fit.weights.size:,} cells, loss {fit.estimate.loss:.6g}>"
    events = fit.weights @ fit.data.lifetimes.ended
    return (
        f"{head}; fitted to {fit.weights.sum():,.10g} observations with {events:,.10g} events, "
        f"log-likelihood {fit.estimate.log_likelihood:.2f}>"
    )


@quietly
def page(
    name: str,
    fit: Fit,
    alpha: float,
    decimals: int = 2,
    columns: Sequence[str] | None = None,
    extra: Mapping[str, Any] | None = None,
    quick: bool = False,
) -> Page:
    """A ``quick`` page leaves out what would take another fit."""
    summary, share = parameters.summary(fit, alpha), level(alpha)
    report, tables, remarks = fit.report, [], list(notes(fit))
    if columns is None:
        bounds = (f"coef {end} {share}" for end in ("lower", "upper"))
        columns = ["coef", "exp(coef)", "se(coef)", *bounds, "z", "p"]
    effects = summary.loc[report.is_effect, [name for name in summary if name in columns]]
    if report.is_effect.any():
        title = "Effects on the intensity"
        if fit.model.n_phases > 1 or fit.model.widths.shape:
            title += " (exp(coef) is not a hazard ratio)"
        tables.append((title, _text(effects, decimals)))
        if why_no_time_ratios(fit) is None:
            ratios = parameters.time_ratios(fit, alpha).set_axis(
                ["time ratio", f"lower {share}", f"upper {share}"], axis=1
            )
            tables.append(("Time ratios (above 1 is a longer life)", _text(ratios, decimals)))
        interior = report.is_effect & ~report.flags(fit.estimate.boundary)
        unknown = summary.index[interior & summary["se(coef)"].isna()]
        if len(unknown):
            listed = ", ".join(f"{block} {name}" for block, name in unknown)
            remarks.append(f"The data do not identify {listed}: there is no standard error.")
    where = ", at the mean covariates" * int(report.is_effect.any())
    if fit.model.clock_start:
        tables.append(("Clock" + where * bool(fit.model.widths.shape), _clock(fit, alpha)))
    tables.append(("Phases" + where, _phases(fit)))
    headers = [*_headers(fit, decimals), *(extra or {}).items()]
    return Page(
        headline(name, fit.model, fit), headers, tables, _footers(fit, decimals, quick), remarks
    )


def _clock(fit: Fit, alpha: float) -> pd.DataFrame:
    model, estimate = fit.model, fit.estimate
    ends = np.exp(fit.limits(lambda x: x[model.log_clock], alpha, prediction=False))
    ends[1:, estimate.boundary[model.log_clock]] = np.nan
    names = ["estimate", f"lower {level(alpha)}", f"upper {level(alpha)}"]
    table = pd.DataFrame(ends.T, pd.Index(list(model.clock_start), name="parameter"), names)
    return table.map(_significant)


def _phases(fit: Fit) -> pd.DataFrame:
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


def _headers(fit: Fit, decimals: int) -> Pairs:
    data, penalties = fit.data, fit.penalties
    roles = ((role, name) for role, name in vars(data.columns).items() if role.endswith("_col"))
    pairs: Pairs = [
        (role.replace("_", " "), repr(name)) for role, name in roles if name is not None
    ]
    if np.any(penalties.penalizer):
        pairs += [("penalizer", penalties.penalizer), ("l1 ratio", penalties.l1_ratio)]
    if not fit.model.proportional:
        pairs.append(("phase penalizer", penalties.phase_penalizer))
    if fit.settings.robust:
        pairs.append(("robust variance", True))
    if isinstance(data, Study):
        pairs.append(("number of observations", f"{fit.weights.sum():.10g}"))
        pairs.append(("number of events observed", f"{fit.weights @ data.lifetimes.ended:.10g}"))
    else:
        name = data.loss if isinstance(data.loss, str) else "user's own"
        pairs += [("number of cells", fit.weights.size), ("rate at", data.rate_at)]
        pairs.append((f"loss ({name})", _number(fit.estimate.loss, decimals)))
    pairs.append(("log-likelihood", _number(fit.estimate.log_likelihood, decimals)))
    return [*pairs, ("time fit was run", fit.time_of_fit)]


def _footers(fit: Fit, decimals: int, quick: bool) -> Pairs:
    pairs: Pairs = [("parameters", fit.estimate.n_parameters)]
    pairs += [
        ("AIC", _number(scoring.aic(fit), decimals)),
        ("BIC", _number(scoring.bic(fit), decimals)),
    ]
    # A table's null model would be a second long search, for a test that is never in doubt.
    if isinstance(fit.data, Study) and fit.report.is_effect.any() and not quick:
        pairs.insert(0, ("Concordance", _number(scoring.concordance(fit), decimals)))
        try:
            test = scoring.likelihood_ratio_test(fit)
        except ConvergenceError:
            return pairs
        statistic = f"{_number(test.test_statistic, decimals)} on {test.degrees_freedom} df"
        pairs.append(("log-likelihood ratio test", statistic))
        pairs.append(("-log2(p) of ll-ratio test", _number(-np.log2(test.p_value), decimals)))
    return pairs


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


def _significant(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.4g}"
