"""Warnings about values that are valid, but look as if they were in another unit or form."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from irsd.config.base import Section
from irsd.config.panels import PanelConfig
from irsd.config.radios import ScpiRadio
from irsd.config.sections import CellSection
from irsd.model.layout import LIGHT_M_PER_S, Placement


class _Usual(NamedTuple):
    """The range that a testbed could have for a key, and a hint at the key's unit."""

    least: float
    most: float
    unit: str


USUAL = {
    "bandwidth_hz": _Usual(1e3, 1e11, "hertz, so 20 MHz is 20e6"),
    "edge_hz": _Usual(1e6, 1e16, "cycles a second, so 50 GHz is 50e9"),
    "local_hz": _Usual(1e5, 1e13, "cycles a second, so 500 MHz is 500e6"),
    "task_bits": _Usual(1e3, 1e12, "bits, so 300 kbit is 300e3"),
    "cycles_per_bit": _Usual(0.1, 1e6, "cycles for one bit, not for the task"),
    "tx_power_dbm": _Usual(-80, 60, "dBm, so 100 mW is 20"),
    "noise_dbm": _Usual(-173, -20, "dBm over the whole band, so it is near -100"),
    "max_bits_per_hz": _Usual(0.1, 30, "bits a second for each hertz, so 64QAM in 5G is 5.55"),
    "round_trip_s": _Usual(0, 1.5, "seconds, so 20 ms is 0.02"),
    "settle_s": _Usual(0, 4, "seconds, so 10 ms is 0.01"),
    "timeout_s": _Usual(0, 99, "seconds, so 500 ms is 0.5"),
    "deadline_s": _Usual(0, 4, "seconds, so 5 ms is 0.005"),
    "max_age_s": _Usual(0, 49, "seconds, so 50 ms is 0.05"),
    "refresh_s": _Usual(0, 99, "seconds, so 500 ms is 0.5"),
    "idle_after_s": _Usual(0, 499, "seconds, so 500 ms is 0.5"),
    "max_bytes": _Usual(1e4, math.inf, "bytes, so 2000 MB is 2000000000"),
}
# The thermal noise floor, kT at room temperature.
THERMAL_DBM_PER_HZ = -174
# A carrier outside of this range was given in another unit.
CARRIERS_HZ = (3e7, 1e13)
# The range of a plausible pitch, in wavelengths.
PITCH_WAVELENGTHS = (0.02, 4.0)
# The same in metres, where the carrier is not known.
PITCH_M = (1e-5, 0.4)
# A panel's centre is at most this many of its own widths from the origin.
CENTRE_WIDTHS = 25


def warnings_about_section(place: str, section: Section) -> list[str]:
    """Return a warning for each unusual value in a section. `place` is the section's heading."""
    warnings = []
    for key, usual in USUAL.items():
        value = getattr(section, key, None)
        if value is not None and _is_unusual(key, value):
            warnings.append(f"{place} {key} = {value:g} is unusual: it is in {usual.unit}")

    if isinstance(section, CellSection) and not warnings:
        warnings += _warnings_about_default_noise(place, section)
    gains_db = section.gains_db if isinstance(section, PanelConfig) else None
    if gains_db and all(0 < gain <= 1 for gain in gains_db):
        warnings.append(f"{place} gains_db look like amplitudes: they are in dB, so 0.9 is -0.9")
    if isinstance(section, ScpiRadio) and (warning := section.resource_problem()):
        warnings.append(f"{place} {warning}")
    return warnings


def _is_unusual(key: str, value: float) -> bool:
    if value == 0 and key != "noise_dbm":  # 0 means none
        return False
    if key == "tx_power_dbm" and 0 < value < 0.5:  # watts, most likely
        return True
    return not USUAL[key].least <= value <= USUAL[key].most


def _warnings_about_default_noise(place: str, cell: CellSection) -> list[str]:
    if "noise_dbm" in cell.model_fields_set:
        return []
    thermal_dbm = THERMAL_DBM_PER_HZ + 10 * math.log10(cell.bandwidth_hz)
    if cell.noise_dbm >= thermal_dbm - 1:
        return []
    return [
        f"the default noise of {cell.noise_dbm:g} dBm is under the thermal noise in "
        f"bandwidth_hz, so rates come out too high. For a noise figure of 7 dB, "
        f"give noise_dbm = {thermal_dbm + 7:.0f} in {place}"
    ]


def warnings_about_geometry(
    carrier_hz: float | None, names: Sequence[str], panels: Sequence[Placement]
) -> list[str]:
    """Return a warning for a carrier, a pitch or a panel's centre that no surface could have."""
    if carrier_hz is not None and not CARRIERS_HZ[0] <= carrier_hz <= CARRIERS_HZ[1]:
        return [
            f"[cell] carrier_hz = {carrier_hz:g} is no carrier: it is in hertz, so 5.5 GHz is 5.5e9"
        ]
    warnings = []
    for name, panel in zip(names, panels, strict=True):
        if warning := _doubt_about_placement(panel, carrier_hz):
            warnings.append(f"{name}: {warning}")
    return warnings


def _doubt_about_placement(panel: Placement, carrier_hz: float | None) -> str | None:
    rows, cols, pitch_m, centre_m = panel
    if pitch_m is None:
        return None
    least_m, most_m = PITCH_M
    if carrier_hz is not None:
        least_m, most_m = (share * LIGHT_M_PER_S / carrier_hz for share in PITCH_WAVELENGTHS)

    for count, spacing_m in zip((rows, cols), pitch_m, strict=True):
        if count > 1 and not least_m <= spacing_m <= most_m:
            at_carrier = "" if carrier_hz is None else f" at carrier_hz = {carrier_hz:g}"
            return (
                f"pitch_m = {list(pitch_m)} is far from half a wavelength{at_carrier}: "
                "it is in metres, so 13 mm is 0.013"
            )
    width_m = max(rows * pitch_m[0], cols * pitch_m[1])
    if centre_m is not None and math.hypot(*centre_m) > CENTRE_WIDTHS * width_m:
        return f"centre_m = {list(centre_m)} is far off: it is in metres"
    return None
