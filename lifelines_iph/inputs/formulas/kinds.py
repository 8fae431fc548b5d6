"""What a column is inside a term: true or false, whole numbers, or text.

It is learnt with the formula, since dtypes drift between fitting and predicting.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from lifelines_iph.inputs.columns import distinct_text, holds_numbers

Kind = Literal["bool", "integer", "text"]
#: Columns of floats and declared categories have no entry.
Kinds = dict[Hashable, Kind]

_INTEGER = re.compile(r"[+-]?\d+")
_INFERRED: dict[str, Kind] = {"boolean": "bool", "integer": "integer"}


def kind_of(series: pd.Series, read: pd.Series) -> Kind | None:
    """The kind of a user's column, which the design has `read` as floats or as categories."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return None
    if holds_numbers(series):
        return _INFERRED.get(pd.api.types.infer_dtype(series))
    if isinstance(read.dtype, pd.CategoricalDtype):
        return "text"
    texts = distinct_text(series)[1][:-1]
    if set(texts) <= {"True", "False"}:
        return "bool"
    return "integer" if all(map(_INTEGER.fullmatch, texts)) else None


def as_kind(series: pd.Series, read: pd.Series, kind: Kind | None) -> pd.Series:
    """Give `read` its kind back, unless a prediction asks for a value such as an age of 62.5."""
    if kind == "text":
        return read.astype(object)
    if kind is None or isinstance(read.dtype, pd.CategoricalDtype):
        return read
    if kind == "bool":
        return read.astype(bool) if read.isin([0, 1]).all() else read
    if not ((read % 1 == 0) & (read.abs() < 2.0**63)).all():
        return read
    # A float has lost the last digits of a long code.
    return pd.Series((series if series.dtype.kind in "iu" else read).to_numpy(np.int64, copy=True))
