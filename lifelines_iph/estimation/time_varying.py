"""Covariates that change during a life."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.covariate_paths import PathDistributions


class CovariateHistory(NamedTuple):
    """The spells before each subject's last, in order of subject and then of time.

    A spell runs from the one before it, or from 0. The covariates of the last spells are the
    subjects' own, and are kept apart, as they are where nothing changes.
    """

    subjects: Integers
    stops: Floats
    covariates: Covariates

    @property
    def is_first(self) -> Flags:
        return np.diff(self.subjects, prepend=-1) > 0

    def take(self, rows: Integers | slice, n_subjects: int) -> CovariateHistory | None:
        """The history of some subjects, numbered anew. None if they have none."""
        places = np.full(n_subjects, -1)
        places[rows] = np.arange(places[rows].size)
        subjects = places[self.subjects]
        spells = np.argsort(subjects, kind="stable")[np.count_nonzero(subjects < 0) :]
        if not spells.size:
            return None
        return CovariateHistory(subjects[spells], self.stops[spells], self.covariates.take(spells))

    def at_the_start(self, own: Covariates) -> Covariates:
        """Each subject's first covariates."""
        rows = self.subjects.size + np.arange(len(own.intensity))
        rows[self.subjects[self.is_first]] = np.flatnonzero(self.is_first)
        return self.covariates.stacked(own).take(rows)

    def following(self, own: Covariates) -> Covariates:
        """The covariates that take over at each spell's end."""
        size, goes_on = self.subjects.size, np.append(~self.is_first[1:], False)
        rows = np.where(goes_on, np.arange(size) + 1, size + self.subjects)
        return self.covariates.stacked(own).take(rows)


def distributions_along(
    model: Model, x: Floats, own: Covariates, history: CovariateHistory | None
) -> ConditionalDistributions | PathDistributions:
    """The laws of some subjects, along their histories if they have any."""
    if history is None:
        return model.distributions(x, own)
    n_subjects = len(own.intensity)
    subjects = np.append(history.subjects, np.arange(n_subjects))
    order = np.argsort(subjects, kind="stable")
    stops = np.append(history.stops, np.full(n_subjects, np.inf))
    spells = model.distributions(x, history.covariates.stacked(own).take(order))
    return PathDistributions(spells, subjects[order], stops[order])
