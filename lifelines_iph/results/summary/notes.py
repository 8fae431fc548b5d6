"""Plain sentences about a fit, for what a reader of its summary could otherwise miss."""

from collections.abc import Iterator

import numpy as np

from lifelines_iph.estimation.ties import Ties
from lifelines_iph.model.clocks import Gompertz
from lifelines_iph.results.coefficients import standard_errors
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.study import Study
from lifelines_iph.results.tables.notes import table_notes
from lifelines_iph.results.tables.table import Table

_FEW_EVENTS = 3


def notes(fit: Fit) -> Iterator[str]:
    if not fit.estimate.converged:
        yield "The fit did not converge: do not trust these figures."
    if fit.estimate.fell_back:
        yield "The search failed for this many phases, so this is the best fit with fewer."
    if fit.estimate.posterior is None:
        yield from _on_the_clock(fit)
        yield from _on_the_phases(fit)
    elif fit.report.is_effect.any():
        yield (
            "Report the first table. Its times are the quartiles of the event times, and its joint "
            "test is of no effect at any time. Priors pull effects towards none, unless unshrunk."
        )
    yield from _on_the_errors(fit)
    if any(rival.shortfall < 2 for rival in fit.estimate.local_optima):
        yield (
            "Another optimum fits almost as well, so do not read much into the phases. The "
            "intervals allow for it; the standard errors and p-values do not."
        )
    if isinstance(fit.data, Table):
        yield from table_notes(fit, fit.data)
    else:
        yield from _on_the_study(fit, fit.data)


def _on_the_errors(fit: Fit) -> Iterator[str]:
    report, errors = fit.report, standard_errors(fit)
    interior = report.is_effect & ~report.flags(fit.estimate.boundary)
    if len(unknown := errors.index[interior & errors.isna()]):
        listed = ", ".join(f"{block} {name}" for block, name in unknown)
        yield f"The data do not identify {listed}: there is no standard error."


def _on_the_study(fit: Fit, study: Study) -> Iterator[str]:
    first = study.lifetimes.entry[fit.weights > 0].min()
    reaching = np.exp(fit.distributions(fit.mean_subject()).log_survival(first))[0]
    if reaching < 0.9:
        yield (
            f"No one was watched before time {first:g}, which by this fit {100 * reaching:.3g}% "
            f"reach. That is extrapolation: predict with conditional_after={first:g} or later."
        )
    if fit.estimate.posterior is not None and Ties.of(study.lifetimes).are_periods:
        yield (
            "The times are few, so a death was taken to lie in the period up to its time. The "
            "log-likelihood, AIC and residuals take the times as exact: compare Brier scores."
        )
    if study.columns.background_col is not None:
        yield "The model is of the excess hazard, so its predictions are of net survival."
    if not fit.settings.robust and (fit.weights % 1).any():
        yield "Weights count subjects here. If they are sampling weights, pass robust=True."


def _on_the_clock(fit: Fit) -> Iterator[str]:
    estimate, model = fit.estimate, fit.estimate.model
    for i, (name, start) in enumerate(model.clock_start.items(), model.log_clock.start):
        if not estimate.boundary[i]:
            continue
        if isinstance(model.clock, Gompertz):
            yield (
                "The Gompertz theta is at 0, its boundary: the clock does not speed up with time. "
                "Try the Weibull clock (MatrixWeibullPIFitter), which can also slow down."
            )
        else:
            end = "0" if estimate.x[i] < np.log(start) else "infinity"
            yield f"The clock's {name} is at its boundary, {end}: a simpler clock fits as well."


def _on_the_phases(fit: Fit) -> Iterator[str]:
    estimate, model = fit.estimate, fit.estimate.model
    law = fit.distributions(fit.mean_subject()).phase_type
    if law.has_cure:
        cured = np.exp(law.log_survival(np.array([np.inf]), None))[0]
        yield (
            f"A cured fraction of {100 * cured:.3g}% never has the event, so the mean lifetime is "
            "infinite. Follow-up alone cannot tell a cure from a long delay."
        )
    rates = law.chain.rates[0]
    instant = model.sources[estimate.boundary[model.log_rates] & (rates > 0)]
    for phase, events in enumerate(estimate.events):
        if not law.reached[phase]:
            yield f"Phase {phase + 1} is never reached: fewer phases fit as well."
        elif phase in instant:
            yield f"Phase {phase + 1} is left at once: it has no duration."
        elif 0 < round(events, 1) < _FEW_EVENTS:
            yield (
                f"Phase {phase + 1} accounts for only {events:.1f} events, fewer than three: "
                "it may be fitting noise."
            )
