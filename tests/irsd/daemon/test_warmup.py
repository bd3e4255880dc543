"""The compiler that works beside the daemon."""

import contextlib
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

from irsd.config.sections import SolverSection
from irsd.daemon.warmup import Warmup
from irsd.solvers import cache


def test_two_reloads_at_once_start_one_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    started, both, start = [], threading.Barrier(2), subprocess.Popen

    def start_slowly(*arguments, **options):
        """Leave the other reload time to get here too, if it can."""
        with contextlib.suppress(threading.BrokenBarrierError):
            both.wait(0.5)
        started.append(start(*arguments, **options))
        return started[-1]

    # Holding the cache's lock keeps a compiler waiting.
    with cache.building(cache.find_folder()), contextlib.closing(Warmup()) as warmup:
        monkeypatch.setattr(subprocess, "Popen", start_slowly)
        with ThreadPoolExecutor(2) as reloads:
            list(reloads.map(warmup.prepare, [SolverSection(name="fast")] * 2))
        for surplus in started[1:]:
            surplus.kill()
    assert len(started) == 1
