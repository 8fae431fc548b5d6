"""From a frame and a fitter's settings to a finished :class:`Fit`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError, ConvergenceWarning
from tqdm.auto import tqdm

from lifelines_iph._errors import TooManyParametersError
from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.estimate import (
    Estimate,
    Task,
    count_parameters,
    fit_lifetimes,
    fit_table,
    shared_effects,
)
from lifelines_iph.estimation.inference.units import INTERCEPT, Report, Units
from lifelines_iph.estimation.objectives.losses import LossSetting, as_loss
from lifelines_iph.estimation.objectives.problem import Penalties
from lifelines_iph.estimation.objectives.table_loss import TableLoss, midpoints, typical_durations
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.search.strategy import NoOptimumError, Settings
from lifelines_iph.estimation.workers import numerics
from lifelines_iph.fitters.base import FitterBase, check_count
from lifelines_iph.inputs.columns import listing, warn
from lifelines_iph.inputs.formulas.design import Design, central_values
from lifelines_iph.inputs.identifiability import (
    check_independence,
    check_variation,
    separating_covariates,
)
from lifelines_iph.inputs.outcomes import OutcomeColumns
from lifelines_iph.inputs.requests import read_initial_point, read_options, read_times
from lifelines_iph.inputs.tables.columns import TableColumns
from lifelines_iph.model.clocks import as_clock, starting_values
from lifelines_iph.model.distribution import as_generator
from lifelines_iph.model.structures import STRUCTURES
from lifelines_iph.results.fit import Fit, Study, Table, populations, ranking

#: The default ridge on per-phase effects. docs/forecasting.md says how it was chosen.
_RIDGE = 0.003
_WEIGHTS = "weight in this resample"


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments that all the fit methods share."""

    #: For the intensity, θ, the exits and the moves: formulas, lists of columns, designs that
    #: are already learnt, or None for every column.
    covariates: Sequence[Any]
    show_progress: bool = False
    timeline: Numeric = None
    robust: bool = False
    initial_point: Any = None
    fit_options: Mapping[str, Any] | None = None


def fit_study(
    fitter: FitterBase, df: pd.DataFrame, columns: OutcomeColumns, request: Request
) -> None:
    whole = columns.read(df)
    rows, lifetimes = counted_rows(df, whole)
    job = _Job(fitter, rows, columns.names, request)
    covariates = job.prepare(job.matrices, lifetimes.weights, lifetimes.typical_durations(), _RIDGE)
    events = lifetimes.weights[lifetimes.ended]
    job.check_size(covariates, max(events.sum(), events.size), "events")
    _warn_of_separation(*job.unpenalized(0, covariates.intensity), lifetimes)
    estimate = job.run(lambda task: fit_lifetimes(task, lifetimes, covariates), least_squares=False)
    _warn_of_ties(lifetimes, estimate.log_likelihood)
    order = np.zeros(len(df))
    with np.errstate(all="ignore"):
        lives = estimate.model.lives(estimate.x, covariates)
    order[whole.weights > 0] = ranking(lives, whole.lower.max())
    job.finish(estimate, Study(columns, whole, df.index, order), lifetimes.weights)


def counted_rows(df: pd.DataFrame, lifetimes: Lifetimes) -> tuple[pd.DataFrame, Lifetimes]:
    """Without the rows of weight 0, which must not even add a category or move a spline's knot."""
    counted = lifetimes.weights > 0
    return (df, lifetimes) if counted.all() else (df[counted], lifetimes.take(counted))


def fit_life_table(
    fitter: FitterBase,
    df: pd.DataFrame,
    columns: TableColumns,
    loss: LossSetting,
    rate_at: str,
    request: Request,
) -> None:
    if rate_at not in ("band", "midpoint"):
        raise ValueError(f'rate_at must be "band" or "midpoint", not {rate_at!r}.')
    if read_options(request.fit_options).get("method") == "em":
        raise ValueError(
            'The EM maximises a likelihood of lifetimes, not a loss on rates, so method="em" '
            "does not apply to a life table. It supplies a start in any case."
        )
    criterion, columns = as_loss(loss), columns.resolve(df)
    if loss == "poisson" and columns.deaths_col is None:
        raise ValueError('loss="poisson" needs deaths_col and exposure_col; rates are not enough.')
    job = _Job(fitter, df, columns.names, request)
    cells, used, left_out = columns.read(
        df, populations(job.matrices), keep_zero_deaths=criterion.keeps_zero_deaths
    )
    if not cells.rate.any():
        raise ValueError("The table has no deaths at all, so there is nothing to fit.")
    matrices = list(Covariates(*job.matrices).take(used))
    ridge = _RIDGE * float(np.median(criterion.steepness(cells)))
    covariates = job.prepare(matrices, cells.weights, typical_durations(cells, criterion), ridge)
    job.check_size(covariates, cells.rate.size, "cells")
    with np.errstate(all="ignore"):
        table = TableLoss(cells, covariates, criterion, midpoints(cells, rate_at))
    estimate = job.run(lambda task: fit_table(task, table), least_squares=True)
    ranges = [np.array([matrix.min(axis=0), matrix.max(axis=0)]) for matrix in covariates]
    job.finish(estimate, Table(columns, cells, loss, rate_at, left_out, ranges), np.ones(len(df)))


def refit(fit: Fit, fitter: FitterBase, df: pd.DataFrame, weights: Floats) -> None:
    """Repeat a fit with another fitter, on the same design columns but with other weights."""
    data, request = fit.data, Request(fit.designs, fit_options=fit.fit_options)
    df = with_weights(df, weights)
    if isinstance(data, Study):
        fit_study(fitter, df, replace(data.columns, weights_col=_WEIGHTS), request)
    else:
        columns = replace(data.columns, weights_col=_WEIGHTS)
        fit_life_table(fitter, df, columns, data.loss, data.rate_at, request)


def with_weights(df: pd.DataFrame, weights: Floats) -> pd.DataFrame:
    """``df`` with weights in the column that a refit reads them from."""
    weighted = df.copy(deep=False)
    weighted[_WEIGHTS] = weights
    return weighted


class _Job:
    """The steps that lifetimes and life tables share, in the order in which they are taken."""

    def __init__(
        self, fitter: FitterBase, df: pd.DataFrame, reserved: list[Hashable], request: Request
    ) -> None:
        fitter._check_settings()
        self.fitter, self.df, self.request = fitter, df, request
        self.options = read_options(request.fit_options)
        self.settings = search_settings(fitter, self.options)
        self.timeline = None if request.timeline is None else np.sort(read_times(request.timeline))
        self.designs = tuple(
            spec if isinstance(spec, Design) else Design.learn(df, spec, reserved)
            for spec in request.covariates
        )
        self.matrices = [design.matrix(df) for design in self.designs]

    def prepare(
        self, matrices: list[Floats], weights: Floats, durations: Floats, default_ridge: float
    ) -> Covariates:
        """Check and standardise the covariates, and lay out the model."""
        fitter, clock = self.fitter, as_clock(self.fitter.clock)
        ridge = default_ridge if fitter.phase_penalizer is None else fitter.phase_penalizer
        penalizer = np.array(fitter.penalizer, float)
        self.penalties = Penalties(penalizer, float(fitter.l1_ratio), float(ridge))
        widths = tuple(matrix.shape[1] for matrix in matrices)
        if penalizer.shape not in ((), (widths[0] + widths[1],)):
            raise ValueError(
                f"penalizer must be one number, or one for each of the {widths[0] + widths[1]} "
                f"coefficients of formula and ancillary, but has shape {penalizer.shape}."
            )
        for block, (matrix, design) in enumerate(zip(matrices, self.designs, strict=True)):
            check_variation(matrix, design.names)
            check_independence(*self.unpenalized(block, matrix))
            if block and INTERCEPT in design.names:
                raise ValueError(f"params_ has an {INTERCEPT!r} of its own. Rename that column.")
        start = starting_values(clock, durations)
        if widths[1] and "theta" not in start:
            raise ValueError(f"ancillary acts on theta, but the clock {fitter.clock!r} has none.")
        has_moves = bool(
            (STRUCTURES[fitter.structure].jumps(fitter.n_phases)[1] < fitter.n_phases).any()
        )
        if widths[3] and not has_moves and fitter.n_phases > 1:
            raise ValueError(
                f"transition_formula acts on moves between phases, but the {fitter.structure} "
                "structure has none. Use exit_formula."
            )
        self.units = Units.of(matrices, weights)
        covariates = self.units.standardize(matrices)
        shared = shared_effects(covariates, has_moves)
        self.model = Model(
            clock=clock,
            clock_start=start,
            reference_time=float(np.median(durations)),
            link=fitter.link,
            structure=fitter.structure,
            n_phases=int(fitter.n_phases),
            widths=widths,
            link_offsets=self.units.means[0] / self.units.spreads[0],
            shared_effects=shared if fitter.link == "exp" else shared[:0],
        )
        return covariates

    def unpenalized(self, block: int, matrix: Floats) -> tuple[Floats, list[Hashable]]:
        """The columns of a block that no penalty keeps finite and apart, and their names."""
        widths, penalties = [len(design.names) for design in self.designs], self.penalties
        net = np.split(np.broadcast_to(penalties.penalizer, sum(widths[:2])), [widths[0]])
        free = (net[block] if block < 2 else np.full(widths[block], penalties.phase_penalizer)) == 0
        names = list(compress(self.designs[block].names, free))
        return matrix if free.all() else matrix[:, free], names

    def check_size(self, covariates: Covariates, available: float, what: str) -> None:
        model = self.model.without_effects() if self.penalties.phase_penalizer else self.model
        with np.errstate(all="ignore"):
            needed = count_parameters(model, covariates)
        if needed > available and not np.any(self.penalties.penalizer):
            raise TooManyParametersError(
                f"The model has more parameters ({needed}) than the data have {what} "
                f"({available:g}). Use fewer covariates or phases, or set a penalizer."
            )

    def run(self, estimator: Callable[[Task], Estimate], least_squares: bool) -> Estimate:
        fitter, request, start = self.fitter, self.request, None
        if request.initial_point is not None:
            report = Report(self.model, self.units, [design.names for design in self.designs])
            with np.errstate(all="ignore"):
                start = report.vector(read_initial_point(request.initial_point, report.labels))
        total = 1 if start is not None else self.settings.total_starts(self.model, least_squares)
        try:
            with _progress(total, request.show_progress) as progress, numerics():
                settings = replace(self.settings, progress=progress)
                robust = bool(request.robust)
                self.task = Task(
                    self.model, self.penalties, settings, robust, start, fitter._resumed
                )
                return estimator(self.task)
        except NoOptimumError:
            advice = "Check initial_point, or leave it out. " * (start is not None)
            raise ConvergenceError(
                f"Every start failed, or ran off towards an infinite likelihood. {advice}The "
                "likelihood is unbounded where the times, or those of one group under ancillary, "
                "take very few distinct values. Use fewer phases, leave out ancillary, or treat "
                "rounded times as intervals with fit_interval_censoring."
            ) from None

    def finish(self, estimate: Estimate, data: Study | Table, weights: Floats) -> None:
        if not estimate.converged:
            warn(
                "The fit did not converge, so its estimates and standard errors are not to be "
                'trusted. Raise fit_options["maxiter"] if you set it, or try fewer phases, fewer '
                "covariates or a penalizer.",
                ConvergenceWarning,
            )
        fit = Fit(
            estimate=estimate,
            units=self.units,
            designs=self.designs,
            data=data,
            central_values=central_values(self.df, self.designs, weights),
            penalties=self.penalties,
            robust=self.task.robust,
            fit_options=self.options,
            timeline=self.timeline,
            time_of_fit=f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
        )
        self.fitter._adopt(fit)
        self.fitter._searched, self.fitter._resumed = self.task.smaller, None


def search_settings(fitter: FitterBase, options: dict[str, Any]) -> Settings:
    unknown = set(options) - {"method", "maxiter"}
    if unknown:
        raise ValueError(
            f'fit_options takes "method" and "maxiter", not {listing(sorted(unknown))}.'
        )
    if options.get("method", "search") not in ("search", "em"):
        raise ValueError(f'The method must be "search" or "em", not {options["method"]!r}.')
    if "maxiter" in options:
        check_count('fit_options["maxiter"]', options["maxiter"])
    seed = fitter.random_state
    if not isinstance(seed, Integral):
        seed = as_generator(seed).integers(2**63)
    em_only = options.get("method") == "em"
    return Settings(int(seed), fitter.n_starts, fitter.n_jobs, em_only, options.get("maxiter"))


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
