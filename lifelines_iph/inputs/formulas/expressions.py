"""A term's Python, run so that no column's type gives a wrong number in silence.

pandas lets whole numbers overflow, adds two boolean columns with "or", takes the log of one in
half precision, and finds 3 unequal to "3". Here arithmetic gives what it would on floats, and text
that is compared with numbers is read as a number. All else is left to pandas.
"""

import ast
import functools
import operator
from collections.abc import Callable, Collection
from itertools import compress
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
    """Evaluate `code`, where `columns` are those of `names` that come from the frame."""
    own = {"_call_": functools.partial(_call, columns), "_operators_": _OPERATORS}
    return eval(_compiled(code), names | own)


@functools.lru_cache(maxsize=1024)
def _compiled(code: str) -> Any:
    tree: Any = _ThroughCall().visit(ast.parse(code.strip(), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _ThroughCall(ast.NodeTransformer):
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
        function = ast.Subscript(
            ast.Name("_operators_", ast.Load()), ast.Constant(name), ast.Load()
        )
        return ast.Call(ast.Name("_call_", ast.Load()), [function, *operands], [])


def _call(columns: Collection[pd.Series], function: Any, /, *args: Any, **kwargs: Any) -> Any:
    name, owner = getattr(function, "__name__", ""), getattr(function, "__self__", None)
    if isinstance(owner, pd.Series) and name in _ARITHMETIC | _COMPARISONS | _LOOKUPS:
        function, args = getattr(pd.Series, name), (owner, *args)
    if name in _COMPARISONS or function in (_OPERATORS["In"], _OPERATORS["NotIn"]):
        if any(_dtype_kind(arg) in "biuf" for arg in args[:2]):
            args = tuple(map(_as_numbers, args))
    elif name in _LOOKUPS and len(args) > 1 and _dtype_kind(args[0]) in "biuf":
        args = (args[0], _as_numbers(args[1]), *args[2:])
    elif name in _ARITHMETIC or isinstance(function, np.ufunc) or function is TRANSFORMS["exp10"]:
        return _as_on_floats(functools.partial(function, **kwargs), args, columns)
    return function(*args, **kwargs)


def _dtype_kind(value: Any) -> str:
    if isinstance(value, int | float):
        return "f" if isinstance(value, float) else "i"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _as_numbers(value: Any) -> Any:
    """Text that is a number as that number, also in a list and among a dict's keys."""
    if isinstance(value, str):
        number = text_to_numbers([value.strip()])[0]
        return value if np.isnan(number) else number
    if isinstance(value, dict):
        return {_as_numbers(key): item for key, item in value.items()}
    return [*map(_as_numbers, value)] if isinstance(value, list | tuple | set) else value


def _as_on_floats(function: Any, args: tuple[Any, ...], columns: Collection[pd.Series]) -> Any:
    """The result on floats, or on the types as they are if that is whole and the same."""
    whole = [
        _dtype_kind(arg) in "iu" or (_dtype_kind(arg) == "b" and any(arg is own for own in columns))
        for arg in args
    ]
    if not any(whole):
        return function(*args)
    try:
        wide = function(
            *(arg * 1.0 if flag else arg for arg, flag in zip(args, whole, strict=True))
        )
    except TypeError:  # it needs whole numbers, as np.bitwise_and and "ab" * 2 do
        return function(*args)
    if _dtype_kind(wide) != "f":
        return wide
    try:
        exact = function(*args)
    except (TypeError, ValueError, NotImplementedError, OverflowError):  # such as age ** -1
        return wide
    if np.asarray(exact).dtype.kind not in "biu":
        return wide
    # Floats err in the last digits of long codes, where an overflow is off by some 2^64.
    rounding = 1e-15 * sum(np.abs(arg * 1.0) for arg in compress(args, whole))
    same = np.abs(exact * 1.0 - wide) <= rounding + 1e-15 * np.abs(exact * 1.0)
    return exact if np.all(same) else wide
