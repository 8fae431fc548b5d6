"""The model that some settings and covariates stand for."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from lifelines_iph._errors import TooManyParametersError
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import INTERCEPT, ByDesign, Penalties
from lifelines_iph.estimation.inference.counting import count_parameters, shared_effects
from lifelines_iph.estimation.inference.units import Units
from lifelines_iph.estimation.parameters import Covariates, Model
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.identifiability import (
    check_independence,
    check_variation,
)
from lifelines_iph.inputs.settings import Settings
from lifelines_iph.model.clocks import as_clock, starting_values
from lifelines_iph.model.lives import quietly
from lifelines_iph.model.structures import STRUCTURES

#: The default ridge on per-phase effects. The manual says how it was chosen.
_RIDGE = 0.003


class Layout(NamedTuple):
    model: Model
    units: Units
    penalties: Penalties
    covariates: Covariates
    names: ByDesign[Any]

    def unpenalized(self) -> ByDesign[tuple[Floats, list[Hashable]]]:
        """For each design, the columns that no penalty keeps finite and apart, and their names."""
        parts = zip(
            self.covariates, self.names, self.penalties.by_column(self.model.widths), strict=True
        )
        return ByDesign._make(
            (matrix[:, held == 0] if held.any() else matrix, list(compress(names, held == 0)))
            for matrix, names, held in parts
        )

    @quietly
    def check_size(self, available: float, what: str) -> None:
        model = self.model.without_effects() if self.penalties.phase_penalizer else self.model
        needed = count_parameters(model, self.covariates)
        if needed > available and not np.any(self.penalties.penalizer):
            raise TooManyParametersError(
                f"The model has more parameters ({needed}) than the data have {what} "
                f"({available:g}). Use fewer covariates or phases, or set a penalizer."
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


def lay_out(settings: Settings, data: Outline) -> Layout:
    """Check and standardise the covariates, and give the model its shape."""
    names: ByDesign[Any] = ByDesign._make(design.names for design in data.designs)
    widths, clock = ByDesign[int]._make(map(len, names)), as_clock(settings.clock)
    penalties = _penalties(settings, widths, data.steepness)
    for matrix, own in zip(data.matrices, names, strict=True):
        check_variation(matrix, own)
    if INTERCEPT in [*names.shape, *names.exits, *names.moves]:
        raise ValueError(f"params_ has an {INTERCEPT!r} of its own. Rename that column.")
    start = starting_values(clock, data.durations)
    if widths.shape and "theta" not in start:
        raise ValueError(f"ancillary acts on theta, but the clock {settings.clock!r} has none.")
    n_phases = int(settings.n_phases)
    has_moves = bool((STRUCTURES[settings.structure].jumps(n_phases)[1] < n_phases).any())
    if widths.moves and not has_moves and n_phases > 1:
        raise ValueError(
            f"transition_formula acts on moves between phases, but the {settings.structure} "
            "structure has none. Use exit_formula."
        )
    units = Units.of(data.matrices, data.weights)
    covariates = units.standardize(data.matrices)
    shared = shared_effects(covariates, has_moves)
    model = Model(
        clock=clock,
        clock_start=start,
        reference_time=float(np.median(data.durations)),
        link=settings.link,
        structure=settings.structure,
        n_phases=n_phases,
        widths=widths,
        link_offsets=units.means.intensity / units.spreads.intensity,
        shared_effects=shared if settings.link == "exp" else shared[:0],
    )
    layout = Layout(model, units, penalties, covariates, names)
    for columns in layout.unpenalized():
        check_independence(*columns)
    return layout


def _penalties(settings: Settings, widths: ByDesign[int], steepness: float) -> Penalties:
    penalizer, count = np.array(settings.penalizer, float), widths.intensity + widths.shape
    if penalizer.shape not in ((), (count,)):
        raise ValueError(
            f"penalizer must be one number, or one for each of the {count} "
            f"coefficients of formula and ancillary, but has shape {penalizer.shape}."
        )
    ridge = _RIDGE * steepness if settings.phase_penalizer is None else settings.phase_penalizer
    return Penalties(penalizer, float(settings.l1_ratio), float(ridge))
