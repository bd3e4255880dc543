"""Demand, in real time: how long the call takes, and how good a beam each device gets."""

import time
from collections.abc import Iterator

import numpy as np

from irsd.cli.output.progress import with_progress
from irsd.wire.header import Json
from sim_hardware.bench import EmulatedBench
from sim_hardware.bench_config import BOARD

DEVICES, PASSES, READINGS = 3, 3, 384
TURN_S, LOOK_EVERY_S = 0.5, 0.02
CONFIG = (
    BOARD.replace("[cell]", '[cell]\naccess = "scheduled"')
    + "[[devices]]\n" * DEVICES
    + f'[sounding]\nmode = "power"\nreadings = {READINGS}\n'
)


def in_turn(count: int, seed: int) -> Iterator[Json]:
    for tracks in (False, True):
        draws = with_progress(range(count), "demand", count)
        turns = np.concatenate([_turns(1000 * seed + 900 + draw, tracks) for draw in draws])
        call_s, push_s, common_db, loss_db = turns.T
        yield {
            "track": tracks,
            "turns": len(turns),
            "call_s": float(np.median(call_s)),
            "over the push": float(np.median(call_s / push_s)),
            "common pattern (dB)": common_db.mean(),
            "in turn (dB)": loss_db.mean(),
            "worst (dB)": loss_db.max(),
        }


def _turns(seed: int, tracks: bool) -> list[tuple[float, float, float, float]]:
    with EmulatedBench(CONFIG + "track = true\n" * tracks, seed=seed) as bench:
        bench.client.sound(wait=True)
        best_dbm = bench.best_power_dbm()
        common_db, turns = best_dbm - bench.true_power_dbm(), []
        bench.client.resume()
        generator = np.random.default_rng(seed)
        for device in list(range(DEVICES)) * PASSES:
            began = time.monotonic()
            decision = bench.client.demand([{"id": f"ue{device + 1}", "task_bits": 1e6}])
            call_s, levels_dbm = time.monotonic() - began, []
            ends_at = began + TURN_S * generator.uniform(0.9, 1.1)  # out of step with the tracker
            while time.monotonic() < ends_at:
                levels_dbm.append(bench.true_power_dbm()[device])
                time.sleep(LOOK_EVERY_S)
            loss_db = best_dbm[device] - np.mean(levels_dbm)
            turns.append((call_s, decision["timing_s"]["push"], common_db[device], loss_db))
        return turns
