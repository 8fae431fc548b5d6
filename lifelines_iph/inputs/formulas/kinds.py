"""What a column is inside a term: true or false, whole numbers, text, or just floats.

Floats are the safe choice, since no function of them overflows in silence. So a term gets booleans
and whole numbers where they change what it means. That is learnt with the formula, because dtypes
drift between fitting and predicting.
"""

import re
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from lifelines_iph.inputs.columns import distinct_text, holds_numbers
from lifelines_iph.inputs.formulas.syntax import Factor
from lifelines_iph.inputs.formulas.transforms import Category, Columns, evaluate

Kind = Literal["bool", "integer", "text"]
#: A column with no entry stays as the design reads it: floats, or ordered categories.
Kinds = dict[Hashable, Kind]

_INTEGER = re.compile(r"[+-]?\d+")
_INFERRED: dict[str, Kind] = {"boolean": "bool", "integer": "integer"}
#: Code that runs on floats but means something else there, since 3 is then written "3.0".
_SEES_TYPES = re.compile(r"\b(str|string|repr|format|True|False)\b|\bf['\"]|['\"]\s*%")
#: Whole numbers from here on do not fit in a float.
_LONG = 2**53


def learn_kinds(df: pd.DataFrame, factor: Factor, columns: Columns) -> Kinds:
    """The kinds that `factor` needs, of `columns` as they were read from `df`."""
    if factor.is_column:
        return {}
    labels = factor.inputs.values()
    own = {label: kind for label in labels if (kind := _kind_of(df[label], columns[label]))}
    text: Kinds = {label: kind for label, kind in own.items() if kind == "text"}
    if not own or (own == text and factor.declares_category):
        return {}

    def attempt(kinds: Kinds) -> Any:
        try:
            return evaluate(df, factor, with_kinds(df, columns, kinds), [])
        except ValueError:
            return None

    is_long = any(own[label] == "integer" and columns[label].abs().max() >= _LONG for label in own)
    first = own if is_long or _SEES_TYPES.search(factor.code) else text
    # The last resort serves cell.cat.codes, which asks text to be a declared category.
    for kinds in (first, own, text, {}):
        if (values := attempt(kinds)) is None:
            continue
        if isinstance(values, Category) and kinds != own:
            typed = attempt(own)  # the same categories are better labelled 2 than 2.0
            if isinstance(typed, Category) and np.array_equal(typed.data, values.data):
                return own
        return kinds
    return own  # and its error is the one to show


def with_kinds(df: pd.DataFrame, columns: Columns, kinds: Kinds) -> Columns:
    typed = {label: _as_kind(df[label], columns[label], kind) for label, kind in kinds.items()}
    return {**columns, **typed}


def _kind_of(series: pd.Series, read: pd.Series) -> Kind | None:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return None
    is_category = isinstance(read.dtype, pd.CategoricalDtype)
    if holds_numbers(series):
        return None if is_category else _INFERRED.get(pd.api.types.infer_dtype(series))
    if is_category:
        return "text"
    texts = distinct_text(series)[1][:-1]
    if set(texts) <= {"True", "False"}:
        return "bool"
    return "integer" if all(map(_INTEGER.fullmatch, texts)) else None


def _as_kind(series: pd.Series, read: pd.Series, kind: Kind) -> pd.Series:
    """Give `read` its kind back, unless a prediction asks for a value such as an age of 62.5."""
    if kind == "text":
        return read.astype(object)
    if kind == "bool":
        return read.astype(bool) if read.isin([0, 1]).all() else read
    if not ((read % 1 == 0) & (read.abs() < 2.0**63)).all():
        return read
    # A float has lost the last digits of a long code.
    return pd.Series((series if series.dtype.kind in "iu" else read).to_numpy(np.int64, copy=True))
