"""The plot of Cox–Snell residuals, which shows whether a model fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph._drawing import COLOURS, axes
from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.diagnostics.cox_snell import residual_curves, residuals_of
from lifelines_iph.diagnostics.subjects import subjects_of
from lifelines_iph.methods.method import normal_quantile
from lifelines_iph.results.fit import confidence_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS_DRAWN = 2000


def plot_cox_snell(
    model: Any, df: pd.DataFrame, kind: str = "survival", ax: Axes | None = None
) -> Axes:
    """Plot the Cox–Snell residuals against their expected distribution, the unit exponential.

    Parameters
    ----------
    model, df
        As for ``cox_snell_residuals``.
    kind : "survival" or "cumulative_hazard"
        The Kaplan–Meier curve with its Greenwood band against exp(-r), or the Nelson–Aalen curve
        and its band against the identity.
    ax : matplotlib Axes, optional
        By default the current ones.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Notes
    -----
    The band is pointwise, at the model's ``alpha``, and takes the fitted parameters as known.
    Weights count subjects, or are sampling weights after a fit with ``robust=True``.

    With delayed entry, a subject is at risk from their cumulative hazard at entry. Where that
    leaves fewer than ten at risk before the tail, the stretch is cut out of the axis. What remains
    is still unit exponential under the model.

    Examples
    --------
    >>> from lifelines import CoxPHFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> veterans = load_veterans()
    >>> model = CoxPHFitter().fit(veterans, "time", "status", formula="karno")
    >>> ax = plot_cox_snell(model, veterans, kind="cumulative_hazard")
    """
    if kind not in ("survival", "cumulative_hazard"):
        raise ValueError(f'kind must be "survival" or "cumulative_hazard", not {kind!r}.')
    subjects = subjects_of(model, df)
    curves = _visible_steps(residual_curves(residuals_of(subjects), subjects.sampling_weights))
    residual = curves.index.to_numpy()
    is_survival = kind == "survival"
    limits = _confidence_limits(curves, is_survival, normal_quantile(model.alpha))
    limits[:, -1] = limits[:, -2]  # The last step has no width, and would only stretch the axis.
    ax = axes(ax)
    estimator = "Kaplan–Meier" if is_survival else "Nelson–Aalen"
    ax.step(residual, curves[kind], where="post", color=COLOURS[0], label=estimator)
    style: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0, "step": "post"}
    ax.fill_between(residual, *limits, label=f"{confidence_level(model.alpha)} band", **style)
    grid = np.linspace(0, residual[-1], 400)
    expected = np.exp(-grid) if is_survival else grid
    ax.plot(grid, expected, "k--", linewidth=1, label="Unit exponential")
    condition = ", while at risk" if subjects.lifetimes.entry.any() else ""
    ax.set(xlabel=f"Cox–Snell residual{condition}", xlim=(0, None), ylim=(0, None))
    ax.set_ylabel("Survival probability" if is_survival else "Cumulative hazard")
    ax.legend(loc="upper right" if is_survival else "upper left", frameon=False)
    return ax


@ignore_fp_errors
def _confidence_limits(curves: pd.DataFrame, is_survival: bool, z: float) -> Floats:
    """Return the lower and upper pointwise limits of a curve, with shape (2, steps).

    For either curve the interval is symmetric in the log of the cumulative hazard, which keeps it
    within the curve's range. ``z`` is the normal quantile.
    """
    if is_survival:
        hazard = -np.log(curves["survival"].to_numpy())
        error = curves["log_survival_error"].to_numpy() / hazard
    else:
        hazard, error = curves[["cumulative_hazard", "log_hazard_error"]].to_numpy().T
    limits = hazard * np.exp(np.outer([-z, z], np.nan_to_num(error, posinf=0)))
    return np.exp(-limits[::-1]) if is_survival else limits


def _visible_steps(curves: pd.DataFrame) -> pd.DataFrame:
    """Leave out the steps that are too small to see, which would only swell a vector file."""
    residual = curves.index.to_numpy()
    path_length = residual / (residual[-1] or 1) + 1 - curves["survival"].to_numpy()
    shown = np.diff(np.floor(path_length * _STEPS_DRAWN), prepend=-1) > 0
    shown[-_STEPS_DRAWN:] = True
    return curves[shown]
