"""An event column that says which of several causes ended each life."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Integers, Numeric
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.ties import Ties
from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import column, listing, refuse_missing, show

#: With fewer events than this, a cause's hazard is the priors' and not the data's.
_FEWEST_EVENTS = 3
_MOST_CAUSES = 50
_NO_EVENT = {"censored", "censor", "cens", "censoring", "alive", "none", "no event", "event-free"}


def read_causes(
    df: pd.DataFrame, name: Hashable, censored: Any, weights: Numeric
) -> tuple[Integers, list[Any]]:
    """Each row's place among the causes, or -1 if it is censored; and the causes, in order."""
    series = column(df, name)
    codes, labels = pd.factorize(series, sort=isinstance(series.dtype, pd.CategoricalDtype))
    found = [_plain(label) for label in labels]
    refuse_missing(
        df, (codes < 0) | np.isin(codes, [i for i, v in enumerate(found) if v == ""]), name
    )
    causes = [label for label in dict.fromkeys(found) if _key(label) != _key(_plain(censored))]
    if not isinstance(series.dtype, pd.CategoricalDtype):
        causes.sort(key=lambda label: (isinstance(label, str), label))
    doubtful = [label for label in causes if _key(label) in _NO_EVENT]
    if doubtful and censored == 0:
        raise ValueError(
            f"Column {show(name)} has the label {show(doubtful[0])}, which would be taken for a "
            f"cause. Pass censored={show(doubtful[0])}, or rename it if it is one."
        )
    if censored != 0 and len(causes) == len(set(found)):
        raise ValueError(f"Column {show(name)} has no {show(censored)}, but {listing(causes)}.")
    if not 1 <= len(causes) <= _MOST_CAUSES:
        raise ValueError(
            f"Column {show(name)} has {len(causes):,} causes, but must have from 1 to "
            f"{_MOST_CAUSES}. It should be {show(censored)} for a censored row, and else the cause."
        )
    places = np.array([causes.index(label) if label in causes else -1 for label in found])[codes]
    _check_counts(name, causes, np.bincount(places + 1, weights, len(causes) + 1)[1:])
    return places, causes


def warn_of_periods(lifetimes: Lifetimes) -> None:
    """For the deaths of all causes together."""
    if Ties.of(lifetimes).are_periods:
        warn(
            "The event times are a few periods, within which the causes' order is not known. A "
            "model of each cause's hazard can then miss the incidences by the product of the "
            "causes' risks in one period. Use finer times, or check against Aalen–Johansen."
        )


def _check_counts(name: Hashable, causes: list[Any], counts: Any) -> None:
    rare = [cause for cause, count in zip(causes, counts, strict=True) if count < _FEWEST_EVENTS]
    if rare:
        raise ValueError(
            f"In column {show(name)}, the cause {listing(rare)} has too few events for a model of "
            f"its own: fewer than {_FEWEST_EVENTS}. Merge it with another cause. Do not count it "
            "as censored, which would overstate the incidence of the others."
        )


def _plain(label: Any) -> Any:
    """Text without its margins, and a whole number as one."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, str):
        return label.strip()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _key(label: Any) -> str:
    """The same for 0, False, "0" and "0.0"."""
    return str(int(label) if isinstance(label, bool) else label).lower().removesuffix(".0")
