"""`Client.demand` in real time: how long the call takes, and how good a beam each device gets.

Three devices have work in turn. The comparison is the one common pattern that serves all three.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from irsd.cli.output.progress import with_progress
from irsd.wire.header import Json
from sim_hardware.bench import EmulatedBench
from sim_hardware.bench_config import BOARD

DEVICES = 3
TURNS_EACH = 3  # that a device has in one room
READINGS = 384  # in the round that finds the devices
TURN_S = 0.5  # the mean length of a turn
SAMPLE_EVERY_S = 0.02  # of the true power, during a turn
CONFIG = (
    BOARD.replace("[cell]", '[cell]\naccess = "scheduled"')
    + "[[devices]]\n" * DEVICES
    + f'[sounding]\nmode = "power"\nreadings = {READINGS}\n'
)


class _Turn(NamedTuple):
    call_s: float
    push_s: float  # the part of the call that the serial line took
    common_loss_db: float  # of this device, under the pattern for all
    loss_db: float  # during its turn


def in_turn(count: int, seed: int) -> Iterator[Json]:
    """Yield a row without the tracker and one with it, each from `count` rooms."""
    for tracks in (False, True):
        turns = []
        for draw in with_progress(range(count), "demand", count):
            turns += _turns_in_a_room(1000 * seed + 900 + draw, tracks)
        call_s, push_s, common_loss_db, loss_db = np.transpose(turns)
        yield {
            "track": tracks,
            "turns": len(turns),
            "call_s": float(np.median(call_s)),
            "over the push": float(np.median(call_s / push_s)),
            "common pattern (dB)": common_loss_db.mean(),
            "in turn (dB)": loss_db.mean(),
            "worst (dB)": loss_db.max(),
        }


def _turns_in_a_room(seed: int, tracks: bool) -> list[_Turn]:
    config = CONFIG + "track = true\n" if tracks else CONFIG
    generator = np.random.default_rng(seed)
    turns = []
    with EmulatedBench(config, seed=seed) as bench:
        bench.client.sound(wait=True)
        best_dbm = bench.best_power_dbm()
        common_loss_db = best_dbm - bench.true_power_dbm()
        bench.client.resume()
        for device in list(range(DEVICES)) * TURNS_EACH:
            began = time.monotonic()
            decision = bench.client.demand([{"id": f"ue{device + 1}", "task_bits": 1e6}])
            call_s = time.monotonic() - began
            assert decision["type"] == "decision"
            ends_at = began + TURN_S * generator.uniform(0.9, 1.1)  # out of step with the tracker
            loss_db = best_dbm[device] - _mean_power_dbm(bench, device, ends_at)
            push_s = decision["timing_s"]["push"]
            turns.append(_Turn(call_s, push_s, common_loss_db[device], loss_db))
    return turns


def _mean_power_dbm(bench: EmulatedBench, device: int, until: float) -> float:
    levels_dbm = []
    while time.monotonic() < until:
        levels_dbm.append(bench.true_power_dbm()[device])
        time.sleep(SAMPLE_EVERY_S)
    return float(np.mean(levels_dbm))
