"""What to report of each covariate of a spline fit: one test, and hazard ratios over time."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import whitening_matrix
from lifelines_iph.estimation.observations import weighted_quantiles
from lifelines_iph.results.contrasts import hazard_ratios
from lifelines_iph.results.fit import Fit
from lifelines_iph.results.intervals import long_frame


@ignore_fp_errors
def effects(fit: Fit, alpha: float) -> pd.DataFrame:
    """Each contrast is between two typical subjects who differ in that covariate alone."""
    times, tests = event_quartiles(fit), {name: _test(fit, name) for name in fit.columns}
    pairs = [(name, *pair) for name in fit.columns for pair in _contrasts(fit, name)]
    ends = np.empty((3, 0, times.size))
    if pairs:
        sides = (
            typical_subjects(fit, [{pair[0]: pair[side]} for pair in pairs]) for side in (1, 2)
        )
        first, second = map(fit.covariates, sides)
        ends = hazard_ratios(fit, first, second, times, alpha).swapaxes(1, 2)
    labels = [f"{_shown(value)} vs {_shown(reference)}" for _, value, reference in pairs]
    names = pd.Index([pair[0] for pair in pairs], object, name="covariate", tupleize_cols=False)
    names = names.repeat(times.size)
    table = long_frame({"contrast": np.repeat(labels, 3), "time": np.tile(times, len(pairs))}, ends)
    return table.set_axis(names).assign(p=[tests[name] for name in names])


def event_quartiles(fit: Fit) -> Floats:
    return weighted_quantiles(*fit.study.lifetimes.event_times(), np.array([0.25, 0.5, 0.75]))


def typical_subjects(fit: Fit, changes: list[dict[Hashable, Any]]) -> pd.DataFrame:
    """One at the median or the mode of each covariate, for each set of changes to that."""
    typical = {name: column.iloc[0] for name, column in fit.central_values.items()}
    return pd.DataFrame([typical | own for own in changes])


def _contrasts(fit: Fit, name: Hashable) -> Iterator[tuple[Any, Any]]:
    """Each level against the first, or a number's upper quartile against its lower."""
    levels = next((own for design in fit.designs if (own := design.levels.get(name))), None)
    if levels is not None:
        yield from ((level, levels[0]) for level in levels[1:])
        return
    span = (fit.study.spans or {})[name]
    # Where the quartiles are equal, go out to the next pair of quantiles that differ.
    yield from [(span[-1 - k], span[k]) for k in (2, 1, 0) if span[k] < span[-1 - k]][:1]


def _test(fit: Fit, name: Hashable) -> float:
    """The p-value for the covariate having no effect at any time, in any term or curve."""
    model, rows = fit.model, []
    for design, place in (("intensity", model.beta), ("shape", model.gamma)):
        sources = getattr(fit.designs, design).sources(fit.central_values)
        standardized = (
            whitening_matrix(fit.scaling.whitening, model.widths, design)
            @ np.eye(model.size)[place]
        )
        rows += [row for row, own in zip(standardized, sources, strict=True) if name in own]
    if not rows:
        return np.nan
    # Orthonormal rows test the same, and are well conditioned however the terms were written.
    return fit.posterior.test(fit.estimate.x, np.linalg.qr(np.array(rows).T)[0].T)[1]


def _shown(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
