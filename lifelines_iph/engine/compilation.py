"""Decorators that compile the engine's functions with numba, and cache the result.

The only fast-math option is "contract", which allows fused multiply-adds. "nnan" and "ninf" are
left off, since a log probability may be -inf and an extreme trial point must return NaN.

numba's runtime (``_nrt``) is off, so a kernel cannot allocate and its caller supplies every array.
Counting references to arrays would cost more than the arithmetic for a few phases, and each kind of
allocation would be one more function to compile.
"""

import gc
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler, CompileResult

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, object] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}

_CHECKSUM = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
#: What a full disk, another user's file or a damaged file can raise.
_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)


class _AnnouncingCompiler(Compiler):
    """numba's compiler, which also tells the user, once per process, why a call is slow."""

    announced = False

    def define_pipelines(self) -> list[object]:
        if not _AnnouncingCompiler.announced:
            _AnnouncingCompiler.announced = True
            with suppress(OSError):  # stderr may be a file on a full disk
                print(
                    "lifelines_iph is compiling its numerical kernels. This takes some seconds, "
                    "and the result is cached for later runs.",
                    file=sys.stderr,
                )
        return super().define_pipelines()

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        """Compile with the garbage collector paused.

        Compiling creates millions of objects, and the collector would spend a sixth of the time
        finding that they are all still in use.
        """
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


class _OptionalCache(FunctionCache):
    """numba's cache on disk, whose failure costs only the time to compile again."""

    def load_overload(self, *arguments: object) -> CompileResult | None:
        with suppress(*_CACHE_ERRORS):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: object) -> None:
        try:
            super().save_overload(*arguments)
        except _CACHE_ERRORS:
            with suppress(OSError):
                self.flush()  # the index may be damaged, or name a file that was not written


def _refuse_without_jit(*_arguments: object) -> NoReturn:
    raise RuntimeError(
        "lifelines_iph cannot run with NUMBA_DISABLE_JIT set, because its kernels use vector "
        "instructions that exist only when compiled. Unset it, and start Python again."
    )


def kernel(function: Function) -> Function:
    """Compile a function on its first call, and cache it on disk where that is possible.

    numba renews a cached function when its own file changes, but not when a function that it calls
    does. The names of the cache's files therefore include a checksum of the whole engine.
    """
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_without_jit)
    function.__qualname__ += f"_{_CHECKSUM:08x}"
    compiled = numba.njit(pipeline_class=_AnnouncingCompiler, **_OPTIONS)(function)
    with suppress(RuntimeError):  # numba found no folder that it may write to
        compiled._cache = _OptionalCache(function)
    return cast(Function, compiled)


def inner_loop(function: Function) -> Function:
    """Compile a function that only kernels can call. It is inlined and cached inside them."""
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    return cast(Function, compiled)
