"""What a fit's printed summary holds."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph.inputs.columns import listing
from lifelines_iph.inputs.smoothing import SplineSettings
from lifelines_iph.model.clocks import name_of
from lifelines_iph.results import coefficients as parameters
from lifelines_iph.results import scoring
from lifelines_iph.results.coefficients import why_no_time_ratios
from lifelines_iph.results.fit import Fit, level
from lifelines_iph.results.intervals import ENDS
from lifelines_iph.results.study import Study
from lifelines_iph.results.summary.effects import effects, event_quartiles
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
    events = fit.weights @ fit.data.lifetimes.has_event
    return (
        f"{head}; fitted to {fit.weights.sum():,.10g} observations with {events:,.10g} events, "
        f"log-likelihood {fit.estimate.log_likelihood:.2f}>"
    )


@ignore_fp_errors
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
    tables, remarks = [], list(notes(fit))
    if fit.estimate.posterior is not None and fit.report.is_effect.any():
        tables.append(("Hazard ratios of a typical subject", _ratios(fit, alpha, decimals)))
    if fit.report.is_effect.any():
        tables += _coefficients(fit, alpha, decimals, columns)
    where = ", at the mean covariates" * int(fit.report.is_effect.any())
    if fit.estimate.posterior is not None:
        prior_sds = pd.DataFrame(fit.posterior.prior_sds, [""])
        tables.append(("Standard deviations of the priors", prior_sds.map(_significant)))
    elif fit.model.clock_start:
        tables.append(("Clock" + where * bool(fit.model.widths.shape), _clock(fit, alpha)))
    tables.append(("Phases" + where, _phases(fit)))
    headers = [*_headers(fit, decimals), *(extra or {}).items()]
    return Page(
        headline(name, fit.model, fit), headers, tables, _footers(fit, decimals, quick), remarks
    )


def _ratios(fit: Fit, alpha: float, decimals: int) -> pd.DataFrame:
    found = effects(fit, alpha)
    text = _text(found[[*ENDS, "p"]], decimals)
    cells = (text["estimate"] + " (" + text["lower"] + ", " + text["upper"] + ")").to_numpy()
    times = [f"at {time:.4g} ({level(alpha)} CI)" for time in event_quartiles(fit)]
    index = pd.MultiIndex.from_arrays([found.index[::3], found["contrast"][::3]])
    table = pd.DataFrame(cells.reshape(-1, 3), index, times)
    table["joint p"] = np.where(found.index[::3].duplicated(), "", text["p"][::3])
    return table


def _coefficients(
    fit: Fit, alpha: float, decimals: int, columns: Sequence[str] | None
) -> Iterator[tuple[str, pd.DataFrame]]:
    summary, share = parameters.summary(fit, alpha), level(alpha)
    if columns is None:
        bounds = (f"coef {end} {share}" for end in ("lower", "upper"))
        columns = ["coef", "exp(coef)", "se(coef)", *bounds, "z", "p"]
    shown = summary.loc[parameters.is_readable(fit), [name for name in summary if name in columns]]
    title = "Effects on the intensity"
    if fit.model.n_phases > 1 or fit.model.widths.shape:
        title += " (exp(coef) is not a hazard ratio)"
    yield title, _text(shown, decimals)
    if why_no_time_ratios(fit) is None:
        names = ["time ratio", f"lower {share}", f"upper {share}"]
        ratios = parameters.time_ratios(fit, alpha).set_axis(names, axis=1)
        yield "Time ratios (above 1 is a longer life)", _text(ratios, decimals)


def _clock(fit: Fit, alpha: float) -> pd.DataFrame:
    model, estimate = fit.model, fit.estimate
    ends = np.exp(fit.limits(lambda x: x[model.log_clock], alpha, prediction=False))
    ends[1:, estimate.boundary[model.log_clock]] = np.nan
    names = ["estimate", f"lower {level(alpha)}", f"upper {level(alpha)}"]
    table = pd.DataFrame(ends.T, pd.Index(list(model.clock_start), name="parameter"), names)
    return table.map(_significant)


def _phases(fit: Fit) -> pd.DataFrame:
    subject = fit.distributions(fit.mean_subject())
    chain, n = subject.phase_type.chain, subject.phase_type.n_phases
    rates, exits = chain.rates[0], chain.targets == n
    leaving = [np.bincount(chain.sources, rates * jumps, n) for jumps in (exits, ~exits)]
    exit_rates, move_rates = ([_rate(r, subject.log_speed[0]) for r in own] for own in leaving)
    columns: dict[str, Iterable[str]] = {
        "start": map(_significant, chain.initial),
        "exit rate": exit_rates,
        "move rate": move_rates,
        "share ending here": map(
            _significant, chain.initial @ subject.phase_type.sojourns[0] * leaving[0]
        ),
    }
    if isinstance(fit.data, Study):
        columns["events"] = map(_significant, fit.estimate.events.round(1))
    texts = {name: list(column) for name, column in columns.items()}
    return pd.DataFrame(texts, pd.RangeIndex(1, n + 1, name="phase"))


def _rate(rate: float, log_speed: float) -> str:
    """From its log, since a float could round it to 0, which means a phase that is never left."""
    power = (np.log(rate) + log_speed) / np.log(10)
    if not 300 < abs(power) < np.inf:
        return _significant(10**power)
    return f"{10 ** (power % 1):.4g}e{np.floor(power):+.0f}"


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
    if isinstance(fit.settings, SplineSettings):
        chosen = {"curved": fit.settings.curved, "unshrunk": fit.settings.unshrunk}
        pairs += [(role, listing(names)) for role, names in chosen.items() if names]
    if fit.settings.robust:
        pairs.append(("robust variance", True))
    if isinstance(data, Study):
        pairs.append(("number of observations", f"{fit.weights.sum():.10g}"))
        pairs.append(
            ("number of events observed", f"{fit.weights @ data.lifetimes.has_event:.10g}")
        )
    else:
        name = data.loss if isinstance(data.loss, str) else "user's own"
        pairs += [("number of cells", fit.weights.size), ("rate at", data.rate_at)]
        pairs.append((f"loss ({name})", _number(fit.estimate.loss, decimals)))
    pairs.append(("log-likelihood", _number(fit.estimate.log_likelihood, decimals)))
    return [*pairs, ("time fit was run", fit.time_of_fit)]


def _footers(fit: Fit, decimals: int, quick: bool) -> Pairs:
    pairs: Pairs = [("parameters", fit.estimate.n_parameters)]
    if fit.estimate.posterior is not None:
        pairs = [("effective parameters", _number(fit.estimate.n_parameters, 1))]
    pairs += [
        ("AIC", _number(scoring.aic(fit), decimals)),
        ("BIC", _number(scoring.bic(fit), decimals)),
    ]
    if abs(scoring.criterion_scale(fit) - 1) > 1e-9:
        size = scoring.criterion_scale(fit) * fit.weights.sum()
        pairs.append(("effective sample size, for AIC and BIC", _number(size, 1)))
    # A table's null model would be a second long search, for a test that is never in doubt.
    if isinstance(fit.data, Study) and fit.report.is_effect.any() and not quick:
        if fit.data.ranking is not None:
            pairs.insert(0, ("Concordance", _number(scoring.concordance(fit), decimals)))
        try:
            test = scoring.likelihood_ratio_test(fit)
        except ConvergenceError:
            return pairs
        statistic = f"{_number(test.test_statistic, decimals)} on {test.degrees_freedom:.3g} df"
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
