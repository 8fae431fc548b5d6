"""One block of covariates: how a frame's columns become a design matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.inputs.columns import (
    check_frame,
    column,
    is_frame,
    listing,
    numbers,
    refuse_missing,
)
from lifelines_iph.inputs.formulas.categories import (
    is_categorical,
    learn_levels,
    read_codes,
    warn_of_codes,
    warn_of_spellings,
)
from lifelines_iph.inputs.formulas.formula import Formula
from lifelines_iph.inputs.formulas.syntax import Factor, parse_terms
from lifelines_iph.inputs.limits import check_design_size

#: The levels of each raw column, or None for a numeric one.
Levels = dict[Hashable, list[Any] | None]


@dataclass(frozen=True, eq=False)
class Design:
    """The columns of a design matrix, labelled by `names`. None is an intercept.

    `formula` is None where each raw column enters by itself, as a number or as indicators.
    """

    names: list[Hashable]
    levels: Levels
    formula: Formula | None = None

    @classmethod
    def learn(
        cls,
        df: pd.DataFrame,
        spec: str | Iterable[Hashable] | None,
        reserved: Collection[Hashable],
        *,
        allow_constant: bool = False,
    ) -> Design:
        """Learn from a formula, a list of columns, or None for all that are not `reserved`.

        With `allow_constant`, a category may have a single level, and then makes no column.
        """
        check_frame(df)
        terms = parse_terms(df, spec, reserved) if isinstance(spec, str) else []
        factors = [factor for term in terms for factor in term]
        if spec is None:
            labels = [label for label in df.columns if label not in reserved]
        elif isinstance(spec, str):
            labels = [label for factor in factors for label in factor.inputs.values()]
        elif pd.api.types.is_list_like(spec) and not (is_frame(spec) or isinstance(spec, dict)):
            labels = list(spec)
        else:
            raise TypeError(
                f"Covariates are a formula or a list of column names, not a {type(spec).__name__}."
            )
        check_design_size(len(df), len(set(labels)))
        if taken := [label for label in reserved if label is not None and label in labels]:
            raise ValueError(
                f"The covariates include {listing(taken)}, which the fit already uses for the "
                "outcome. Leave it out of formula, or copy it to a column of another name."
            )
        levels = {
            label: _learn_column(df, label, factors, allow_constant)
            for label in dict.fromkeys(labels)
        }
        bare = {label for f in factors if f.is_column for label in f.inputs.values()}
        for label, known in levels.items():
            if known is None and (label in bare or not terms):
                warn_of_codes(df, label)
        if all(len(term) == 1 and term[0].is_column for term in terms):
            check_design_size(
                len(df), sum(1 if own is None else len(own) - 1 for own in levels.values())
            )
            return cls([name for item in levels.items() for name in _names(*item)], levels)
        columns = _read(df, levels)
        formula = Formula.learn(df, terms, columns, allow_constant)
        own_labels = {str(label): label for label in levels}
        names = formula.expand(df.head(1), _read(df.head(1), levels)).names
        return cls([own_labels.get(name, name) for name in names], levels, formula)

    def __post_init__(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(f"Two covariates would be called {listing(repeated)}. Rename one.")

    @classmethod
    def for_each(
        cls,
        df: pd.DataFrame,
        specs: ByDesign[Any],
        reserved: Collection[Hashable],
        *,
        allow_constant: bool = False,
    ) -> ByDesign[Design]:
        """Learn each design, unless it is one already."""
        learn = partial(cls.learn, df, reserved=reserved, allow_constant=allow_constant)
        return ByDesign(*(s if isinstance(s, cls) else learn(s) for s in specs))

    @property
    def columns(self) -> list[Hashable]:
        """The raw columns that the design reads."""
        return list(self.levels)

    def sources(self, df: pd.DataFrame) -> list[set[Hashable]]:
        """The raw columns that each column is made from. One row of `df` is enough."""
        if self.formula is not None:
            return self.formula.expand(df, _read(df, self.levels)).sources
        return [{label} for label, levels in self.levels.items() for _ in _names(label, levels)]

    def matrix(self, df: pd.DataFrame) -> Floats:
        """Give a new array in Fortran order, with one row for each of `df`."""
        check_frame(df)
        check_design_size(len(df), len(self.names))
        if self.formula is not None and len(df) > 0:
            return self.formula.expand(df, _read(df, self.levels)).matrix
        matrix = np.empty((len(df), len(self.names)), order="F")
        if len(df) > 0:
            targets = iter(matrix.T)
            for label, levels in self.levels.items():
                if levels is None:
                    next(targets)[:] = numbers(df, label)
                    continue
                codes = read_codes(df, label, levels)
                for code in range(1, len(levels)):
                    next(targets)[:] = codes == code
        return matrix


def _learn_column(
    df: pd.DataFrame, label: Hashable, factors: list[Factor], allow_constant: bool
) -> list[Any] | None:
    uses = [factor.declares_category for factor in factors if label in factor.inputs.values()]
    if (uses and all(uses)) or is_categorical(df, label):
        series = column(df, label)
        refuse_missing(df, series.isna().to_numpy(), label)
        levels = learn_levels(series, label, allow_constant)
        if not isinstance(series.dtype, pd.CategoricalDtype):
            warn_of_spellings(levels, label)
        return levels
    return None


def _names(label: Hashable, levels: list[Any] | None) -> list[Hashable]:
    return [label] if levels is None else [f"{label}[T.{level}]" for level in levels[1:]]


def _read(df: pd.DataFrame, levels: Levels) -> dict[Hashable, pd.Series]:
    """The raw columns, checked, on a plain index, and copied: a formula may write to them."""
    return {
        label: pd.Series(
            numbers(df, label).copy()
            if known is None
            else pd.Categorical.from_codes(read_codes(df, label, known), known, ordered=True)
        )
        for label, known in levels.items()
    }


def central_values(df: pd.DataFrame, designs: Iterable[Design], weights: Floats) -> pd.DataFrame:
    """Give a typical subject: the median of each number, and the mode of each category."""
    designs, medians, modes = list(designs), {}, {}
    for design in designs:
        grouped = design.formula.grouped_columns if design.formula else set()
        for label, levels in design.levels.items():
            if levels is not None:
                modes[label] = levels[np.bincount(read_codes(df, label, levels), weights).argmax()]
            elif label in grouped:
                modes[label] = pd.Series(weights).groupby(numbers(df, label)).sum().idxmax()
            else:
                medians[label] = _median(numbers(df, label), weights)
    typical = medians | modes
    ordered = {label: [typical[label]] for label in df.columns if label in typical}
    subject = pd.DataFrame(ordered, index=["baseline"])
    for design in designs:
        whole = design.formula.typed_columns if design.formula else set()
        if halves := [label for label in whole if label in medians and typical[label] % 1]:
            try:
                design.matrix(subject)
            except ValueError:  # a term such as I(old & treated) has no value between two subjects
                for label in halves:
                    subject[label] = np.floor(typical[label])
    return subject


def _median(values: Floats, weights: Floats) -> float:
    if np.ptp(weights) == 0:  # no need to sort
        return float(np.median(values))
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    half = reached[-1] / 2
    return float(values[order[[(reached < half).sum(), (reached <= half).sum()]]].mean())
