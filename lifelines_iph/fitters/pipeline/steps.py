"""A fit from end to end: settings go in, and a :class:`Fit` comes out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError, ConvergenceWarning
from tqdm.auto import tqdm

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.estimation.estimate import Estimate, EstimationTask
from lifelines_iph.estimation.optimize.multistart import NoOptimumError
from lifelines_iph.estimation.parallel import single_threaded_blas
from lifelines_iph.estimation.scaling import ReportedParameters
from lifelines_iph.exceptions import warn
from lifelines_iph.fitters.pipeline.layout import Layout, lay_out
from lifelines_iph.fitters.pipeline.lifetimes import LifetimesReading
from lifelines_iph.fitters.pipeline.tables import TableReading
from lifelines_iph.inputs.arguments import read_initial_point, read_times
from lifelines_iph.inputs.columns import to_pandas
from lifelines_iph.inputs.formulas.design import central_values
from lifelines_iph.inputs.outcomes import OutcomeColumns
from lifelines_iph.inputs.settings import Settings
from lifelines_iph.inputs.smoothing import not_for_splines
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.study import Study
from lifelines_iph.results.tables.table import TableSource

_WEIGHTS = "weight in this resample"

Source = OutcomeColumns | TableSource
Reading = LifetimesReading | TableReading


class Request(NamedTuple):
    """The arguments of a fit method that its settings do not hold."""

    #: Formulas, lists of columns, designs that are already learnt, or None for every column.
    covariates: ByDesign[Any]
    initial_point: Any = None
    timeline: Numeric = None
    show_progress: bool = False
    #: A fit to the same data with fewer phases, whose search this one goes on from.
    smaller: Fit | None = None


def fit_frame(df: pd.DataFrame, source: Source, settings: Settings, request: Request) -> Fit:
    timeline = None if request.timeline is None else np.sort(read_times(request.timeline))
    reading = _read(to_pandas(df), source, request.covariates, settings)
    layout = lay_out(settings, reading.outline)
    estimate = _estimate(reading, layout, settings, request)
    return Fit(
        settings=settings,
        designs=reading.outline.designs,
        scaling=layout.scaling,
        penalties=layout.penalties,
        estimate=estimate,
        data=reading.record(estimate, layout),
        central_values=central_values(reading.rows, reading.outline.designs, reading.row_weights),
        given_timeline=timeline,
        time_of_fit=f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
    )


def refit(
    fit: Fit,
    df: pd.DataFrame,
    weights: Floats | None = None,
    smaller: Fit | None = None,
    show_progress: bool = False,
    **changes: Any,
) -> Fit:
    """Repeat a fit on the same design columns, with other weights or some settings changed."""
    data, columns = fit.data, fit.data.columns
    if isinstance(columns, OutcomeColumns) and changes.get("robust") is False:
        columns = replace(columns, cluster_col=None)
    if weights is not None:
        df, columns = with_weights(df, weights), replace(columns, weights_col=_WEIGHTS)
    source: Any = columns if isinstance(data, Study) else replace(data, columns=columns)  # type: ignore[arg-type]
    request = Request(fit.designs, None, fit.given_timeline, show_progress, smaller)
    return fit_frame(df, source, replace(fit.settings, **changes), request)


def with_weights(df: pd.DataFrame, weights: Floats) -> pd.DataFrame:
    """``df`` with weights in the column that a refit reads them from."""
    weighted = df.copy(deep=False)
    weighted[_WEIGHTS] = weights
    return weighted


def _read(df: pd.DataFrame, source: Source, specs: ByDesign[Any], settings: Settings) -> Reading:
    if isinstance(source, TableSource):
        return TableReading(df, source, specs, settings)
    return LifetimesReading(df, source, specs, settings)


def _estimate(reading: Reading, layout: Layout, settings: Settings, request: Request) -> Estimate:
    model, start = layout.model, _initial_point(layout, request.initial_point)
    searched = start is None and layout.smoothing is None
    total = settings.search_settings.total_starts(model, reading.least_squares) if searched else 1
    smaller = request.smaller.estimate.grown if request.smaller else None
    try:
        with _progress(total, request.show_progress) as progress, single_threaded_blas():
            search_settings = replace(settings.search_settings, progress=progress)
            task = EstimationTask(
                model,
                layout.penalties,
                search_settings,
                settings.robust,
                start,
                smaller,
                layout.smoothing,
            )
            estimate = reading.estimate(task, layout)
    except NoOptimumError:
        advice = "Check initial_point, or leave it out. " * (start is not None)
        raise ConvergenceError(
            f"Every start failed, or ran off towards an infinite likelihood. {advice}The "
            "likelihood is unbounded where the times, or those of one group under ancillary, "
            "take very few distinct values. Treat rounded times as intervals with "
            "fit_interval_censoring"
            + ", use fewer phases" * (model.n_phases > 1)
            + ", set ancillary=False" * bool(model.widths.shape)
            + ", or fit an exponential law with PhaseTypePIFitter(n_phases=1)."
        ) from None
    if estimate.fell_back:
        warn(
            f"The search found no sound fit with {model.n_phases} phases, so the best one with "
            "fewer stands for it. Try more n_starts, another clock, or MatrixSplinePIFitter.",
            ConvergenceWarning,
        )
    if not estimate.converged:
        remedies = ["fewer phases"] * (model.n_phases > 1) + ["another clock"] * (
            not layout.smoothing
        )
        if any(model.widths):
            remedies += [
                "fewer covariates",
                "fewer unshrunk" if layout.smoothing else "a penalizer",
            ]
        remedies += ['a higher fit_options["maxiter"]'] * (settings.maxiter is not None)
        warn(
            "The fit did not converge, so its estimates and standard errors are not to be "
            f"trusted. Try {', or '.join(remedies) or 'more distinct event times'}.",
            ConvergenceWarning,
        )
    return estimate


@ignore_fp_errors
def _initial_point(layout: Layout, given: Any) -> Floats | None:
    if given is None:
        return None
    if layout.smoothing is not None:
        raise not_for_splines("initial_point", "its one start makes its answer the same every time")
    report = ReportedParameters(layout.model, layout.scaling, layout.names)
    return report.vector(read_initial_point(given, report.labels))


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda n_phases: None
        return
    with tqdm(total=total, desc="Fitting", unit="start") as bar:

        def advance(n_phases: int) -> None:
            bar.set_postfix(phases=n_phases, refresh=False)
            bar.update(bar.n < total - 1)

        yield advance
        bar.update(total - bar.n)
