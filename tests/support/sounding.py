"""Rounds on any surface in a room, with no daemon."""

import numpy as np

from irsd import Cell, Codebook, Device, solve
from irsd.model.latency import received_dbm
from irsd.model.layout import Placement, positions_m
from irsd.sounding.plan import make_plan
from irsd.sounding.probing import Observation, drive
from irsd.sounding.rounds.round import Round
from sim_hardware.world import room
from sim_hardware.world.meter import probe_reading

PITCH = (0.013, 0.020)
BOARD = Placement(16, 16, PITCH)


class Clock:
    """The time of a radio that takes 10 ms for a reading."""

    def __init__(self):
        self._now_s, self._on, self._on_since_s = 0.0, None, 0.0

    def after(self, probe):
        """Return the time of a probe's reading, and for how long its pattern has been on."""
        self._now_s += 0.01
        if probe.states is not self._on:
            self._on, self._on_since_s = probe.states, self._now_s
        self._now_s += probe.pause_s
        return self._now_s, self._now_s - self._on_since_s


def loss_db(
    seed,
    mode="power",
    readings=64,
    panels=(BOARD,),
    bits=1,
    devices=1,
    dead=None,
    spoil=None,
    **furnishing,
):
    """Return the devices' mean loss against the pattern that perfect knowledge gives."""
    generator, codebook, dead = np.random.default_rng(seed), Codebook.uniform(bits), dead or {}
    routes = [room.standing(room.draw_device(generator)) for _ in range(devices)]
    channel = room.Room(positions_m(panels), routes, seed, room.Furnishing(**furnishing)).at(0)
    listed, cell = [Device()] * devices, Cell(noise_dbm=-110)

    def choose(fitted, _):
        return solve(fitted, listed, cell, codebook, fixed=dead, objective="power").states

    def combined(states):
        return channel.combined(codebook.reflection(states))

    clock = Clock()

    def measure(probe):
        values = probe_reading(mode, combined(probe.states), cell, 1, generator)
        if spoil is not None:
            values = spoil(values, generator, best_dbm)
        return None if values is None else Observation(values, listed, cell, *clock.after(probe))

    best_dbm = received_dbm(combined(choose(channel, None)), cell)
    plan = make_plan(mode, readings, panels, (1, 1), dead)
    outcome = drive(Round(plan, codebook, plan.resting, choose, seed, "power").run(), measure)
    return float(np.mean(best_dbm - received_dbm(combined(outcome.winner.states), cell)))


CASES = {
    "power": {},
    "coherent": {"mode": "coherent", "antennas": 2},
    "unsynchronized": {"mode": "unsynchronized", "antennas": 3},
    "coherent, wideband": {"mode": "coherent", "subcarriers": 8},
    "unsynchronized, wideband": {"mode": "unsynchronized", "subcarriers": 16, "antennas": 2},
    "guard subcarriers": {
        "mode": "unsynchronized",
        "subcarriers": 16,
        "spoil": lambda h, *_: h * (abs(np.arange(16) - 8) % 7 > 0)[:, None, None],
    },
    "2 bits": {"bits": 2},
    "4 bits": {"bits": 4},
    "no direct path": {"direct": 0},
    "strong direct path": {"direct": 8},
    "two panels": {"panels": (BOARD, BOARD), "readings": 96},
    "panels apart": {"panels": [Placement(16, 8, PITCH, (x, 0)) for x in (-0.113, 0.113)]},
    "two devices": {"devices": 2, "readings": 128},
    "dead elements": {"dead": dict.fromkeys(range(3, 256, 9), 1)},
    "one row": {"panels": [Placement(1, 48, PITCH)], "readings": 48},
    "lost readings": {"spoil": lambda dbm, draw, _: None if draw.random() < 0.1 else dbm},
    "drop-outs": {"spoil": lambda dbm, draw, _: dbm - 20 * (draw.random() < 0.05)},
    "spikes": {"spoil": lambda dbm, draw, _: dbm + 20 * (draw.random() < 0.03)},
    "overloads": {"spoil": lambda dbm, draw, _: np.where(draw.random() < 0.03, -10.0, dbm)},
    "wild, dense": {
        "mode": "coherent",
        "readings": 340,
        "spoil": lambda h, draw, _: h * draw.choice([1, 0.1, 300], p=[0.97, 0.02, 0.01]),
    },
    "saturation": {"spoil": lambda dbm, _, best: np.minimum(dbm, np.round(best) - 7)},
}
