"""The decorators that compile the solver's functions, and a clock that compiled code can read."""

import contextlib
import ctypes
import logging
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from irsd.solvers import cache
from irsd.throttle import heartbeat

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])


def _if_supported(**options: bool) -> dict[str, bool]:
    """Return the options that this Numba has. They are undocumented, and only save time."""
    supported = getattr(numba.core.cpu, "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(supported, name)}


# Sums may be reordered, so that they vectorize. Infinity must still compare as itself.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Only the entry is called from Python, and each wrapper for that takes long to compile.
_INNER_OPTIONS = _OPTIONS | _if_supported(no_cfunc_wrapper=True, no_cpython_wrapper=True)


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates nothing.

    Such a function need not count references.
    """
    return cast(F, numba.njit(**_INNER_OPTIONS, **_if_supported(_nrt=False))(function))


def allocating_kernel(function: F) -> F:
    """Compile a function that only compiled code calls, and that may allocate arrays."""
    return cast(F, numba.njit(**_INNER_OPTIONS)(function))


def entry_kernel(function: F) -> F:
    """Compile, on first use and with no cache, a function that Python can call."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """Compile a function as part of its one caller.

    That saves compile time: each level of true calls optimizes all below it once more.
    """
    return cast(F, numba.njit(**_OPTIONS, inline="always")(function))


def compile_entry(function: F, signature: tuple[object, ...]) -> F:
    """Load a function that Python can call from the cache, or else compile it now."""
    folder = cache.find_folder()
    if folder is not None and cache.is_whole(folder):
        progress: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    else:
        progress = _report_compiling()

    usual_cache_dir = numba.config.CACHE_DIR
    why_uncached = "no folder can be written to"
    compiled = None
    with progress:
        try:
            if folder is not None:
                with cache.building(folder):
                    numba.config.CACHE_DIR = str(folder / "code")
                    compiled = numba.njit(signature, cache=True, **_OPTIONS)(function)
                return cast(F, compiled)
        except OSError as error:
            why_uncached = str(error)
        finally:
            numba.config.CACHE_DIR = usual_cache_dir
        log.warning(
            "the solver cannot be cached (%s): set NUMBA_CACHE_DIR to a folder", why_uncached
        )
        if compiled is None:
            compiled = numba.njit(signature, **_OPTIONS)(function)
        return cast(F, compiled)


def _report_compiling() -> contextlib.AbstractContextManager[None]:
    log.warning("compiling the fast solver for this machine, which happens once: under a minute")
    return heartbeat("compiling", log.warning)


# The C function behind `time.perf_counter`, in nanoseconds. It needs no lock, and is on every
# system. From Python 3.13 it writes the time through a pointer; before that it returns it.
_CLOCK_TAKES_POINTER = sys.version_info >= (3, 13)
_CLOCK_NAME = "PyTime_PerfCounterRaw" if _CLOCK_TAKES_POINTER else "_PyTime_GetPerfCounter"
_CLOCK = getattr(ctypes.pythonapi, _CLOCK_NAME, None)
if _CLOCK is None:
    # The older name is private, and may be missing. A call into Python is only slower.
    _CLOCK_TAKES_POINTER = False
    _CLOCK = ctypes.CFUNCTYPE(ctypes.c_int64)(time.perf_counter_ns)
binding.add_symbol("irsd_clock", ctypes.cast(_CLOCK, ctypes.c_void_p).value)


def _emit_clock_call(context: object, builder: Any, signature: object, arguments: object) -> object:
    """Emit the LLVM instructions that read the clock, in seconds."""
    int64 = ir.IntType(64)
    if _CLOCK_TAKES_POINTER:
        pointer = cgutils.alloca_once(builder, int64)
        prototype = ir.FunctionType(ir.IntType(32), [pointer.type])
        clock = cgutils.get_or_insert_function(builder.module, prototype, "irsd_clock")
        builder.call(clock, [pointer])
        nanoseconds = builder.load(pointer)
    else:
        prototype = ir.FunctionType(int64, [])
        clock = cgutils.get_or_insert_function(builder.module, prototype, "irsd_clock")
        nanoseconds = builder.call(clock, [])
    return builder.fmul(builder.sitofp(nanoseconds, ir.DoubleType()), ir.DoubleType()(1e-9))


def _clock(typing_context: object) -> tuple[object, Callable[..., object]]:
    """Return what Numba asks of an intrinsic: its signature, and what emits its code."""
    return numba.float64(), _emit_clock_call


# Seconds on a monotonic clock. Only compiled code can call it.
now: Callable[[], float] = intrinsic(_clock)
