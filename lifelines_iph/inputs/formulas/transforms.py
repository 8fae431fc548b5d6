"""The values of one factor of a formula, such as ``bs(age, df=3)``, for the rows of a frame."""

import copy
import functools
import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lifelines_iph._typing import Flags
from lifelines_iph.inputs.columns import describe_rows, show, unknown_column
from lifelines_iph.inputs.formulas import expressions
from lifelines_iph.inputs.formulas.syntax import Factor
from lifelines_iph.inputs.limits import MAX_BASIS, check_design_size

#: What each call of a stateful transform has learnt (knots, means), in the order of the calls.
Memory = list[dict[str, Any]]
Columns = Mapping[Hashable, pd.Series]

_NOT_FINITE = "Change the transform, or correct or drop these rows."


@dataclass(frozen=True)
class Category:
    """Categorical values. It stands in for formulaic's ``C``, which lets unknown levels pass."""

    data: Any
    contrasts: Any = None
    levels: Any = None


class _RowsError(Exception):
    """Raised inside a transform, which knows the rows at fault but not their labels."""


def rows_error(df: pd.DataFrame, factor: Factor, rows: Flags, problem: str, fix: str) -> ValueError:
    where = describe_rows(df, rows, *factor.inputs.values())
    return ValueError(f"The term {factor.name} {problem} in {where}. {fix}")


def _table(values: Any) -> np.ndarray:
    """Any factor's values, with one row per subject."""
    values = values.data if isinstance(values, Category) else values
    if isinstance(values, dict):
        return np.column_stack(list(values.values()))
    values = np.asarray(values)
    return values[:, None] if values.ndim == 1 else values


def _not_finite(values: Any) -> Flags:
    table = _table(values)
    return (~np.isfinite(table) if table.dtype.kind == "f" else pd.isna(table)).any(axis=1)


def width(values: Any) -> int:
    return len(values) if isinstance(values, dict) else _table(values).shape[1]


def _check_basis(transform: Any, x: Any, args: Any, kwargs: Any) -> None:
    """Refuse a spline or a polynomial that is too large, before it is built."""
    given = inspect.signature(transform).bind_partial(x, *args, **kwargs).arguments
    knots = given.get("knots")
    sizes = [given.get("df") or 0, given.get("degree") or 0, 0 if knots is None else len(knots)]
    if (size := max(sizes)) > MAX_BASIS:
        raise ValueError(f"its df, degree and number of knots have a limit of {MAX_BASIS}.")
    check_design_size(len(x), size)


def _run(factor: Factor, columns: Columns, memory: Memory, plain: bool = False) -> Any:
    """Run the factor's code. Transforms read `memory`, and add to it what is not there yet."""
    calls = itertools.count()

    def remembering(transform: Callable[..., Any], x: Any, *args: Any, **kwargs: Any) -> Any:
        if (call := next(calls)) == len(memory):
            memory.append({})
        state = memory[call]
        if (rows := _not_finite(x)).any():
            raise _RowsError(rows, "is not finite", _NOT_FINITE)
        _check_basis(transform, x, args, kwargs)
        x = x * 1.0 if _table(x).dtype.kind in "biu" else x
        try:
            return transform(x, *args, _state=state, **kwargs)
        except ValueError:
            low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
            if not (rows := np.asarray((x < low) | (x > high))).any():
                raise
            problem = f"is asked outside its range, {show(low)} to {show(high)},"
            fix = "Fit with a wider lower_bound and upper_bound, or with extrapolation='clip'."
            raise _RowsError(rows, problem, fix) from None

    names = {
        name: functools.partial(remembering, function)
        if getattr(function, "__is_stateful_transform__", False)
        else function
        for name, function in TRANSFORMS.items()
        if name not in ("hashed", "lag")
    }
    inputs = {alias: columns[label] for alias, label in factor.inputs.items()}
    names |= {"C": Category} | inputs
    with np.errstate(all="ignore"):
        values = (
            eval(factor.code, names)
            if plain
            else expressions.run(factor.code, names, inputs.values())
        )
    is_text = not isinstance(values, Category) and _table(values).dtype.kind in "OSU"
    is_categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    return Category(values) if is_text or is_categorical else values


def evaluate(
    df: pd.DataFrame, factor: Factor, columns: Columns, memory: Memory, plain: bool = False
) -> Any:
    """Give finite numbers or a `Category`; `columns` are those of `df`, read and checked.

    With `plain`, the code runs as Python would run it, and not through :mod:`expressions`.
    """
    try:
        values = _run(factor, columns, memory, plain)
    except _RowsError as error:
        raise rows_error(df, factor, *error.args) from None
    except Exception as error:
        if isinstance(error, NameError) and f"{error.name}(" not in factor.code:
            raise unknown_column(df, error.name) from None
        fix = " Text of digits is read as numbers: keep it as text with astype('category')."
        raise ValueError(
            f"Cannot evaluate the term {factor.name}: {error}"
            + fix * (".str accessor" in str(error))
        ) from error
    table = _table(values)
    if table.ndim != 2 or len(table) != len(df) or table.dtype.kind in "cmM":
        raise ValueError(f"The term {factor.name} must give a number or a category for each row.")
    if (rows := _not_finite(values)).any():
        raise rows_error(df, factor, rows, "is not finite", _NOT_FINITE)
    return values


def check_row_by_row(factor: Factor, columns: Columns, memory: Memory, values: Any) -> None:
    """Refuse a factor whose value for a row would change with the other rows of a prediction."""
    table = _table(values)
    inputs = {label: columns[label] for label in factor.inputs.values()}
    # Extreme rows are those that a mean, a rank or a quantile of the others moves the most.
    ranked = (
        series.astype(str) if series.dtype == object else series for series in inputs.values()
    )
    extremes = (
        row for series in ranked for row in (series.values.argmin(), series.values.argmax())
    )
    for row in {0, len(table) - 1, *extremes}:
        alone = {label: series.iloc[[row]] for label, series in inputs.items()}
        try:
            own = _table(_run(factor, alone, copy.deepcopy(memory)))[0]
            if table.dtype.kind == "f":
                same = np.allclose(own, table[row], rtol=0, atol=1e-10 * np.abs(table).max())
            else:
                same = np.array_equal(own, table[row])
        except Exception:  # whatever fails for one row alone needs the others
            same = False
        if not same:
            raise ValueError(
                f"The term {factor.name} depends on the other rows, so a prediction would change "
                "with the subjects passed beside it. Use center(x) or scale(x), which remember "
                "the fitted data, or compute the column before the fit."
            )
