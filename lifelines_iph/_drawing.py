"""What the plots share. matplotlib is slow to import, so it waits until one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which every kind of colour vision tells apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv<"
GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 1}


def axes(ax: Axes | None) -> Axes:
    """The given axes, or the current ones. pyplot is slow to import, so it waits until now."""
    from matplotlib import pyplot

    return pyplot.gca() if ax is None else ax


def literal(text: str) -> str:
    """matplotlib would read what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def ordered_colours(shares: Any) -> Any:
    """From dark at 0 to light at 1, short of a yellow that white paper would swallow."""
    from matplotlib import colormaps

    return colormaps["viridis"](0.92 * np.asarray(shares, float))


def log_y_axis(ax: Axes) -> None:
    """A log axis that reads 0.5, 1, 2 and not in powers of ten. Call it after drawing."""
    from matplotlib import ticker

    ax.set_yscale("log")
    decades = np.ptp(np.log10(ax.get_ylim()))
    if decades < 0.5:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif decades < 3:
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(lambda value, _: _plain(value))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def _plain(value: float) -> str:
    return f"{value:.8f}".rstrip("0") if 1e-7 < value < 1e-3 else f"{value:g}"
