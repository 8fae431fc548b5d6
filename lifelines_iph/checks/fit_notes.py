"""Notes for the summary on a maximum-likelihood estimate that lies on or near a boundary."""

from collections.abc import Iterator

import numpy as np

from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.model.clocks import Gompertz

_FEW_EVENTS = 3


def clock_notes(estimate: Estimate) -> Iterator[str]:
    """A note for each of the clock's parameters that ended at 0 or at infinity."""
    model = estimate.model
    for entry, (name, start) in enumerate(model.clock_start.items(), model.log_clock.start):
        if not estimate.boundary[entry]:
            continue
        if isinstance(model.clock, Gompertz):
            yield (
                "The Gompertz theta is at 0, its boundary: the clock does not speed up with time. "
                "Try the Weibull clock (MatrixWeibullPIFitter), which can also slow down."
            )
        else:
            bound = "0" if estimate.x[entry] < np.log(start) else "infinity"
            yield f"The clock's {name} is at its boundary, {bound}: a simpler clock fits as well."


def phase_notes(estimate: Estimate) -> Iterator[str]:
    """Notes on a cured fraction, and on phases that are unreached, instantaneous or little used."""
    model = estimate.model
    phase_type = estimate.mean_distribution.phase_type
    if phase_type.has_cure and model.has_cure:
        yield "A phase has no exit, which cures more than the cured fraction. Use fewer phases."
    elif phase_type.has_cure:
        cured = np.exp(phase_type.log_survival(np.array([np.inf]), None))[0]
        yield (
            f"A cured fraction of {100 * cured:.3g}% never has the event, so the mean lifetime is "
            "infinite. Follow-up alone cannot tell a cure from a long delay."
        )
    infinite_rates = estimate.boundary[model.log_rates] & (phase_type.chain.rates[0] > 0)
    for phase, events in enumerate(estimate.events):
        if not phase_type.reached[phase]:
            yield f"Phase {phase + 1} is never reached: fewer phases fit as well."
        elif phase in model.sources[infinite_rates]:
            yield f"Phase {phase + 1} is left at once: it has no duration."
        elif 0 < round(events, 1) < _FEW_EVENTS:
            yield (
                f"Phase {phase + 1} accounts for only {events:.1f} events, fewer than three: "
                "it may be fitting noise."
            )
