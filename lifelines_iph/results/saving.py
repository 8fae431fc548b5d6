"""A fit as plain data: dicts, lists, numbers, text and NumPy arrays.

A pickle then names no class of ours but the fitter, and none of pandas or formulaic, so it outlives
changes to any of them. The user's own clock, link or loss is kept as the object that it is.

Any change to what is written here, or to the meaning of the parameter vector, needs a new
``FORMAT_VERSION``, a migration in :func:`from_state` and a new fixture in the tests.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph.estimation.estimate import Estimate
from lifelines_iph.estimation.inference.uncertainty import Rival, Uncertainty
from lifelines_iph.estimation.inference.units import Units
from lifelines_iph.estimation.objectives.problem import Penalties
from lifelines_iph.estimation.observations import Cells, Lifetimes
from lifelines_iph.estimation.parameters import Model
from lifelines_iph.inputs.formulas.design import Design
from lifelines_iph.inputs.outcomes import OutcomeColumns
from lifelines_iph.inputs.tables.columns import TableColumns
from lifelines_iph.model.clocks import as_clock, name_of
from lifelines_iph.results.fit import Fit, Study, Table

FORMAT_VERSION = 1

State = dict[str, Any]


def to_state(fit: Fit) -> State:
    estimate, data = fit.estimate, fit.data
    model = _fields(estimate.model, clock=name_of(estimate.model.clock))
    if isinstance(data, Study):
        observed = _fields(data, lifetimes=_fields(data.lifetimes), index=_plain_index(data.index))
    else:
        observed = _fields(data, cells=_fields(data.cells))
    rivals = [(x, shortfall, tuple(own)) for x, shortfall, own in estimate.rivals]
    return _fields(
        fit,
        estimate=_fields(
            estimate, model=model, uncertainty=tuple(estimate.uncertainty), rivals=rivals
        ),
        units=tuple(fit.units),
        designs=[design.to_state() for design in fit.designs],
        data=observed | {"columns": _fields(data.columns)},
        central_values=fit.central_values.to_dict("list"),
        penalties=_fields(fit.penalties),
    )


def from_state(state: State) -> Fit:
    estimate, observed = state["estimate"], state["data"]
    model = Model(**estimate["model"] | {"clock": as_clock(estimate["model"]["clock"])})
    data: Study | Table
    if "lifetimes" in observed:
        data = Study(
            OutcomeColumns(**observed["columns"]),
            Lifetimes(**observed["lifetimes"]),
            _index(**observed["index"]),
            observed["ranking"],
        )
    else:
        rebuilt = {
            "columns": TableColumns(**observed["columns"]),
            "cells": Cells(**observed["cells"]),
        }
        data = Table(**observed | rebuilt)
    estimate = estimate | {
        "model": model,
        "uncertainty": Uncertainty(*estimate["uncertainty"]),
        "rivals": [Rival(x, gap, Uncertainty(*own)) for x, gap, own in estimate["rivals"]],
    }
    parts = {
        "estimate": Estimate(**estimate),
        "units": Units(*state["units"]),
        "designs": tuple(Design.from_state(design) for design in state["designs"]),
        "data": data,
        "central_values": pd.DataFrame(state["central_values"], index=["baseline"]),
        "penalties": Penalties(**state["penalties"]),
    }
    return Fit(**state | parts)


def _fields(value: Any, **replaced: Any) -> State:
    return {field.name: getattr(value, field.name) for field in fields(value)} | replaced


def _plain_index(index: pd.Index) -> State:
    levels = [index.get_level_values(level).to_numpy() for level in range(index.nlevels)]
    for place, labels in enumerate(levels):
        if labels.dtype == object and pd.api.types.infer_dtype(labels, skipna=False) != "string":
            levels[place] = np.frompyfunc(_plain_label, 1, 1)(labels)
    return {"levels": levels, "names": list(index.names)}


def _plain_label(label: Any) -> Any:
    """pandas' own scalars, such as periods and times with a zone, are kept as their text."""
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    return str(label) if type(label).__module__.startswith("pandas") else label


def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    if len(levels) == 1:
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_arrays(levels, names=names)
