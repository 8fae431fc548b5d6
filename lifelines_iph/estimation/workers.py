"""Running work in parallel, with results that do not depend on how it is shared out."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _libraries() -> Any:
    # Importing it sets an environment variable, which merely importing this package must not do.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings from trial points.

    Threaded sums round differently, and on matrices this small they only compete with the
    workers. The limit holds for the whole process, so the last thread out restores it.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    except SystemError as error:  # which is what numba makes of a Ctrl-C as a kernel returns
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def in_parallel(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, batch: int = 1
) -> Iterator[Result]:
    """``function`` of each item, in order, on the active joblib backend."""
    if len(items) < 2 or joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(function, items)
        return
    batches = [items[first : first + batch] for first in range(0, len(items), batch)]
    # Not every backend can stream its results, so progress is reported a wave at a time.
    wave = 8 * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs, max_nbytes=None) as parallel:
        for first in range(0, len(batches), wave):
            tasks = (joblib.delayed(_each)(function, own) for own in batches[first : first + wave])
            for results in parallel(tasks):
                yield from results


def _each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with numerics():
        return [function(item) for item in items]
