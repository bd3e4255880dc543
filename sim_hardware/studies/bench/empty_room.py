"""How often a round or the tracker finds a beam where the radio reads only its own noise."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from irsd.wire.header import Json
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.bench.stored import beams
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.benches import Bench
from sim_hardware.world.meter import Flaws

# Meters that average, so that their noise drifts as a real change of power would.
METERS = (
    Flaws(keeps=0.75),
    Flaws(noise_db=1, keeps=0.5, averages_noise=True, wander_db=0.5),
    Flaws(noise_db=2, keeps=0.85, averages_noise=True, late_readings=1),
    Flaws(keeps=0.6, averages_watts=True, step_db=0.01),
)
READINGS = 96  # in the round
SEARCH_S = 2.0  # that the tracker gets after it
BEAM_GRID = (16, 16)  # stored beams, down and across


class FalseBeam(NamedTuple):
    """Who claimed to have found a device."""

    by_round: bool
    by_tracker: bool


def false_beams(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield the false alarms in `count` rooms, with free patterns and with stored beams."""
    for patterns in ("free", "stored"):
        jobs = [((seed, 35, draw), patterns == "stored") for draw in range(count)]
        by_round, by_tracker = np.sum(pool.map(f"{patterns}, empty", finds_a_beam, jobs), axis=0)
        yield {
            "patterns": patterns,
            "empty rooms": count,
            "found by the round": int(by_round),
            "by the tracker": int(by_tracker),
        }


def finds_a_beam(seed: Sequence[int], is_stored: bool) -> FalseBeam:
    """Run a round in an empty room, and if it rightly fails, the tracker.

    The seed's last number picks the meter.
    """
    bench = Bench(METERS[seed[-1] % len(METERS)])
    stored = beams(BEAM_GRID) if is_stored else None
    stand = Stand(draw_room(seed).at, seed[-1], bench=bench, stored=stored, is_away=True)
    stand.sound(READINGS)
    if stand.failure is None:
        return FalseBeam(by_round=True, by_tracker=False)
    stand.run_tracker(SEARCH_S)
    return FalseBeam(by_round=False, by_tracker=bool(stand.reports))
