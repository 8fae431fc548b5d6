"""Refitting a model to some of its subjects, with the treatment unshrunk."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.estimation.scaling import is_constant
from lifelines_iph.fitters.fitting import FitRequest, fit_frame
from lifelines_iph.inputs.cohort import Cohort
from lifelines_iph.inputs.curves import CurvedDesign
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.results.fit import Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class _SelectedColumns(Design):
    """Some of the columns of another design."""

    whole: Design
    positions: list[int]

    def sources(self, df: pd.DataFrame) -> list[set[Hashable]]:
        sources = self.whole.sources(df)
        return [sources[position] for position in self.positions]

    def matrix(self, df: pd.DataFrame) -> Floats:
        return np.asfortranarray(self.whole.matrix(df)[:, self.positions])


def refit_for_treatment(
    fit: Fit, df: pd.DataFrame, cohort: Cohort, treatment: Hashable, n_phases: int
) -> Fit:
    """Refit to ``df``, whose subjects are ``cohort``, with no prior or penalty on the treatment.

    Within a subgroup, some design columns are constant or repeat others, and some strata are empty.
    Those are left out.
    """
    plain = [getattr(design, "straight", design) for design in fit.designs]
    plain = [getattr(design, "unstratified", design) for design in plain]
    selected: ByDesign[_SelectedColumns] = ByDesign._make(
        _independent_columns(each, cohort.rows, treatment) for each in plain
    )
    designs = fit.method.stratify(ByDesign._make(selected), cohort.rows, cohort.row_weights)
    if isinstance(fit.designs.intensity, CurvedDesign):
        curves = [c for c in fit.designs.intensity.curves if c.column in designs.intensity.names]
        designs = designs._replace(intensity=CurvedDesign.of(designs.intensity, curves))
    kept: list[int] = []
    sources: list[set[Hashable]] = []
    offset = 0
    for design in (selected.intensity, selected.shape, selected.cure):  # as in a penalizer
        kept += [offset + position for position in design.positions]
        sources += design.sources(fit.central_values)
        offset += len(design.whole.names)
    is_treatment = np.array([used == {treatment} for used in sources], bool)
    method = fit.method.with_unshrunk(treatment, designs, kept, is_treatment)
    return fit_frame(df, fit.data, replace(method, n_phases=n_phases), FitRequest(designs))


def _independent_columns(
    design: Design, rows: pd.DataFrame, treatment: Hashable
) -> _SelectedColumns:
    """The columns that vary among the rows and do not repeat others, taking the treatment's first.

    With more columns than half the rows, only the constant ones are left out.
    """
    matrix = design.matrix(rows)
    sources = design.sources(rows.head(1))
    varying = np.flatnonzero(~is_constant(matrix)).tolist()
    kept = varying
    if 2 * len(varying) <= len(rows):
        kept = []
        basis = np.empty((len(rows), 0))
        for position in sorted(varying, key=lambda k: sources[k] != {treatment}):
            centred = matrix[:, position] - matrix[:, position].mean()
            residual = centred - basis @ (centred @ basis)
            if (length := np.linalg.norm(residual)) > 1e-7 * np.linalg.norm(centred):
                basis = np.column_stack([basis, residual / length])
                kept.append(position)
    kept = sorted(kept)
    names = [design.names[position] for position in kept]
    return _SelectedColumns(names, design.levels, design.formula, whole=design, positions=kept)
