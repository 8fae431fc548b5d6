"""How kernels are compiled and cached."""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": a log probability may be -inf, and a wild trial point must come back NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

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


def _compiler(**options: Any) -> Callable[[Function], Function]:
    options |= _OPTIONS | {"pipeline_class": _Announced}

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{_CHECKSUM:08x}"
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # numba found no folder that it may write to
            compiled = numba.njit(**options)(function)
        return cast(Function, compiled)

    return decorate


#: Compiles on first use, without the GIL, and caches the result where that is possible.
kernel = _compiler(_nrt=True)

#: The same for a function that allocates nothing. It skips the counting of references to arrays,
#: which costs more than the arithmetic when a chain has few phases.
inner_loop = _compiler(_nrt=False, forceinline=True)
