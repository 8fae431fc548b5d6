"""The subjects of a frame, which has one row for each or one for each spell of their lives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.time_varying import CovariateHistory
from lifelines_iph.inputs.columns import listing, numbers, show, to_pandas
from lifelines_iph.inputs.outcomes import OutcomeColumns, group_codes

#: A spell may start this far from the last one's end, relative to that time: rounding does as much.
_JOINED = 1e-9


@dataclass(frozen=True, eq=False)
class Cohort:
    #: Where the covariates are. Spells are in order of subject and then of time.
    rows: pd.DataFrame
    #: One for each subject, as is the index.
    lifetimes: Lifetimes
    index: pd.Index
    #: The subject of each row of the frame that was read, if the rows are spells.
    of_frame: Integers | None = None
    #: The subject and the end of each of ``rows``, if they are spells.
    subjects: Integers | None = None
    stops: Floats | None = None

    @property
    def is_last(self) -> Flags:
        return np.diff(np.asarray(self.subjects), append=-1) != 0

    @property
    def row_weights(self) -> Floats:
        """A subject's weight is shared among the spells by length, so a split changes nothing."""
        lifetimes, subjects = self.lifetimes, self.subjects
        if subjects is None or self.stops is None:
            return lifetimes.weights
        is_first = np.roll(self.is_last, 1)
        lengths = self.stops - np.where(is_first, lifetimes.entry[subjects], np.roll(self.stops, 1))
        totals = np.bincount(subjects, lengths)[subjects]
        shares = np.divide(lengths, totals, out=np.ones(lengths.size), where=totals > 0)
        return lifetimes.weights[subjects] * shares

    @property
    def last_rows(self) -> pd.DataFrame:
        return self.rows if self.subjects is None else self.rows[self.is_last]

    def by_row(self, values: Any) -> Any:
        """A value for each subject, as one for each row of the frame that was read."""
        return values if self.of_frame is None else values[self.of_frame]

    def counted(self) -> Cohort:
        """Without those of weight 0, who must not even add a category or move a spline's knot."""
        kept = self.lifetimes.weights > 0
        if kept.all():
            return self
        lifetimes, index = self.lifetimes.take(kept), self.index[kept]
        if self.subjects is None or self.stops is None:
            return Cohort(self.rows[kept], lifetimes, index)
        own = kept[self.subjects]
        subjects = np.cumsum(kept)[self.subjects[own]] - 1
        return Cohort(self.rows[own], lifetimes, index, None, subjects, self.stops[own])

    def joined(self, matrices: Sequence[Floats]) -> Cohort:
        """With one spell for each run of a subject's spells that are equal in the matrices."""
        if self.subjects is None or self.stops is None:
            return self
        ends = self.is_last
        for matrix in matrices:
            ends[:-1] |= (matrix[1:] != matrix[:-1]).any(axis=1)
        if ends.all():
            return self
        subjects, stops = self.subjects[ends], self.stops[ends]
        return replace(self, rows=self.rows[ends], subjects=subjects, stops=stops)

    def split(self, covariates: Covariates) -> tuple[Covariates, CovariateHistory | None]:
        """The covariates of the rows, as each subject's last and those that came before."""
        if self.subjects is None or self.stops is None or self.is_last.all():
            return covariates, None
        last = self.is_last
        earlier = CovariateHistory(self.subjects[~last], self.stops[~last], covariates.take(~last))
        return covariates.take(last), earlier


def read_cohort(df: Any, columns: OutcomeColumns, *, fitting: bool = True) -> Cohort:
    df = to_pandas(df)
    if columns.id_col is None:
        return Cohort(df, columns.read(df, fitting=fitting), df.index)
    of_frame, ids = group_codes(df, columns.id_col)
    backwards = numbers(df, columns.entry_col) > numbers(df, columns.duration_col)
    _refuse(ids[of_frame[backwards]], "have a row that stops before it starts", "Correct it.")
    spells = columns.read(df, fitting=fitting)
    order = np.lexsort((spells.lower, spells.entry, of_frame))
    spells, subjects = spells.take(order), of_frame[order]
    _check_spells(spells, subjects, ids, columns)
    first, last = (np.diff(subjects, **{end: -1}) != 0 for end in ("prepend", "append"))
    lifetimes = replace(spells.take(last), entry=spells.entry[first])
    # A spell of no length has no bearing, unless it is all that there is of a subject.
    kept = (spells.lower > spells.entry) | (last & (lifetimes.lower == lifetimes.entry)[subjects])
    return Cohort(
        df.iloc[order[kept]], lifetimes, ids, of_frame, subjects[kept], spells.lower[kept]
    )


def _check_spells(
    spells: Lifetimes, subjects: Integers, ids: pd.Index, columns: OutcomeColumns
) -> None:
    """Compare each spell with the same subject's next."""
    goes_on, gaps = np.diff(subjects) == 0, spells.entry[1:] - spells.lower[:-1]
    slack = _JOINED * spells.lower[:-1]
    faults = {
        "have a row after their event": (
            spells.has_event[:-1],
            "A life ends once: only a subject's last row may have the event. For repeated events, "
            "give each its own id, and the subject as cluster_col.",
        ),
        "have rows that overlap": (gaps < -slack, "Each row must start where the last one stops."),
        "have a gap between rows": (
            gaps > slack,
            "The hidden phase moves on during a gap, at a pace that its covariates set. Add a row "
            "for it.",
        ),
        f"change their weight {show(columns.weights_col)} from row to row": (
            np.diff(spells.weights) != 0,
            "A weight belongs to a whole life.",
        ),
    }
    if spells.clusters is not None:
        problem = f"change their cluster {show(columns.cluster_col)} from row to row"
        faults[problem] = np.diff(spells.clusters) != 0, "A subject belongs to one cluster."
    for problem, (found, fix) in faults.items():
        _refuse(ids[subjects[:-1][goes_on & found]], problem, fix)


def _refuse(ids: pd.Index, problem: str, fix: str) -> None:
    if len(ids):
        raise ValueError(
            f"The subjects with {show(ids.name)} {listing(ids.unique())} {problem}. {fix}"
        )
