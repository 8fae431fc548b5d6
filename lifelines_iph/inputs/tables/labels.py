"""Age labels as tables print them: 7, <1, 1-4, 85+ or "85 and over"."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

import numpy as np

_AGE = r"(\d+(?:\.\d+)?)"
_DASHES = str.maketrans("‐‑‒–—―−~〜_", "--------- ")
# Words that add nothing, and the Y of Eurostat's codes: Y_LT1, Y1-4, Y_GE85.
_FILLER = re.compile(r"(?<![a-z])(?:ages?|aged|years?|yrs?|y|old|of)(?![a-z])\.?|[*†‡']")
_BELOW = re.compile(rf"(?:<|under|below|less than|lt) ?{_AGE}")
_RANGE = re.compile(rf"{_AGE} ?(?:-+|to) ?{_AGE}")
_HALF_OPEN = re.compile(rf"\[{_AGE}, ?(\d+(?:\.\d+)?|inf)\)|{_AGE} ?(?:-|to) ?(?:<|under) ?{_AGE}")
_OPEN = re.compile(
    rf"{_AGE} ?(?:\+|-|plus|(?:and|or|&) (?:over|above|older|more|up))|(?:>=|≥|ge) ?{_AGE}"
)
_ABOVE = re.compile(rf"(?:>|over|above) ?{_AGE}")


class Label(NamedTuple):
    """What a label says of its band. What it leaves unsaid is NaN."""

    age: float
    #: Known for ``<1``, ``[1, 5)`` and ``85+``.
    width: float = np.nan
    #: The second age of a range. ``1-4`` includes it and ``1-5`` does not, so it is no width yet.
    upper: float = np.nan


def read_label(text: str) -> Label | None:
    """None if the text is no age label."""
    text = unicodedata.normalize("NFKC", text).lower().translate(_DASHES)
    text = " ".join(_FILLER.sub(" ", text).split())
    if re.fullmatch(_AGE, text):
        return Label(float(text))
    if below := _ages(_BELOW, text):
        return Label(0.0, below[0]) if below[0] else None
    if start := _ages(_OPEN, text):
        return Label(start[0], np.inf)
    if above := _ages(_ABOVE, text):
        # Both >84 and >85 are printed for the band that follows 80-84.
        return Label(above[0] + (above[0] % 5 == 4), np.inf)
    if ends := _ages(_HALF_OPEN, text):
        return Label(ends[0], ends[1] - ends[0]) if ends[0] < ends[1] else None
    if ends := _ages(_RANGE, text):
        return Label(ends[0], upper=ends[1]) if ends[0] <= ends[1] else None
    return None


def _ages(pattern: re.Pattern[str], text: str) -> list[float]:
    match = pattern.fullmatch(text)
    return [float(age) for age in match.groups() if age] if match else []
