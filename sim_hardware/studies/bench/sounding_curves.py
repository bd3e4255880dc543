"""Gain against the number of power readings: our fit, beside what labs do today."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from irsd import Channel
from irsd.model.layout import Placement
from irsd.model.values import Ints
from sim_hardware.studies.bench.links import loss_db
from sim_hardware.studies.bench.stand import Stand
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.parallel import Workers

READINGS = (64, 128, 256, 512, 1024, 2048)

Meter = Callable[[Ints], float]


def by_beam_sweep(read: Meter, shape: tuple[int, int], readings: int) -> Ints:
    """Try plane-wave beams on an even grid of slopes. Half will do, since each has its mirror."""
    down = max(round((readings / 2 * shape[0] / shape[1]) ** 0.5), 1)
    across, (row, col) = readings // down, np.indices(shape).reshape(2, -1)
    beams = [
        (np.cos(np.pi * (row * (i + 0.5) / down + 2 * col * j / across) + 0.1) < 0).astype(np.int64)
        for i in range(down)
        for j in range(across)
    ]
    return np.asarray(max(beams, key=read))


def by_flipping(read: Meter, shape: tuple[int, int], readings: int) -> Ints:
    """Flip each element in turn, and keep the flip if the power reads higher."""
    states = np.zeros(shape[0] * shape[1], np.int64)
    best = read(states)
    for step in range(readings - 1):
        states[step % len(states)] ^= 1
        if (power := read(states)) > best:
            best = power
        else:
            states[step % len(states)] ^= 1
    return states


def by_conditional_means(read: Meter, shape: tuple[int, int], readings: int) -> Ints:
    """Give each element the state under which random probes were stronger on average."""
    probes = np.random.default_rng(0).integers(2, size=(readings, shape[0] * shape[1]))
    powers = 10 ** (np.array([read(states) for states in probes]) / 10)
    states: Ints = ((powers - powers.mean()) @ probes > 0).astype(np.int64)
    return states


PEERS = {
    "beam sweep": by_beam_sweep,
    "one at a time": by_flipping,
    "conditional means": by_conditional_means,
}


def gain_against_readings(links: Mapping[str, Sequence[Channel]], pool: Workers) -> Figure:
    figure = Figure(
        "sounding",
        "Sounding from power alone: 0.3 dB of noise, rounded to 1 dB",
        "readings",
        "gain, against the best pattern (dB)",
        log_x=True,
    )
    for panel, own in links.items():
        gains = np.mean(pool.map(panel, _gains_db, list(enumerate(own))), axis=0)
        for method, curve in zip(("irsd", *PEERS), gains, strict=True):
            figure.add(method, READINGS, curve, panel=panel)
    return figure


def _gains_db(seed: int, link: Channel) -> list[list[float]]:
    side = round(link.elements**0.5)
    shape = (side, side) if side**2 == link.elements else (1, link.elements)
    stand = Stand(lambda _: link, seed, Placement(*shape), coupling=False)
    ours = [stand.sound(readings)[0] for readings in READINGS]
    peers = (
        [method(stand.read, shape, readings) for readings in READINGS] for method in PEERS.values()
    )
    return [[-loss_db(link, states) for states in found] for found in (ours, *peers)]
