"""The result of a fit: one immutable value, from which a fitter's attributes read."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.engine.concordance import concordance
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.inference.units import Report, Units
from lifelines_iph.estimation.objectives.losses import LossSetting
from lifelines_iph.estimation.objectives.problem import Penalties
from lifelines_iph.estimation.observations import Cells, Lifetimes
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.rows import row_labels
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.outcomes import OutcomeColumns
from lifelines_iph.inputs.tables.columns import TableColumns
from lifelines_iph.model.lives import Lives, quietly


@dataclass(frozen=True, eq=False)
class Study:
    """The lifetimes that were fitted, one for each row of the frame."""

    columns: OutcomeColumns
    lifetimes: Lifetimes
    index: pd.Index
    #: Higher for those predicted to live longer. The covariates themselves are not kept.
    ranking: Floats


@dataclass(frozen=True, eq=False)
class Table:
    """The cells that were fitted."""

    columns: TableColumns
    cells: Cells
    loss: LossSetting
    rate_at: str
    #: How many rows were not used, by reason.
    left_out: dict[str, int]
    #: For each design, the least and the greatest of its standardised columns.
    ranges: list[Floats]


@dataclass(frozen=True, eq=False)
class Fit:
    estimate: Estimate
    units: Units
    #: For the intensity, θ, the exits and the moves.
    designs: tuple[Design, ...]
    data: Study | Table
    central_values: pd.DataFrame
    penalties: Penalties
    robust: bool
    fit_options: dict[str, Any]
    timeline: Floats | None
    time_of_fit: str

    @cached_property
    def memo(self) -> dict[str, Any]:
        """Results that are computed when first asked for. They go with the fit."""
        return {}

    @cached_property
    def report(self) -> Report:
        return Report(self.estimate.model, self.units, [design.names for design in self.designs])

    @property
    def weights(self) -> Floats:
        data = self.data
        return data.lifetimes.weights if isinstance(data, Study) else data.cells.weights

    @property
    def columns(self) -> list[Hashable]:
        """The frame's columns that are covariates."""
        return list(dict.fromkeys(name for design in self.designs for name in design.columns))

    def covariates(self, df: pd.DataFrame) -> Covariates:
        return self.units.standardize([design.matrix(df) for design in self.designs])

    def mean_subject(self) -> Covariates:
        return Covariates(*(np.zeros((1, width)) for width in self.estimate.model.widths))

    @quietly
    def lives(self, covariates: Covariates, x: Floats | None = None) -> Lives:
        if not len(covariates.intensity):  # a law needs at least one set of rates
            return self.lives(self.mean_subject(), x)[:0]
        return self.estimate.model.lives(self.estimate.x if x is None else x, covariates)


def populations(matrices: Iterable[Floats]) -> Integers:
    """The same label for rows with the same covariates."""
    return row_labels(np.hstack(list(matrices)))


@quietly
def ranking(lives: Lives, horizon: float) -> Floats:
    """The log median lifetime, or what orders subjects as it does, also where it is infinite."""
    if lives.groups is None and not any(np.ndim(value) for value in lives.parameters.values()):
        return -lives.log_speed
    medians = lives.quantile(np.full(len(lives), np.log(2)))
    longest = np.max(medians, where=np.isfinite(medians), initial=0.0)
    beyond = (longest + 1) * (1 + np.exp(lives.log_survival(horizon)))
    return np.log(np.where(np.isfinite(medians), medians, beyond))


@quietly
def concordance_of(lifetimes: Lifetimes, order: Floats) -> float:
    """Subjects whose :func:`ranking` differs by rounding alone are tied, as equal rows must be."""
    distinct, places = np.unique(order, return_inverse=True)
    tiers = np.cumsum(np.diff(distinct, prepend=distinct[0]) > 1e-11, dtype=float)
    return concordance(lifetimes.lower, lifetimes.upper, lifetimes.weights, tiers[places])
