"""The posterior's mode, with the priors' standard deviations learnt on the way.

Each is set to what its block's own estimates suggest, given how much of the block the data fix:
Fellner and Schall's update, which climbs Laplace's approximation to the marginal likelihood.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import EXACT, ROUGH
from lifelines_iph.estimation.bayes.priors import BlockPrior, joint
from lifelines_iph.estimation.blocks import Prior
from lifelines_iph.estimation.likelihood import Likelihood
from lifelines_iph.estimation.optimize.descent import QuasiNewton
from lifelines_iph.estimation.optimize.multistart import NoOptimumError
from lifelines_iph.estimation.optimize.polish import hessian
from lifelines_iph.estimation.points import OperationalTimes, TaylorExpansion
from lifelines_iph.estimation.problem import Problem
from lifelines_iph.estimation.rows import stratified_rows

#: Rounds end when no standard deviation changes by more than this share.
_STEADY, _ROUNDS = 0.02, 12
#: The gain in log-likelihood at which a descent stops, during the rounds and at the end.
_ROUGH_GAIN, _FINAL_GAIN = 1e-2, 1e-11
_ITERATIONS = 500
#: The clock can undo most changes in the chain's rates, so with more rows than this the mode lies
#: in a valley too long and narrow to follow. The rates are then taken from a sample, and held
#: to this over the root of the rows, on the log scale: ample for any that all the data fix well.
_LARGE, _SAMPLE, _LEEWAY = 40_000, 30_000, 20.0
#: Beside so much data the priors hardly matter, and each pass is dear.
_STEADY_IF_LARGE, _FINAL_IF_LARGE = 0.5, 1e-3
_UPDATES = 3
#: With about this many events, the priors leave one broad optimum.
_FEW_EVENTS = 300
#: Events for each parameter, from which the scores measure the information well enough.
_PLENTY = 6


@dataclass(frozen=True, eq=False)
class PosteriorMode:
    """A point on the way to the mode, and the priors as they stand there."""

    x: Floats
    block_priors: list[BlockPrior]
    prior_sds: Floats
    #: The log-likelihood counts for this much less, since a cluster's lives repeat each other.
    design_effect: float = 1.0
    #: The mode of a sample of large data, near which the chain's rates are held.
    anchor: Floats | None = None
    value: float = math.inf
    iterations: int = 0
    converged: bool = False

    def on(self, problem: Problem) -> Problem:
        """The objective with these priors."""
        root, mean, lasso = joint(self.block_priors, self.prior_sds / self.design_effect**0.5)
        if self.anchor is not None:
            leeway = _LEEWAY / np.sqrt(problem.criterion.for_em().lifetimes.weights.size)
            rates = np.eye(self.x.size)[problem.model.log_rates] / leeway
            root, mean = np.vstack([root, rates]), np.append(mean, rates @ self.anchor)
        return problem.but(given_prior=Prior(root, mean, lasso))

    @property
    def precision(self) -> Floats:
        root = joint(self.block_priors, self.prior_sds).root
        return root.T @ root


def find_mode(
    problem: Problem, whole: Likelihood, block_priors: list[BlockPrior], limit: int | None
) -> PosteriorMode:
    """``whole`` has the rows unmerged, as clusters need them."""
    likelihood, limit = problem.criterion.for_em(), limit or _ITERATIONS
    clustered = None if whole.lifetimes.clusters is None else whole
    large = likelihood.lifetimes.weights.size > _LARGE
    first = problem.but(criterion=_sample(likelihood) if large else likelihood, tolerance=ROUGH)
    at = PosteriorMode(
        _start(first, block_priors), block_priors, np.array([s.prior_sd for s in block_priors])
    )
    at = _led_by_the_priors(first, at, limit)
    at, curvature = _rounds(first, None if large else clustered, at, limit, _STEADY)
    if large:
        at = replace(at, anchor=at.x)
        at, curvature = _rounds(problem, clustered, at, limit, _STEADY_IF_LARGE)
    local = problem(at.x)._replace(curvature=curvature)
    return _descended(at.on(problem), at, _FINAL_IF_LARGE if large else _FINAL_GAIN, limit, local)


def inverse(matrix: Floats) -> Floats:
    """Of a curvature, made positive. Its diagonal may span many orders of magnitude."""
    scale = 1 / np.sqrt(np.abs(np.diag(matrix)) + 1e-8)
    values, axes = np.linalg.eigh(matrix * scale * scale[:, None])
    axes *= scale[:, None]
    return axes / np.maximum(np.abs(values), 1e-13) @ axes.T


def information(problem: Problem, at: PosteriorMode, local: TaylorExpansion) -> Floats:
    """How much the data say at ``at.x``, for counting the parameters that they fix.

    The outer product of the scores, which ``local`` has, is cheap. But a fit that begins to pass
    through every point has small scores, and would seem to have used no freedom. So where events
    are scarce this is the Hessian.
    """
    lifetimes = problem.criterion.for_em().lifetimes
    plenty = lifetimes.weights @ lifetimes.has_event >= _PLENTY * at.x.size * at.design_effect
    return local.curvature if plenty else observed_information(problem, at, local)


def observed_information(problem: Problem, at: PosteriorMode, local: TaylorExpansion) -> Floats:
    """The Hessian, less any directions in which it is negative."""
    measured = hessian(problem.but(tolerance=EXACT), at.x, np.ones(at.x.size, bool))
    if np.isnan(measured).any():
        return local.curvature
    root = np.linalg.cholesky(inverse(local.curvature + at.design_effect * at.precision))
    values, axes = np.linalg.eigh(root.T @ measured @ root)
    back = np.linalg.solve(root.T, axes)
    return back * values.clip(0) @ back.T


def _start(problem: Problem, block_priors: list[BlockPrior]) -> Floats:
    """The priors' means, with the one exit rate that suits the data."""
    model, likelihood = problem.model, problem.criterion.for_em()
    x, p, lifetimes = model.neutral(), model.n_phases, likelihood.lifetimes
    z = np.exp(OperationalTimes(likelihood.points, model, x).log_z)
    exposure = np.abs(likelihood.weights @ z) or z.mean() * likelihood.size
    x[model.log_rates][:p] = np.log(lifetimes.weights @ lifetimes.has_event_time / exposure)
    x[model.log_rates][p:] = next((s.mean for s in block_priors if s.name == "transition_"), 0.0)
    return x


def _led_by_the_priors(problem: Problem, at: PosteriorMode, limit: int) -> PosteriorMode:
    """Descend as if there were few events. Many would pull the start into the nearest optimum."""
    lifetimes = problem.criterion.for_em().lifetimes
    excess = float(lifetimes.weights @ lifetimes.has_event) / _FEW_EVENTS
    if excess < 2 or (local := problem(at.x, True)).value == math.inf:
        return at
    led = replace(at, design_effect=excess)
    return replace(_descended(led.on(problem), led, _ROUGH_GAIN, limit, local), design_effect=1.0)


def _sample(likelihood: Likelihood) -> Likelihood:
    """Rows that stand for the rest.

    Weighted as all the data, they would fit their own noise, and as themselves they would leave
    the priors too strong. So they count for the geometric mean of the two.
    """
    lifetimes, covariates = likelihood.lifetimes, likelihood.covariates
    times = np.where(lifetimes.has_event_time, lifetimes.upper, lifetimes.lower)
    # Equal times are told apart by their covariates, and not by their place in the frame.
    blend = covariates.intensity @ np.sqrt(2 + np.arange(covariates.intensity.shape[1]))
    classes = lifetimes.exact.astype(np.intp) + lifetimes.has_event
    position = np.log(times + 1e-300) + 1e-7 * blend
    [(rows, weights)] = stratified_rows(position, classes, lifetimes.weights, [_SAMPLE], covariates)
    return likelihood.take(rows, weights * np.sqrt(rows.size / times.size))


def _rounds(
    problem: Problem, clustered: Likelihood | None, at: PosteriorMode, limit: int, steady: float
) -> tuple[PosteriorMode, Floats]:
    """Descend and update in turn. The curvature is the last that was measured."""
    for number in range(_ROUNDS):
        before, local = at, problem(at.x, True)
        if local.value == math.inf:
            raise NoOptimumError
        if clustered is not None:
            at = replace(at, design_effect=_repetition(problem, clustered, at))
        if at.iterations:
            at = _updated(at, local.gradient, information(problem, at, local))
        changes = np.append(
            at.prior_sds / before.prior_sds, at.design_effect / before.design_effect
        )
        if number and np.abs(np.log(changes)).max() < steady:
            break
        at = _descended(at.on(problem), at, _ROUGH_GAIN, limit, local)
    return at, local.curvature


def _updated(at: PosteriorMode, gradient: Floats, curvature: Floats) -> PosteriorMode:
    """New standard deviations, with the likelihood taken as quadratic about ``at.x``."""
    curvature, gradient = curvature / at.design_effect, gradient / at.design_effect
    for _ in range(_UPDATES):
        root, mean, _ = joint(at.block_priors, at.prior_sds)
        covariance = inverse(curvature + root.T @ root)
        x = at.x - covariance @ (gradient + (root @ at.x - mean) @ root)
        prior_sds = at.prior_sds.copy()
        for i, own in enumerate(at.block_priors):
            if own.learnt:
                fixed_by_prior = np.sum(own.root @ covariance * own.root) / prior_sds[i] ** 2
                squares = (
                    np.sum((own.root @ x - own.mean) ** 2) + own.hyperprior_df * own.prior_sd**2
                )
                prior_sds[i] = np.sqrt(
                    squares / (len(own.root) - fixed_by_prior + own.hyperprior_df)
                )
        at = replace(at, prior_sds=prior_sds)
    return at


def _repetition(problem: Problem, clustered: Likelihood, at: PosteriorMode) -> float:
    """How much more the scores vary by cluster than by subject, in the fitted directions."""
    by_cluster, by_subject = (
        clustered.sandwich_meat(problem.model, at.x, together) for together in (True, False)
    )
    covariance = inverse(by_subject + at.design_effect * at.precision)
    return max(float(np.sum(covariance * by_cluster) / np.sum(covariance * by_subject)), 1.0)


def _descended(
    problem: Problem, at: PosteriorMode, gain: float, limit: int, plain: TaylorExpansion
) -> PosteriorMode:
    """``plain`` is the objective at ``at.x`` without the priors."""
    root, mean, _ = problem.prior
    prior_residual = root @ at.x - mean
    local = TaylorExpansion(
        plain.value + prior_residual @ prior_residual / 2, plain.gradient + prior_residual @ root
    )
    stepper = QuasiNewton(problem, at.x, local, inverse(plain.curvature + root.T @ root))
    enough, steps, before = max(gain * at.design_effect, 1e-15 * abs(local.value)), 0, math.inf
    while steps < limit:
        steps += 1
        if not stepper.step() or max(before, stepper.predicted_decrease) < enough:
            break
        before = stepper.predicted_decrease
    return replace(
        at,
        x=stepper.point,
        value=float(stepper.local.value),
        iterations=at.iterations + steps,
        converged=stepper.predicted_decrease < max(1e-4 * at.design_effect, enough),
    )
