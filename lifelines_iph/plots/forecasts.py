"""The fan chart of a mortality forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph._drawing import COLOURS, GUIDE, axes, log_y_axis, ordered_colours
from lifelines_iph._typing import Floats
from lifelines_iph.exceptions import held_warnings
from lifelines_iph.inputs.arguments import check_probability, read_list, read_times
from lifelines_iph.mortality.forecaster import Forecaster
from lifelines_iph.mortality.history import History, read_history
from lifelines_iph.mortality.outlook.observed import observed_column
from lifelines_iph.mortality.outlook.outlook import Outlook

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_AGE, _YEARS_AHEAD = 65, 30
_RATES = ("rate", "mx", "qx")
_TITLES = {
    "rate": "Deaths per person-year",
    "mx": "Deaths per person-year",
    "qx": "Chance to die within a year",
    "ex": "Life expectancy in years",
    "annuity_due": "Value of an annuity of 1",
    "assurance": "Value of an assurance of 1",
}


def plot_forecast(
    model: Any,
    df: pd.DataFrame | None = None,
    kind: str = "rate",
    *,
    ages: Any = None,
    until: float | None = None,
    levels: Any = (0.5, 0.8, 0.95),
    cohort: bool = False,
    interest: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fan chart by calendar year: the fitted past, and the forecast with its intervals.

    Parameters
    ----------
    model : PhaseTypeForecaster or LeeCarter
    df : DataFrame, optional
        Rows shaped like the fitted table's, to draw as points. They may include later years. A
        life table's column is observed in the years that have every band from that age up.
    kind : str
        ``"rate"``, or a column of the life table such as ``"ex"``, as in ``predict_interval``.
    ages : number or list of them, optional
        Each age gets a fan. The default is the fitted age nearest to 65.
    until : number, optional
        The last year; by default 30 years after the fitted ones.
    levels : number or list of them
        The share of paths inside each shade.
    cohort, interest
        As in ``predict_interval``. A cohort's column has no observed points, and as it depends on
        later years, its fan opens before the fitted years end.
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
    >>> ax = plot_forecast(LeeCarter().fit(women), women, "ex", ages=65, until=2030)
    """
    if not isinstance(model, Forecaster):
        raise TypeError(
            f"Expected a PhaseTypeForecaster or a LeeCarter, not a {type(model).__name__}."
        )
    fit: Outlook = model._fitted
    layout = fit.layout
    usual = layout.ages[np.abs(layout.ages - _USUAL_AGE).argmin()]
    ages = read_times(usual if ages is None else read_list(ages), "ages")
    levels = np.sort([check_probability("Each level", level) for level in read_list(levels)])
    if not ages.size:
        raise ValueError("ages must hold at least one age.")
    years = _years(model, until)
    grid = pd.MultiIndex.from_product(
        [ages, years], names=[layout.columns.age_col, layout.year_col]
    )
    shares = np.append(1 - levels, 1 + levels) / 2
    values = model._quantiles(grid.to_frame(index=False), kind, cohort, interest, shares)
    values = values.reshape(-1, ages.size, years.size)
    history = None
    if df is not None:
        with held_warnings():  # the fit has given them
            history = read_history(df, layout.columns, layout.year_col, keep_zero_deaths=True)
    by_cohort = cohort and kind not in _RATES
    points = None if history is None or by_cohort else _points(fit, history, kind, ages, interest)

    ax, many = axes(ax), ages.size > len(COLOURS)
    colours = ordered_colours(np.linspace(0, 1, ages.size)) if many else COLOURS
    fanned = by_cohort | (years >= layout.years[-1])
    for place, (age, colour) in enumerate(zip(ages, colours, strict=False)):
        central, limits = values[0, place], values[1:, place].reshape(2, -1, years.size)
        for lower, upper in zip(*limits[..., fanned], strict=True):
            ax.fill_between(years[fanned], lower, upper, color=colour, alpha=0.18, linewidth=0)
        ax.plot(years, central, color=colour, linewidth=1.4)
        end = years[-1], central[-1]
        ax.annotate(f"Age {age:g}", end, (-2, 8), textcoords="offset points", ha="right")
        if history is not None and points is not None:
            ax.plot(
                history.layout.years, points[:, place], "o", color=colour, ms=3, alpha=0.6, mew=0
            )
    ax.axvline(layout.years[-1], **GUIDE)
    ax.margins(y=0.1)
    if kind in _RATES:
        log_y_axis(ax)
    title = _TITLES.get(kind, kind)
    ax.set(xlabel="Year", ylabel=f"{title}, by cohort" if by_cohort else title)
    ax.locator_params(axis="x", integer=True)
    _legend(ax, levels, points is not None)
    return ax


def _years(model: Forecaster[Any], until: Any) -> Floats:
    first, last = model._fitted.layout.years[[0, -1]]
    ends = model._read_years(last + _YEARS_AHEAD if until is None else until, "until")
    if ends.size != 1 or ends[0] <= last:
        raise ValueError(f"until must be one year after the last fitted, {last:g}, not {until!r}.")
    return np.union1d(np.arange(last, first, -1), [first, *np.arange(last, ends[0]), ends[0]])


def _points(
    fit: Outlook, history: History, kind: str, ages: Floats, interest: float | None
) -> Floats:
    """The observed values, with years down. A rate of 0 has no place on a log axis."""
    if kind == "rate":
        points = pd.DataFrame(history.rate, columns=history.layout.ages).reindex(columns=ages)
        same = [history.layout.widths.get(age) == fit.layout.widths.get(age, 1) for age in ages]
        values = np.where(same, points, np.nan)
    else:
        values = observed_column(fit, history, kind, interest)[
            :, (ages - fit.layout.ages[0]).astype(int)
        ]
    return np.where(values > 0, values, np.nan)


def _legend(ax: Axes, levels: Floats, observed: bool) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = ax.get_legend_handles_labels()[0]
    if observed:
        handles.append(Line2D([], [], color="0.3", marker="o", ms=3, ls="", label="Observed"))
    for layers, level in zip(range(levels.size, 0, -1), levels, strict=True):
        shade = 1 - 0.82**layers
        handles.append(
            Patch(color="0.3", alpha=shade, linewidth=0, label=f"{100 * level:g}% interval")
        )
    ax.legend(handles=handles, ncols=2, fontsize="small", edgecolor="none", framealpha=0.9)
