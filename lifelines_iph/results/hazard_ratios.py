"""Hazard ratios over time: between any two subjects, and the spline fitter's table of effects."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import whitening_matrix
from lifelines_iph.estimation.observations import weighted_quantiles
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.inputs.arguments import check_grid
from lifelines_iph.results.fit import INTERVAL_COLUMNS, Fit, interval_frame


@ignore_fp_errors
def hazard_ratio(fit: Fit, a: Any, b: Any, times: Any, alpha: float) -> pd.DataFrame:
    """The hazard of subject ``a`` over that of ``b``, by time."""
    times = fit.times(times)
    rows = [fit.one_subject(row) for row in (a, b)]
    check_grid(1, times.size, values_each=10)
    fit.observed_range.check_start(times)
    fit.observed_range.check_years(*rows)
    fit.observed_range.check_end(times)
    limits = hazard_ratios(fit, fit.covariates(rows[0]), fit.covariates(rows[1]), times, alpha)
    return pd.DataFrame(limits[..., 0].T, pd.Index(times, name="time"), list(INTERVAL_COLUMNS))


@ignore_fp_errors
def hazard_ratios(fit: Fit, a: Covariates, b: Covariates, times: Floats, alpha: float) -> Floats:
    """Indexed by (estimate, lower, upper), then by time, and then by pair of subjects."""
    # Both hazards can be 0 or infinite at time 0, where the ratio is taken as its limit.
    times = np.where(times > 0, times, 1e-12 * fit.model.reference_time)[:, None]

    def log_ratios(x: Floats) -> Floats:
        return fit.distributions(a, x).log_hazard(times) - fit.distributions(b, x).log_hazard(times)

    return np.exp(fit.limits(log_ratios, alpha))


@ignore_fp_errors
def effects(fit: Fit, alpha: float) -> pd.DataFrame:
    """Hazard ratios between typical subjects who differ in one covariate, and its joint test."""
    times = event_quartiles(fit)
    p_values = {name: _joint_p_value(fit, name) for name in fit.columns}
    pairs = [(name, *pair) for name in fit.columns for pair in _contrasts(fit, name)]
    limits = np.empty((3, 0, times.size))
    if pairs:
        compared = fit.covariates(typical_subjects(fit, [{name: a} for name, a, _ in pairs]))
        reference = fit.covariates(typical_subjects(fit, [{name: b} for name, _, b in pairs]))
        limits = hazard_ratios(fit, compared, reference, times, alpha).swapaxes(1, 2)
    contrasts = [f"{_format_value(a)} vs {_format_value(b)}" for _, a, b in pairs]
    names = pd.Index([pair[0] for pair in pairs], object, name="covariate", tupleize_cols=False)
    names = names.repeat(times.size)
    labels = {"contrast": np.repeat(contrasts, 3), "time": np.tile(times, len(pairs))}
    return interval_frame(labels, limits).set_axis(names).assign(p=[p_values[n] for n in names])


def event_quartiles(fit: Fit) -> Floats:
    """The three quartiles of the observed event times."""
    return weighted_quantiles(*fit.subjects.lifetimes.event_times(), np.array([0.25, 0.5, 0.75]))


def typical_subjects(fit: Fit, changes: list[dict[Hashable, Any]]) -> pd.DataFrame:
    """For each set of changes, a subject who is otherwise at each covariate's median or mode."""
    typical = {name: column.iloc[0] for name, column in fit.central_values.items()}
    return pd.DataFrame([typical | change for change in changes])


def _contrasts(fit: Fit, name: Hashable) -> list[tuple[Any, Any]]:
    """Each level against the first, or a continuous covariate's upper quartile against its lower.

    Where the quartiles are equal, the next pair of quantiles that differ is used.
    """
    levels = next((known for design in fit.designs if (known := design.levels.get(name))), None)
    if levels is not None:
        return [(level, levels[0]) for level in levels[1:]]
    values = (fit.subjects.covariate_quantiles or {})[name]
    return [(values[-1 - k], values[k]) for k in (2, 1, 0) if values[k] < values[-1 - k]][:1]


def _joint_p_value(fit: Fit, name: Hashable) -> float:
    """The p-value for the covariate having no effect at any time, in any term or curve."""
    model = fit.model
    rows = []
    for design, block in (("intensity", model.beta), ("shape", model.gamma)):
        sources = getattr(fit.designs, design).sources(fit.central_values)
        contrasts = whitening_matrix(fit.scaling.whitening, model.widths, design)
        contrasts = contrasts @ np.eye(model.size)[block]
        rows += [row for row, used in zip(contrasts, sources, strict=True) if name in used]
    if not rows:
        return np.nan
    # Orthonormal rows test the same, and are well conditioned however the terms were written.
    return fit.posterior.test(fit.estimate.x, np.linalg.qr(np.array(rows).T)[0].T)[1]


def _format_value(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
