"""Says which solver can serve now. While `fast` compiles in another process, another stands in."""

import contextlib
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

from irsd.background import in_background
from irsd.config.sections import SolverSection
from irsd.model.cell import Cell
from irsd.solvers import cache
from irsd.solvers.solve import HAS_NUMBA, load_solver, stand_in

log = logging.getLogger(__name__)

COMPILED = "fast"
STAND_INS = ("bcd", "greedy")
# The compiler's program. It gives way, so that the loop keeps the processor.
_COMPILE = "import irsd.system; irsd.system.lower_priority(); import irsd.solvers.fast"


class Warmup:
    """Loads solvers, and runs at most one compiler beside the daemon."""

    def __init__(self) -> None:
        self._is_compiled_loaded = False
        self._is_closed = False
        self._compiler: subprocess.Popen[str] | None = None
        self._starting = threading.Lock()  # each reload prepares on a thread of its own
        self._cleanup = contextlib.ExitStack()

    def serving(self, section: SolverSection, cell: Cell) -> str:
        """Return the name of the solver to use now."""
        if section.wanted != COMPILED or self._is_compiled_loaded:
            return section.wanted
        return stand_in(section.objective, cell)

    def prepare(self, section: SolverSection) -> None:
        """Return once that solver, or its stand-in, can serve."""
        if section.patterns is not None:
            return  # a choice among stored patterns needs no solver
        if section.name != COMPILED:
            load_solver(section.name)
            return
        if not HAS_NUMBA:
            log.info("%s needs Numba, of the extra irsd[fast], so another solver steers", COMPILED)
        elif not self._is_compiled_loaded:
            self._load_or_compile()
        for name in STAND_INS:
            load_solver(name)

    def close(self) -> None:
        self._is_closed = True
        if self._compiler is not None:
            self._compiler.terminate()
            self._compiler.wait()
        self._cleanup.close()

    def _load_or_compile(self) -> None:
        folder = cache.find_folder()
        if folder is not None and cache.is_whole(folder):
            self._load_compiled()
            return
        with self._starting:
            if self._compiler is None:
                self._start_compiler(has_cache=folder is not None)

    def _load_compiled(self) -> None:
        load_solver(COMPILED)
        self._is_compiled_loaded = True

    def _start_compiler(self, has_cache: bool) -> None:
        if not has_cache:
            log.warning("the solver cannot be cached: set NUMBA_CACHE_DIR to a folder")
            folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="irsd-"))
            os.environ["NUMBA_CACHE_DIR"] = folder
        log.info("compiling %s in the background; another solver steers until then", COMPILED)
        compiler = subprocess.Popen(
            # -P: a lab's own modules in the working folder must not be taken for ours.
            [sys.executable, "-P", "-c", _COMPILE],
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        self._compiler = compiler
        in_background(lambda: self._change_over(compiler))

    def _change_over(self, compiler: subprocess.Popen[str]) -> None:
        """Wait for the compiler, and then load what it has made."""
        began = time.monotonic()
        _, errors = compiler.communicate()
        if self._is_closed:
            return
        if -compiler.returncode in (signal.SIGINT, signal.SIGTERM):
            # Ctrl-C and systemd signal the whole group, so the compiler may end before we do.
            log.info("compiling %s was stopped. SIGHUP starts it again", COMPILED)
            self._compiler = None
            return
        try:
            if compiler.returncode:
                raise OSError(f"status {compiler.returncode}: {errors.strip()[-300:]}")
            self._load_compiled()
            log.info("%s is ready after %.0f s, and takes over", COMPILED, time.monotonic() - began)
        except Exception as error:  # the stand-in goes on
            log.error("%s did not compile (%s). SIGHUP tries again", COMPILED, error)
            self._compiler = None
