"""Time-varying covariates, which are constant within each of a subject's intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.points import CovariateChanges, Points
from lifelines_iph.model.conditional import ConditionalDistributions
from lifelines_iph.model.covariate_paths import PathDistributions
from lifelines_iph.model.cure import CuredPaths

CURE_MUST_NOT_VARY = (
    "The covariates of cure change from one of a subject's rows to the next, but who is cured is "
    "settled at time 0. Give cure a formula of covariates that stay fixed."
)


class CovariateHistory(NamedTuple):
    """The intervals before each subject's last one, in order of subject and then of time.

    An interval runs to its entry in ``stops`` from the previous one's, or from 0. The covariates of
    the subjects' last intervals are kept elsewhere, just as if they had never changed.
    """

    subjects: Integers
    stops: Floats
    covariates: Covariates

    def take(self, rows: Integers | slice, n_subjects: int) -> CovariateHistory | None:
        """The history of some subjects, renumbered from 0, or None if they have none."""
        new_numbers = np.full(n_subjects, -1)
        new_numbers[rows] = np.arange(new_numbers[rows].size)
        subjects = new_numbers[self.subjects]
        kept = np.argsort(subjects, kind="stable")[np.count_nonzero(subjects < 0) :]
        if not kept.size:
            return None
        return CovariateHistory(subjects[kept], self.stops[kept], self.covariates.take(kept))

    def at_points(
        self, last: Covariates, subjects: Integers, entries: slice
    ) -> tuple[Covariates, CovariateChanges]:
        """The covariates in force at some points, and the changes that precede them.

        ``last`` has each subject's last covariates, and ``subjects`` has the subject of each point.
        The points in ``entries`` come before their subject's changes, and the others after them.
        """
        n_changes = self.subjects.size
        n_subjects = len(last.intensity)
        intervals = self.covariates.stacked(last)
        is_first = np.diff(self.subjects, prepend=-1) > 0
        first_interval = n_changes + np.arange(n_subjects)
        first_interval[self.subjects[is_first]] = np.flatnonzero(is_first)
        in_force = n_changes + subjects
        in_force[entries] = first_interval[subjects[entries]]

        is_final = np.append(is_first[1:], True)
        following = np.where(is_final, n_changes + self.subjects, np.arange(n_changes) + 1)
        old_and_new = self.covariates.stacked(intervals.take(following))
        changes = Points(np.tile(self.stops, 2), np.zeros(2 * n_changes, np.int8), old_and_new)
        positions = np.tile(self.subjects, 2), np.arange(2 * n_changes)
        shape = n_subjects + 1, 2 * n_changes  # the extra row is empty, and is for the entries
        signs = csr_array((np.repeat([1.0, -1.0], n_changes), positions), shape)
        rows = subjects.copy()
        rows[entries] = n_subjects
        return intervals.take(in_force), CovariateChanges(changes, signs[rows])


def distributions_along(
    model: Model, x: Floats, last: Covariates, history: CovariateHistory | None
) -> ConditionalDistributions | PathDistributions:
    """The subjects' distributions, given their ``last`` covariates and any earlier ones."""
    if history is None:
        return model.distributions(x, last)
    n_subjects = len(last.intensity)
    subjects = np.append(history.subjects, np.arange(n_subjects))
    order = np.argsort(subjects, kind="stable")
    stops = np.append(history.stops, np.full(n_subjects, np.inf))
    by_interval = model.distributions(x, history.covariates.stacked(last).take(order))
    paths = PathDistributions(by_interval.uncured, subjects[order], stops[order])
    if not model.has_cure:
        return paths
    if (history.covariates.cure != last.cure[history.subjects]).any():
        raise ValueError(CURE_MUST_NOT_VARY)
    return CuredPaths(**vars(paths), logits=model.distributions(x, last).cure_logits)
