"""The steps of a fit that are particular to a life table."""

from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.estimation.estimate import Estimate, EstimationTask
from lifelines_iph.estimation.losses import as_loss
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.rows import row_labels
from lifelines_iph.estimation.table_loss import typical_durations
from lifelines_iph.estimation.tables import fit_table
from lifelines_iph.exceptions import warn
from lifelines_iph.fitters.pipeline.layout import Layout, Outline
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.life_tables.age_bands import Bands
from lifelines_iph.inputs.life_tables.calendar_years import last_years
from lifelines_iph.inputs.settings import Settings
from lifelines_iph.results.tables.plausibility import excess_phases_message
from lifelines_iph.results.tables.table import Table, TableSource


class TableReading:
    least_squares = True

    def __init__(
        self, df: pd.DataFrame, source: TableSource, specs: ByDesign[Any], settings: Settings
    ) -> None:
        if source.rate_at not in ("band", "midpoint"):
            raise ValueError(f'rate_at must be "band" or "midpoint", not {source.rate_at!r}.')
        self._source, self._loss = source, as_loss(source.loss)
        self._columns = columns = source.columns.resolve(df, take_probabilities=True)
        if source.loss == "poisson" and columns.deaths_col is None:
            raise ValueError(
                'loss="poisson" needs deaths_col and exposure_col; rates or probabilities are not '
                "enough."
            )
        if source.rate_at == "midpoint" and columns.probabilities:
            raise ValueError(
                'rate_at="midpoint" is for rates. Probabilities are fitted over their whole bands.'
            )
        self.rows, self.row_weights = df, np.ones(len(df))
        penalized = bool(np.any(settings.penalizer))
        designs = Design.for_each(df, specs, columns.names, allow_constant=penalized)
        matrices = Covariates(*(design.matrix(df) for design in designs))
        groups = row_labels(*matrices)
        bands = columns.table_bands(df, groups)
        cells, used, self._left_out = columns.read(
            df, groups, keep_zero_deaths=self._loss.keeps_zero_deaths, bands=bands
        )
        self._bands = _distinct_bands(bands, matrices)
        self._last_years = last_years(df, used, [design.levels for design in designs])
        self._cells, durations = cells, typical_durations(cells, self._loss)
        steepness = float(np.median(self._loss.steepness(cells)))
        self.outline = Outline(designs, matrices.take(used), cells.weights, durations, steepness)

    def estimate(self, task: EstimationTask, layout: Layout) -> Estimate:
        if task.search_settings.em_only:
            raise ValueError(
                'The EM maximises a likelihood of lifetimes, not a loss on rates, so method="em" '
                "does not apply to a life table. It supplies a start in any case."
            )
        layout.check_size(self._cells.rate.size, "cells")
        estimate = fit_table(task, self._cells, layout.covariates, self._loss, self._source.rate_at)
        if message := excess_phases_message(estimate, self._cells):
            warn(message)
        return estimate

    def record(self, estimate: Estimate, layout: Layout) -> Table:
        ranges = [np.array([m.min(axis=0), m.max(axis=0)]) for m in layout.covariates]
        loss, rate_at = self._source.loss, self._source.rate_at
        return Table(
            self._columns,
            loss,
            rate_at,
            self._cells,
            self._left_out,
            ranges,
            self._bands,
            self._last_years,
        )


def _distinct_bands(bands: Bands, matrices: Covariates) -> Floats:
    """Ages and widths, and beside them the covariates if a width depends on the population."""
    rows = np.column_stack([bands.age, bands.width])
    distinct = np.unique(rows, axis=0)
    if np.unique(bands.age).size == len(distinct):
        return distinct
    return np.hstack([rows, *matrices])
