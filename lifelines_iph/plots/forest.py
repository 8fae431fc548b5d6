"""The forest plot of a trial's results table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph._drawing import COLOURS, GUIDE, literal
from lifelines_iph.inputs.columns import listing
from lifelines_iph.results.fit import confidence_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIO = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
_NEEDED = ["subgroup", "level", "contrast", "n", "events", *_RATIO, "p_interaction"]
#: The axis reaches no further than this factor either way. Wider intervals end in an arrow.
_WIDEST = 50


def plot_forest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw hazard ratios by subgroup as a forest plot, with their figures beside them.

    A marker's area grows with its events. The dashed line is at no effect, and a dotted one at each
    contrast's effect in the whole study, which is what a subgroup should be compared with.

    Parameters
    ----------
    table : DataFrame
        The result of ``treatment_effects``, or some of its rows.
    ax : matplotlib Axes, optional
        By default, those of a new figure that suits the number of rows.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> from lifelines_iph import MatrixSplinePIFitter, treatment_effects
    >>> df = load_gbsg2()
    >>> model = MatrixSplinePIFitter().fit(df, "time", "cens", formula="horTh + pnodes")
    >>> ax = plot_forest(treatment_effects(model, df, "horTh", subgroups=["menostat"]))
    """
    from matplotlib import pyplot, ticker

    if not isinstance(table, pd.DataFrame) or table.empty or not set(_NEEDED) <= set(table):
        raise ValueError(f"table must be rows of treatment_effects, with {listing(_NEEDED)}.")
    starts_group = (table["subgroup"] != table["subgroup"].shift()).to_numpy()
    heights = np.arange(len(table)) + 0.5 * np.cumsum(starts_group)
    if ax is None:
        _, ax = pyplot.subplots(figsize=(9, 1.3 + 0.32 * heights[-1]), layout="constrained")
    contrasts = list(dict.fromkeys(table["contrast"]))
    shown = table[_RATIO].to_numpy(float).clip(1 / _WIDEST, _WIDEST)
    left = []
    right = []
    for row, height, (ratio, lower, upper) in zip(table.itertuples(), heights, shown, strict=True):
        colour = COLOURS[contrasts.index(row.contrast) % len(COLOURS)]
        is_whole = (row.subgroup, row.level) == ("All", "All")
        size = 4 + 6 * np.sqrt(row.events / max(table["events"].max(), 1))
        ax.plot([lower, upper], [height, height], color=colour)
        ax.plot(ratio, height, "D" if is_whole else "s", color=colour, markersize=size)
        for limit, edge, arrow in ((lower, 1 / _WIDEST, "<"), (upper, _WIDEST, ">")):
            if limit == edge:
                ax.plot(limit, height, arrow, color=colour)
        if is_whole:
            ax.axvline(ratio, color=colour, linestyle=":", linewidth=1)
        name = "All subjects" if is_whole else f"{row.subgroup}: {row.level}"
        contrast = f", {row.contrast}" if len(contrasts) > 1 else ""
        left.append(literal(f"{name}{contrast}  ({row.events:g}/{row.n:g})"))
        right.append(_figures(row))
    is_first = ~table.duplicated(["subgroup", "contrast"]) & table["p_interaction"].notna()
    for position in np.flatnonzero(is_first):
        right[position] += f"   interaction p = {table['p_interaction'].iloc[position]:#.2g}"
    ax.axvline(1, **GUIDE)
    ax.set(xscale="log", ylim=(heights[-1] + 0.7, heights[0] - 0.7))
    is_narrow = np.ptp(np.log10(ax.get_xlim())) < 1.2
    ax.xaxis.set_major_locator(
        ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if is_narrow else (1, 3))
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.set_yticks(heights, left)
    ax.text(-0.01, 1.01, "(events/subjects)", transform=ax.transAxes, ha="right", va="bottom")
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(heights, right)
    for side in (ax, figures):
        side.tick_params(axis="y", length=0)
    contrast = f", {contrasts[0]}" if len(contrasts) == 1 else ""
    level = f" ({confidence_level(table.attrs['alpha'])} CI)" if "alpha" in table.attrs else ""
    hazard = table.attrs.get("hazard", "hazard").capitalize()
    ax.set_xlabel(literal(f"{hazard} ratio{contrast}{level}"))
    return ax


def _figures(row: Any) -> str:
    """A row's hazard ratio and interval as text."""
    values = [getattr(row, name) for name in _RATIO]
    if np.isnan(values[0]):
        return "not estimable"
    return "{} ({}, {})".format(*(f"{v:.2f}" if 0.01 <= v < 100 else f"{v:.2g}" for v in values))
