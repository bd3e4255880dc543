"""How kernels are compiled and cached, and the clock that they read."""

import hashlib
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize. Infinity must still compare as itself.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, and so need not count references."""
    return cast(F, numba.njit(**_OPTIONS, _nrt=False, no_cfunc_wrapper=True)(function))


def allocating_kernel(function: F) -> F:
    return cast(F, numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(function))


def inlined(function: F) -> F:
    """For a function with one caller. Each level of calls optimizes all below it once more."""
    return cast(F, numba.njit(**_OPTIONS, inline="always")(function))


def source_digest() -> str:
    """Numba watches only an entry's own file. As a closure's variable, this joins its key."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def compile_entry(function: F, signature: tuple[object, ...]) -> F:
    """Load a function from the cache, or compile it now."""
    with event.install_listener("numba:compile", _Announcer()):
        try:
            return cast(F, numba.njit(signature, cache=True, **_OPTIONS)(function))
        except Exception as error:  # no folder to write to, a full disk, or a damaged cache
            log.warning("the solver cannot be cached (%s): set NUMBA_CACHE_DIR to a folder", error)
            return cast(F, numba.njit(signature, **_OPTIONS)(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    announced = False

    def on_start(self, _: object) -> None:
        if not self.announced:
            self.announced = True
            log.warning("compiling the fast solver for this machine, which happens once")

    def on_end(self, _: object) -> None:
        pass


def _clock(_: object) -> tuple[object, Callable[..., object]]:
    def generate(context: object, builder: Any, signature: object, arguments: object) -> object:
        word, status = ir.IntType(64), ir.IntType(32)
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
