"""The steps of a fit that are particular to individual lifetimes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceWarning

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.estimation.estimate import Estimate, Task
from lifelines_iph.estimation.lifetimes import fit_lifetimes
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.fitters.pipeline.layout import Layout, Outline
from lifelines_iph.inputs.columns import listing, warn
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.identifiability import (
    separating_covariates,
)
from lifelines_iph.inputs.outcomes import OutcomeColumns, counted_rows
from lifelines_iph.model.lives import quietly
from lifelines_iph.results.study import Study, ranking


class LifetimesReading:
    least_squares = False

    def __init__(self, df: pd.DataFrame, columns: OutcomeColumns, specs: ByDesign[Any]) -> None:
        self._columns, self._index, self._whole = columns, df.index, columns.read(df)
        self.rows, self._lifetimes = counted_rows(df, self._whole)
        self.row_weights = self._lifetimes.weights
        designs = Design.for_each(self.rows, specs, columns.names)
        matrices = [design.matrix(self.rows) for design in designs]
        durations = self._lifetimes.typical_durations()
        self.outline = Outline(designs, matrices, self.row_weights, durations)

    def estimate(self, task: Task, layout: Layout) -> Estimate:
        lifetimes = self._lifetimes
        events = lifetimes.weights[lifetimes.ended]
        layout.check_size(max(events.sum(), events.size), "events")
        free = ~layout.held.intensity
        matrix, names = layout.standardized.intensity, list(compress(layout.names.intensity, free))
        _warn_of_separation(matrix if free.all() else matrix[:, free], names, lifetimes)
        estimate = fit_lifetimes(task, lifetimes, layout.covariates)
        _warn_of_ties(lifetimes, estimate.log_likelihood)
        return estimate

    @quietly
    def record(self, estimate: Estimate, layout: Layout) -> Study:
        whole, lives = self._whole, estimate.model.lives(estimate.x, layout.covariates)
        order = np.zeros(whole.weights.size)
        order[whole.weights > 0] = ranking(lives, whole.lower.max())
        return Study(self._columns, whole, self._index, order)


def _warn_of_separation(matrix: Floats, names: Sequence[Hashable], lifetimes: Lifetimes) -> None:
    if separating := separating_covariates(matrix, names, lifetimes):
        warn(
            f"Complete separation: {listing(separating)} sets the events apart from the censored "
            "rows, so its coefficient may have no finite estimate and its standard error means "
            "nothing. Drop it, merge its levels, or set a penalizer.",
            ConvergenceWarning,
        )


def _warn_of_ties(lifetimes: Lifetimes, log_likelihood: float) -> None:
    """Read as rounded to their grid, the times must not come out with a probability above 1."""
    times, events = lifetimes.lower[lifetimes.exact], lifetimes.weights[lifetimes.exact].sum()
    grid = np.unique(times[:: 1 + times.size // 10_000])
    tied = 1 < grid.size <= max(times.size, events) / 2
    if tied and log_likelihood + events * np.log(np.diff(grid).min()) > 0:
        warn(
            f"The event times take only {grid.size} distinct values, and the fit has put spikes "
            "on them, so its likelihood and its curves between them mean little. Treat rounded "
            "times as intervals with fit_interval_censoring, or use fewer phases."
        )
