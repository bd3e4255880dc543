"""The emulated board beside a real one, measured on a turntable in an anechoic chamber.

Two fixed horns face the board, which turns. Two models of it are compared with the measurement: one
whose elements are coupled, and an ideal one. Nothing is fitted but one level for each.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.patterns import read_patterns
from irsd.model.layout import Bearing, positions_m, wave
from irsd.model.values import Bools, Floats, Ints
from irsd.wire.header import Json
from irsd_drivers.open_source_ris import GEOMETRY
from sim_hardware.studies.bench.stand import BOARD
from sim_hardware.world.coupling import coupled
from sim_hardware.world.room import CARRIER_HZ

SPECULAR_DEG = 91.8  # the turntable's angle at which the board mirrors one horn into the other
HORN_DEG = 20.0  # each horn's angle from the board's normal there
HORN_M = 1.5  # each horn's distance
FLOOR = 0.256  # 60 dB under a mirror, where an ideal board has an exact null
ALL_ON = 2  # the number of the pattern with every element on
STRIPES = {8: 17, 4: 15}  # a period in columns, and its pattern's number


def compare(log: Path, patterns: Path) -> list[Json]:
    """Return rows that compare both models with a log of angle, pattern number and dBm."""
    try:
        angles_deg, numbers, measured = np.loadtxt(log, delimiter=",", skiprows=1, ndmin=2).T
    except (ValueError, OSError) as error:
        raise BadInput(f"{log} is no table of angle, pattern and dBm: {error}") from error
    listed = read_patterns(patterns, [GEOMETRY])
    shown = [listed[number - 1] for number in numbers.astype(int)]
    turns_deg = angles_deg - SPECULAR_DEG
    is_specular = np.abs(turns_deg) < 0.1

    # Each model is shifted to agree with the measurement of a plain mirror.
    anchor = is_specular & (numbers == ALL_ON)
    models = {}
    for name in ("coupled", "ideal"):
        gains_db = _modelled_gains_db(turns_deg, shown, is_coupled=name == "coupled")
        models[name] = gains_db - gains_db[anchor] + measured[anchor]

    def error_row(where: str, chosen: Bools) -> Json:
        row: Json = {"measure": f"median error (dB), {where}", "measured": ""}
        for name, modelled in models.items():
            row[name] = np.median(np.abs(modelled - measured)[chosen])
        return row

    rows = [
        error_row("at the specular angle", is_specular),
        error_row("within 10 dB of the peak", measured > measured.max() - 10),
        error_row("more than 20 dB under it", measured < measured.max() - 20),
    ]
    for period, number in STRIPES.items():
        row: Json = {"measure": f"turn (°) at which a period of {period} columns peaks"}
        has_pattern = numbers == number
        for name, levels_dbm in {"measured": measured, **models}.items():
            row[name] = _lobe_turn_deg(turns_deg[has_pattern], levels_dbm[has_pattern])
        rows.append(row)
    return rows


def _modelled_gains_db(turns_deg: Floats, patterns: Sequence[Ints], is_coupled: bool) -> Floats:
    """Return the gain from horn to horn for each turn and its pattern, up to a constant."""
    elements_m = positions_m([BOARD])
    gains_db = []
    for turn_deg, states in zip(turns_deg, patterns, strict=True):
        incoming = wave(elements_m, Bearing(turn_deg + HORN_DEG, 0, HORN_M), CARRIER_HZ)
        outgoing = wave(elements_m, Bearing(turn_deg - HORN_DEG, 0, HORN_M), CARRIER_HZ)
        ideal = 2.0 * states - 1 + 0j
        reflection = coupled(ideal, states, [BOARD]) if is_coupled else ideal
        gains_db.append(20 * np.log10(abs((incoming * outgoing) @ reflection) + FLOOR))
    return np.array(gains_db)


def _lobe_turn_deg(turns_deg: Floats, levels_dbm: Floats) -> float:
    """Return how far the strongest lobes lie from the specular one, as the mean of both sides."""
    peaks_deg = []
    for is_on_side in (turns_deg > 5, turns_deg < -5):
        strongest = levels_dbm[is_on_side].argmax()
        peaks_deg.append(abs(turns_deg[is_on_side][strongest]))
    return float(np.mean(peaks_deg))
