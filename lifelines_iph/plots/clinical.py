"""The plot of Cox–Snell residuals, which shows whether a model fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph._drawing import COLOURS, axes
from lifelines_iph._floating_point import ignore_fp_errors
from lifelines_iph._typing import Floats
from lifelines_iph.diagnostics.residuals import residual_curves, residuals_of
from lifelines_iph.diagnostics.subjects import subjects_of
from lifelines_iph.results.fit import level, normal_quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS_DRAWN = 2000


def plot_cox_snell(
    model: Any, df: pd.DataFrame, kind: str = "survival", ax: Axes | None = None
) -> Axes:
    """Plot the Cox–Snell residuals against the unit exponential law that they should follow.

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

    Notes
    -----
    The band is pointwise, at the model's ``alpha``, and takes the fitted parameters as known.
    Weights count subjects, or are sampling weights after a fit with ``robust=True``.

    With late entry, a subject is at risk from their cumulative hazard at entry. Where that leaves
    fewer than ten at risk before the tail, the stretch is cut out of the axis. What remains is
    still unit exponential under the model.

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
    curves = _thinned(residual_curves(residuals_of(subjects), subjects.sampling_weights))
    residual, survival = curves.index.to_numpy(), kind == "survival"
    ax, grid = axes(ax), np.linspace(0, residual[-1], 400)
    estimator = "Kaplan–Meier" if survival else "Nelson–Aalen"
    ax.step(residual, curves[kind], where="post", color=COLOURS[0], label=estimator)
    band = _band(curves, survival, normal_quantile(model.alpha))
    band[:, -1] = band[:, -2]  # the last step has no width, and would only stretch the axis
    style: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0, "step": "post"}
    ax.fill_between(residual, band[0], band[1], label=f"{level(model.alpha)} band", **style)
    ax.plot(grid, np.exp(-grid) if survival else grid, "k--", linewidth=1, label="Unit exponential")
    ax.set_xlabel("Cox–Snell residual" + ", while at risk" * bool(subjects.lifetimes.entry.any()))
    ax.set_ylabel("Survival probability" if survival else "Cumulative hazard")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper right" if survival else "upper left", frameon=False)
    return ax


@ignore_fp_errors
def _band(curves: pd.DataFrame, survival: bool, quantile: float) -> Floats:
    """Both are symmetric in the log of the cumulative hazard, and so stay within range."""
    if survival:
        hazard = -np.log(curves["survival"].to_numpy())
        error = curves["log_survival_error"].to_numpy() / hazard
    else:
        hazard, error = curves[["cumulative_hazard", "log_hazard_error"]].to_numpy().T
    ends = hazard * np.exp(np.outer([-quantile, quantile], np.nan_to_num(error, posinf=0)))
    return np.exp(-ends[::-1]) if survival else ends


def _thinned(curves: pd.DataFrame) -> pd.DataFrame:
    """Leave out the steps that are too small to see, which would only swell a vector file."""
    residual = curves.index.to_numpy()
    moved = residual / (residual[-1] or 1) + 1 - curves["survival"].to_numpy()
    shown = np.diff(np.floor(moved * _STEPS_DRAWN), prepend=-1) > 0
    shown[-_STEPS_DRAWN:] = True
    return curves[shown]
