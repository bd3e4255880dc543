"""How kernels are compiled and cached, and the clock that they read."""

import contextlib
import ctypes
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from irsd.solvers import cache
from irsd.solvers.fast.pipeline import InnerCompiler
from irsd.throttle import heartbeat

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize. Infinity must still compare as itself.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Only the entry is called from Python, and each way in takes long to compile.
_INNER = {
    **_OPTIONS,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "pipeline_class": InnerCompiler,
}


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, and so need not count references."""
    return cast(F, numba.njit(**_INNER, _nrt=False)(function))


def allocating_kernel(function: F) -> F:
    return cast(F, numba.njit(**_INNER)(function))


def entry_kernel(function: F) -> F:
    """Compile, on first use and with no cache, a function that Python can call."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """For a function with one caller. Each level of calls optimizes all below it once more."""
    return cast(F, numba.njit(**_OPTIONS, inline="always")(function))


def compile_entry(function: F, signature: tuple[object, ...]) -> F:
    """Load a function from the cache, or compile it now."""
    folder, usual = cache.find_folder(), numba.config.CACHE_DIR
    cause, compiled = "no folder can be written to", None
    with contextlib.nullcontext() if folder and cache.is_whole(folder) else _progress():
        try:
            if folder is not None:
                with cache.building(folder):
                    numba.config.CACHE_DIR = str(folder / "code")
                    compiled = numba.njit(signature, cache=True, **_OPTIONS)(function)
                return cast(F, compiled)
        except OSError as error:
            cause = str(error)
        finally:
            numba.config.CACHE_DIR = usual
        log.warning("the solver cannot be cached (%s): set NUMBA_CACHE_DIR to a folder", cause)
        return cast(F, compiled or numba.njit(signature, **_OPTIONS)(function))


def _progress() -> contextlib.AbstractContextManager[None]:
    log.warning("compiling the fast solver for this machine, which happens once: under a minute")
    return heartbeat("compiling", log.warning)


def _clock(_: object) -> tuple[object, Callable[..., object]]:
    def generate(context: object, builder: Any, signature: object, arguments: object) -> object:
        # This symbol's timespec is two C longs, which are 32 bits on 32-bit ARM.
        word, status = ir.IntType(8 * ctypes.sizeof(ctypes.c_long)), ir.IntType(32)
        timespec = cgutils.alloca_once(builder, ir.LiteralStructType([word, word]))
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(status, [status, timespec.type]), "clock_gettime"
        )
        builder.call(function, [status(time.CLOCK_MONOTONIC), timespec])
        seconds, nanoseconds = (
            builder.sitofp(builder.extract_value(builder.load(timespec), field), ir.DoubleType())
            for field in (0, 1)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, ir.DoubleType()(1e-9)))

    return numba.float64(), generate


# Seconds on a monotonic clock. Python's own clock would need the interpreter's lock.
now: Callable[[], float] = intrinsic(_clock)
