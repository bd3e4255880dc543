"""The claim that irsd rests on, from end to end: steering the surface makes tasks finish sooner."""

import numpy as np

from irsd import Cell
from sim_hardware import EmulatedBench
from sim_hardware.studies.bench.offload.model import checksum, name_of
from sim_hardware.world.link import table_bps
from tests.support.machine import wait_until

# A narrow uplink, so that a task's time is spent on the air and not on a processor.
BANDWIDTH_HZ = 1e6
NOISE_DBM = -92
CONFIG = f"""
[cell]
carrier_hz = 5.5e9
access = "scheduled"
bandwidth_hz = {BANDWIDTH_HZ}
noise_dbm = {NOISE_DBM}

[[panels]]
driver = "open-source-ris"
port = "panel.tty"

[solver]
name = "greedy"

[edge]
function = "{name_of(checksum)}"
"""
ITEMS = [bytes([number]) * 5_000 for number in range(4)]
TASK_BITS = 8 * sum(map(len, ITEMS))
# A pattern under this all but cuts the link. To leave those out favours the random patterns.
LEAST_SNR_DB = -6


def random_patterns(bench, count):
    generator = np.random.default_rng(0)
    patterns = []
    while len(patterns) < count:
        states = generator.integers(0, 2, 256)
        if bench.power_dbm_under(states)[0] - NOISE_DBM > LEAST_SNR_DB:
            patterns.append(states)
    return patterns


def air_time_s(bench):
    """Return the least time in which the uplink carries a task, under the pattern that is on."""
    return TASK_BITS / table_bps(bench.true_power_dbm()[0] - NOISE_DBM, Cell(BANDWIDTH_HZ))


def run_task_s(offloader):
    """Run one task wholly on the server, and return its measured latency."""
    results = offloader.map(None, ITEMS, remote=name_of(checksum))
    assert results == list(map(checksum, ITEMS))
    return offloader.last["latency_s"]


def test_tasks_finish_sooner_under_the_steered_pattern_than_under_random_ones():
    """A busy machine only adds time, which must neither pass nor fail this test.

    So the random patterns count with their air time alone, and the steered task may be repeated.
    """
    with EmulatedBench(CONFIG) as bench:
        offloader = bench.offloader()
        air_times_s = []
        for states in random_patterns(bench, count=3):
            bench.client.set(states)
            air_times_s.append(air_time_s(bench))
            assert run_task_s(offloader) > air_times_s[-1]

        bench.client.resume()
        bench.client.sound(wait=True)
        wait_until(
            lambda: run_task_s(offloader) < np.mean(air_times_s) / 2 and offloader.last["steered"],
            "a steered task that takes half the time of those under random patterns",
        )
        assert air_time_s(bench) < min(air_times_s)
