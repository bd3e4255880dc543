"""The fixture `irsd_bench`. Every run of pytest loads this, so it imports nothing of ours yet."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from sim_hardware.bench import EmulatedBench


def pytest_configure(config: pytest.Config) -> None:
    """Register the mark that gives the fixture its arguments."""
    config.addinivalue_line("markers", "irsd_bench(config, bench, seed): the bench's arguments")


@pytest.fixture
def irsd_bench(request: pytest.FixtureRequest) -> "Iterator[EmulatedBench]":
    """A running EmulatedBench. Its arguments come from a mark, or a dict as indirect parameter."""
    from sim_hardware.bench import EmulatedBench

    mark = request.node.get_closest_marker("irsd_bench") or pytest.mark.irsd_bench.mark
    keywords = {**mark.kwargs, **getattr(request, "param", {})}
    with EmulatedBench(*mark.args, **keywords) as bench:
        yield bench
