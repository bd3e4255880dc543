"""What tests need from outside the project, and how they wait and run programs."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from tests.support import warm

ROOT = Path(__file__).parents[2]
PATIENCE_S = 60


def lacks(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    return shutil.which(name) or lacks(name)


def outside_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data {name} is not beside this checkout")
    return path


def wait_until(condition, what="the condition", patience_s=PATIENCE_S):
    """It asks less and less often, since asking takes the processor from what it waits for."""
    deadline, pause_s = time.monotonic() + patience_s, 0.005
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause_s := min(1.3 * pause_s, 0.15))
    return result


def run(*command, status=0, **options):
    if warm.suits(command := list(map(str, command)), options):
        done = warm.run(command, **options)
    else:
        done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def irsd_cli(*arguments, **options):
    return run(sys.executable, "-m", "irsd", *arguments, **options)


def sim_cli(*arguments, **options):
    return run(sys.executable, "-m", "sim_hardware", *arguments, **options)


@contextlib.contextmanager
def background(*command, **options):
    """A process that ends with its `with` block."""
    command = list(map(str, command))
    is_warm = warm.suits(command, options)
    with (warm.Forked if is_warm else partial(subprocess.Popen, text=True))(
        command, **options
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
