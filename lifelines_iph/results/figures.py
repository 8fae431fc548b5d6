"""The plots that are a fitter's own methods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lifelines_iph._drawing import COLOURS, axes, legend_label, literal, trim_legend
from lifelines_iph.exceptions import UnknownColumnError
from lifelines_iph.inputs.arguments import read_list, read_times
from lifelines_iph.inputs.columns import listing
from lifelines_iph.inputs.formulas.design import check_values
from lifelines_iph.results.coefficients import confidence_intervals, is_interpretable, params
from lifelines_iph.results.fit import Fit, confidence_level
from lifelines_iph.results.incidence import Fits, mean_incidence
from lifelines_iph.results.predictions import predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXIS_NAMES = {
    "survival_function": "Survival probability",
    "cumulative_hazard": "Cumulative hazard",
    "hazard": "Hazard",
}


def plot_coefficients(
    fit: Fit,
    alpha: float,
    columns: Any,
    parameter: Any,
    ax: Axes | None,
    errorbar_kwargs: dict[str, Any],
) -> Axes:
    """A forest plot of the chosen coefficients, by default those of the covariates."""
    labels = params(fit).index
    shown = is_interpretable(fit)
    if columns is not None or parameter is not None or not shown.any():
        shown[:] = True
    if columns is None and parameter is None:  # the log of a zero rate would dwarf the rest
        shown &= ~fit.parameters.flags(fit.estimate.boundary)
    for depth, picked in enumerate((parameter, columns)):
        if picked is not None:
            _check_known(read_list(picked), labels.unique(depth))
            shown &= labels.isin(read_list(picked), level=depth)
    if not shown.any():
        raise ValueError("No parameter has both these columns and this block. See params_.")
    coef = params(fit)[shown]
    order = np.lexsort((coef, -coef.index.codes[0]))
    margins = (
        confidence_intervals(fit, alpha)[shown].sub(coef, axis=0).abs().iloc[order].to_numpy().T
    )
    ax = axes(ax)
    positions = np.arange(order.size)
    ax.errorbar(coef.iloc[order], positions, xerr=margins, **_point_style(errorbar_kwargs))
    ax.axvline(0, color="grey", linestyle="--", linewidth=1)
    ax.set_yticks(positions, [literal(f"{name}: {block}") for block, name in coef.index[order]])
    ax.set(xlabel=f"coef ({confidence_level(alpha)} CI)", ylim=(-0.5, order.size - 0.5))
    return ax


def plot_partial_effects(
    fit: Fit,
    covariates: Any,
    values: Any,
    plot_baseline: bool,
    ax: Axes | None,
    times: Any,
    y: str,
    alpha: float | None,
    kwargs: dict[str, Any],
) -> Axes:
    """A typical subject's curve at each of ``values``, with bands unless ``alpha`` is None."""
    if y not in _AXIS_NAMES:
        raise ValueError(f"y must be one of {listing(_AXIS_NAMES)}, not {y!r}.")
    names = read_list(covariates)
    settings = [read_list(value) for value in read_list(values)]
    _check_known(names, fit.columns)
    if {len(setting) for setting in settings} != {len(names)}:
        raise ValueError(
            f"values must hold one or more settings, each with a value for {listing(names)}."
        )
    subjects = fit.central_values.iloc[[0] * len(settings)].copy()
    for name, column in zip(names, zip(*settings, strict=True), strict=True):
        check_values(fit.designs, name, column)
        subjects[name] = list(column)
    labels = [", ".join(map("{}={}".format, names, setting)) for setting in settings]
    subjects.index = [legend_label(literal(label)) for label in labels]
    if times is None and fit.given_timeline is None:
        times = np.linspace(fit.timeline[0], fit.timeline[-1], 300)
    ax = axes(ax)
    predict(fit, y, subjects, times).plot(ax=ax, **kwargs)
    if alpha is not None:
        intervals = predict(fit, y, subjects, times, alpha=alpha)
        parts = np.split(intervals[["time", "lower", "upper"]].to_numpy(), len(subjects))
        for line, part in zip(ax.lines[-len(subjects) :], parts, strict=False):
            band(ax, *part.T, colour=line.get_color())
    if plot_baseline:
        baseline = predict(fit, y, fit.central_values, times)
        baseline.plot(ax=ax, color="k", linestyle=":", legend=kwargs.get("legend", True))
    trim_legend(ax)
    ax.set(xlabel=kwargs.get("xlabel", "Time"), ylabel=kwargs.get("ylabel", _AXIS_NAMES[y]))
    return ax


def plot_stacked_incidence(fits: Fits, df: Any, times: Any, ax: Axes | None) -> Axes:
    """The mean cumulative incidences of a frame's subjects, stacked by cause."""
    last = next(iter(fits.values())).timeline[-1]
    times = last * np.linspace(0, 1, 100) ** 2 if times is None else np.unique(read_times(times))
    means = mean_incidence(fits, df, times)
    ax = axes(ax)
    names = [legend_label(literal(str(cause))) for cause in means]
    areas = ax.stackplot(times, means.to_numpy().T, labels=names, colors=COLOURS, alpha=0.85)
    ax.set(xlabel="Time", ylabel="Cumulative incidence", ylim=(0, 1))
    ax.margins(x=0)
    ax.legend(areas[::-1], names[::-1], title="Cause", loc="upper left", frameon=False)
    trim_legend(ax)
    return ax


def band(ax: Axes, x: Any, lower: Any, upper: Any, *, colour: Any) -> None:
    """Shade a confidence band."""
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)


def _point_style(given: dict[str, Any]) -> dict[str, Any]:
    """The default style, overridden by the user's keywords under any of matplotlib's aliases."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = {"color": "k", "markerfacecolor": "white", "capsize": 3}
    shape = {} if "fmt" in given else {"marker": "s", "linestyle": "none"}
    return style | shape | normalize_kwargs(given, Line2D)


def _check_known(names: list[Any], known: Any) -> None:
    unknown = [name for name in names if name not in known]
    if unknown:
        raise UnknownColumnError(f"The model has no {listing(unknown)}. It has {listing(known)}.")
