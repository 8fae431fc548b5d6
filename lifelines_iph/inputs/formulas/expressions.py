"""Evaluate the Python code of a factor so that no column's dtype silently gives a wrong number.

pandas lets integers overflow, adds two boolean columns as a logical "or", takes the log of a
boolean column in half precision, and finds 3 unequal to "3". Here every operator and call goes
through :func:`_call`. Arithmetic then gives what it would give on floats, and text that is compared
with numbers is read as a number. Everything else is left to pandas.
"""

import ast
import functools
import operator
from collections.abc import Callable, Collection
from itertools import compress
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lifelines_iph.inputs.columns import text_to_numbers

_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "In": lambda value, among: value in among,
    "NotIn": lambda value, among: value not in among,
}
_ARITHMETIC = {"add", "sub", "subtract", "mul", "multiply", "truediv", "pow", "neg"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "equal", "not_equal", "between", "isin"}
_LOOKUPS = {"map", "replace"}


def run(code: str, names: dict[str, Any], columns: Collection[pd.Series]) -> Any:
    """Evaluate `code` in the namespace `names`. `columns` are its values that are raw columns."""
    hooks = {"_call_": functools.partial(_call, columns), "_operators_": _OPERATORS}
    return eval(_compile(code), names | hooks)


@functools.lru_cache(maxsize=1024)
def _compile(code: str) -> CodeType:
    tree: Any = _CallRewriter().visit(ast.parse(code.strip(), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _CallRewriter(ast.NodeTransformer):
    """Rewrites ``a + b`` and ``f(a)`` as calls of :func:`_call`."""

    def visit(self, node: ast.AST) -> ast.AST:
        match node := self.generic_visit(node):
            case ast.Call(function, operands, keywords):
                return ast.Call(ast.Name("_call_", ast.Load()), [function, *operands], keywords)
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                return self._operation(node, type(sign).__name__, left, right)
            case ast.UnaryOp(unary, operand):
                return self._operation(node, type(unary).__name__, operand)
        return node

    @staticmethod
    def _operation(node: ast.AST, name: str, *operands: ast.expr) -> ast.AST:
        if name not in _OPERATORS:
            return node
        operators = ast.Name("_operators_", ast.Load())
        function = ast.Subscript(operators, ast.Constant(name), ast.Load())
        return ast.Call(ast.Name("_call_", ast.Load()), [function, *operands], [])


def _call(
    columns: Collection[pd.Series], function: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    """Call `function`, after correcting the types in a comparison, a lookup or arithmetic.

    A method such as ``age.add(1)`` is treated as the function ``pd.Series.add(age, 1)``.
    """
    name = getattr(function, "__name__", "")
    owner = getattr(function, "__self__", None)
    if isinstance(owner, pd.Series) and name in _ARITHMETIC | _COMPARISONS | _LOOKUPS:
        function = getattr(pd.Series, name)
        args = (owner, *args)
    if isinstance(function, np.ufunc) and (len(args) > function.nin or "base" in kwargs):
        # NumPy would take the extra argument as the place to write its result.
        fix = " For another base, write log2(x), log10(x) or I(log(x) / log(5))."
        raise TypeError(f"{name} has too many arguments.{fix if name == 'log' else ''}")
    if name in _COMPARISONS or function in (_OPERATORS["In"], _OPERATORS["NotIn"]):
        if any(_dtype_kind(arg) in "biuf" for arg in args[:2]):
            args = tuple(map(_as_numbers, args))
    elif name in _LOOKUPS and len(args) > 1 and _dtype_kind(args[0]) in "biuf":
        args = (args[0], _as_numbers(args[1]), *args[2:])
    elif name in _ARITHMETIC or isinstance(function, np.ufunc) or function is TRANSFORMS["exp10"]:
        return _as_on_floats(functools.partial(function, **kwargs), args, columns)
    return function(*args, **kwargs)


def _dtype_kind(value: object) -> str:
    """Return NumPy's letter for the type of an array or a Python number, and "O" for others."""
    if isinstance(value, int | float):
        return "f" if isinstance(value, float) else "i"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _as_numbers(value: Any) -> Any:
    """Convert text that spells a number to that number, also in a list or a dict's keys."""
    if isinstance(value, str):
        number = text_to_numbers([value.strip()])[0]
        return value if np.isnan(number) else number
    if isinstance(value, dict):
        return {_as_numbers(key): item for key, item in value.items()}
    return [*map(_as_numbers, value)] if isinstance(value, list | tuple | set) else value


def _as_on_floats(function: Any, args: tuple[Any, ...], columns: Collection[pd.Series]) -> Any:
    """Apply `function` with its integer arguments and boolean raw columns as floats.

    The result on the original types is returned instead in two cases. One is a function that needs
    integers, such as ``np.bitwise_and`` or ``"ab" * 2``. The other is an integer result that agrees
    with the floats up to rounding. Floats lose the last digits of long codes, whereas an integer
    overflow is wrong by about 2^64, so the two errors are easy to tell apart.
    """
    boolean_ids = {id(series) for series in columns if _dtype_kind(series) == "b"}
    is_integer = [_dtype_kind(arg) in "iu" or id(arg) in boolean_ids for arg in args]
    if not any(is_integer):
        return function(*args)
    try:
        floats = [arg * 1.0 if flag else arg for arg, flag in zip(args, is_integer, strict=True)]
        on_floats = function(*floats)
    except TypeError:
        return function(*args)
    if _dtype_kind(on_floats) != "f":
        return on_floats
    try:
        exact = function(*args)
    except (TypeError, ValueError, NotImplementedError, OverflowError):  # As for age ** -1.
        return on_floats
    if np.asarray(exact).dtype.kind not in "biu":
        return on_floats
    rounding = 1e-15 * sum(np.abs(arg * 1.0) for arg in compress(args, is_integer))
    agrees = np.abs(exact * 1.0 - on_floats) <= rounding + 1e-15 * np.abs(exact * 1.0)
    return exact if np.all(agrees) else on_floats
