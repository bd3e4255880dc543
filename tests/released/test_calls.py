"""A program for each release, with only the calls, flags and inputs that its manual shows."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.rig import panel


@pytest.mark.parametrize(
    "script", sorted(Path(__file__).with_name("calls").glob("*.py")), ids=lambda path: path.stem
)
def test_a_program_for_a_release_still_runs(rig, script, tmp_path):
    bench = rig(panel() + '[solver]\nname = "bcd"\n')
    subprocess.run([sys.executable, script, bench.path], check=True, cwd=tmp_path)
