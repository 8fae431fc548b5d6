"""Which covariates are categories, what their levels are, and which level a row has."""

import re
import unicodedata
from collections.abc import Hashable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Integers
from lifelines_iph.exceptions import warn
from lifelines_iph.inputs.columns import (
    TEXT_FIX,
    column,
    distinct_text,
    holds_numbers,
    is_empty,
    listing,
    refuse,
    refuse_dates,
    refuse_missing,
    show,
    text_to_numbers,
)
from lifelines_iph.inputs.limits import MAX_LEVELS, MAX_TEXT_LEVELS

#: Up to this many different whole numbers, written as text, are more likely codes than amounts.
_FEW_CODES = 10

_DECIMAL_COMMA = r"[+-]?[\d.,' ]*,\d+(?:[eE][+-]?\d+)?"
_GROUPED_DIGITS = r"[+-]?\d{1,3}(?:[,'’\s]\d{3})+(?:\.\d*)?"
_MARKED_NUMBER = r"\W*\d[\d.,' ]*\D*"
_DATE = r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4})(?:[ T].*)?"


def is_categorical(df: pd.DataFrame, name: Hashable) -> bool:
    """Tell categories from numbers, and refuse text that is meant as neither."""
    series = column(df, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    if holds_numbers(series):
        return False
    refuse_dates(df, name)
    codes, texts = distinct_text(series)
    refuse_missing(df, is_empty(texts)[codes], name)
    is_number = ~np.isnan(text_to_numbers(texts))
    words = ~is_number[codes]
    if not words.any():
        return False

    count = len(texts) - 1

    def mostly(pattern: str) -> bool:
        fits = is_number | [re.fullmatch(pattern, text) is not None for text in texts]
        return bool(fits[codes].mean() > 0.5 or (count > 10 and fits.mean() > 0.5))

    declare = f"If they really are categories, use df[{show(name)}].astype('category')."
    # A few marked numbers, such as "<=20" and ">50" or "10 mg" and "20 mg", are categories.
    if mostly(f"{_DECIMAL_COMMA}|{_GROUPED_DIGITS}") or (count > 10 and mostly(_MARKED_NUMBER)):
        problem = "looks like numbers, but has text that is not a number"
        refuse(df, words, [name], problem, f"{TEXT_FIX} {declare}")
    if mostly(_DATE):
        fix = "Convert them to numbers, such as days since a fixed date, or drop the column."
        refuse(df, words, [name], "holds dates as text", fix)
    if count > MAX_TEXT_LEVELS or count > max(10, len(df) / 2) or count == len(df) > 4:
        fix = f"Drop the column, or name the covariates in formula. {declare}"
        refuse(df, words, [name], f"looks like an id, with {count:,} different texts", fix)
    return True


def warn_of_codes(df: pd.DataFrame, name: Hashable) -> None:
    """Warn if a column that enters as a number is text that looks like codes."""
    series = df[name]
    if holds_numbers(series):
        return
    texts = sorted(set(distinct_text(series)[1][:-1]), key=lambda text: (len(text), text))
    # With two values, a line and an indicator are the same model.
    if len(texts) < 3 or not all(map(str.isdecimal, texts)):
        return
    padded = any(len(text) > 1 and text[0] == "0" for text in texts)
    numbered = texts == [str(number + 1) for number in range(len(texts))]
    years = texts[0] >= "1700" and texts[-1] <= "2200" and len(texts[0]) == 4
    same_length = 3 <= len(texts[0]) == len(texts[-1]) and not years
    repeated = len(texts) <= min(len(df) / 3, MAX_TEXT_LEVELS)
    if len(texts) <= _FEW_CODES or padded or (repeated and (numbered or same_length)):
        warn(
            f"Column {show(name)} is text that looks like codes ({listing(texts, 5)}), but it is "
            "read as a number, with one slope. For categories, use "
            f"df[{show(name)}].astype('category') or C() in the formula. For a number without "
            f"this warning, use df[{show(name)}].astype(float)."
        )


def warn_of_spellings(levels: list[Any], name: Hashable) -> None:
    """Warn of levels that differ only by spaces, letter case or the encoding of a letter."""
    first: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        text = " ".join(unicodedata.normalize("NFKC", level).split())
        # In a short code, such as the genotypes "Aa" and "AA", the case is the meaning.
        if (twin := first.setdefault(text.casefold() if len(text) > 2 else text, level)) != level:
            warn(
                f"Column {show(name)} has both {twin!a} and {level!a}, which count as different "
                "categories. Spell them alike, or if they do differ, use "
                f"df[{show(name)}].astype('category')."
            )
            return


def _plain(level: Any) -> Any:
    """A level as a number or text, so that a saved model holds no pandas object."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if type(level) in (bool, int, float) else str(level)


def learn_levels(values: pd.Series, name: Hashable, allow_constant: bool = False) -> list[Any]:
    """List the levels that occur, in their categorical order or else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = values.cat.remove_unused_categories().cat.categories
        levels = [_plain(level) for level in found]
    else:
        found = {_plain(level) for level in _factorize(values)[1]}
        levels = sorted(found, key=lambda level: (isinstance(level, str), level))
    if len(levels) == 1 and not allow_constant:
        raise ValueError(
            f"Covariate {show(name)} is constant: it is {show(levels[0])} in every row, so it has "
            "no effect to estimate. Drop it, or leave it out of formula."
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"Covariate {show(name)} has {len(levels):,} categories, and the limit is "
            f"{MAX_LEVELS:,}. Merge some, or drop it if it is an id."
        )
    return levels


def _factorize(values: pd.Series) -> tuple[Integers, list[Any]]:
    try:
        codes, distinct = values.factorize()
    except TypeError as error:
        raise ValueError(
            f"Column {show(values.name)} must hold one number or text in each row ({error})."
        ) from None
    return codes, distinct.tolist()


def _loose(level: Any) -> Any:
    """What 2, 2.0 and "2" have in common, since dtypes drift between fitting and predicting."""
    if not isinstance(level, str):
        return level if isinstance(level, Real) else str(level)
    for number in (int, float):  # a float would merge long codes
        with suppress(ValueError):
            return number(level)
    return level


def _same_text(value: Any, level: Any) -> bool:
    """As text, the codes "07" and "7" differ, and so do "250.10" and "250.1"."""
    if not (isinstance(value, str) and isinstance(level, str)):
        return True
    return value.strip().removesuffix(".0") == level.strip().removesuffix(".0")


def level_codes(values: pd.Series, levels: list[Any]) -> Integers:
    """Give each row's place in `levels`, or -1 if it has none."""
    codes, distinct = _factorize(values)
    exact = {level: place for place, level in enumerate(levels)}
    loose = {_loose(level): place for place, level in enumerate(levels)}

    def place_of(value: Any) -> int:
        place = exact.get(value, loose.get(_loose(value), -1))
        return place if place >= 0 and _same_text(value, levels[place]) else -1

    return np.array([*map(place_of, distinct), -1], dtype=np.intp)[codes]


def unseen_fix(levels: list[Any]) -> str:
    return f"The model knows only {listing(levels)}. Recode or drop these rows."


def read_codes(df: pd.DataFrame, name: Hashable, levels: list[Any]) -> Integers:
    """Give each row's place in `levels`, and refuse rows that have none."""
    series = column(df, name)
    codes = level_codes(series, levels)
    if (unseen := codes < 0).any():
        refuse_missing(df, series.isna().to_numpy(), name)
        refuse(df, unseen, [name], "has an unseen category", unseen_fix(levels))
    return codes
