"""Errors that every fitted object can raise."""

from collections.abc import Mapping
from typing import Any


class NotFittedError(ValueError, AttributeError):
    """A result was asked for before there was one. ``hasattr`` takes it for a no."""


class TooManyParametersError(ValueError):
    """The data are too few for the model."""


def check_format(owner: object, state: Mapping[str, Any], known: int) -> None:
    """Refuse a saved state from a later release."""
    if state["format_version"] > known:
        raise ValueError(
            f"This {type(owner).__name__} was saved in format version {state['format_version']}, "
            f"by a newer lifelines-iph. This one reads up to format {known}: upgrade it."
        )
