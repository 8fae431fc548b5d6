"""Styles and helpers that all plots share.

matplotlib is slow to import, so each function imports it only when it is called. ``COLOURS`` is
from Okabe and Ito's palette, which colour-blind readers can tell apart. ``GUIDE`` is the style of
reference lines.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lifelines_iph._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv<"
GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 1}


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or pyplot's current axes if it is None."""
    from matplotlib import pyplot

    return pyplot.gca() if ax is None else ax


def literal(text: str) -> str:
    """Escape dollar signs, since matplotlib reads the text between two of them as mathematics."""
    return text.replace("$", r"\$")


def legend_label(text: str) -> str:
    """Put a space before a leading underscore, for which matplotlib would omit the legend's entry.

    :func:`trim_legend` takes it out again. matplotlib's own ``"_nolegend_"`` keeps its meaning.
    """
    return f" {text}" if text.startswith("_") and text != "_nolegend_" else text


def trim_legend(ax: Axes) -> None:
    """Remove the spaces of :func:`legend_label` from the legend, if there is one."""
    if (legend := ax.get_legend()) is not None:
        for entry in legend.get_texts():
            if entry.get_text().startswith(" _"):
                entry.set_text(entry.get_text()[1:])


def ordered_colours(shares: ArrayLike) -> Floats:
    """Map values in [0, 1] to RGBA colours from dark to light, omitting the palest yellow."""
    from matplotlib import colormaps

    return colormaps["viridis"](0.92 * np.asarray(shares, float))


def log_y_axis(ax: Axes) -> None:
    """Make the y axis logarithmic, with ticks such as 0.5, 1 and 2. Call this after drawing."""
    from matplotlib import ticker

    if min(ax.get_ylim()) <= 0:  # Limits that were fixed on a linear axis may not suit a log one.
        ax.set_autoscaley_on(True)
    ax.set_yscale("log")
    ax.autoscale_view(scalex=False)
    decades = np.ptp(np.log10(ax.get_ylim()))
    if decades < 0.5:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif decades < 3:
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(_format_tick)
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def _format_tick(value: float, _position: float) -> str:
    """Write a tick's value, avoiding scientific notation down to 1e-7."""
    return f"{value:.8f}".rstrip("0") if 1e-7 < value < 1e-3 else f"{value:g}"
