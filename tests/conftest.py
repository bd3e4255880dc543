import tests.support.rounding  # noqa: F401

# isort: split
import contextlib

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from irsd.solvers.solve import load_solver
from sim_hardware.daemon_process import DaemonProcess
from tests.support import warm
from tests.support.rig import Rig

LONG = ("tests/portable", "tests/irsd/offload/test_on_the_bench", "tests/irsd/test_client")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure():
    load_solver("fast")  # compiled once, before the workers start
    threadpool_limits(1)
    DaemonProcess.spawn = staticmethod(warm.popen)


def pytest_collection_modifyitems(items):
    """Long tests that mostly wait go first, or one of them would end the run alone."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONG))


@pytest.fixture
def rig(tmp_path):
    """Starts emulated boards and a daemon process for a config, and stops them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *body, **options: stack.enter_context(Rig(tmp_path, *body, **options))
