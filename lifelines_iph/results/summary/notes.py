"""Plain sentences about a fit, for what a reader of its summary could otherwise miss."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifelines_iph.estimation.objectives.losses import as_loss
from lifelines_iph.model.clocks import Gompertz
from lifelines_iph.results.fit import Fit, Study, Table

_FEW_EVENTS = 3


def notes(fit: Fit) -> Iterator[str]:
    if not fit.estimate.converged:
        yield "The fit did not converge: do not trust these figures."
    yield from _on_the_clock(fit)
    yield from _on_the_phases(fit)
    if any(rival.shortfall < 2 for rival in fit.estimate.rivals):
        yield (
            "Another optimum fits almost as well, so do not read much into the phases. The "
            "intervals allow for it; the standard errors and p-values do not."
        )
    if isinstance(fit.data, Table):
        yield from _on_the_table(fit, fit.data)
    else:
        yield from _on_the_study(fit, fit.data)


def _on_the_study(fit: Fit, study: Study) -> Iterator[str]:
    first = study.lifetimes.entry[fit.weights > 0].min()
    reaching = np.exp(fit.lives(fit.mean_subject()).log_survival(first))[0]
    if reaching < 0.9:
        yield (
            f"No one was watched before time {first:g}, which by this fit {100 * reaching:.3g}% "
            f"reach. That is extrapolation: predict with conditional_after={first:g} or later."
        )
    if not fit.robust and (fit.weights % 1).any():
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
    law = fit.lives(fit.mean_subject()).law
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


def _on_the_table(fit: Fit, table: Table) -> Iterator[str]:
    basis = f"These figures rest on the {as_loss(table.loss).description}"
    if np.isnan(fit.estimate.dispersion):
        yield f"{basis}, with sandwich standard errors."
    elif table.loss == "poisson":
        yield f"{basis}. Variances allow for an overdispersion of {fit.estimate.dispersion:.3g}."
    else:
        yield f"{basis}, taken as independent normal errors with one variance."
    if not fit.robust and (fit.weights != 1).any():
        yield "A weight of 2 counts as two cells. If weights are mere emphasis, pass robust=True."
    if table.rate_at == "midpoint" and table.cells.age.min() == 0:
        yield (
            "Only the hazard at the middle of each band was fitted, so infant mortality and life "
            'expectancy at birth can be well off. For those, use rate_at="band".'
        )
    for reason, count in table.left_out.items():
        yield f"{count:,} cell{'s' * (count != 1)} left out: {reason}."
