"""The cache's machinery, on a function that compiles in a moment."""

import os
import sys

import pytest

from tests.support.machine import run

SCRIPT = """
import sys, types, numba
from irsd.solvers import cache
if "nowhere" in sys.argv:
    cache.find_folder = lambda: None
# The package itself would compile the whole solver.
package = sys.modules["irsd.solvers.fast"] = types.ModuleType("irsd.solvers.fast")
package.__path__ = [str(cache.SOURCES)]
from irsd.solvers.fast import jit
def add_one(x):
    return x + 1
print(jit.compile_entry(add_one, (numba.int64,))(1))
"""


@pytest.fixture
def compile_and_run(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def once(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = run(sys.executable, tmp_path / "script.py", *arguments, env=environment)
        assert done.stdout == "2\n"
        return done.stderr

    return once


def test_a_damaged_cache_is_rebuilt(compile_and_run, tmp_path):
    assert "compiling" in compile_and_run()
    [code] = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:500] + bytes(500) + code.read_bytes()[1000:])
    assert "compiling" in compile_and_run()
    assert compile_and_run() == ""


def test_it_compiles_where_no_cache_can_be_written_and_says_so(compile_and_run):
    said = compile_and_run("nowhere")
    assert "cannot be cached" in said
    assert said.count("compiling the") == 1


WITH_NO_PRIVATE_NAMES = """
import ctypes, importlib.util, sys, time, types
import numba.core.cpu
from irsd.solvers import cache

options, numba.core.cpu.CPUTargetOptions = numba.core.cpu.CPUTargetOptions, object
api, ctypes.pythonapi = ctypes.pythonapi, types.SimpleNamespace()
spec = importlib.util.spec_from_file_location("jit", cache.SOURCES / "jit.py")
spec.loader.exec_module(jit := importlib.util.module_from_spec(spec))
now = jit.now
inner = jit.kernel(lambda: now())
numba.core.cpu.CPUTargetOptions, ctypes.pythonapi = options, api
outer = jit.entry_kernel(lambda: inner())
outer()
assert time.perf_counter() - 1e-6 <= outer() <= time.perf_counter() + 1e-6
"""


def test_kernels_compile_and_tell_the_time_with_no_private_names():
    run(sys.executable, "-c", WITH_NO_PRIVATE_NAMES)
