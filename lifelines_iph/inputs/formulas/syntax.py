"""A formula's text as terms, with a safe alias standing for each column.

formulaic evaluates transforms as Python, where ``lambda`` and ``sample.yr`` are not names. With
aliases every label works, and no label ever becomes code.
"""

import functools
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Operator, Token

from lifelines_iph.inputs.columns import unknown_column
from lifelines_iph.inputs.limits import (
    MAX_COLUMNS,
    MAX_FORMULA_LENGTH,
    MAX_PRODUCTS,
    check_design_size,
)

_ALIAS = re.compile(r"_column_\d+_")
_TOKEN = re.compile(
    r"""
      `(?P<backticked>[^`]*)`
    | \bQ\(\s*(?P<quote>['"])(?P<quoted>(?:(?!(?P=quote)).)*)(?P=quote)\s*\)
    | '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*"
    | (?P<word>(?:[\w.]|[^\x00-\x7f\s])+) (?P<not_a_value>\s*(?:\(|=(?!=)))?
    """,
    re.VERBOSE,
)
_NUMBER = re.compile(r"[\d.]+(?:[eE]\d*)?")


@dataclass(frozen=True)
class Factor:
    """One multiplicand of a term: `name` as the user wrote it, `code` with aliases."""

    name: str
    code: str
    inputs: dict[str, Hashable]

    @property
    def is_column(self) -> bool:
        return self.code in self.inputs

    @property
    def declares_category(self) -> bool:
        """Whether this is ``C(column, ...)``."""
        return re.match(rf"C\({_ALIAS.pattern}[,)]", self.code) is not None


class _Aliases:
    """Replaces the columns in a formula by aliases, and remembers which is which."""

    def __init__(self, df: pd.DataFrame, reserved: Collection[Hashable]) -> None:
        self.df = df
        self.labels = {f"_column_{place}_": label for place, label in enumerate(df.columns)}
        self.by_text = {str(label): alias for alias, label in self.labels.items()}
        self.by_text |= {name: alias for alias, name in self.labels.items() if type(name) is str}
        self.free = [alias for alias, label in self.labels.items() if label not in reserved]
        self.spelling: dict[str, str] = {}
        self.written_out = 0

    def __call__(self, token: re.Match[str]) -> str:
        if (text := token["backticked"] or token["quoted"]) is not None:
            if text not in self.by_text:
                raise unknown_column(self.df, text)
            return self._alias(text, token[0])
        word = token["word"]
        if word == "." and token.string[: token.start()][-1:] not in (")", "]", "`"):
            check_design_size(0, len(self.free))
            others = f"({' + '.join(self.free) or 1})"
            self.written_out += len(others)
            _check_length(self.written_out)
            return others
        if word is None or _NUMBER.fullmatch(word):
            return token[0]
        if word in self.by_text and not token["not_a_value"]:
            return self._alias(word, word)
        # What is left of the last dot may be a column, as in age.clip(upper=80).
        while word := word.rpartition(".")[0]:
            if word in self.by_text and word not in ("np", "contr"):
                return self._alias(word, word) + token[0].removeprefix(word)
        return token[0]

    def _alias(self, text: str, spelling: str) -> str:
        self.spelling.setdefault(self.by_text[text], spelling)
        return self.by_text[text]

    def restore(self, code: str) -> str:
        return _ALIAS.sub(lambda alias: self.spelling.get(alias[0], alias[0]), code)

    def factor(self, code: str) -> Factor:
        inputs = {name: self.labels[name] for name in _ALIAS.findall(code) if name in self.labels}
        return Factor(str(inputs[code]) if code in inputs else self.restore(code), code, inputs)


class _Limited(DefaultOperatorResolver):
    """formulaic's operators, which refuse before they multiply out too many terms."""

    products = 0

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.arity == 2 and not operator.structural:
                operator.to_terms = functools.partial(
                    self._apply, operator.symbol, operator.to_terms
                )
        return operators

    def _apply(self, symbol: str, to_terms: Any, left: Any, right: Any, **context: Any) -> Any:
        if symbol in ("**", "^"):
            text = str(next(iter(right), ""))
            power = int(text) if text.isdecimal() else 1
            self.products += power * len(left) ** min(power, 64)
        elif symbol in ("*", ":"):
            self.products += len(left) * len(right)
        else:  # copying a term costs about a twentieth of multiplying two
            self.products += (len(left) + len(right)) // 20
        if self.products <= MAX_PRODUCTS:
            terms = to_terms(left, right, **context)
            if len(terms) <= MAX_COLUMNS + 1:  # with the intercept
                return terms
        raise ValueError(
            f"The formula has too many terms: the limit is {MAX_COLUMNS:,}, and {MAX_PRODUCTS:,} "
            "products in multiplying them out. Write fewer interactions: (a + b + c)**2 has the "
            "pairs alone, where a * b * c has every combination."
        )


def _check_length(length: int) -> None:
    if length > MAX_FORMULA_LENGTH:
        raise ValueError(
            f"The formula is too long: the limit is {MAX_FORMULA_LENGTH:,} characters. Leave it "
            "out to use every other column."
        )


def _short(text: str, most: int = 300) -> str:
    return text if len(text) <= most else f"{text[:most]}..."


def _parse(aliased: str) -> Any:
    tokens = list(tokenize(aliased))[1:]  # R's "~ age" has nothing on the left
    if any(token.kind is Token.Kind.OPERATOR and "~" in token.token for token in tokens):
        raise ValueError(
            "A formula lists covariates only, as in 'age + sex', and has no '~'. The outcome's "
            "columns are named by the other arguments, and a negation is written I(~old)."
        )
    return formulaic.Formula(aliased, _parser=DefaultFormulaParser(_Limited()))


def parse_terms(df: pd.DataFrame, text: str, reserved: Collection[Hashable]) -> list[list[Factor]]:
    """List the terms other than the intercept; ``.`` is every column that is not `reserved`."""
    _check_length(len(text))
    aliases = _Aliases(df, reserved)
    aliased = _TOKEN.sub(aliases, text)
    try:
        formula = _parse(aliased)
    except (RecursionError, MemoryError):  # how Python's own parser gives up
        raise ValueError(
            "The formula is nested too deeply. Compute its terms as columns."
        ) from None
    except (FormulaicError, SyntaxError) as error:
        reason = aliases.restore(str(error).splitlines()[0])
        raise ValueError(
            f"Cannot read the formula {_short(text)!r}: {_short(reason)} "
            "A name with spaces or signs goes in backticks, as in `tumour size`."
        ) from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ValueError(f"The formula {text!r} has several parts. Join its terms with '+'.")
    terms = [term.factors for term in formula if term.degree > 0]
    for factor in (factor for term in terms for factor in term):
        if factor.eval_method.value == "lookup" and factor.expr not in aliases.labels:
            raise unknown_column(df, aliases.restore(factor.expr))
        if factor.eval_method.value == "literal":
            raise ValueError(
                f"The formula {text!r} has the constant {factor.expr} in a term. "
                "Arithmetic goes inside I(), as in I(2 * age)."
            )
    return [[aliases.factor(factor.expr) for factor in term] for term in terms]
