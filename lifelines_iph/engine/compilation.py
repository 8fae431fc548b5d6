"""How kernels are compiled and cached."""

import gc
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": a log probability may be -inf, and a wild trial point must come back NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# Kernels allocate nothing. Counting references to arrays would cost more than the arithmetic of a
# few phases, and each kind of allocation is one more function to compile.
_OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}

# numba renews a cached kernel when its own file changes, but not when one that it calls does. So
# the cache's file names carry a checksum of the whole engine.
_CHECKSUM = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


class _Announced(Compiler):
    """numba's own compiler. It tells the user, once in a process, why a call is taking seconds."""

    given = False

    def define_pipelines(self) -> Any:
        if not _Announced.given:
            _Announced.given = True
            print(
                "lifelines_iph is compiling its numerical kernels. This takes some seconds, "
                "and the result is cached for later runs.",
                file=sys.stderr,
            )
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        # Compiling makes millions of objects, and the collector would spend a sixth of the time
        # on finding that they are all still in use.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def kernel(function: Function) -> Function:
    """Compile on first use, and cache the result where that is possible."""
    function.__qualname__ += f"_{_CHECKSUM:08x}"
    try:
        compiled = numba.njit(cache=True, pipeline_class=_Announced, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        compiled = numba.njit(pipeline_class=_Announced, **_OPTIONS)(function)
    return cast(Function, compiled)


def inner_loop(function: Function) -> Function:
    """A part of kernels, which Python cannot call. It is cached inside them."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )
