"""The steps of a fit that are particular to individual lifetimes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.estimation.estimate import Estimate, EstimationTask
from lifelines_iph.estimation.lifetimes import fit_lifetimes
from lifelines_iph.estimation.observations import weighted_quantiles
from lifelines_iph.estimation.optimize.multistart import NoOptimumError
from lifelines_iph.fitters.pipeline import doubts
from lifelines_iph.fitters.pipeline.layout import Layout, Outline
from lifelines_iph.inputs.cohort import Cohort, read_cohort
from lifelines_iph.inputs.columns import numbers
from lifelines_iph.inputs.curves import with_curves
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.outcomes import OutcomeColumns
from lifelines_iph.inputs.settings import Settings
from lifelines_iph.inputs.smoothing import SplineSettings
from lifelines_iph.results.study import SPAN, Study, ranking


class LifetimesReading:
    least_squares = False

    def __init__(
        self, df: pd.DataFrame, columns: OutcomeColumns, specs: ByDesign[Any], settings: Settings
    ) -> None:
        self._columns, self._whole = columns, read_cohort(df, columns)
        cohort = self._whole.counted()
        designs, matrices = _designs(cohort, columns, specs, settings)
        if (joined := cohort.joined(matrices)) is not cohort:
            cohort, (designs, matrices) = joined, _designs(joined, columns, specs, settings)
        if columns.id_col is not None and (designs.exits.names or designs.moves.names):
            raise ValueError(
                "fit_time_varying does not take exit_formula or transition_formula: with effects "
                "by phase the spells do not share one chain, so their times do not add up. Use "
                "formula and ancillary."
            )
        self._cohort, self.rows, self.row_weights = cohort, cohort.rows, cohort.row_weights
        lifetimes, smoothing = cohort.lifetimes, None
        if isinstance(settings, SplineSettings):
            smoothing = settings.plan(designs, self.rows.head(1), lifetimes)
        self.outline = Outline(
            designs,
            matrices,
            self.row_weights,
            lifetimes.typical_durations(),
            subject_weights=lifetimes.weights,
            smoothing=smoothing,
        )

    def estimate(self, task: EstimationTask, layout: Layout) -> Estimate:
        cohort, lifetimes = self._cohort, self._cohort.lifetimes
        events = lifetimes.weights[lifetimes.has_event]
        if task.smoothing is None:
            layout.check_size(
                events.size if task.robust else max(events.sum(), events.size), "events"
            )
        doubts.before_the_fit(layout, cohort, self._columns)
        try:
            estimate = fit_lifetimes(task, lifetimes, *cohort.split(layout.covariates))
        except NoOptimumError:
            if lifetimes.background is None:
                raise
            raise ConvergenceError(
                "No excess hazard could be fitted. The background may explain all the deaths: "
                "check its unit, or use fewer phases and covariates."
            ) from None
        doubts.after_the_fit(estimate, layout, cohort, task.robust)
        return estimate

    @ignore_fp_errors
    def record(self, estimate: Estimate, layout: Layout) -> Study:
        whole, order = self._whole.lifetimes, None
        if self._columns.id_col is None:
            distributions, order = (
                estimate.model.distributions(estimate.x, layout.covariates),
                0 * whole.weights,
            )
            order[whole.weights > 0] = ranking(distributions, whole.lower.max())
        spans = None if estimate.posterior is None else self._spans()
        return Study(self._columns, whole, self._whole.index, order, spans)

    def _spans(self) -> dict[Hashable, list[float]]:
        numeric = {
            c for d in self.outline.designs for c, known in d.levels.items() if known is None
        }
        return {
            name: weighted_quantiles(numbers(self.rows, name), self.row_weights, SPAN).tolist()
            for name in self.rows.columns
            if name in numeric
        }


def _designs(
    cohort: Cohort, columns: OutcomeColumns, specs: ByDesign[Any], settings: Settings
) -> tuple[ByDesign[Design], list[Floats]]:
    is_spline, repeated = isinstance(settings, SplineSettings), specs.shape is specs.intensity
    designs = Design.for_each(
        cohort.rows,
        specs._replace(shape=[]) if repeated else specs,
        columns.names,
        allow_constant=is_spline or bool(np.any(settings.penalizer)),
    )
    if repeated:
        designs = designs._replace(shape=designs.intensity)
    if isinstance(settings, SplineSettings):
        curved = with_curves(designs.intensity, settings.curved, cohort.rows, cohort.row_weights)
        designs = designs._replace(intensity=curved)
    return designs, [design.matrix(cohort.rows) for design in designs]
