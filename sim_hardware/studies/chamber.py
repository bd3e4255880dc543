"""The emulated board beside a real one, measured on a turntable in an anechoic chamber."""

from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.patterns import read_patterns
from irsd.model.layout import Bearing, positions_m, wave
from irsd.model.values import Bools, Floats
from irsd.wire.header import Json
from irsd_drivers.open_source_ris import GEOMETRY
from sim_hardware.studies.bench.stand import BOARD
from sim_hardware.world.coupling import coupled
from sim_hardware.world.room import CARRIER_HZ

SPECULAR_DEG, HORN_DEG, HORN_M = 91.8, 20.0, 1.5
FLOOR = 0.256  # 60 dB under a mirror, where an ideal board has an exact null
STRIPES = {8: 17, 4: 15}  # a period in columns, and its pattern's number


def compare(log: Path, patterns: Path) -> list[Json]:
    """`log` has the turntable's angle, a pattern's number and dBm. Only one level is fitted."""
    try:
        angles, numbers, measured = np.loadtxt(log, delimiter=",", skiprows=1, ndmin=2).T
    except (ValueError, OSError) as error:
        raise BadInput(f"{log} is no table of angle, pattern and dBm: {error}") from error
    listed, places = read_patterns(patterns, [GEOMETRY]), positions_m([BOARD])
    turns = angles - SPECULAR_DEG
    models: dict[str, list[float]] = {"coupled": [], "ideal": []}
    for turn, number in zip(turns, numbers.astype(int), strict=True):
        one, other = (
            wave(places, Bearing(turn + side, 0, HORN_M), CARRIER_HZ)
            for side in (HORN_DEG, -HORN_DEG)
        )
        ideal = 2.0 * listed[number - 1] - 1 + 0j
        for name, reflection in (
            ("coupled", coupled(ideal, listed[number - 1], [BOARD])),
            ("ideal", ideal),
        ):
            models[name].append(float(20 * np.log10(abs((one * other) @ reflection) + FLOOR)))
    specular = np.abs(turns) < 0.1
    anchor = specular & (numbers == 2)  # all on
    levels = {
        name: np.array(own) - np.array(own)[anchor] + measured[anchor]
        for name, own in models.items()
    }

    def errors(measure: str, chosen: Bools) -> Json:
        own = {name: np.median(np.abs(level - measured)[chosen]) for name, level in levels.items()}
        return {"measure": f"median error (dB), {measure}", "measured": "", **own}

    def peak(level: Floats, number: int) -> float:
        sides = [(numbers == number) & (side * turns > 5) for side in (1, -1)]
        return float(np.mean([abs(turns[own][level[own].argmax()]) for own in sides]))

    rows = [
        errors("at the specular angle", specular),
        errors("within 10 dB of the peak", measured > measured.max() - 10),
        errors("more than 20 dB under it", measured < measured.max() - 20),
    ]
    for period, number in STRIPES.items():
        peaks = {
            name: peak(level, number) for name, level in ({"measured": measured} | levels).items()
        }
        rows.append({"measure": f"turn (°) at which a period of {period} columns peaks", **peaks})
    return rows
