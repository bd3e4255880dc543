"""How often a round or the tracker finds a beam where the radio reads only its own noise."""

from collections.abc import Iterator, Sequence

import numpy as np

from irsd.wire.header import Json
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.bench.stored import beams
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.benches import Bench
from sim_hardware.world.meter import Flaws

METERS = (
    Flaws(keeps=0.75),
    Flaws(noise_db=1, keeps=0.5, averages_noise=True, wander_db=0.5),
    Flaws(noise_db=2, keeps=0.85, averages_noise=True, late_readings=1),
    Flaws(keeps=0.6, averages_watts=True, step_db=0.01),
)
READINGS, SEARCH_S, BEAMS = 96, 2.0, (16, 16)


def false_beams(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    for patterns in ("free", "stored"):
        jobs = [((seed, 35, n), patterns == "stored") for n in range(count)]
        by_round, by_tracker = np.sum(pool.map(f"{patterns}, empty", finds_a_beam, jobs), axis=0)
        yield {
            "patterns": patterns,
            "empty rooms": count,
            "found by the round": int(by_round),
            "by the tracker": int(by_tracker),
        }


def finds_a_beam(seed: Sequence[int], is_stored: bool) -> tuple[bool, bool]:
    """Return whether a round does, and whether the tracker then does. The meters take turns."""
    bench, stored = Bench(METERS[seed[-1] % len(METERS)]), beams(BEAMS) if is_stored else None
    stand = Stand(draw_room(seed).at, seed[-1], bench=bench, stored=stored, is_away=True)
    stand.sound(READINGS)
    if stand.failure is None:
        return True, False
    stand.run_tracker(SEARCH_S)
    return False, bool(stand.reports)
