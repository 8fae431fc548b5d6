"""The recipe that turns a frame's columns into the design matrix of one block of covariates.

A *raw column* is a column of the user's frame. ``Levels`` maps each raw column that a design reads
to its levels, or to None if it is numeric.
"""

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
    is_frame,
    listing,
    numbers,
    observed_numbers,
    show,
)
from lifelines_iph.inputs.formulas import categories
from lifelines_iph.inputs.formulas.formula import Formula
from lifelines_iph.inputs.formulas.syntax import Factor, parse_terms
from lifelines_iph.inputs.limits import check_design_size

Levels = dict[Hashable, list[Any] | None]


@dataclass(frozen=True, eq=False)
class Design:
    """What was learnt from the fitted data to build the same design matrix for any frame.

    Attributes
    ----------
    names
        The labels of the matrix's columns. There is no intercept column.
    levels
        The levels of each raw column, or None for a numeric one.
    formula
        None if there are only main effects of raw columns. Each then enters as a number, or as an
        indicator for every level but the first.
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
        counts: Floats | None = None,
    ) -> Design:
        """Learn a design from a formula, a list of columns, or None for all that are not reserved.

        `reserved` are the outcome's columns. With `allow_constant`, a categorical covariate may
        have a single level, and then adds no column. `counts` are the subjects in each row, if
        that is not one.
        """
        labels, terms = _read_spec(df, spec, reserved)
        factors = [factor for term in terms for factor in term]
        levels: Levels = {}
        for label in labels:
            levels[label] = _learn_column(df, label, factors, allow_constant, counts)
        untransformed = {factor.inputs[factor.code] for factor in factors if factor.is_column}
        for label in levels:
            if levels[label] is None and (label in untransformed or not terms):
                categories.warn_of_codes(df, label, counts)
        if all(len(term) == 1 and term[0].is_column for term in terms):
            widths = [1 if known is None else len(known) - 1 for known in levels.values()]
            check_design_size(len(df), sum(widths))
            names = [name for label in levels for name in _column_names(label, levels[label])]
            return cls(names, levels)
        formula = Formula.learn(df, terms, _read_columns(df, levels), allow_constant)
        label_of = {str(label): label for label in levels}
        expanded = formula.expand(df.head(1), _read_columns(df.head(1), levels))
        return cls([label_of.get(name, name) for name in expanded.names], levels, formula)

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
        counts: Floats | None = None,
    ) -> ByDesign[Design]:
        """Learn a design from each of `specs`. One that is already a design is kept."""
        learn = partial(
            cls.learn, df, reserved=reserved, allow_constant=allow_constant, counts=counts
        )
        return ByDesign(*(spec if isinstance(spec, cls) else learn(spec) for spec in specs))

    @property
    def columns(self) -> list[Hashable]:
        """The raw columns that the design reads."""
        return list(self.levels)

    def sources(self, df: pd.DataFrame) -> list[set[Hashable]]:
        """Return the raw columns behind each column of the matrix. One row of `df` is enough."""
        if self.formula is not None:
            return self.formula.expand(df, _read_columns(df, self.levels)).sources
        return [{label} for label in self.levels for _ in _column_names(label, self.levels[label])]

    def matrix(self, df: pd.DataFrame) -> Floats:
        """Return the design matrix of `df`, as a new (n_rows, n_names) array in Fortran order."""
        check_frame(df)
        check_design_size(len(df), len(self.names))
        if self.formula is not None and len(df) > 0:
            return self.formula.expand(df, _read_columns(df, self.levels)).matrix
        matrix = np.empty((len(df), len(self.names)), order="F")
        if len(df) > 0:
            targets = iter(matrix.T)
            for label, levels in self.levels.items():
                if levels is None:
                    next(targets)[:] = numbers(df, label)
                    continue
                codes = categories.read_codes(df, label, levels)
                for code in range(1, len(levels)):
                    next(targets)[:] = codes == code
        return matrix


def _read_spec(
    df: pd.DataFrame, spec: Any, reserved: Collection[Hashable]
) -> tuple[list[Hashable], list[list[Factor]]]:
    """Return the raw columns that `spec` reads, and its terms if it is a formula."""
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
    return list(dict.fromkeys(labels)), terms


def covariates_of(
    df: pd.DataFrame, spec: Any, reserved: Collection[Hashable]
) -> tuple[list[Hashable], set[Hashable]]:
    """Return the raw columns that `spec` or a design reads, and those it makes categorical."""
    if isinstance(spec, Design):
        return spec.columns, {label for label in spec.levels if spec.levels[label] is not None}
    labels, terms = _read_spec(df, spec, reserved)
    factors = [factor for term in terms for factor in term]
    return labels, {label for label in labels if _is_declared_category(label, factors)}


def _is_declared_category(label: Hashable, factors: list[Factor]) -> bool:
    declared = [factor.declares_category for factor in factors if label in factor.inputs.values()]
    return bool(declared) and all(declared)


def _learn_column(
    df: pd.DataFrame,
    label: Hashable,
    factors: list[Factor],
    allow_constant: bool,
    counts: Floats | None,
) -> list[Any] | None:
    """Return a raw column's levels, or None if it is numeric.

    A column of numbers is categorical if the formula uses it only as ``C(column)``.
    """
    if _is_declared_category(label, factors) or categories.is_categorical(df, label, counts):
        return categories.column_levels(df, label, allow_constant)
    return None


def _column_names(label: Hashable, levels: list[Any] | None) -> list[Hashable]:
    """Name the columns of a main effect, with treatment contrasts if it is categorical."""
    return [label] if levels is None else [f"{label}[T.{level}]" for level in levels[1:]]


def _read_columns(df: pd.DataFrame, levels: Levels) -> dict[Hashable, pd.Series]:
    """Return the checked raw columns on a default index, copied since a formula may alter them."""
    columns = {}
    for label, known in levels.items():
        if known is None:
            columns[label] = pd.Series(numbers(df, label).copy())
        else:
            codes = categories.read_codes(df, label, known)
            columns[label] = pd.Series(pd.Categorical.from_codes(codes, known, ordered=True))
    return columns


def design_matrices(designs: Iterable[Design], df: pd.DataFrame) -> list[Floats]:
    """Return a new matrix for each design. One that occurs twice is evaluated once, and copied."""
    built: dict[Design, Floats] = {}
    matrices = []
    for design in designs:
        matrices.append(built[design].copy("F") if design in built else design.matrix(df))
        built[design] = matrices[-1]
    return matrices


def check_values(designs: Iterable[Design], label: Hashable, values: Iterable[Any]) -> None:
    """Refuse values to set a categorical covariate to, if the model has no effect for them."""
    given = pd.Series(list(values), dtype=object)
    for levels in filter(None, (design.levels.get(label) for design in designs)):
        if (unseen := categories.level_codes(given, levels) < 0).any():
            raise ValueError(
                f"values has an unseen category: no fitted row had {listing(given[unseen])} as "
                f"its {show(label)}. Choose among {listing(levels)}."
            )


def central_values(df: pd.DataFrame, designs: Iterable[Design], weights: Floats) -> pd.DataFrame:
    """Return a typical subject, with the weighted median or mode of each raw column.

    The mode is used for categorical columns, and for numbers that a formula turns into categories.
    A median of integers or booleans can fall between two values, where a term such as
    ``I(old & treated)`` is undefined. It is then rounded down.
    """
    designs = list(dict.fromkeys(designs))
    medians = {}
    modes = {}
    for design in designs:
        grouped = design.formula.grouped_columns if design.formula else set()
        for label, levels in design.levels.items():
            if levels is not None:
                codes = categories.level_codes(df[label], levels)
                modes[label] = levels[np.bincount(codes + 1, weights)[1:].argmax()]
            elif label in grouped:
                values, seen_weights = observed_numbers(df, label, weights)
                modes[label] = pd.Series(seen_weights).groupby(values).sum().idxmax()
            else:
                medians[label] = _weighted_median(*observed_numbers(df, label, weights))
    typical = medians | modes
    ordered = {label: [typical[label]] for label in df.columns if label in typical}
    subject = pd.DataFrame(ordered, index=["baseline"])
    for design in designs:
        typed = design.formula.typed_columns if design.formula else set()
        if fractional := [label for label in typed if label in medians and typical[label] % 1]:
            try:
                design.matrix(subject)
            except ValueError:
                for label in fractional:
                    subject[label] = np.floor(typical[label])
    return subject


def _weighted_median(values: Floats, weights: Floats) -> float:
    """Return the mean of the lower and upper weighted medians. Equal weights need no sorting."""
    if np.ptp(weights) == 0:
        return float(np.median(values))
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    half = cumulative[-1] / 2
    return float(values[order[[(cumulative < half).sum(), (cumulative <= half).sum()]]].mean())
