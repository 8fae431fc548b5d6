"""The settings of the spline fitter, checked."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from lifelines_iph._typing import Flags, Integers
from lifelines_iph.estimation.bayes.priors import FIXED, LEARNT, PriorSpecification, clock_for
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.estimation.observations import Lifetimes
from lifelines_iph.inputs.columns import listing, show
from lifelines_iph.inputs.curves import CurvedDesign
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.settings import Settings

_PRIORS = "priors do that work, with strengths that are learnt or set by smoothing"
#: The one value that each of these settings can have, and why.
_ONLY = {
    "structure": ("coxian", "the priors on the rates are those of a Coxian chain"),
    "link": ("exp", "the priors are on the scale of the log intensity"),
    "penalizer": (0, _PRIORS),
    "l1_ratio": (0, _PRIORS),
    "phase_penalizer": (None, "there are no effects by phase"),
    "n_starts": (None, "it makes one start, which its priors lead"),
    "method": ("search", "the EM maximises a likelihood without priors"),
}


@dataclass(frozen=True, eq=False)
class SplineSettings(Settings):
    smoothing: Mapping[str, float] | None = None
    curved: tuple[Hashable, ...] = ()
    unshrunk: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        common: Any = {field.name: getattr(self, field.name) for field in fields(Settings)}
        Settings(**common | {"clock": "weibull"})
        for name, (only, reason) in _ONLY.items():
            if np.any(common[name] != only):
                raise not_for_splines(f"{name}={common[name]!r}", reason)
        for name, value in (self.smoothing or {}).items():
            if name not in LEARNT | FIXED and not str(name).startswith("curve("):
                raise ValueError(
                    f"smoothing has no block {show(name)}. It takes {listing(LEARNT | FIXED)}, and "
                    "'curve(age)' for a curved column 'age'."
                )
            if isinstance(value, bool) or not (isinstance(value, Real) and float(value) >= 0):
                raise ValueError(
                    f"smoothing[{name!r}] is a standard deviation, so it must be a number of at "
                    f"least 0, not {value!r}."
                )

    def plan(
        self, designs: ByDesign[Design], row: pd.DataFrame, lifetimes: Lifetimes
    ) -> PriorSpecification:
        """The clock and the priors for some data. ``row`` is any one of their rows."""
        if designs.exits.names or designs.moves.names:
            reason = "ancillary already lets effects change with time"
            raise not_for_splines("exit_formula or transition_formula", reason)
        latest = lifetimes.lower.max()
        if (lifetimes.lower[lifetimes.has_event] == latest).all() and lifetimes.exact.any():
            raise ValueError(
                f"Every event is at time {latest:g}, and no one is seen after it, so there is no "
                "shape to learn. PhaseTypePIFitter(n_phases=1) fits a constant hazard."
            )
        known = [name for design in designs for name in (*design.columns, *design.names)]
        if unknown := [name for name in self.unshrunk if name not in known]:
            raise ValueError(
                f"unshrunk names {listing(unknown)}, but the covariates are "
                f"{listing(dict.fromkeys(known)) or 'none'}."
            )
        curves = designs.intensity.places if isinstance(designs.intensity, CurvedDesign) else {}
        given = dict(self.smoothing or {})
        if unknown := [name for name in given if name not in {*LEARNT, *FIXED, *curves}]:
            raise ValueError(f"smoothing names {listing(unknown)}, but curved has no such column.")
        shrunk, families = zip(*(self._grouped(design, row) for design in designs), strict=True)
        return PriorSpecification(
            clock_for(lifetimes), ByDesign(*shrunk), ByDesign(*families), curves, given
        )

    def _grouped(self, design: Design, row: pd.DataFrame) -> tuple[Flags, list[Integers]]:
        """Which columns are shrunk, and their families.

        An interaction is shrunk unless all its covariates are unshrunk, or it is by its own name.
        """
        straight = design.straight if isinstance(design, CurvedDesign) else design
        sources, shrunk = straight.sources(row), np.ones(len(design.names), bool)
        if not sources:
            return shrunk, []
        for place, (name, own) in enumerate(zip(straight.names, sources, strict=True)):
            shrunk[place] = not (name in self.unshrunk or own <= set(self.unshrunk))
        uses = np.array([[name in own for name in straight.columns] for own in sources], float)
        count, labels = connected_components(uses @ uses.T, directed=False)
        return shrunk, [np.flatnonzero(labels == label) for label in range(count)]


def read_smoothing(smoothing: Any) -> dict[str, float] | None:
    if smoothing is not None and not isinstance(smoothing, Mapping | pd.Series):
        raise TypeError(f'smoothing must be a dict such as {{"beta_": 0.5}}, not {smoothing!r}.')
    return None if smoothing is None else dict(smoothing.items())


def read_names(names: Any) -> tuple[Hashable, ...]:
    """None, one column's name, or several."""
    if names is None:
        return ()
    return tuple(dict.fromkeys(names)) if pd.api.types.is_list_like(names) else (names,)


def not_for_splines(what: str, reason: str) -> ValueError:
    return ValueError(
        f"MatrixSplinePIFitter does not take {what}: {reason}. Leave it out, or use "
        "MatrixWeibullPIFitter."
    )
