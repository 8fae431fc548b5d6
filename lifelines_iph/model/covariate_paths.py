"""The distributions of subjects with time-varying covariates, whose clocks change speed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.model.conditional import ConditionalDistributions


@dataclass(frozen=True)
class PathDistributions:
    """One distribution per subject, whose operational time accumulates over the subject's spells.

    A *spell* is an interval in which a subject's covariates are constant. The spells are sorted by
    subject and then by time.

    Attributes
    ----------
    spells : ConditionalDistributions
        For each spell, the distribution that its covariates would give if they never changed.
    subjects : array of shape (spells,)
        The subject of each spell, numbered from 0.
    stops : array of shape (spells,)
        The time at which each spell ends, which is inf for a subject's last.
    origin : float or array of shape (subjects,)
        The time to which the subjects are known to have survived. Other times count from it.
    """

    spells: ConditionalDistributions
    subjects: Integers
    stops: Floats
    origin: Numeric = 0.0

    @cached_property
    def _first(self) -> Integers:
        """The index of each subject's first spell."""
        return np.flatnonzero(np.diff(self.subjects, prepend=-1))

    @cached_property
    def _starts(self) -> Floats:
        """The time at which each spell begins."""
        starts = np.roll(self.stops, 1)
        starts[self._first] = 0
        return starts

    def __len__(self) -> int:
        return self._first.size

    def __getitem__(self, chosen: Flags) -> PathDistributions:
        kept = chosen[self.subjects]
        origin = np.broadcast_to(self.origin, len(self))
        subjects = np.cumsum(chosen)[self.subjects[kept]] - 1
        return PathDistributions(self.spells[kept], subjects, self.stops[kept], origin[chosen])

    def after(self, origin: Numeric) -> PathDistributions:
        """The distributions of the remaining time, given survival to ``origin``."""
        return replace(self, origin=origin)

    @ignore_fp_errors
    def log_survival(self, times: Numeric, relative: bool = True) -> Floats:
        """log S at ``times``. See ``PhaseType.log_survival`` for ``relative``."""
        before = self._elapsed(0.0, self.origin) if np.any(self.origin) else None
        z = self._elapsed(self.origin, self.origin + times)
        return self.spells.phase_type.log_survival(z, None, before, relative)

    @ignore_fp_errors
    def log_hazard(self, times: Numeric) -> Floats:
        """The log hazard. At a change of covariates, it is that of the spell that ends there."""
        y = self.origin + times
        spell_y = self._by_spell(y)
        log_rates = np.where(
            (self._starts < spell_y) & (spell_y <= self.stops), self.spells.log_rate(spell_y), 0.0
        )
        log_rate = np.add.reduceat(log_rates, self._first, axis=-1)
        return log_rate + self.spells.phase_type.log_hazard(self._elapsed(0.0, y), None)

    def _elapsed(self, since: Numeric, until: Numeric) -> Floats:
        """Each subject's operational time between two times that count from 0."""
        since, until = (self._by_spell(t).clip(self._starts, self.stops) for t in (since, until))
        spans = np.where(until > since, until - since, 0.0)
        return np.add.reduceat(self.spells.after(since).elapsed(spans), self._first, axis=-1)

    def _by_spell(self, times: Numeric) -> Floats:
        """Repeat each subject's times for each of the subject's spells."""
        return (times + np.zeros(len(self)))[..., self.subjects]
