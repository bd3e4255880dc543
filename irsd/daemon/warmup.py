"""Which solver can serve now. While `fast` compiles in another process, another stands in."""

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
from irsd.model.cell import Cell, with_papers_link
from irsd.solvers import cache
from irsd.solvers.solve import load_solver

log = logging.getLogger(__name__)

COMPILED, STAND_INS = "fast", ("bcd", "greedy")
# Niced, so that the loop keeps the processor.
_COMPILE = "import irsd.system; irsd.system.give_way(); import irsd.solvers.fast"


class Warmup:
    def __init__(self) -> None:
        self._is_ready = self._is_closed = False
        self._compiler: subprocess.Popen[str] | None = None
        self._cleanup = contextlib.ExitStack()
        self._starting = threading.Lock()  # each reload prepares on a thread of its own

    def serving(self, section: SolverSection, cell: Cell) -> str:
        if section.wanted != COMPILED or self._is_ready:
            return section.wanted
        suits_bcd = section.objective == "latency" and cell == with_papers_link(cell)
        return "bcd" if suits_bcd else "greedy"

    def prepare(self, section: SolverSection) -> None:
        """Return once that solver, or its stand-in, can serve."""
        if section.patterns is not None:
            return
        if section.name == COMPILED and not self._is_ready:
            folder = cache.find_folder()
            if folder is not None and cache.is_whole(folder):
                self._load()
            else:
                with self._starting:
                    if self._compiler is None:
                        self._compile(cached=folder is not None)
        for name in STAND_INS if section.name == COMPILED else [section.name]:
            load_solver(name)

    def close(self) -> None:
        self._is_closed = True
        if self._compiler is not None:
            self._compiler.terminate()
            self._compiler.wait()
        self._cleanup.close()

    def _load(self) -> None:
        load_solver(COMPILED)
        self._is_ready = True

    def _compile(self, cached: bool) -> None:
        if not cached:
            log.warning("the solver cannot be cached: set NUMBA_CACHE_DIR to a folder")
            folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="irsd-"))
            os.environ["NUMBA_CACHE_DIR"] = folder
        log.info("compiling %s in the background; another solver steers until then", COMPILED)
        self._compiler = compiler = subprocess.Popen(
            # -P: a lab's own modules in the working folder must not be taken for ours.
            [sys.executable, "-P", "-c", _COMPILE],
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        in_background(lambda: self._change_over(compiler))

    def _change_over(self, compiler: subprocess.Popen[str]) -> None:
        began, said = time.monotonic(), compiler.communicate()[1]
        if self._is_closed:
            return
        if -compiler.returncode in (signal.SIGINT, signal.SIGTERM):
            # Ctrl-C and systemd signal the whole group, so the compiler may end before we do.
            log.info("compiling %s was stopped. SIGHUP starts it again", COMPILED)
            self._compiler = None
            return
        try:
            if compiler.returncode:
                raise OSError(f"status {compiler.returncode}: {said.strip()[-300:]}")
            self._load()
            log.info("%s is ready after %.0f s, and takes over", COMPILED, time.monotonic() - began)
        except Exception as error:  # the stand-in goes on
            log.error("%s did not compile (%s). SIGHUP tries again", COMPILED, error)
            self._compiler = None
