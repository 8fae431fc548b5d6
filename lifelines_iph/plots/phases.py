"""Plots of the hidden phases: when each is occupied, and how covariates act on it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from lifelines_iph._drawing import COLOURS, GUIDE, MARKERS, axes, literal, ordered_colours
from lifelines_iph.diagnostics.populations import is_mortality_model
from lifelines_iph.fitters.prediction import Prediction
from lifelines_iph.fitters.univariate import IPHFitter
from lifelines_iph.inputs.arguments import check_grid, read_times
from lifelines_iph.inputs.columns import listing, show
from lifelines_iph.model.distribution import IPHDistribution
from lifelines_iph.results.fit import level
from lifelines_iph.results.predictions import distribution, lives_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_phases(model: Any, row: Any = None, times: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the share in each phase over time, stacked, with the dead on top.

    Parameters
    ----------
    model : fitted model of this package, or IPHDistribution
    row : Series, dict or one-row frame, optional
        A regression's subject. By default each covariate is at its median or mode.
    times : array, optional
        By default the observed range, or without data, until 99% of the deaths. If the data begin
        after time 0, the shares are among those alive then.
    ax : matplotlib Axes, optional
        By default the current ones.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from lifelines_iph import IPHDistribution
    >>> ax = plot_phases(IPHDistribution([1, 0], [[-3, 2], [0, -1]], "weibull", theta=2))
    """
    at = None if times is None else np.unique(read_times(times))
    if at is not None and at.size < 2:
        raise ValueError("times must hold at least two different times.")
    if isinstance(model, Prediction):
        start, end = observed_range(model)
        start = start if at is None else min(start, at[0])
        law = remaining_life(model, row, start)
    else:
        law, start = _own_law(model, row), 0.0
        end = law.ppf(0.99 * law.cdf(np.inf)) or 1.0
    if at is None:
        at = start + (end - start) * np.linspace(0, 1, 500) ** 2
    check_grid(1, at.size, values_each=4 * law.initial.size)
    shares, ax = law.occupancy(at - start).to_numpy(), axes(ax)
    count = shares.shape[1] - 1
    tones = np.linspace(0.15, 1, count) if count > 2 else np.array([0.3, 0.75])[:count]
    names, colours = [*map(str, range(1, count + 1)), "Dead"], [*ordered_colours(tones), "0.88"]
    areas = ax.stackplot(at, shares.T, labels=names, colors=colours, edgecolor="w", linewidth=0.4)

    # A name goes where its area is thickest, clear of the frame.
    spots = np.linspace(at[0], at[-1], 41)[1:-1]
    inside = law.occupancy(spots - start).to_numpy()
    for k, (name, tone) in enumerate(zip(names, [*tones, 1], strict=True)):
        room = np.minimum.reduce([inside[:-2, k], inside[1:-1, k], inside[2:, k]])
        if room.max() > 0.05:
            spot = 1 + round(np.flatnonzero(room > 0.8 * room.max()).mean())
            spot = spot if room[spot - 1] > 0.05 else 1 + room.argmax()
            height = inside[spot, :k].sum() + inside[spot, k] / 2
            ax.text(spots[spot], height, name, ha="center", va="center", c="wk"[int(tone > 0.55)])
    ax.set(xlabel=_time_label(model), xlim=at[[0, -1]], ylim=(0, 1))
    everyone = "births" if is_mortality_model(model) else "subjects"
    ax.set_ylabel(f"Share of those alive at {start:g}" if start else f"Share of {everyone}")
    ax.legend(
        handles=areas[::-1],
        title="Phase",
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=1 + count // 20,
        frameon=False,
        fontsize="small",
        handlelength=0.9,
        handletextpad=0.4,
        borderaxespad=0,
    )
    return ax


def plot_phase_effects(
    model: Prediction, covariate: Hashable = None, row: Any = None, ax: Axes | None = None
) -> Axes:
    """Plot a covariate's effect on each rate against the times at which its phase is occupied.

    The vertical bars are confidence intervals. A horizontal bar spans the middle 80% of the time
    spent in the phase, within the observed range, and the marker is at the median. A rate that is
    exactly 0, or whose phase is never reached, has no effect to show.

    Parameters
    ----------
    model : ProportionalIntensitiesFitter
        Fitted with ``exit_formula`` or ``transition_formula``.
    covariate : str, optional
        As named in ``params_``. It may be left out if there is only one. Its coefficients are
        those of ``params_``, and so come on top of any in ``formula`` and ``ancillary``.
    row : Series, dict or one-row frame, optional
        Whose phases set the times. By default each covariate is at its median or mode.
    ax : matplotlib Axes, optional
        By default the current ones.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from lifelines_iph import MatrixWeibullPIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> model = MatrixWeibullPIFitter()
    >>> model = model.fit(load_veterans(), "time", "status", formula="karno", exit_formula="trt")
    >>> ax = plot_phase_effects(model)
    """
    if not isinstance(model, Prediction):
        raise TypeError(f"Expected a regression of this package, but got {type(model).__name__}.")
    covariate = _phase_covariate(model, covariate)
    effects, ax = _effects_by_phase(model, covariate, row), axes(ax)
    ax.axhline(0, **GUIDE)
    kinds = {"Death from the phase": effects["exit"], "Move to another phase": ~effects["exit"]}
    for (label, chosen), colour, marker in zip(kinds.items(), COLOURS, MARKERS, strict=False):
        if chosen.any():
            part = effects[chosen]
            # A phase's exit and its move share a time, and their bars would hide each other.
            nudge = 0.015 * effects["late"].max() * (~part["exit"] & effects["exit"].any())
            time, coef = part["median"] + nudge, part["coef"]
            ax.hlines(coef, part["early"], part["late"], color=colour, alpha=0.3, linewidth=4)
            ax.errorbar(time, coef, part["reach"], fmt=marker, color=colour, capsize=3, label=label)
            # Exits are named below their bars and moves above, so that the two do not collide.
            sign = -1 if part["exit"].all() else 1
            side: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
            ends = zip(time, coef + sign * part["reach"].fillna(0), strict=True)
            for name, end in zip(part.index, ends, strict=True):
                ax.annotate(name, end, (0, 9 * sign), textcoords="offset points", **side)
    designs = model._fitted.designs
    shared = covariate in [*designs.intensity.names, *designs.shape.names]
    effect = "Extra effect" if shared else "Effect"
    ax.set_xlabel(f"{_time_label(model)} while in the phase (median and middle 80%)")
    ax.set_ylabel(
        f"{effect} of {literal(str(covariate))} on the log rate ({level(model.alpha)} CI)"
    )
    bottom, top = ax.get_ylim()
    room = top - bottom  # for the names and the legend
    ax.set_ylim(bottom - 0.03 * room, top + 0.13 * room)
    ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small")
    return ax


def observed_range(model: Prediction) -> tuple[float, float]:
    if not is_mortality_model(model):
        return model._fitted.study.lifetimes.entry.min(), model._fitted.study.lifetimes.lower.max()
    cells = model._fitted.table.cells
    return cells.age.min(), np.max(cells.age + np.nan_to_num(cells.width, posinf=0))


def remaining_life(model: Prediction, row: Any, age: float) -> IPHDistribution:
    """The law of a subject's life from ``age`` on; by default the typical subject's."""
    subject = model._fitted.one_subject(model._central_values if row is None else row)
    law = distribution(lives_of(model._fitted, subject, age))
    return law.residual(age) if age else law


def _time_label(model: Any) -> str:
    return "Age" if is_mortality_model(model) else "Time"


def _own_law(model: Any, row: Any) -> IPHDistribution:
    if not isinstance(model, IPHDistribution | IPHFitter):
        raise TypeError(
            f"Expected a phase-type model or an IPHDistribution, but got {type(model).__name__}."
        )
    if row is not None:
        raise ValueError(f"This {type(model).__name__} has no covariates, so leave out row.")
    return model if isinstance(model, IPHDistribution) else model.distribution_


def _phase_covariate(model: Prediction, covariate: Hashable) -> Hashable:
    designs = model._fitted.designs
    names = list(dict.fromkeys([*designs.exits.names, *designs.moves.names]))
    if not names:
        raise ValueError(
            "This model has no per-phase effects. Fit it with exit_formula or transition_formula."
        )
    if covariate is None and len(names) == 1:
        return names[0]
    if covariate not in names:
        raise ValueError(f"covariate must be one of {listing(names)}, not {show(covariate)}.")
    return covariate


def _effects_by_phase(model: Prediction, covariate: Hashable, row: Any) -> pd.DataFrame:
    """A row for each rate in use: the effect, and the times at which the phase is occupied."""
    start, end = observed_range(model)
    law = remaining_life(model, row, start)
    # The first phases of a human life can be over within days.
    times = (end - start) * np.linspace(0, 1, 2000) ** 3
    spent = cumulative_trapezoid(law.occupancy(times), times, axis=0, initial=0)
    coef, upper = model.params_, model.confidence_intervals_.iloc[:, 1]
    rates = np.column_stack([law.sub_intensity, law.exit_rates])
    rows = {}
    for source, target in np.argwhere(rates > 0):
        is_exit, ends = target == len(rates), (source + 1, target + 1)
        label = ("exit_{}_" if is_exit else "transition_{}_{}_").format(*ends), covariate
        if label in coef.index and spent[-1, source] > 0:
            span = start + np.interp([0.1, 0.5, 0.9], spent[:, source] / spent[-1, source], times)
            name = ("{}" if is_exit else "{}→{}").format(*ends)
            rows[name] = [is_exit, coef[label], upper[label] - coef[label], *span]
    if not rows:
        raise ValueError(f"Every rate that {show(covariate)} acts on is 0, so it has no effect.")
    columns = ["exit", "coef", "reach", "early", "median", "late"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
