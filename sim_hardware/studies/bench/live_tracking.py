"""Tracking in real time: a real daemon, an emulated board, and a device in an emulated room."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from irsd.cli.output.progress import with_progress
from irsd.model.values import Floats, Ints
from irsd.wire.header import Json
from sim_hardware.studies.bench.columns import row_for_each_measure
from sim_hardware.studies.bench.tracking import WALK_S, time_until_back_s
from sim_hardware.walk import Scene

SAMPLE_EVERY_S = 0.007  # of the pattern that the board shows


class Trace(NamedTuple):
    """The loss against the best pattern, over the time since the watch began."""

    times_s: Floats
    losses_db: Floats

    def mean_loss_db(self) -> float:
        return float(self.losses_db.mean())

    def back_s(self) -> float:
        """Return how long the beam took to be back on the device."""
        return time_until_back_s(self.times_s, self.losses_db)


def in_real_time(count: int, seed: int) -> Iterator[Json]:
    """Yield a row for each thing that is measured, over `count` rooms."""
    draws = with_progress(range(count), "tracking live", count)
    yield from row_for_each_measure([_in_one_room(seed * 1000 + 500 + draw) for draw in draws])


def _in_one_room(seed: int) -> dict[str, float]:
    """The device stands still, is blocked for a second, jumps aside, and then walks."""
    found = {}
    with Scene(seed) as scene:
        scene.await_round()
        first_probe_at, _ = scene.surface.boards[0].history[1]
        found["a round of 64 (s)"] = time.monotonic() - first_probe_at
        found["still (dB)"] = watch(scene, 2.0).mean_loss_db()

        scene.blocked = True
        time.sleep(1.0)
        scene.blocked = False
        found["back after a blockage (s)"] = watch(scene, 2.0).back_s()

        scene.room.jump(0, scene.radio.now_s())
        found["back after a jump of 2 m (s)"] = watch(scene, 3.0).back_s()

        scene.room.roam(0, scene.radio.now_s(), 1.0, (seed,))
        found["at 1 m/s (dB)"] = watch(scene, WALK_S).mean_loss_db()
    return found


def watch(scene: Scene, seconds: float, resumes: bool = True) -> Trace:
    """Sample the board's pattern for so long, and return the losses.

    Those are worked out afterwards with the daemon on hold, so that the work does not slow it.
    """
    samples: list[tuple[float, Ints]] = []
    began = scene.radio.now_s()
    while (now := scene.radio.now_s()) < began + seconds:
        samples.append((now, scene.surface.states()))
        time.sleep(SAMPLE_EVERY_S)
    scene.client.hold()
    moments = [scene.moment(time_s, states) for time_s, states in samples]
    if resumes:
        scene.client.resume()
        time.sleep(0.3)
    return Trace(
        times_s=np.array([time_s - began for time_s, _ in samples]),
        losses_db=np.array([moment.best - moment.tracked for moment in moments]),
    )
