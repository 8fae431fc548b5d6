"""Observed against fitted death rates, and their residuals."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph._drawing import (
    COLOURS,
    GUIDE,
    MARKERS,
    axes,
    literal,
    log_y_axis,
    ordered_colours,
)
from lifelines_iph._typing import Floats, Integers
from lifelines_iph.diagnostics.populations import Populations, populations_of, rows_of
from lifelines_iph.inputs.columns import column, is_numeric, refuse_missing, show, to_pandas
from lifelines_iph.mortality.forecaster import Forecaster
from lifelines_iph.plots.phases import observed_range, remaining_life
from lifelines_iph.results.tables.residuals import residual_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PHASES = "Cumulated time by phase"


def plot_mortality(
    model: Any, df: pd.DataFrame, by: Any = None, phases: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot observed death rates as points and fitted ones as lines, by age, on a log axis.

    A band is drawn at its middle. An open band is drawn at its start, with a dash for the fit. A
    rate of 0 has no point. A table of ``qx`` or ``lx`` is drawn as probabilities.

    Parameters
    ----------
    model : model fitted with ``fit_life_table``, or a forecaster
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
    df = to_pandas(df)
    table = populations_of(model, df)
    if phases and isinstance(model, Forecaster):
        raise ValueError(f"{type(model).__name__} has no phases to mark. Leave out phases=True.")
    names = _names(table, df, by)
    groups, keys = _groups(df, names)
    age, width, observed, fitted, _ = rows_of(model, df)
    if table.columns.probabilities:  # the 1 that closes a table is not fitted
        fitted = np.where(np.isinf(width), np.nan, fitted)
    rows = pd.DataFrame({"group": groups, "population": table.labels, "open": np.isinf(width)})
    rows["age"] = age + np.nan_to_num(width, posinf=0) / 2
    rows["observed"] = np.where(observed > 0, observed, np.nan)
    rows["fitted"] = fitted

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
    scale = "Probability of death" if table.columns.probabilities else "Deaths per person-year"
    ax.set(xlabel="Age", ylabel=scale)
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


def plot_mortality_residuals(
    model: Any, df: pd.DataFrame, by: Any = None, kind: str = "deviance", ax: Axes | None = None
) -> Axes:
    """Plot a table's deviance residuals, or its actual over expected deaths, by age.

    Up to six groups are drawn as points. More, such as the years of a long table, make a map with
    age up and the groups across, in which a missed cohort effect shows as a diagonal.

    Parameters
    ----------
    model : model fitted with ``fit_life_table``, or a forecaster
    df : DataFrame
        Rows shaped like the fitted table's: all or some of them, or other years.
    by : column name or list of them, optional
        What makes a group; by default the model's covariates.
    kind : {"deviance", "actual_over_expected"}
        The columns of ``compute_residuals``. With deaths and exposures, shading shows where 95% of
        Poisson's deviance residuals would lie. Without them, the residual is the log of the ratio.
    ax : matplotlib Axes, optional
        By default the current ones.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from lifelines_iph import LeeCarter
    >>> from lifelines_iph.datasets import load_danish_mortality
    >>> women = load_danish_mortality().query("sex == 'female' and age >= 50")
    >>> ax = plot_mortality_residuals(LeeCarter().fit(women), women)
    """
    if kind not in ("deviance", "actual_over_expected"):
        raise ValueError(f'kind must be "deviance" or "actual_over_expected", not {kind!r}.')
    df = to_pandas(df)
    names = _names(populations_of(model, df), df, by)
    (groups, keys), rows = _groups(df, names), rows_of(model, df)
    values, counted = residual_columns(rows)[kind], not np.isnan(rows.exposure).all()
    centre, label = 1.0, "Actual over expected"
    if kind == "deviance":
        centre, label = 0.0, "Deviance residual" if counted else "Log of actual over expected"
    ax = axes(ax)
    if len(keys) > len(COLOURS):
        cells = pd.DataFrame({"age": rows.age, "width": rows.width, "group": groups})
        _map(ax, cells.assign(value=values), keys, centre, label)
        return ax
    middles = rows.age + np.nan_to_num(rows.width, posinf=0) / 2
    for group, key in enumerate(_labels(keys) if names else [""]):
        style: dict[str, Any] = {"color": COLOURS[group], "marker": MARKERS[group], "ms": 4}
        own, named = groups == group, f"{_title(names)} = {key}" if names else None
        ax.plot(middles[own], values[own], linestyle="", mew=0, alpha=0.8, label=named, **style)
    ax.axhline(centre, **GUIDE)
    if kind == "deviance" and counted:
        ax.axhspan(-1.96, 1.96, color="0.92", lw=0, zorder=0, label="95% of Poisson noise")
    ax.set(xlabel="Age", ylabel=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best", fontsize="small")  # framed, or its markers would pass for data
    return ax


def _map(ax: Axes, cells: pd.DataFrame, keys: pd.DataFrame, centre: float, label: str) -> None:
    """Groups across and ages up. Rows that share a group and a band show their mean."""
    from matplotlib import colors, ticker

    # An open band is drawn as high as the widest of the others.
    closed = cells["width"].replace(np.inf, np.nan)
    cells = cells.assign(end=cells["age"] + closed.fillna(closed.max()).fillna(1))
    edges = np.unique(cells[["age", "end"]])
    grid = np.full((edges.size - 1, len(keys)), np.nan)
    for (age, end, group), value in cells.groupby(["age", "end", "group"])["value"].mean().items():
        grid[slice(*np.searchsorted(edges, [age, end])), group] = value
    places = _places(keys)
    # A few wild cells must not wash out the rest.
    reach = (cells["value"] - centre).abs().quantile(0.98)
    norm = colors.CenteredNorm(centre, reach if reach > 0 else 1.0)
    halves = np.diff(places) / 2
    sides = np.concatenate([places[:1] - halves[0], places[1:] - halves, places[-1:] + halves[-1]])
    mesh = ax.pcolormesh(sides, edges, grid, cmap="RdBu_r", norm=norm)
    ax.figure.colorbar(mesh, ax=ax, label=label, aspect=30, pad=0.02, extend="both")
    ax.set(xlabel=_title(list(keys)), ylabel="Age", facecolor="0.8")
    if not _is_scale(keys):
        step = 1 + len(keys) // 16
        ax.set_xticks(places[::step], _labels(keys)[::step], rotation=45, ha="right")
    elif (places % 1 == 0).all():
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _names(table: Populations, df: pd.DataFrame, by: Any) -> list[Hashable]:
    if not len(df):
        raise ValueError("The frame has no rows to plot.")
    return table.covariates if by is None else list(by) if isinstance(by, list) else [by]


def _title(names: list[Hashable]) -> str:
    return literal(", ".join(map(str, names)))


def _is_scale(keys: pd.DataFrame) -> bool:
    return keys.shape[1] == 1 and is_numeric(keys.iloc[:, 0])


def _places(keys: pd.DataFrame) -> Floats:
    return keys.iloc[:, 0].to_numpy(float) if _is_scale(keys) else np.arange(float(len(keys)))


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
        literal(", ".join(value if isinstance(value, str) else show(value) for value in key))
        for key in keys.itertuples(index=False)
    ]


def _colour_bar(ax: Axes, keys: pd.DataFrame) -> Any:
    """Draw a scale for many groups, and give their colours."""
    from matplotlib import cm, colors, ticker

    values = _places(keys)
    scale = cm.ScalarMappable(
        colors.Normalize(values[0], values[-1]),
        colors.ListedColormap(ordered_colours(np.linspace(0, 1, 256))),
    )
    bar = ax.figure.colorbar(scale, ax=ax, label=_title(list(keys)), aspect=30, pad=0.02)
    if not _is_scale(keys):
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
        named = f"{_title(names)} = {label}"
        handles.append(Line2D([], [], color=colour, marker=marker, ms=4, label=named))
    ax.legend(
        handles=handles + others, loc="best", fontsize="small", edgecolor="none", framealpha=0.9
    )
