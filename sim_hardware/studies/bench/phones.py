"""Phones on a link like srsRAN 4G's: rounds in which they drop, and turns in which they wait.

Both run on the stand's simulated clock, and are judged by the emulator's truth.
"""

from collections.abc import Iterator

import numpy as np

from irsd import Cell, Device
from irsd.model.keeping import USUAL_KEEP_SNR_DB
from irsd.model.values import Floats, Ints
from irsd.wire.header import Json
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.benches import Bench
from sim_hardware.world.meter import Flaws
from sim_hardware.world.phone import Phone

# An own beam gives about 18 dB, and a random pattern -2 dB.
CELL = Cell(
    bandwidth_hz=2.8e6,
    noise_dbm=-85,
    access="scheduled",
    efficiency=0.55,
    max_bits_per_hz=3.33,
    round_trip_s=0.028,
)
READINGS_A_PHONE = 128
# The eNB's SNR is not rounded, has the noise in it, and takes this long to show a pattern.
ENB = Bench(Flaws(step_db=0.01, hears_noise=True))
ENB_READING_S = 0.2
GOOD_DB = 1.0
TURN_S = 2.0
WALK_M_PER_S = 1.0


def _turn_of(served: int, count: int) -> list[Device]:
    return [Device() if number == served else Device(task_bits=0) for number in range(count)]


def round_with_drops(phones: int, seed: tuple[int, int]) -> tuple[float, int, float]:
    """Return a round's loss for its worst phone, how often phones came back, and its seconds.

    Each phone's loss is that of the beam which a demand then gives it.
    """
    room = draw_room(seed, devices=phones)
    number = 1000 * seed[0] + seed[1]
    stand = Stand(
        room.at,
        number,
        cell=CELL,
        devices=[Device()] * phones,
        reading_s=ENB_READING_S,
        bench=ENB,
        phones=[Phone(10 * number + phone) for phone in range(phones)],
    )
    stand.sound(READINGS_A_PHONE * phones)
    losses_db = []
    for phone in range(phones):
        if stand.outcome is not None and phones > 1:
            stand.demand(_turn_of(phone, phones))
        losses_db.append(stand.loss_db(stand.served, device=phone))
    return max(losses_db), sum(phone.attempts for phone in stand.phones), stand.now_s


def rounds(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    for phones in (1, 2):
        jobs = [(phones, (seed, draw)) for draw in range(count)]
        losses_db, attempts, seconds = np.transpose(pool.map("phones", round_with_drops, jobs))
        yield {
            "phones": phones,
            "rounds": count,
            "with a drop": int((attempts > 0).sum()),
            "within 1 dB": int((losses_db <= GOOD_DB).sum()),
            "mean (dB)": losses_db.mean(),
            "worst (dB)": losses_db.max(),
            "mean_s": seconds.mean(),
        }


def turns_in_a_room(seed: tuple[int, int], devices: int = 3) -> dict[tuple[str, bool], Floats]:
    """Return rows of the served device's loss, and the weakest waiting one's SNR.

    There is a row for each device's turn, and then for each pattern that is on while the tracker
    follows the last of them as it walks. The key also says whether waiting devices were kept.
    """
    room = draw_room(seed, devices=devices)
    standing = list(room.routes)
    stand = Stand(room.at, 1000 * seed[0] + seed[1], cell=CELL, devices=[Device()] * devices)
    stand.sound(READINGS_A_PHONE * devices)
    assert stand.outcome is not None
    began_s = stand.now_s

    def row(states: Ints, served: int, time_s: float) -> tuple[float, float]:
        snr_db = stand.gains_db(states, time_s) - CELL.noise_dbm
        return stand.loss_db(states, time_s, served), np.delete(snr_db, served).min()

    found = {}
    for keeps in (False, True):
        stand.keep_snr_db = USUAL_KEEP_SNR_DB if keeps else None
        stand.rewind(began_s)
        stand.reports.clear()
        stand.tracker.adopt(stand.outcome)
        room.routes[:] = standing
        rows = []
        for served in range(devices):
            stand.demand(_turn_of(served, devices))
            rows.append(row(stand.served, served, began_s))
        found["demands", keeps] = np.array(rows)

        room.roam(devices - 1, began_s, WALK_M_PER_S, seed)
        stand.run_tracker(TURN_S)
        found["a walker's turn", keeps] = np.array(
            [row(shown.states, devices - 1, shown.time_s) for shown in stand.shown[::3]]
        )
    return found


def turns(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    rooms = pool.map("turns", turns_in_a_room, [((seed, draw),) for draw in range(count)])
    for case, keeps in sorted(rooms[0], key=lambda key: (key[0] != "demands", key[1])):
        losses_db, weakest_db = np.concatenate([room[case, keeps] for room in rooms]).T
        yield {
            "case": case,
            "keep_snr_db": f"{USUAL_KEEP_SNR_DB:g}" if keeps else "false",
            "patterns": len(losses_db),
            "served loses (dB)": losses_db.mean(),
            "a waiting one under 0 dB": f"{(weakest_db < 0).mean():.1%}",
            "under -2 dB": f"{(weakest_db < -2).mean():.1%}",
            "weakest (dB)": weakest_db.min(),
        }
