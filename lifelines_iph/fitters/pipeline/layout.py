"""The model that some settings and covariates stand for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Flags, Floats
from lifelines_iph.estimation.bayes.priors import PriorSpecification
from lifelines_iph.estimation.blocks import (
    INTERCEPT,
    ByDesign,
    Penalties,
    Whitening,
    whitening_matrix,
)
from lifelines_iph.estimation.parameter_count import count_parameters, shared_effects
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.estimation.scaling import Scaling, prior_whitening, ridge_whitening
from lifelines_iph.exceptions import TooManyParametersError
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.identifiability import check_independence, check_variation
from lifelines_iph.inputs.limits import check_coefficients
from lifelines_iph.inputs.settings import Settings
from lifelines_iph.model.clocks import as_clock, starting_values
from lifelines_iph.model.structures import STRUCTURES

#: The default ridge on per-phase effects. The manual says how it was chosen.
_RIDGE = 0.003


class Layout(NamedTuple):
    model: Model
    scaling: Scaling
    penalties: Penalties
    covariates: Covariates
    names: ByDesign[Any]
    #: The covariates before any turn, when each column is still the user's.
    standardized: Covariates
    #: The columns that a penalty or a prior keeps finite and apart.
    held: ByDesign[Flags]
    smoothing: PriorSpecification | None

    @ignore_fp_errors
    def check_size(self, available: float, what: str) -> None:
        """One phase is always tried: a single death can fix a Weibull law, if others outlast it."""
        model = self.model.without_effects() if self.penalties.phase_penalizer else self.model
        needed, effects = count_parameters(model, self.covariates), sum(model.widths)
        penalized = self.held.intensity.any() or self.held.shape.any()
        if needed <= available or penalized or (model.n_phases == 1 and effects <= available):
            return
        remedies = ["use fewer phases"] * (model.n_phases > 1)
        remedies += ["use fewer covariates", "set a penalizer"] * bool(effects)
        raise TooManyParametersError(
            f"The model has more parameters ({needed}) than the data have {what} "
            f"({available:g}). {', or '.join(remedies).capitalize()}."
        )


class Outline(NamedTuple):
    """What a model's layout depends on, of any kind of data."""

    designs: ByDesign[Design]
    #: In the user's units. They are standardised in place.
    matrices: Sequence[Floats]
    weights: Floats
    #: Typical lifetimes, for the clock to start from.
    durations: Floats
    #: The loss near a perfect fit, as a multiple of a likelihood's.
    steepness: float = 1.0
    #: The weight of each subject, where the rows are not the subjects.
    subject_weights: Floats | None = None
    #: A clock that is made for these data, and the priors that go with it.
    smoothing: PriorSpecification | None = None


def lay_out(settings: Settings, data: Outline) -> Layout:
    """Check and standardise the covariates, and give the model its shape."""
    names: ByDesign[Any] = ByDesign._make(design.names for design in data.designs)
    widths, smoothing = ByDesign[int]._make(map(len, names)), data.smoothing
    clock = as_clock(settings.clock) if smoothing is None else smoothing.clock
    penalties = _penalties(settings, widths, data.steepness)
    held: ByDesign[Flags] = ByDesign._make(own > 0 for own in penalties.by_column(widths))
    held = held if smoothing is None else smoothing.shrunk
    for checked in zip(data.matrices, names, held, strict=True):
        check_variation(*checked)
    if INTERCEPT in [*names.shape, *names.exits, *names.moves]:
        raise ValueError(f"params_ has an {INTERCEPT!r} of its own. Rename that column.")
    start = starting_values(clock, data.durations)
    if widths.shape and "theta" not in start:
        raise ValueError(f"ancillary acts on theta, but the clock {settings.clock!r} has none.")
    n_phases = int(settings.n_phases)
    is_move = STRUCTURES[settings.structure].jumps(n_phases)[1] < n_phases
    has_moves, by_phase = bool(is_move.any()), np.where(is_move, widths.moves, widths.exits)
    check_coefficients(widths.intensity + widths.shape + int(by_phase.sum()))
    if widths.moves and not has_moves and n_phases > 1:
        raise ValueError(
            f"transition_formula acts on moves between phases, but the {settings.structure} "
            "structure has none. Use exit_formula."
        )
    scaling = Scaling.of(data.matrices, data.weights, _count(data, settings.robust))
    standardized = scaling.standardize(data.matrices)
    offsets: ByDesign[Floats] = ByDesign._make(map(np.divide, scaling.means, scaling.scales))
    for matrix, own, is_held, offset in zip(standardized, names, held, offsets, strict=True):
        check_independence(matrix, own, is_held, offset)
    whitening = _turns(standardized, data, penalties)
    scaling, penalties = (
        scaling._replace(whitening=whitening),
        replace(penalties, whitening=whitening),
    )
    covariates = scaling.whitened(standardized)
    shared = shared_effects(covariates, has_moves)
    if penalties.phase_penalizer:  # so that β takes the part that the ridge would least resist
        standardizing = whitening_matrix(whitening, widths, "exits", "moves")
        shared = shared @ standardizing.T @ standardizing
    model = Model(
        clock=clock,
        clock_start=start,
        reference_time=float(np.median(data.durations)) if smoothing is None else smoothing.time,
        link=settings.link,
        structure=settings.structure,
        n_phases=n_phases,
        widths=widths,
        link_offsets=offsets.intensity @ whitening_matrix(whitening, widths, "intensity"),
        shared_effects=shared if settings.link == "exp" else shared[:0],
    )
    return Layout(model, scaling, penalties, covariates, names, standardized, held, smoothing)


def _turns(standardized: Covariates, data: Outline, penalties: Penalties) -> Whitening:
    if data.smoothing is not None:
        parts = zip(standardized, data.smoothing.shrunk, data.smoothing.families, strict=True)
        return ByDesign._make(prior_whitening(m, data.weights, held, own) for m, held, own in parts)
    ridges = penalties.by_column(ByDesign._make(matrix.shape[1] for matrix in standardized))
    shares = penalties.l1_ratio, penalties.l1_ratio, 0.0, 0.0
    lassos = (share * ridge > 0 for share, ridge in zip(shares, ridges, strict=True))
    return ByDesign._make(map(ridge_whitening, standardized, ridges, lassos))


def _count(data: Outline, sampling_weights: bool) -> float:
    """How many subjects the data hold. Only whole weights can be numbers of them."""
    if data.smoothing is not None:
        return np.inf  # so that copies of the data have the same spreads, and the same priors
    weights = data.weights if data.subject_weights is None else data.subject_weights
    counts = not sampling_weights and (weights % 1 == 0).all()
    return float(weights.sum() if counts else np.count_nonzero(weights))


def _penalties(settings: Settings, widths: ByDesign[int], steepness: float) -> Penalties:
    penalizer, count = np.array(settings.penalizer, float), widths.intensity + widths.shape
    if penalizer.shape not in ((), (count,)):
        raise ValueError(
            f"penalizer must be one number, or one for each of the {count} "
            f"coefficients of formula and ancillary, but has shape {penalizer.shape}."
        )
    ridge = _RIDGE * steepness if settings.phase_penalizer is None else settings.phase_penalizer
    return Penalties(penalizer, float(settings.l1_ratio), float(ridge))
