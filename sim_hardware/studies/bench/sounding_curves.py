"""Gain against the number of power readings: irsd's round, beside the methods that labs use."""

from collections.abc import Mapping, Sequence

import numpy as np

from irsd import Channel
from irsd.model.layout import Placement
from irsd.wire.header import Json
from irsd.wire.inbound import Estimate
from sim_hardware.studies.bench.links import DIRECT_PATHS, loss_db, rayleigh_link
from sim_hardware.studies.bench.sounding_peers import PEERS
from sim_hardware.studies.bench.stand import Stand
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.parallel import Workers

READINGS = (64, 128, 256, 512, 1024, 2048)  # the points of each curve


def rayleigh_cases(count: int, seed: int) -> dict[str, list[Channel]]:
    """Return `count` links for each strength of the direct path, by the case's title."""
    cases = {}
    for name, direct in DIRECT_PATHS.items():
        cases[f"Rayleigh, {name}"] = [rayleigh_link(direct, seed, draw) for draw in range(count)]
    return cases


def file_case(name: str, estimates: Sequence[Estimate]) -> dict[str, list[Channel]]:
    """Return the first link of each of a file's estimates, by the case's title."""
    channels = [estimate.channel for estimate in estimates]
    links = [Channel(channel.h_d[:1, :1], channel.cascade[:1, :1]) for channel in channels]
    return {f"{name}, device 1 at antenna 1": links}


def gain_against_readings(cases: Mapping[str, Sequence[Channel]], pool: Workers) -> Figure:
    """Return a figure with a panel for each case, and in it each method's mean over the links."""
    figure = Figure(
        "sounding",
        "Sounding from power alone: 0.3 dB of noise, rounded to 1 dB",
        "readings",
        "gain, against the best pattern (dB)",
        log_x=True,
    )
    for title, links in cases.items():
        gains_db = np.mean(pool.map(title, _gains_db, list(enumerate(links))), axis=0)
        for method, curve in zip(("irsd", *PEERS), gains_db, strict=True):
            figure.add(method, READINGS, curve, panel=title)
    return figure


def as_rows(figure: Figure) -> list[Json]:
    """Return a row for each curve, with a column for each number of readings."""
    rows = []
    for curve in figure.curves:
        row: Json = {"case": curve.panel, "method": curve.scheme}
        for readings, gain_db in zip(curve.x, curve.y, strict=True):
            row[f"dB at {readings}"] = round(gain_db, 2)
        rows.append(row)
    return rows


def _gains_db(seed: int, link: Channel) -> list[list[float]]:
    """Return the gain [method, number of readings] on one link. irsd is the first method."""
    side = round(link.elements**0.5)
    shape = (side, side) if side**2 == link.elements else (1, link.elements)
    stand = Stand(lambda _: link, seed, Placement(*shape), coupling=False)
    gains_db = [[-loss_db(link, stand.sound(readings)) for readings in READINGS]]
    for peer in PEERS.values():
        patterns = [peer(stand.read, shape, readings) for readings in READINGS]
        gains_db.append([-loss_db(link, states) for states in patterns])
    return gains_db
