"""A fitted `PhaseTypeForecaster`: the past as smoothed, and the state that carries it forward."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from lifelines_iph._typing import Floats
from lifelines_iph.mortality.history import Layout
from lifelines_iph.mortality.outlook.graduation import middles
from lifelines_iph.mortality.outlook.outlook import Outlook
from lifelines_iph.mortality.outlook.paths import Wandering

#: The years in which an age's own misfit to the law fades by a factor of e.
_MISFIT_MEMORY = 25
#: In the long run, the log rate rises by at least this much a year from this age on. A dip in the
#: present rates is evened out over this many years.
_LEAST_RISE, _ADULT, _EVENING_YEARS = 0.01, 30, 25

_KEYS = ("n_phases", "law", "law_singles", "past", "misfit", "state", "past_pace", "crisis_years")
_PATH_KEYS = ("transition", "start", "step", "readout", "loadings", "freedom")


@dataclass(frozen=True, eq=False)
class Trend(Outlook):
    layout: Layout
    paths: Wandering
    n_phases: int
    #: The law's log rates in the fitted bands, and by single years.
    law: Floats
    law_singles: Floats
    #: The fitted log rates in every year from the first to the last.
    past: Floats
    #: In the last year: each band's lasting distance from the smooth curve, and the state.
    misfit: Floats
    state: Floats
    #: The mean yearly change by band, which continues the past backwards.
    past_pace: Floats
    crisis_years: Floats

    @property
    def wandering(self) -> Wandering:
        return self.paths

    def shape(self) -> Floats:
        return self.law_singles

    def log_rates(self, years: Floats) -> Floats:
        place = years - self.layout.years[0]
        whole = np.floor(place.clip(0)).astype(int)
        known = np.vstack([self.past, *self._future(whole.max(initial=0) + 2 - len(self.past))])
        pace = np.where(place[:, None] < 0, self.past_pace, known[whole + 1] - known[whole])
        return known[whole] + (place - whole)[:, None] * pace

    def _future(self, n_years: int) -> list[Floats]:
        ages = middles(self.layout.ages, self.layout.band_widths, self.law)
        adult, state, future = self.layout.ages >= _ADULT, self.state, []
        for ahead in range(1, n_years + 1):
            state = self.paths.transition @ state
            log_rates = self.law + self.paths.loadings @ (self.paths.readout @ state)
            log_rates += self.misfit * np.exp(-ahead / _MISFIT_MEMORY)
            if adult.any():
                excess = (log_rates - _LEAST_RISE * ages)[adult]
                dips = optimize.isotonic_regression(excess).x - excess
                log_rates[adult] += min(ahead / _EVENING_YEARS, 1) * dips
            future.append(log_rates)
        return future

    def to_state(self) -> dict[str, Any]:
        paths = {key: getattr(self.paths, key) for key in _PATH_KEYS}
        return (
            self.layout.to_state() | {key: getattr(self, key) for key in _KEYS} | {"paths": paths}
        )

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Trend:
        paths = Wandering(*(state["paths"][key] for key in _PATH_KEYS))
        return cls(Layout.from_state(state), paths, *(state[key] for key in _KEYS))
