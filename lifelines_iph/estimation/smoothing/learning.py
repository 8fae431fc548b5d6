"""The posterior's mode, with the priors' standard deviations learnt on the way.

Each is set to what its block's own estimates suggest, given how much of the block the data fix:
Fellner and Schall's update, which climbs Laplace's approximation to the marginal likelihood.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.engine.evaluation import EXACT, ROUGH
from lifelines_iph.estimation.blocks import Prior
from lifelines_iph.estimation.objectives.likelihood import Likelihood
from lifelines_iph.estimation.objectives.points import Local, Placed
from lifelines_iph.estimation.objectives.problem import Problem
from lifelines_iph.estimation.rows import stratified_rows
from lifelines_iph.estimation.search.descent import QuasiNewton
from lifelines_iph.estimation.search.race import NoOptimumError
from lifelines_iph.estimation.search.settling import hessian
from lifelines_iph.estimation.smoothing.priors import Shrinkage, joint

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
class Mode:
    """A point on the way to the mode, and the priors as they stand there."""

    x: Floats
    shrinkages: list[Shrinkage]
    deviations: Floats
    #: The log-likelihood counts for this much less, since a cluster's lives repeat each other.
    repetition: float = 1.0
    #: The mode of a sample of large data, near which the chain's rates are held.
    anchor: Floats | None = None
    value: float = math.inf
    iterations: int = 0
    converged: bool = False

    def on(self, problem: Problem) -> Problem:
        """The objective with these priors."""
        root, mean, lasso = joint(self.shrinkages, self.deviations / self.repetition**0.5)
        if self.anchor is not None:
            leeway = _LEEWAY / np.sqrt(problem.criterion.for_em().lifetimes.weights.size)
            rates = np.eye(self.x.size)[problem.model.log_rates] / leeway
            root, mean = np.vstack([root, rates]), np.append(mean, rates @ self.anchor)
        return problem.but(given_prior=Prior(root, mean, lasso))

    @property
    def precision(self) -> Floats:
        root = joint(self.shrinkages, self.deviations).root
        return root.T @ root


def find_mode(
    problem: Problem, whole: Likelihood, shrinkages: list[Shrinkage], limit: int | None
) -> Mode:
    """``whole`` has the rows unmerged, as clusters need them."""
    likelihood, limit = problem.criterion.for_em(), limit or _ITERATIONS
    clustered = None if whole.lifetimes.clusters is None else whole
    large = likelihood.lifetimes.weights.size > _LARGE
    first = problem.but(criterion=_sample(likelihood) if large else likelihood, tolerance=ROUGH)
    at = Mode(_start(first, shrinkages), shrinkages, np.array([s.deviation for s in shrinkages]))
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


def information(problem: Problem, at: Mode, local: Local) -> Floats:
    """How much the data say at ``at.x``, for counting the parameters that they fix.

    The outer product of the scores, which ``local`` has, is cheap. But a fit that begins to pass
    through every point has small scores, and would seem to have used no freedom. So where events
    are scarce this is the Hessian.
    """
    lifetimes = problem.criterion.for_em().lifetimes
    plenty = lifetimes.weights @ lifetimes.ended >= _PLENTY * at.x.size * at.repetition
    return local.curvature if plenty else observed_information(problem, at, local)


def observed_information(problem: Problem, at: Mode, local: Local) -> Floats:
    """The Hessian, less any directions in which it is negative."""
    measured = hessian(problem.but(tolerance=EXACT), at.x, np.ones(at.x.size, bool))
    if np.isnan(measured).any():
        return local.curvature
    root = np.linalg.cholesky(inverse(local.curvature + at.repetition * at.precision))
    values, axes = np.linalg.eigh(root.T @ measured @ root)
    back = np.linalg.solve(root.T, axes)
    return back * values.clip(0) @ back.T


def _start(problem: Problem, shrinkages: list[Shrinkage]) -> Floats:
    """The priors' means, with the one exit rate that suits the data."""
    model, likelihood = problem.model, problem.criterion.for_em()
    x, p, lifetimes = model.neutral(), model.n_phases, likelihood.lifetimes
    z = np.exp(Placed(likelihood.points, model, x).log_z)
    exposure = np.abs(likelihood.weights @ z) or z.mean() * likelihood.size
    x[model.log_rates][:p] = np.log(lifetimes.weights @ lifetimes.dated / exposure)
    x[model.log_rates][p:] = next((s.mean for s in shrinkages if s.name == "transition_"), 0.0)
    return x


def _led_by_the_priors(problem: Problem, at: Mode, limit: int) -> Mode:
    """Descend as if there were few events. Many would pull the start into the nearest optimum."""
    lifetimes = problem.criterion.for_em().lifetimes
    excess = float(lifetimes.weights @ lifetimes.ended) / _FEW_EVENTS
    if excess < 2 or (local := problem(at.x, True)).value == math.inf:
        return at
    led = replace(at, repetition=excess)
    return replace(_descended(led.on(problem), led, _ROUGH_GAIN, limit, local), repetition=1.0)


def _sample(likelihood: Likelihood) -> Likelihood:
    """Rows that stand for the rest.

    Weighted as all the data, they would fit their own noise, and as themselves they would leave
    the priors too strong. So they count for the geometric mean of the two.
    """
    lifetimes, covariates = likelihood.lifetimes, likelihood.covariates
    times = np.where(lifetimes.dated, lifetimes.upper, lifetimes.lower)
    # Equal times are told apart by their covariates, and not by their place in the frame.
    blend = covariates.intensity @ np.sqrt(2 + np.arange(covariates.intensity.shape[1]))
    classes = lifetimes.exact.astype(np.intp) + lifetimes.ended
    position = np.log(times + 1e-300) + 1e-7 * blend
    [(rows, weights)] = stratified_rows(position, classes, lifetimes.weights, [_SAMPLE], covariates)
    return likelihood.take(rows, weights * np.sqrt(rows.size / times.size))


def _rounds(
    problem: Problem, clustered: Likelihood | None, at: Mode, limit: int, steady: float
) -> tuple[Mode, Floats]:
    """Descend and update in turn. The curvature is the last that was measured."""
    for number in range(_ROUNDS):
        before, local = at, problem(at.x, True)
        if local.value == math.inf:
            raise NoOptimumError
        if clustered is not None:
            at = replace(at, repetition=_repetition(problem, clustered, at))
        if at.iterations:
            at = _updated(at, local.gradient, information(problem, at, local))
        changes = np.append(at.deviations / before.deviations, at.repetition / before.repetition)
        if number and np.abs(np.log(changes)).max() < steady:
            break
        at = _descended(at.on(problem), at, _ROUGH_GAIN, limit, local)
    return at, local.curvature


def _updated(at: Mode, gradient: Floats, curvature: Floats) -> Mode:
    """New standard deviations, with the likelihood taken as quadratic about ``at.x``."""
    curvature, gradient = curvature / at.repetition, gradient / at.repetition
    for _ in range(_UPDATES):
        root, mean, _ = joint(at.shrinkages, at.deviations)
        covariance = inverse(curvature + root.T @ root)
        x = at.x - covariance @ (gradient + (root @ at.x - mean) @ root)
        deviations = at.deviations.copy()
        for i, own in enumerate(at.shrinkages):
            if own.learnt:
                fixed_by_prior = np.sum(own.root @ covariance * own.root) / deviations[i] ** 2
                squares = np.sum((own.root @ x - own.mean) ** 2) + own.firmness * own.deviation**2
                deviations[i] = np.sqrt(squares / (len(own.root) - fixed_by_prior + own.firmness))
        at = replace(at, deviations=deviations)
    return at


def _repetition(problem: Problem, clustered: Likelihood, at: Mode) -> float:
    """How much more the scores vary by cluster than by subject, in the fitted directions."""
    by_cluster, by_subject = (
        clustered.score_spread(problem.model, at.x, together) for together in (True, False)
    )
    covariance = inverse(by_subject + at.repetition * at.precision)
    return max(float(np.sum(covariance * by_cluster) / np.sum(covariance * by_subject)), 1.0)


def _descended(problem: Problem, at: Mode, gain: float, limit: int, plain: Local) -> Mode:
    """``plain`` is the objective at ``at.x`` without the priors."""
    root, mean, _ = problem.prior
    strain = root @ at.x - mean
    local = Local(plain.value + strain @ strain / 2, plain.gradient + strain @ root)
    stepper = QuasiNewton(problem, at.x, local, inverse(plain.curvature + root.T @ root))
    enough, steps, before = max(gain * at.repetition, 1e-15 * abs(local.value)), 0, math.inf
    while steps < limit:
        steps += 1
        if not stepper.step() or max(before, stepper.promise) < enough:
            break
        before = stepper.promise
    return replace(
        at,
        x=stepper.point,
        value=float(stepper.local.value),
        iterations=at.iterations + steps,
        converged=stepper.promise < max(1e-4 * at.repetition, enough),
    )
