"""The columns that say when lives ended, checked and turned into lifetimes."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.inputs.columns import (
    check_frame,
    check_roles,
    column,
    describe_rows,
    events,
    numbers,
    refuse,
    refuse_missing,
    show,
)


@dataclass(frozen=True)
class OutcomeColumns:
    """Which columns of a frame hold the outcome, and how it is censored."""

    censoring: Literal["right", "left", "interval"]
    duration_col: Hashable = None
    lower_bound_col: Hashable = None
    upper_bound_col: Hashable = None
    event_col: Hashable = None
    entry_col: Hashable = None
    weights_col: Hashable = None
    cluster_col: Hashable = None
    background_col: Hashable = None
    #: With it, a row is one spell of a subject, from ``entry_col`` to ``duration_col``.
    id_col: Hashable = None

    def __post_init__(self) -> None:
        shared = self.cluster_col is not None and self.cluster_col == self.id_col
        check_roles(self._roles | ({"cluster_col": None} if shared else {}))
        if self.background_col is not None and self.censoring != "right":
            raise ValueError(
                "background_col needs exact or right-censored times. The chance of a death within "
                "an interval depends on the population's hazard all through it, not only at exit."
            )
        interval = self.censoring == "interval"
        for role in ("lower_bound_col", "upper_bound_col") if interval else ("duration_col",):
            if getattr(self, role) is None:
                raise ValueError(f"{role} must name a column.")

    @property
    def _roles(self) -> dict[str, Hashable]:
        return {role: name for role, name in vars(self).items() if role != "censoring"}

    @property
    def names(self) -> list[Hashable]:
        """The columns in use."""
        return list(dict.fromkeys(name for name in self._roles.values() if name is not None))

    def read(self, df: pd.DataFrame, *, fitting: bool = True) -> Lifetimes:
        """Give one lifetime per row, in arrays that share no memory with `df`.

        Data to fit must also say something about when lives end. Data to score need not, and
        may lack the weights and the clusters.
        """
        check_frame(df)
        entry, weights = np.zeros(len(df)), np.ones(len(df))
        if self.entry_col is not None:
            entry[:] = numbers(df, self.entry_col, allow_negative=False)
        if self.weights_col is not None and (fitting or self.weights_col in df.columns):
            weights[:] = numbers(df, self.weights_col, allow_negative=False)
        window = self._intervals if self.censoring == "interval" else self._durations
        lower, upper = window(df, entry)
        clusters = None
        if self.cluster_col is not None and fitting:
            clusters = group_codes(df, self.cluster_col)[0]
        background = None if self.background_col is None else self._background(df, lower == upper)
        lifetimes = Lifetimes(lower, upper, entry, weights, background, clusters)
        if fitting:
            self._check_informative(df, lifetimes)
        return lifetimes

    def _background(self, df: pd.DataFrame, died: Flags) -> Floats:
        """Only a death needs its value."""
        hazards = numbers(df, self.background_col, allow_missing=True, allow_negative=False)
        refuse_missing(df, died & np.isnan(hazards), self.background_col)
        return np.nan_to_num(hazards)

    def _durations(self, df: pd.DataFrame, entry: Floats) -> tuple[Floats, Floats]:
        time = numbers(df, self.duration_col, allow_negative=False)
        exact = True if self.event_col is None else events(df, self.event_col)
        if self.censoring == "right":
            lower, upper = time.copy(), np.where(exact, time, np.inf)
        else:
            lower, upper = np.where(exact, time, entry), time.copy()
        self._check_at_risk(df, self.duration_col, time, upper, entry)
        return lower, upper

    def _intervals(self, df: pd.DataFrame, entry: Floats) -> tuple[Floats, Floats]:
        bounds = [self.lower_bound_col, self.upper_bound_col]
        lower = numbers(df, bounds[0], allow_missing=True, allow_negative=False)
        upper = numbers(
            df, bounds[1], allow_missing=True, allow_infinite=True, allow_negative=False
        )
        fix = "Give at least one bound, or drop these rows."
        refuse(df, np.isnan(lower) & np.isnan(upper), bounds, "and the upper bound are empty", fix)
        fix = "Correct these rows, or check that the two columns are not swapped."
        refuse(df, lower > upper, bounds, "has a lower bound above the upper bound", fix)
        if self.event_col is not None:
            refuse(
                df,
                events(df, self.event_col) != (lower == upper),
                [self.event_col, *bounds],
                "disagrees with the bounds",
                "It must be 1 just where the time is exact, with equal bounds. "
                "Leave out event_col, since the bounds say it all.",
            )
        upper = np.fmin(upper, np.inf)
        self._check_at_risk(df, self.upper_bound_col, upper, upper, entry)
        return np.fmax(lower, entry), upper

    def _check_at_risk(
        self, df: pd.DataFrame, name: Hashable, leaves: Floats, upper: Floats, entry: Floats
    ) -> None:
        """Refuse lives that left before they entered, or ended with no time at risk."""
        fix = (
            "A life must last some time before it ends. Drop these rows, or give them a small "
            "positive time, such as half the unit of measurement."
        )
        refuse(df, upper == 0, [name], "has an event at time 0", fix)
        if self.entry_col is not None:
            names = [self.entry_col, name]
            fix = "Entry and exit count from the same origin. Correct or drop these rows."
            refuse(df, entry > leaves, names, "has an entry after the exit", fix)
            fix = "A life must be at risk before it ends. Drop these rows, or enter them earlier."
            refuse(df, entry == upper, names, "has an entry at the very time of the event", fix)

    def _check_informative(self, df: pd.DataFrame, lifetimes: Lifetimes) -> None:
        if len(df) == 0:
            raise ValueError("The frame has no rows to fit.")
        counted = lifetimes.weights > 0
        if not counted.any():
            refuse(df, ~counted, [self.weights_col], "is 0 throughout,", "Nothing is left to fit.")
        rows = "every row" if counted.all() else "every row of positive weight"
        if not (counted & lifetimes.has_event).any():
            name = self.upper_bound_col if self.censoring == "interval" else self.event_col
            raise ValueError(
                f"Column {show(name)} shows no events: {rows} is right-censored, "
                f"{describe_rows(df, counted, name)}. A fit needs lives that ended. "
                "Check how the column is coded."
            )
        if self.censoring != "right" and not (counted & (lifetimes.lower > lifetimes.entry)).any():
            name = self.lower_bound_col if self.censoring == "interval" else self.event_col
            raise ValueError(
                f"Column {show(name)} shows no life that lasted any time: {rows} is left-censored, "
                f"{describe_rows(df, counted, name)}. A fit needs exact times or lower bounds. "
                "Check how the column is coded."
            )


def spell_columns(
    id_col: Hashable,
    stop_col: Hashable,
    event_col: Hashable,
    start_col: Hashable,
    *others: Hashable,
) -> OutcomeColumns:
    """The columns of a long frame. ``others`` are the weights, the clusters and the background."""
    roles = {"id_col": id_col, "start_col": start_col, "stop_col": stop_col}
    check_roles(roles | {"event_col": event_col})
    for role, name in roles.items():
        if name is None:
            raise ValueError(f"{role} must name a column.")
    columns = OutcomeColumns("right", stop_col, None, None, event_col, start_col, *others)
    return replace(columns, id_col=id_col)


def group_codes(df: pd.DataFrame, name: Hashable) -> tuple[Integers, pd.Index]:
    """A number for each row's label, and the labels in the order of their first rows."""
    codes, labels = pd.factorize(column(df, name))
    refuse_missing(df, codes < 0, name)
    return codes, pd.Index(labels, name=name)
