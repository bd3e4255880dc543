"""Rounds and tracking through the daemon, on powers that were measured with a real board.

The table has the power of each stored beam in each scene, such as a position of the receiver. The
emulated radio answers a probe with the table's entry for the beam that is on.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd import Client
from irsd.config import Config, load_config
from irsd.sounding.stored.likeness import likeness_of
from irsd.wire.header import Json
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import DaemonProcess, temporary_config
from sim_hardware.studies.bench.sounding_peers import COARSE_SHARES, coarse_then_fine
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.table import Table, TableRadio

CLEAR_DB = 8.0  # of the best beam over the median, for a scene to count
READINGS = (32, 64, 128)  # in a round
TRACKING_READINGS = 128  # in the round before a track
SCENE_TIMES_S = (0.5, 0.125)  # how long each scene lasts in a track
SAMPLE_EVERY_S = 0.005  # of the pattern, in a track


class _Case(NamedTuple):
    scene: int
    seed: int


class _Sample(NamedTuple):
    scene: int
    tracked_loss_db: float
    held_loss_db: float  # of the first round's beam


def _config_for(path: Path, readings: int, seed: int, track: bool = False) -> str:
    """Return a config for the table's beams: a board with even phases, square if it can be."""
    states = Table.of_file(path).stored.states
    elements = states.shape[1]
    side = math.isqrt(elements)
    rows = side if side**2 == elements else 1
    phases = max(int(states.max()) + 1, 2)
    bits = (phases - 1).bit_length()
    return f"""
[[panels]]
driver = "text"
port = "panel.tty"
rows = {rows}
cols = {elements // rows}
bits = {bits}
phases_deg = {[360 * state / phases for state in range(2**bits)]}
command = "BEAM {{index}}\\n"
ack = "OK"
[solver]
patterns = '''{path.resolve()}'''
seed = {seed}
[sounding]
mode = "power"
readings = {readings}
track = {str(track).lower()}
"""


@contextlib.contextmanager
def _replaying(
    table: Table, config: str, scene_at: Callable[[float], int]
) -> Iterator[tuple[Client, EmulatedSurface]]:
    """Run a daemon whose radio reads from the table. Yield once its first round has ended."""
    with (
        temporary_config(config) as path,
        EmulatedSurface(load_config(path)) as surface,
        DaemonProcess(path) as daemon,
        daemon.client() as client,
        daemon.answered_by(TableRadio(table, surface, scene_at).read),
    ):
        while not _has_ended_a_round(client):
            time.sleep(0.02)
        yield client, surface


def _has_ended_a_round(client: Client) -> bool:
    sounding = client.status()["sounding"]
    assert sounding is not None
    return sounding["last"] is not None


def clear_scenes(table: Table) -> list[int]:
    """Return the scenes in which one beam stands out, so that there is something to find."""
    heights_db = np.nanmax(table.power_dbm, axis=0) - np.nanmedian(table.power_dbm, axis=0)
    return [int(scene) for scene in np.flatnonzero(heights_db >= CLEAR_DB)]


def rounds(path: Path, repeats: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield the loss in dB after a round in each clear scene, for each number of readings.

    Each round has a new daemon, which knows neither the meter nor a pattern.
    """
    table = Table.of_file(path)
    cases = [
        _Case(scene, 1000 * (seed + repeat) + scene)
        for scene in clear_scenes(table)
        for repeat in range(repeats)
    ]
    with temporary_config(_config_for(path, READINGS[0], seed)) as config_path:
        config = load_config(config_path)
    if not cases:
        return
    for readings in READINGS:
        # Only the shortest rounds are repeated.
        chosen = cases if readings == READINGS[0] else cases[::repeats]
        jobs = [(path, readings, case) for case in chosen]
        losses_db = np.array(pool.map(f"{readings} readings", _round_loss_db, jobs))
        yield {
            "readings": readings,
            "rounds": len(jobs),
            "irsd": losses_db.mean(),
            "within 1 dB": f"{np.mean(losses_db < 1):.0%}",
            "worst": losses_db.max(),
            "coarse then fine": _peer_loss_db(table, config, readings, cases),
        }


def _round_loss_db(path: Path, readings: int, case: _Case) -> float:
    table = Table.of_file(path)
    config = _config_for(path, readings, case.seed)
    with _replaying(table, config, lambda _: case.scene) as (_, surface):
        return table.loss_db(surface.states(), case.scene)


def _peer_loss_db(table: Table, config: Config, readings: int, cases: list[_Case]) -> float:
    """Return the peer's mean loss, with the share of coarse readings that suits this table best."""
    likeness = likeness_of(table.stored, config.codebook, tuple(config.placements))
    means_db = []
    for share in COARSE_SHARES:
        losses_db = []
        for case in cases:
            powers_dbm = np.nan_to_num(table.power_dbm[:, case.scene], nan=-np.inf)
            beam = coarse_then_fine(powers_dbm.item, likeness, readings, share, case.seed)
            losses_db.append(powers_dbm.max() - powers_dbm[beam])
        means_db.append(np.mean(losses_db))
    return float(min(means_db))


def tracks(path: Path, repeats: int, seed: int) -> Iterator[Json]:
    """Yield the tracker's mean loss while the scenes pass by, for each pace.

    Runs go from the first clear scene to the last, and back in turn. Only clear scenes count, and
    the tracker's probes count too.
    """
    table = Table.of_file(path)
    clear = clear_scenes(table)
    if not clear:
        return
    forward = list(range(clear[0], clear[-1] + 1))
    for scene_s in SCENE_TIMES_S:
        samples = []
        for repeat in range(repeats):
            config = _config_for(path, TRACKING_READINGS, seed + repeat, track=True)
            scenes = forward[::-1] if repeat % 2 else forward
            samples += _track(table, config, scenes, scene_s)
        counted = [sample for sample in samples if sample.scene in clear]
        _, tracked_db, held_db = np.nanmean(counted, axis=0)
        yield {"scenes a second": 1 / scene_s, "runs": repeats, "irsd": tracked_db, "held": held_db}


def _track(table: Table, config: str, scenes: list[int], scene_s: float) -> list[_Sample]:
    began = math.inf  # the first scene lasts until the first round has ended

    def scene_now(_: float = 0.0) -> int:
        elapsed_s = max(time.monotonic() - began, 0)
        return scenes[min(int(elapsed_s / scene_s), len(scenes) - 1)]

    samples = []
    with _replaying(table, config, scene_now) as (client, surface):
        held = np.array(next(client.decisions())["states"])
        began = time.monotonic()
        while time.monotonic() < began + scene_s * len(scenes):
            scene = scene_now()
            tracked_db = table.loss_db(surface.states(), scene)
            samples.append(_Sample(scene, tracked_db, table.loss_db(held, scene)))
            time.sleep(SAMPLE_EVERY_S)
    return samples
