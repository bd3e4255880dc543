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
