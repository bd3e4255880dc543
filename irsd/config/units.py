"""Values that are valid, but look as if they were in another unit or form."""

import math
from collections.abc import Sequence

from irsd.config.base import Section
from irsd.config.radios import ScpiRadio
from irsd.config.sections import CellSection
from irsd.model.layout import LIGHT_M_PER_S, Placement

# What a testbed could have, and the unit. A key of 0 means none, and is never doubted.
USUAL: dict[str, tuple[float, float, str]] = {
    "bandwidth_hz": (1e3, 1e11, "hertz, so 20 MHz is 20e6"),
    "edge_hz": (1e6, 1e16, "cycles a second, so 50 GHz is 50e9"),
    "local_hz": (1e5, 1e13, "cycles a second, so 500 MHz is 500e6"),
    "task_bits": (1e3, 1e12, "bits, so 300 kbit is 300e3"),
    "cycles_per_bit": (0.1, 1e6, "cycles for one bit, not for the task"),
    "tx_power_dbm": (-80, 60, "dBm, so 100 mW is 20"),
    "noise_dbm": (-173, -20, "dBm over the whole band, so it is near -100"),
    "max_bits_per_hz": (0.1, 30, "bits a second for each hertz, so 64QAM in 5G is 5.55"),
    "round_trip_s": (0, 1.5, "seconds, so 20 ms is 0.02"),
    "settle_s": (0, 4, "seconds, so 10 ms is 0.01"),
    "timeout_s": (0, 99, "seconds, so 500 ms is 0.5"),
    "deadline_s": (0, 4, "seconds, so 5 ms is 0.005"),
    "max_age_s": (0, 49, "seconds, so 50 ms is 0.05"),
    "refresh_s": (0, 99, "seconds, so 500 ms is 0.5"),
    "idle_after_s": (0, 499, "seconds, so 500 ms is 0.5"),
    "max_bytes": (1e4, math.inf, "bytes, so 2000 MB is 2000000000"),
}
THERMAL_DBM_PER_HZ = -174
CARRIERS_HZ = (3e7, 1e13)
PITCH_WAVELENGTHS, CENTRE_WIDTHS = (0.02, 4.0), 25


def of_section(place: str, section: Section) -> list[str]:
    found = []
    for key, (low, high, unit) in USUAL.items():
        if (value := getattr(section, key, None)) is None or (value == 0 and key != "noise_dbm"):
            continue
        if not low <= value <= high or (key == "tx_power_dbm" and 0 < value < 0.5):
            found.append(f"{place} {key} = {value:g} is unusual: it is in {unit}")
    if (
        isinstance(section, CellSection)
        and "noise_dbm" not in section.model_fields_set
        and not found
    ):
        thermal_dbm = THERMAL_DBM_PER_HZ + 10 * math.log10(section.bandwidth_hz)
        if section.noise_dbm < thermal_dbm - 1:
            found.append(
                f"the default noise of {section.noise_dbm:g} dBm is under the thermal noise in "
                f"bandwidth_hz, so rates come out too high. For a noise figure of 7 dB, "
                f"give noise_dbm = {thermal_dbm + 7:.0f} in {place}"
            )
    gains_db = getattr(section, "gains_db", None) or [0]
    if all(0 < gain <= 1 for gain in gains_db):
        found.append(f"{place} gains_db look like amplitudes: they are in dB, so 0.9 is -0.9")
    if isinstance(section, ScpiRadio) and (doubt := section.doubt_about_resource()):
        found.append(f"{place} {doubt}")
    return found


def of_geometry(
    carrier_hz: float | None, names: Sequence[str], panels: Sequence[Placement]
) -> list[str]:
    if carrier_hz is not None and not CARRIERS_HZ[0] <= carrier_hz <= CARRIERS_HZ[1]:
        return [
            f"[cell] carrier_hz = {carrier_hz:g} is no carrier: it is in hertz, so 5.5 GHz is 5.5e9"
        ]
    found = []
    low_m, high_m = (share * LIGHT_M_PER_S / (carrier_hz or 1) for share in PITCH_WAVELENGTHS)
    low_m, high_m = (1e-5, 0.4) if carrier_hz is None else (low_m, high_m)
    for name, (rows, cols, pitch_m, centre_m) in zip(names, panels, strict=True):
        if pitch_m is None:
            continue
        if any(
            n > 1 and not low_m <= m <= high_m for n, m in zip((rows, cols), pitch_m, strict=True)
        ):
            at = "" if carrier_hz is None else f" at carrier_hz = {carrier_hz:g}"
            found.append(
                f"{name}: pitch_m = {list(pitch_m)} is far from half a wavelength{at}: "
                "it is in metres, so 13 mm is 0.013"
            )
        elif math.hypot(*centre_m or ()) > CENTRE_WIDTHS * max(
            rows * pitch_m[0], cols * pitch_m[1]
        ):
            found.append(f"{name}: centre_m = {list(centre_m or ())} is far off: it is in metres")
    return found
