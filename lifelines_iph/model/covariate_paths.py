"""The laws of subjects whose covariates change, so that their clocks change speed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.model.conditional import ConditionalDistributions


@dataclass(frozen=True)
class PathDistributions:
    """Distributions whose operational time adds up over each subject's spells.

    The spells are in order of subject and then of time, and each subject's last never stops.
    """

    spells: ConditionalDistributions
    subjects: Integers
    stops: Floats
    #: Times count from here, and the subjects are known to have reached it.
    origin: Numeric = 0.0

    @cached_property
    def _first(self) -> Integers:
        return np.flatnonzero(np.diff(self.subjects, prepend=-1))

    @cached_property
    def _starts(self) -> Floats:
        starts = np.roll(self.stops, 1)
        starts[self._first] = 0
        return starts

    def __len__(self) -> int:
        return self._first.size

    def __getitem__(self, chosen: Flags) -> PathDistributions:
        own, origin = chosen[self.subjects], np.broadcast_to(self.origin, len(self))
        subjects = np.cumsum(chosen)[self.subjects[own]] - 1
        return PathDistributions(self.spells[own], subjects, self.stops[own], origin[chosen])

    def after(self, origin: Numeric) -> PathDistributions:
        return replace(self, origin=origin)

    @ignore_fp_errors
    def log_survival(self, times: Numeric, relative: bool = True) -> Floats:
        before = self._elapsed(0.0, self.origin) if np.any(self.origin) else None
        z = self._elapsed(self.origin, self.origin + times)
        return self.spells.phase_type.log_survival(z, None, before, relative)

    @ignore_fp_errors
    def log_hazard(self, times: Numeric) -> Floats:
        """At a change of covariates, that of the spell that ends there."""
        ends = self.origin + times
        at = self._by_spell(ends)
        rates = np.where((self._starts < at) & (at <= self.stops), self.spells.log_rate(at), 0.0)
        total = np.add.reduceat(rates, self._first, axis=-1)
        return total + self.spells.phase_type.log_hazard(self._elapsed(0.0, ends), None)

    def _elapsed(self, since: Numeric, until: Numeric) -> Floats:
        since, until = (self._by_spell(t).clip(self._starts, self.stops) for t in (since, until))
        spans = np.where(until > since, until - since, 0.0)
        return np.add.reduceat(self.spells.after(since).elapsed(spans), self._first, axis=-1)

    def _by_spell(self, times: Numeric) -> Floats:
        return (times + np.zeros(len(self)))[..., self.subjects]
