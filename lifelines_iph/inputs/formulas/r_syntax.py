"""Recognise R's syntax in a formula, where Python would misread it or reject it obscurely.

A caret is read as a power, as R reads it, and ``~`` as "not". A sum of conditions gets a warning.
Anything else is refused with its equivalent here.
"""

import ast
import re
from collections.abc import Callable
from itertools import pairwise

from lifelines_iph.exceptions import warn

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""

_CATEGORY = "Write C({x})."
_NATURAL_SPLINE = (
    "For a natural cubic spline, write cr({x}, df={df}, constraints='center'). "
    "MatrixSplinePIFitter also takes curved=[{label}], which learns how much to bend."
)
_STRATA = "Leave it out of the formula, and pass strata={labels} to the fit."
_CLUSTER = "Leave it out of the formula, and pass cluster_col={label} to the fit."
#: What to write in place of each of R's functions. ``x`` is its first argument, ``label`` is that
#: in quotes, ``arguments`` are all of them, and ``labels`` is the list of those in quotes.
_EQUIVALENTS = {
    "factor": "Write C({x}), or C({x}, levels=[...]) to set the order of the levels.",
    "as.factor": _CATEGORY,
    "as.character": _CATEGORY,
    "ordered": "Write C({x}), or C({x}, contr.poly) for R's polynomial contrasts.",
    "relevel": "Write C({x}, contr.treatment({reference})).",
    "interaction": "Join the columns with *, as in C(a) * C(b).",
    "as.numeric": "Write I(({x}).astype(float)).",
    "as.integer": "Write I(({x}).astype(int)).",
    "ns": _NATURAL_SPLINE,
    "nsk": _NATURAL_SPLINE,
    "rcs": _NATURAL_SPLINE,
    "pspline": _NATURAL_SPLINE,
    "s": _NATURAL_SPLINE,
    "strata": _STRATA,
    "strat": _STRATA,
    "cluster": _CLUSTER,
    "frailty": f"There are no shared frailties, but standard errors can be by cluster. {_CLUSTER}",
    "offset": (
        "No coefficient can be fixed at 1, so enter {x} as a covariate and estimate it. A known "
        "population hazard goes in background_col, and a life table's person-years in exposure_col."
    ),
    "tt": "For an effect that changes with time, pass ancillary={label} to the fit.",
    "Surv": (
        "A formula lists covariates only, without '~'. Name the outcome's columns in the call, as "
        "in fit(df, 'time', 'status', formula='age + sex'), with entry_col for delayed entry."
    ),
    "ifelse": "Write np.where({arguments}).",
    "pmin": "Write np.minimum({arguments}).",
    "pmax": "Write np.maximum({arguments}).",
    "cut": "Write C(np.digitize({x}, [...], right=True)), with the inner breaks in the list.",
    "c": "Write a list as [{arguments}], and x %in% c(...) as I(x.isin([{arguments}])).",
    "is.na": "Compute the indicator as a column with isna(), and then fill in the missing values.",
}
_OPERATORS = {
    "%in%": "x.isin([1, 2])",
    "%%": "x % 2",
    "%/%": "x // 2",
    "&&": "(x > 1) & (y > 1)",
    "||": "(x > 1) | (y > 1)",
    "!": "~(x > 1)",
}


def function_advice(name: str, rest: str) -> str | None:
    """Say what to write for R's function `name`, or return None if it is not one.

    `rest` is the text of the formula after the call's opening parenthesis.
    """
    if name not in _EQUIVALENTS:
        return None
    arguments = _arguments(rest)
    # R users often nest these calls, as in relevel(factor(x), ref=2).
    first = re.sub(r"^(?:as\.)?factor\((.*)\)$", r"\1", arguments[0])
    columns = [argument.strip("`") for argument in (first, *arguments[1:]) if "=" not in argument]
    df = re.search(r"\bdf\s*=\s*(\d+)", ",".join(arguments))
    advice = _EQUIVALENTS[name].format(
        x=first,
        label=repr(first.strip("`")),
        arguments=", ".join(arguments),
        labels=columns,
        df=df[1] if df else 4,
        reference=re.sub(r"^ref\s*=\s*", "", arguments[-1]) if arguments[1:] else "...",
    )
    return f"{name}() is R's, and formulas here do not have it. {advice}"


def _arguments(rest: str) -> list[str]:
    """Split the text after an opening parenthesis at its commas, up to the closing one."""
    arguments = [""]
    depth = 0
    for piece in re.findall(rf"{_STRING}|`[^`]*`|.", rest, re.DOTALL):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if depth < 0:
            break
        if piece == "," and depth == 0:
            arguments.append("")
        else:
            arguments[-1] += piece
    return [argument.strip() for argument in arguments]


def operator_advice(formula: str) -> str | None:
    """Say what to write for the first of R's operators in a formula that could not be parsed."""
    code = re.sub(rf"{_STRING}|!=", "", formula)
    if mixed := re.search(r"\(\s*1\s*\|([^()]*)\)", code):
        return _EQUIVALENTS["frailty"].format(label=repr(mixed[1].strip("` ")))
    for operator, example in _OPERATORS.items():
        if operator in code:
            return f"{operator} is R's operator. Write the term as in I({example})."
    return None


def read_operators(code: str, is_binary: Callable[[str], bool]) -> str:
    """Return a term's code with each caret as a power, and refuse an ambiguous ``&`` or ``|``.

    The text is changed, and not the parsed tree, because Python's caret binds more loosely than a
    sum. A caret between truth values stays an exclusive or. `is_binary` says whether a name is a
    column of truth values.
    """
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:  # The formula's parser reports this.
        return code
    if any(_compares_bare_logic(node, code) for node in nodes):
        raise ValueError(
            "In a formula, & and | bind more tightly than a comparison, unlike in R. Put each "
            "comparison in parentheses, as in I((age > 60) & (stage == 2))."
        )
    carets = [node for node in nodes if _is_operation(node, ast.BitXor)]
    are_logical = [_is_logical(caret, is_binary) for caret in carets]
    if all(are_logical):
        return code
    if any(are_logical):
        raise ValueError(
            "A term uses ^ both for a power and between truth values. Write ** for the power."
        )
    return re.sub(rf"{_STRING}|\^", lambda found: "**" if found[0] == "^" else found[0], code)


def read_truth_values(code: str, is_indicator: Callable[[str], bool]) -> str:
    """Return a term's code with ``~`` as "not" on 0 and 1, and warn of a sum of conditions.

    NumPy's ``~`` would turn 0 and 1 into -1 and -2. `is_indicator` says whether a name is a column
    of those numbers.
    """
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:  # The formula's parser reports this.
        return code
    if any(map(_adds_conditions, ast.walk(tree))):
        warn(
            "The formula adds two conditions, which gives their 'or', and not their count as in R. "
            "Write I(1 * (a > 1) + (b > 1)) to count them, or I((a > 1) | (b > 1)) for either."
        )
    before = ast.unparse(tree)
    after = ast.unparse(_NegationRewriter(is_indicator).visit(tree))
    return code if after == before else after


class _NegationRewriter(ast.NodeTransformer):
    """Rewrites ``~x`` as ``x == 0``, where x is made of indicators."""

    def __init__(self, is_indicator: Callable[[str], bool]) -> None:
        self._is_indicator = is_indicator

    def visit(self, node: ast.AST) -> ast.AST:
        match node := self.generic_visit(node):
            case ast.UnaryOp(ast.Invert(), operand) if self._is_count(operand):
                if isinstance(operand, ast.Name):
                    return ast.Compare(operand, [ast.Eq()], [ast.Constant(0)])
                # Without parentheses, a name such as "x & z == 0" would be misread.
                return ast.Call(ast.Attribute(operand, "eq", ast.Load()), [ast.Constant(0)], [])
        return node

    def _is_count(self, node: ast.AST) -> bool:
        """Whether an expression holds its truth as a number, which is 0 for false."""
        match node:
            case ast.Name(name):
                return self._is_indicator(name)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.Mult(), right):
                return self._is_count(left) or self._is_count(right)
        return False


def _adds_conditions(node: ast.AST) -> bool:
    """Whether this is a sum of two conditions. A bare column of truth values adds as a number."""
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return all(
                not isinstance(side, ast.Name) and _is_logical(side, lambda _: True)
                for side in (left, right)
            )
    return False


def _is_operation(node: ast.AST, *operators: type[ast.operator]) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def _is_logical(node: ast.AST, is_binary: Callable[[str], bool]) -> bool:
    """Whether an expression is made of truth values and logical operators alone."""
    match node:
        case ast.Name(name):
            return is_binary(name)
        case ast.UnaryOp(ast.Invert(), operand):
            return _is_logical(operand, is_binary)
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
            return _is_logical(left, is_binary) and _is_logical(right, is_binary)
        case ast.Call(ast.Attribute(_, method)):
            return method in ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
    return isinstance(node, ast.Compare)


def _compares_bare_logic(node: ast.AST, code: str) -> bool:
    """Whether this is a comparison such as ``age > 60 & male``, which Python takes as ``age > 0``.

    The tree does not record parentheses, so they are looked for between the operands.
    """
    if not isinstance(node, ast.Compare):
        return False
    lines = code.encode().splitlines(keepends=True)

    def offset(line: int | None, column: int | None) -> int:
        return sum(map(len, lines[: (line or 1) - 1])) + (column or 0)

    for left, right in pairwise([node.left, *node.comparators]):
        start = offset(left.end_lineno, left.end_col_offset)
        between = code.encode()[start : offset(right.lineno, right.col_offset)]
        for operand, parenthesis in ((left, b")"), (right, b"(")):
            if _is_operation(operand, ast.BitAnd, ast.BitOr) and parenthesis not in between:
                return True
    return False
