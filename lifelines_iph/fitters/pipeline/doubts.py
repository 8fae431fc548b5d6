"""Warnings about lifetimes that cannot bear the model, or that look misread."""

from itertools import compress

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.observations import Lifetimes, kish_scale
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.ties import Ties
from lifelines_iph.exceptions import SeparationWarning, warn
from lifelines_iph.fitters.pipeline.layout import Layout
from lifelines_iph.inputs.cohort import Cohort
from lifelines_iph.inputs.columns import listing, show
from lifelines_iph.inputs.identifiability import separating_covariates
from lifelines_iph.inputs.outcomes import OutcomeColumns

#: With fewer clusters than this, a 95% interval from the sandwich covers under about 92%.
_FEW_CLUSTERS = 20
#: A hazard at exit times the follow-up overstates the expected deaths, but seldom by this much.
_TOO_MANY = 2.0
#: A background is suspect if it explains under this share of the deaths, while it is on average
#: below any adult's yearly hazard and the times could be years.
_TOO_FEW, _LEAST_YEARLY, _LONGEST_LIFE = 0.003, 3e-4, 125
#: A density is a spike if, spread over the gap to the next time, it would hold this many times
#: the deaths that are tied there.
_SPIKE = 3.0


def before_the_fit(layout: Layout, cohort: Cohort, columns: OutcomeColumns) -> None:
    lifetimes = cohort.lifetimes
    _warn_of_separation(layout, cohort)
    if lifetimes.clusters is not None:
        _warn_of_few_clusters(np.unique(lifetimes.clusters).size, show(columns.cluster_col))
    if lifetimes.background is not None:
        _warn_of_units(lifetimes, lifetimes.background, show(columns.background_col))


def after_the_fit(estimate: Estimate, layout: Layout, cohort: Cohort, robust: bool) -> None:
    lifetimes, covariates = cohort.lifetimes, cohort.split(layout.covariates)[0]
    _warn_of_spikes(estimate, lifetimes, covariates, kish_scale(lifetimes.weights) if robust else 1)
    _warn_if_unidentified(estimate, lifetimes, covariates)
    if lifetimes.background is not None and lifetimes.background.any():
        _warn_of_no_excess(estimate, lifetimes)


def _warn_of_separation(layout: Layout, cohort: Cohort) -> None:
    free, lifetimes = ~layout.held.intensity, cohort.lifetimes
    matrix, names = layout.standardized.intensity, list(compress(layout.names.intensity, free))
    if cohort.subjects is not None:  # each spell but the last is a censored row
        own, stops = lifetimes.take(cohort.subjects), np.asarray(cohort.stops)
        lifetimes = Lifetimes(
            stops, np.where(cohort.is_last, own.upper, np.inf), own.entry, own.weights
        )
    if separating := separating_covariates(
        matrix if free.all() else matrix[:, free], names, lifetimes
    ):
        remedy = "set a penalizer" if layout.smoothing is None else "take it out of unshrunk"
        warn(
            f"Complete separation: {listing(separating)} sets the events apart from the censored "
            "rows, so its coefficient may have no finite estimate and its standard error means "
            f"nothing. Drop it, merge its levels, or {remedy}.",
            SeparationWarning,
        )


def _warn_of_few_clusters(count: int, name: str) -> None:
    if count < 2:
        raise ValueError(f"Column {name} has a single cluster, which gives no standard errors.")
    if count < _FEW_CLUSTERS:
        warn(
            f"Column {name} has only {count} clusters. With fewer than {_FEW_CLUSTERS}, standard "
            "errors by cluster are too small. Consider the cluster as a covariate instead."
        )


def _warn_of_units(lifetimes: Lifetimes, background: Floats, name: str) -> None:
    weights, exposure = (
        lifetimes.weights / lifetimes.weights.mean(),
        lifetimes.lower - lifetimes.entry,
    )
    expected, deaths = weights @ (background * exposure), weights @ lifetimes.has_event
    could_be_years = lifetimes.lower.max() < _LONGEST_LIFE
    too_few = 0 < expected < _TOO_FEW * deaths and background[background > 0].mean() < _LEAST_YEARLY
    if expected > _TOO_MANY * (deaths + 2 * np.sqrt(deaths)) or (too_few and could_be_years):
        warn(
            f"The background hazard {name} alone would give about {expected / deaths:.2g} times "
            "the deaths that were seen. It must be per unit of the durations: for durations in "
            "days, divide a yearly hazard by 365.25, and for durations in years leave it as it is."
        )


def _warn_of_no_excess(estimate: Estimate, lifetimes: Lifetimes) -> None:
    """The excess must stand out from the Poisson noise of the background's deaths."""
    excess, deaths = estimate.events.sum(), lifetimes.weights @ lifetimes.has_event
    if excess < 2 * np.sqrt(max(deaths - excess, 0) * lifetimes.weights.mean()):
        warn(
            f"The background explains nearly all the deaths: about {excess:.1f} of {deaths:g} are "
            "in excess. Net survival is then close to 1, and the coefficients mean little."
        )


@ignore_fp_errors
def _warn_of_spikes(
    estimate: Estimate, lifetimes: Lifetimes, covariates: Covariates, scale: float
) -> None:
    """Read as rounded to their grid, the times must not come out far likelier than they were."""
    widths = Ties.of(lifetimes.weighted(scale * lifetimes.weights)).widths
    if not widths.any():
        return
    tied = np.flatnonzero(widths)
    tied = tied[:: 1 + tied.size // 2000]
    times, width = lifetimes.lower[tied], widths[tied]
    before = estimate.model.distributions(estimate.x, covariates.take(tied)).after(
        times - width / 2
    )
    peak = before.log_survival(width / 2) + before.log_hazard(width / 2) + np.log(width)
    sharpness = peak - np.log(-np.expm1(before.log_survival(width)))
    spiked = np.average(sharpness > np.log(_SPIKE), weights=lifetimes.weights[tied]) > 0.02
    events = lifetimes.weights @ lifetimes.exact
    total = estimate.log_likelihood + events * np.log(width.min())
    mostly_tied = lifetimes.weights @ (widths > 0) > events / 2
    if spiked or (mostly_tied and total > 0):
        warn(
            "Many event times are tied, and the fit has put spikes "
            "on them, so its likelihood and its curves between them mean little. Treat rounded "
            "times as intervals with fit_interval_censoring"
            + ", or use fewer phases" * (estimate.model.n_phases > 1)
            + "."
        )


@ignore_fp_errors
def _warn_if_unidentified(estimate: Estimate, lifetimes: Lifetimes, covariates: Covariates) -> None:
    """Whether other laws fit as well, and differ from this one within the time that was watched."""
    if lifetimes.exact.any():
        return
    model, bounds = (
        estimate.model,
        np.append(lifetimes.lower, lifetimes.upper[lifetimes.has_event_time]),
    )
    latest = bounds.max()
    times = latest * np.array([[0.1], [0.3], [0.55], [0.8]])

    def survival(x: Floats) -> Floats:
        return np.exp(model.distributions(x, model.mean_subject).log_survival(times))

    one_look = latest > 0 and np.isin(bounds, [0, latest]).all()
    # Where all the windows share some time, any law that ends every life there is perfect.
    perfect = estimate.log_likelihood > -1e-3 * lifetimes.weights.min()
    free = perfect or (one_look and bool(model.clock_start))
    if estimate.converged and not free and len(estimate.uncertainty.flat):
        free = bool(np.isnan(estimate.uncertainty.standard_error(survival, estimate.x)).any())
    if free:
        warn(
            "The data do not identify this law: others fit them as well, and differ between the "
            "times at which the subjects were seen. Trust the curves only at those times. A "
            "simpler law, such as PhaseTypePIFitter(n_phases=1), needs fewer of them."
        )
