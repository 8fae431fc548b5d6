"""Whether two sets of lifetimes or of cells are the same data."""

from typing import Any

import numpy as np

from lifelines_iph.estimation.observations import Cells, Lifetimes


def difference(one: Lifetimes | Cells, other: Lifetimes | Cells) -> str | None:
    """The first respect in which two data sets differ, whatever the order of their rows."""
    if one.weights.size != other.weights.size:
        return f"number of rows ({one.weights.size:,} and {other.weights.size:,})"
    left, right = _sorted(one), _sorted(other)
    for aspect in (own for own in left if own in right):
        if not np.allclose(left[aspect], right[aspect], rtol=1e-9, atol=0):
            return aspect
    return None


def _sorted(data: Lifetimes | Cells) -> dict[str, Any]:
    if isinstance(data, Cells):
        aspects = {"ages": data.age, "band widths": data.width, "rates": data.rate}
    else:
        end = np.where(data.has_event, data.upper, data.lower)
        aspects = {
            "times": end,
            "events": data.has_event,
            "entries": data.entry,
            "windows": data.lower,
        }
        if data.background is not None:
            aspects["background"] = data.background
    aspects["weights"] = data.weights
    order = np.lexsort(list(aspects.values())[::-1])
    return {aspect: values[order] for aspect, values in aspects.items()}
