"""lifelines' two plots of a regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifelines_iph.fitters.prediction import Prediction
from lifelines_iph.inputs.columns import UnknownColumnError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = {
    "survival_function": "Survival probability",
    "cumulative_hazard": "Cumulative hazard",
    "hazard": "Hazard",
}


def axes(ax: Axes | None) -> Axes:
    """The given axes, or the current ones. pyplot is slow to import, so it waits until now."""
    from matplotlib import pyplot

    return pyplot.gca() if ax is None else ax


class Plotting(Prediction):
    def plot(
        self,
        columns: Any = None,
        parameter: Any = None,
        ax: Axes | None = None,
        **errorbar_kwargs: Any,
    ) -> Axes:
        """Plot the covariates' coefficients with their intervals.

        ``columns`` picks covariates, and ``parameter`` a block of ``params_``, such as ``"beta_"``.
        The clock and the baseline are shown only if picked.
        """
        labels, shown = self._labels, self._fitted.report.is_effect.copy()
        if columns is not None or parameter is not None or not shown.any():
            shown[:] = True
        if columns is None and parameter is None:  # the log of a zero rate would dwarf the rest
            shown &= ~self._fitted.report.flags(self._fitted.estimate.boundary)
        for level, picked in enumerate((parameter, columns)):
            if picked is not None:
                _check_known(_as_list(picked), labels.unique(level))
                shown &= labels.isin(_as_list(picked), level=level)
        if not shown.any():
            raise ValueError("No parameter has both these columns and this block. See params_.")
        coef, limits = self.params_[shown], self.confidence_intervals_[shown]
        order = np.lexsort((coef, -coef.index.codes[0]))
        reach = limits.sub(coef, axis=0).abs().iloc[order].to_numpy().T
        ax, places = axes(ax), np.arange(order.size)
        ax.errorbar(coef.iloc[order], places, xerr=reach, **_point_style(errorbar_kwargs))
        ax.axvline(0, color="grey", linestyle="--", linewidth=1)
        ax.set_yticks(places, [_literal(f"{name}: {block}") for block, name in coef.index[order]])
        ax.set(xlabel=f"coef ({self._level} CI)", ylim=(-0.5, order.size - 0.5))
        return ax

    def plot_partial_effects_on_outcome(
        self,
        covariates: Any,
        values: Any,
        plot_baseline: bool = True,
        ax: Axes | None = None,
        times: Any = None,
        y: str = "survival_function",
        **kwargs: Any,
    ) -> Axes:
        """Plot a curve for each of ``values``, with the other covariates at their median or mode.

        With several ``covariates``, each of ``values`` is a list with one entry for each. ``y`` is
        ``"survival_function"``, ``"cumulative_hazard"`` or ``"hazard"``.
        """
        if y not in _CURVES:
            raise ValueError(f"y must be one of {listing(_CURVES)}, not {y!r}.")
        names, settings = _as_list(covariates), [_as_list(value) for value in _as_list(values)]
        _check_known(names, self._fitted.columns)
        if {len(setting) for setting in settings} != {len(names)}:
            raise ValueError(
                f"values must hold one or more settings, each with a value for {listing(names)}."
            )
        subjects = self._central_values.iloc[[0] * len(settings)].copy()
        for name, column in zip(names, zip(*settings, strict=True), strict=True):
            subjects[name] = list(column)
        subjects.index = [_literal(", ".join(map("{}={}".format, names, s))) for s in settings]
        if times is None and self._fitted.timeline is None:
            times = np.linspace(self.timeline[0], self.timeline[-1], 300)
        predict, ax = getattr(self, f"predict_{y}"), axes(ax)
        predict(subjects, times=times).plot(ax=ax, **kwargs)
        if plot_baseline:
            baseline = predict(self._central_values, times=times)
            baseline.plot(ax=ax, color="k", linestyle=":", legend=kwargs.get("legend", True))
        ax.set(xlabel=kwargs.get("xlabel", "Time"), ylabel=kwargs.get("ylabel", _CURVES[y]))
        return ax


def _point_style(given: dict[str, Any]) -> dict[str, Any]:
    """The defaults under the user's choices, whichever of matplotlib's aliases these use."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = {"color": "k", "markerfacecolor": "white", "capsize": 3}
    shape = {} if "fmt" in given else {"marker": "s", "linestyle": "none"}
    return style | shape | normalize_kwargs(given, Line2D)


def _literal(text: str) -> str:
    """matplotlib would read what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _as_list(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _check_known(names: list[Any], known: Any) -> None:
    unknown = [name for name in names if name not in known]
    if unknown:
        raise UnknownColumnError(f"The model has no {listing(unknown)}. It has {listing(known)}.")
