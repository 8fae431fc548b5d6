"""Observed against fitted death rates."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph._drawing import COLOURS, MARKERS, axes, log_y_axis, ordered_colours
from lifelines_iph._typing import Floats, Integers
from lifelines_iph.diagnostics.populations import populations_of
from lifelines_iph.inputs.columns import column, is_numeric, refuse_missing, show
from lifelines_iph.mortality.lee_carter import LeeCarter
from lifelines_iph.plots.phases import observed_range, remaining_life

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PHASES = "Cumulated time by phase"


def plot_mortality(
    model: Any, df: pd.DataFrame, by: Any = None, phases: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot observed death rates as points and fitted ones as lines, by age, on a log axis.

    A band is drawn at its middle. An open band is drawn at its start, with a dash for the fit. A
    rate of 0 has no point.

    Parameters
    ----------
    model : model fitted with ``fit_life_table``, or LeeCarter
    df : DataFrame
        Rows shaped like the fitted table's: all or some of them, or other years.
    by : column name or list of them, optional
        What gives a group its colour; by default the model's covariates. More than six groups get
        a colour bar in place of a legend.
    phases : bool
        Mark the expected time spent in each phase, added up from phase to phase. The last mark
        is the mean age at death. Several populations get a row of marks each, below the curves.
    ax : matplotlib Axes, optional
        By default the current ones. Labelled lines already on them join the legend.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from lifelines_iph import LeeCarter
    >>> from lifelines_iph.datasets import load_danish_mortality
    >>> women = load_danish_mortality().query("sex == 'female' and age >= 50")
    >>> ax = plot_mortality(LeeCarter().fit(women), women.query("year in (1980, 2010)"))
    """
    table = populations_of(model, df)
    if phases and isinstance(model, LeeCarter):
        raise ValueError("Lee–Carter has no phases. Leave out phases=True.")
    if not len(df):
        raise ValueError("The frame has no rows to plot.")
    names = table.covariates if by is None else list(by) if isinstance(by, list) else [by]
    groups, keys = _groups(df, names)
    age, width = table.columns.bands(df, table.labels, table.widths)
    observed = table.columns.rates(df)[0]
    rows = pd.DataFrame({"group": groups, "population": table.labels, "open": np.isinf(width)})
    rows["age"] = age + np.nan_to_num(width, posinf=0) / 2
    rows["observed"] = np.where(observed > 0, observed, np.nan)
    rows["fitted"] = model.predict_rate(df).to_numpy()

    ax, many = axes(ax), len(keys) > len(COLOURS)
    drawn_before = ax.get_legend_handles_labels()[0]
    colours = _colour_bar(ax, keys) if many else COLOURS
    curves = rows.sort_values("age").groupby(["group", "population"])
    for (group, _), curve in curves:
        points: dict[str, Any] = {"marker": MARKERS[0 if many else group], "ms": 1.5 if many else 3}
        points |= {"color": colours[group], "alpha": 0.4 if many else 0.5, "mew": 0, "zorder": 1}
        ax.plot(curve["age"], curve["observed"], linestyle="", **points)
        # An open band's rate is a mean over all later ages, and so lies off the curve.
        for is_open, part in curve.groupby("open"):
            dashes, size = "_" if is_open or len(part) == 1 else "-", 0.6 if many else 1.4
            ax.plot(part["age"], part["fitted"], dashes, color=colours[group], lw=size, mew=size)
    log_y_axis(ax)
    ax.set(xlabel="Age", ylabel="Deaths per person-year")
    if phases:
        start, marks = observed_range(model)[0], []
        for (group, _), curve in curves:
            law = remaining_life(model, df.iloc[curve.index[:1]], start)
            marks.append((start + law.phase_table()["cumulative_time"].to_numpy(), colours[group]))
        _mark_phases(ax, marks)
    _legend(
        ax,
        drawn_before,
        [] if many or not names else _labels(keys),
        names,
        phases and len(curves) > 1,
    )
    return ax


def _groups(df: pd.DataFrame, names: list[Hashable]) -> tuple[Integers, pd.DataFrame]:
    """Each row's group, and the groups' values in order."""
    for name in names:
        refuse_missing(df, column(df, name).isna().to_numpy(), name)
    values = df[names].reset_index(drop=True)
    if not names:
        return np.zeros(len(df), np.intp), values.head(1)
    groups = values.groupby(names, observed=True).ngroup().to_numpy()
    return groups, values.iloc[np.unique(groups, return_index=True)[1]]


def _labels(keys: pd.DataFrame) -> list[str]:
    return [
        ", ".join(value if isinstance(value, str) else show(value) for value in key)
        for key in keys.itertuples(index=False)
    ]


def _colour_bar(ax: Axes, keys: pd.DataFrame) -> Any:
    """Draw a scale for many groups, and give their colours."""
    from matplotlib import cm, colors, ticker

    numeric = keys.shape[1] == 1 and is_numeric(keys.iloc[:, 0])
    values = keys.iloc[:, 0].to_numpy(float) if numeric else np.arange(len(keys))
    scale = cm.ScalarMappable(
        colors.Normalize(values[0], values[-1]),
        colors.ListedColormap(ordered_colours(np.linspace(0, 1, 256))),
    )
    bar = ax.figure.colorbar(scale, ax=ax, label=", ".join(map(str, keys)), aspect=30, pad=0.02)
    if not numeric:
        step = 1 + len(keys) // 16
        bar.set_ticks(values[::step].tolist(), labels=_labels(keys)[::step])
    elif (values % 1 == 0).all():
        bar.set_ticks(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return scale.to_rgba(values)


def _mark_phases(ax: Axes, marks: list[tuple[Floats, Any]]) -> None:
    if len(marks) > 1:
        (bottom, top), place = ax.get_ylim(), ax.get_xaxis_transform()
        ax.set_ylim(bottom * (bottom / top) ** 0.12, top)
        edges = np.linspace(0, 0.1, len(marks) + 1)
        for (ages, colour), low, high in zip(marks, edges, edges[1:], strict=False):
            ax.vlines(ages[np.isfinite(ages)], low, high, transform=place, color=colour, lw=1)
        return
    ages = marks[0][0][np.isfinite(marks[0][0])]
    for age in ages:
        ax.axvline(age, color="0.45", linestyle=":", linewidth=0.9, zorder=0)
    # Lines too close to number one by one share a label.
    apart = np.flatnonzero(np.diff(ages) > 0.045 * np.ptp(ax.get_xlim())) + 1
    runs = [run for run in np.split(np.arange(ages.size), apart) if run.size]
    names = ["–".join(map(str, np.unique(run[[0, -1]]) + 1)) for run in runs]
    above = ax.secondary_xaxis("top", xlabel=_PHASES)
    above.set_xticks([ages[run].mean() for run in runs], names, fontsize="small")
    above.tick_params(length=0)


def _legend(
    ax: Axes, others: list[Any], labels: list[str], names: list[Hashable], marks: bool
) -> None:
    from matplotlib.lines import Line2D

    plain = COLOURS[0] if not names else "0.3"
    handles = [
        Line2D([], [], color=plain, marker="o", ms=3, linestyle="", alpha=0.6, label="Observed"),
        Line2D([], [], color=plain, linewidth=1.4, label="Fitted"),
    ]
    if marks:
        style: dict[str, Any] = {"marker": "|", "ms": 9, "linestyle": ""}
        handles.append(Line2D([], [], color="0.45", label=_PHASES, **style))
    for label, colour, marker in zip(labels, COLOURS, MARKERS, strict=False):
        named = f"{', '.join(map(str, names))} = {label}"
        handles.append(Line2D([], [], color=colour, marker=marker, ms=4, label=named))
    ax.legend(
        handles=handles + others, loc="best", fontsize="small", edgecolor="none", framealpha=0.9
    )
