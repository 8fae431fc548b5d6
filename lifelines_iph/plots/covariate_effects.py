"""The plots of a covariate's effect: over time, over its own range, and on a whole population."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph._drawing import (
    COLOURS,
    GUIDE,
    axes,
    legend_label,
    literal,
    log_y_axis,
    trim_legend,
)
from lifelines_iph._typing import Floats
from lifelines_iph.checks.extrapolation import range_marked
from lifelines_iph.diagnostics.populations import is_mortality_model
from lifelines_iph.fitters.prediction import Prediction
from lifelines_iph.inputs.arguments import read_times
from lifelines_iph.inputs.columns import as_frame, listing, show
from lifelines_iph.plots.kaplan_meier import draw_observed, observed_arms
from lifelines_iph.results.contrasts import typical_subjects
from lifelines_iph.results.effects import event_quartiles
from lifelines_iph.results.figures import band, mark_range, since, times_to_plot
from lifelines_iph.results.fit import Fit, confidence_level
from lifelines_iph.results.hazard_ratios import hazard_ratios
from lifelines_iph.results.predictions import read_origin

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_hazard_ratio(
    model: Prediction, a: Any, b: Any, times: Any = None, ax: Axes | None = None, **line_kwargs: Any
) -> Axes:
    """Plot the hazard of subject ``a`` over that of ``b``, with its pointwise band, on a log axis.

    Parameters
    ----------
    model : ProportionalIntensitiesFitter
        Fitted.
    a, b : Series, dict or one-row frame
        The two subjects' covariates.
    times : array, optional
        By default the range of the observed times.
    ax : matplotlib Axes, optional
        By default the current ones.
    **line_kwargs
        For the line, such as ``color`` and ``label``. The band takes its colour.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from lifelines_iph import MatrixWeibullPIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> model = MatrixWeibullPIFitter().fit(load_veterans(), "time", "status", formula="karno")
    >>> ax = plot_hazard_ratio(model, {"karno": 40}, {"karno": 80})
    """
    timeline = regression_fit(model).timeline
    if times is None:
        first, last = timeline[timeline > 0][[0, -1]]
        times = np.union1d(np.linspace(first, last, 200), np.geomspace(first, last, 200))
    with range_marked():
        ratio = model.hazard_ratio(a, b, times).sort_index()
    ax = _draw_ratio(axes(ax), ratio.index.to_numpy(), ratio.to_numpy().T, line_kwargs)
    mark_range(ax, model._fitted, ratio.index.to_numpy(), is_cumulative=False)
    ax.set(xlabel=time_label(model), ylabel=f"Hazard ratio ({confidence_level(model.alpha)} CI)")
    return ax


def plot_covariate_curve(
    model: Prediction,
    covariate: Hashable,
    time: float | None = None,
    ax: Axes | None = None,
    **line_kwargs: Any,
) -> Axes:
    """Plot the hazard ratio over a numeric covariate's range, against its median, with its band.

    The range is from the 1st to the 99th percentile, and the other covariates are at their median
    or mode.

    Parameters
    ----------
    model : MatrixSplinePIFitter
        Fitted, as a rule with the covariate in ``curved``.
    covariate : column name
        A numeric covariate of the model.
    time : float, optional
        When the hazards are compared. By default the median event time.
    ax : matplotlib Axes, optional
        By default the current ones.
    **line_kwargs
        As for ``plot_hazard_ratio``.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from lifelines_iph import MatrixSplinePIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> model = MatrixSplinePIFitter().fit(load_veterans(), "time", "status", curved=["age"])
    >>> ax = plot_covariate_curve(model, "age")
    """
    fit = regression_fit(model)
    if fit.subjects.covariate_quantiles is None:
        raise TypeError(
            "plot_covariate_curve takes a MatrixSplinePIFitter. For other fitters, use "
            "plot_partial_effects_on_outcome."
        )
    if covariate not in fit.subjects.covariate_quantiles:
        known = listing(fit.subjects.covariate_quantiles)
        raise ValueError(f"{show(covariate)} is not among the numeric covariates: {known}.")
    times = event_quartiles(fit)[1:2] if time is None else read_times(time, "time")
    if times.size != 1:
        raise ValueError("time must be one number. Call again with the same ax for another.")
    fit.observed_range.check_start(times)  # This plot has no time axis to mark.
    fit.observed_range.check_end(times)
    minimum, low, *_, high, maximum = fit.subjects.covariate_quantiles[covariate]
    values = np.linspace(low, high, 200) if low < high else np.linspace(minimum, maximum, 200)
    subjects = fit.covariates(typical_subjects(fit, [{covariate: value} for value in values]))
    ratios = hazard_ratios(fit, subjects, fit.covariates(fit.central_values), times, model.alpha)
    ax = _draw_ratio(axes(ax), values, ratios[:, 0], line_kwargs)
    reference = f"{fit.central_values[covariate].iloc[0]:.4g}, at time {times[0]:.4g}"
    ax.set_xlabel(literal(str(covariate)))
    ax.set_ylabel(f"Hazard ratio against {reference} ({confidence_level(model.alpha)} CI)")
    return ax


def plot_standardized_survival(
    model: Prediction,
    df: pd.DataFrame,
    covariate: Hashable,
    values: Any,
    times: Any = None,
    *,
    conditional_after: Any = None,
    difference: bool = False,
    kaplan_meier: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean survival of ``df`` under each of a covariate's ``values``, with the bands.

    Parameters
    ----------
    model, df, covariate, values
        A fitted regression, and the arguments of its ``standardized_survival``.
    times : array, optional
        By default from 0 to the last that was observed.
    conditional_after : float or array, optional
        A time already survived, from which ``times`` count.
    difference : bool
        Plot each curve's difference from the first instead.
    kaplan_meier : bool
        Also draw the Kaplan–Meier curve of the rows of ``df`` that have each value, with their
        numbers at risk under the axis. It is unadjusted, so expect agreement only in a randomised
        trial. Give the figure ``layout="constrained"`` to make room for the numbers.
    ax : matplotlib Axes, optional
        By default the current ones.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from lifelines_iph import MatrixSplinePIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> df = load_veterans()
    >>> model = MatrixSplinePIFitter().fit(df, "time", "status", formula="trt + karno")
    >>> ax = plot_standardized_survival(model, df, "trt", [1, 2], difference=True)
    """
    fit = regression_fit(model)
    origin = read_origin(as_frame(df), conditional_after)
    times = times_to_plot(fit, times, origin, 80)
    with range_marked():
        table = model.standardized_survival(df, covariate, values, times, conditional_after=origin)
    arms = [table[first : first + times.size] for first in range(0, len(table), times.size)]
    if difference and len(arms) < 2:
        raise ValueError("A difference needs at least two values.")
    if difference and kaplan_meier:
        raise ValueError("kaplan_meier=True draws survival curves, so leave out difference=True.")
    values = [arm["value"].iloc[0] for arm in arms]
    observed = observed_arms(fit, as_frame(df), covariate, values, origin) if kaplan_meier else []
    names = [literal(f"{covariate}={value}") for value in values]
    columns = table.columns[-3:] if difference else ["estimate", "lower", "upper"]
    ax = axes(ax)
    for i in range(1 if difference else 0, len(arms)):
        colour = COLOURS[i % len(COLOURS)]
        estimate, lower, upper = arms[i][columns].to_numpy().T
        label = f"{names[i]} less {names[0]}" if difference else names[i]
        ax.plot(times, estimate, color=colour, label=legend_label(label))
        band(ax, times, lower, upper, colour=colour)
    if difference:
        ax.axhline(0, **GUIDE)
    else:
        ax.set_ylim(0, 1.02)
    mark_range(ax, fit, times, origin)
    quantity = "Difference in survival" if difference else "Standardised survival"
    ax.set(
        xlabel=since(time_label(model), origin),
        ylabel=f"{quantity} ({confidence_level(model.alpha)} CI)",
        xmargin=0,
    )
    if observed:
        draw_observed(ax, observed, names, count_rows=fit.robust)
    ax.legend(frameon=False)
    trim_legend(ax)
    return ax


def regression_fit(model: object) -> Fit:
    """Return the fit of one of this package's regression models, and refuse anything else."""
    if not isinstance(model, Prediction):
        raise TypeError(f"Expected a regression of this package, but got {type(model).__name__}.")
    return model._fitted


def time_label(model: object) -> str:
    return "Age" if is_mortality_model(model) else "Time"


def _draw_ratio(ax: Axes, x: Floats, ratios: Floats, line_kwargs: dict[str, Any]) -> Axes:
    """Draw a ratio on a log axis. The rows of ``ratios`` are its estimate and its two limits."""
    if not {"c", "color"} & line_kwargs.keys():
        line_kwargs["color"] = COLOURS[len(ax.collections) % len(COLOURS)]
    (line,) = ax.plot(x, ratios[0], **line_kwargs)
    band(ax, x, *ratios[1:], colour=line.get_color())
    ax.axhline(1, **GUIDE)
    ax.margins(x=0)
    log_y_axis(ax)
    if "label" in line_kwargs:
        line.set_label(legend_label(str(line_kwargs["label"])))
        ax.legend(loc="best", frameon=False)
        trim_legend(ax)
    return ax
