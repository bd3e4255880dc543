"""How kernels are compiled and cached, and the clock that they read."""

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


def _if_known(**options: bool) -> dict[str, bool]:
    """Numba does not document these, and they only save time."""
    known = getattr(numba.core.cpu, "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Sums may be reordered, so that they vectorize. Infinity must still compare as itself.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Only the entry is called from Python, and each way in takes long to compile.
_INNER = _OPTIONS | _if_known(no_cfunc_wrapper=True, no_cpython_wrapper=True)


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, and so need not count references."""
    return cast(F, numba.njit(**_INNER, **_if_known(_nrt=False))(function))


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


# The interpreter's own clock, in nanoseconds. It needs no lock, and is on every system.
_FILLS_IN = sys.version_info >= (3, 13)
_CLOCK = getattr(
    ctypes.pythonapi, "PyTime_PerfCounterRaw" if _FILLS_IN else "_PyTime_GetPerfCounter", None
)
if _CLOCK is None:  # the second name is private. A call into Python is only slower
    _FILLS_IN, _CLOCK = False, ctypes.CFUNCTYPE(ctypes.c_int64)(time.perf_counter_ns)
binding.add_symbol("irsd_clock", ctypes.cast(_CLOCK, ctypes.c_void_p).value)


def _clock(_: object) -> tuple[object, Callable[..., object]]:
    def generate(context: object, builder: Any, signature: object, arguments: object) -> object:
        whole = ir.IntType(64)
        places = [cgutils.alloca_once(builder, whole)] if _FILLS_IN else []
        kind = ir.FunctionType(ir.IntType(32) if _FILLS_IN else whole, [p.type for p in places])
        result = builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "irsd_clock"), places
        )
        nanoseconds = builder.load(places[0]) if _FILLS_IN else result
        return builder.fmul(builder.sitofp(nanoseconds, ir.DoubleType()), ir.DoubleType()(1e-9))

    return numba.float64(), generate


# Seconds on a monotonic clock.
now: Callable[[], float] = intrinsic(_clock)
