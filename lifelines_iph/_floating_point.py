"""Silence NumPy's floating-point warnings where infinities are expected."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def ignore_fp_errors(function: Function) -> Function:
    """Decorate a function in which overflow and the log of 0 are ordinary results."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return cast(Function, wraps(function)(wrapper))
